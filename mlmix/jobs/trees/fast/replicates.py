"""What the two methods of the fast bootstrap take and give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools
from mlmix.data.tree import Tree
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.models.partitioned import AnyModel

# It is given a function that returns the replicates' trees so far.
OnRound = Callable[[Callable[[], tuple[Tree, ...]]], None]


class FastInputs(NamedTuple):
    """All that the replicates depend on."""

    problem: Problem
    tree: BinaryTree  # the best
    model: AnyModel  # fitted
    n_replicates: int
    seed: int


class FastReplicates(NamedTuple):
    trees: tuple[Tree, ...]  # without lengths or ties; none if the replicates must start again from a better tree
    settled: bool
    better: Tree | None


def plain_tree(problem: Problem, tree: BinaryTree, unresolved: Bools) -> Tree:
    """Return a replicate's tree without its lengths and its unresolved edges."""
    plain = from_binary(tree, problem.alignment.names, unresolved)
    if problem.constraint and unresolved.any():
        # A branch that the constraint demands stays, even if it has no length.
        plain = problem.constraint.imposed_on(plain)
    return replace(plain, lengths=np.full(len(plain.labels), np.nan))
