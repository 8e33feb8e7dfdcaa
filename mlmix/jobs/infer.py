"""`infer`: the search for the maximum-likelihood tree."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from mlmix._defaults import LEARNING_STARTS, RANKED_MODELS, REFERENCE_MODEL, DefaultModel, Effort
from mlmix.data.sources import TreeSource, source_name
from mlmix.data.text import FilePath
from mlmix.errors import InputError, collecting_warnings
from mlmix.jobs.base.job import Context
from mlmix.jobs.base.options import setting, source
from mlmix.jobs.trees.basis import Setup
from mlmix.jobs.trees.candidates import largest_models
from mlmix.jobs.trees.cat_pmsf import after_sampling, guide_model
from mlmix.jobs.trees.choice import Choice
from mlmix.jobs.trees.entries import Entries, Entry, load_candidates
from mlmix.jobs.trees.files import MODEL_FILE
from mlmix.jobs.trees.job import TreeJob, TreeOptions
from mlmix.jobs.trees.learning import GUIDE_MODELS, check_starts, largest_learnt, learn
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.ranker import Ranker
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.stages import budget_for
from mlmix.jobs.trees.tasks import fast_tree
from mlmix.models.partitioned import AnyModel, only
from mlmix.models.strings import parse_model
from mlmix.run.progress import prefixed
from mlmix.run.record import Record
from mlmix.run.resources import Resources
from mlmix.search.analysis import Estimate, fit_tree, search_tree
from mlmix.search.budget import Budget, Stage
from mlmix.search.strategy import EFFORTS


@dataclass(frozen=True, kw_only=True, eq=False)
class InferOptions(TreeOptions):
    start: TreeSource | None = source(digest="tree")
    constraint: TreeSource | None = source(digest="constraint")
    effort: Effort
    candidates: str | Iterable[FilePath] | None = setting(omitted_at=None)
    criterion: str | None = setting(omitted_at=None)
    learn: bool = setting(omitted_at=False)


class InferJob(TreeJob[InferOptions]):
    command = "infer"
    options_class = InferOptions

    def __init__(self, options: InferOptions, resources: Resources, stack: ExitStack) -> None:
        if options.learn:
            _check_learnable(options)
            options = replace(options, model="auto") if isinstance(options.model, DefaultModel | None) else options
        super().__init__(options, resources, stack, options.effort, options.constraint)
        if resources.scheduler is not None and not (self.replicates.resample_trees or self.problem.auto):
            raise InputError("One search runs on one machine. --scheduler serves only -B, --bootstrap and -m auto.")
        options.reading.check_prune(options.start, options.guide_tree, options.constraint)
        self.tree = None
        if options.start is not None:
            self.tree = self.problem.load_tree(options.start)
            self.problem.check_obeys(self.tree, source_name(options.start, "start"))
        self._choice = None
        if self.problem.auto:
            candidates = LEARNING_STARTS if options.learn and options.candidates is None else options.candidates
            self._choice = Choice.load(self.problem, candidates, options.criterion)
            self.problem = replace(self.problem, candidates=self._choice.given)
            criterion = None if self._choice.criterion == "aic" else self._choice.criterion
            named = None if options.candidates is None else list(self._choice.given)
            self.options = replace(self.options, candidates=named, criterion=criterion)
        elif options.candidates is not None or options.criterion is not None:
            raise InputError("--candidates and --criterion tell -m auto how to choose. Add -m auto, or drop them.")
        if options.learn:
            check_starts(self.problem.distinct_models)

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
        models = list(largest_models(self._choice.families)) if self._choice else super()._models()
        if not self.options.learn:
            return list(models)
        starts = [family[0].model for family in self._choice.families] if self._choice else [only(self.problem.model)]
        learnt = [each for start in starts for each in largest_learnt(start, self.problem.alignment.n_sites)]
        return [*models, *map(parse_model, GUIDE_MODELS), *sorted(learnt, key=lambda model: model.n_classes)[-1:]]

    @property
    def _model_in_words(self) -> str:
        start = "the best candidate" if self._choice else self.model_name
        return f"to be learnt from {start}" if self.options.learn else self.model_name

    def _wanted_files(self) -> dict[str, bool]:
        return super()._wanted_files() | ({MODEL_FILE: True} if self.options.learn else {})

    def _estimate(self, problem: Problem, context: Context) -> tuple[Setup, Estimate]:
        rng = np.random.default_rng(context.seed)
        setup, start = Setup.of(problem), self.tree
        if self.options.learn:
            with collecting_warnings():  # the last search repeats those that matter
                part = context._replace(checkpoint=context.checkpoint.part("learning"))
                learning, guide_tree = learn(problem, self._choice, self._pool(problem)[0], part)
            setup, start = Setup.of(problem, origin={"learning": learning}), start or guide_tree
        elif self._choice:
            with collecting_warnings():  # the search under the chosen model repeats those that matter
                ranking, origin = self._rank_models(self._choice, problem, context)
            setup, start = Setup.of(problem, ranking, origin=origin), ranking.fits[0].tree
        elif problem.sampled:
            model = guide_model(problem.alignment.alphabet)
            guide_tree = problem.guide_tree or start or fast_tree(problem, model, None, context)
            setup, start = after_sampling(problem, guide_tree, context), start or guide_tree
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

    def _rank_models(self, choice: Choice, problem: Problem, context: Context) -> tuple[Ranking, Record]:
        """Also return the record's keys about the choice."""
        if (old := context.checkpoint.part("ranking")).has_work:
            # Version 0.1.0 ranked twelve models, and the rest of its checkpoint is under the best of those.
            entries = Entries((Entry("alignment", problem.alignment),), {}, ())
            twelve = load_candidates(RANKED_MODELS, REFERENCE_MODEL)
            ranker = Ranker(entries, twelve, self.tree, "fast", False, problem.resources, problem.constraint)
            return ranker.run(context.seed, ranker.pool(), context.progress, old), {}
        ranking = context.checkpoint.step(
            "choice",
            lambda part: choice.run(problem, self.tree, self._pool(problem)[0], context._replace(checkpoint=part)),
            lambda ranking: ranking._record() | {"seed": ranking.seed},
            Ranking._from_record,
        )
        return ranking, choice.record()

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


def _check_learnable(options: InferOptions) -> None:
    for name in "partitions", "recode", "site_labels", "pmsf", "guide_tree", "sitefreq", "fit_weights":
        if getattr(options, name) is not None and getattr(options, name) is not False:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"--learn estimates a whole mixture of amino acids, so it excludes {flag}. Drop one.")
