"""Finds the runs of sites at which the same taxa have data, which in a supermatrix are mostly its genes.

The kernel works on the tree that a block's taxa induce, so a block that lies within one run costs only what it holds.
"""

from __future__ import annotations

import numpy as np

from mlmix._types import Codes, Ints
from mlmix.data.alphabet import MISSING

# A block's matrices, its empty lanes and its call cost about as much as this many sites.
_BLOCK_COST = 80
# A shorter gap is no reason to start a run.
_SHORTEST_GAP = 32
# A run spans at most this many of the stretches between the places where one may start.
_MOST_STRETCHES = 24
# Runs are used only if they save this proportion of the work, since they also keep like patterns apart.
_LEAST_SAVING = 0.1


def taxon_runs(codes: Codes, block_size: int) -> Ints | None:
    """Return the number of each site's run, or None if blocks of `block_size` sites from anywhere cost no more."""
    n_taxa, n_sites = codes.shape
    starts = _possible_starts(codes)
    if len(starts) < 2:
        return None
    present = np.column_stack([np.logical_or.reduceat(row != MISSING, starts) for row in codes])
    bounds = np.append(starts, n_sites)
    # For each bound, the least cost of the sites before it, and the bound at which their last run then starts.
    least, previous = np.zeros(len(bounds)), np.zeros(len(bounds), dtype=int)
    for end in range(1, len(bounds)):
        firsts = np.arange(end - 1, max(end - _MOST_STRETCHES, 0) - 1, -1)
        n_present = np.logical_or.accumulate(present[firsts]).sum(axis=1)
        costs = least[firsts] + n_present * _cost(bounds[end] - bounds[firsts], block_size)
        least[end], previous[end] = costs.min(), firsts[costs.argmin()]
    if least[-1] > (1 - _LEAST_SAVING) * n_taxa * _cost(np.array(n_sites), block_size):
        return None
    is_start, bound = np.zeros(n_sites, dtype=bool), len(starts)
    while bound := previous[bound]:
        is_start[bounds[bound]] = True
    return np.cumsum(is_start)


def _cost(n_sites: Ints, block_size: int) -> Ints:
    return n_sites + _BLOCK_COST * -(-n_sites // block_size)


def _possible_starts(codes: Codes) -> Ints:
    """List site 0, and the sites at which the most long gaps begin or end."""
    n_sites = codes.shape[1]
    votes, n_in_gaps = np.zeros(n_sites + 1, dtype=int), 0
    for row in codes:
        gaps = np.flatnonzero(np.diff(row == MISSING, prepend=False, append=False)).reshape(-1, 2)
        gaps = gaps[gaps[:, 1] - gaps[:, 0] >= _SHORTEST_GAP]
        votes[gaps] += 1
        n_in_gaps += int(np.sum(gaps[:, 1] - gaps[:, 0]))
    if n_in_gaps < _LEAST_SAVING * codes.size:
        return np.zeros(1, dtype=int)
    likeliest = np.argsort(-votes[:-1], kind="stable")[: n_sites // _BLOCK_COST]
    return np.union1d([0], likeliest[votes[likeliest] > 0])
