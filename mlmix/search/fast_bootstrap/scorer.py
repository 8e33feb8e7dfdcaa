"""Scores the moves of one tree in every replicate, by RELL: a move's gains at the patterns, times their counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.protocol import N_LOCAL_BRANCHES, Likelihood
from mlmix.likelihood.resampling import Replicates
from mlmix.run.checkpoint import State
from mlmix.search.local_branches import fit_local_branches, near_lengths
from mlmix.search.moves import MOST_LOST_MIDWAY
from mlmix.search.optimize import optimize
from mlmix.search.tiers import make_tiers

# Only the first replicates may be scouts, which ask for moves to be scored. Row 0, the alignment itself, is one too.
MOST_SCOUTS = 256
# Fitting the lengths gives an SPR move back about this many times the square root of the changes on its target.
_RECOVERY = 1.5
# A move onto a branch with more changes than this is screened near the branch's end too.
_LONG_TARGET = 50
# An SPR move that is promising in this proportion of the scouts is fitted, even if no scout on the tree needs it.
_POPULAR = 0.25
_TREE_TOLERANCE, _MOVE_TOLERANCE, _RELATIVE_TOLERANCE = 0.1, 0.1, 0.02
# No replicate comes near a move that loses by this many standard errors, and by this much besides.
_REACH = 4.5, 5.0
_MOST_GAIN = float(np.finfo(np.float16).max) / 4


class Visit(NamedTuple):
    """What is to be scored on one tree."""

    tree: BinaryTree
    scouts: Ints  # the replicates that stand on it
    to_fit: Ints  # moves
    to_screen: Ints  # SPR moves, which are fitted only if they look promising before that


class Scores(NamedTuple):
    """The outcome of a visit. A checkpoint can hold its fields.

    If no move was worth fitting, the tree was not fitted either, and has no leads.
    """

    lengths: Floats  # of the tree, fitted to the alignment itself
    leads: Floats  # of the tree over the best tree, in each replicate
    promising: np.ndarray  # (screened moves, bytes): a bit for each scout
    hopeless: Ints  # the fitted moves that are out of every replicate's reach
    moves: Ints  # the other fitted moves
    local_lengths: Floats
    gains: Floats  # (moves, replicates)


def reach(gains: Floats) -> Floats:
    """Return by how much each move (moves, replicates) may do better on another tree that has the same clades.

    This is a generous guess: one unit, and half of the gain's standard deviation among the replicates.
    """
    return 1 + 0.5 * gains.std(axis=1, keepdims=True)


def is_wanted(promising: Bools, scouts: Ints) -> Bools:
    """Given for which scouts each move is promising (moves, scouts), return whether to fit it on their tree."""
    return promising[:, scouts].any(axis=1) | (promising.sum(axis=1) >= _POPULAR * MOST_SCOUTS)


class Scorer:
    """It never changes, so threads may share it, and another process can make an equal one."""

    def __init__(self, likelihood: Likelihood, best_tree: BinaryTree, n_replicates: int, seed: int) -> None:
        self.likelihood = likelihood
        n_replicates = max(n_replicates, MOST_SCOUTS)
        self.replicates = Replicates(likelihood.pattern_counts, likelihood.partition_blocks, n_replicates, seed)
        self._rough, self._close, _ = make_tiers(likelihood, best_tree)
        if self._rough is not self._close:
            # Its rivals' lengths are fitted on the rough surrogate, so it would have an advantage with better ones.
            best_tree = optimize(self._rough, best_tree, tolerance=_TREE_TOLERANCE).tree
        self._best_values = self._close.pattern_log_likelihoods(best_tree)

    def __call__(self, visit: Visit) -> State:
        tree, screened = visit.tree, visit.to_screen
        promising = self._screen(tree, screened)
        moves = np.concatenate([visit.to_fit, screened[is_wanted(promising, visit.scouts)]])
        local_lengths, leads, beyond = np.empty((0, N_LOCAL_BRANCHES)), np.empty(0), moves[:0]
        if len(moves):
            tree = optimize(self._rough, tree, tolerance=_TREE_TOLERANCE).tree
            leads = self._leads(tree)
            rough_gains, local_lengths = fit_local_branches(
                self._rough, tree, moves, _MOVE_TOLERANCE, relative=_RELATIVE_TOLERANCE, reach=_REACH
            )
            near = np.isfinite(rough_gains)
            moves, local_lengths, beyond = moves[near], local_lengths[near], moves[~near]
        gains = self._gains(self._close, tree, moves, local_lengths, self.replicates.n_rows)
        alive = (gains > -reach(gains)).any(axis=1)
        return Scores(
            lengths=tree.lengths,
            leads=leads,
            promising=np.packbits(promising, axis=1),
            hopeless=np.concatenate([beyond, moves[~alive]]),
            moves=moves[alive],
            local_lengths=local_lengths[alive],
            gains=gains[alive].clip(-_MOST_GAIN, _MOST_GAIN).astype(np.float16),
        )._asdict()

    def _screen(self, tree: BinaryTree, moves: Ints) -> Bools:
        """Return for which scouts each SPR move is promising, from its gain with no length fitted."""
        changes = tree.lengths[moves[:, 1] // 2, None] * self._rough.alignment.n_sites
        least, gains = -_RECOVERY * np.sqrt(changes + 2), self._gains(self._rough, tree, moves, None, 1 + MOST_SCOUTS)
        is_long = changes[:, 0] > _LONG_TARGET
        again = np.flatnonzero(is_long & (gains > least - MOST_LOST_MIDWAY * changes).any(axis=1))
        if again.size:
            lengths = near_lengths(tree, moves[again], 0.3 / self._rough.alignment.n_sites)
            near = self._gains(self._rough, tree, moves[again], lengths, 1 + MOST_SCOUTS)
            gains[again] = np.maximum(gains[again], near)
        return gains > least

    def _leads(self, tree: BinaryTree) -> Floats:
        leads = self._close.pattern_log_likelihoods(tree) - self._best_values
        blocks = np.split(leads[None], np.cumsum([len(counts) for counts in self._close.pattern_counts])[:-1], axis=1)
        return np.sum([self.replicates.sums(*block, self.replicates.n_rows)[0] for block in enumerate(blocks)], axis=0)

    def _gains(self, tier: Likelihood, tree: BinaryTree, moves: Ints, lengths: Floats | None, n_rows: int) -> Floats:
        def sum_block(block: int, gains: Floats) -> list[Floats]:
            return [self.replicates.sums(block, gains, n_rows)]

        gains = np.empty((len(moves), n_rows))
        size = tier.moves_at_once
        for batch in (slice(start, start + size) for start in range(0, len(moves), size)):
            own_lengths = None if lengths is None else lengths[batch]
            gains[batch] = tier.sum_over_pattern_gains(tree, moves[batch], own_lengths, sum_block)[0]
        return gains
