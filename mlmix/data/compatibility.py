"""Whether the branches of two trees can be in one tree, and that tree. The second tree may lack some of the taxa."""

from __future__ import annotations

import math

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.data.splits import tip_spans
from mlmix.data.tree import Tree

_CELLS_AT_ONCE = 1 << 18


def _groups(tree: Tree) -> Ints:
    """List the non-trivial splits, each once and the smallest first, as the start and stop of a run of tips.

    Each run is the side without the first tip.
    """
    starts, stops = tip_spans(tree)
    runs = np.where(starts == 0, [stops, np.full_like(stops, tree.n_tips)], [starts, stops]).T
    runs = np.unique(runs, axis=0)
    sizes = runs[:, 1] - runs[:, 0]
    order = np.argsort(sizes, kind="stable")
    return runs[order[(sizes[order] > 1) & (sizes[order] < tree.n_tips - 1)]]


def conflicts(tree: Tree, other: Tree) -> Bools:
    """For the branch above each node, whether it contradicts a branch of the other tree, among that tree's taxa."""
    groups, n_taxa = _groups(other), other.n_tips
    # A gap lies between two consecutive tips of the other tree, and its depth is the number of groups that hold both.
    depths = np.cumsum(np.bincount(groups[:, 0], minlength=n_taxa) - np.bincount(groups[:, 1] - 1, minlength=n_taxa))
    depths = depths[:-1].astype(np.int32)
    places = {name: place for place, name in enumerate(tree.tip_names)}
    ranks = np.array([places[name] for name in other.tip_names])
    starts, stops = tip_spans(tree)
    found = np.empty(len(starts), dtype=bool)
    size = max(1, _CELLS_AT_ONCE // n_taxa)
    for first in range(0, len(starts), size):
        rows = slice(first, first + size)
        inside = (starts[rows, None] <= ranks) & (ranks < stops[rows, None])
        inside ^= inside[:, :1]
        # The least depth within a set of taxa is that of their common ancestor. The set fits into the other tree
        # unless one of its borders is deeper, and so cuts through a group below that ancestor.
        begun = np.logical_or.accumulate(inside, axis=1)[:, :-1]
        unfinished = np.logical_or.accumulate(inside[:, ::-1], axis=1)[:, -2::-1]
        ancestor = np.where(begun & unfinished, depths, n_taxa).min(axis=1)
        found[rows] = np.where(inside[:, 1:] != inside[:, :-1], depths, 0).max(axis=1) > ancestor
    return found


def merged(tree: Tree, other: Tree) -> Tree:
    """Give a tree all the branches of the other, at no length, in place of those that contradict them.

    The other tree's first tip must be a child of the tree's root.
    """
    children, lengths, labels = tree.children(), tree.lengths.tolist(), list(tree.labels)
    parents, root = tree.parents.tolist(), len(labels) - 1
    for node in np.flatnonzero(conflicts(tree, other)).tolist():
        children[parents[node]].remove(node)
        children[parents[node]] += children[node]
    ranks = {name: rank for rank, name in enumerate(other.tip_names)}
    # Each node has a number of the other tree's taxa below it, and the rank of one of them.
    sizes, some, tops = [0] * len(labels), [-1] * len(labels), [0] * len(ranks)
    for node, below in enumerate(children):
        if not below and labels[node] in ranks:
            sizes[node], some[node] = 1, ranks[labels[node]]
            tops[some[node]] = node
        for child in below:
            parents[child] = node
            sizes[node] += sizes[child]
            some[node] = max(some[node], some[child])
    for start, stop in _groups(other).tolist():
        node = tops[start]
        while sizes[node] < stop - start:
            node = parents[node]
        if sizes[node] > stop - start:
            group, grouped = len(labels), [child for child in children[node] if start <= some[child] < stop]
            children[node] = [*(child for child in children[node] if not start <= some[child] < stop), group]
            for child in grouped:
                parents[child] = group
            children.append(grouped)
            parents.append(node)
            lengths.append(0.0)
            labels.append("")
            sizes.append(stop - start)
            some.append(start)
            node = group
        tops[start] = node
    return _from_children(root, children, lengths, labels)


def _from_children(root: int, children: list[list[int]], lengths: list[float], labels: list[str]) -> Tree:
    # A preorder that takes the last child first is a postorder backwards.
    order: list[tuple[int, int]] = []
    pending = [(root, -1)]
    while pending:
        node, parent = pending.pop()
        pending += [(child, len(order)) for child in children[node]]
        order.append((node, parent))
    order.reverse()
    return Tree(
        np.array([-1 if parent < 0 else len(order) - 1 - parent for _, parent in order]),
        np.array([math.nan if parent < 0 else lengths[node] for node, parent in order]),
        tuple(labels[node] for node, _ in order),
    )
