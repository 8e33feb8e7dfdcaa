"""Moves between classes, against the enumerated posterior of four sites with many substitutions."""

from itertools import pairwise, product

import numpy as np
import p_values
import pytest
from scipy import special

from mlmix._native.classes import SiteStatistics

STRENGTH, BASE = 0.8, np.full(20, 0.4)
PARTITIONS = [p for p in product(range(4), repeat=4) if all(k <= max(p[:i], default=-1) + 1 for i, k in enumerate(p))]
MOVES = {
    "reallocate": lambda data, *given, seed: data.reallocate(*given, seed),
    "collapsed": lambda data, *given, seed: data.reallocate_collapsed(*given, 0, seed),
    "collapsed, some sites": lambda data, *given, seed: data.reallocate_collapsed(*given, 8, seed),
    "split_merge": lambda data, *given, seed: data.split_merge(*given, 3, seed),
}


def histories(kind):
    rng, counts = np.random.default_rng(3), np.zeros((4, 20))
    counts[:, :6] = [[4, 3, 1, 0, 0, 0], [3, 0, 3, 2, 0, 0], [0, 4, 0, 0, 4, 1], [1, 0, 0, 2, 1, 3]]
    exposures = None if kind == "poisson" else rng.gamma(3, 2.5, (4, 20))
    halves = np.tril(rng.gamma(2, 0.5, (20, 20)), -1)
    return counts, exposures, counts.sum(axis=1) - 1, halves + halves.T if kind == "normalised" else None


def log_marginal(sites, counts, exposures, events, matrix):
    shapes = BASE + counts[sites].sum(axis=0)
    exact = sum(sign * (special.gammaln(x).sum() - special.gammaln(x.sum())) for sign, x in ((1, shapes), (-1, BASE)))
    if exposures is None:
        return exact
    profiles = np.random.default_rng(0).dirichlet(shapes, 200_000)
    rates = 1.0 if matrix is None else np.sum(profiles @ matrix * profiles, axis=1)
    waiting = -profiles @ exposures[sites].sum(axis=0) / rates - events[sites].sum() * np.log(rates)
    return exact + special.logsumexp(waiting) - np.log(len(profiles))


@pytest.fixture(scope="module", params=["poisson", "unscaled", "normalised"])
def case(request):
    given = histories(request.param)
    subsets = {tuple(np.flatnonzero(np.array(p) == k)) for p in PARTITIONS for k in set(p)}
    terms = {s: np.log(STRENGTH) + special.gammaln(len(s)) + log_marginal(list(s), *given) for s in subsets}
    logs = [sum(terms[tuple(np.flatnonzero(np.array(p) == k))] for k in set(p)) for p in PARTITIONS]
    return SiteStatistics(*given, BASE), special.softmax(logs)


def sample(data, moves, n, rng):
    classes, logs, drawn = np.zeros(4, np.int32), np.full((1, 20), -np.log(20)), []
    seeds = iter(rng.integers(2**62, size=3 * n).tolist())
    for _ in range(n):
        for move in moves:
            classes, logs = MOVES[move](data, classes, logs, STRENGTH, 0.0, seed=next(seeds))
        logs, labels = data.update_profiles(classes, logs, next(seeds)), {}
        drawn.append(tuple(labels.setdefault(k, len(labels)) for k in classes.tolist()))
    return drawn


@pytest.mark.parametrize("moves", [["reallocate"], ["collapsed"], ["split_merge"], list(MOVES)[2:]], ids=str)
def test_partitions_have_their_posterior(trial, case, moves):
    data, expected = case
    drawn = [PARTITIONS.index(partition) for partition in sample(data, moves, trial.size(9000), trial.rng)]
    found = p_values.mean_of_chain(np.eye(len(PARTITIONS))[drawn])
    assert expected.max() < 0.7
    # The expected values come from importance sampling, whose error this allows for.
    trial.compare("partitions", p_values.equal(found, expected, bias=0.003))
    trial.expect("the errors are small", found.error < 0.02)


def test_sites_move_more_often_with_the_profiles_summed_out(trial, case):
    runs = (sample(case[0], [move], trial.size(2000), trial.rng) for move in ("reallocate", "collapsed"))
    given, summed = (sum(a != b for a, b in pairwise(run)) for run in runs)
    trial.expect(f"{summed} moves are well above {given}", summed > 1.1 * given)
