"""What an NNI or SPR move gains once its five local branches are fitted."""

from __future__ import annotations

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.protocol import N_LOCAL_BRANCHES, Likelihood, LocalScores
from mlmix.run.budget import Need
from mlmix.run.resources import MB
from mlmix.search.optimize import MAX_LENGTH, MIN_LENGTH, damping, step_lengths
from mlmix.search.tiers import tiers_bytes

# The local branches, as csrc/moves.h draws them.
PRUNED, FAR, CENTRE, SIDE, PATH = range(N_LOCAL_BRANCHES)

# The arrays of one batch of resampled replicates, whose size is bounded.
_RESAMPLING_BYTES = 12 * MB
_MOST_STEPS = 200
# The proportion of a target that lies between its near end and the place where `near_lengths` joins it.
_NEAR_END = 0.1
# A sample rules out a move that loses this many standard errors, and this much more.
_SCREENING_ERRORS, _SCREENING_MARGIN, _SCREENING_STEPS = 3.0, 2.0, 3
# Newton's step promises half of its slope. Fitting is taken to gain no more than this many times the slope.
_MOST_RISE = 1.2
_DIAGONAL = np.eye(N_LOCAL_BRANCHES, dtype=bool)
# The off-diagonal of the information matrix is scaled down, since it is noisy when the sites are few.
_COUPLING = np.where(_DIAGONAL, 1.0, 0.5)


