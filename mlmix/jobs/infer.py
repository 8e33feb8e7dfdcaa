"""`infer`: the search for the maximum-likelihood tree."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from mlmix._defaults import RANKED_MODELS, REFERENCE_MODEL, Effort
from mlmix.data.sources import TreeSource, source_name
from mlmix.errors import InputError, collecting_warnings
from mlmix.jobs.base.job import Context
from mlmix.jobs.base.options import source
from mlmix.jobs.trees.basis import Setup
from mlmix.jobs.trees.entries import Candidate, Entries, Entry, load_candidates
from mlmix.jobs.trees.job import TreeJob, TreeOptions
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.ranker import Ranker
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.stages import budget_for
from mlmix.models.partitioned import AnyModel
from mlmix.run.progress import prefixed
from mlmix.run.resources import Resources
from mlmix.search.analysis import Estimate, fit_tree, search_tree
from mlmix.search.budget import Budget, Stage
from mlmix.search.strategy import EFFORTS


@dataclass(frozen=True, kw_only=True, eq=False)
class InferOptions(TreeOptions):
    start: TreeSource | None = source(digest="tree")
    constraint: TreeSource | None = source(digest="constraint")
    effort: Effort


class InferJob(TreeJob[InferOptions]):
    command = "infer"
    options_class = InferOptions

    def __init__(self, options: InferOptions, resources: Resources, stack: ExitStack) -> None:
        super().__init__(options, resources, stack, options.effort, options.constraint)
        if resources.scheduler is not None and not (self.replicates.resample_trees or self.problem.auto):
            raise InputError("One search runs on one machine. --scheduler serves only -B, --bootstrap and -m auto.")
        options.reading.check_prune(options.start, options.guide_tree, options.constraint)
        self.tree = None
        if options.start is not None:
            self.tree = self.problem.load_tree(options.start)
            self.problem.check_obeys(self.tree, source_name(options.start, "start"))

    def stages(self) -> list[Stage]:
        """The stage of a guide tree, and then the search under each model that the result may have."""
        guide = Stage(self.problem.model, None if self.problem.guide_tree or self.tree else EFFORTS["fast"])
        return [guide, *(self._with_outputs(self._search_stage(each)) for each in self._models())]

    def plan(self) -> Budget:
        problem = self.problem
        budget = budget_for(problem, *self.stages())
        needs_pool = self.replicates.need_pool(problem.alignment.n_sites) or problem.auto
        return self._with_pool(budget) if needs_pool else budget

    def _models(self) -> list[AnyModel]:
        return [each.model for each in _auto_candidates()] if self.problem.auto else super()._models()

    def _estimate(self, problem: Problem, context: Context) -> tuple[Setup, Estimate]:
        rng = np.random.default_rng(context.seed)
        setup, start = Setup.of(problem), self.tree
        if problem.auto:
            ranking = self._rank_models(problem, context)
            setup, start = Setup.of(problem, ranking), ranking.fits[0].tree
        elif problem.needs_guide:
            guide = self._find_guide(problem, rng, context)
            setup, start = Setup.after_guide(problem, guide), start or guide.tree
        return setup, search_tree(
            setup.problem.dataset(),
            setup.model,
            start=start,
            constraint=problem.constraint,
            effort=self.options.effort,
            rng=rng,
            progress=context.progress,
            checkpoint=context.checkpoint,
        )

    def _rank_models(self, problem: Problem, context: Context) -> Ranking:
        entries = Entries((Entry("alignment", problem.alignment),), {}, ())
        ranker = Ranker(entries, _auto_candidates(), self.tree, "fast", False, problem.resources, problem.constraint)
        with collecting_warnings():  # the search under the chosen model repeats those that matter
            return ranker.run(context.seed, ranker.pool(), context.progress, context.checkpoint.part("ranking"))

    def _find_guide(self, problem: Problem, rng: np.random.Generator, context: Context) -> Estimate:
        dataset, progress = problem.dataset(), prefixed(context.progress, "Guide tree")
        part = context.checkpoint.part("guide")
        if tree := problem.guide_tree or self.tree:
            return fit_tree(dataset, problem.model, tree, progress=progress, checkpoint=part)
        return search_tree(
            dataset,
            problem.model,
            constraint=problem.constraint,
            effort="fast",
            rng=rng,
            progress=progress,
            checkpoint=part,
        )


def _auto_candidates() -> tuple[Candidate, ...]:
    return load_candidates(RANKED_MODELS, REFERENCE_MODEL)
