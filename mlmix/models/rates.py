"""Rates across sites."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mlmix._native.gamma import gamma_means
from mlmix._types import Floats

ALPHA_BOUNDS = (0.02, 1000.0)


def gamma_rates(alpha: float, n_categories: int) -> Floats:
    """Return the means of equally probable slices of a gamma distribution of mean one (Yang 1994, equation 10)."""
    # The slowest of many slices underflows when alpha is tiny, and logarithms of rates must stay finite.
    return np.maximum(gamma_means(alpha, n_categories), 1e-100)


@dataclass(frozen=True)
class SiteRates:
    """Rate categories of the variable sites, and the proportion of invariant ones."""

    kind: Literal["uniform", "gamma", "free"] = "uniform"
    n_categories: int = 1
    alpha: float | None = None
    free_weights: tuple[float, ...] = ()
    free_rates: tuple[float, ...] = ()
    invariant: float | None = None  # None without +I

    @property
    def alpha_at_bound(self) -> bool:
        return self.alpha is not None and not 1.01 * ALPHA_BOUNDS[0] < self.alpha < 0.99 * ALPHA_BOUNDS[1]

    def categories(self) -> tuple[Floats, Floats]:
        """Return weights that sum to one and rates of mean one, before any correction for invariant sites."""
        if self.kind == "free":
            weights = np.array(self.free_weights) / sum(self.free_weights)
            rates = np.array(self.free_rates)
            return weights, rates / (weights @ rates)
        weights = np.full(self.n_categories, 1.0 / self.n_categories)
        if self.alpha is None:
            return weights, np.ones(self.n_categories)
        return weights, gamma_rates(self.alpha, self.n_categories)
