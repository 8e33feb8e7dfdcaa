"""The budget of memory for the stages of a search or a fit, with or without PMSF."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from mlmix.errors import InputError
from mlmix.jobs.trees.cat_pmsf import guide_model, sampling_bytes
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.sites import NODES_AT_ONCE
from mlmix.models.partitioned import only
from mlmix.models.pmsf import without_profiles
from mlmix.search.budget import Budget, Stage, make_budget


def main_stage(problem: Problem, stage: Stage) -> Stage:
    """The stage as it runs in the second phase of PMSF, if the problem has one."""
    return replace(stage, model=without_profiles(only(stage.model)), by_site=True) if problem.pmsf else stage


def stages_of(problem: Problem, guide: Stage, *mains: Stage) -> list[Stage]:
    """`guide` counts only if the problem needs a guide tree. Any of the `mains` may follow it."""
    stages = [main_stage(problem, main) for main in mains]
    if problem.needs_guide and problem.sampled:
        model = problem.with_counted_frequencies(guide_model(problem.alignment.alphabet))
        return [replace(guide, model=model, kept=guide.kept + sampling_bytes(problem)), *stages]
    return [replace(guide, sites=True), *stages] if problem.needs_guide else stages


def budget_for(problem: Problem, guide: Stage, *mains: Stage) -> Budget:
    stages = stages_of(problem, guide, *mains)
    dataset, cap = problem.dataset(), problem.resources.memory
    budget = make_budget(dataset, stages, problem.resources.threads, cap)
    # One ancestor at a time takes the least memory. What is left then serves more of them in each sweep.
    at_once = NODES_AT_ONCE if stages[-1].ancestors else 1
    while at_once > 1:
        with suppress(InputError):
            wider = make_budget(dataset, [replace(each, nodes_at_once=at_once) for each in stages], budget.threads, cap)
            if wider.threads == budget.threads:
                return wider._replace(nodes_at_once=at_once)
        at_once //= 2
    return budget


def outputs_budget(problem: Problem, sites: bool, ancestors: bool) -> Budget:
    """The budget for writing files from a result that exists."""
    stage = Stage(problem.model_to_fit(), None, optimises=False, sites=sites, ancestors=ancestors)
    return budget_for(problem, stage, stage)
