"""`infer`: the search for the maximum-likelihood tree."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from mlmix._defaults import RANKED_MODELS, REFERENCE_MODEL, Effort
from mlmix.compare.bootstrap import bootstrap_supports
from mlmix.compare.support import BranchSupport
from mlmix.data.sources import TreeSource
from mlmix.errors import InputError, collecting_warnings
from mlmix.jobs.base.job import Context
from mlmix.jobs.base.options import source
from mlmix.jobs.trees.bootstrap import bootstrap_trees
from mlmix.jobs.trees.entries import Candidate, Entries, Entry, load_candidates
from mlmix.jobs.trees.job import TreeJob, TreeOptions, with_mean_profiles
from mlmix.jobs.trees.memory import tree_bytes
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.ranker import Ranker
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.result import FitResult
from mlmix.jobs.trees.stages import budget_for, main_stage
from mlmix.likelihood.dataset import Dataset
from mlmix.models.mixture import Model
from mlmix.models.pmsf import without_profiles
from mlmix.run.checks import check_effort, check_replicates
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.run.resources import Resources
from mlmix.search.analysis import Estimate, fit_tree, search_tree
from mlmix.search.budget import Budget, Stage, make_pool
from mlmix.search.strategy import EFFORTS


@dataclass(frozen=True, kw_only=True, eq=False)
class InferOptions(TreeOptions):
    start: TreeSource | None = source(digest="tree")
    effort: Effort
    bootstrap: int | None


class InferJob(TreeJob[InferOptions]):
    command = "infer"
    options_class = InferOptions

    def __init__(self, options: InferOptions, resources: Resources, stack: ExitStack) -> None:
        check_effort(options.effort)
        self.n_bootstrap = 0 if options.bootstrap is None else check_replicates(options.bootstrap, 1, "--bootstrap")
        super().__init__(replace(options, bootstrap=self.n_bootstrap), resources, stack)
        if resources.scheduler is not None and not (self.n_bootstrap or self.problem.auto):
            raise InputError("One search runs on one machine. --scheduler serves only --bootstrap and -m auto.")
        options.reading.check_prune(options.start, options.guide_tree)
        self.tree = None if options.start is None else self.problem.load_tree(options.start)

    def plan(self) -> Budget:
        problem, options = self.problem, self.options
        guide = Stage(problem.model, None if problem.guide_tree or self.tree else EFFORTS["fast"])
        models = [each.model for each in _auto_candidates()] if problem.auto else [problem.model_to_fit()]
        wanted = {"sites": options.needs_sites, "ancestors": options.ancestral, "tests_branches": self.n_alrt > 0}
        budget = budget_for(problem, guide, *(self._search_stage(model, **wanted) for model in models))
        if self.n_bootstrap or problem.auto:
            budget = budget._replace(peak=max(budget.peak, self._pool(problem, *models)[1].peak))
        return budget

    def _search_stage(self, model: Model, **wanted: bool) -> Stage:
        kept = self.n_bootstrap * tree_bytes(self.problem.alignment.names)
        return Stage(model, EFFORTS[self.options.effort], kept=kept, **wanted)

    def _pool(self, problem: Problem, *models: Model) -> tuple[Pool, Budget]:
        """For independent searches under any of these models."""
        stages = [main_stage(problem, self._search_stage(model)) for model in models]
        return make_pool(problem.dataset(), stages, problem.resources)

    def run(self, plan: Budget, context: Context) -> FitResult:
        problem = self.problem.within(plan)
        progress, checkpoint, effort = context.progress, context.checkpoint, self.options.effort
        rng = np.random.default_rng(context.seed)
        start, ranking = self.tree, None
        Pool(1, scheduler=self.resources.scheduler).check()
        if problem.auto:
            problem, ranking = self._choose_model(problem, context)
            start = ranking.fits[0].tree
        model = problem.model_to_fit()

        def find_guide(dataset: Dataset, progress: Progress) -> Estimate:
            part = checkpoint.part("guide")
            if tree := problem.guide_tree or self.tree:
                return fit_tree(dataset, problem.model, tree, progress=progress, checkpoint=part)
            return search_tree(dataset, problem.model, effort="fast", rng=rng, progress=progress, checkpoint=part)

        if problem.needs_guide:
            problem, guide = with_mean_profiles(problem, find_guide, progress)
            model = without_profiles(guide.model)
            start = start or guide.tree
        # The pool is planned before the search, whose freed memory would count as held.
        pool = self._pool(problem, model)[0] if self.n_bootstrap else None
        estimate = search_tree(
            problem.dataset(), model, start=start, effort=effort, rng=rng, progress=progress, checkpoint=checkpoint
        )
        result = self._with_local_supports(problem, estimate, context)
        if pool:
            part = checkpoint.part("bootstrap")
            trees = bootstrap_trees(problem, model, effort, self.n_bootstrap, context.seed, pool, progress, part)
            proportions, transfer = bootstrap_supports(result.tree, trees)
            support = result.support or BranchSupport()
            result = result._with_support(
                replace(support, bootstrap=proportions, transfer=transfer, bootstrap_trees=trees)
            )
        return replace(result, ranking=ranking)

    def _choose_model(self, problem: Problem, context: Context) -> tuple[Problem, Ranking]:
        entries, candidates = Entries((Entry("alignment", problem.alignment),), {}, ()), _auto_candidates()
        ranker = Ranker(entries, candidates, self.tree, "fast", False, problem.resources)
        with collecting_warnings():  # the search under the chosen model repeats those that matter
            ranking = ranker.run(context.seed, ranker.pool(), context.progress, context.checkpoint.part("ranking"))
        return replace(problem, model=dict(candidates)[ranking.models[0].model]), ranking

    def _wanted_files(self) -> dict[str, bool]:
        of_bootstrap = dict.fromkeys([".bootstrap.tree", ".transfer.tree", ".boottrees"], self.n_bootstrap > 0)
        return super()._wanted_files() | of_bootstrap


def _auto_candidates() -> tuple[Candidate, ...]:
    return load_candidates(RANKED_MODELS, REFERENCE_MODEL)
