"""The replicates of the nonparametric bootstrap. compare/bootstrap.py turns their trees into supports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmix._defaults import Effort
from mlmix._types import Floats
from mlmix.data.splits import split_keys
from mlmix.data.tree import Tree
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.tree_lists import parse_trees
from mlmix.likelihood.binary_tree import from_binary, to_binary
from mlmix.models.partitioned import AnyModel
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.search.analysis import search_tree
from mlmix.search.hashing import unresolved_length
from mlmix.search.missing_data import MissingData


@dataclass(frozen=True, eq=False)
class _Replicate:
    problem: Problem
    model: AnyModel
    effort: Effort
    seed: int
    number: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        sites, rng = self.problem.resampled_sites(self.seed, self.number)
        sites.sort()  # which keeps together the sites that have the same taxa
        problem = self.problem.on_threads(threads).of_sites(sites)
        model = problem.with_counted_frequencies(self.model)
        estimate = search_tree(
            problem.dataset(), model, constraint=problem.constraint, effort=self.effort, rng=rng, checkpoint=checkpoint
        )
        return {"tree": _without_ties(estimate.tree, problem).newick()}


def _without_ties(fitted: Tree, problem: Problem) -> Tree:
    """Collapse the branches that the data leave unresolved. All searches break ties alike, which gives support."""
    names, constraint = problem.alignment.names, problem.constraint
    tree = to_binary(fitted, names).tree
    ties = tree.is_inner & (tree.lengths <= unresolved_length(problem.alignment.n_sites))
    ties |= MissingData(problem.alignment).unresolved(tree)
    if constraint:
        # Given as lengths, the edges' numbers are carried to the nodes.
        numbered = from_binary(tree.with_lengths(np.arange(len(ties), dtype=float)), names)
        keys = split_keys(numbered, set(constraint.tree.tip_names))
        edges = {int(numbered.lengths[node]): keys[node] for node in np.flatnonzero(constraint.forced(numbered))}
        # Absent taxa may cut a branch of the constraint into several, of which the longest is enough to obey it.
        longest = {edges[edge]: edge for edge in sorted(edges, key=tree.lengths.__getitem__)}
        ties[list(longest.values())] = False
    return from_binary(tree, names, ties)


def unless_forced(supports: Floats, tree: Tree, problem: Problem) -> Floats:
    """A constraint on all taxa puts its branches in every replicate, so their 100% would say nothing of the data."""
    constraint = problem.constraint
    return np.where(constraint.forced(tree), np.nan, supports) if constraint and constraint.complete else supports


def bootstrap_trees(
    problem: Problem,
    model: AnyModel,
    effort: Effort,
    n_replicates: int,
    seed: int,
    pool: Pool,
    progress: Progress,
    checkpoint: Checkpoint,
) -> tuple[Tree, ...]:
    """Each replicate has a search of its own, which knows nothing of the best tree."""
    tasks = {_name(n): _Replicate(problem, model, effort, seed, n) for n in range(1, n_replicates + 1)}
    return parse_trees([found["tree"] for found in pool.run("Bootstrap replicates", tasks, progress, checkpoint)])


def finished_trees(checkpoint: Checkpoint, n_replicates: int) -> tuple[Tree, ...]:
    """The trees that the checkpoint of `bootstrap_trees` holds of the first so many replicates."""
    copy = Checkpoint(checkpoint.snapshot(), lambda: None)
    states = (copy.part(_name(n)).state for n in range(1, n_replicates + 1))
    return parse_trees([state["tree"] for state in states if state])


def keep_trees(checkpoint: Checkpoint, newicks: Sequence[str]) -> None:
    """Store these as the first replicates, for `bootstrap_trees` to go on from."""
    for number, newick in enumerate(newicks, start=1):
        checkpoint.part(_name(number)).keep({"tree": newick, "warnings": []})


def _name(number: int) -> str:
    return f"replicate {number}"
