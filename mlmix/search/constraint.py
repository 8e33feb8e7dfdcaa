"""A topological constraint, as it bears on users' trees. search/gates.py applies it to moves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.data.compatibility import conflicts, merged
from mlmix.data.lines import list_names
from mlmix.data.pruning import pruned
from mlmix.data.splits import smaller_side, smaller_sides, split_keys, topology_key
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import from_binary, to_binary
from mlmix.run.record import digest


class Constraint:
    """A tree on some or all of an alignment's `taxa`.

    Another tree obeys it if, once pruned to the constraint's taxa, it has all the constraint's splits. So polytomies
    may be resolved in any way, absent taxa may go anywhere, and the place of the root means nothing.
    """

    def __init__(self, tree: Tree, taxa: Sequence[str]) -> None:
        self.tree = replace(tree, lengths=np.full(len(tree.labels), np.nan))
        self.complete = tree.n_tips == len(taxa)
        inner = (smaller_sides(tree) > 1).tolist()
        self._splits = frozenset(key for key, is_inner in zip(split_keys(tree), inner, strict=True) if is_inner)
        # This form is the same for all ways of writing the constraint, and so are the searches under it.
        self._plain = _unrooted(tree, sorted(tree.tip_names)) if self._splits else self.tree

    @property
    def n_splits(self) -> int:
        """The number of inner branches that it demands. With none, it constrains nothing."""
        return len(self._splits)

    def digest(self) -> str:
        return digest(" ".join(f"{key:x}" for key in sorted(topology_key(self.tree))))

    def forced(self, tree: Tree) -> Bools:
        """For the branch above each node, whether its split of the constraint's taxa is one that the constraint has."""
        return np.array([key in self._splits for key in split_keys(tree, set(self.tree.tip_names))])

    def violation(self, tree: Tree) -> str | None:
        """Name the smallest group that the tree contradicts, if there is one. A polytomy contradicts nothing."""
        if self._splits <= set(split_keys(tree, set(self.tree.tip_names))):
            return None
        broken = np.flatnonzero(conflicts(self._plain, pruned(tree, self.tree.tip_names)))
        if not broken.size:
            return None
        group = smaller_side(self._plain, broken[smaller_sides(self._plain)[broken].argmin()])
        return f"the group of {list_names(sorted(group))}"

    def imposed_on(self, tree: Tree) -> Tree:
        """Give a tree the constraint's branches in place of those that contradict them. This may leave polytomies."""
        if not self._splits:
            return tree
        first = self._plain.tip_names[0]
        return merged(_unrooted(tree, [first, *(name for name in tree.tip_names if name != first)]), self._plain)

    def parents(self, taxa: Sequence[str]) -> Ints:
        """Lay the tree out as csrc/constraint.h describes, for an alignment with these rows."""
        tree, rows = self._plain, {name: row for row, name in enumerate(taxa)}
        numbers = len(taxa) - 1 + np.cumsum(~tree.is_tip)
        numbers[tree.is_tip] = [rows[name] for name in tree.tip_names]
        parents = np.full(numbers[-1] + 1, -1, dtype=np.int32)
        parents[numbers[:-1]] = numbers[tree.parents[:-1]]
        return parents


def _unrooted(tree: Tree, names: Sequence[str]) -> Tree:
    """Write a tree from the neighbour of the first of `names`, in their order, and without nodes of one child."""
    conversion = to_binary(tree, names)
    return from_binary(conversion.tree, names, conversion.added)
