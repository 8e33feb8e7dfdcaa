"""The last stage of `infer` and `fit`: the tree is written, and then its branches get their supports."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmix._defaults import Effort
from mlmix._types import Floats
from mlmix.compare.alrt import local_supports
from mlmix.compare.bootstrap import bootstrap_supports
from mlmix.compare.support import BranchSupport, measures
from mlmix.data.ancestor_tree import in_given_layout
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.errors import collecting_warnings, warn
from mlmix.jobs.base.job import Context
from mlmix.jobs.trees import stored_work
from mlmix.jobs.trees.basis import Basis
from mlmix.jobs.trees.bootstrap import bootstrap_trees, finished_trees, unless_forced
from mlmix.jobs.trees.consensus import with_consensus
from mlmix.jobs.trees.exact import pack_estimate, unpack_estimate
from mlmix.jobs.trees.fast.stage import LEAST_GAIN, FastStage
from mlmix.jobs.trees.result import FitResult
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.pool import Pool
from mlmix.run.progress import ProgressUpdate, prefixed
from mlmix.run.record import Record
from mlmix.search.analysis import Estimate, search_tree
from mlmix.search.fast_bootstrap import shares_moves


class Replicates(NamedTuple):
    """How many of each kind a run is asked for."""

    alrt: int
    bootstrap: int
    fast: int
    effort: Effort  # of their searches

    @property
    def resample_trees(self) -> bool:
        return self.bootstrap > 0 or self.fast > 0

    def need_pool(self, n_sites: int) -> bool:
        return self.bootstrap > 0 or (self.fast > 0 and not shares_moves(n_sites))

    @property
    def measures(self) -> list[str]:
        """The supports that they give."""
        numbers = self.alrt, self.bootstrap, self.fast
        kinds = ("sh_alrt", "abayes"), ("bootstrap", "transfer"), ("fast_bootstrap", "fast_transfer")
        return [name for number, names in zip(numbers, kinds, strict=True) if number for name in names]


class SupportStage:
    """Under `infer`, a better tree that the fast bootstrap meets replaces the result's. The tree of `fit` stays."""

    def __init__(self, basis: Basis, wanted: Replicates, context: Context) -> None:
        self._basis, self._problem, self._wanted, self._context = basis, basis.setup.problem, wanted, context
        self._given = self._problem.given_tree
        checkpoint = context.checkpoint
        self._bootstrap_part = checkpoint.part(stored_work.bootstrap_part(self._problem, wanted.effort))
        self._fast = FastStage(self._problem, wanted.fast, wanted.effort, context, checkpoint.part(stored_work.FAST))
        self._local = BranchSupport()
        self._estimate = basis.estimate
        self._result, self._tree_warnings = self._result_of(basis.estimate)

    def run(self, pool: Pool | None) -> FitResult:
        """`pool` is for replicates that have a search or a climb of their own."""
        wanted, context, setup = self._wanted, self._context, self._basis.setup
        work, trees = self._basis.work(), tuple[Tree, ...]()
        self._save_tree()
        if wanted.fast:
            self._run_fast_bootstrap(work, pool)
        for message in self._tree_warnings:
            warn(message)
        if wanted.alrt:
            self._local = BranchSupport(*self._local_supports())
        if wanted.bootstrap:
            assert pool
            trees = bootstrap_trees(
                self._problem,
                setup.model,
                wanted.effort,
                wanted.bootstrap,
                context.seed,
                pool,
                context.progress,
                self._bootstrap_part,
            )
        if wanted.resample_trees:
            context.progress(ProgressUpdate("Counting the replicates' branches"))
        result = with_consensus(self._supported(trees), self._problem)
        data = result._inputs._replace(written_profiles=setup.written_profiles, work=work)
        return replace(result, ranking=setup.ranking, _origin=setup.origin or {}, _data=data)

    def so_far(self) -> FitResult:
        """The result of a run that was stopped, with the supports of the replicates as they stand."""
        self._save_tree()  # first, since the run may be killed before the replicates are counted
        return self._supported(finished_trees(self._bootstrap_part, self._wanted.bootstrap))

    def _result_of(self, estimate: Estimate) -> tuple[FitResult, list[str]]:
        """A result without supports, and the warnings that are due if its tree is the last."""
        with collecting_warnings() as warnings:
            result = self._problem.result(estimate, self._context.given_seed)
        if self._given and self._wanted.resample_trees and not self._problem.outgroup:
            result = replace(result, tree=in_given_layout(result.tree, self._given))
        if constraint := self._problem.constraint:
            result = replace(result, constraint=constraint.tree, forced=constraint.forced(result.tree))
        return result, warnings

    def _save_tree(self) -> None:
        """Write the best tree so far, without supports."""
        if self._wanted.measures:
            self._context.save()  # so that whoever sees the tree may kill the run, and keep its search
        if files := self._context.files:
            files.write(".tree", self._result.tree.newick() + "\n")

    def _take_better(self, estimate: Estimate) -> None:
        if not self._given:
            result, self._tree_warnings = self._result_of(estimate)
            self._result = replace(result, first_log_likelihood=float(self._basis.estimate.log_likelihood))
            self._estimate = estimate
            self._save_tree()

    def _run_fast_bootstrap(self, work: Record, pool: Pool | None) -> None:
        """It adds to `work` what a later run can reuse."""
        start = self._basis.estimate
        if self._given:
            start = self._search_from_given()
            work[stored_work.SEARCH_KEY] = pack_estimate(start, self._problem)
        run = self._fast.run(start, pool, self._take_better)
        work[stored_work.FAST_KEY] = run.work(self._problem)
        if self._given:
            self._tell_of_better_tree(run.best)
        else:
            for message in run.warnings:
                warn(message)
        if not run.settled:
            warn(
                "The fast bootstrap has not settled: its replicates were still finding better trees when it ended, so "
                "its supports may be off. Check the branches that matter with --bootstrap."
            )

    def _search_from_given(self) -> Estimate:
        """Replicates that climbed from a poor tree would keep some of its faults, and so give them support."""
        problem, context, fitted = self._problem, self._context, self._basis.estimate

        def search(checkpoint: Checkpoint) -> Estimate:
            with collecting_warnings():  # they concern a tree that is not the result
                return search_tree(
                    problem.dataset(),
                    fitted.model,
                    start=fitted.tree,
                    effort=self._wanted.effort,
                    rng=np.random.default_rng([context.seed, 8]),
                    progress=prefixed(context.progress, "Start of the replicates"),
                    checkpoint=checkpoint,
                )

        return context.checkpoint.step(
            stored_work.search_part(self._wanted.effort),
            search,
            lambda estimate: pack_estimate(estimate, problem),
            lambda state: unpack_estimate(state, problem),
        )

    def _tell_of_better_tree(self, best: Estimate) -> None:
        """A tree that only resolves the given one's polytomies does not contradict it."""
        fitted = self._basis.estimate
        gain = best.log_likelihood - fitted.log_likelihood
        if gain > LEAST_GAIN and (match_branches(fitted.tree, best.tree) < 0).any():
            with collecting_warnings():
                tree = self._problem.rooted(best.tree)
            self._result = replace(self._result, better_tree=tree, better_log_likelihood=float(best.log_likelihood))
            warn(
                f"A search from the given tree found another whose log-likelihood is higher by {gain:.2f}. The "
                "supports are for the given tree's branches, and the result has the other as better_tree."
            )

    def _local_supports(self) -> tuple[Floats, Floats]:
        context, tree = self._context, self._result.tree
        values = context.checkpoint.part(stored_work.local_values_part(tree))
        if values.state:
            return values.state["sh_alrt"], values.state["abayes"]
        likelihood = self._problem.likelihood(self._estimate.model)
        part = context.checkpoint.part(stored_work.local_part(tree))
        sh_alrt, abayes = local_supports(likelihood, tree, self._wanted.alrt, context.seed, context.progress, part)
        values.keep({"sh_alrt": sh_alrt, "abayes": abayes})
        return sh_alrt, abayes

    def _supported(self, trees: tuple[Tree, ...]) -> FitResult:
        """`trees` are those of the standard bootstrap."""
        support, fast_trees = self._local, self._fast.trees_so_far()
        if trees:
            bootstrap, transfer = self._counted(trees)
            support = replace(support, bootstrap=bootstrap, transfer=transfer, bootstrap_trees=trees)
        if fast_trees:
            bootstrap, transfer = self._counted(fast_trees)
            support = replace(support, fast_bootstrap=bootstrap, fast_transfer=transfer)
            support = replace(support, fast_bootstrap_trees=fast_trees, fast_settled=self._fast.settled)
        return self._result._with_support(support) if measures(support) else self._result

    def _counted(self, trees: tuple[Tree, ...]) -> tuple[Floats, Floats]:
        tree = self._result.tree
        bootstrap, transfer = bootstrap_supports(tree, trees)
        return unless_forced(bootstrap, tree, self._problem), unless_forced(transfer, tree, self._problem)
