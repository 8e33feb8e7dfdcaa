"""Runs the fast bootstrap from the best tree, and takes the search further whenever it meets a better one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlmix._defaults import Effort
from mlmix.data.splits import topology_key
from mlmix.data.tree import Tree
from mlmix.errors import collecting_warnings
from mlmix.jobs.base.job import Context
from mlmix.jobs.trees.exact import pack_estimate, pack_tree, unpack_estimate, unpack_tree
from mlmix.jobs.trees.fast.own import own_replicates
from mlmix.jobs.trees.fast.replicates import FastInputs, FastReplicates, OnRound
from mlmix.jobs.trees.fast.shared import shared_replicates
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.tree_lists import format_trees, parse_trees
from mlmix.likelihood.binary_tree import to_binary
from mlmix.models.mixture import Model
from mlmix.models.partitioned import changed
from mlmix.models.rates import SiteRates
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress, ProgressUpdate, prefixed
from mlmix.search.analysis import Estimate, search_tree
from mlmix.search.fast_bootstrap import shares_moves
from mlmix.search.states import work_on
from mlmix.search.strategy import EFFORTS

# After this many further searches, the replicates run to their end whatever they meet.
_MOST_SEARCHES = 3
# A search that gains less log-likelihood than this has found a tie.
LEAST_GAIN = 0.01
# From this gamma shape on, the rates have a standard deviation of at most a tenth.
_EVEN_ALPHA = 100.0


@dataclass(frozen=True, eq=False)
class FastRun:
    """Where the fast bootstrap stands. It has ended once it has trees, and no better tree to follow."""

    best: Estimate
    warnings: tuple[str, ...] = ()  # of the last search that gained
    searches_left: int = _MOST_SEARCHES
    better: Tree | None = None  # the start of the next search
    trees: tuple[Tree, ...] = ()
    settled: bool = False

    def work(self, problem: Problem) -> State:
        """What a record needs besides the replicates."""
        return {"best": pack_estimate(self.best, problem), "warnings": list(self.warnings)}

    def pack(self, problem: Problem) -> State:
        return self.work(problem) | {
            "searches_left": self.searches_left,
            "better": self.better and pack_tree(self.better, problem),
            "trees": format_trees(self.trees),
            "settled": self.settled,
        }

    @staticmethod
    def unpack(state: State, problem: Problem) -> FastRun:
        return FastRun(
            unpack_estimate(state["best"], problem),
            tuple(state["warnings"]),
            state["searches_left"],
            state["better"] and unpack_tree(state["better"], problem),
            parse_trees(state["trees"]),
            state["settled"],
        )


class FastStage:
    def __init__(
        self, problem: Problem, n_replicates: int, effort: Effort, context: Context, checkpoint: Checkpoint
    ) -> None:
        self._problem, self._n_replicates, self._effort = problem, n_replicates, effort
        self._context, self._checkpoint = context, checkpoint
        self.trees_so_far: Callable[[], tuple[Tree, ...]] = tuple
        self.settled = False

    def run(self, start: Estimate, pool: Pool | None, on_best: Callable[[Estimate], None]) -> FastRun:
        """`on_best` is called with each estimate that replaces the start."""
        problem, checkpoint = self._problem, self._checkpoint
        run = FastRun.unpack(checkpoint.state, problem) if checkpoint.state else FastRun(start)
        best = start
        while True:
            if run.best.log_likelihood > best.log_likelihood:
                best = run.best
                on_best(best)
            if run.trees:
                self.trees_so_far, self.settled = partial(tuple, run.trees), run.settled
                if not run.better:
                    return run
            run = self._search(run) if run.better else self._replicate(run, pool)
            if checkpoint.active:
                checkpoint.keep(run.pack(problem))

    def _replicate(self, run: FastRun, pool: Pool | None) -> FastRun:
        def on_round(trees_so_far: Callable[[], tuple[Tree, ...]]) -> None:
            self.trees_so_far = trees_so_far

        problem, context = self._problem, self._context
        tree = to_binary(run.best.tree, problem.alignment.names).tree
        found = fast_replicates(
            FastInputs(problem, tree, changed(run.best.model, _without_idle_rates), self._n_replicates, context.seed),
            pool,
            context.progress,
            self._checkpoint.part(work_on("replicates", tree)),
            on_round,
            stop_if_better=run.searches_left > 0,
        )
        self.trees_so_far = tuple
        return replace(run, trees=found.trees, settled=bool(found.settled), better=found.better)

    def _search(self, run: FastRun) -> FastRun:
        progress, number = self._context.progress, _MOST_SEARCHES - run.searches_left + 2
        progress(ProgressUpdate(f"The fast bootstrap met a better tree, from which search {number} starts"))
        with collecting_warnings() as warnings:
            found = search_tree(
                self._problem.dataset(),
                run.best.model,
                start=run.better,
                constraint=self._problem.constraint,
                effort=replace(EFFORTS[self._effort], has_good_start=True),
                rng=np.random.default_rng([self._context.seed, 7, number]),
                progress=prefixed(progress, f"Search {number}"),
                checkpoint=self._checkpoint.part("search"),
            )
        has_gained = found.log_likelihood > run.best.log_likelihood + LEAST_GAIN
        if has_gained and topology_key(found.tree) != topology_key(run.best.tree):
            return replace(run, best=found, warnings=tuple(warnings), searches_left=run.searches_left - 1, better=None)
        return replace(run, searches_left=0, better=None)


def _without_idle_rates(model: Model) -> Model:
    """Merge gamma categories that hardly differ, as when only slow sites are left. Each would cost as much as one."""
    rates = model.site_rates
    if model.paired or rates.alpha is None or rates.alpha < _EVEN_ALPHA:
        return model
    return replace(model, site_rates=SiteRates(invariant=rates.invariant), free=model.free - {"alpha"})


def fast_replicates(
    inputs: FastInputs,
    pool: Pool | None,
    progress: Progress,
    checkpoint: Checkpoint,
    on_round: OnRound,
    *,
    stop_if_better: bool,
) -> FastReplicates:
    if shares_moves(inputs.problem.alignment.n_sites):
        return shared_replicates(inputs, progress, checkpoint, on_round, stop_if_better=stop_if_better)
    assert pool
    return own_replicates(inputs, pool, progress, checkpoint, on_round)
