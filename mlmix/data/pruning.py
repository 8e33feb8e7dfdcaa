"""Dropping tips from a tree."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from mlmix.data.tree import Tree


@dataclass(eq=False)
class _Node:
    label: str
    length: float
    children: list[_Node] = field(default_factory=list)


def pruned(tree: Tree, kept: Collection[str]) -> Tree:
    """Prune a tree to the kept tips, with the same distances between them. An unrooted tree stays unrooted."""
    kept = set(kept)
    all_children = tree.children()
    if kept.issuperset(tree.tip_names):
        return tree
    nodes: dict[int, _Node] = {}
    for index, children in enumerate(all_children):
        left = [nodes.pop(child) for child in children if child in nodes]
        if len(left) == 1 < len(children):
            left[0].length += tree.lengths[index]
            nodes[index] = left[0]
        elif left or (not children and tree.labels[index] in kept):
            nodes[index] = _Node(tree.labels[index], float(tree.lengths[index]), left)
    (root,) = nodes.values()
    root.length = math.nan
    if len(all_children[-1]) > 2 and len(root.children) == 2:
        tip_or_clade, clade = sorted(root.children, key=lambda child: bool(child.children))
        if clade.children:
            tip_or_clade.length += clade.length
            root = _Node(clade.label, math.nan, [*clade.children, tip_or_clade])
    return _flattened(root)


def _flattened(root: _Node) -> Tree:
    # A preorder that takes the last child first is a postorder backwards.
    order: list[tuple[_Node, int]] = []
    pending = [(root, -1)]
    while pending:
        node, parent = pending.pop()
        pending += [(child, len(order)) for child in node.children]
        order.append((node, parent))
    order.reverse()
    return Tree(
        np.array([-1 if parent < 0 else len(order) - 1 - parent for _, parent in order]),
        np.array([node.length for node, _ in order]),
        tuple(node.label for node, _ in order),
    )
