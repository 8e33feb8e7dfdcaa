"""Moves of free exchangeabilities, given the histories."""

from __future__ import annotations

import math

import numpy as np

from mlmix._native.exchange import Exchanges
from mlmix._types import Floats
from mlmix.bayes.chain import Chain
from mlmix.bayes.moves.history_sums import sum_by_class, timed_waits
from mlmix.bayes.state import log_gamma_variates, log_sum
from mlmix.models.mixture import lower_triangle

# Groups grow and shrink slowly, and a pass over the pairs costs less than a draw of the histories. So each draw serves
# this many passes.
_GROUP_SWEEPS = 3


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
    waits = sum_by_class(chain, timed_waits(chain))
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


def unscaled_exchangeabilities(chain: Chain) -> None:
    """Draw the exchangeabilities of unscaled classes. Their exponential priors, of mean one, are conjugate."""
    exposures = sum_by_class(chain, timed_waits(chain)).T @ chain.processes.profiles
    rates = 1 + _both_ways(exposures)
    chain.state.log_exchangeabilities = log_gamma_variates(chain.rng, 1 + _changes(chain)) - np.log(rates)


def exchange_scale(chain: Chain) -> None:
    """Multiply unscaled exchangeabilities by a factor, and divide the lengths and their prior's mean by it.

    The likelihood stays the same, so only the priors enter the acceptance ratio.
    """
    state = chain.state
    logs = _log_values(chain)
    total = float(np.exp(logs).sum())

    def log_density(factor: float) -> float:
        return (len(logs) - 2) * math.log(factor) - factor * total - state.mean_length / factor

    factor = chain.random_walk("exchange_scale", 1.0, log_density, n=3)[0]
    state.log_exchangeabilities = logs + math.log(factor)
    state.mean_length = state.mean_length / factor
    chain.scale_tree(1 / factor)
