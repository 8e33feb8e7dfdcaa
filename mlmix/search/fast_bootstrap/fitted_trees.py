"""The trees that scouts have had fitted, which are offered to every replicate."""

from __future__ import annotations

import numpy as np

from mlmix._types import Floats
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.search.fast_bootstrap.move_table import TIE
from mlmix.search.hashing import hash_arcs, scramble


def topology_key(tree: BinaryTree) -> int:
    """Hash a topology with all its branches, even those of no length."""
    return int(scramble(hash_arcs(tree.topology)).sum())


class FittedTrees:
    """Knows each tree's lead over the best tree in every replicate, and so the best of them for each replicate."""

    def __init__(self, best_tree: BinaryTree, n_replicates: int) -> None:
        self._trees: dict[int, tuple[BinaryTree, Floats]] = {}
        self._favourites = [best_tree] * n_replicates
        self._highest = np.zeros(n_replicates)

    def __contains__(self, tree: BinaryTree) -> bool:
        return topology_key(tree) in self._trees

    def add(self, tree: BinaryTree, leads: Floats) -> None:
        self._trees[topology_key(tree)] = tree, leads
        for replicate in np.flatnonzero(leads > self._highest + TIE):
            self._favourites[replicate], self._highest[replicate] = tree, leads[replicate]

    def favourite(self, replicate: int) -> BinaryTree:
        return self._favourites[replicate]

    def checked(self, tree: BinaryTree, replicate: int) -> BinaryTree:
        """Return the replicate's favourite if this tree was fitted, since it can then be no better."""
        return self._favourites[replicate] if tree in self else tree

    def fitted(self, tree: BinaryTree) -> BinaryTree:
        """Return the tree with fitted lengths if they are known, or else as it is."""
        return self._trees.get(topology_key(tree), (tree,))[0]
