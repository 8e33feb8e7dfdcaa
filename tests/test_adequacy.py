"""Predictive statistics, cross-validation scores and marginal likelihoods, against plain computations."""

import itertools
from dataclasses import replace

import evidence
import joint
import numpy as np
import p_values
import pytest
import reference

from mlmix.bayes.adequacy import crossvalidation, statistics
from mlmix.bayes.adequacy.crossvalidation import Scorer, held_out
from mlmix.bayes.adequacy.marginal import Marginal
from mlmix.bayes.adequacy.predictive import Comparison, Replicates, clade_bases, gather
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import encode
from mlmix.run.checkpoint import NO_CHECKPOINT

NAMES = tuple("abcde")


def codes_of(*rows):
    return np.array([encode(row) for row in rows])


def test_statistics_of_a_worked_example():
    codes = codes_of("AAK-", "AVKB", "VVK-", "----")
    assert statistics.site_diversities(codes).tolist() == [2, 2, 1, 0]
    np.testing.assert_allclose(statistics.taxon_biases(codes), [2 / 9, 0, 2 / 9, 0], atol=1e-15)
    assert statistics.quartet_patterns(codes_of("AAVV", "AVAV", "AVVA", "AAAA", "AAVK", "AVAK", "KRKR")) == (1, 3)
    first, second = np.zeros((2, 20, 20))
    first[0, 1], first[1, 0], first[2, 5], second[5, 2] = 1, 2, 1, 7
    assert statistics.exchange_distance(first, second) == pytest.approx(0.75 * 2**0.5)


def test_z_has_a_sign_and_p_is_the_smaller_tail():
    found = Comparison(np.full(5, 1.5), np.arange(1.0, 6)).summary()
    assert found == pytest.approx({"observed": 1.5, "mean": 3, "sd": 2.5**0.5, "z": -1.5 / 2.5**0.5, "p": 0.2})
    assert Comparison(np.ones(3), np.ones(3)).summary() == {"observed": 1, "mean": 1, "sd": 0, "z": None, "p": 1}


def quartet_of(state):
    """A cherry and the other three tips, as bit masks; and the cherry's node."""
    around = reference.neighbours(state.tree.topology.ends.reshape(-1, 2))
    a, b = next(pair for pair in itertools.combinations(range(5), 2) if around[pair[0]][0][0] == around[pair[1]][0][0])
    others = sorted({0, 1, 2, 3, 4} - {a, b})
    return [1 << a | 1 << b, *(1 << tip for tip in others)], [around[a][0][0], *others]


@pytest.mark.parametrize("text", ["CAT+I", "CAT-JTT" + joint.PAPER, "UL3+G4", "AVERAGE", "BP", "CAT{3}+BP"])
def test_data_from_a_state_are_like_its_replicates(trial, text):
    """A state and its data are a draw from the posterior, so the observed and the null values are exchangeable."""
    model, rng, outcomes = joint.small_model(text), trial.rng, []
    for number in range(trial.size(240)):
        state = joint.draw_state(model, rng)
        codes = joint.simulate(state, *joint.transitions(model, state), rng)
        codes[codes >= 20], (clades, bases) = 23, quartet_of(state)
        codes[-1] = 23
        assert clade_bases(state, clades) == bases
        task = Replicates(model, Alignment(NAMES, codes), clades, trial.seed(), {number: state.pack()})
        outcomes.append(task(1, NO_CHECKPOINT))
    found, taxa = gather(outcomes)
    assert len(found) == 6
    for name, (observed, null) in (found | {"first taxon": taxa[0]}).items():
        trial.compare(name, p_values.binomial(np.sum(observed > null), np.sum(observed != null), 0.5))
    assert not taxa[-1].null.any()


def test_each_shuffle_holds_every_site_out_once():
    folds = [held_out(23, 4, repeat, 7) for repeat in range(8)]
    assert sorted(np.concatenate(folds[:4])) == sorted(np.concatenate(folds[4:])) == list(range(23))
    assert {len(fold) for fold in folds} == {5, 6}
    assert folds[0].tolist() not in [fold.tolist() for fold in folds[4:]]


def one_site_likelihoods(model, state, column, classes, rates):
    """Of a column in each of seven classes, at as many rates."""
    state = replace(state, classes=np.resize(classes, joint.N_SITES), site_rates=np.resize(rates, joint.N_SITES))
    return joint.site_likelihoods(state, *joint.transitions(model, state), np.tile(column[:, None], joint.N_SITES))


def new_site(text):
    """A model, a state from its prior, and a column."""
    model = joint.small_model(text)
    state = joint.draw_state(model, np.random.default_rng(3))
    state.base = state.base + 0.5  # or a mean over new profiles would rest on a few draws
    return model, state, codes_of("K-K-R")[0]


def in_own_classes(model, state, column):
    """The likelihood of a variable column in each of the state's classes, summed over its rates."""
    odds = state.rate_values.get("odds", 0)
    # Under continuous rates, this is the mean over 70 slices of an exponential distribution.
    rates = reference.gamma_means(1.0, 70) if model.continuous else reference.gamma_means(state.rate_values["alpha"], 4)
    lots = np.split(rates * (1 + odds), 10 if model.continuous else 1)
    table = [
        [one_site_likelihoods(model, state, column, k, lot)[: len(lot)] for lot in lots]
        for k in range(len(state.log_profiles))
    ]
    return np.mean(table, axis=(1, 2)) / (1 + odds)


