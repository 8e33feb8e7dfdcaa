"""Tests topologies against each other, each with its own lengths and model parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mlmix.compare.fits import TreeFit, unpack_estimate
from mlmix.compare.memory import tree_tests_bytes
from mlmix.compare.results import ComparedTree, TreeComparison
from mlmix.compare.significance import SCALES, compare_sites
from mlmix.data.lines import count
from mlmix.data.sources import as_trees, source_name
from mlmix.data.splits import topology_key
from mlmix.data.taxa import with_matched_taxa
from mlmix.data.tree import Tree
from mlmix.errors import InputError, collecting_warnings, warn
from mlmix.models.strings import format_model
from mlmix.problem import Problem
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint
from mlmix.run.checks import check_replicates, check_seed, given_or_drawn
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress, Update
from mlmix.search.analysis import with_label_weights
from mlmix.search.budget import Stage, make_pool

_FEWEST_REPLICATES = 1000


def _warn_once(notes: list[str]) -> None:
    if notes:
        warn(notes[0] + f" The trees drew {count(len(notes) - 1, 'more warning')}." * (len(notes) > 1))


@dataclass(frozen=True, eq=False)
class CompareJob:
    command: ClassVar[str] = "test-trees"
    problem: Problem
    trees: tuple[Tree, ...]
    n_replicates: int
    seed: int | None

    @staticmethod
    def load(problem: Problem, trees: Any, n_replicates: int, seed: int | None) -> CompareJob:
        problem.refuse_auto("test-trees")
        given, source = as_trees(trees), source_name(trees, "trees")
        if len(given) < 2:
            raise InputError(f"{source}: a test needs at least two trees, but got {len(given)}. Add the rivals.")
        with collecting_warnings() as said:
            matched = tuple(
                with_matched_taxa(tree, problem.alignment.names, f"{source}, tree {number}", prune=problem.prune)
                for number, tree in enumerate(given, start=1)
            )
        _warn_once(said)
        if problem.dataset().n_patterns < 2:
            raise InputError("All the alignment's columns are the same, so there is nothing to resample. Add sites.")
        n_replicates = check_replicates(n_replicates, _FEWEST_REPLICATES, "--replicates")
        return CompareJob(problem, matched, n_replicates, check_seed(seed))

    def pool(self, *, sites: bool = False) -> tuple[Pool, float]:
        """Also the bytes that each fit may cache. With `sites`, there is room to summarise a tree's sites."""
        problem, model, dataset = self.problem, self.problem.model_to_fit(), self.problem.dataset()
        kept = tree_tests_bytes(problem.alignment.names, model, len(self.trees), dataset.n_patterns)
        stage = Stage(model, None, by_site=problem.pmsf, sites=sites, kept=kept)
        pool, budget = make_pool(dataset, [stage], problem.resources)
        return pool, budget.cache_bytes

    def run(
        self, progress: Progress, pool: Pool, cache_bytes: float, checkpoint: Checkpoint = NO_CHECKPOINT
    ) -> TreeComparison:
        problem, seed = replace(self.problem, cache_bytes=cache_bytes), given_or_drawn(self.seed)
        firsts: dict[frozenset[int], int] = {}
        originals = [firsts.setdefault(topology_key(tree), index) for index, tree in enumerate(self.trees)]
        tasks = {f"tree {index + 1}": TreeFit(problem, self.trees[index]) for index in firsts.values()}
        fitted = dict(zip(firsts.values(), pool.run("Fitting the trees", tasks, progress, checkpoint), strict=True))
        outcomes, dataset = [fitted[index] for index in originals], problem.dataset()
        _warn_once([f"Tree {index + 1}: {said}" for index, each in fitted.items() for said in each["warnings"]])
        tests = compare_sites(
            np.array([outcome["patterns"] for outcome in outcomes]),
            dataset.counts,
            self.n_replicates,
            seed,
            lambda done: progress(Update("Resampling sites at each scale", done=done, total=len(SCALES))),
        )
        model = with_label_weights(problem.model_to_fit(), dataset)
        fits = [problem.result(unpack_estimate(model, outcome), seed) for outcome in outcomes]
        best = max(fit.log_likelihood for fit in fits)
        trees = tuple(
            ComparedTree(
                log_likelihood=fit.log_likelihood,
                delta=best - fit.log_likelihood,
                rell=float(tests.rell[index]),
                p_kh=float(tests.kh[index]),
                p_sh=float(tests.sh[index]),
                p_au=float(tests.au[index]),
                same_as=None if tests.same_as[index] == index else int(tests.same_as[index]) + 1,
                fitted_model=fit.fitted_model,
                tree=fit.tree,
            )
            for index, fit in enumerate(fits)
        )
        return TreeComparison(trees, format_model(problem.model), self.n_replicates, seed)
