"""Moves keep their priors, and their posteriors. scripts/verify.py runs the same tests with many more replicates."""

from collections import Counter
from dataclasses import replace
from functools import partial

import joint
import numpy as np
import pytest
import reference
from scipy import stats

from mlmix._native.topology import Topology
from mlmix.bayes import chain as chains
from mlmix.bayes.chain import TUNING_CYCLES, Chain
from mlmix.bayes.moves import classes, closing_of, given_histories, matrix, rates, round_of, tree
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.state import starting_state
from mlmix.data.alignment import Alignment
from mlmix.data.splits import topology_key
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.likelihood.conditional import History
from mlmix.models.mixture import symmetric_matrix
from mlmix.models.strings import parse_model

CASES = [(name, text) for name, (_, texts) in joint.MOVES.items() for text in texts]


def empty_chain(model, n_taxa=5, n_sites=6):
    rng = np.random.default_rng(1)
    data = Alignment(tuple(f"t{n}" for n in range(n_taxa)), np.full((n_taxa, n_sites), 23, dtype=np.uint8))
    state = starting_state(model, data, Topology(reference.caterpillar_edges(n_taxa)), 1, rng)
    return Chain(model, data, state, rng)


def assert_counts(found, probabilities):
    counts = np.array([found[key] for key in probabilities])
    assert counts.sum() == found.total()
    assert stats.chisquare(counts, counts.sum() * np.array(list(probabilities.values()))).pvalue > 1e-4


@pytest.mark.parametrize(("n_taxa", "n_topologies"), [(5, 15), (6, 105)])
@pytest.mark.parametrize("kind", ["interchanges", "regrafts"])
def test_topologies_are_uniform_without_data(kind, n_taxa, n_topologies):
    chain, found = empty_chain(joint.small_model("Poisson"), n_taxa), Counter()
    for _ in range(900):
        for _ in range(12 if kind == "regrafts" else 3):
            tree.tour(chain, interchanges=kind == "interchanges", regrafts=kind == "regrafts")
        found[topology_key(from_binary(chain.state.tree, chain.alignment.names))] += 1
    assert_counts(found, dict.fromkeys([*found, *range(n_topologies - len(found))], 1 / n_topologies))


def test_regrafts_keep_the_shapes_of_larger_trees():
    """Windows differ in size only there. The mean number of cherries is from McKenzie & Steel (2000)."""
    chain, found = empty_chain(joint.small_model("Poisson"), 14, 1), []
    for _ in range(4000):
        tree.tour(chain, interchanges=False)
        ends = chain.state.tree.topology.ends
        found.append(14 - len(set(ends[np.argsort(ends)[:14] ^ 1].tolist())))
    assert np.mean(found[50:]) == pytest.approx(14 * 13 / (2 * 23), abs=0.07)


def antoniak(n, concentration):
    """The distribution of the number of classes, by adding one site at a time."""
    probabilities = np.ones(1)
    for i in range(n):
        probabilities = np.convolve(probabilities, np.array([i, concentration]) / (i + concentration))
    return dict(enumerate(probabilities[1:], start=1))


@pytest.mark.parametrize("name", ["reallocate", "reallocate_collapsed", "split_merge"])
@pytest.mark.parametrize("text", ["CAT", "CAT-JTT" + joint.PAPER, "CAT{3}"])
def test_the_number_of_classes_has_its_known_distribution(name, text):
    chain, found = empty_chain(joint.small_model(text), n_sites=5), Counter()
    chain.state.concentration = 1.7
    for _ in range(1200):
        for _ in range(3):
            joint.MOVES[name][0](chain)
        found[len(chain.state.log_profiles)] += 1
    # With uniform weights, each of the 21 ways to share five sites among three classes is as likely.
    assert_counts(found, {1: 3 / 21, 2: 12 / 21, 3: 6 / 21} if text == "CAT{3}" else antoniak(5, 1.7))


def test_the_number_of_groups_has_the_mean_that_was_asked_for():
    chain, found = empty_chain(joint.small_model("DPGTR{groups=40}")), []
    for _ in range(700):
        matrix.groups(chain)
        found.append(len(np.unique(chain.state.groups)))
    assert np.mean(found[100:]) == pytest.approx(40, abs=1.5)


@pytest.mark.parametrize("with_data", [False, True], ids=["prior", "posterior"])
@pytest.mark.parametrize(("name", "text"), CASES)
def test_a_move_keeps_the_joint_distribution(name, text, with_data):
    scores = joint.z_scores(text, [joint.MOVES[name][0]], n_replicates=100, n_steps=3, with_data=with_data)
    assert joint.worst(scores)[0] < joint.MOST_Z, joint.worst(scores)


@pytest.mark.parametrize("text", joint.MODELS)
def test_a_model_keeps_the_joint_distribution(text):
    scores = joint.z_scores(text, n_replicates=100, n_steps=2)
    assert joint.worst(scores)[0] < joint.MOST_Z, joint.worst(scores)


