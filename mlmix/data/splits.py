"""Compares the branches of trees on the same taxa. A branch is identified by the node below it."""

from __future__ import annotations

import hashlib
from collections.abc import Container

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.data.tree import Tree

_CELLS_AT_ONCE = 1 << 18


def tip_spans(tree: Tree) -> tuple[Ints, Ints]:
    """Return where each node's tips start and stop in the list of the tree's tips."""
    stops = np.cumsum(tree.is_tip)
    sizes = tree.is_tip.astype(int).tolist()
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        sizes[parent] += sizes[node]
    return stops - sizes, stops.astype(int)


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
    (starts, stops) = tip_spans(tree)
    (other_starts, other_stops) = tip_spans(other)
    n_tips = tree.n_tips
    places = {name: place for place, name in enumerate(tree.tip_names)}
    ranks = np.array([-1, *(places[name] for name in other.tip_names)])
    distances = np.empty(len(starts), dtype=int)
    size = max(1, _CELLS_AT_ONCE // len(other_starts))
    for first in range(0, len(starts), size):
        start, stop = starts[first : first + size, None], stops[first : first + size, None]
        inside = np.cumsum((start <= ranks) & (ranks < stop), axis=1, dtype=np.int32)
        differing = stop - start + (other_stops - other_starts) - 2 * (inside[:, other_stops] - inside[:, other_starts])
        distances[first : first + size] = np.minimum(differing, n_tips - differing).min(axis=1)
    return distances