def first_lengths(tree: BinaryTree, moves: Ints, shortest: float) -> Floats:
    """Return starting lengths for each move's local branches. A branch that a move creates is at least `shortest`."""
    arcs, distances = tree.topology.routes(moves)
    local_lengths = tree.lengths[arcs // 2]
    far = distances > 1
    local_lengths[far, FAR] = local_lengths[far, CENTRE] = np.maximum(local_lengths[far, FAR] / 2, shortest)
    local_lengths[:, CENTRE] = np.maximum(local_lengths[:, CENTRE], shortest)
    return local_lengths


def near_lengths(tree: BinaryTree, moves: Ints, shortest: float) -> Floats:
    """As `first_lengths`, but each SPR move joins its target near the end that it comes from, and not in the middle."""
    local_lengths = first_lengths(tree, moves, shortest)
    far = tree.topology.routes(moves)[1] > 1
    local_lengths[far, CENTRE] = np.maximum(2 * _NEAR_END * local_lengths[far, FAR], shortest)
    local_lengths[far, FAR] *= 2 * (1 - _NEAR_END)
    return local_lengths


def estimate_gains(
    likelihood: Likelihood, tree: BinaryTree, moves: Ints, tolerance: float, most_steps: int = 4
) -> tuple[Floats, Floats]:
    """Estimate each move's gain, and the lengths of the five local branches that give it.

    All moves take a Newton step in one sweep. A move drops out once it is clear whether it gains.
    """
    # From a length of zero, Newton's method needs many steps to find that a branch should grow.
    local_lengths = first_lengths(tree, moves, 0.3 / likelihood.alignment.n_sites)
    gains = np.empty(len(moves))
    active = np.arange(len(moves))
    for _ in range(most_steps):
        if not active.size:
            break
        scores, local_lengths[active], rises = _score_and_step(likelihood, tree, moves[active], local_lengths[active])
        slopes = rises.sum(axis=1)
        gains[active] = scores.gains + slopes / 2
        # A growing branch may have further to go. A shrinking one gains at most its slope, which settles ties at once.
        most = scores.gains + slopes + 0.2 * (rises * (scores.gradients > 0)).sum(axis=1)
        active = active[(most > tolerance) & (slopes > np.maximum(tolerance, scores.gains))]
    return gains, local_lengths


def may_gain(sample: Likelihood, tree: BinaryTree, moves: Ints) -> Bools:
    """Mark the moves that a sample of the sites cannot rule out."""
    local_lengths = first_lengths(tree, moves, 0.3 / sample.alignment.n_sites)
    possible = np.zeros(len(moves), dtype=bool)
    active = np.arange(len(moves))
    for _ in range(_SCREENING_STEPS):
        if not active.size:
            break
        scores, local_lengths[active], rises = _score_and_step(sample, tree, moves[active], local_lengths[active])
        slopes = rises.sum(axis=1)
        best = scores.gains + _SCREENING_ERRORS * np.sqrt(scores.squares) + _SCREENING_MARGIN
        possible[active] = best + _MOST_RISE * slopes > 0
        # Until its lengths are nearly fitted, a move is neither ruled out nor sure to stay.
        active = active[possible[active] & (slopes > _SCREENING_MARGIN) & (scores.gains < 0)]
    return possible


def _score_and_step(
    likelihood: Likelihood, tree: BinaryTree, moves: Ints, lengths: Floats
) -> tuple[LocalScores, Floats, Floats]:
    """Return the moves' scores, their lengths after a Newton step, and each branch's gradient times its step."""
    scores = likelihood.score_local_branches(tree, moves, lengths)
    stepped = _newton_step(lengths, scores.gradients, scores.information * _COUPLING)
    return scores, stepped, scores.gradients * (stepped - lengths)


def _newton_step(lengths: Floats, gradients: Floats, information: Floats) -> Floats:
    matrices = information + damping(lengths, gradients)[:, :, None] * _DIAGONAL
    return step_lengths(lengths, np.linalg.solve(matrices, gradients[:, :, None])[:, :, 0].astype(float))


def fit_local_branches(
    likelihood: Likelihood,
    tree: BinaryTree,
    moves: Ints,
    tolerance: float,
    *,
    relative: float = 0.0,
    start: Floats | None = None,
    reach: tuple[float, float] | None = None,
) -> tuple[Floats, Floats]:
    """Fit the lengths of each move's local branches, whether the move gains or not. Return the gains and the lengths.

    A fit ends when a step's slope is below `tolerance` plus `relative` times the size of the gain. A step that loses is
    halved. With `reach`, a move that is sure to lose by more than so many standard errors, and so much besides, is
    fitted no further and gets a gain of minus infinity.
    """
    if start is None:
        start = first_lengths(tree, moves, 0.3 / likelihood.alignment.n_sites)
    local_lengths = start.clip(MIN_LENGTH, MAX_LENGTH)
    gains, gradients, information, squares = likelihood.score_local_branches(tree, moves, local_lengths)
    step_sizes, is_reached = np.ones((len(moves), 1)), np.ones(len(moves), dtype=bool)
    for _ in range(_MOST_STEPS):
        steps = step_sizes * _uphill_steps(local_lengths, gradients, information)
        slopes = (gradients * steps).sum(axis=1)
        if reach:
            best = gains + _MOST_RISE * slopes / step_sizes[:, 0] + reach[0] * np.sqrt(squares) + reach[1]
            is_reached &= best > 0
        active = np.flatnonzero(is_reached & (slopes > tolerance + relative * abs(gains)))
        if not active.size:
            break
        trial = likelihood.score_local_branches(tree, moves[active], local_lengths[active] + steps[active])
        better = trial.gains > gains[active]
        step_sizes[active] = np.minimum(step_sizes[active] * np.where(better, 2.0, 0.5)[:, None], 1.0)
        taken = active[better]
        local_lengths[taken] += steps[taken]
        gains[taken], gradients[taken], information[taken], squares[taken] = (values[better] for values in trial)
    return np.where(is_reached, gains, -np.inf), local_lengths


def _uphill_steps(lengths: Floats, gradients: Floats, information: Floats) -> Floats:
    """Take Newton's step in the lengths that their bounds leave free, or else a step in each length alone."""
    free = np.where(gradients > 0, lengths < MAX_LENGTH, lengths > MIN_LENGTH)
    slopes = gradients * free
    couplings = np.where(_DIAGONAL, 1.0, 0.9 * (free[:, :, None] & free[:, None, :]))
    coupled = _newton_step(lengths, slopes, information * couplings) - lengths
    plain = step_lengths(lengths, slopes / (information[:, _DIAGONAL] + damping(lengths, slopes))) - lengths
    # The bounds can turn a coupled step downhill.
    rises = (gradients * coupled).sum(axis=1) > 0.2 * (gradients * plain).sum(axis=1)
    return np.where(rises[:, None], coupled, plain)


def local_supports_need(engine: EngineMemory) -> Need:
    """Predict the memory of SH-aLRT and aBayes, which fit both NNIs of each branch and resample their gains."""
    need = engine.pattern_gains(2 * engine.n_taxa * (1 + N_LOCAL_BRANCHES), _RESAMPLING_BYTES)
    return need._replace(shared=tiers_bytes(engine))
