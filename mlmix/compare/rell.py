"""Resampling of estimated log-likelihoods, RELL (Kishino, Miyata & Hasegawa 1990)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mlmix._types import Floats, Ints

_DRAWS_AT_ONCE, _SUMS_AT_ONCE = 1 << 17, 1 << 17


def resampled_batches(values: Floats, counts: Floats, n_draws: Ints, rng: np.random.Generator) -> Iterator[Floats]:
    """The rows of `resampled_sums`, a few at a time. The random numbers do not depend on how many."""
    n_patterns = len(counts)
    sites = np.repeat(np.arange(n_patterns), counts.astype(int))
    size = max(1, min(_DRAWS_AT_ONCE // len(sites), _SUMS_AT_ONCE // len(values)))
    for start in range(0, len(n_draws), size):
        lot = n_draws[start : start + size]
        cells = sites[rng.integers(len(sites), size=lot.sum())] + np.repeat(np.arange(len(lot)) * n_patterns, lot)
        weights = np.bincount(cells, minlength=len(lot) * n_patterns).reshape(len(lot), n_patterns)
        yield weights.astype(float) @ values.T


def resampled_sums(values: Floats, counts: Floats, n_draws: Ints, rng: np.random.Generator) -> Floats:
    """(replicates, rows): the sums of values (rows, patterns) over each replicate's number of random sites."""
    return np.concatenate(list(resampled_batches(values, counts, n_draws, rng)))
