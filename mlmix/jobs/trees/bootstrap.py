"""The replicates of the nonparametric bootstrap. compare/bootstrap.py turns their trees into supports."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mlmix._defaults import Effort
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.data.newick import parse_newick
from mlmix.data.tree import Tree
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.binary_tree import from_binary, to_binary
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.search.analysis import search_tree
from mlmix.search.hashing import unresolved_length


@dataclass(frozen=True, eq=False)
class _Replicate:
    problem: Problem
    model: Model
    effort: Effort
    seed: int
    number: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        problem, rng = self.problem.on_threads(threads), np.random.default_rng([self.seed, 3, self.number])
        sites = rng.integers(problem.alignment.n_sites, size=problem.alignment.n_sites)
        alignment = Alignment(problem.alignment.names, problem.alignment.codes[:, sites])
        labels = None if problem.site_labels is None else problem.site_labels[sites]
        profiles = None if problem.site_profiles is None else problem.site_profiles[sites]
        problem = replace(problem, alignment=alignment, site_labels=labels, site_profiles=profiles)
        model = self.model if alignment.codes.min() == MISSING else with_counted_frequencies(self.model, alignment)
        estimate = search_tree(problem.dataset(), model, effort=self.effort, rng=rng, checkpoint=checkpoint)
        # Branches of almost no length are collapsed. Every search breaks ties alike, which would give them support.
        tree = to_binary(estimate.tree, alignment.names).tree
        inner = tree.topology.ends.reshape(-1, 2).min(axis=1) >= alignment.n_taxa
        return {
            "tree": from_binary(
                tree, alignment.names, inner & (tree.lengths <= unresolved_length(alignment.n_sites))
            ).newick()
        }


def bootstrap_trees(
    problem: Problem,
    model: Model,
    effort: Effort,
    n_replicates: int,
    seed: int,
    pool: Pool,
    progress: Progress,
    checkpoint: Checkpoint,
) -> tuple[Tree, ...]:
    """Each replicate has a search of its own, which knows nothing of the best tree."""
    tasks = {f"replicate {n}": _Replicate(problem, model, effort, seed, n) for n in range(1, n_replicates + 1)}
    return tuple(parse_newick(found["tree"]) for found in pool.run("Bootstrap replicates", tasks, progress, checkpoint))
