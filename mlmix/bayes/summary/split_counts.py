"""Counts the splits of sampled trees exactly, in memory that does not grow with the number of trees.

A long chain can visit millions of splits, nearly all of them once or twice. A first pass finds those that may be
common, by the algorithm of Misra & Gries (1982), and a second counts them in each chain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmix._types import Bools, Floats, Ints

Hashes = NDArray[np.uint64]
# A source reads the hashes of one chain's splits anew at each call, as arrays of (cycles, edges).
Source = Callable[[], Iterable[Hashes]]

# Splits whose mean frequency is no greater than this are of no interest, except for their differences between chains.
RARE = 0.02
_MOST_CANDIDATES = 1 << 17


class SplitCounts(NamedTuple):
    """The counts of the splits that are not rare."""

    hashes: Hashes  # in order
    counts: Ints  # over all chains
    probabilities: Floats  # the mean of the chains' frequencies
    max_difference: float  # between two chains' frequencies, of any split
    most_different: int  # the hash of that split


def locate(hashes: Hashes, among: Hashes) -> tuple[Bools, Ints]:
    """Which hashes are among the sorted ones, and the places of those that are."""
    places = np.searchsorted(among, hashes)
    found = places < len(among)
    found[found] = among[places[found]] == hashes[found]
    return found, places[found]


def count_splits(chains: Sequence[Source], n_cycles: int) -> SplitCounts:
    """Count the common splits of some chains.

    If the first pass could have missed a split that matters, the splits are divided into groups by their hashes, and
    each group is counted in turn.
    """
    n_groups = 1
    while True:
        groups = []
        most_missed = 0
        for group in range(n_groups):
            candidates, missed = _candidates(chains, group, n_groups)
            groups.append(_count(chains, n_cycles, candidates))
            most_missed = max(most_missed, missed)
        difference, most_different = max(each[3:] for each in groups)
        has_difference = len(chains) == 1 or most_missed / n_cycles <= difference
        if has_difference and most_missed < RARE * n_cycles * len(chains):
            break
        n_groups *= 4
    hashes, counts, probabilities = map(np.concatenate, zip(*(each[:3] for each in groups), strict=True))
    order = np.argsort(hashes)
    return SplitCounts(hashes[order], counts[order], probabilities[order], difference, most_different)


def _candidates(chains: Sequence[Source], group: int, n_groups: int) -> tuple[Hashes, int]:
    """The sorted hashes of one group's splits that may be common, and a bound on the count of any other in it."""
    hashes, counts, missed = np.empty(0, np.uint64), np.empty(0, int), 0
    for chain in chains:
        for batch in chain():
            new = batch[batch % np.uint64(n_groups) == group]
            hashes, places = np.unique(np.append(hashes, new), return_inverse=True)
            counts = np.bincount(places, np.append(counts, np.ones(len(new)))).astype(int)
            if len(hashes) > _MOST_CANDIDATES:
                cut = np.partition(counts, -_MOST_CANDIDATES // 2)[-_MOST_CANDIDATES // 2]
                hashes, counts, missed = hashes[counts > cut], counts[counts > cut] - cut, missed + int(cut)
    return hashes, missed


def _count(chains: Sequence[Source], n_cycles: int, candidates: Hashes) -> SplitCounts:
    n = len(candidates)
    counts = np.zeros(n, dtype=int)
    summed = np.zeros(n)
    least = np.ones(n)
    most = np.zeros(n)
    for chain in chains:
        own = np.zeros(n, dtype=int)
        for batch in chain():
            own += np.bincount(locate(batch, candidates)[1], minlength=n)
        counts += own
        summed += own / n_cycles
        least, most = np.minimum(least, own / n_cycles), np.maximum(most, own / n_cycles)
    probabilities = summed / len(chains)
    common = probabilities >= RARE
    widest = (float((most - least).max()), int(candidates[(most - least).argmax()])) if n else (0.0, 0)
    return SplitCounts(candidates[common], counts[common], probabilities[common], *widest)
