"""Bootstrap replicates of an alignment, as counts of its patterns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from mlmix._types import Floats, Ints

_DRAWS_AT_ONCE = 1 << 17


def deal_sites(pattern_counts: Sequence[Floats], partition_blocks: Sequence[int], n: int, rng: Generator) -> Ints:
    """Return how many sites each of `n` replicates draws from each block. Every partition keeps its number of sites."""
    sizes = np.split(np.array([counts.sum() for counts in pattern_counts]), np.cumsum(partition_blocks)[:-1])
    return np.hstack([rng.multinomial(int(own.sum()), own / own.sum(), size=n) for own in sizes])


def resampled_counts(
    counts: Floats, n_draws: Ints, rng: Generator, most: int, bounds: tuple[Ints, Ints] | None = None
) -> Iterator[Ints]:
    """Draw each replicate's number of sites, and yield their counts (replicates, patterns) for a few at a time.

    A batch has at most `most` replicates. The random numbers do not depend on the size of the batches. With `bounds`,
    all replicates have as many draws as those have entries, and each draw is from the sites between its two bounds.
    """
    n_patterns = len(counts)
    sites = np.repeat(np.arange(n_patterns), counts.astype(int))
    size = max(1, min(_DRAWS_AT_ONCE // len(sites), most))
    for start in range(0, len(n_draws), size):
        lot = n_draws[start : start + size]
        drawn = (
            rng.integers(*bounds, (len(lot), lot[0])).ravel() if bounds else rng.integers(len(sites), size=lot.sum())
        )
        cells = sites[drawn] + np.repeat(np.arange(len(lot)) * n_patterns, lot)
        yield np.bincount(cells, minlength=len(lot) * n_patterns).reshape(len(lot), n_patterns)


class Replicates:
    """Holds the pattern counts of the alignment itself in row 0, and those of `n` replicates in the other rows.

    Each block of patterns has an array of the smallest type that holds its counts, which is mostly a byte.
    """

    def __init__(self, pattern_counts: Sequence[Floats], partition_blocks: Sequence[int], n: int, seed: int) -> None:
        dealt = deal_sites(pattern_counts, partition_blocks, n, np.random.default_rng([seed, 4]))
        self._blocks = []
        for block, counts in enumerate(pattern_counts):
            drawn = resampled_counts(counts, dealt[:, block], np.random.default_rng([seed, 5, block]), n)
            self._blocks.append(np.concatenate([_narrowed(counts[None].astype(int)), *map(_narrowed, drawn)]))
        self.n_rows = 1 + n

    def counts(self, row: int) -> Ints:
        return np.concatenate([block[row] for block in self._blocks])

    def sums(self, block: int, values: Floats, n_rows: int) -> Floats:
        """Sum a block's values (any, patterns) over the sites of each of the first rows. The result is (any, rows)."""
        counts, single = self._blocks[block][:n_rows], values.astype(np.float32)
        size = max(1, _DRAWS_AT_ONCE // counts.shape[1])
        sums = [single @ counts[start : start + size].astype(np.float32).T for start in range(0, n_rows, size)]
        return np.hstack(sums, dtype=float)


def _narrowed(counts: Ints) -> Ints:
    return counts.astype(np.min_scalar_type(counts.max()))
