"""Concordance factors: of gene trees (Minh, Hahn & Lanfear 2020), and of sites by likelihood (Mo et al. 2023).

An inner branch has the subtrees A and B at one end, and C and D at the other. Each gene or site is counted for AB|CD,
for AC|BD or for AD|BC. At a polytomy an end has more subtrees, and the two alternatives cannot be told apart.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import from_binary, tips_behind, to_binary
from mlmix.likelihood.dataset import PatternBlock
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.subtrees import CELLS_AT_ONCE, subtree_vectors


class Branch(NamedTuple):
    """An inner branch. Each subtree at one of its ends is the one behind an arc of the binary tree."""

    nodes: list[int]  # those of the user's tree whose branch this is; a root gives one branch two nodes
    near: list[int]
    far: list[int]

    @property
    def is_resolved(self) -> bool:
        return len(self.near) == len(self.far) == 2


class Branches:
    """The inner branches of a tree, in the order of their nodes."""

    def __init__(self, tree: Tree, names: Sequence[str]) -> None:
        conversion = to_binary(tree, names)
        self.names, self.binary, self._added = names, conversion.tree, conversion.added.tolist()
        self._feeds, self._behind = self.binary.topology.feeds.tolist(), tips_behind(self.binary.topology)
        # Given as lengths, the edges' numbers are carried to the nodes.
        numbers = np.arange(len(self._added), dtype=float)
        numbered = from_binary(self.binary.with_lengths(numbers), names, conversion.added)
        nodes: dict[int, list[int]] = {}
        is_inner = self.binary.is_inner
        for node, edge in enumerate(numbered.lengths[match_branches(tree, numbered)].tolist()):
            if edge >= 0 and is_inner[int(edge)]:
                nodes.setdefault(int(edge), []).append(node)
        self.all = [self._branch(edge, own) for edge, own in nodes.items()]

    def _branch(self, edge: int, nodes: list[int]) -> Branch:
        arcs = sorted((2 * edge, 2 * edge + 1), key=lambda arc: (self._behind[arc].bit_count(), self.first_taxon(arc)))
        near, far = (sorted(self._subtrees(arc), key=self.first_taxon) for arc in arcs)
        return Branch(nodes, near, far)

    def _subtrees(self, arc: int) -> Iterator[int]:
        pending = list(self._feeds[arc])
        while pending:
            if self._added[(arc := pending.pop()) // 2]:
                pending += self._feeds[arc]
            else:
                yield arc

    def taxa(self, arcs: Iterable[int]) -> list[str]:
        """List the taxa behind some arcs, by name."""
        bits = sum(self._behind[arc] for arc in arcs).to_bytes(len(self.names) // 8 + 1, "little")
        rows = np.flatnonzero(np.unpackbits(np.frombuffer(bits, np.uint8), bitorder="little"))
        return sorted(self.names[row] for row in rows.tolist())

    def first_taxon(self, arc: int) -> str:
        return self.taxa([arc])[0]

    def count_genes(self, genes: Iterable[Tree]) -> Ints:
        """For each branch, count the gene trees that have AB|CD, AC|BD and AD|BC, and those that are decisive.

        A gene tree is decisive if it has taxa of two subtrees at each end. Tips of other names are ignored.
        """
        bits = {name: 1 << row for row, name in enumerate(self.names)}
        ends = [[[self._behind[arc] for arc in end] for end in (branch.near, branch.far)] for branch in self.all]
        counts = [[0, 0, 0, 0] for _ in ends]
        for gene in genes:
            present, splits = _splits(gene, bits)
            for own, (near, far) in zip(counts, ends, strict=True):
                left, right = ([taxa for each in end if (taxa := each & present)] for end in (near, far))
                if len(left) > 1 and len(right) > 1:
                    own[0] += sum(left) in splits
                    own[1] += left[0] | right[0] in splits
                    own[2] += left[0] | right[1] in splits
                    own[3] += 1
        return np.array(counts, dtype=int).reshape(-1, 4)

    def count_sites(self, engines: Sequence[Engine], on_block: Callable[[int, int], None]) -> Floats:
        """For each branch, return the expected numbers of sites with the patterns xxyy, xyxy and xyyx.

        At a polytomy they are the sums over all choices of two subtrees at each end, and the last two are pooled.
        """

        def count_block(task: tuple[Engine, PatternBlock]) -> Floats:
            engine, block = task
            counts, found = engine.dataset.counts[block.span], []
            for batch in _batches(self.all, CELLS_AT_ONCE // len(counts)):
                vectors = subtree_vectors(engine, self.binary, block, _arcs_of(batch))
                for branch in batch:
                    near, far = ([vectors[arc] for arc in end] for end in (branch.near, branch.far))
                    found.append((_of_quartet(*near, *far) if branch.is_resolved else _of_pairs(near, far)) @ counts)
            return np.reshape(found, (-1, 3))

        tasks, total = [(engine, block) for engine in engines for block in engine.blocks], np.zeros((len(self.all), 3))
        for done, found in enumerate(engines[0].workers.map(count_block, tasks), start=1):
            total += found
            on_block(done, len(tasks))
        return np.maximum(total, 0)


def _splits(tree: Tree, bits: dict[str, int]) -> tuple[int, set[int]]:
    """Return a tree's taxa, and both sides of each of its branches, as sets of bits."""
    below = [bits.get(label, 0) if tip else 0 for label, tip in zip(tree.labels, tree.is_tip.tolist(), strict=True)]
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        below[parent] |= below[node]
    return below[-1], {*below, *(below[-1] ^ side for side in below)}


def _arcs_of(branches: Iterable[Branch]) -> dict[int, None]:
    return dict.fromkeys(arc for branch in branches for arc in (*branch.near, *branch.far))


def _batches(branches: Sequence[Branch], most_arcs: int) -> Iterator[list[Branch]]:
    batch, arcs = list[Branch](), dict[int, None]()
    for branch in branches:
        arcs |= _arcs_of([branch])
        if batch and len(arcs) > most_arcs:
            yield batch
            batch, arcs = [], _arcs_of([branch])
        batch.append(branch)
    if batch:
        yield batch


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("sp,sp->p", first, second)


def _of_quartet(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """Return the chances (3, patterns) of xxyy, xyxy and xyyx, if each subtree's state is drawn from its vector."""
    return np.array([_dot(a, b) * _dot(c, d), _dot(a, c) * _dot(b, d), _dot(a, d) * _dot(b, c)]) - _dot(a * b, c * d)


def _of_pairs(near: Sequence[Floats], far: Sequence[Floats]) -> Floats:
    """Sum `_of_quartet` over all pairs at each end, in time that is linear in the subtrees."""

    def pair_states(end: Sequence[Floats]) -> Floats:
        """Sum the chances (patterns, x, y) that the first of two different subtrees has x, and the second y."""
        stacked = np.stack(end, axis=2).swapaxes(0, 1)
        total = stacked.sum(axis=2, keepdims=True)
        return total @ total.swapaxes(1, 2) - stacked @ stacked.swapaxes(1, 2)

    first, second = pair_states(near), pair_states(far)
    same_first, same_second = (np.einsum("pxx->xp", each) for each in (first, second))
    constant = _dot(same_first, same_second)
    # Each quartet is counted in four orders, and two of those have each of the alternatives.
    concordant = (same_first.sum(axis=0) * same_second.sum(axis=0) - constant) / 4
    discordant = (np.einsum("pxy,pxy->p", first, second) - constant) / 4
    return np.array([concordant, discordant, discordant])
