"""The search for the best tree: many quick climbs, whose best regions are gathered in one tree."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mlmix._defaults import Effort
from mlmix._types import Bools
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.likelihood.dataset import MANY_TAXA
from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.protocol import Likelihood
from mlmix.run.budget import Need
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.search.climb import MOVES_A_CLIMB, Climber, SprSettings, climb_need
from mlmix.search.fitting import ENGINES_IN_A_FIT, fit_all
from mlmix.search.hashing import hash_topology
from mlmix.search.memo import Memo, memo_bytes
from mlmix.search.old_checkpoints import end_of_first_climb
from mlmix.search.optimize import Fitted, OnStep, for_size, optimize
from mlmix.search.recombine import Clades, score_regions
from mlmix.search.sector_climb import sector_bytes
from mlmix.search.stand_ins import (
    FIRST_SITES,
    StandIns,
    even_sample,
    first_origin,
    first_sample_size,
    stand_in_bytes,
)
from mlmix.search.states import pack_fitted, pack_tree, tree_step, unpack_fitted, unpack_tree
from mlmix.search.ties import has_many_ties, is_tie, tie_margin
from mlmix.search.tree_space import TreeSpace, bionj_bytes, tree_space_bytes


@dataclass(frozen=True)
class SearchSettings:
    explore: SprSettings  # for the many climbs
    polish: SprSettings  # for the best tree
    # The search ends at this many points. A climb that finds nothing better scores one point, or three if it ties
    # with the best tree, so that easy data take less time than rugged ones.
    patience: int
    half_rounds: bool = False  # a round has only the first half of its climbs
    has_good_start: bool = False  # the first climb takes no steps on a sample of the sites, which could spoil it

    def for_a_follower(self) -> SearchSettings:
        """These serve a search from the best tree of nearly the same data. It still climbs from new starts.

        It ends after two that find nothing better, or after several if it is thorough.
        """
        return replace(self, patience=max(1, self.patience // 20), half_rounds=True, has_good_start=True)


_QUICK = SprSettings(radius=8, scanned=2, refined=0.45, threshold=0.1, tolerance=0.05, retry_above=-2)
_CAREFUL = SprSettings(
    radius=12, scanned=6, refined=1.2, threshold=0.01, tolerance=0.02, retry_above=-3, long_targets=0.5
)
_EXHAUSTIVE = SprSettings(
    radius=20, scanned=16, refined=3, threshold=0.003, tolerance=0.01, retry_above=-6, long_targets=1
)
EFFORTS: dict[Effort, SearchSettings] = {
    "fast": SearchSettings(_QUICK, _CAREFUL, patience=0),
    "default": SearchSettings(_QUICK, _CAREFUL, patience=40),
    "thorough": SearchSettings(_QUICK, _EXHAUSTIVE, patience=240),
}


class _Start(NamedTuple):
    """How one climb of a round starts."""

    # From a good tree after random NNIs, as many as this proportion of its inner branches. None stands for a parsimony
    # tree of resampled sites.
    strength: float | None
    shortened: bool = False  # whether parsimony takes the first steps


# The climbs of a round may run at once.
_ROUND: tuple[_Start, ...] = (_Start(None), _Start(1.0), _Start(None), _Start(0.7))
# Where many trees tie, parsimony ranks them nearly as the likelihood does, at almost no cost. It takes only half of the
# climbs, since it leads them all into the same basin, which need not be the best.
_ROUND_AMONG_TIES = (_Start(None), _Start(1.0, shortened=True), _Start(1.5, shortened=True), _Start(0.7))
CLIMBS_A_ROUND = len(_ROUND)
_N_GOOD_TREES = 4
# The engines that exist at once: those of a fit, and one for each good tree.
ENGINES_IN_A_SEARCH = ENGINES_IN_A_FIT + _N_GOOD_TREES
# For each tip, the number of moves whose gains a search can remember.
MOVES_A_SEARCH = 1024
_ROUGH_THRESHOLD = 0.25
# A tree that is this close to the best may pass it once its lengths and model are fitted in full.
_CONTENDER = 1.5
_CLOSE_REGIONS = 3


def _moves_a_search(n_taxa: int) -> int:
    return max(MOVES_A_CLIMB * n_taxa, MOVES_A_SEARCH * min(n_taxa, MANY_TAXA))


def climbs_at_once(n_blocks: int, threads: int) -> int:
    """Return how many climbs run at once. They take turns if one sweep has enough blocks to keep the threads busy."""
    return 1 if n_blocks >= 2 * CLIMBS_A_ROUND else min(threads, CLIMBS_A_ROUND)


def update_on(
    stage: str, fitted: Fitted, done: int | None = None, total: int | None = None, collapsed: Bools | None = None
) -> ProgressUpdate:
    tree = partial(from_binary, fitted.tree, fitted.likelihood.alignment.names, collapsed)
    return ProgressUpdate(stage, fitted.log_likelihood, done, total, tree)


class Search:
    """Runs one search, whose result depends on the random generator but not on threads or interruptions.

    Its state is kept between rounds. A round that resumes is run again, with the stored outcomes of its finished steps.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        space: TreeSpace,
        settings: SearchSettings,
        rng: np.random.Generator,
        progress: Progress,
        checkpoint: Checkpoint = NO_CHECKPOINT,
    ) -> None:
        self._whole = likelihood
        self._stand_ins: StandIns
        self._space = space
        self._settings = settings
        self._rng = rng
        self._progress = progress
        self._checkpoint = checkpoint
        self._gains = Memo(_moves_a_search(likelihood.alignment.n_taxa))
        self._local_optima: set[int] = set()  # the hashes of the topologies at which a climb has ended
        self._judged: set[int] = set()  # the hashes of the topologies that were compared with the best
        self._good_trees: list[Fitted] = []  # the highest local optima
        self._best: Fitted
        self._points = 0
        # Two surrogates for the likelihood, and the tree that they were made for.
        self._rough_surrogate = self._close_surrogate = likelihood
        self._surrogates_tree: Fitted | None = None

    def run(self, start: BinaryTree | None = None) -> Fitted:
        if self._checkpoint.state:
            self._restore(self._checkpoint.state)
        else:
            self._first_climb(start)
            self._keep()
        n_tips = self._best.tree.topology.n_tips
        while self._points < self._settings.patience and n_tips > 3:
            before = self._best.log_likelihood
            self._report_search(self._best)
            self._points += sum(3 if is_tie(optimum, self._best) else 1 for optimum in self._round())
            if self._best.log_likelihood > before + tie_margin(self._best):
                self._points = 0
            self._keep()
        return self._best

    def _keep(self) -> None:
        # The keys are part of the checkpoint's format.
        if self._checkpoint.active:
            self._checkpoint.keep(
                {
                    "origin": pack_fitted(self._stand_ins.origin),
                    "best": pack_fitted(self._best),
                    "pool": [pack_fitted(optimum) for optimum in self._good_trees],
                    "summits": sorted(self._local_optima),
                    "judged": sorted(self._judged),
                    "gains": self._gains.pack(),
                    "evidence": self._points,
                    "random": self._rng.bit_generator.state,
                }
            )

    def _restore(self, state: State) -> None:
        self._stand_ins = StandIns(unpack_fitted(self._whole, state.get("origin") or state["best"]))
        self._best = unpack_fitted(self._stand_ins.main, state["best"])
        self._good_trees = [unpack_fitted(self._stand_ins.main, fitted) for fitted in state["pool"]]
        self._local_optima = set(state["summits"])
        self._judged = set(state["judged"])
        self._points = state["evidence"]
        self._gains.restore(state["gains"])
        self._rng.bit_generator.state = state["random"]

    def _report_search(self, fitted: Fitted) -> None:
        self._progress(update_on("Searching for better trees", fitted, self._points, self._settings.patience))

    def _first_climb(self, start: BinaryTree | None) -> None:
        """Climb from the starting tree. Each report has the share of the time that has usually passed by then."""

        def reporter(stage: str, share: float) -> OnStep:
            return lambda fitted: self._progress(replace(update_on(stage, fitted), share=share))

        start = start or self._checkpoint.step("start", self._build_start, self._pack_start, self._restore_start)
        whole, start = end_of_first_climb(self._checkpoint, self._whole, start) or (self._whole, start)
        checkpoint, explore = self._checkpoint.part("first climb"), self._settings.explore
        self._progress(ProgressUpdate("Fitting the starting tree", share=0.05))
        report = reporter("Fitting the starting tree", 0.05)
        on_sample = None if self._settings.has_good_start else explore
        self._stand_ins = StandIns(first_origin(whole, self._space, on_sample, start, report, checkpoint))
        fitted = self._stand_ins.first_fit(report, checkpoint)

        report = reporter("Climbing from the starting tree", 0.35)
        climber = self._stand_ins.climber(self._space, explore, [self._gains])
        climbed = climber.climb(fitted.likelihood, fitted.tree, report, checkpoint)
        self._gains.absorb(climber.learnt)
        if renewed := self._stand_ins.renewed(fitted, climbed, checkpoint):
            self._stand_ins, climbed = renewed, replace(renewed.origin, likelihood=renewed.main)
        self._best = self._fit(climbed, checkpoint)
        self._polish(reporter("Trying longer moves", 0.7), checkpoint)

    def _build_start(self, _: Checkpoint) -> BinaryTree:
        self._progress(ProgressUpdate("Building starting trees", share=0.0))
        starts = self._space.starts(self._rng)
        return max(starts, key=even_sample(self._whole, FIRST_SITES).log_likelihood) if starts[1:] else starts[0]

    def _pack_start(self, tree: BinaryTree) -> State:
        return {"tree": pack_tree(tree), "random": self._rng.bit_generator.state}

    def _restore_start(self, state: State) -> BinaryTree:
        self._rng.bit_generator.state = state["random"]
        return unpack_tree(state["tree"])

    def _fit(self, fitted: Fitted, checkpoint: Checkpoint, floor: float = -np.inf) -> Fitted:
        tolerance = for_size(self._settings.polish.tolerance, fitted.tree)
        return fit_all(fitted.likelihood, fitted.tree, tolerance=tolerance, floor=floor, checkpoint=checkpoint)

    def _polish(self, report: OnStep, checkpoint: Checkpoint) -> None:
        """Climb carefully from the best tree, and refit its model, until neither gains."""
        climber = self._stand_ins.climber(self._space, self._settings.polish)
        while True:
            climbed = climber.climb(self._best.likelihood, self._best.tree, report, checkpoint)
            if np.array_equal(climbed.tree.topology.ends, self._best.tree.topology.ends):
                break
            self._best = self._fit(climbed, checkpoint)
            if self._best.log_likelihood < climbed.log_likelihood + tie_margin(self._best):
                break
        self._judged.add(hash_topology(self._best.tree))
        self._remember(self._best)

    def _remember(self, optimum: Fitted) -> bool:
        """Note a local optimum, and return whether it is new."""
        key = hash_topology(optimum.tree)
        if key in self._local_optima:
            return False
        self._local_optima.add(key)
        ranked = sorted([*self._good_trees, optimum], key=lambda fitted: -fitted.log_likelihood)
        self._good_trees = ranked[:_N_GOOD_TREES]
        return True

    def _round(self) -> list[Fitted]:
        """Climb from several new starting trees, and return where the climbs ended."""
        before = self._best
        likelihood = before.likelihood
        if self._surrogates_tree is not before:
            self._rough_surrogate = likelihood.surrogate(before.tree, _ROUGH_THRESHOLD, lean=True)[0]
            self._close_surrogate = likelihood.surrogate(before.tree, self._settings.explore.threshold)[0]
            self._surrogates_tree = before
        starts = _ROUND_AMONG_TIES if has_many_ties(before) else _ROUND
        starts = starts[: CLIMBS_A_ROUND // 2] if self._settings.half_rounds else starts
        tasks = [(start, int(self._rng.integers(2**63)), self._checkpoint.part("explore")) for start in starts]
        n_blocks, threads = len(likelihood.pattern_counts), likelihood.workers.threads
        in_turn = simultaneous_climbs(self._settings, self._space.n_tips, n_blocks, threads) == 1
        outcomes = list(map(self._explore, tasks) if in_turn else likelihood.workers.map(self._explore, tasks))
        for optimum, gains in outcomes:
            self._gains.absorb(gains)
            if self._remember(optimum):
                self._take_best_regions(optimum)
        if self._best is not before:
            self._polish(self._report_search, self._checkpoint)
        return [optimum for optimum, _ in outcomes]

    def _explore(self, task: tuple[_Start, int, Checkpoint]) -> tuple[Fitted, Memo]:
        """Run one climb, and return its end and the gains that it learnt. It changes nothing that other climbs read."""
        start, seed, checkpoint = task
        likelihood = self._best.likelihood
        settings = self._settings.explore
        space = self._space.on(likelihood.alignment)

        def find_start_tree(checkpoint: Checkpoint) -> BinaryTree:
            rng = np.random.default_rng(seed)
            tree = tree_step(checkpoint, "start", partial(self._first_steps, space, start, rng))
            approach = partial(self._approach, space, self._rough_surrogate, self._stand_ins.screens, tree)
            tree = tree_step(checkpoint, "approach", approach)
            if hash_topology(tree) in self._local_optima:
                return tree
            return optimize(self._close_surrogate, tree, tolerance=4 * settings.tolerance).tree

        start_tree = tree_step(checkpoint, "foot", find_start_tree)  # the name is part of the checkpoint's format
        climber = self._stand_ins.climber(space, settings, [self._gains], self._local_optima)
        if hash_topology(start_tree) in self._local_optima:
            return Fitted(likelihood, start_tree, -np.inf), climber.learnt
        return climber.climb(likelihood, start_tree, checkpoint=checkpoint), climber.learnt

    def _first_steps(
        self, space: TreeSpace, start: _Start, rng: np.random.Generator, checkpoint: Checkpoint
    ) -> BinaryTree:
        n_sites = self._whole.alignment.n_sites
        n_first = first_sample_size(n_sites, len(self._whole.partition_blocks))
        if not n_first or has_many_ties(self._best):
            return self._new_start(space, start, rng)
        few = self._best.likelihood.of_sites(rng.choice(n_sites, n_first, replace=False))
        surrogate = few.surrogate(self._best.tree, _ROUGH_THRESHOLD, lean=True)[0]
        space = space.on(few.alignment)
        return self._approach(space, surrogate, [], self._new_start(space, start, rng), checkpoint)

    def _new_start(self, space: TreeSpace, start: _Start, rng: np.random.Generator) -> BinaryTree:
        if start.strength is None:
            return space.random_parsimony(rng, resample=True)
        good_tree = self._good_trees[rng.integers(len(self._good_trees))].tree
        topology = space.perturb(good_tree, rng, start.strength)
        return space.shortened(topology) if start.shortened else space.with_lengths(topology)

    def _approach(
        self, space: TreeSpace, rough: Likelihood, screens: list[Likelihood], tree: BinaryTree, checkpoint: Checkpoint
    ) -> BinaryTree:
        """Take a climb's first steps with a separate climber, so that gains under the rough surrogate are forgotten.

        With many taxa the sectors take them instead, since steps on the whole tree would cost more.
        """
        if space.n_tips > MANY_TAXA:
            return tree
        climber = Climber(space, self._settings.explore, [self._gains], self._local_optima, screens)
        return climber.approach(rough, tree, checkpoint)

    def _take_best_regions(self, optimum: Fitted) -> None:
        """Improve the best tree with a new local optimum.

        First the optimum is tried whole. Then all its regions that gain are tried together, and last a few that nearly
        gain are tried one by one.
        """
        previous = self._best
        other = (previous if self._contend(optimum) else optimum).tree
        gains = score_regions(self._best.likelihood, self._best.tree, other)
        if len(gains) < 2:
            return
        ranked = sorted(gains, key=gains.__getitem__, reverse=True)
        gaining = [region for region in ranked if gains[region] > self._settings.polish.tolerance]
        close = [region for region in ranked[len(gaining) :][:_CLOSE_REGIONS] if gains[region] > -_CONTENDER]
        donor = Clades(other)
        for regions in [gaining, *([region] for region in close)]:
            hybrid = self._space.recombine(self._best.tree, donor, regions)
            expected = self._best.log_likelihood + sum(gains[region] for region in regions)
            self._contend(Fitted(self._best.likelihood, hybrid, expected))

    def _contend(self, rival: Fitted) -> bool:
        """Fit a rival that is close to the best tree, keep it if it is better, and return whether it was."""
        key = hash_topology(rival.tree)
        floor = self._best.log_likelihood
        if key in self._judged or rival.log_likelihood < floor - _CONTENDER:
            return False
        self._judged.add(key)
        rival = self._fit(Fitted(self._best.likelihood, rival.tree, rival.log_likelihood), self._checkpoint, floor)
        if rival.log_likelihood <= floor + self._settings.polish.tolerance:
            return False
        self._best = rival
        self._report_search(rival)
        return True


def simultaneous_climbs(settings: SearchSettings, n_taxa: int, n_blocks: int, threads: int) -> int:
    """With many taxa, the sectors of one climb keep the threads busy."""
    return climbs_at_once(n_blocks, threads) if settings.patience and n_taxa <= MANY_TAXA else 1


def search_needs(engine: EngineMemory, settings: SearchSettings, n_climbs: int) -> list[Need]:
    """Predict the memory of a search that runs `n_climbs` at once."""
    exploring = engine.surrogate_bytes(settings.explore.threshold)
    # A climb has a surrogate for its tree, and makes another for the next tree.
    shared = 2 * max(engine.surrogate_bytes(settings.polish.threshold), n_climbs * exploring)
    n_spaces = n_climb_memos = 1
    if settings.patience:
        # Two more surrogates guide the new climbs of a round. Each climb has its own parsimony, and its own memo.
        shared += 2 * exploring
        n_spaces += n_climbs
        n_climb_memos += CLIMBS_A_ROUND + n_climbs
        if n_first := first_sample_size(engine.n_sites, engine.n_partitions):
            shared += n_climbs * engine.site_subset_bytes(n_first)
    shared += tree_space_bytes(engine.dataset, n_spaces) + stand_in_bytes(engine)
    shared += max(bionj_bytes(engine.n_taxa), sector_bytes(engine, settings.polish))
    shared += memo_bytes(_moves_a_search(engine.n_taxa)) + n_climb_memos * memo_bytes(MOVES_A_CLIMB * engine.n_taxa)
    return [engine.log_likelihood(), engine.derivatives(), climb_need(engine, settings.polish, n_climbs), Need(shared)]
