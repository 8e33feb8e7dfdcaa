"""Moves between classes, against the enumerated posterior of four sites with many substitutions."""

import math
from itertools import pairwise, product

import numpy as np
import p_values
import pytest
from scipy import special, stats

from mlmix._native.classes import SiteStatistics
from mlmix._native.team import Team
from mlmix.run.instruction_set import instruction_set

STRENGTH, BASE = 0.8, np.full(20, 0.4)
PARTITIONS = [p for p in product(range(4), repeat=4) if all(k <= max(p[:i], default=-1) + 1 for i, k in enumerate(p))]
MOVES = {
    "reallocate": lambda data, *given: data.reallocate(*given),
    "collapsed": lambda data, *given: data.move_in_groups(*given, chance=1),
    "collapsed, some sites": lambda data, *given: data.move_in_groups(*given, chance=0.7, fewest_counts=8),
    "split_merge": lambda data, *given: data.move_in_groups(*given, n_split_merges=3),
    "groups": lambda data, *given: data.move_in_groups(*given, chance=1, n_split_merges=1, n_groups=2),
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
    return SiteStatistics(Team(instruction_set(), 2), *given, BASE), special.softmax(logs)


def sample(data, moves, n, rng, prior=(STRENGTH, 0.0)):
    classes, logs, drawn = np.zeros(4, np.int32), np.full((1, 20), -np.log(20)), []
    seeds = iter(rng.integers(2**62, size=3 * n).tolist())
    for _ in range(n):
        for move in moves:
            classes, logs = MOVES[move](data, classes, logs, prior, next(seeds))
        logs, labels = data.update_profiles(classes, logs, next(seeds)), {}
        drawn.append(tuple(labels.setdefault(k, len(labels)) for k in classes.tolist()))
    return drawn


@pytest.mark.parametrize(("n_classes", "moves"), [(3, ["reallocate"] * 2), (6, ["reallocate", "collapsed"])], ids=str)
def test_partitions_of_a_finite_mixture_have_their_posterior(trial, case, n_classes, moves):
    """With no more classes than sites, `reallocate` must reach every partition by itself."""
    data, of_process = case
    sizes = [np.bincount(partition) for partition in PARTITIONS]
    expected = of_process * [math.perm(n_classes, len(each)) * each.prod() / STRENGTH ** len(each) for each in sizes]
    drawn = sample(data, moves, trial.size(9000), trial.rng, (n_classes, -1.0))
    found = p_values.mean_of_chain(np.eye(len(PARTITIONS))[[PARTITIONS.index(each) for each in drawn]][:, expected > 0])
    trial.compare("partitions", p_values.equal(found, expected[expected > 0] / expected.sum(), bias=0.003))
    trial.expect("the errors are small", found.error < 0.03)


@pytest.mark.parametrize(
    "moves", [["reallocate"] * 2, ["collapsed"], ["split_merge"], list(MOVES)[2:4], ["groups"] * 2], ids=str
)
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


@pytest.mark.parametrize("shape", [0.02, 0.7, 3.0, 1e6])
def test_profiles_of_many_classes_have_their_dirichlet_distribution(trial, shape):
    """The classes span several tasks, and a state lies in each vector of a row."""
    n, base = trial.size(3000), np.r_[shape, np.full(18, 0.5), 2.0]
    data = SiteStatistics(Team(instruction_set(), 2), np.zeros((n, 20)), None, np.zeros(n), None, base)
    logs = data.update_profiles(np.arange(n, dtype=np.int32), np.zeros((n, 20)), trial.seed())
    for state in 0, 9, 19:
        marginal = stats.beta(base[state], base.sum() - base[state])
        trial.compare(f"state {state}", stats.kstest(np.exp(logs[:, state]), marginal.cdf).pvalue)
    trial.expect("no two are the same", len(np.unique(logs[:, 1])) == n)


def test_sites_draw_classes_and_rates_by_their_posterior(trial):
    """So many sites are sure of their class that the weights of the classes are all but known."""
    n, n_sure = trial.size(2000), 200_000
    logs = np.log([[0.7, 0.1, 0.1, 0.1], [0.1, 0.4, 0.3, 0.2]])
    counts = np.vstack([np.tile([2.0, 1, 0, 0], (n, 1)), np.tile([[60.0, 0, 0, 0], [0, 60, 0, 0]], (n_sure, 1))])
    exposures = np.zeros_like(counts)
    exposures[:n] = [0.5, 3, 2, 4]
    events, rates, weights = (np.arange(len(counts)) < n) * 2.0, np.array([0.4, 2.0]), np.array([0.3, 0.7])
    joint = (
        np.exp(logs @ counts[0])[:, None] * weights * rates**2 * np.exp(-np.outer(np.exp(logs) @ exposures[0], rates))
    )
    expected = (joint / joint.sum()).ravel()
    start = np.r_[trial.rng.choice(4, n, p=expected), np.tile([0, 2], n_sure)]
    data = SiteStatistics(Team(instruction_set(), 2), counts, exposures, events, None, np.ones(4))
    given = (start // 2).astype(np.int32), logs, (2, -1), rates[start % 2], (weights, rates)
    classes, _, drawn = data.reallocate_with_rates(*given, trial.seed())
    found = (2 * classes + (drawn == rates[1]))[:n]
    trial.compare("classes and rates", stats.chisquare(np.bincount(found, minlength=4), n * expected).pvalue)
    trial.expect("the sites move", np.mean(found != start[:n]) > 0.15)
