"""Gibbs steps among a few rates, classes or matrices, by their likelihoods with the histories summed out."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mlmix._native.sweep import plan_likelihood
from mlmix._types import Floats, Ints
from mlmix.bayes.chain import Chain
from mlmix.bayes.model import AVERAGED
from mlmix.bayes.state import log_sum, rates_with
from mlmix.likelihood.dataset import PatternBlock
from mlmix.likelihood.engine import Engine


def _draw(chain: Chain, weights: Floats) -> Ints:
    """Draw a row for each column, in proportion to the weights."""
    sums = np.cumsum(weights, axis=0)
    return np.sum(sums[:-1] <= sums[-1] * chain.rng.random(sums.shape[1]), axis=0, dtype=np.int32)


def _draw_by_logs(chain: Chain, table: Floats) -> Ints:
    return _draw(chain, np.exp(table - table.max(axis=0)))


def _draw_rates(chain: Chain, table: Floats) -> None:
    """Draw each site's rate, from a table of the log posteriors of (categories, sites)."""
    rates = np.broadcast_to(chain.categories(chain.state.rate_values)[1], table.shape)
    chain.state.site_rates = rates[_draw_by_logs(chain, table), np.arange(table.shape[1])]


def by_category(chain: Chain) -> Floats:
    """The log of prior x likelihood, as (categories, sites). A site with a continuous rate has one category."""
    conditional = chain.conditional
    tree = chain.state.tree
    if chain.model.continuous:
        return conditional.site_log_likelihoods(chain.sites(), tree)[None]
    weights, rates = chain.categories(chain.state.rate_values)
    return np.log(weights) + [conditional.site_log_likelihoods(chain.sites(rate), tree) for rate in rates]


def _total(table: Floats) -> float:
    return float(log_sum(table, 0).sum()) if table.max(axis=0).min() > -math.inf else -math.inf


def _take_categories(chain: Chain, table: Floats) -> None:
    chain.log_likelihood = _total(table)
    chain.known_statistics = None
    if not chain.model.continuous:
        _draw_rates(chain, table)


def categories(chain: Chain) -> None:
    """Draw each site's rate category."""
    _take_categories(chain, by_category(chain))


def matrices(chain: Chain) -> None:
    """Draw the matrix of AVERAGE with the rate categories summed out, and then draw the categories."""
    tables = []
    for chain.state.matrix in range(len(AVERAGED)):
        tables.append(by_category(chain))
    totals = np.array([_total(table) for table in tables])
    chain.matrix_log_probabilities = totals - log_sum(totals)
    chain.state.matrix = int(_draw_by_logs(chain, totals[:, None])[0])
    _take_categories(chain, tables[chain.state.matrix])


def by_component(chain: Chain) -> Floats:
    """The log of prior x likelihood under an empirical mixture, as (classes, categories, sites)."""
    state = chain.state
    own = chain.state.classes
    rows = []
    for k, weight in enumerate(np.ones_like(state.weights) if chain.model.base.paired else state.weights):
        state.classes = np.full(chain.alignment.n_sites, k, dtype=np.int32)
        rows.append(by_category(chain) + (math.log(weight) if weight else -math.inf))
    state.classes = own
    return np.array(rows)


def classes(chain: Chain) -> None:
    """Draw each site's class of an empirical mixture and then its category, with one pass for each pair of them.

    This replaces `components` where the engine cannot serve, which is with a blur or with continuous rates.
    """
    table = by_component(chain)
    totals = np.logaddexp.reduce(table, axis=1)
    chain.state.classes = _draw_by_logs(chain, totals)
    _take_categories(chain, table[chain.state.classes, :, np.arange(table.shape[2])].T)
    chain.log_likelihood = _total(totals)


def components(chain: Chain) -> None:
    """Draw each site's class of an empirical mixture together with its category, from one sweep of the engine."""
    if chain.conditional.blur:
        return classes(chain)
    state = chain.state
    base = chain.model.base
    processes = chain.processes
    dataset = chain.dataset
    model = replace(
        base,
        exchangeabilities=np.broadcast_to(processes.exchangeabilities, base.exchangeabilities.shape),
        profiles=processes.profiles,
        weights=state.weights,
        site_rates=rates_with(base.site_rates, state.rate_values),
    )
    engine = Engine(dataset, model, single=True, spectra=processes.spectra)
    program = plan_likelihood(state.tree.topology, state.tree.lengths)

    def sweep(block: PatternBlock) -> tuple[float, Floats]:
        result = engine.sweep(program, block, posteriors=True)
        still = engine.invariant_terms(block.span)
        shares = still * np.exp(-np.where(still.any(axis=0), result.log_likelihoods, 0))
        return float(result.log_likelihoods @ dataset.counts[block.span]), np.vstack([result.posteriors, shares])

    totals, posteriors = zip(*engine.map(sweep), strict=True)
    drawn = _draw(chain, np.hstack(posteriors)[:, dataset.site_patterns])
    state.classes = np.append(model.components.classes, np.arange(base.n_classes)).astype(np.int32)[drawn]
    rates = np.append(model.components.rates, np.zeros(base.n_classes))[drawn]
    state.site_rates = rates / chain.class_rates[state.classes]
    chain.log_likelihood = sum(totals)
    chain.known_statistics = None


def weights(chain: Chain) -> None:
    """Draw the weights of an empirical mixture.

    The classes' rates are divided by their weighted mean. The tree is scaled by the change in that mean, so that the
    likelihood stays the same.
    """
    state = chain.state
    rates = chain.model.base.class_rates
    drawn = chain.rng.dirichlet(1 + np.bincount(state.classes, minlength=len(rates)))
    factor = float((drawn @ rates) / (state.weights @ rates))
    if chain.accepts(chain.log_ratio_of_scaling(factor)):
        state.weights = drawn
        chain.scale_tree(factor)
