"""Sums over the histories, which several moves need."""

from __future__ import annotations

import numpy as np

from mlmix._native.site_sums import SiteRows
from mlmix._types import Floats
from mlmix.bayes.chain import Chain


def sum_by_class(chain: Chain, by_site: Floats, width: int | None = None, factors: Floats | None = None) -> Floats:
    """Sum an array of (sites, width) over the sites of each class. By default the width is the number of states.

    A row may instead hold `width` values for each area. The sums then come area by area, like `Processes.profiles`.
    Each row is first multiplied by its factor, if there are any.
    """
    n_classes, n_states = chain.state.log_profiles.shape
    width = width or n_states
    sums = SiteRows(chain.team, by_site, factors).sum_by_class(chain.state.classes, n_classes)
    return sums.reshape(n_classes, -1, width).swapaxes(0, 1).reshape(-1, width)


def site_speeds(chain: Chain) -> Floats:
    """The sites' rates, multiplied by their classes' rates if classes are normalised. They turn waits into times."""
    rates = chain.state.site_rates
    return rates * chain.class_rates[chain.state.classes] if chain.model.normalised else rates


def times_by_class(chain: Chain) -> Floats:
    """The time that each class's sites spent in each state."""
    return sum_by_class(chain, chain.statistics.waits, factors=site_speeds(chain))


def virtual_counts(chain: Chain) -> Floats:
    """Draw counts of virtual events, which change nothing, so that the profiles' likelihood becomes multinomial.

    They fill up each process's exposures to a common level, as in uniformisation. Classes must be unscaled, and share
    one matrix that is not Poisson's.
    """
    exposures = times_by_class(chain) @ chain.processes.matrices[0]
    profiles = chain.processes.profiles if chain.state.breaks else np.exp(chain.state.log_profiles)
    return chain.rng.poisson(profiles * (exposures.max(axis=1, keepdims=True) - exposures)).astype(float)
