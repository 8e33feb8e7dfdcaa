"""Classes that persist along the chains, by the clustering of Lartillot & Philippe 2004."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mlmix._types import Floats, Ints
from mlmix.bayes.results import StableClass
from mlmix.data.alphabet import AMINO_ACIDS, Alphabet

# Thresholds on the squared distance between profiles, which is the square of the paper's equation 13. The first is the
# paper's. With many classes it chains neighbours together, so the clusters that are not stable are divided again at
# each of the others.
_LINKS = 0.01, 0.006, 0.004, 0.002
_STABLE_SHARE = 0.8
# A class is named by the amino acids, or by the groups of them, that are at least this frequent.
_NAMED_FREQUENCIES = 0.1, 0.3
_PAIRS_AT_ONCE = 1 << 18


def clusters_of(profiles: Floats, link: float) -> Ints:
    """The cluster of each profile, by single linkage below the squared distance `link`."""
    n = len(profiles)
    squares = np.sum(profiles**2, axis=1)
    clusters = np.arange(n)
    n_rows = 1 + _PAIRS_AT_ONCE // max(n, 1)
    for start in range(0, n, n_rows):
        stop = min(start + n_rows, n)
        near = squares[start:stop, None] + squares[:stop] - 2 * profiles[start:stop] @ profiles[:stop].T < link
        rows, columns = np.nonzero(near)
        links = coo_array((np.ones(len(rows), dtype=bool), (clusters[start + rows], clusters[columns])), shape=(n, n))
        clusters = connected_components(links, directed=False)[1][clusters]
    return clusters


def stable_classes(
    profiles: Sequence[Floats], sizes: Sequence[Ints], alphabet: Alphabet = AMINO_ACIDS
) -> tuple[StableClass, ...]:
    """Find the stable classes, largest first, from each sample's profiles and their numbers of sites."""
    pooled = np.vstack(profiles)
    weights = np.concatenate(sizes)
    n_samples = len(profiles)
    samples = np.repeat(np.arange(n_samples), [len(each) for each in sizes])
    found = []
    for link in _LINKS:
        clusters = clusters_of(pooled, link)
        left = np.zeros(len(pooled), dtype=bool)
        for cluster in np.flatnonzero(np.bincount(clusters) > _STABLE_SHARE * n_samples):
            members = clusters == cluster
            stability = np.count_nonzero(np.bincount(samples[members]) == 1) / n_samples
            if stability > _STABLE_SHARE:
                mean = np.average(pooled[members], 0, weights[members])
                n_sites = weights[members].sum() / n_samples
                found.append(StableClass(_name(mean, alphabet), tuple(mean.tolist()), float(n_sites), float(stability)))
            else:
                left |= members
        pooled, weights, samples = pooled[left], weights[left], samples[left]
    return tuple(sorted(found, key=lambda each: -each.n_sites))


def _name(profile: Floats, alphabet: Alphabet) -> str:
    n = max(np.count_nonzero(profile >= _NAMED_FREQUENCIES[alphabet.is_recoded]), 1)
    return "/".join(alphabet.groups[state] for state in np.argsort(-profile, kind="stable")[:n])
