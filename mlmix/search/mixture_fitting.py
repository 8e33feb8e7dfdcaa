"""Fits a large mixture with few sweeps of the whole model.

Three likelihoods take part. The whole one gives the weights of the classes and the value that is reported. A narrowed
one, with about an eighth of its terms, gives the gradient. A rough surrogate takes most of the steps: a linear term
gives it the narrowed likelihood's gradient, so it lends only its curvature. The weights are so weakly correlated with
the lengths that the two can be fitted in turn.

With many taxa a small mixture is fitted so too. The narrowed likelihood then has so few terms that the rough surrogate
would be no faster, and it takes all steps itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import MANY_TAXA
from mlmix.likelihood.protocol import Likelihood
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.search.optimize import MAX_LENGTH, MIN_LENGTH, Ascent, Fitted, OnStep, float_error, for_size
from mlmix.search.states import fitted_step, pack_fitted, unpack_fitted

ROUGH_THRESHOLD = 0.1

_STEPS_A_ROUND = 25
_WITHOUT_ROUGH = 0.0
# A narrowed likelihood is drawn anew after a gain of this much for each site, since the posteriors have then changed.
STALE_A_SITE = 0.1
# It is also drawn anew if its error is this many times the tolerance, or if the whole model's weights gain this much.
_ERROR_TOLERANCES, _STALE_WEIGHTS = 20, 1.0
_MOST_CHECKS = 50


class _Rise(NamedTuple):
    fitted: Fitted
    gain: float

    def pack(self) -> State:
        return pack_fitted(self.fitted) | {"gain": self.gain}


@dataclass(frozen=True, eq=False)
class MixtureFit:
    tolerance: float
    frozen: Bools | None = None
    floor: float = -np.inf
    on_step: OnStep | None = None

    def roughly(self, likelihood: Likelihood, tree: BinaryTree, checkpoint: Checkpoint) -> Fitted:
        """Come near the optimum on an uncorrected surrogate, whose gradient is good enough from far away."""

        def ascend(checkpoint: Checkpoint) -> Fitted:
            surrogate, score = likelihood.surrogate(tree, ROUGH_THRESHOLD)
            self._report(Fitted(likelihood, tree, score))
            ascent = Ascent(surrogate, tree, with_model=True, frozen=self.frozen)
            end = ascent.run(ascent.evaluate(), for_size(1.0, tree), _STEPS_A_ROUND, checkpoint).fitted
            return Fitted(likelihood.with_estimates(end.likelihood.pack_estimates()), end.tree, end.log_likelihood)

        return self.with_best_weights(fitted_step(checkpoint, "rough", ascend, likelihood), checkpoint)

    def with_best_weights(self, fitted: Fitted, checkpoint: Checkpoint) -> Fitted:
        if not fitted.likelihood.solves_weights:
            return fitted
        return fitted_step(checkpoint, "weights", lambda _: self._solve_weights(fitted).fitted, fitted.likelihood)

    def of_whole(self, whole: Likelihood, tree: BinaryTree, checkpoint: Checkpoint) -> Fitted:
        """Fit narrowed likelihoods until the whole one, in its own precision, finds nothing to add."""

        def step(name: str, work: Callable[[Checkpoint], _Rise]) -> _Rise:
            return checkpoint.step(name, work, _Rise.pack, lambda kept: _Rise(unpack_fitted(whole, kept), kept["gain"]))

        def ascend(is_first: bool, checkpoint: Checkpoint) -> _Rise:
            # Sampling adds noise to the weights, so after the first check they are left to the whole model.
            start = narrowed().with_estimates(fitted.likelihood.pack_estimates())
            return self._ascend(start, fitted.tree, checkpoint, with_weights=is_first, most_gain=most_gain)

        def check(_: Checkpoint) -> _Rise:
            likelihood = whole.with_estimates(ascended.fitted.likelihood.pack_estimates())
            return self._check(Fitted(likelihood, ascended.fitted.tree, ascended.fitted.log_likelihood))

        fitted, narrowed = Fitted(whole, tree, -np.inf), cache(partial(whole.narrowed, tree))
        most_gain = STALE_A_SITE * whole.alignment.n_sites
        for n_checks in range(_MOST_CHECKS):
            ascended = step("narrowed", partial(ascend, n_checks == 0))
            if n_checks and not ascended.gain:
                self._report(fitted)
                break
            fitted, gain = step("check", check)
            error = abs(fitted.log_likelihood - gain - ascended.fitted.log_likelihood)
            most_error = _ERROR_TOLERANCES * self.tolerance + float_error(fitted.log_likelihood)
            if ascended.gain > most_gain or error > most_error or gain > _STALE_WEIGHTS:
                narrowed = cache(partial(fitted.likelihood.narrowed, fitted.tree))
            elif gain <= self.tolerance:
                break
        return fitted

    def of_narrowed(self, narrowed: Likelihood, tree: BinaryTree, checkpoint: Checkpoint) -> Fitted:
        return self._ascend(narrowed, tree, checkpoint, with_weights=True).fitted

    def _report(self, fitted: Fitted) -> None:
        if self.on_step:
            self.on_step(fitted)

    def _check(self, fitted: Fitted) -> _Rise:
        """Compute the log-likelihood, with the best weights if they are free. The gain is that of the weights."""
        checked, gain = self._solve_weights(fitted) if fitted.likelihood.solves_weights else (fitted, 0.0)
        # Stretched lengths may have met a bound.
        if not fitted.likelihood.solves_weights or checked.tree is not fitted.tree:
            checked = Fitted(checked.likelihood, checked.tree, checked.likelihood.log_likelihood(checked.tree))
        self._report(checked)
        return _Rise(checked, gain)

    def _solve_weights(self, fitted: Fitted) -> _Rise:
        tree = fitted.tree
        best = fitted.likelihood.with_best_weights(tree, self.tolerance / 10)
        if best.stretch != 1:
            lengths = np.clip(tree.lengths * best.stretch, MIN_LENGTH, MAX_LENGTH)
            tree = tree.with_lengths(lengths if self.frozen is None else np.where(self.frozen, tree.lengths, lengths))
        return _Rise(Fitted(best.likelihood, tree, best.log_likelihood), best.gain)

    def _ascend(
        self,
        narrowed: Likelihood,
        tree: BinaryTree,
        checkpoint: Checkpoint,
        *,
        with_weights: bool,
        most_gain: float = np.inf,
    ) -> _Rise:
        """Take rounds of steps on the rough surrogate, or without it if those stop converging quickly.

        No round starts after `most_gain`.
        """
        with_weights = with_weights and narrowed.solves_weights
        rough = cache(lambda: narrowed.surrogate(tree, ROUGH_THRESHOLD)[0])
        # A round starts from `fitted`. If it is worse than `best`, at which the last round started, it is taken back.
        fitted = best = Fitted(narrowed, tree, -np.inf)
        # A round uses the rough surrogate only if its slope is below this limit.
        limit = np.inf if narrowed.alignment.n_taxa <= MANY_TAXA else _WITHOUT_ROUGH
        gain, history = 0.0, []
        if state := checkpoint.state:
            fitted, best = (unpack_fitted(narrowed, state[key]) for key in ("fitted", "best"))
            limit, gain, history = state["limit"], state["gain"], state["history"]
        while gain <= most_gain:
            if with_weights:
                fitted = self._solve_weights(fitted).fitted
            ascent = Ascent(fitted.likelihood, fitted.tree, with_model=True, frozen=self.frozen, floor=self.floor)
            point = ascent.evaluate()
            if not point.value >= best.log_likelihood - ascent.rounding(point) and limit != _WITHOUT_ROUGH:
                fitted, limit, history = best, _WITHOUT_ROUGH, []
                continue
            self._report(point.fitted)
            ascent.remember(history)
            slope = float(point.gradient @ ascent.propose(point))
            if ascent.resolvable(point, self.tolerance) < slope < limit and not ascent.is_hopeless(point, slope):
                quick = ascent.on(rough().with_estimates(fitted.likelihood.pack_estimates()), matching=point)
                end = quick.run(point, max(self.tolerance / 8, slope / 1000), _STEPS_A_ROUND, checkpoint.part("round"))
                limit = slope / 2 if end is not point else _WITHOUT_ROUGH
            else:
                end = ascent.run(point, self.tolerance, checkpoint=checkpoint.part("direct"))
                if end is point or not with_weights or end.value - point.value <= self.tolerance:
                    return _Rise(end.fitted, gain + abs(end.value - point.value))
                limit = _WITHOUT_ROUGH
            gain += abs(end.value - point.value)
            best, fitted, history = point.fitted, Fitted(*ascent.at(end.vector), end.value), ascent.history
            if checkpoint.active:
                packed = {"fitted": pack_fitted(fitted), "best": pack_fitted(best)}
                checkpoint.keep(packed | {"limit": limit, "gain": gain, "history": history})
        return _Rise(fitted, gain)
