"""Proposals of a modulator for a new area.

Fitting a proposal overwrites the break points in the chain's state, so the caller must set them afterwards. An argument
called `neutral` holds break points in which the new area still has its neighbour's modulator.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.breaks import Breaks
from mlmix.bayes.chain import Chain
from mlmix.bayes.state import log_dirichlet, log_sum
from mlmix.data.alphabet import N_STATES

_NEWTON_STEPS = 2
_LONGEST_STEP = 1.5
# The step along a branch, in substitutions per site, with which gradients are approximated under a matrix. It affects
# only the acceptance rate.
_GRADIENT_STEP = 0.3


def _log_prior(logs: Floats, shapes: Floats) -> float:
    """The log prior density of a modulator, in the coordinates of its log ratios."""
    return math.lgamma(shapes.sum()) - sum(map(math.lgamma, shapes.tolist())) + float(shapes @ logs)


class _Gaussian(NamedTuple):
    """A normal distribution on the logarithms of a modulator's ratios to its last entry."""

    centre: Floats
    root: Floats  # the Cholesky factor of the precision

    def draw(self, rng: np.random.Generator) -> Floats:
        logs = self.centre + np.append(np.linalg.solve(self.root.T, rng.normal(size=N_STATES - 1)), 0)
        return logs - log_sum(logs)

    def log_density(self, logs: Floats) -> float:
        offsets = logs - self.centre
        scores = (offsets[:-1] - offsets[-1]) @ self.root
        return float(np.log(self.root.diagonal()).sum() - (scores @ scores + len(scores) * math.log(2 * math.pi)) / 2)


def _fitted(chain: Chain, breaks: Breaks, point: int) -> _Gaussian:
    """Approximate the posterior of one modulator by Newton steps from its present value.

    The outer products of the sites' gradients take the place of the Hessian.
    """
    shapes = breaks.base
    logs = breaks.log_modulators[point]
    of_prior = np.diag(shapes + 1e-3) - np.outer(shapes, shapes / shapes.sum())
    for _ in range(_NEWTON_STEPS):
        chain.state.breaks = breaks.with_modulator(point, logs)
        gradients = chain.conditional.area_gradients(chain.sites(), chain.state.tree, point + 1, _GRADIENT_STEP)
        precision = (gradients.T @ gradients + of_prior)[:-1, :-1]
        slope = gradients.sum(axis=0) + shapes - shapes.sum() * np.exp(logs)
        step = np.append(np.linalg.solve(precision, slope[:-1]), 0)
        logs = logs + np.clip(step - np.median(step), -_LONGEST_STEP, _LONGEST_STEP)
        logs = logs - log_sum(logs)
    return _Gaussian(logs, np.linalg.cholesky(precision))


def propose(chain: Chain, neutral: Breaks, point: int, fit: bool) -> tuple[Breaks, float]:
    """Draw a new modulator for one point. Also return the logarithm of its prior density over its proposal's."""
    if not fit:
        return neutral.with_modulator(point, log_dirichlet(chain.rng, neutral.base)), 0.0
    proposal = _fitted(chain, neutral, point)
    logs = proposal.draw(chain.rng)
    return neutral.with_modulator(point, logs), _log_prior(logs, neutral.base) - proposal.log_density(logs)


def weigh(chain: Chain, neutral: Breaks, point: int, logs: Floats, fit: bool) -> float:
    """The log ratio that `propose` would have returned if it had drawn the modulator `logs`."""
    return _log_prior(logs, neutral.base) - _fitted(chain, neutral, point).log_density(logs) if fit else 0.0
