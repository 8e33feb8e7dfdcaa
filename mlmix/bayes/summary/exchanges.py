"""What the data say of each exchangeability, and how they are grouped (Huelsenbeck et al. 2008)."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import betaln, digamma, polygamma

from mlmix._types import Floats, Ints
from mlmix.bayes.results import SampledExchangeabilities
from mlmix.bayes.state import log_sum
from mlmix.models.mixture import N_EXCHANGEABILITIES

_PRIOR_DRAWS = 20_000
_MOST_PARTITIONS = 400
_STARTS = 8


def summarize_exchangeabilities(logs: Floats, prior: Floats | float, groups: Ints | None) -> SampledExchangeabilities:
    """Summarise log exchangeabilities of (samples, pairs).

    `prior` holds the shapes of a Dirichlet or, if `groups` is given, the concentration of a Dirichlet process.
    """
    logs = logs - log_sum(logs)[:, None]
    mean = np.exp(logs).mean(axis=0)
    if groups is None:
        shapes = np.asarray(prior)
        if len(shapes) == 1:  # two states have one exchangeability, whose proportion is one whatever the data
            return SampledExchangeabilities(mean, np.zeros(1), None)
        return SampledExchangeabilities(mean, beta_divergence(*fit_beta(logs), shapes, shapes.sum() - shapes), None)
    divergences = beta_divergence(*fit_beta(logs), *fit_beta(_process_prior(float(prior))))
    partition = mean_partition(groups[:: -(-len(groups) // _MOST_PARTITIONS)])
    ranks = np.argsort(np.argsort(np.bincount(partition, mean) / np.bincount(partition)))
    return SampledExchangeabilities(mean, divergences, ranks[partition] + 1)


def _process_prior(concentration: float) -> Floats:
    """Draw the logarithm of one exchangeability's proportion of their sum, under the Dirichlet process."""
    rng = np.random.default_rng(0)
    values = np.zeros((_PRIOR_DRAWS, N_EXCHANGEABILITIES))
    for pair in range(N_EXCHANGEABILITIES):
        earlier = (rng.random(_PRIOR_DRAWS) * (pair + concentration)).astype(int)
        copied = values[np.arange(_PRIOR_DRAWS), np.minimum(earlier, pair)]
        values[:, pair] = np.where(earlier < pair, copied, rng.standard_exponential(_PRIOR_DRAWS))
    return np.log(values[:, :1] / values.sum(axis=1, keepdims=True))


def fit_beta(logs: Floats) -> tuple[Floats, Floats]:
    """Fit a beta distribution to each column of logarithms by maximum likelihood, with Newton's method.

    The method of moments would miss a tiny shape.
    """
    own, rest = logs.mean(axis=0), np.log(np.maximum(-np.expm1(logs), 1e-16)).mean(axis=0)
    # Start from the solution for large shapes. The floor on the gap is for draws that do not vary, which have no
    # solution.
    gap = np.maximum(1 - np.exp(own) - np.exp(rest), 1e-11)
    a, b = 0.5 + np.exp(own) / (2 * gap), 0.5 + np.exp(rest) / (2 * gap)
    for _ in range(60):
        excess_a, excess_b = digamma(a) - digamma(a + b) - own, digamma(b) - digamma(a + b) - rest
        both = polygamma(1, a + b)
        of_a, of_b = polygamma(1, a) - both, polygamma(1, b) - both
        inverse = np.divide(1, of_a * of_b - both**2, out=np.zeros_like(a), where=gap > 1e-9)
        a = np.maximum(a - (of_b * excess_a + both * excess_b) * inverse, a / 2)
        b = np.maximum(b - (both * excess_a + of_a * excess_b) * inverse, b / 2)
    return a, b


def beta_divergence(a: Floats, b: Floats, prior_a: Floats, prior_b: Floats) -> Floats:
    """The Kullback-Leibler divergence KL(posterior || prior) of two beta distributions."""
    of_logs = (a - prior_a) * (digamma(a) - digamma(a + b)) + (b - prior_b) * (digamma(b) - digamma(a + b))
    return np.maximum(betaln(prior_a, prior_b) - betaln(a, b) + of_logs, 0.0)


def _aligned(samples: Ints, partition: Ints, n_labels: int) -> Ints:
    """Relabel each sample's groups with the labels of the partition's groups that match best (Gusfield 2002)."""
    aligned = np.empty_like(samples)
    for row, sample in zip(aligned, samples, strict=True):
        shared = np.bincount(sample * n_labels + partition, minlength=n_labels**2).reshape(n_labels, n_labels)
        # Of the groups that match none, the largest takes the first free label.
        ties = np.outer(shared.sum(axis=1), np.arange(n_labels)) / (n_labels * len(sample) + 1)
        row[:] = linear_sum_assignment(ties - shared)[1][sample]
    return aligned


def _descend(samples: Ints, partition: Ints) -> tuple[int, Ints]:
    """Improve a partition by local search, and return its sum of squared distances to the samples with it.

    Each turn matches the groups anew, and then moves single elements under those matchings.
    """
    while True:
        partition = np.unique(partition, return_inverse=True)[1]
        n_labels = int(max(samples.max(), partition.max())) + 2
        aligned = _aligned(samples, partition, n_labels)
        distances = np.sum(aligned != partition, axis=1)
        before = int(distances @ distances)
        for element, labels in enumerate(aligned.T):
            distances -= labels != partition[element]
            gains = np.bincount(labels, 2 * distances + 1, n_labels)
            partition[element] = gains.argmax() if gains.max() > gains[partition[element]] else partition[element]
            distances += labels != partition[element]
        if distances @ distances == before:
            return before, partition


def mean_partition(samples: Ints) -> Ints:
    """A partition with a small sum of squared distances to the samples. It is the best of several local searches."""
    samples = np.array([np.unique(sample, return_inverse=True)[1] for sample in samples])
    starts = samples[:: -(-len(samples) // _STARTS)]
    return min((_descend(samples, start) for start in starts), key=lambda found: found[0])[1]
