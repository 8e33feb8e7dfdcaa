"""Moves of the modulators and their prior, given the histories.

A count of state s in class k and area n has the probability profile[k, s] x modulator[n, s] / Z[k, n], where Z is the
normalising sum. An auxiliary gamma variate replaces the power of each Z. Profiles and modulators are then both
conjugate, if they are written as independent gamma variates.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.breaks import floored_exp
from mlmix.bayes.chain import Chain
from mlmix.bayes.moves.history_sums import sum_by_class, virtual_counts
from mlmix.bayes.state import log_gamma_variates, log_sum
from mlmix.data.alphabet import N_STATES

_SWEEPS = 5
_REBALANCE_STEPS = 2


def _normalised(logs: Floats) -> Floats:
    return logs - log_sum(logs)[:, None]


def _unnormalised(chain: Chain, logs: Floats, shapes: Floats) -> Floats:
    """Turn Dirichlet vectors into gamma variates. No likelihood depends on their sums, which come from the prior."""
    return logs + log_gamma_variates(chain.rng, np.full((len(logs), 1), shapes.sum()))


def modulators(chain: Chain) -> None:
    """Draw the modulators by Gibbs steps, in turn with the frequencies of +FO if the model has them."""
    state = chain.state
    statistics = chain.statistics
    rng = chain.rng
    base = chain.breaks.base
    assert statistics.area_counts is not None and statistics.area_sizes is not None
    if chain.model.poisson:
        counts = statistics.area_counts
        sizes = sum_by_class(chain, statistics.area_sizes, statistics.area_sizes.shape[1])
    else:
        counts = statistics.area_counts + virtual_counts(chain)
        sizes = counts.sum(axis=1)[None]
    logs = chain.breaks.log_modulators
    profiles = floored_exp(state.log_profiles)
    for _ in range(_SWEEPS):
        logs = _unnormalised(chain, logs, base)
        variates = rng.standard_gamma(sizes[:, 1:]) / (profiles @ floored_exp(logs).T)
        logs = _normalised(log_gamma_variates(rng, base + counts[1:]) - np.log1p(variates.T @ profiles))
        if "frequencies" in chain.model.base.free:
            factors = np.vstack([np.ones(N_STATES), floored_exp(logs)])
            variates = rng.standard_gamma(sizes) / (rng.standard_gamma(state.base.sum()) * profiles @ factors.T)
            drawn = log_gamma_variates(rng, state.base + counts.sum(axis=0)) - np.log1p(variates @ factors)
            state.log_profiles = _normalised(drawn)
            profiles = floored_exp(state.log_profiles)
    state.breaks = replace(chain.breaks, log_modulators=logs)


def rebalance(chain: Chain) -> None:
    """Multiply a residue's entry by a factor in all profiles, and divide it by that factor in all modulators.

    The products stay the same, so only the root and the priors enter the acceptance ratio.
    """
    state = chain.state
    statistics = chain.statistics
    rng = chain.rng
    base = chain.breaks.base
    assert statistics.area_counts is not None and statistics.area_sizes is not None
    profiles = _unnormalised(chain, state.log_profiles, state.base)
    logs = _unnormalised(chain, chain.breaks.log_modulators, base)
    at_root = np.bincount(state.classes, statistics.area_sizes[:, 0], len(profiles))
    rising = floored_exp(profiles)
    rising = (1 + rng.standard_gamma(at_root) / rising.sum(axis=1)) @ rising
    falling = floored_exp(logs).sum(axis=0)
    gained = len(profiles) * state.base + statistics.area_counts[0]
    lost = len(logs) * base
    shifts = np.zeros(N_STATES)
    for _ in range(_REBALANCE_STEPS):
        moved = shifts + rng.normal(size=N_STATES) * 2 / np.sqrt(1 + gained + lost)
        change = (gained - lost) * (moved - shifts) - rising * (np.exp(moved) - np.exp(shifts))
        change -= falling * (np.exp(-moved) - np.exp(-shifts))
        shifts = np.where(change > -rng.standard_exponential(N_STATES), moved, shifts)
    state.log_profiles = _normalised(profiles + shifts)
    state.breaks = replace(chain.breaks, log_modulators=_normalised(logs - shifts))


def modulator_base(chain: Chain) -> None:
    """Update the shapes of the modulators' prior, first each in turn and then all by a common factor.

    Their sum and their centre have uniform priors, which gives the shapes a density in proportion to sum^-19.
    """
    logs = chain.breaks.log_modulators
    low, high = chain.model.priors.modulator_bounds
    n = len(logs)
    sums = logs.sum(axis=0).tolist()
    shapes = chain.breaks.base.tolist()

    def of_total(total: float) -> float:
        return n * math.lgamma(total) - (N_STATES - 1) * math.log(total) if low <= total <= high else -math.inf

    def of_shape(shape: float, state: int) -> float:
        return shape * sums[state] - n * math.lgamma(shape) + math.log(shape)

    for state, offset in enumerate(chain.rng.normal(size=N_STATES).tolist()):
        old = shapes[state]
        others = sum(shapes) - old
        new = old * math.exp(2 * offset / math.sqrt(1 + n * others / N_STATES))
        change = of_total(others + new) + of_shape(new, state) - of_total(others + old) - of_shape(old, state)
        shapes[state] = new if chain.accepts(change) else old

    def of_factor(factor: float) -> float:
        scaled = sum(of_shape(factor * shape, state) for state, shape in enumerate(shapes))
        return of_total(factor * sum(shapes)) + scaled - math.log(factor)

    factor = chain.random_walk("modulator_base", 1.0, of_factor, n=3)[0]
    chain.state.breaks = replace(chain.breaks, base=factor * np.array(shapes))
