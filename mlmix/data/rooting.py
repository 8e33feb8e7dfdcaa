"""Rooting a tree on an outgroup, or at its midpoint."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mlmix.data.lines import list_names
from mlmix.data.splits import tip_spans
from mlmix.data.taxa import match_outgroup
from mlmix.data.tree import Tree
from mlmix.errors import warn

# A graph holds, for each node, the length of the branch to each of its neighbours.
_Graph = list[dict[int, float]]


def root_on_outgroup(tree: Tree, outgroup: Sequence[str]) -> Tree:
    """Put the root in the middle of the branch that separates the outgroup from the other taxa.

    If there is no such branch, warn and root on the first name. Inner labels are dropped, because they
    may describe either nodes or branches, which move differently.
    """
    outgroup = match_outgroup(outgroup, tree.tip_names)
    labels = [label if tip else "" for label, tip in zip(tree.labels, tree.is_tip, strict=True)]
    graph = _unrooted_graph(tree)
    first = labels.index(outgroup[0])
    branch = _separating_branch(graph, labels, first, set(outgroup))
    if branch is None:
        warn(
            f"The outgroup ({list_names(outgroup)}) is not a clade of the tree, "
            f"which is rooted on {outgroup[0]!r} alone. The smallest clade that holds it also has "
            f"{list_names(_intruders(tree, set(outgroup)))}. `mlmix draw` moves the root of a finished tree."
        )
        branch = first, next(iter(graph[first]))
    return _hang(graph, [*labels, ""], _bisect(graph, *branch))


def _intruders(tree: Tree, outgroup: set[str]) -> list[str]:
    """The other taxa on the smallest side of any branch that has the whole outgroup."""
    (starts, stops), tips = tip_spans(tree), tree.tip_names
    before = np.cumsum([0, *(tip in outgroup for tip in tips)])
    n_below, sizes = before[stops] - before[starts], stops - starts
    node = np.where(n_below == len(outgroup), sizes, np.where(n_below == 0, len(tips) - sizes, len(tips))).argmin()
    below = set(tips[starts[node] : stops[node]])
    return sorted((below if n_below[node] else set(tips) - below) - outgroup)


def root_above(tree: Tree, node: int) -> Tree:
    """Put the root in the middle of the branch above a node. Inner labels are dropped."""
    inside = {node}
    for other in reversed(range(node)):
        if tree.parents[other] in inside:
            inside.add(other)
    return root_on_outgroup(tree, [tree.labels[each] for each in sorted(inside) if tree.is_tip[each]])


def root_at_midpoint(tree: Tree) -> Tree:
    """Put the root halfway along the longest path between two tips. Inner labels are dropped."""
    labels = [label if tip else "" for label, tip in zip(tree.labels, tree.is_tip, strict=True)]
    graph = _unrooted_graph(tree)
    node = 0
    for _ in range(2):
        parents = dict(reversed(_postorder(graph, node)))
        depths = {node: 0.0}
        for child, parent in list(parents.items())[1:]:
            depths[child] = depths[parent] + graph[child][parent]
        node = max((other for other in depths if labels[other] and other != node), key=depths.__getitem__)
    half = depths[node] / 2
    while depths[parents[node]] > half:
        node = parents[node]
    middle = _bisect(graph, node, parents[node])
    for end in node, parents[node]:
        graph[end][middle] = graph[middle][end] = abs(depths[end] - half)
    return _hang(graph, [*labels, ""], middle)


def _unrooted_graph(tree: Tree) -> _Graph:
    """Convert a tree to a graph without its root, and without nodes that only lengthen a branch."""
    graph: _Graph = [{} for _ in tree.labels]
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        graph[node][parent] = graph[parent][node] = float(tree.lengths[node])
    for node in np.flatnonzero(~tree.is_tip)[::-1].tolist():
        neighbours = graph[node]
        if len(neighbours) > 2:
            continue
        for other in neighbours:
            del graph[other][node]
        if len(neighbours) == 2:
            left, right = neighbours
            graph[left][right] = graph[right][left] = sum(neighbours.values())
    return graph


def _postorder(graph: _Graph, root: int) -> list[tuple[int, int]]:
    """List each node with its parent, in postorder from `root`."""
    order = []
    pending = [(root, -1)]
    while pending:
        node, parent = pending.pop()
        order.append((node, parent))
        pending += [(other, node) for other in graph[node] if other != parent]
    return order[::-1]


def _separating_branch(graph: _Graph, labels: Sequence[str], first: int, outgroup: set[str]) -> tuple[int, int] | None:
    """Find the branch between the outgroup and all other taxa, looking from the outgroup's tip `first`."""
    inside = [int(label in outgroup) for label in labels]
    outside = [int(bool(label) and label not in outgroup) for label in labels]
    n_outside = sum(outside)
    for node, parent in _postorder(graph, first)[:-1]:
        if outside[node] == n_outside and not inside[node]:
            return parent, node
        inside[parent] += inside[node]
        outside[parent] += outside[node]
    return None


def _bisect(graph: _Graph, left: int, right: int) -> int:
    middle = len(graph)
    half = graph[left].pop(right) / 2
    del graph[right][left]
    graph.append({left: half, right: half})
    graph[left][middle] = graph[right][middle] = half
    return middle


def _hang(graph: _Graph, labels: Sequence[str], root: int) -> Tree:
    order = _postorder(graph, root)
    position = {node: index for index, (node, _) in enumerate(order)}
    return Tree(
        np.array([position.get(parent, -1) for _, parent in order]),
        np.array([graph[node].get(parent, math.nan) for node, parent in order]),
        tuple(labels[node] for node, _ in order),
    )
