"""The work of the steps: searches, each from the one before, and then fast bootstraps, which a pool spreads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmix._defaults import Effort
from mlmix._types import Floats
from mlmix.compare.bootstrap import bootstrap_supports
from mlmix.compare.composition import chi_squares, taxon_counts
from mlmix.compare.split_tally import SplitTally
from mlmix.compare.support import BranchSupport, with_support_labels
from mlmix.data.site_kinds import constant_sites, informative_sites
from mlmix.data.splits import TaxonNumbers
from mlmix.data.tree import Tree
from mlmix.errors import collecting_warnings
from mlmix.jobs.base.job import Context
from mlmix.jobs.strip.sites import Removal, at_random, by_composition, by_rate, with_few_constant_columns
from mlmix.jobs.trees.exact import pack_estimate, unpack_estimate
from mlmix.jobs.trees.fast.stage import FastStage
from mlmix.jobs.trees.problem import Problem
from mlmix.models.partitioned import AnyModel
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.pool import Pool, TasksOnDemand
from mlmix.run.progress import prefixed, silent
from mlmix.run.resources import Resources
from mlmix.search.analysis import Estimate, fit_tree, search_tree
from mlmix.search.strategy import EFFORTS

RANKED, CONTROL = "step", "control"


class Settings(NamedTuple):
    by: str
    n_steps: int
    n_replicates: int
    effort: Effort
    has_control: bool


class Work(NamedTuple):
    """All that a run computes. It does not depend on the clades that are followed."""

    scores: Floats  # of the sites: their rates or their biases
    removals: Mapping[str, Removal]  # of RANKED, and of CONTROL if there is one
    outcomes: Mapping[str, list[State]]  # of each step in those two series; step 0 is in both

    def pack(self) -> State:
        """The scores and the steps are single strings, since a record would give each item of a list a line."""
        return {
            "scores": " ".join(f"{score:.12g}" for score in self.scores.tolist()),
            "removals": {name: " ".join(map(str, each.last_steps.tolist())) for name, each in self.removals.items()},
            "outcomes": dict(self.outcomes),
        }

    @staticmethod
    def unpack(state: State) -> Work:
        removals = {name: Removal(np.array(text.split(), dtype=int)) for name, text in state["removals"].items()}
        return Work(np.array(state["scores"].split(), dtype=float), removals, state["outcomes"])


class _Found(NamedTuple):
    estimate: State  # as `pack_estimate` has it; empty if no site varies
    warnings: list[str]


def step_problem(whole: Problem, removal: Removal, step: int) -> Problem:
    problem = whole.of_sites(removal.sites(step))
    return replace(problem, model=problem.with_counted_frequencies(problem.model))


def _recounted(model: AnyModel, problem: Problem) -> AnyModel:
    """A model that was fitted on other sites, with this problem's frequencies for +F."""
    is_counted = any(each.counted_frequencies for each in problem.distinct_models) and not problem.pmsf
    return problem.with_counted_frequencies(model) if is_counted else model


def _lightened(problem: Problem) -> Problem:
    """The searches and the replicates after step 0 run on this. Each step's last fit is on its own sites."""
    return problem.of_sites(with_few_constant_columns(problem.alignment))


def run_steps(whole: Problem, start: Tree | None, settings: Settings, pool: Pool, context: Context) -> Work:
    seed, n_steps = context.seed, settings.n_steps
    first = _search(whole, start, None, settings.effort, np.random.default_rng(seed), context, "Step 0")
    if settings.by == "rate":
        ranked, scores = by_rate(whole, unpack_estimate(first.estimate, whole), n_steps, seed)
    else:
        ranked, scores = by_composition(whole.alignment, n_steps, seed)
    removals = {RANKED: ranked}
    if settings.has_control:
        removals[CONTROL] = at_random(whole.alignment.n_sites, n_steps, seed)
    # In this order the longest alignments come first, as a pool wants them.
    steps = [(RANKED, 0), *((series, step) for step in range(1, n_steps + 1) for series in removals)]
    found = {(RANKED, 0): first}
    for series, removal in removals.items():
        for step, each in enumerate(_series(whole, series, removal, first, settings, context), start=1):
            found[series, step] = each

    def task(number: int) -> _Supports:
        series, step = steps[number]
        return _Supports(step_problem(whole, removals[series], step), found[series, step], settings, seed, step > 0)

    tasks = TasksOnDemand({f"{series} {step}": number for number, (series, step) in enumerate(steps)}, task)
    finished = pool.run("Fast bootstraps of the steps", tasks, context.progress, context.checkpoint.part("supports"))
    by_step = dict(zip(steps, finished, strict=True))
    outcomes = {series: [finished[0], *(by_step[series, k] for k in range(1, n_steps + 1))] for series in removals}
    return Work(scores, removals, outcomes)


