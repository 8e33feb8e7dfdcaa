"""Predictive statistics, cross-validation scores and marginal likelihoods, against plain computations."""

import itertools
from dataclasses import replace

import evidence
import joint
import numpy as np
import pytest
import reference
from scipy import stats

from mlmix.bayes.adequacy import crossvalidation, statistics
from mlmix.bayes.adequacy.crossvalidation import Scorer, held_out
from mlmix.bayes.adequacy.predictive import Comparison, Replicates, clade_bases, gather
from mlmix.bayes.chain import Chain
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
def test_data_from_a_state_are_like_its_replicates(text):
    """A state and its data are a draw from the posterior, so the observed and the null values are exchangeable."""
    model, rng, outcomes = joint.small_model(text), np.random.default_rng(1), []
    for number in range(400):
        state = joint.draw_state(model, rng)
        codes = joint.simulate(state, *joint.transitions(model, state), rng)
        codes[codes >= 20], (clades, bases) = 23, quartet_of(state)
        codes[-1] = 23
        assert clade_bases(state, clades) == bases
        task = Replicates(model, Alignment(NAMES, codes), clades, 1, {number: state.pack()})
        outcomes.append(task(1, NO_CHECKPOINT))
    found, taxa = gather(outcomes)
    assert len(found) == 6
    for name, (observed, null) in (found | {"first taxon": taxa[0]}).items():
        signs = np.sign(observed - null)
        assert abs(signs.sum()) <= 4 * np.sqrt(signs @ signs), name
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


@pytest.mark.parametrize(
    "text", ["UL3+G4", "JTT+FO+I+G4", "BP", "CAT+I", "CAT-GTR{2}", "CAT{3}+BP", "MAX", "CAT" + joint.PAPER]
)
def test_a_new_site_is_summed_over_its_classes_and_rates(text, monkeypatch):
    """The scorer draws weights and new profiles, so its mean is compared with that of draws from the prior."""
    monkeypatch.setattr(crossvalidation, "_OWN_PROFILES", 2)
    model, rng, column = joint.small_model(text), np.random.default_rng(3), codes_of("K-K-R")[0]
    state, expected = joint.draw_state(model, rng), []
    state.base = state.base + 0.5  # or the plain mean would rest on a few draws
    sizes, free = np.bincount(state.classes), model.classes != "given"
    weights = {
        "given": state.weights,
        "process": np.append(sizes, state.concentration),
        "fixed": np.append(sizes + 1, model.n_classes - len(sizes)),
        "sites": np.append(0 * sizes, 1),
    }[model.classes]
    odds = state.rate_values.get("odds", 0)
    for _ in range(1500):
        classes, drawn = rng.choice(len(weights), 7, p=weights / weights.sum()), replace(state)
        if free:
            drawn.log_profiles = np.vstack([state.log_profiles, joint.log_dirichlet(np.tile(state.base, (7, 1)), rng)])
            classes = np.where(classes == len(sizes), len(sizes) + np.arange(7), classes)
        rates = (
            rng.exponential(size=7)
            if model.continuous
            else rng.choice(reference.gamma_means(state.rate_values["alpha"], 4), 7)
        )
        expected += list(one_site_likelihoods(model, drawn, column, classes, rates * (1 + odds)) / (1 + odds))
    scorer = Scorer(model, Alignment(NAMES, column[:, None]), state, rng)
    found = np.exp([scorer.score(state) for _ in range(600 if free else 2)])
    error = np.hypot(stats.sem(found), stats.sem(expected))
    assert abs(found.mean() - np.mean(expected)) < 4 * error < np.mean(expected)


@pytest.mark.parametrize("text", ["WAG+G4", "CAT", "CAT" + joint.PAPER, "UL3+I+G4", "LG4X", "AVERAGE", "CAT{3}+BP"])
def test_moves_keep_the_joint_distribution_of_blurred_data(text, monkeypatch):
    """Blurred tips are those of data in which each residue was replaced by a random one with some chance."""
    blur, simulate, start = 0.05, joint.simulate, Chain.__init__

    def noisy(state, profiles, matrices, rng):
        codes = simulate(state, profiles, matrices, rng)
        codes[-1] = 23
        replaced = (codes < 20) & (rng.random(codes.shape) < 20 * blur / (1 + 19 * blur))
        return np.where(replaced, rng.integers(20, size=codes.shape), codes).astype(np.uint8)

    def blurred(chain, *arguments):
        start(chain, *arguments)
        chain.conditional.blur = blur

    monkeypatch.setattr(joint, "simulate", noisy)
    monkeypatch.setattr(Chain, "__init__", blurred)
    monkeypatch.setattr(reference, "ALLOWED", np.where(reference.ALLOWED, 1, blur))
    assert joint.worst(scores := joint.z_scores(text, n_replicates=100, n_steps=2))[0] < joint.MOST_Z, joint.worst(
        scores
    )


def test_a_marginal_likelihood_is_that_of_quadrature():
    found, error = evidence.integrated("Poisson", Alignment.from_sequences(evidence.PAIR), 2000)
    assert abs(found - evidence.of_pair()) < 2 * error < 1.5


def test_the_mean_over_renamings_is_that_over_random_ones():
    model, rng = joint.small_model("JTT+FO+BP+G4"), np.random.default_rng(1)
    state = joint.draw_state(model, rng)
    drawn, tips = (state, *joint.transitions(model, state)), reference.ALLOWED[evidence.FEW_CELLS.codes].astype(float)
    batches = (tips[:, :, rng.random((20, 2000)).argsort(axis=0)] for _ in range(120))
    values = np.concatenate([joint.pruned(*drawn, batch).prod(axis=0) for batch in batches])
    assert abs(evidence.over_renamings(*drawn) - values.mean()) < 3 * stats.sem(values) < 0.1 * values.mean()


@pytest.mark.parametrize(("text", "n_steps"), [("JTT" + joint.PAPER, 1600), ("AVERAGE", 240)])
def test_a_marginal_likelihood_is_the_mean_likelihood_under_the_prior(text, n_steps):
    (found, error), (expected, noise) = (
        evidence.integrated(text, evidence.FEW_CELLS, n_steps),
        evidence.from_the_prior(text, 3000),
    )
    assert abs(found - expected) < 2.5 * np.hypot(error, noise) < 2
