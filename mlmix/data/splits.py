"""Compares the branches of trees on the same taxa. A branch is identified by the node below it."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmix._types import Bools, Ints
from mlmix.data.tree import Tree

_CELLS_AT_ONCE = 1 << 18


def tip_spans(tree: Tree) -> tuple[Ints, Ints]:
    """Return where each node's tips start and stop in the list of the tree's tips."""
    nodes = np.arange(len(tree.parents))
    first = nodes.copy()
    np.minimum.at(first, tree.parents[:-1], nodes[:-1])
    stops = np.cumsum(first == nodes)
    # Each pass doubles the steps from a node to its first child, until all have reached their first tip.
    for _ in range(len(nodes).bit_length()):
        first = first[first]
    return stops[first] - 1, stops


class Clades(NamedTuple):
    """The nodes of a tree as ranges in the list of its tips. Many trees are compared quickly in this form."""

    taxa: Ints  # the number of each tip's taxon
    starts: Ints
    stops: Ints
    keys: NDArray[np.uint64]  # each stands for a split of the taxa, from whichever side it is seen

    @property
    def smaller_sides(self) -> Ints:
        sizes = self.stops - self.starts
        return np.minimum(sizes, len(self.taxa) - sizes)

    def of_nodes(self, nodes: Ints | Bools) -> Clades:
        return Clades(self.taxa, self.starts[nodes], self.stops[nodes], self.keys[nodes])


class TaxonNumbers:
    """Numbers a set of taxa, for trees that have them all."""

    def __init__(self, names: Sequence[str]) -> None:
        self._numbers = {name: number for number, name in enumerate(names)}
        # The records of `strip` hold keys, so these numbers are part of a format.
        self._keys = np.random.PCG64(0).random_raw(len(names))

    def key(self, taxa: Iterable[str]) -> int:
        """Return the key of the split between these taxa and the others."""
        key = int(np.bitwise_xor.reduce(self._keys[[self._numbers[name] for name in taxa]]))
        return min(key, key ^ int(np.bitwise_xor.reduce(self._keys)))

    def clades(self, tree: Tree) -> Clades:
        tips = compress(tree.labels, tree.is_tip.tolist())
        taxa = np.fromiter(map(self._numbers.__getitem__, tips), int, len(self._numbers))
        starts, stops = tip_spans(tree)
        before = np.zeros(len(taxa) + 1, np.uint64)
        np.bitwise_xor.accumulate(self._keys[taxa], out=before[1:])
        keys = before[starts] ^ before[stops]
        return Clades(taxa, starts, stops, np.minimum(keys, keys ^ before[-1]))


def distinct_trees(trees: Sequence[Tree]) -> list[tuple[Tree, int]]:
    """List the trees that are written differently, lengths apart, with the number of times that each occurs."""
    firsts: dict[tuple[bytes, tuple[str, ...]], Tree] = {}
    counts: Counter[Tree] = Counter()
    for tree, n_times in Counter(trees).items():
        counts[firsts.setdefault((tree.parents.astype(np.int32).tobytes(), tree.labels), tree)] += n_times
    return list(counts.items())


def smaller_sides(tree: Tree) -> Ints:
    """Count the tips on the smaller side of each branch. An inner branch has at least two."""
    starts, stops = tip_spans(tree)
    return np.minimum(stops - starts, tree.n_tips - (stops - starts))


def smaller_side(tree: Tree, node: int) -> tuple[str, ...]:
    """Name the tips on the smaller side of one branch."""
    start, stop = (bounds[node] for bounds in tip_spans(tree))
    names = tree.tip_names
    return min(names[start:stop], names[:start] + names[stop:], key=len)


def split_keys(tree: Tree, among: Container[str] | None = None) -> list[int]:
    """Give each branch a number that stands for its split of the taxa, from whichever side it is seen.

    With `among`, only those taxa count.
    """
    keys = [
        int.from_bytes(hashlib.sha256(label.encode(errors="backslashreplace")).digest(), "big")
        if tip and (among is None or label in among)
        else 0
        for label, tip in zip(tree.labels, tree.is_tip.tolist(), strict=True)
    ]
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        keys[parent] ^= keys[node]
    return [min(key, key ^ keys[-1]) for key in keys]


def topology_key(tree: Tree) -> frozenset[int]:
    """Return a key that is the same for all ways of writing or rooting one topology."""
    return frozenset(split_keys(tree))


def match_branches(tree: Tree, other: Tree) -> Ints:
    """For each branch of the tree, find the branch of the other that has the same split, or -1. The roots match."""
    nodes = {key: node for node, key in enumerate(split_keys(other))}
    return np.array([nodes.get(key, -1) for key in split_keys(tree)])


def robinson_foulds(first: Tree, second: Tree, shortest: float) -> float:
    """Return the normalised Robinson-Foulds distance, which ignores branches no longer than `shortest`.

    It is the proportion of the two unrooted trees' inner branches that the other tree lacks.
    """

    def lacking(tree: Tree, other: Tree) -> Bools:
        return (match_branches(tree, other) < 0) & (tree.lengths > shortest)

    return int(lacking(first, second).sum() + lacking(second, first).sum()) / max(2 * (first.n_tips - 3), 1)


def transfer_distances(tree: Tree, other: Tree) -> Ints:
    """For each branch, count the fewest taxa that must change sides to make it a branch of the other tree.

    This is the transfer distance of Lemoine et al. 2018.
    """
    taxa = TaxonNumbers(tree.tip_names)
    return clade_distances(taxa.clades(tree), taxa.clades(other))


def clade_distances(clades: Clades, other: Clades) -> Ints:
    """The transfer distances, from clades whose tips are in the order of their taxa's numbers."""
    n_tips, sides = len(clades.taxa), clades.smaller_sides
    # A pendant branch of the other tree is this far away, so only its inner branches can be nearer.
    distances = np.maximum(sides - 1, 0)
    other = other.of_nodes(other.smaller_sides > 1)
    if not len(other.keys):
        return distances
    known = np.sort(other.keys)
    is_shared = known[np.searchsorted(known[:-1], clades.keys)] == clades.keys
    distances[is_shared] = 0
    open_nodes = np.flatnonzero(distances > 1)
    # Sums may overflow on the way, since their results lie between zero and the number of tips.
    kind: type[np.signedinteger[Any]] = np.int16 if n_tips < 1 << 15 else np.int32
    taxa, other_sizes = other.taxa.astype(kind)[:, None], (other.stops - other.starts).astype(kind)[:, None]
    size = max(1, _CELLS_AT_ONCE // n_tips)
    for first in range(0, len(open_nodes), size):
        nodes = open_nodes[first : first + size]
        start, stop = clades.starts[nodes].astype(kind), clades.stops[nodes].astype(kind)
        inside = np.zeros((n_tips + 1, len(nodes)), kind)
        np.cumsum((start <= taxa) & (taxa < stop), axis=0, dtype=kind, out=inside[1:])
        differing = other_sizes + (stop - start) - 2 * (inside[other.stops] - inside[other.starts])
        nearest = np.minimum(differing.min(axis=0), n_tips - differing.max(axis=0))
        distances[nodes] = np.minimum(distances[nodes], nearest)
    return distances
