"""The E-step against numerical derivatives, and the M-step against a general optimiser."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import reference
from conftest import make_case
from scipy import linalg, optimize

from mlmix.likelihood.counts import Counts, expected_counts
from mlmix.likelihood.engine import Engine
from mlmix.run.checkpoint import NO_CHECKPOINT
from mlmix.search.optimize import Ascent
from mlmix.training import classes as starts
from mlmix.training.database import Member, pack_members
from mlmix.training.maximize import Prior, maximize
from mlmix.training.settings import KINDS
from mlmix.training.shard_task import STRATEGIES, ShardTask


def confined(case, strategy):
    """The prior of each term at each site, or zero where the strategy rules it out."""
    posteriors = case.expected.posteriors.reshape(case.model.n_classes, -1, case.codes.shape[1])
    kept = {
        "em": posteriors >= 0,
        "mixed": posteriors.sum(axis=0, keepdims=True) == posteriors.sum(axis=0).max(axis=0),
        "map": posteriors == posteriors.max(axis=(0, 1)),
    }[strategy.replace("supervised", "mixed")]
    return case.expected.terms * np.broadcast_to(kept, posteriors.shape).reshape(case.expected.terms.shape)


@pytest.mark.parametrize(
    ("text", "strategy"), [("LG", "em"), ("C10+G2", "em"), *(("UL3+G4", strategy) for strategy in STRATEGIES)]
)
def test_counts_are_the_derivatives_in_each_entry_of_a_generator(text, strategy, simd):
    # Without columns of gaps alone, whose terms tie.
    case = make_case(text, n_taxa=5, n_sites=70, labelled=0.7 * (strategy == "supervised"), awkward=strategy == "em")
    found, terms = expected_counts(case.engine(), case.tree, STRATEGIES[strategy].assign), confined(case, strategy)
    expected = case.pruning(case.edges, case.lengths, terms)
    assert found.log_likelihood == pytest.approx(case.expected.total)
    assert found.assigned_log_likelihood == pytest.approx(expected.total)
    by_class = expected.posteriors.sum(axis=1).reshape(case.model.n_classes, -1)
    np.testing.assert_allclose(found.draws.sum(axis=1), by_class.sum(axis=1), atol=1e-4)
    np.testing.assert_allclose(found.category_rates, by_class @ case.model.site_rates.categories()[1])

    def slope(k, direction):
        def total(step):
            mixture = reference.Mixture(case.model, labels=case.labels)
            generators = mixture.generators + step * direction * (mixture.rates * (mixture.classes == k))[:, None, None]
            mixture.transitions = lambda length: linalg.expm(generators * length)
            return reference.Pruning(mixture, case.edges, case.lengths, case.codes, case.labels, terms).total

        return (total(1e-5) - total(-1e-5)) / 2e-5

    rng = np.random.default_rng(1)
    for k in {0, case.model.n_classes - 1}:
        matrix = reference.rate_matrix(case.model.exchangeabilities[k], case.model.profiles[k])
        # The sum over both directions, and the waiting times, would depend on the root if taken alone.
        shares = rng.normal(size=(20, 20))
        direction = (shares + shares.T) * matrix * (1 - np.eye(20))
        wanted = np.sum((shares + shares.T) * found.changes[k])
        assert slope(k, direction) == pytest.approx(wanted, rel=1e-4, abs=1e-4)
        assert slope(k, np.diag(shares[0])) == pytest.approx(shares[0] @ found.times[k], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("text", ["LG+G4", "UL3+G4", "LG+C10+G4"])
@pytest.mark.parametrize("n_sites", [10, 45, 200])
def test_counts_in_float_are_near_those_in_double_and_have_the_same_likelihood(text, n_sites, simd):
    case = make_case(text, n_taxa=12, n_sites=n_sites)
    exact, quick = (expected_counts(case.engine().with_precision(single=single), case.tree) for single in (False, True))
    assert quick.log_likelihood == exact.log_likelihood
    for field in "changes", "times", "draws":
        wanted = getattr(exact, field)
        assert 0 < abs(getattr(quick, field) - wanted).sum() < 1e-3 * wanted.sum()


def test_counts_from_a_sample_of_the_terms_are_near_the_exact_ones():
    case = make_case("UL3+G4", n_taxa=12, n_sites=4000)
    surrogate = case.engine(single=True).surrogate(case.tree, 0.1)[0]
    exact, sampled = (expected_counts(engine, case.tree) for engine in (case.engine(), surrogate))
    assert sum(len(block.sample.patterns) for block in surrogate.blocks) < 0.6 * 12 * surrogate.dataset.n_patterns
    assert sampled.log_likelihood == pytest.approx(exact.log_likelihood, rel=1e-5)
    # The sample adds little to the variance that the data have anyway.
    assert np.mean((sampled.changes - exact.changes) ** 2 / (exact.changes + 1)) < 0.05
    np.testing.assert_allclose(sampled.times.sum(axis=1), exact.times.sum(axis=1), rtol=0.02)


def test_a_light_class_keeps_its_counts_in_float():
    case = make_case("EX2+G4", n_taxa=3, n_sites=100)
    engine = Engine(case.dataset(), replace(case.model, weights=np.array([1e-6, 1 - 1e-6])))
    exact, quick = (expected_counts(engine.with_precision(single=single), case.tree) for single in (False, True))
    assert quick.draws[0].sum() == pytest.approx(exact.draws[0].sum(), rel=1e-2)
    assert 0 < quick.draws[0].sum() < 0.01


def test_an_alignment_keeps_its_parameters_if_every_step_loses(monkeypatch):
    case = make_case("UL3+G4", n_taxa=6, n_sites=60)
    shard = pack_members([Member(case.codes, np.array([]), case.edges)])
    fits = ShardTask(case.model, None).fit(None, shard, 1, NO_CHECKPOINT)["fits"]
    monkeypatch.setattr(Ascent, "propose", lambda self, point, plain=False: 4 * point.vector * (point.vector > 0))
    found = ShardTask(case.model, fits).e_step(shard, 1, NO_CHECKPOINT)
    np.testing.assert_allclose(found["fits"]["lengths"], fits["lengths"], rtol=1e-4)
    assert Counts(*found["counts"]).log_likelihood == pytest.approx(fits["log_likelihoods"][0], abs=1e-3)


def made_up_counts(kind, rng):
    truth = starts.random_classes(2, "matrices", rng)
    matrices = np.array(list(map(reference.rate_matrix, truth.exchangeabilities, truth.profiles)))
    times = 3000 * truth.profiles * rng.uniform(0.7, 1.3, (2, 20))
    changes = rng.poisson(np.maximum(matrices, 0) * times[:, :, None] * np.array([0.5, 1.6])[:, None, None])
    return Counts(0.0, 0.0, changes.astype(float), times, rng.poisson(800 * truth.profiles).astype(float), np.ones(2))


def expected_log_posterior(classes, counts, prior, before):
    """Written out from the definitions, with the prior as a Dirichlet density."""
    total, centre = 0.0, prior.centre
    for k, (triangle, profile) in enumerate(zip(classes.exchangeabilities, classes.profiles, strict=True)):
        matrix = reference.rate_matrix(triangle, profile) * classes.rates[k] / before.rates[k]
        total += np.sum(counts.changes[k] * np.log(abs(matrix))) + counts.times[k] @ matrix.diagonal()
        total += (counts.draws[k] + 20 * prior.strength * centre.profiles[k % len(centre.rates)]) @ np.log(profile)
        if prior.kind == "matrices" or (prior.kind != "profiles" and k == 0):
            ratios = triangle / centre.exchangeabilities[0]
            total += prior.strength * np.log(ratios / ratios.sum()).sum()
    return total


@pytest.mark.parametrize("kind", KINDS)
def test_the_m_step_ends_where_no_direction_gains(kind):
    rng, prior = np.random.default_rng(2), Prior(0.5, kind)
    counts, before = made_up_counts(kind, rng), starts.random_classes(2, kind, rng)
    found = maximize(before, counts, prior)
    best = expected_log_posterior(found, counts, prior, before)
    assert best > expected_log_posterior(before, counts, prior, before) + 100
    np.testing.assert_allclose(found.weights, counts.draws.sum(axis=1) / counts.draws.sum())
    assert np.ptp(found.exchangeabilities, axis=0).any() == np.ptp(found.rates).astype(bool) == (kind == "matrices")
    assert np.ptp(found.exchangeabilities).astype(bool) == (kind != "profiles")

    directions = rng.normal(size=(6, {"matrices": 2, "linked": 1, "profiles": 0}[kind], 190))

    def loss(x):
        profiles = found.profiles * np.exp(x[:40].reshape(2, 20))
        moved = found._replace(profiles=profiles / profiles.sum(axis=1, keepdims=True))
        if kind != "profiles":
            moved = moved._replace(
                exchangeabilities=found.exchangeabilities * np.exp(np.tensordot(x[42:], directions, 1))
            )
        if kind == "matrices":
            moved = moved._replace(rates=found.rates * np.exp(x[40:42]))
        return best - expected_log_posterior(moved, counts, prior, before)

    assert optimize.minimize(loss, np.zeros(48), method="L-BFGS-B", options={"maxiter": 8}).fun > -1e-3


def test_an_adapted_m_step_scales_all_matrices_alike_and_ends_where_no_direction_gains():
    rng = np.random.default_rng(2)
    counts, centre = made_up_counts("adapted", rng), starts.random_classes(2, "matrices", rng)
    prior = Prior(2.0, "adapted", centre)
    found = maximize(centre, counts, prior)
    factors = found.exchangeabilities / centre.exchangeabilities
    np.testing.assert_allclose(factors[0] / factors[0, 0], factors[1] / factors[1, 0])
    best, directions = expected_log_posterior(found, counts, prior, centre), rng.normal(size=(6, 190))
    assert best > expected_log_posterior(centre, counts, prior, centre) + 100

    def loss(x):
        profiles = found.profiles * np.exp(x[:40].reshape(2, 20))
        matrices, rates = found.exchangeabilities * np.exp(x[42:] @ directions), found.rates * np.exp(x[40:42])
        moved = starts.ClassParameters(matrices, profiles / profiles.sum(axis=1, keepdims=True), rates, found.weights)
        return best - expected_log_posterior(moved, counts, prior, centre)

    assert optimize.minimize(loss, np.zeros(48), method="L-BFGS-B", options={"maxiter": 8}).fun > -1e-3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("strength", [0.0, 0.5])
def test_no_plain_step_of_em_lowers_the_likelihood_plus_the_prior(kind, strength):
    case, prior = make_case("UL3+G4", n_taxa=8, n_sites=300), Prior(strength, kind)
    classes, values, dataset = starts.random_classes(3, kind, np.random.default_rng(3)), [], case.dataset()
    for _ in range(12):
        model = replace(classes.model(fit_weights=False), site_rates=case.model.site_rates)
        counts = expected_counts(Engine(dataset, model), case.tree.with_lengths(case.lengths * model.mean_rate))
        values.append(counts.log_likelihood + prior.log_density(classes))
        classes = maximize(classes, counts, prior)
    assert all(later > earlier for earlier, later in pairwise(values))


def test_the_prior_keeps_unseen_exchanges_near_lg():
    nothing = Counts(0.0, 0.0, np.zeros((1, 20, 20)), np.zeros((1, 20)), np.full((1, 20), 1e-9), np.ones(1))
    start = starts.random_classes(1, "matrices", np.random.default_rng(1))
    found = maximize(start, nothing, Prior(0.5, "matrices"))
    np.testing.assert_allclose(found.exchangeabilities, starts.lg().exchangeabilities, rtol=1e-6)
    np.testing.assert_allclose(found.profiles, starts.lg().profiles, rtol=1e-6)