def _series(
    whole: Problem, series: str, removal: Removal, first: _Found, settings: Settings, context: Context
) -> Iterator[_Found]:
    """Search the steps after step 0."""
    before = unpack_estimate(first.estimate, whole)
    for step in range(1, settings.n_steps + 1):
        problem = _lightened(step_problem(whole, removal, step))
        if constant_sites(problem.alignment).all():
            yield _Found({}, [])
            continue
        rng = np.random.default_rng([context.seed, 11 if series == RANKED else 12, step])
        yield (
            found := _search(problem, before.tree, before, settings.effort, rng, context, f"{series.title()} {step}")
        )
        before = unpack_estimate(found.estimate, problem)


def _search(
    problem: Problem,
    start: Tree | None,
    before: Estimate | None,
    effort: Effort,
    rng: np.random.Generator,
    context: Context,
    name: str,
) -> _Found:
    def search(checkpoint: Checkpoint) -> _Found:
        model = problem.model_to_fit() if before is None else _recounted(before.model, problem)
        with collecting_warnings() as warnings:
            estimate = search_tree(
                problem.dataset(),
                model,
                start=start,
                effort=effort if before is None else EFFORTS[effort].for_a_follower(),
                rng=rng,
                progress=prefixed(context.progress, name),
                checkpoint=checkpoint,
            )
        return _Found(pack_estimate(estimate, problem), list(warnings))

    return context.checkpoint.step(name, search, _Found._asdict, lambda state: _Found(**state))


@dataclass(frozen=True, eq=False)
class _Supports:
    """One step's fast bootstrap. As in `infer`, a better tree that it meets replaces that of the search."""

    problem: Problem
    found: _Found
    settings: Settings
    seed: int
    is_lightened: bool

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        problem = replace(self.problem, resources=Resources(threads, None))
        alignment, n_taxa = problem.alignment, problem.alignment.n_taxa
        outcome = {
            "n_sites": alignment.n_sites,
            "n_informative": int(informative_sites(alignment).sum()),
            "composition_chi2": float(chi_squares(taxon_counts(alignment)).sum()),
        }
        if not self.found.estimate:
            star = Tree(np.append(np.full(n_taxa, n_taxa), -1), np.zeros(n_taxa + 1), (*alignment.names, ""))
            unknown = dict.fromkeys(("log_likelihood", "alpha", "fitted_model", "mean_support"))
            return outcome | unknown | {"tree": star.newick(), "settled": True, "splits": "", "notes": []}
        searched, settings = _lightened(problem) if self.is_lightened else problem, self.settings
        stage = FastStage(searched, settings.n_replicates, settings.effort, Context(self.seed, silent), checkpoint)
        run = stage.run(unpack_estimate(self.found.estimate, problem), Pool(threads), _ignore)
        best = run.best
        if self.is_lightened:
            best = fit_tree(problem.dataset(), _recounted(best.model, problem), best.tree)
        fit = problem.result(best, self.seed)
        supports = bootstrap_supports(fit.tree, run.trees)[0]
        unrooted = bootstrap_supports(run.best.tree, run.trees)[0] if problem.outgroup else supports
        return outcome | {
            "log_likelihood": fit.log_likelihood,
            "alpha": fit.alpha,
            "fitted_model": fit.fitted_model,
            "mean_support": float(np.nanmean(unrooted)),
            "tree": with_support_labels(fit.tree, BranchSupport(fast_bootstrap=supports)).newick(),
            "settled": run.settled,
            "splits": SplitTally.of(run.trees, TaxonNumbers(alignment.names)).pack(),
            "notes": [*self.found.warnings, *run.warnings],
        }


def _ignore(better: Estimate) -> None:
    """A step shows its tree only at its end."""