def test_the_scale_of_exchangeabilities_has_the_density_of_its_priors(monkeypatch):
    """It is so narrow that the joint test would miss a wrong Jacobian."""
    chain, densities = empty_chain(joint.small_model("CAT-GTR")), []
    monkeypatch.setattr(chain, "walk", lambda name, value, density, n: densities.append(density) or (1.0, 0.0))
    matrix.exchange_scale(chain)
    values, lengths, mean = np.exp(chain.state.log_exchangeabilities), chain.state.tree.lengths, chain.state.mean_length

    def of_log_factor(factor):
        priors = stats.expon.logpdf([*values * factor, mean / factor]).sum()
        priors += stats.expon.logpdf(lengths / factor, scale=mean / factor).sum()
        return priors + (190 - len(lengths) - 1) * np.log(factor)

    assert densities[0](1.3) + np.log(1.3) - densities[0](1) == pytest.approx(of_log_factor(1.3) - of_log_factor(1))


def ideal_history(text, n_events):
    """A chain at its start, with just the histories that LG leads one to expect."""
    chain, truth = empty_chain(joint.small_model(text), n_sites=1), parse_model("LG")
    profile = truth.profiles[0]
    pairs = symmetric_matrix(truth.exchangeabilities)[0] * np.outer(profile, profile)
    pairs *= n_events / pairs.sum()
    chain.known_history = History(pairs.sum(axis=0)[None], n_events * profile[None], np.array([n_events]), pairs)
    return chain, truth


@pytest.mark.parametrize("text", ["GTR", "DPGTR{groups=100}+F", "LG+FO"])
def test_moves_arrive_from_far_away_on_large_data(text):
    """The joint test would pass a move that refuses every proposal."""
    chain, truth = ideal_history(text, 1e6)
    if "frequencies" not in chain.model.base.free:
        chain.state.log_profiles = np.log(truth.profiles)
    moves = [move for move in given_histories(chain.model) if move.__module__ in (classes.__name__, matrix.__name__)]
    for move in moves * 60:
        move(chain)
    np.testing.assert_allclose(chain.processes.profiles, truth.profiles, rtol=0.04)
    found, expected = chain.processes.exchangeabilities[0], truth.exchangeabilities[0]
    assert abs(found / found.sum() - expected / expected.sum()).sum() < 0.04


def test_a_column_of_gaps_does_not_hold_the_other_rates():
    chain = empty_chain(joint.small_model("Poisson" + joint.PAPER), n_sites=3000)
    chain.state.tree = chain.state.tree.with_lengths(np.full(7, 0.1))
    waits = np.repeat(np.arange(3000)[:, None] > 0, 20, axis=1) * 50.0
    events = chain.rng.poisson(waits[:, 0] * chain.rng.exponential(size=3000)).astype(float)
    chain.known_history, found = History(np.zeros((3000, 20)), waits, events, np.zeros((20, 20))), []
    for _ in range(200):
        rates.dirichlet_rates(chain)
        found.append(chain.state.site_rates[0])
    assert np.corrcoef(chain.state.site_rates, events)[0, 1] > 0.95
    assert stats.kstest(found, "expon").pvalue > 1e-3


def test_every_move_in_use_is_tested():
    def plain(move):
        return move.func if isinstance(move, partial) else move

    models = map(joint.small_model, joint.MODELS)
    used = {plain(move) for model in models for move in round_of(model, True) + closing_of(model)}
    data = Alignment.from_sequences(dict.fromkeys("abcde", "AC"))
    used |= set(map(plain, Sampler(joint.small_model("CAT"), data, None).step))
    assert used == {plain(move) for move, _ in joint.MOVES.values()} | {tree.forget_histories}


def test_a_wrong_hastings_ratio_fails(monkeypatch):
    monkeypatch.setattr(chains, "log_hastings", lambda old, new: 0.0)
    assert joint.worst(joint.z_scores("CAT", n_replicates=100, n_steps=2))[0] > joint.MOST_Z


def test_a_move_that_ignores_the_data_fails():
    def blind(chain):
        lengths = chain.rng.exponential(chain.state.mean_length, len(chain.state.tree.lengths))
        chain.state.tree = BinaryTree(Topology(reference.random_edges(joint.N_TAXA, chain.rng)), lengths)

    assert joint.worst(joint.z_scores("WAG+G4", [blind], n_replicates=100, n_steps=1))[0] > joint.MOST_Z


def test_proposals_tune_themselves_only_at_first():
    start = empty_chain(joint.small_model("CAT"))
    sampler = Sampler(start.model, start.alignment, start.state.tree.topology)
    start.state = replace(start.state, cycle=TUNING_CYCLES - 2)
    steps = []
    for _ in range(4):
        sampler.advance(start)
        steps.append(dict(start.state.steps))
    assert steps[0] != steps[1] == steps[2] == steps[3]
