"""Fits a tree's lengths and its model's parameters with few sweeps of the whole model.

Under a large mixture most steps are taken on a surrogate, at a tenth of the cost. A linear term makes the
surrogate's gradient that of the whole model at the last point confirmed, so the surrogate lends only its
curvature, and the optimum is the whole model's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mlmix._types import Bools
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.protocol import Likelihood
from mlmix.run.budget import Need
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint
from mlmix.search.optimize import Ascent, Fitted, OnStep, Point
from mlmix.search.states import pack_fitted, unpack_fitted, work_on
from mlmix.search.tree_space import tree_space_bytes

FITTING_THRESHOLD = 0.1
# The engines that exist at once, each with its own values of the parameters.
ENGINES_IN_A_FIT = 5

_STEPS_A_ROUND = 25
# After a gain larger than this, the posteriors have changed so much that a new surrogate is drawn.
_STALE = 20.0
# A round that gains less than this is probably followed by the last one.
_NEARLY_DONE = 0.5


def fit_all(
    likelihood: Likelihood,
    tree: BinaryTree,
    *,
    tolerance: float,
    frozen: Bools | None = None,
    floor: float = -np.inf,
    rough: bool = False,
    exact: bool = False,
    on_step: OnStep | None = None,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Fitted:
    """Optimise the model's free parameters and the lengths that are not `frozen`.

    `rough` says that the start is far from the optimum. With `exact`, the last steps are in double.
    """
    ascent = Ascent(likelihood, tree, with_model=True, frozen=frozen, floor=floor, on_step=on_step)
    by_surrogate = likelihood.fits_faster_on_surrogate

    def fit(checkpoint: Checkpoint) -> Fitted:
        def step(name: str, work: Callable[[Checkpoint], Point]) -> Point:
            return checkpoint.step(name, work, ascent.pack, ascent.restore)

        point = step("start", lambda part: _first_point(ascent, part) if by_surrogate and rough else ascent.evaluate())
        if by_surrogate:
            point = step("samples", lambda part: _ascend_by_surrogates(ascent, point, tolerance, exact, part))
        point = step("steps", lambda part: ascent.run(point, tolerance, checkpoint=part))
        if exact and point.fitted.likelihood.single:
            ascent.likelihood = ascent.likelihood.with_precision(single=False)
            point = step("start", lambda _: ascent.evaluate(point.vector))
            point = step("steps", lambda part: ascent.run(point, tolerance, checkpoint=part))
        return point.fitted

    return checkpoint.step(work_on("fit", tree), fit, pack_fitted, partial(unpack_fitted, likelihood))


def fit_needs(engine: EngineMemory) -> list[Need]:
    """Predict the memory of a fit. Parsimony gives its first lengths, and is freed before a surrogate is made."""
    surrogates = 1.5 * engine.surrogate_bytes(FITTING_THRESHOLD) if engine.fits_faster_on_surrogate else 0
    return [engine.log_likelihood(), engine.derivatives(), Need(max(surrogates, tree_space_bytes(engine.dataset, 1)))]


def _first_point(ascent: Ascent, checkpoint: Checkpoint) -> Point:
    """Move towards the optimum on an uncorrected surrogate, whose gradient is good enough from far away."""
    surrogate, score = ascent.likelihood.surrogate(ascent.tree, FITTING_THRESHOLD)
    ascent.report(Fitted(ascent.likelihood, ascent.tree, score))
    quick = ascent.on(surrogate)
    point = ascent.evaluate(quick.run(quick.evaluate(), 1.0, _STEPS_A_ROUND, checkpoint).vector)
    return point if point.value >= score else ascent.evaluate()


def _ascend_by_surrogates(ascent: Ascent, point: Point, tolerance: float, exact: bool, checkpoint: Checkpoint) -> Point:
    """Take rounds of steps on a surrogate, until they reach the optimum or stop converging quickly."""
    surrogate: Likelihood | None = None
    origin, last_slope = point.vector, np.inf
    if state := checkpoint.state:
        point, origin, last_slope = ascent.restore(state), state["origin"], state["slope"]
    while True:
        slope = float(point.gradient @ ascent.propose(point))
        if not slope > ascent.resolvable(point, tolerance) or ascent.is_hopeless(point, slope):
            break
        if slope > last_slope / 2:
            ascent.forget()
            break
        last_slope = slope
        ascent.report(point.fitted)
        if surrogate is None:
            likelihood, tree = ascent.at(origin)
            surrogate = likelihood.surrogate_for_fitting(tree, FITTING_THRESHOLD)
        quick = ascent.on(surrogate, matching=point)
        proposal = quick.run(point, max(tolerance / 8, slope / 1000), _STEPS_A_ROUND, checkpoint.part("round"))
        if exact and proposal.value - point.value < _NEARLY_DONE:
            ascent.likelihood = ascent.likelihood.with_precision(single=False)
        better = ascent.advance(point, proposal.vector - point.vector, tolerance / 8)
        if better is None:
            break
        if better.value - point.value >= _STALE:
            surrogate, origin = None, better.vector
        point = better
        checkpoint.keep(ascent.pack(point) | {"origin": origin, "slope": slope})
    return point