@pytest.mark.parametrize("text", ["UL3+G4", "JTT+FO+I+G4", "BP"])
def test_a_new_site_is_summed_over_given_classes_and_rates(text):
    model, state, column = new_site(text)
    found = Scorer(model, Alignment(NAMES, column[:, None]), state, np.random.default_rng(1)).score(state)
    assert found == pytest.approx(np.log(state.weights @ in_own_classes(model, state, column)), abs=1e-3)


@pytest.mark.parametrize("text", ["CAT+I", "CAT-GTR{2}", "CAT{3}+BP", "MAX", "CAT" + joint.PAPER])
def test_a_new_site_is_summed_over_free_classes_and_rates(trial, text, monkeypatch):
    """The scorer draws weights and new profiles. Here the weights are exact, and new profiles come from the prior."""
    monkeypatch.setattr(crossvalidation, "_OWN_PROFILES", 2)
    (model, state, column), rng = new_site(text), trial.rng
    sizes, odds = np.bincount(state.classes), state.rate_values.get("odds", 0)
    weights = {
        "process": np.append(sizes, state.concentration),
        "fixed": np.append(sizes + 1, model.n_classes - len(sizes)),
        "sites": np.append(0 * sizes, 1),
    }[model.classes]
    weights, in_new_classes = weights / weights.sum(), []
    gamma_rates = None if model.continuous else reference.gamma_means(state.rate_values["alpha"], 4)
    for _ in range(trial.size(max(800 * weights[-1], 30))):
        drawn = replace(state, log_profiles=joint.log_dirichlet(np.tile(state.base, (7, 1)), rng))
        rates = rng.exponential(size=7) if model.continuous else rng.choice(gamma_rates, 7)
        in_new_classes += list(one_site_likelihoods(model, drawn, column, range(7), rates * (1 + odds)) / (1 + odds))
    of_own_classes = weights[:-1] @ in_own_classes(model, state, column)
    expected = p_values.mean(of_own_classes + weights[-1] * np.array(in_new_classes))
    scorer = Scorer(model, Alignment(NAMES, column[:, None]), state, rng)
    difference = p_values.mean(np.exp([scorer.score(state) for _ in range(trial.size(400))])).minus(expected)
    # The scorer takes 16 slices for a continuous rate, which moves the likelihood by less than 1%.
    trial.compare("likelihood", p_values.equal(difference, 0, bias=0.01 * model.continuous * expected.value))
    trial.expect("the error is small", difference.error < expected.value / 4)


@pytest.mark.parametrize("text", ["WAG+G4", "CAT", "CAT" + joint.PAPER, "UL3+I+G4", "LG4X", "AVERAGE", "CAT{3}+BP"])
def test_moves_keep_the_joint_distribution_of_blurred_data(trial, text):
    joint.compare(trial, joint.trial_scores(trial, text, n_steps=2, blur=0.05))


def marginal_estimate(trial, text, alignment, n_steps):
    """What `bayes factor` finds. Its stated error rests on the gaps of two or three sections, and so sets no margin."""
    found, stated = evidence.integrated(text, alignment, trial.size(n_steps), trial.seed())
    estimate = evidence.with_spread(found, text, trial.size(n_steps))
    trial.expect(f"the stated error is of the order of the spread: {stated:.2f}", 0.01 < stated / estimate.error < 6)
    return estimate


def test_a_marginal_likelihood_is_that_of_quadrature(trial):
    found = marginal_estimate(trial, "Poisson", Alignment.from_sequences(evidence.PAIR), 2000)
    trial.compare("log marginal likelihood", p_values.equal(found, evidence.of_pair()))


def test_the_stated_error_is_on_average_above_the_noise_and_covers_a_lag(trial):
    spreads = np.array([0.01, 0.03, 0.2, 0.2, 0.1, 0.08, 0.02, 0.01])
    found = [Marginal(*gains) for gains in trial.rng.normal(0, spreads, (trial.size(4000), 2, 8))]
    squares = p_values.mean([each.error**2 - 2 * each.log_likelihood**2 for each in found])
    trial.compare("the squared error against twice the variance", p_values.equal(squares, 0))
    lagging = Marginal(-spreads, 0 * spreads)
    assert lagging.error > abs(lagging.log_likelihood)


def test_the_mean_over_renamings_is_that_over_random_ones(trial):
    model, rng = joint.small_model("JTT+FO+BP+G4"), np.random.default_rng(1)
    state = joint.draw_state(model, rng)
    drawn, tips = (state, *joint.transitions(model, state)), reference.ALLOWED[evidence.FEW_CELLS.codes].astype(float)
    batches = (tips[:, :, trial.rng.random((20, 2000)).argsort(axis=0)] for _ in range(trial.size(70)))
    found = p_values.mean(np.concatenate([joint.pruned(*drawn, batch).prod(axis=0) for batch in batches]))
    trial.compare("mean", p_values.equal(found, evidence.over_renamings(*drawn)))
    trial.expect("the error is small", found.error < 0.045 * found.value)


@pytest.mark.parametrize(("text", "n_steps"), [("JTT" + joint.PAPER, 1600), ("AVERAGE", 240)])
def test_a_marginal_likelihood_is_the_mean_likelihood_under_the_prior(trial, text, n_steps):
    found = marginal_estimate(trial, text, evidence.FEW_CELLS, n_steps)
    expected = p_values.Estimate(*evidence.from_the_prior(text, trial.size(1500), trial.seed()))
    trial.compare("log marginal likelihood", p_values.equal(found.minus(expected), 0))
    trial.expect(f"the prior's mean has a small error: {expected.error:.3f}", expected.error < 0.12)
