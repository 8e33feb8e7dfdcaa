"""Tests on the sites' log-likelihoods under rival trees or models."""

from __future__ import annotations

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix._types import Bools, Floats, Ints
from mlmix.compare.rell import resampled_batches

# Sizes of the multiscale bootstrap's replicates, relative to the alignment's (Shimodaira 2002).
SCALES = np.arange(5, 15) / 10
# A tree is rejected if its p-value in the AU test is below this.
REJECTED = 0.05

# Two fits are one hypothesis if the sum of the sites' differences, and that of their squares, are below this.
# An optimiser that stops short of the maximum by x leaves squares that sum to about 2x.
_SAME = 0.02
# The standard error of the AU test's normal deviate beyond which it is not trusted.
_UNCERTAIN = 0.5


def _alike(differences: Floats, counts: Floats) -> Bools:
    return (np.abs(differences @ counts) < _SAME) & (differences**2 @ counts < _SAME)


def paired_p_value(first: Floats, second: Floats, counts: Floats, handicap: float = 0.0) -> float:
    """The two-sided test of Kishino & Hasegawa (1989), by the normal approximation.

    `handicap` is taken from the first's lead: for AIC, its extra parameters.
    """
    differences, n_sites = first - second, float(counts.sum())
    if len(counts) < 2 or _alike(differences, counts):
        return 1.0
    lead = float(differences @ counts)
    variance = float((differences - lead / n_sites) ** 2 @ counts) * n_sites / (n_sites - 1)
    return math.erfc(abs(lead - handicap) / math.sqrt(2 * variance)) if variance > 0 else 1.0


class TreeTests(NamedTuple):
    """For each tree."""

    rell: Floats
    kh: Floats
    sh: Floats
    au: Floats
    same_as: Ints  # the first tree that the data cannot tell from it


def compare_sites(
    values: Floats,
    counts: Floats,
    n_replicates: int,
    seed: int,
    on_scale: Callable[[int], None] = lambda _: None,
    partition_sizes: Ints | None = None,
) -> TreeTests:
    """From log-likelihoods (trees, patterns). Like trees are tested once, or they would take each other's wins.

    With `partition_sizes`, the patterns are in the order of the partitions, and sites are resampled within each.
    """
    same_as = _first_alike(values, counts)
    distinct, kinds = np.unique(same_as, return_inverse=True)
    if len(distinct) == 1:
        ones = np.ones(len(values))
        return TreeTests(ones, ones, ones, ones, same_as)
    values = values[distinct]
    values -= values.mean(axis=0)
    n_sites, totals = int(counts.sum()), values @ counts
    sizes = np.maximum(np.rint(SCALES * n_sites), 1).astype(int)
    wins, as_extreme = np.zeros((len(SCALES), len(values))), np.zeros((2, len(values)))
    with threadpool_limits(1, "blas"):
        for index, size in enumerate(sizes):
            on_scale(index)
            n_draws, rng = np.broadcast_to(size, n_replicates), np.random.default_rng([seed, index])
            bounds, bias = None, np.zeros(len(values))
            if partition_sizes is not None:
                bounds, bias = _draws_within(partition_sizes, size, values, counts)
            for sums in resampled_batches(values, counts, n_draws, rng, bounds):
                sums -= bias
                wins[index] += np.bincount(sums.argmax(axis=1), minlength=len(values))
                if SCALES[index] == 1:
                    as_extreme += _kh_and_sh(totals, sums)
    wins /= n_replicates
    (rell,), (kh, sh) = wins[SCALES == 1], as_extreme / n_replicates
    au = np.empty(len(values))
    for tree, shares in enumerate(wins.T):
        au[tree], error = approximately_unbiased(sizes / n_sites, shares, n_replicates)
        if error > _UNCERTAIN:
            # From a handful of wins or losses, the extrapolation can give any value.
            au[tree] = min(max(au[tree], rell[tree]), sh[tree])
    return TreeTests(rell[kinds], kh[kinds], sh[kinds], au[kinds], same_as)


def _draws_within(sizes: Ints, n_draws: int, values: Floats, counts: Floats) -> tuple[tuple[Ints, Ints], Floats]:
    """Share the draws among partitions of these sizes, and return where each draw's sites start and end.

    The shares are whole numbers. Also return what that rounding adds to the expected sum for each tree.
    """
    ends = np.cumsum(sizes)
    shares = np.diff(np.rint(ends * n_draws / ends[-1]).astype(int), prepend=0)
    excess = (shares / sizes - n_draws / ends[-1])[np.searchsorted(ends, np.cumsum(counts))]
    return (np.repeat(ends - sizes, shares), np.repeat(ends, shares)), values @ (counts * excess)


def _first_alike(values: Floats, counts: Floats) -> Ints:
    totals, same_as = values @ counts, np.arange(len(values))
    for tree in range(len(values)):
        near = np.flatnonzero(np.abs(totals[:tree] - totals[tree]) < _SAME)
        alike = near[_alike(values[near] - values[tree], counts)]
        same_as[tree] = same_as[alike[0]] if alike.size else tree
    return same_as


def _kh_and_sh(totals: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """For each tree, the number of replicates in which it trails by as much as it does in the data.

    KH sets each tree against the best other one, and SH against the best of each centred replicate.
    """
    centred, (second, best) = sums - totals, np.argsort(totals)[-2:]
    rivals = np.where(np.arange(len(totals)) == best, second, best)
    kh = centred[:, rivals] - centred >= totals[rivals] - totals
    sh = centred.max(axis=1, keepdims=True) - centred >= totals[best] - totals
    return kh.sum(axis=0), sh.sum(axis=0)


def _upper_tail(deviates: Floats) -> Floats:
    return np.array([math.erfc(deviate / math.sqrt(2)) / 2 for deviate in deviates])


def approximately_unbiased(scales: Floats, shares: Floats, n_replicates: int) -> tuple[float, float]:
    """The AU p-value of a tree that wins these shares of the replicates, and the standard error of its deviate.

    The share at scale r is 1 - Phi(d sqrt(r) + c / sqrt(r)), and p is 1 - Phi(d - c) (Shimodaira 2002).
    d and c are fitted by maximum likelihood, from a weighted least-squares start.
    """
    design = np.column_stack([np.sqrt(scales), 1 / np.sqrt(scales)])
    usable = (shares > 0) & (shares < 1)
    if len(set(scales[usable])) < 3:
        return float(shares.mean() > 0.5), math.inf
    deviates = np.array([-NormalDist().inv_cdf(share) if share % 1 else 0.0 for share in shares])
    for step in range(50):
        expected, density = _upper_tail(deviates), np.exp(-(deviates**2) / 2) / math.sqrt(2 * math.pi)
        weights = n_replicates * density**2 / (expected * _upper_tail(-deviates)) * (usable | (step > 0))
        covariance = np.linalg.pinv(design.T * weights @ design)
        fitted = covariance @ (design.T * weights) @ (deviates - (shares - expected) / density * (usable | (step > 0)))
        deviates = np.clip(design @ fitted, -7, 7)
    contrast = np.array([1.0, -1.0])
    return float(_upper_tail(np.array([contrast @ fitted]))[0]), math.sqrt(abs(contrast @ covariance @ contrast))
