"""The branches of trees on the same taxa, compared. A branch goes by the node below it."""

from __future__ import annotations

import hashlib

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.data.tree import Tree

_CELLS_AT_ONCE = 1 << 18


def _spans(tree: Tree) -> tuple[Ints, Ints]:
    """For each node, where its tips start and stop among the tree's."""
    stops, sizes = np.cumsum(tree.is_tip), tree.is_tip.astype(int).tolist()
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        sizes[parent] += sizes[node]
    return stops - sizes, stops.astype(int)


def smaller_sides(tree: Tree) -> Ints:
    """The number of tips on the lighter side of each branch. It is at least two for an inner one."""
    starts, stops = _spans(tree)
    return np.minimum(stops - starts, tree.n_tips - (stops - starts))


def split_keys(tree: Tree) -> list[int]:
    """For each branch, a number that stands for its split of the taxa, from whichever side it is seen."""
    keys = [
        int.from_bytes(hashlib.sha256(label.encode(errors="backslashreplace")).digest(), "big") if tip else 0
        for label, tip in zip(tree.labels, tree.is_tip.tolist(), strict=True)
    ]
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        keys[parent] ^= keys[node]
    return [min(key, key ^ keys[-1]) for key in keys]


def topology_key(tree: Tree) -> frozenset[int]:
    """The same for all ways of writing or rooting one topology."""
    return frozenset(split_keys(tree))


def match_branches(tree: Tree, other: Tree) -> Ints:
    """For each branch of the tree, one of the other that splits the taxa alike, or -1. The roots match."""
    nodes = {key: node for node, key in enumerate(split_keys(other))}
    return np.array([nodes.get(key, -1) for key in split_keys(tree)])


def robinson_foulds(first: Tree, second: Tree, shortest: float) -> float:
    """The share of two unrooted trees' inner branches that the other lacks, leaving out those up to `shortest`."""

    def lacking(tree: Tree, other: Tree) -> Bools:
        return (match_branches(tree, other) < 0) & (tree.lengths > shortest)

    return int(lacking(first, second).sum() + lacking(second, first).sum()) / max(2 * (first.n_tips - 3), 1)


def transfer_distances(tree: Tree, other: Tree) -> Ints:
    """For each branch, the fewest taxa that must change sides to make it one of the other's (Lemoine et al. 2018)."""
    (starts, stops), (other_starts, other_stops), n_tips = _spans(tree), _spans(other), tree.n_tips
    places = {name: place for place, name in enumerate(tree.tip_names)}
    ranks = np.array([-1, *(places[name] for name in other.tip_names)])
    distances, size = np.empty(len(starts), dtype=int), max(1, _CELLS_AT_ONCE // len(other_starts))
    for first in range(0, len(starts), size):
        start, stop = starts[first : first + size, None], stops[first : first + size, None]
        inside = np.cumsum((start <= ranks) & (ranks < stop), axis=1, dtype=np.int32)
        differing = stop - start + (other_stops - other_starts) - 2 * (inside[:, other_stops] - inside[:, other_starts])
        distances[first : first + size] = np.minimum(differing, n_tips - differing).min(axis=1)
    return distances
