"""Tree searches, and fits of a given tree."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mlmix._defaults import RANKED_MODELS, REFERENCE_MODEL, Effort
from mlmix.compare.alrt import local_supports
from mlmix.compare.bootstrap import bootstrap_supports, bootstrap_trees
from mlmix.compare.entries import Candidate, Entries, Entry, load_candidates
from mlmix.compare.memory import tree_bytes
from mlmix.compare.ranking import RankJob
from mlmix.compare.results import Ranking
from mlmix.data.sources import Reading, TreeSource, source_name
from mlmix.data.tree import Tree, check_lengths
from mlmix.errors import InputError, collecting_warnings
from mlmix.likelihood.binary_tree import to_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.sites import NODES_AT_ONCE, summarize_sites
from mlmix.models.mixture import Model
from mlmix.models.pmsf import without_profiles
from mlmix.models.strings import require_values
from mlmix.problem import Problem
from mlmix.results import BranchSupport, FitResult, with_support_labels
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint
from mlmix.run.checks import check_effort, check_replicates, check_seed, given_or_drawn
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.run.record import digest
from mlmix.search.analysis import Estimate, fit_tree, search_tree
from mlmix.search.budget import Budget, Stage, make_budget, make_pool
from mlmix.search.strategy import EFFORTS


@dataclass(frozen=True, eq=False)
class InferJob:
    command: ClassVar[str] = "infer"
    problem: Problem
    tree: Tree | None
    effort: Effort
    seed: int | None
    alrt: int = 0
    bootstrap: int = 0

    @staticmethod
    def load(
        problem: Problem,
        start: TreeSource | None,
        effort: Effort,
        seed: int | None,
        *,
        alrt: int | None = None,
        bootstrap: int | None = None,
    ) -> InferJob:
        if problem.resources.scheduler is not None and bootstrap is None and not problem.auto:
            raise InputError("One search runs on one machine. --scheduler serves only --bootstrap and -m auto.")
        n_replicates = 0 if bootstrap is None else check_replicates(bootstrap, 1, "--bootstrap")
        Reading(prune=problem.prune).check_prune(start, problem.guide_tree)
        tree = None if start is None else problem.load_tree(start)
        return InferJob(problem, tree, check_effort(effort), check_seed(seed), _alrt(alrt), n_replicates)

    @property
    def is_random(self) -> bool:
        return True

    def budget(self, *, sites: bool = False, ancestors: bool = False) -> Budget:
        """With room for the site outputs that will be asked of the result."""
        problem = self.problem
        guide = Stage(problem.model, None if problem.guide_tree or self.tree else EFFORTS["fast"])
        models = [each.model for each in _auto_candidates()] if problem.auto else [problem.model_to_fit()]
        wanted = {"sites": sites, "ancestors": ancestors, "tests_branches": bool(self.alrt)}
        mains = [self._search_stage(model, **wanted) for model in models]
        budget = _budget(problem, guide, *mains)
        if self.bootstrap or problem.auto:
            budget = budget._replace(peak=max(budget.peak, self._pool(problem, *models)[1].peak))
        return budget

    def _search_stage(self, model: Model, **wanted: bool) -> Stage:
        kept = self.bootstrap * tree_bytes(self.problem.alignment.names)
        return Stage(model, EFFORTS[self.effort], kept=kept, **wanted)

    def _pool(self, problem: Problem, *models: Model) -> tuple[Pool, Budget]:
        stages = [_main_stage(problem, self._search_stage(model)) for model in models]
        return make_pool(problem.dataset(), stages, problem.resources)

    def run(self, progress: Progress, budget: Budget, checkpoint: Checkpoint = NO_CHECKPOINT) -> FitResult:
        problem, seed = _within(self.problem, budget), given_or_drawn(self.seed)
        start, rng, ranking = self.tree, np.random.default_rng(seed), None
        Pool(1, scheduler=problem.resources.scheduler).check()
        if problem.auto:
            problem, ranking = self._choose_model(problem, seed, progress, checkpoint.part("ranking"))
            start = ranking.fits[0].tree
        model = problem.model_to_fit()

        def find_guide(dataset: Dataset, progress: Progress) -> Estimate:
            part = checkpoint.part("guide")
            if tree := problem.guide_tree or self.tree:
                return fit_tree(dataset, problem.model, tree, progress=progress, checkpoint=part)
            return search_tree(dataset, problem.model, effort="fast", rng=rng, progress=progress, checkpoint=part)

        if problem.needs_guide:
            problem, guide = _with_mean_profiles(problem, find_guide, progress)
            model, start = without_profiles(guide.model), start or guide.tree
        # Planned before the search, whose freed memory would count as held.
        pool = self._pool(problem, model)[0] if self.bootstrap else None
        estimate = search_tree(
            problem.dataset(), model, start=start, effort=self.effort, rng=rng, progress=progress, checkpoint=checkpoint
        )
        result = _with_local_supports(problem, estimate, self.alrt, seed, progress, checkpoint)
        if pool:
            part = checkpoint.part("bootstrap")
            trees = bootstrap_trees(problem, model, self.effort, self.bootstrap, seed, pool, progress, part)
            shares, transfer = bootstrap_supports(result.tree, trees)
            support = replace(result.support or BranchSupport(), bootstrap=shares, transfer=transfer)
            result = _with_support(result, replace(support, bootstrap_trees=trees))
        return replace(result, ranking=ranking)

    def _choose_model(
        self, problem: Problem, seed: int, progress: Progress, checkpoint: Checkpoint
    ) -> tuple[Problem, Ranking]:
        entries, candidates = Entries((Entry("alignment", problem.alignment),), {}, ()), _auto_candidates()
        job = RankJob(entries, candidates, self.tree, "fast", False, seed, problem.resources)
        with collecting_warnings():  # the search under the chosen model repeats those that matter
            ranking = job.run(progress, job.pool(), checkpoint)
        return replace(problem, model=dict(candidates)[ranking.models[0].model]), ranking


def _auto_candidates() -> tuple[Candidate, ...]:
    return load_candidates(RANKED_MODELS, REFERENCE_MODEL)


def _alrt(n_replicates: int | None) -> int:
    return 0 if n_replicates is None else check_replicates(n_replicates, 100, "--alrt")


def _with_support(result: FitResult, support: BranchSupport) -> FitResult:
    return replace(result, support=support, tree=with_support_labels(result.tree, support))


def _with_local_supports(
    problem: Problem,
    estimate: Estimate,
    n_replicates: int,
    seed: int | None,
    progress: Progress,
    checkpoint: Checkpoint,
) -> FitResult:
    result = problem.result(estimate, seed)
    if not n_replicates or seed is None:
        return result
    engine = Engine(problem.dataset(), estimate.model)
    part = checkpoint.part(f"alrt {digest(result.tree.newick())[:8]}")
    supports = local_supports(engine, result.tree, n_replicates, seed, progress, part)
    return _with_support(result, BranchSupport(*supports))


@dataclass(frozen=True, eq=False)
class FitJob:
    command: ClassVar[str] = "fit"
    problem: Problem
    tree: Tree
    model: Model
    fixed: bool
    seed: int | None
    alrt: int = 0

    @staticmethod
    def load(problem: Problem, tree: TreeSource, fixed: bool, seed: int | None, *, alrt: int | None = None) -> FitJob:
        problem.refuse_auto("fit")
        loaded, model = problem.load_tree(tree), problem.model_to_fit()
        if alrt is not None and fixed:
            raise InputError("--alrt compares optimised trees, so it excludes --fixed. Drop one of them.")
        if alrt is not None and to_binary(loaded, problem.alignment.names).added.any():
            source = source_name(tree, "tree")
            raise InputError(f"{source}: --alrt needs a fully resolved tree. Resolve its polytomies, or drop --alrt.")
        if fixed:
            if problem.fit_weights:
                raise InputError("--fixed optimises nothing, so it excludes --fit-weights. Drop one of them.")
            check_lengths(loaded, source_name(tree, "tree"), "or drop --fixed")
            if problem.guide_tree:
                check_lengths(problem.guide_tree, "guide tree", "or drop --fixed")
            model = require_values(model, have_alignment=True)
        return FitJob(problem, loaded, model, fixed, check_seed(seed), _alrt(alrt))

    @property
    def is_random(self) -> bool:
        return bool(self.alrt)

    def budget(self, *, sites: bool = False, ancestors: bool = False) -> Budget:
        stage = Stage(self.model, None, optimises=not self.fixed)
        return _budget(
            self.problem, stage, replace(stage, sites=sites, ancestors=ancestors, tests_branches=bool(self.alrt))
        )

    def run(self, progress: Progress, budget: Budget, checkpoint: Checkpoint = NO_CHECKPOINT) -> FitResult:
        problem, model = _within(self.problem, budget), self.model

        def find_guide(dataset: Dataset, progress: Progress) -> Estimate:
            tree, part = problem.guide_tree or self.tree, checkpoint.part("guide")
            return fit_tree(dataset, self.model, tree, fixed=self.fixed, progress=progress, checkpoint=part)

        if problem.needs_guide:
            problem, guide = _with_mean_profiles(problem, find_guide, progress)
            model = without_profiles(guide.model)
        estimate = fit_tree(
            problem.dataset(), model, self.tree, fixed=self.fixed, progress=progress, checkpoint=checkpoint
        )
        seed = given_or_drawn(self.seed) if self.is_random else self.seed
        result = _with_local_supports(problem, estimate, self.alrt, seed, progress, checkpoint)
        return replace(result, _given_tree=self.tree)


def outputs_budget(problem: Problem, *, sites: bool, ancestors: bool) -> Budget:
    """For site outputs alone, from a result that exists."""
    stage = Stage(problem.model_to_fit(), None, optimises=False, sites=sites, ancestors=ancestors)
    return _budget(problem, stage, stage)


def _main_stage(problem: Problem, stage: Stage) -> Stage:
    return replace(stage, model=without_profiles(stage.model), by_site=True) if problem.pmsf else stage


def _budget(problem: Problem, guide: Stage, *mains: Stage) -> Budget:
    stages = [_main_stage(problem, main) for main in mains]
    if problem.needs_guide:
        stages.insert(0, replace(guide, sites=True))
    dataset, cap = problem.dataset(), problem.resources.memory
    budget = make_budget(dataset, stages, problem.resources.threads, cap)
    # One ancestor at a time takes the least memory. What is left then saves sweeps.
    at_once = NODES_AT_ONCE if stages[-1].ancestors else 1
    while at_once > 1:
        with suppress(InputError):
            wider = make_budget(dataset, [replace(each, nodes_at_once=at_once) for each in stages], budget.threads, cap)
            if wider.threads == budget.threads:
                return wider._replace(nodes_at_once=at_once)
        at_once //= 2
    return budget


def _within(problem: Problem, budget: Budget) -> Problem:
    return replace(problem.on_threads(budget.threads), cache_bytes=budget.cache_bytes)


def _with_mean_profiles(
    problem: Problem, find_guide: Callable[[Dataset, Progress], Estimate], progress: Progress
) -> tuple[Problem, Estimate]:
    """The first phase of PMSF: each site's posterior mean profile under the mixture, on a guide tree."""
    dataset = problem.dataset()
    guide = find_guide(dataset, lambda update: progress(replace(update, stage=f"Guide tree: {update.stage.lower()}")))
    return replace(problem, site_profiles=summarize_sites(dataset, guide.model, guide.tree).profiles), guide
