"""`fit`: the lengths and the model's parameters on a given topology."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace

from mlmix.data.sources import TreeSource, source_name
from mlmix.data.tree import Tree, check_lengths
from mlmix.errors import InputError
from mlmix.jobs.base.job import Context
from mlmix.jobs.base.options import source
from mlmix.jobs.trees.job import TreeJob, TreeOptions, with_mean_profiles
from mlmix.jobs.trees.result import FitResult
from mlmix.jobs.trees.stages import budget_for
from mlmix.likelihood.binary_tree import to_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.models.pmsf import without_profiles
from mlmix.models.strings import require_values
from mlmix.run.progress import Progress
from mlmix.run.resources import Resources
from mlmix.search.analysis import Estimate, fit_tree
from mlmix.search.budget import Budget, Stage


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions(TreeOptions):
    tree: TreeSource = source(digest="tree")
    fixed: bool


class FitJob(TreeJob[FitOptions]):
    command = "fit"
    options_class = FitOptions
    tree: Tree

    def __init__(self, options: FitOptions, resources: Resources, stack: ExitStack) -> None:
        super().__init__(options, resources, stack)
        self.problem.refuse_auto("fit")
        self.tree = self.problem.load_tree(options.tree)
        self.problem = problem = replace(self.problem, given_tree=self.tree)
        self.model = problem.model_to_fit()
        name = source_name(options.tree, "tree")
        if self.n_alrt and options.fixed:
            raise InputError("--alrt compares optimised trees, so it excludes --fixed. Drop one of them.")
        if self.n_alrt and to_binary(self.tree, problem.alignment.names).added.any():
            raise InputError(f"{name}: --alrt needs a fully resolved tree. Resolve its polytomies, or drop --alrt.")
        if options.fixed:
            if options.fit_weights:
                raise InputError("--fixed optimises nothing, so it excludes --fit-weights. Drop one of them.")
            check_lengths(self.tree, name, "or drop --fixed")
            if problem.guide_tree:
                check_lengths(problem.guide_tree, "guide tree", "or drop --fixed")
            self.model = require_values(self.model, have_alignment=True)

    @property
    def is_random(self) -> bool:
        return self.n_alrt > 0

    def plan(self) -> Budget:
        options = self.options
        stage = Stage(self.model, None, optimises=not options.fixed)
        main = replace(stage, sites=options.needs_sites, ancestors=options.ancestral, tests_branches=self.n_alrt > 0)
        return budget_for(self.problem, stage, main)

    def run(self, plan: Budget, context: Context) -> FitResult:
        problem = self.problem.within(plan)
        model, fixed, checkpoint = self.model, self.options.fixed, context.checkpoint

        def find_guide(dataset: Dataset, progress: Progress) -> Estimate:
            tree = problem.guide_tree or self.tree
            return fit_tree(
                dataset, self.model, tree, fixed=fixed, progress=progress, checkpoint=checkpoint.part("guide")
            )

        if problem.needs_guide:
            problem, guide = with_mean_profiles(problem, find_guide, context.progress)
            model = without_profiles(guide.model)
        estimate = fit_tree(
            problem.dataset(), model, self.tree, fixed=fixed, progress=context.progress, checkpoint=checkpoint
        )
        return self._with_local_supports(problem, estimate, context)
