"""The greedy consensus of trees, also called the extended majority-rule consensus."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.data.splits import TaxonNumbers, distinct_trees
from mlmix.data.tree import Tree


def greedy_consensus(trees: Sequence[Tree], names: Sequence[str]) -> tuple[Tree, Floats]:
    """The consensus without lengths, and the proportion of the trees that have the branch above each of its nodes.

    Splits are taken from the most frequent down, unless they conflict with one that was taken. Of equally frequent
    ones, that of the earlier tree comes first. The tree hangs from the first taxon's neighbour.
    """
    hierarchy, proportions = _Hierarchy(len(names)), dict[int, float]()
    for clade, n_trees in _clades_by_frequency(trees, names):
        if len(proportions) == len(names) - 3:
            break
        if hierarchy.add(clade):
            proportions[clade] = n_trees / len(trees)
    clades = hierarchy.postorder()
    places = {clade: place for place, clade in enumerate(clades)}
    parents = np.array([*(places[hierarchy.parents[clade]] for clade in clades[:-1]), -1])
    labels = tuple(names[clade.bit_length() - 1] if clade.bit_count() == 1 else "" for clade in clades)
    tree = Tree(parents, np.full(len(clades), np.nan), labels)
    return tree, np.array([proportions.get(clade, np.nan) for clade in clades])


def _clades_by_frequency(trees: Sequence[Tree], names: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Each split's side without the first taxon, with a bit for each taxon, and the number of trees that have it."""
    taxa = TaxonNumbers(names)
    counts: Counter[int] = Counter()
    members: dict[int, Ints] = {}
    for tree, n_times in distinct_trees(trees):
        clades = taxa.clades(tree)
        inner = clades.of_nodes(clades.smaller_sides > 1)
        # The two branches at a root have one split.
        for key, node in {key: node for node, key in enumerate(inner.keys.tolist())}.items():
            if key not in members:
                members[key] = inner.taxa[inner.starts[node] : inner.stops[node]]
            counts[key] += n_times
    for key, n_trees in counts.most_common():
        is_inside = np.zeros(len(names), bool)
        is_inside[members[key]] = True
        yield int.from_bytes(np.packbits(is_inside ^ is_inside[0], bitorder="little").tobytes(), "little"), n_trees


class _Hierarchy:
    """Nested clades, each an integer with a bit for each taxon. It starts as a star."""

    def __init__(self, n_taxa: int) -> None:
        tips = [1 << taxon for taxon in range(n_taxa)]
        self._root = sum(tips)
        self._children = {self._root: tips}
        self.parents = dict.fromkeys(tips, self._root)

    def add(self, clade: int) -> bool:
        """Add a new clade unless it overlaps another in part, and return whether it was added."""
        above = _first_taxon(clade)
        while above & clade == above:
            above = self.parents[above]
        if above & clade != clade:
            return False
        inside = [child for child in self._children[above] if child & clade]
        if sum(inside) != clade:
            return False
        self._children[above] = [child for child in self._children[above] if not child & clade] + [clade]
        self._children[clade] = inside
        self.parents.update(dict.fromkeys(inside, clade) | {clade: above})
        return True

    def postorder(self) -> list[int]:
        """All clades, with children in the order of their first taxa."""
        backwards, pending = [], [self._root]
        while pending:
            backwards.append(pending.pop())
            pending += sorted(self._children.get(backwards[-1], ()), key=_first_taxon)
        return backwards[::-1]


def _first_taxon(clade: int) -> int:
    return clade & -clade
