"""The tree that the engine works on, and its conversion from and to the user's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmix._native.segments import Segments
from mlmix._native.topology import Topology
from mlmix._types import Bools, Floats, Ints
from mlmix.data.tree import Tree

# The multiples of this number cover the unit interval more evenly than random numbers would.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class BinaryTree:
    """An unrooted binary tree whose tip i is the alignment's row i."""

    topology: Topology
    lengths: Floats  # of each edge

    @property
    def is_inner(self) -> Bools:
        """For each edge, whether it leads to no tip."""
        return self.topology.ends.reshape(-1, 2).min(axis=1) >= self.topology.n_tips

    def with_lengths(self, lengths: Floats) -> BinaryTree:
        return BinaryTree(self.topology, lengths)

    def segments(self, points: tuple[Ints, Floats] | None = None) -> Segments:
        return Segments(self.topology, self.lengths, *(points or (np.empty(0, np.int32), np.empty(0))))


@dataclass(frozen=True, eq=False)
class Conversion:
    """A user's tree made binary."""

    tree: BinaryTree
    added: Bools  # edges of length zero that resolve polytomies
    nodes: Ints  # the binary tree's node for each of the user's nodes; -1 for those that were dropped


def tips_behind(topology: Topology) -> list[int]:
    """Return the set of tips behind each arc, as an integer with a bit for each tip."""
    ends = topology.ends.tolist()
    n_tips = topology.n_tips
    behind = [0] * (2 * topology.n_edges)
    below = [1 << tip for tip in range(n_tips)] + [0] * n_tips
    for arc in topology.order[: topology.n_edges].tolist():
        behind[arc] = below[ends[arc ^ 1]]
        behind[arc ^ 1] = behind[arc] ^ ((1 << n_tips) - 1)
        below[ends[arc]] |= behind[arc]
    return behind


def to_binary(tree: Tree, names: Sequence[str]) -> Conversion:
    """Unroot a tree, drop its one-child nodes, and resolve its polytomies. Unknown lengths stay NaN."""
    rows = {name: row for row, name in enumerate(names)}
    nodes = np.full(len(tree.labels), -1)
    edges: list[tuple[int, int, float, bool]] = []
    stems: dict[int, tuple[int, float]] = {}  # each finished subtree's top node, and the length above it
    all_children = tree.children()
    root = len(all_children) - 1
    while len(all_children[root]) == 1:
        root = all_children[root][0]

    def join(parts: list[tuple[int, float]]) -> int:
        parts = _interleave(parts)
        top, length = parts[0]
        added = False
        for part in parts[1:]:
            parent = len(names) + len(edges) // 2
            edges.extend([(parent, top, length, added), (parent, *part, False)])
            top, length, added = parent, 0.0, True
        return top

    for node, children in enumerate(all_children[:root]):
        parts = [stems.pop(child) for child in children]
        if len(parts) == 1:
            stems[node] = parts[0][0], parts[0][1] + tree.lengths[node]
        else:
            nodes[node] = join(parts) if parts else rows[tree.labels[node]]
            stems[node] = int(nodes[node]), tree.lengths[node]
    *parts, (last, length) = (stems[child] for child in all_children[root])
    if len(parts) == 1:
        edges.append((parts[0][0], last, parts[0][1] + length, False))
    else:
        nodes[root] = join(parts)
        edges.append((int(nodes[root]), last, length, False))
    table = np.array(edges)
    binary = BinaryTree(Topology(table[:, :2].astype(np.int32)), table[:, 2].copy())
    return Conversion(binary, table[:, 3] > 0, nodes)


def _interleave(parts: list[tuple[int, float]]) -> list[tuple[int, float]]:
    """Reorder a polytomy's children so that every prefix of the list is an even sample of them.

    Nothing mixes the states along edges of length zero. A long run of similar children could therefore make a state
    underflow, although later children show it to be the ancestor's.
    """
    return [parts[i] for i in np.argsort(np.arange(len(parts)) * _GOLDEN_RATIO % 1)] if len(parts) > 2 else parts


def from_binary(tree: BinaryTree, names: Sequence[str], collapsed: Bools | None = None) -> Tree:
    """Convert to a `Tree` rooted at the first taxon's neighbour, with subtrees in the order of their first rows."""
    topology = tree.topology
    ends = topology.ends.tolist()
    n_edges = topology.n_edges
    *upwards, root_arc = topology.order[:n_edges].tolist()
    # Each node's children, as (first row below, node, length).
    children: list[list[tuple[int, int, float]]] = [[] for _ in range(n_edges + 1)]
    for arc in [*upwards, root_arc ^ 1]:
        node, parent = ends[arc ^ 1], ends[arc]
        if collapsed is not None and collapsed[arc // 2]:
            # The shorter list joins the longer, or a large polytomy would be copied at each of its edges.
            shorter, children[parent] = sorted((children[node], children[parent]), key=len)
            children[parent] += shorter
        else:
            first_row = min(children[node])[0] if children[node] else node
            children[parent].append((first_row, node, float(tree.lengths[arc // 2])))

    # A preorder that takes the last child first is a postorder backwards.
    parents: list[int] = []
    lengths, labels = [], []
    pending = [(ends[root_arc ^ 1], -1, np.nan)]
    while pending:
        node, parent, length = pending.pop()
        pending += [(child, len(parents), above) for _, child, above in sorted(children[node])]
        parents.append(parent)
        lengths.append(length)
        labels.append(names[node] if node < len(names) else "")
    backwards = len(parents) - 1 - np.array(parents[::-1])
    backwards[-1] = -1
    return Tree(backwards, np.array(lengths[::-1]), tuple(labels[::-1]))
