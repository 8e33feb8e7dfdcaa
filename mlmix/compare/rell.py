"""Resampling of estimated log-likelihoods, RELL (Kishino, Miyata & Hasegawa 1990)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.likelihood.resampling import resampled_counts

_SUMS_AT_ONCE = 1 << 17


def resampled_batches(
    values: Floats, counts: Floats, n_draws: Ints, rng: np.random.Generator, bounds: tuple[Ints, Ints] | None = None
) -> Iterator[Floats]:
    """The rows of `resampled_sums`, a few at a time. The random numbers do not depend on how many."""
    for weights in resampled_counts(counts, n_draws, rng, _SUMS_AT_ONCE // len(values), bounds):
        yield weights.astype(float) @ values.T


def resampled_sums(values: Floats, counts: Floats, n_draws: Ints, rng: np.random.Generator) -> Floats:
    """(replicates, rows): the sums of values (rows, patterns) over each replicate's number of random sites."""
    return np.concatenate(list(resampled_batches(values, counts, n_draws, rng)))
