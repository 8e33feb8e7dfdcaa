"""Two-sided p-values for the statistical tests. They should hold far into the tails, or err on the safe side."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

_N_BATCHES = 30
_LEAST_EXPECTED = 5
# A chain whose counts vary more than this, relative to independent draws, gets no further allowance.
_MOST_INFLATION = 3.0
# The tail of a sum with random signs is at most this multiple of the normal tail. Two equal terms reach the bound.
_SIGN_BOUND = 3.18


def _two_sided(distribution, count):
    return np.minimum(2 * np.minimum(distribution.cdf(count), distribution.sf(count - 1)), 1)


def binomial(count, n, chance):
    """The exact test that `count` of n independent draws succeeded, each with this chance."""
    return _two_sided(stats.binom(n, chance), np.rint(count))


def same_chance(share, n, other_share, other_n):
    """Fisher's exact test that two shares, of n and of `other_n` independent draws, have one expectation."""
    count, other_count = np.rint(np.multiply(share, n)), np.rint(np.multiply(other_share, other_n))
    return _two_sided(stats.hypergeom(n + other_n, count + other_count, n), count)


def symmetric(z):
    """An upper bound for z = sum(d) / sqrt(sum(d^2)), where each d is independent and as likely as -d."""
    return np.minimum(2 * _SIGN_BOUND * stats.norm.sf(np.abs(z)), 1)


def _pools(expected):
    """A pool for each cell. Rare cells share pools, so that every pool expects enough draws."""
    order = np.argsort(expected, kind="stable")
    pools, pool, held = np.empty(len(expected), int), 0, 0.0
    for cell in order:
        pools[cell] = pool
        held += expected[cell]
        if held >= _LEAST_EXPECTED:
            pool, held = pool + 1, 0.0
    if pool < 2:
        raise ValueError("There are too few draws to compare their counts.")
    return np.minimum(pools, pool - 1)


def _deviance(found, expected):
    """The G statistic with its bias divided out. Its far tail is much nearer to chi-squared than Pearson's is."""
    excess = (np.sum(1 / expected + 1 / expected**2) - 1 / expected.sum()) / (6 * (len(expected) - 1))
    return 2 * special.xlogy(found, found / expected).sum() / (1 + excess)


def _expected(draws, probabilities):
    """The expected count of each cell, or None if a draw is impossible."""
    probabilities = np.ravel(probabilities)
    if abs(probabilities.sum() - 1) > 1e-6:
        raise ValueError(f"The probabilities sum to {probabilities.sum()}.")
    if draws.max() >= len(probabilities) or not probabilities[draws].all():
        return None
    return len(draws) * probabilities / probabilities.sum()


def multinomial(draws, probabilities):
    """The test that independent draws, given as the numbers of their cells, have these probabilities."""
    draws = np.asarray(draws)
    if (expected := _expected(draws, probabilities)) is None:
        return 0.0
    pools = _pools(expected)
    expected = np.bincount(pools, expected)
    return stats.chi2.sf(_deviance(np.bincount(pools[draws], minlength=len(expected)), expected), len(expected) - 1)


def multinomial_of_chain(draws, probabilities):
    """The same for successive draws of a Markov chain.

    Batches of draws show how much autocorrelation inflates the statistic, and how unevenly among the cells. The first
    divides the statistic, and the second lowers its degrees of freedom.
    """
    draws = np.asarray(draws)
    if (expected := _expected(draws, probabilities)) is None:
        return 0.0
    pools = _pools(expected)
    expected = np.bincount(pools, expected)
    n_free, m = len(expected) - 1, _N_BATCHES - 1
    table = np.array([np.bincount(batch, minlength=n_free + 1) for batch in np.array_split(pools[draws], _N_BATCHES)])
    found, shares = table.sum(axis=0), table.sum(axis=1, keepdims=True) / len(draws)
    residuals = (table - shares * found) / np.sqrt(shares * expected)
    products = residuals @ residuals.T / m
    trace = np.trace(products)
    trace_of_square = (np.sum(products**2) - trace**2 / m) * m**2 / ((m - 1) * (m + 2))
    degrees = np.clip(trace**2 / trace_of_square, 1, n_free) if trace_of_square > 0 else n_free
    inflation = np.clip(trace / n_free, 1, _MOST_INFLATION)
    return stats.f.sf(_deviance(found, expected) / n_free / inflation, degrees, m * degrees)


@dataclass(frozen=True)
class Estimate:
    """A value, or an array of them, with its standard error."""

    value: np.ndarray | float
    error: np.ndarray | float
    degrees: np.ndarray | float = np.inf  # of freedom, if the error is itself an estimate
    third_cumulant: np.ndarray | float = 0.0

    def minus(self, other):
        """The difference from an independent estimate, with Welch's degrees of freedom."""
        variance = self.error**2 + other.error**2
        doubt = np.asarray(self.error**4 / self.degrees + other.error**4 / other.degrees)
        degrees = np.divide(variance**2, doubt, out=np.full(doubt.shape, np.inf), where=doubt > 0)
        cumulant = self.third_cumulant - other.third_cumulant
        return Estimate(self.value - other.value, np.sqrt(variance), degrees, cumulant)


def mean(draws):
    """The mean of independent draws, which run along the first axis."""
    draws = np.asarray(draws, float)
    n, value = len(draws), draws.mean(axis=0)
    return Estimate(value, draws.std(axis=0, ddof=1) / np.sqrt(n), n - 1, np.mean((draws - value) ** 3, axis=0) / n**2)


def mean_of_chain(draws):
    """The mean of successive draws. Its error comes from batches, which must outlast the autocorrelation."""
    draws = np.asarray(draws, float)
    size = len(draws) // _N_BATCHES
    return mean(draws[-size * _N_BATCHES :].reshape(_N_BATCHES, size, *draws.shape[1:]).mean(axis=1))


def equal(estimate, expected, bias=0.0):
    """Student's test that an estimate's expectation is within `bias` of the expected value.

    A skewed sample that misses its long tail has both a wrong mean and too small an error. Hall's cubic transformation
    of t allows for that, and is used where it gives the larger p-value.
    """
    difference = np.subtract(estimate.value, expected)
    excess = np.sign(difference) * np.maximum(abs(difference) - bias, 0)
    # The floor makes any excess significant if the draws do not vary at all.
    error = np.maximum(estimate.error, 1e-12 * abs(difference) + 1e-90)
    t, skew = excess / error, estimate.third_cumulant / error**3
    transformed = t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6
    return 2 * stats.t.sf(np.minimum(abs(t), abs(transformed)), estimate.degrees)


def mean_of_trace(posterior, name):
    """The mean that a run reports, with the error that batches of its chains' draws show."""
    batches = mean_of_chain(posterior.traces[name][:, posterior.burn_in :].ravel())
    return replace(batches, value=posterior.parameters[name].mean)


def predictive(summary, n_samples):
    """The test that a statistic of `bayes check` is like its replicates. Data from the model are at least that near.

    The statistics are positive and some have a long upper tail, which a cube root shortens.
    """
    of_roots = 3 * (np.cbrt(summary["observed"] / summary["mean"]) - 1) * summary["mean"] / summary["sd"]
    return 2 * stats.t.sf(min(abs(summary["z"]), abs(of_roots)), n_samples - 1)
