"""The splits of sampled trees, and their majority consensus."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mlmix._native.topology import Topology
from mlmix._types import Floats
from mlmix.bayes.chain_file import Draws
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import tips_behind


class Splits:
    """Those of equally long chains. A split goes by the sum of random keys over one of its sides."""

    def __init__(self, chains: Sequence[Draws]) -> None:
        self._chains, n_tips = chains, (chains[0].lengths.shape[1] + 3) // 2
        keys = np.random.default_rng(0).integers(2**64, size=n_tips, dtype=np.uint64)
        arcs = np.array([[Topology(ends).hash_arcs(keys) for ends in chain.ends] for chain in chains])
        hashes = np.minimum(arcs[:, :, ::2], arcs[:, :, 1::2])
        _, self._firsts, numbers = np.unique(hashes.ravel(), return_index=True, return_inverse=True)
        self._numbers = numbers.reshape(hashes.shape)  # (chains, cycles, edges)

    @cached_property
    def frequencies(self) -> Floats:
        """(chains, splits)."""
        counts = [np.bincount(numbers.ravel(), minlength=len(self._firsts)) for numbers in self._numbers]
        return np.array(counts) / self._numbers.shape[1]

    def presence(self, split: int) -> Floats:
        """(chains, cycles)."""
        return (self._numbers == split).any(axis=2).astype(float)

    def tips(self, split: int) -> int:
        """A bit for each on the side without tip 0."""
        chain, cycle, edge = np.unravel_index(self._firsts[split], self._numbers.shape)
        sides = tips_behind(Topology(self._chains[chain].ends[cycle]))[2 * edge : 2 * edge + 2]
        return sides[sides[0] & 1]

    def consensus(self, names: Sequence[str]) -> Tree:
        """Hung from the first taxon's neighbour."""
        probabilities, everything = self.frequencies.mean(axis=0), (1 << len(names)) - 1
        totals = np.bincount(self._numbers.ravel(), np.ravel([chain.lengths for chain in self._chains]))
        counts = np.bincount(self._numbers.ravel())
        branches = {everything: (np.nan, "")}
        for split in np.flatnonzero(2 * counts > self._numbers[:, :, 0].size).tolist():
            tips = 1 if (found := self.tips(split)) == everything - 1 else found
            is_tip = tips.bit_count() == 1
            label = names[tips.bit_length() - 1] if is_tip else f"{probabilities[split]:.4g}"
            branches[tips] = totals[split] / counts[split], label
        return _nested(branches)


def _nested(branches: dict[int, tuple[float, str]]) -> Tree:
    """From the length and the label of each clade. Subtrees are in the order of their first tips."""
    children: dict[int, list[int]] = {}
    tops: list[int] = []
    for clade in sorted(branches, key=int.bit_count):
        children[clade] = sorted((top for top in tops if top & clade), key=lambda top: top & -top)
        tops = [top for top in tops if not top & clade] + [clade]
    # A preorder that takes the last child first is a postorder backwards.
    order = []
    while tops:
        order.append(tops.pop())
        tops += children[order[-1]]
    nodes = {clade: node for node, clade in enumerate(reversed(order))}
    parents = np.full(len(nodes), -1)
    for clade, below in children.items():
        parents[[nodes[child] for child in below]] = nodes[clade]
    lengths, labels = zip(*(branches[clade] for clade in nodes), strict=True)
    return Tree(parents, np.array(lengths), labels)
