"""Moves of the sites' rates, their distribution and the tree's scale, given the histories.

A site of rate r has the likelihood r^events x exp(-r x exposure). The distribution and the scale move with the rates
summed out, and then the rates are drawn anew.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mlmix._native.site_sums import RatedSites, SiteRows
from mlmix._types import Floats
from mlmix.bayes.chain import Chain
from mlmix.models.rates import ALPHA_BOUNDS

# A log-likelihood, as a function of the rates' parameters and of a factor on all lengths.
_Likelihood = Callable[[dict[str, float], float], float]


def _events_and_exposures(chain: Chain) -> tuple[Floats, Floats]:
    if history := chain.state.history:
        return history.by_site(chain.state.tree), chain.exposures().by_site
    by_class = chain.processes.event_rates * chain.class_speeds[:, None]
    statistics = chain.statistics
    return statistics.events, SiteRows(chain.team, statistics.waits).dot_by_class(chain.state.classes, by_class)


def _log_prior(name: str, value: float) -> float:
    if name == "alpha" and not ALPHA_BOUNDS[0] <= value <= ALPHA_BOUNDS[1]:
        return -math.inf
    return -2 * math.log1p(value) if name == "odds" else -value


def _move_parameters(chain: Chain, log_likelihood: _Likelihood) -> float:
    """Update each parameter of the rates, and then the tree's scale. Return the factor by which it was scaled."""
    state = chain.state

    def of_factor(factor: float) -> float:
        prior = chain.log_ratio_of_scaling(factor)
        return prior - math.log(factor) + log_likelihood(state.rate_values, factor)

    known = log_likelihood(state.rate_values, 1.0)
    for name, value in state.rate_values.items():

        def of_value(value: float, name: str = name) -> float:
            prior = _log_prior(name, value)
            return prior if prior == -math.inf else prior + log_likelihood(state.rate_values | {name: value}, 1.0)

        value, density = chain.random_walk(name, value, of_value, known + _log_prior(name, value))
        state.rate_values = state.rate_values | {name: value}
        known = density - _log_prior(name, value)
    factor = chain.random_walk("stretch", 1.0, of_factor, known)[0]
    chain.scale_tree(factor)
    return factor


def category_rates(chain: Chain) -> None:
    sites = RatedSites(chain.team, *_events_and_exposures(chain))
    known: dict[tuple[float, ...], tuple[Floats, Floats]] = {}

    def categories(values: dict[str, float]) -> tuple[Floats, Floats]:
        if (key := tuple(values.values())) not in known:
            known[key] = chain.categories(values)
        return known[key]

    def log_likelihood(values: dict[str, float], factor: float) -> float:
        weights, rates = categories(values)
        return sites.log_likelihood(weights, factor * rates)

    factor = _move_parameters(chain, log_likelihood)
    weights, rates = categories(chain.state.rate_values)
    drawn = sites.draw_categories(weights, factor * rates, chain.seed())
    chain.state.site_rates = rates[drawn, np.arange(rates.shape[1])]


def gamma_rates(chain: Chain) -> None:
    events, exposures = _events_and_exposures(chain)
    given = chain.model.base.site_rates.alpha or 1.0
    # The number of sites that have more than 0, 1, ... events.
    n_beyond = len(events) - np.cumsum(np.bincount(events.astype(int)))
    n_events = float(events.sum())

    def log_likelihood(values: dict[str, float], factor: float) -> float:
        alpha = values.get("alpha", given)
        rising = n_beyond @ np.log1p(np.arange(len(n_beyond)) / alpha)
        return float(rising + n_events * math.log(factor) - (alpha + events) @ np.log1p(factor * exposures / alpha))

    factor = _move_parameters(chain, log_likelihood)
    alpha = chain.state.rate_values.get("alpha", given)
    chain.state.site_rates = chain.rng.standard_gamma(alpha + events) / (alpha + factor * exposures)


def dirichlet_rates(chain: Chain) -> None:
    """Update site rates that have a flat Dirichlet prior, together with the tree's scale.

    Their mean is fixed at one, which would tie each rate to all the others. So they are written as exponential variates
    divided by their mean, with the lengths scaled to match. The density then has that mean to the power of the number
    of lengths. Dealing that many auxiliary counts among the sites makes each variate conjugate.
    """
    state = chain.state
    rng = chain.rng
    events, exposures = _events_and_exposures(chain)
    n_events = float(events.sum())
    waited = float(state.site_rates @ exposures)
    exposures = exposures * _move_parameters(chain, lambda _, factor: n_events * math.log(factor) - factor * waited)
    lengths = state.tree.lengths
    mean = rng.standard_gamma(len(events)) / len(events)
    shared = rng.multinomial(len(lengths), state.site_rates / state.site_rates.sum())
    drawn = rng.standard_gamma(1 + events + shared) / (1 + exposures / mean)
    factor = float(drawn.mean() / mean)
    log_ratio = (1 - factor) * lengths.sum() * chain.length_rate
    if lengths.max() * factor <= chain.model.priors.max_length and (not log_ratio or chain.accepts(log_ratio)):
        state.site_rates = drawn / drawn.mean()
        chain.scale_tree(factor)
