"""Moves of free exchangeabilities, given the histories."""

from __future__ import annotations

import math

import numpy as np

from mlmix._native.exchange import Exchanges
from mlmix._types import Floats
from mlmix.bayes.chain import Chain
from mlmix.bayes.moves.history_sums import times_by_class
from mlmix.bayes.state import log_gamma_variates, log_sum
from mlmix.models.mixture import lower_triangle

# Groups grow and shrink slowly, and a pass over the pairs costs less than a draw of the histories. So each draw serves
# this many passes.
_GROUP_SWEEPS = 3
# A pair with at least this many substitutions is overrelaxed, with this correlation between its old and new values.
_OVERRELAXED_CHANGES = 10
_REFLECTION = -0.95
# The chance of a Gibbs draw for such a pair all the same. Reflections alone never return from far in the upper tail.
_GIBBS_CHANCE = 0.08


def _both_ways(table: Floats) -> Floats:
    """Sum a table (from, to) over the two directions of each pair."""
    return (table + table.T)[lower_triangle(len(table))]


def _changes(chain: Chain) -> Floats:
    return _both_ways(chain.history.pairs() if chain.state.history else chain.statistics.pairs)


def _coupled_exchanges(chain: Chain) -> Exchanges:
    profile = chain.processes.profiles[0]
    exposures = chain.exposures().pairs * profile
    shares, both = _both_ways(np.outer(profile, profile)), _both_ways(exposures)
    events = np.array([len(chain.history.events)], float)
    return Exchanges(_changes(chain), both[:, None], shares[:, None], events)


def _exchanges(chain: Chain) -> Exchanges:
    if chain.state.history:
        return _coupled_exchanges(chain)
    waits = times_by_class(chain)
    used = waits.any(axis=1)
    waits, profiles = waits[used].T, chain.processes.profiles[used].T
    rows, columns = lower_triangle(len(profiles))
    exposures = waits[rows] * profiles[columns] + waits[columns] * profiles[rows]
    events = np.bincount(chain.state.classes, chain.statistics.events, len(chain.state.log_profiles))[used].astype(
        float
    )
    return Exchanges(_changes(chain), exposures, 2 * profiles[rows] * profiles[columns], events)


def _log_values(chain: Chain) -> Floats:
    assert chain.state.log_exchangeabilities is not None
    return chain.state.log_exchangeabilities


def _rescaled(chain: Chain, distinct: Floats, shape: float) -> Floats:
    """The log exchangeabilities at a new overall scale.

    The likelihood of normalised classes does not depend on that scale, so it is drawn from its prior.
    """
    return _log_values(chain) - log_sum(distinct) + log_gamma_variates(chain.rng, np.array([shape]))


def exchangeabilities(chain: Chain) -> None:
    assert chain.model.shapes is not None
    logs = _rescaled(chain, _log_values(chain), float(chain.model.shapes.sum()))
    chain.state.log_exchangeabilities = _exchanges(chain).update(chain.model.shapes, logs, chain.seed())


def groups(chain: Chain) -> None:
    state = chain.state
    exchanges = _exchanges(chain)
    assert state.groups is not None
    for _ in range(_GROUP_SWEEPS):
        distinct = _log_values(chain)[np.unique(state.groups, return_index=True)[1]]
        logs = _rescaled(chain, distinct, len(distinct))
        moved = exchanges.regroup(chain.model.group_concentration, state.groups, logs, chain.seed())
        state.groups, state.log_exchangeabilities = moved


def _overrelaxed(rng: np.random.Generator, shapes: Floats, logs: Floats) -> Floats:
    """Move the logarithms of gamma variates to about the opposite quantiles. The shapes must be above one.

    A variate's cube root is nearly normal (Wilson & Hilferty 1931). The proposal reflects it as if it were (Adler
    1981), and a Metropolis-Hastings step corrects for the difference.
    """
    centres = shapes - 1 / 3
    spreads = 1 / np.sqrt(9 * centres)
    old = np.expm1((logs - np.log(centres)) / 3) / spreads
    new = _REFLECTION * old + math.sqrt(1 - _REFLECTION**2) * rng.standard_normal(len(old))
    normals = np.array([old, new])
    log_cubes = 3 * np.log(np.maximum(1 + spreads * normals, 1e-100))
    excesses = normals**2 / 2 + centres * (log_cubes - np.expm1(log_cubes))
    accepted = (spreads * new > -1) & (excesses[1] - excesses[0] > -rng.standard_exponential(len(old)))
    return np.where(accepted, np.log(centres) + log_cubes[1], logs)


def unscaled_exchangeabilities(chain: Chain, *, fewest_changes: int = _OVERRELAXED_CHANGES) -> None:
    """Update the exchangeabilities of unscaled classes. Their exponential priors, of mean one, are conjugate.

    A pair with many substitutions is held by its hidden ones, and moves in small steps. Overrelaxation doubles those.
    """
    log_rates = np.log1p(_both_ways(times_by_class(chain).T @ chain.processes.profiles))
    shapes = 1 + _changes(chain)
    logs = log_gamma_variates(chain.rng, shapes)
    many = (shapes > fewest_changes) & (chain.rng.random(len(shapes)) > _GIBBS_CHANCE)
    logs[many] = _overrelaxed(chain.rng, shapes[many], (_log_values(chain) + log_rates)[many])
    chain.state.log_exchangeabilities = logs - log_rates


def exchange_scale(chain: Chain) -> None:
    """Multiply unscaled exchangeabilities by a factor, and divide the lengths and their prior's mean by it.

    The likelihood stays the same, so only the priors enter the acceptance ratio.
    """
    state = chain.state
    logs = _log_values(chain)
    total, mean = float(np.exp(logs).sum()), state.mean_length / chain.model.priors.length_scale

    def log_density(factor: float) -> float:
        return (len(logs) - 2) * math.log(factor) - factor * total - mean / factor

    factor = chain.random_walk("exchange_scale", 1.0, log_density, n=3)[0]
    state.log_exchangeabilities = logs + math.log(factor)
    state.mean_length = state.mean_length / factor
    chain.scale_tree(1 / factor)
