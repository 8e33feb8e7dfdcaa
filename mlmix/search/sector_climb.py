"""Hill climbing on a tree of hundreds or thousands of taxa, one sector at a time.

With the rest of the tree frozen, a sector's climb costs only what the sector holds, stays in the cache, and needs
nothing from the other climbs. One step on the whole tree then tries the moves that no sector could. The sectors that
those moves touch climb again.
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlmix._types import Bools
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import MANY_TAXA
from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.protocol import Likelihood
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint
from mlmix.search.climb import MOVES_A_CLIMB, Climber, SprSettings
from mlmix.search.hashing import hash_topology
from mlmix.search.memo import Memo, memo_bytes
from mlmix.search.optimize import Fitted, OnStep, for_size, optimize
from mlmix.search.sectors import Sector, cut_into_sectors, put_back
from mlmix.search.states import pack_tree, tree_step, unpack_tree, work_on
from mlmix.search.tree_space import TreeSpace, tree_space_bytes

# The rounds take these sizes in turn, so that their cuts fall on different branches.
SECTOR_SIZES = 72, 50, 61


class SectorClimber:
    """Climbs to a local optimum as a `Climber` does, and takes the same arguments."""

    def __init__(
        self,
        space: TreeSpace,
        settings: SprSettings,
        known: Sequence[Memo] = (),
        local_optima: Container[int] = (),
        screens: Sequence[Likelihood] = (),
    ) -> None:
        self._space, self._known, self._local_optima, self._screens = space, known, local_optima, screens
        self._settings = replace(settings, notes_scanned=True)
        self._across = Climber(space, replace(self._settings, retries_own=False), known, screens=screens)
        self.learnt = self._across.learnt

    def climb(
        self,
        likelihood: Likelihood,
        tree: BinaryTree,
        on_step: OnStep | None = None,
        checkpoint: Checkpoint = NO_CHECKPOINT,
    ) -> Fitted:
        checkpoint = checkpoint.part(work_on("sectors", tree))
        n_rounds, is_finished = 0, False
        if state := checkpoint.state:
            tree, n_rounds, is_finished = unpack_tree(state["tree"]), state["n_rounds"], state["finished"]
            self.learnt.restore(state["learnt"])
            if is_finished:
                return Fitted(likelihood, tree, state["log_likelihood"])
        surrogate, score = likelihood.surrogate(tree, self._settings.threshold)
        while not is_finished and hash_topology(tree) not in self._local_optima:
            if on_step:
                on_step(Fitted(likelihood, tree, score))
            gain, size = 0.0, SECTOR_SIZES[n_rounds % len(SECTOR_SIZES)]
            everywhere = [(tree, np.ones(tree.topology.n_edges, dtype=bool))]
            for moved, touched in self._moved_across(surrogate, tree) if n_rounds else everywhere:
                trial = self._climb_sectors(surrogate, moved, touched, size, checkpoint)
                trial_surrogate, trial_score = likelihood.surrogate(trial, self._settings.threshold)
                if (gain := trial_score - score) > 0:
                    tree, surrogate, score = trial, trial_surrogate, trial_score
                    break
            is_finished = n_rounds > 0 and gain < for_size(self._settings.tolerance, tree)
            n_rounds += 1
            if checkpoint.active:
                state = {"tree": pack_tree(tree), "log_likelihood": score, "learnt": self.learnt.pack()}
                checkpoint.keep(state | {"n_rounds": n_rounds, "finished": is_finished})
        return Fitted(likelihood, tree, score)

    def _moved_across(self, surrogate: Likelihood, tree: BinaryTree) -> Iterator[tuple[BinaryTree, Bools]]:
        """Yield the tree after all gaining moves, then after the better half, and so on, with the changed edges."""
        moves, local_lengths, _ = self._across.improving_moves(surrogate, tree)
        while len(moves):
            moved, made = self._space.apply(tree, moves, local_lengths)
            yield moved, (moved.topology.ends != tree.topology.ends).reshape(-1, 2).any(axis=1)
            kept = np.flatnonzero(made)[: np.count_nonzero(made) // 2]
            moves, local_lengths = moves[kept], local_lengths[kept]

    def _climb_sectors(
        self, surrogate: Likelihood, tree: BinaryTree, touched: Bools, size: int, checkpoint: Checkpoint
    ) -> BinaryTree:
        """Climb in every sector that has a touched edge. No climb sees what the others find."""
        sectors = [each for each in cut_into_sectors(tree, size) if touched[each.edges].any() and len(each.leaves) > 3]
        # The largest go first, so that the threads finish together.
        sectors.sort(key=lambda sector: -len(sector.leaves))
        ends: list[tuple[BinaryTree, Memo]] = []
        # The screens have at most a third as many sites in all, and their subtrees are frozen too.
        for batch in _batches(sectors, surrogate.subtrees_at_once * (3 if self._screens else 4) // 4):
            leaves = [sector.leaves for sector in batch]
            likelihoods = zip(*(each.of_sectors(tree, leaves) for each in (surrogate, *self._screens)), strict=True)
            parts = [checkpoint.part("sector") for _ in batch]
            tasks = list(zip(batch, self._space.of_sectors(tree.topology, leaves), likelihoods, parts, strict=True))
            in_turn = len(surrogate.pattern_counts) > len(tasks)
            ends += map(self._climb_one, tasks) if in_turn else surrogate.workers.map(self._climb_one, tasks)
            del likelihoods, tasks  # which frees the frozen subtrees before the next are made
        for _, learnt in ends:
            self.learnt.absorb(learnt)
        return put_back(tree, ((sector, end) for sector, (end, _) in zip(sectors, ends, strict=True)))

    def _climb_one(self, task: tuple[Sector, TreeSpace, Sequence[Likelihood], Checkpoint]) -> tuple[BinaryTree, Memo]:
        sector, space, (likelihood, *screens), checkpoint = task
        tolerance = 4 * self._settings.tolerance
        start = tree_step(checkpoint, "lengths", lambda _: optimize(likelihood, sector.tree, tolerance=tolerance).tree)
        climber = Climber(space, self._settings, [*self._known, self.learnt], screens=screens)
        return climber.climb(likelihood, start, checkpoint=checkpoint).tree, climber.learnt


def sector_bytes(engine: EngineMemory, settings: SprSettings) -> float:
    """Predict what climbing by sectors adds: the frozen subtrees, and the sectors' parsimony, codes and memos."""
    if engine.n_taxa <= MANY_TAXA:
        return 0
    n_sectors = engine.n_taxa / min(SECTOR_SIZES)
    frozen = engine.frozen_bytes(2 * n_sectors, settings.threshold)
    return frozen + tree_space_bytes(engine.dataset, 1) + n_sectors * memo_bytes(MOVES_A_CLIMB * min(SECTOR_SIZES))


def _batches(sectors: list[Sector], most_subtrees: int) -> Iterator[list[Sector]]:
    batch: list[Sector] = []
    for sector in sectors:
        if batch and sum(each.n_subtrees for each in [*batch, sector]) > most_subtrees:
            yield batch
            batch = []
        batch.append(sector)
    if batch:
        yield batch
