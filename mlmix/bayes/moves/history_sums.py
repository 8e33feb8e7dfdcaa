"""Sums over the histories, which several moves need."""

from __future__ import annotations

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.chain import Chain


def sum_by_class(chain: Chain, by_site: Floats, width: int | None = None) -> Floats:
    """Sum an array of (sites, width) over the sites of each class. By default the width is the number of states.

    A row may instead hold `width` values for each area. The sums then come area by area, like `Processes.profiles`.
    """
    n_classes, n_states = chain.state.log_profiles.shape
    width = width or n_states
    n_columns = by_site.shape[1]
    if n_classes == 1:
        return by_site.sum(axis=0).reshape(-1, width)
    cells = chain.state.classes[:, None] * n_columns + np.arange(n_columns)
    sums = np.asarray(np.bincount(cells.ravel(), by_site.ravel(), n_classes * n_columns), dtype=float)
    return sums.reshape(n_classes, -1, width).swapaxes(0, 1).reshape(-1, width)


def timed_waits(chain: Chain) -> Floats:
    """The waiting times multiplied by the sites' rates, and by their classes' rates if classes are normalised."""
    rates = chain.state.site_rates
    rates = rates * chain.class_rates[chain.state.classes] if chain.model.normalised else rates
    return chain.statistics.waits * rates[:, None]


def virtual_counts(chain: Chain) -> Floats:
    """Draw counts of virtual events, which change nothing, so that the profiles' likelihood becomes multinomial.

    They fill up each process's exposures to a common level, as in uniformisation. Classes must be unscaled, and share
    one matrix that is not Poisson's.
    """
    exposures = sum_by_class(chain, timed_waits(chain)) @ chain.processes.matrices[0]
    profiles = chain.processes.profiles if chain.state.breaks else np.exp(chain.state.log_profiles)
    return chain.rng.poisson(profiles * (exposures.max(axis=1, keepdims=True) - exposures)).astype(float)
