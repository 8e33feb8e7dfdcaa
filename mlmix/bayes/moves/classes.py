"""Moves of the profiles, of their priors, and of the sites' allocation to classes, given the histories."""

from __future__ import annotations

import math
import operator

import numpy as np

from mlmix._native.classes import SiteStatistics
from mlmix._native.site_sums import SiteRows, count_tables
from mlmix._types import Floats
from mlmix.bayes.breaks import floored_exp
from mlmix.bayes.chain import Chain
from mlmix.bayes.moves.history_sums import site_speeds, sum_by_class, virtual_counts
from mlmix.bayes.state import log_dirichlet, log_gamma_variates, log_sum

_SPLITS_A_GROUP = 20
_BASE_STEPS = 3
# The fewest counts for which a site gets the collapsed move. A site with fewer hardly shapes its class's profile, and
# `reallocate` moves it just as well at a lower cost.
_COLLAPSED_COUNTS = 7
_SITES_A_GROUP = 1500
_MOST_GROUPS = 64


def _modulated_exposures(chain: Chain) -> Floats:
    """The sites' auxiliary exposures under break points.

    Gamma variates replace the powers of the normalising sums Z in equation 5 of Blanquart & Lartillot 2008. All moves
    in this module are conditional on those variates, and so can share one draw of them.
    """
    state = chain.state
    statistics = chain.statistics
    logs = chain.breaks.log_modulators
    known = chain.known_exposures
    if not (known and known[0] is statistics and known[1] is logs):
        assert statistics.area_sizes is not None
        variates = chain.rng.standard_gamma(statistics.area_sizes[:, 1:])
        sums = floored_exp(state.log_profiles) @ floored_exp(logs).T
        known = chain.known_exposures = statistics, logs, (variates / sums[state.classes]) @ floored_exp(logs)
    return known[2]


def _exposures(chain: Chain) -> Floats | None:
    """The sites' exposures, as csrc/wide.h defines them, or None if their term is the same for all profiles."""
    model = chain.model
    state = chain.state
    if model.break_points:
        return _modulated_exposures(chain)
    if model.poisson:
        return chain.statistics.waits * site_speeds(chain)[:, None] if model.normalised else None
    sources = chain.statistics, site_speeds(chain), state.log_exchangeabilities, state.matrix
    known = chain.known_site_exposures
    if not (known and all(map(operator.is_, known[0], sources))):
        found = SiteRows(chain.team, chain.statistics.waits, sources[1]).times(chain.processes.matrices[0])
        known = chain.known_site_exposures = sources, found
    return known[1]


def _site_statistics(chain: Chain) -> SiteStatistics:
    statistics = chain.statistics
    matrix = chain.processes.matrices[0] if chain.model.normalised else None
    return SiteStatistics(chain.team, statistics.counts, _exposures(chain), statistics.events, matrix, chain.state.base)


def _partition(chain: Chain) -> tuple[float, float]:
    """The strength and the discount of the prior on partitions, as csrc/wide.h defines them."""
    return (chain.model.n_classes, -1.0) if chain.model.classes == "fixed" else (chain.state.concentration, 0.0)


def reallocate(chain: Chain) -> None:
    state = chain.state
    moved = _site_statistics(chain).reallocate(state.classes, state.log_profiles, _partition(chain), chain.seed())
    state.classes, state.log_profiles = moved


def reallocate_with_rates(chain: Chain) -> None:
    """Draw the sites' classes together with their rate categories. Classes must be unscaled, and have a matrix."""
    state = chain.state
    statistics = chain.statistics
    exposures = SiteRows(chain.team, statistics.waits).times(chain.processes.matrices[0])
    data = SiteStatistics(chain.team, statistics.counts, exposures, statistics.events, None, state.base)
    weights, rates = chain.categories(state.rate_values)
    state.classes, state.log_profiles, state.site_rates = data.reallocate_with_rates(
        state.classes,
        state.log_profiles,
        _partition(chain),
        state.site_rates,
        (weights[:, 0], rates[:, 0]),
        chain.seed(),
    )


def move_in_groups(
    chain: Chain,
    *,
    n_groups: int = 0,
    fewest_counts: int = _COLLAPSED_COUNTS,
    collapsed: bool = True,
    splits: bool = True,
) -> None:
    """Make collapsed moves of sites, and split and merge classes, within random groups of classes.

    By default, the number of groups follows from the number of sites. The flags switch kinds of moves off.
    """
    state = chain.state
    state.classes, state.log_profiles = _site_statistics(chain).move_in_groups(
        state.classes,
        state.log_profiles,
        _partition(chain),
        chain.seed(),
        n_groups=n_groups or min(max(len(state.classes) // _SITES_A_GROUP, 1), _MOST_GROUPS),
        fewest_counts=fewest_counts,
        chance=collapsed,
        n_split_merges=_SPLITS_A_GROUP * splits,
    )


def profiles(chain: Chain) -> None:
    state = chain.state
    state.log_profiles = _site_statistics(chain).update_profiles(state.classes, state.log_profiles, chain.seed())


def frequencies(chain: Chain) -> None:
    """Update the frequencies of +FO, which are the first class's profile."""
    state = chain.state
    first = _site_statistics(chain).update_profiles(
        np.where(state.classes == 0, 0, -1), state.log_profiles[:1], chain.seed()
    )
    state.log_profiles = np.vstack([first, state.log_profiles[1:]])


def concentration(chain: Chain) -> None:
    """Update the concentration of the Dirichlet process (equation 8 of Lartillot & Philippe 2004)."""
    priors = chain.model.priors
    n_classes = len(chain.state.log_profiles)
    n_sites = len(chain.state.classes)
    low, high = priors.concentration_bounds

    def log_density(value: float) -> float:
        of_classes = n_classes * math.log(value) + math.lgamma(value) - math.lgamma(value + n_sites)
        return of_classes - priors.concentration_rate * value if low <= value <= high else -math.inf

    chain.state.concentration = chain.random_walk("concentration", chain.state.concentration, log_density, n=4)[0]


def base_distribution(chain: Chain) -> None:
    """Update the profiles' prior with the profiles summed out, and then draw them anew. Classes must be unscaled.

    Virtual counts first make the likelihood multinomial. The table counts of a Chinese restaurant process, and beta
    variates, then make the prior's centre and concentration conjugate (Teh et al. 2006).
    """
    state = chain.state
    rng = chain.rng
    counts = sum_by_class(chain, chain.statistics.counts)
    assert chain.model.priors.base_bounds is not None
    low, high = chain.model.priors.base_bounds
    if chain.model.break_points:
        exposures = sum_by_class(chain, _modulated_exposures(chain))
        counts = counts + rng.poisson(np.exp(state.log_profiles) * (exposures.max(axis=1, keepdims=True) - exposures))
    elif not chain.model.poisson:
        counts = counts + virtual_counts(chain)
    sizes = counts.sum(axis=1)
    sizes = sizes[sizes > 0]
    for _ in range(_BASE_STEPS):
        total = float(state.base.sum())
        tables = count_tables(chain.team, counts, state.base, chain.seed())
        pairs = log_gamma_variates(rng, np.array([np.full(len(sizes), total), sizes]))
        rate = float(np.sum(log_sum(pairs, 0) - pairs[0]))
        drawn = rng.standard_gamma(1 + tables.sum()) / rate if rate > 0 else rng.uniform(low, high)
        state.base = rng.dirichlet(1 + tables) * (drawn if low <= drawn <= high else total)
    state.log_profiles = log_dirichlet(rng, state.base + counts)
