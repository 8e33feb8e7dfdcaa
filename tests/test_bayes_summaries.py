"""Verdicts, consensus trees, stable classes, divergences and mean partitions, from draws whose answers are known."""

import itertools
import re
from collections import Counter, defaultdict

import numpy as np
import p_values
import pytest
import reference
from scipy import integrate, signal, special, stats
from scipy.cluster import hierarchy

from mlmix.bayes.chain_file import Draws
from mlmix.bayes.summary.convergence import Context, assess, summarize_parameter
from mlmix.bayes.summary.exchanges import beta_divergence, fit_beta, mean_partition, summarize_exchangeabilities
from mlmix.bayes.summary.splits import Splits
from mlmix.bayes.summary.stable import clusters_of, stable_classes

QUARTETS = np.array([[0, 4, other, 4, 4, 5, a, 5, b, 5] for other, a, b in ((1, 2, 3), (2, 1, 3))], dtype=np.int32)


def draws(values, topologies=0):
    ends = QUARTETS[np.broadcast_to(topologies, len(values))]
    return Draws(["x"], values[:, None], ends, np.ones((len(values), 5)), np.empty((len(values), 0)))


def verdict(*chains, burn_in=100, constant=(), precision="default", pairs=(), n_thinned=None):
    """`pairs` has the traces of some exchangeabilities by their names."""
    summaries = {name: summarize_parameter(np.array(trace)) for name, trace in dict(pairs).items()}
    return assess(
        chains,
        Splits(chains),
        burn_in,
        Context(["ant", "bee", "cat", "dog"], precision, constant, summaries, n_thinned),
    )


def noise(seed, n=1500, correlation=0.0):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=n))


def test_chains_that_agree_pass(trial):
    n = trial.size(1500)
    shapes = [(noise(trial.seed(), n) > 0) * 1 for _ in range(2)]
    found = verdict(*(draws(noise(trial.seed(), n), each) for each in shapes))
    trial.expect(found.verdict, found.converged)
    assert found.max_split_difference == pytest.approx(abs(shapes[0].mean() - shapes[1].mean()))


def test_the_effective_size_is_that_of_an_autoregression(trial):
    pairs = ([noise(trial.seed(), 20_000, 0.8) for _ in range(2)] for _ in range(trial.size(10)))
    found = [summarize_parameter(np.array(pair)) for pair in pairs]
    ratios = p_values.mean(
        np.array([(each.ess, each.sd, each.upper) for each in found]) / [40_000 / 9, 1 / 0.6, 1.96 / 0.6]
    )
    # The sum of autocorrelations stops where noise makes them negative, which biases the size a little.
    trial.compare("size, SD and upper limit", p_values.equal(ratios, 1, bias=np.array([0.02, 0.001, 0.001])))
    trial.expect("the errors are small", ratios.error < [0.03, 0.01, 0.01])


