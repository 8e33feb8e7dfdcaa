"""`fit`: the lengths and the model's parameters on a given topology."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace

from mlmix._defaults import Effort
from mlmix.data.sources import TreeSource, source_name
from mlmix.data.tree import Tree, check_lengths
from mlmix.errors import InputError
from mlmix.jobs.base.job import Context
from mlmix.jobs.base.options import setting_of_replicates, source
from mlmix.jobs.trees.basis import Setup
from mlmix.jobs.trees.cat_pmsf import after_sampling
from mlmix.jobs.trees.job import TreeJob, TreeOptions
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.stages import budget_for
from mlmix.likelihood.binary_tree import to_binary
from mlmix.run.progress import prefixed
from mlmix.run.resources import Resources
from mlmix.search.analysis import Estimate, fit_tree
from mlmix.search.budget import Budget, Stage


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions(TreeOptions):
    tree: TreeSource = source(digest="tree")
    fixed: bool
    effort: Effort | None = setting_of_replicates()


class FitJob(TreeJob[FitOptions]):
    command = "fit"
    options_class = FitOptions
    tree: Tree

    def __init__(self, options: FitOptions, resources: Resources, stack: ExitStack) -> None:
        super().__init__(options, resources, stack, "default" if options.effort is None else options.effort)
        wanted = self.replicates
        if wanted.resample_trees:
            self.options = replace(self.options, effort=wanted.effort)
        elif options.effort is not None or resources.scheduler is not None:
            option = "--scheduler" if options.effort is None else "--effort"
            raise InputError(f"A fit has no search, so {option} serves only -B and --bootstrap. Add one, or drop it.")
        self.problem.refuse_auto("fit")
        self.tree = self.problem.load_tree(options.tree)
        self.problem = problem = replace(self.problem, given_tree=self.tree)
        self.model = problem.model_to_fit()
        name = source_name(options.tree, "tree")
        if wanted.measures and options.fixed:
            option = "--alrt" if wanted.alrt else "-B" if wanted.fast else "--bootstrap"
            raise InputError(
                f"{option} compares optimised trees, so it excludes --fixed. Drop one of them. "
                "To hold only the model's parameters, give their values, as in LG+G4{0.8}."
            )
        if wanted.alrt and to_binary(self.tree, problem.alignment.names).added.any():
            raise InputError(f"{name}: --alrt needs a fully resolved tree. Resolve its polytomies, or drop --alrt.")
        if options.fixed and problem.sampled:
            raise InputError(f"--fixed estimates nothing, but --pmsf must sample {problem.model_name}. Drop --fixed.")
        if options.fixed:
            check_lengths(self.tree, name, "or drop --fixed")
            if problem.guide_tree:
                check_lengths(problem.guide_tree, "guide tree", "or drop --fixed")
            self.model = problem.fixed_model()

    @property
    def is_random(self) -> bool:
        return bool(self.replicates.measures or self.problem.sampled)

    def plan(self) -> Budget:
        stage = Stage(self.model, None, optimises=not self.options.fixed)
        main = self._with_outputs(self._search_stage(self.model) if self.replicates.resample_trees else stage)
        budget = budget_for(self.problem, stage, main)
        return self._with_pool(budget) if self.replicates.need_pool(self.problem.alignment.n_sites) else budget

    def _estimate(self, problem: Problem, context: Context) -> tuple[Setup, Estimate]:
        fixed, progress, checkpoint = self.options.fixed, context.progress, context.checkpoint
        setup = Setup(problem, self.model)
        if problem.sampled:
            setup = after_sampling(problem, problem.guide_tree or self.tree, context)
        elif problem.needs_guide:
            guide = fit_tree(
                problem.dataset(),
                self.model,
                problem.guide_tree or self.tree,
                fixed=fixed,
                progress=prefixed(progress, "Guide tree"),
                checkpoint=checkpoint.part("guide"),
            )
            setup = Setup.after_guide(problem, guide)
        dataset = setup.problem.dataset()
        return setup, fit_tree(dataset, setup.model, self.tree, fixed=fixed, progress=progress, checkpoint=checkpoint)
