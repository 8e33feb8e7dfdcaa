"""The splits of sampled trees, and their majority consensus."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from mlmix._native.topology import Topology
from mlmix._types import Floats
from mlmix.bayes.chain_file import Draws, StoredDraws
from mlmix.bayes.summary.split_counts import RARE, Hashes, count_splits, locate
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import tips_behind

_PRESENCE_BYTES = 1 << 23


class Splits:
    """The splits of equally long chains, whose trees are read a batch at a time.

    A split is identified by a hash, which is the sum of the tips' random keys over one of its sides.
    """

    def __init__(self, chains: Sequence[Draws | StoredDraws]) -> None:
        self._chains = chains
        self._n_cycles = chains[0].n_cycles
        n_tips = (next(chains[0].batches()).lengths.shape[1] + 3) // 2
        self._keys = np.random.default_rng(0).integers(2**64, size=n_tips, dtype=np.uint64)
        self._common = count_splits([partial(self._hashes_in, chain) for chain in chains], self._n_cycles)

    @property
    def max_difference(self) -> float:
        """The greatest difference between two chains in the frequency of a split."""
        return self._common.max_difference

    @property
    def most_different(self) -> int:
        """The hash of the split with that difference."""
        return self._common.most_different

    def smaller_side(self, split: int, names: Sequence[str]) -> list[str]:
        """The taxa on the smaller side of a split that some tree has."""
        (side,) = self._lengths_and_sides(np.array([split], dtype=np.uint64), only_sides=True)[1]
        inside = 2 * side.bit_count() <= len(names)
        return [name for tip, name in enumerate(names) if side >> tip & 1 == inside]

    def _hashes(self, batch: Draws) -> Hashes:
        """The hash of each split of each tree, as (cycles, edges)."""
        arcs = np.array([Topology(ends).hash_arcs(self._keys) for ends in batch.ends])
        return np.minimum(arcs[:, ::2], arcs[:, 1::2])

    def _hashes_in(self, chain: Draws | StoredDraws) -> Iterator[Hashes]:
        return map(self._hashes, chain.batches())

    @property
    def doubtful(self) -> Hashes:
        """The splits that are neither rare nor nearly certain."""
        return self._common.hashes[abs(self._common.probabilities - 0.5) < 0.5 - RARE]

    def doubtful_presences(self) -> Iterator[Floats]:
        """For each doubtful split, whether each tree has it: (chains, cycles)."""
        doubtful = self.doubtful
        n_bytes = -(-self._n_cycles // 8)
        size = max(1, _PRESENCE_BYTES // (len(self._chains) * n_bytes))
        for start in range(0, len(doubtful), size):
            wanted = doubtful[start : start + size]
            bits = np.zeros((len(wanted), len(self._chains), n_bytes), dtype=np.uint8)
            for index, chain in enumerate(self._chains):
                n_before = 0
                for hashes in self._hashes_in(chain):
                    found, splits = locate(hashes, wanted)
                    cycles = n_before + np.nonzero(found)[0]
                    np.bitwise_or.at(bits[:, index], (splits, cycles // 8), (128 >> cycles % 8).astype(np.uint8))
                    n_before += len(hashes)
            yield from (np.unpackbits(each, axis=1, count=self._n_cycles).astype(float) for each in bits)

    def consensus(self, names: Sequence[str]) -> Tree:
        """The majority-rule consensus, with the first taxon's neighbour as its top node."""
        majority = 2 * self._common.counts > len(self._chains) * self._n_cycles
        counts, probabilities = self._common.counts[majority], self._common.probabilities[majority]
        totals, sides = self._lengths_and_sides(self._common.hashes[majority])
        everything = (1 << len(names)) - 1
        branches = {everything: (np.nan, "")}
        for side, length, probability in zip(sides, totals / counts, probabilities, strict=True):
            tips = 1 if side == everything - 1 else side
            branches[tips] = length, names[tips.bit_length() - 1] if tips.bit_count() == 1 else f"{probability:.4g}"
        return _nested(branches)

    def _lengths_and_sides(self, wanted: Hashes, *, only_sides: bool = False) -> tuple[Floats, list[int]]:
        """For each split, the sum of its lengths, and a bit for each tip on the side without tip 0."""
        totals = np.zeros(len(wanted))
        sides = [0] * len(wanted)
        unseen = np.ones(len(wanted), dtype=bool)
        for batch in (batch for chain in self._chains for batch in chain.batches()):
            found, splits = locate(self._hashes(batch), wanted)
            np.add.at(totals, splits, batch.lengths[found])
            cycles, edges = np.nonzero(found)
            while (new := unseen[splits]).any():
                cycle = cycles[new.argmax()]
                behind = tips_behind(Topology(batch.ends[cycle]))
                here = new & (cycles == cycle)
                for split, edge in zip(splits[here].tolist(), edges[here].tolist(), strict=True):
                    sides[split] = behind[2 * edge + (behind[2 * edge] & 1)]
                unseen[splits[here]] = False
            if only_sides and not unseen.any():
                break
        return totals, sides


def _nested(branches: dict[int, tuple[float, str]]) -> Tree:
    """Build a tree from the length and the label of each clade. Subtrees are in the order of their first tips."""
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