@pytest.mark.parametrize(
    ("chains", "cause"),
    [
        ([draws(noise(1))], "One chain"),
        ([draws(noise(1, 200)), draws(noise(2, 200))], "Too few cycles"),
        ([draws(np.ones(1500)), draws(np.ones(1500))], "stuck"),
        ([draws(noise(1)), draws(np.zeros(1500))], "stuck"),
        ([draws(noise(1)), draws(noise(2) + 3)], "far apart"),
        ([draws(noise(1)), draws(noise(2) * 2)], "R-hat"),
        ([draws(noise(1, correlation=0.95)), draws(noise(2, correlation=0.95))], "ESS"),
        ([draws(noise(1), 0), draws(noise(2), 1)], "splits differ by up to 1.000"),
        ([draws(noise(seed), np.arange(1500) // 750) for seed in (1, 2)], "standard errors"),
    ],
)
def test_chains_that_prove_nothing_never_pass(chains, cause):
    found = verdict(*chains)
    assert not found.converged
    assert cause in found.verdict


@pytest.mark.parametrize(
    ("trace", "cause"),
    [
        ([noise(3, correlation=0.95), noise(4, correlation=0.95)], "for the exchangeability GL (at least 400"),
        ([noise(3), noise(4) + 2], ", for GL (at most 1.05"),
        ([noise(3), np.ones(1500)], "its exchangeability GL never changed"),
    ],
)
def test_one_slow_exchangeability_is_seen_and_named(trace, cause):
    chains, pairs = (draws(noise(1)), draws(noise(2))), {"AR": [noise(5), noise(6)]}
    assert verdict(*chains, pairs=pairs).converged
    found = verdict(*chains, pairs=pairs | {"GL": trace})
    assert not found.converged
    assert cause in found.verdict


def test_thinned_states_need_only_be_as_good_as_independent():
    chains = draws(noise(1)), draws(noise(2))
    free, slow = ({"GL": [noise(seed, 150, correlation) for seed in (3, 4)]} for correlation in (0, 0.6))
    assert not verdict(*chains, pairs=free).converged
    assert verdict(*chains, pairs=free, n_thinned=300).converged
    assert "the exchangeability GL" in verdict(*chains, pairs=slow, n_thinned=300).verdict


def test_a_slow_split_is_named_by_its_taxa():
    found = verdict(*(draws(noise(seed), np.arange(1500) // 750) for seed in (1, 2)))
    assert re.search(
        r"standard errors up to [\d.]+, for \(\W?(ant|bee|cat|dog)\W+(and )?\W?(ant|bee|cat|dog)\W?\)", found.verdict
    )


def test_the_rough_bounds_pass_shorter_chains_but_not_chains_that_differ():
    def with_split(seed, chance):
        return draws(noise(seed, correlation=0.9), (np.random.default_rng(seed + 9).random(1500) < chance) * 1)

    near, far = ([with_split(1, 0.3), with_split(2, chance)] for chance in (0.35, 0.7))
    assert not verdict(*near).converged
    assert verdict(*near, precision="rough").verdict.startswith("The chains agree roughly")
    assert "(under 0.3 is needed)" in verdict(*far, precision="rough").verdict


def test_cycles_that_tune_must_be_discarded():
    assert not verdict(draws(noise(1)), draws(noise(2)), burn_in=99).converged


def test_a_count_that_may_be_constant_must_be_the_same_in_all_chains():
    def counted(seed, count):
        return draws(noise(seed))._replace(
            names=["x", "n"], values=np.column_stack([noise(seed), np.full(1500, count)])
        )

    assert verdict(counted(1, 3), counted(2, 3), constant=["n"]).converged
    assert verdict(counted(1, 3), counted(2, 3 - (np.arange(1500) % 700 == 0)), constant=["n"]).converged
    assert not verdict(counted(1, 3), counted(2, 2), constant=["n"]).converged


@pytest.mark.parametrize(("n_tips", "seed"), [(3, 0), (6, 1), (7, 2), (70, 3)])
def test_the_consensus_has_the_splits_of_the_majority(n_tips, seed):
    rng, names = np.random.default_rng(seed), [f"t{n}" for n in range(n_tips)]
    kinds = [reference.random_edges(n_tips, rng) for _ in range(3)]
    trees = [rng.permuted(rng.permutation(kinds[k]), axis=1) for k in [0] * (4 + seed) + [1] * 3 + [2] * (5 - seed)]
    lengths, seen = rng.random((12, 2 * n_tips - 3)), defaultdict(list)
    for edges, row in zip(trees, lengths, strict=True):
        for split, length in reference.split_lengths(edges, row, n_tips).items():
            seen[split].append(length)
    ends = np.array(trees, dtype=np.int32).reshape(12, -1)
    tree = Splits([Draws([], None, ends[part::2], lengths[part::2], None) for part in (0, 1)]).consensus(names)
    edges, found, _ = reference.graph_of(tree, names)
    expected = {split: np.mean(values) for split, values in seen.items() if len(values) > 6}
    assert reference.split_lengths(edges, found, n_tips) == pytest.approx(expected)
    labels = Counter(label for label in tree.labels[:-1] if label not in names)
    assert labels == Counter(f"{len(seen[split]) / 12:.4g}" for split in expected if 1 < len(split) < n_tips - 1)


def test_clusters_are_those_of_single_linkage():
    profiles = np.random.default_rng(1).dirichlet(np.full(20, 0.05), 700)
    expected, found = hierarchy.fcluster(hierarchy.linkage(profiles), 0.1, "distance"), clusters_of(profiles, 0.01)
    assert 20 < len(set(found)) == len(set(expected)) == len(set(zip(found, expected, strict=True))) < 690


def test_a_class_is_stable_if_it_is_alone_in_its_cluster_in_most_samples():
    rng, centres = np.random.default_rng(1), 2 + 500 * (np.eye(20)[[3, 1, 9, 13]] + 0.6 * np.eye(20)[[6, 11, 19, 18]])
    present = [[0, *[1] * (n % 10 > 0), *[2] * (n % 4 > 0), 3, 3] for n in range(100)]
    profiles = [np.array([rng.dirichlet(centres[k]) for k in classes]) for classes in present]
    found = stable_classes(profiles, [10 * (np.array(classes) + 1) for classes in present])
    assert [(each.name, each.n_sites, each.stability) for each in found] == [("R/K", 18, 0.9), ("D/E", 10, 1)]
    np.testing.assert_allclose(found[1].profile, np.mean([each[0] for each in profiles], axis=0))


def test_neighbouring_classes_are_told_apart():
    rng, centres = np.random.default_rng(1), 2 + 2000 * np.array([[0.6, 0.4, *[0] * 18], [0.52, 0.48, *[0] * 18]])
    profiles = [np.array([rng.dirichlet(centre * 5) for centre in centres]) for _ in range(100)]
    assert len(set(clusters_of(np.vstack(profiles), 0.01))) == 1
    assert [each.n_sites for each in stable_classes(profiles, [np.array([5, 3])] * 100)] == [5, 3]


def test_the_divergence_of_beta_distributions_is_their_integral():
    ours, prior = stats.beta(7, 300), stats.beta(1, 189)
    expected = integrate.quad(lambda x: ours.pdf(x) * (ours.logpdf(x) - prior.logpdf(x)), 0, 0.3)[0]
    assert beta_divergence(7, 300, 1, 189) == pytest.approx(expected)


@pytest.mark.parametrize(("a", "b"), [(0.002, 50), (1, 189), (40, 900), (5e4, 1e7)])
def test_beta_distributions_are_recovered_from_logarithms(trial, a, b):
    rng, n = trial.rng, trial.size(400_000)
    own = np.log(rng.gamma(a + 1, size=(n, 1))) - rng.exponential(size=(n, 1)) / a
    found = np.ravel(fit_beta(own - np.logaddexp(own, np.log(rng.gamma(b, size=own.shape)))))
    information = n * (np.diag(special.polygamma(1, [a, b])) - special.polygamma(1, a + b))
    errors = np.sqrt(np.diag(np.linalg.inv(information))) / [a, b]
    trial.compare("log shapes", p_values.equal(p_values.Estimate(np.log(found), errors), np.log([a, b])))


def test_draws_from_the_prior_do_not_diverge_from_it(trial):
    shapes, rng, n = np.geomspace(0.01, 20, 190), trial.rng, trial.size(3000)
    logs = np.log(rng.gamma(shapes + 1, size=(n, 190))) - rng.exponential(size=(n, 190)) / shapes
    logs[:, 100] += 2
    divergences = summarize_exchangeabilities(logs, shapes, None).divergences
    trial.expect(f"the shifted one diverges: {divergences[100]:.3f}", divergences[100] > 1)
    trial.expect(f"the others do not: {np.median(divergences):.5f}", np.median(divergences) < 0.005)


def gusfield(a, b):
    return min(np.sum(np.array(labels)[a] != b) for labels in itertools.permutations(range(4)))


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_partition_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    noisy = np.where(rng.random((12, 6)) < 0.3, rng.integers(3, size=(12, 6)), [0, 0, 0, 1, 1, 2])
    samples = np.array([rng.permutation(3)[row] for row in noisy])
    every = [
        np.array(each)
        for each in itertools.product(range(4), repeat=6)
        if all(x <= max((-1, *each[:i])) + 1 for i, x in enumerate(each))
    ]
    costs = [sum(gusfield(sample, each) ** 2 for sample in samples) for each in (mean_partition(samples), *every)]
    assert costs[0] == min(costs[1:])
