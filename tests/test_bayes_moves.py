"""Moves keep their priors, and their posteriors. scripts/verify.py runs the same tests with many more replicates."""

from dataclasses import replace
from functools import partial

import joint
import numpy as np
import p_values
import pytest
import reference
from scipy import stats

from mlmix._native.topology import Topology
from mlmix.bayes import chain as chains
from mlmix.bayes.chain import TUNING_CYCLES, Chain
from mlmix.bayes.conditional import HistoryStatistics
from mlmix.bayes.moves import classes, closing_moves, matrix, moves_given_histories, rates, round_moves, tree
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.state import starting_state
from mlmix.data.alignment import Alignment
from mlmix.data.splits import topology_key
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.models.mixture import symmetric_matrix
from mlmix.models.strings import parse_model

# In the order of the models, whose replicates are then drawn only once.
CASES = sorted(((name, text) for name, (_, texts) in joint.MOVES.items() for text in texts), key=lambda case: case[1])


def empty_chain(model, n_taxa=5, n_sites=6, seed=1):
    rng = np.random.default_rng(seed)
    data = Alignment(tuple(f"t{n}" for n in range(n_taxa)), np.full((n_taxa, n_sites), 23, dtype=np.uint8))
    state = starting_state(model, data, Topology(reference.caterpillar_edges(n_taxa)), 1, rng)
    return Chain(model, data, state, rng)


def compare_topologies(trial, keys, n_topologies):
    """A chain's topologies must be uniform among so many."""
    numbers = {}
    draws = [numbers.setdefault(key, len(numbers)) for key in keys]
    trial.compare("topologies", p_values.multinomial_of_chain(draws, np.full(n_topologies, 1 / n_topologies)))


@pytest.mark.parametrize(("n_taxa", "n_topologies"), [(5, 15), (6, 105)])
@pytest.mark.parametrize("kind", ["nni", "spr", "nearby"])
def test_topologies_are_uniform_without_data(trial, kind, n_taxa, n_topologies):
    chain, found = empty_chain(joint.small_model("Poisson"), n_taxa, seed=trial.seed()), []
    for _ in range(trial.size(600)):
        for _ in range(12 if kind == "spr" else 3):
            joint.sweep_with("lengths", kind)(chain)
        found.append(topology_key(from_binary(chain.state.tree, chain.alignment.names)))
    compare_topologies(trial, found, n_topologies)


@pytest.mark.parametrize("kind", ["spr", "nearby"])
def test_spr_moves_keep_the_shapes_of_larger_trees(trial, kind):
    """Windows differ in size only there. The mean number of cherries is from McKenzie & Steel (2000)."""
    chain, found = empty_chain(joint.small_model("Poisson"), 14, 1, trial.seed()), []
    for _ in range(trial.size(4000)):
        joint.sweep_with("lengths", kind)(chain)
        ends = chain.state.tree.topology.ends
        found.append(14 - len(set(ends[np.argsort(ends)[:14] ^ 1].tolist())))
    cherries = p_values.mean_of_chain(found[50:])
    trial.compare("cherries", p_values.equal(cherries, 14 * 13 / (2 * 23)))
    trial.expect("the error is small", cherries.error < 0.035)


def antoniak(n, concentration):
    """The chances of 0 to n classes, by adding one site at a time."""
    probabilities = np.ones(1)
    for i in range(n):
        probabilities = np.convolve(probabilities, np.array([i, concentration]) / (i + concentration))
    return probabilities


@pytest.mark.parametrize("name", ["reallocate", "collapsed", "split_merge", "two_groups"])
@pytest.mark.parametrize("text", ["CAT", "CAT-JTT" + joint.PAPER, "CAT{3}"])
def test_the_number_of_classes_has_its_known_distribution(trial, name, text):
    chain, found = empty_chain(joint.small_model(text), n_sites=5, seed=trial.seed()), []
    chain.state.concentration = 1.7
    # On its own, `reallocate` neither begins nor ends a class of a finite mixture.
    names = [name, "collapsed", name] if (name, text) == ("reallocate", "CAT{3}") else [name] * 3
    for _ in range(trial.size(750)):
        for each in names:
            joint.MOVES[each][0](chain)
        found.append(len(chain.state.log_profiles))
    # With uniform weights, each of the 21 ways to share five sites among three classes is as likely.
    expected = np.array([0, 3, 12, 6]) / 21 if text == "CAT{3}" else antoniak(5, 1.7)
    trial.compare("classes", p_values.multinomial_of_chain(found, expected))


def test_the_number_of_groups_has_the_mean_that_was_asked_for(trial):
    chain, found = empty_chain(joint.small_model("DPGTR{groups=40}"), seed=trial.seed()), []
    for _ in range(100 + trial.size(600)):
        matrix.groups(chain)
        found.append(len(np.unique(chain.state.groups)))
    groups = p_values.mean_of_chain(found[100:])
    trial.compare("groups", p_values.equal(groups, 40))
    trial.expect("the error is small", groups.error < 0.75)


@pytest.mark.parametrize("with_data", [False, True], ids=["prior", "posterior"])
@pytest.mark.parametrize(("name", "text"), CASES)
def test_a_move_keeps_the_joint_distribution(trial, name, text, with_data):
    joint.compare(trial, joint.trial_scores(trial, text, [joint.MOVES[name][0]], n_steps=3, with_data=with_data))


@pytest.mark.parametrize("with_data", [False, True], ids=["prior", "posterior"])
def test_the_moves_that_threads_share_keep_the_joint_distribution(trial, with_data):
    """So few sites make one task, but for the groups. test_bayes_threads.py shows that threads change no draw."""
    moves = [*round_moves(joint.small_model("CAT-GTR"), True), joint.MOVES["two_groups"][0]]
    joint.compare(trial, joint.trial_scores(trial, "CAT-GTR", moves, n_steps=1, with_data=with_data, threads=2))


@pytest.mark.parametrize("shape", [2.0, 11.0, 5000.0])
def test_overrelaxation_keeps_a_gamma_distribution_and_crosses_its_median(trial, shape):
    shapes = np.full(trial.size(20_000), shape)
    before = logs = np.log(trial.rng.gamma(shapes))
    for _ in range(5):
        logs = matrix._overrelaxed(trial.rng, shapes, logs)
    trial.compare("the distribution", stats.kstest(np.exp(logs), stats.gamma(shape).cdf).pvalue)
    trial.expect("the correlation is negative", np.corrcoef(before, logs)[0, 1] < -0.5)


@pytest.mark.parametrize("factor", [0.2, 10])
def test_overrelaxed_exchangeabilities_return_from_far_off(trial, monkeypatch, factor):
    chain = empty_chain(joint.small_model("CAT-GTR"))
    chain.rng, n = trial.rng, len(chain.state.log_exchangeabilities)
    monkeypatch.setattr(matrix, "_changes", lambda chain: np.full(n, 10_000.0))
    monkeypatch.setattr(matrix, "_both_ways", lambda table: np.full(n, 10_000.0))
    chain.state.log_exchangeabilities = np.full(n, np.log(factor))
    for _ in range(300):
        matrix.unscaled_exchangeabilities(chain)
    trial.expect("all are near one", abs(chain.state.log_exchangeabilities).max() < 0.1)


@pytest.mark.parametrize("text", joint.MODELS)
def test_a_model_keeps_the_joint_distribution(trial, text):
    joint.compare(trial, joint.trial_scores(trial, text, n_steps=2))


def test_the_scale_of_exchangeabilities_has_the_density_of_its_priors(monkeypatch):
    """It is so narrow that the joint test would miss a wrong Jacobian."""
    chain, densities = empty_chain(joint.small_model("CAT-GTR mean_length=0.3")), []
    monkeypatch.setattr(chain, "random_walk", lambda name, value, density, n: densities.append(density) or (1.0, 0.0))
    matrix.exchange_scale(chain)
    values, lengths, mean = np.exp(chain.state.log_exchangeabilities), chain.state.tree.lengths, chain.state.mean_length

    def of_log_factor(factor):
        priors = stats.expon.logpdf(values * factor).sum() + stats.expon.logpdf(mean / factor, scale=0.3)
        priors += stats.expon.logpdf(lengths / factor, scale=mean / factor).sum()
        return priors + (190 - len(lengths) - 1) * np.log(factor)

    assert densities[0](1.3) + np.log(1.3) - densities[0](1) == pytest.approx(of_log_factor(1.3) - of_log_factor(1))


def ideal_history(text, n_events, seed):
    """A chain at its start, with just the histories that LG leads one to expect."""
    chain, truth = empty_chain(joint.small_model(text), n_sites=1, seed=seed), parse_model("LG")
    profile = truth.profiles[0]
    pairs = symmetric_matrix(truth.exchangeabilities)[0] * np.outer(profile, profile)
    pairs *= n_events / pairs.sum()
    chain.known_statistics = HistoryStatistics(
        pairs.sum(axis=0)[None], n_events * profile[None], np.array([n_events]), pairs
    )
    return chain, truth


@pytest.mark.parametrize("text", ["GTR", "DPGTR{groups=100}+F", "LG+FO"])
def test_moves_arrive_from_far_away_on_large_data(trial, text):
    """The joint test would pass a move that refuses every proposal."""
    chain, truth = ideal_history(text, trial.size(1e6), trial.seed())
    if "frequencies" not in chain.model.base.free:
        chain.state.log_profiles = np.log(truth.profiles)
    moves = [
        move for move in moves_given_histories(chain.model) if move.__module__ in (classes.__name__, matrix.__name__)
    ]
    for move in moves * 60:
        move(chain)
    trial.expect("the frequencies arrive", abs(chain.processes.profiles / truth.profiles - 1) < 0.04)
    found, expected = chain.processes.exchangeabilities[0], truth.exchangeabilities[0]
    trial.expect("the exchangeabilities arrive", abs(found / found.sum() - expected / expected.sum()).sum() < 0.04)


def test_a_column_of_gaps_does_not_hold_the_other_rates(trial):
    chain = empty_chain(joint.small_model("Poisson" + joint.PAPER), n_sites=3000, seed=trial.seed())
    chain.state.tree = chain.state.tree.with_lengths(np.full(7, 0.1))
    waits = np.repeat(np.arange(3000)[:, None] > 0, 20, axis=1) * 50.0
    events = chain.rng.poisson(waits[:, 0] * chain.rng.exponential(size=3000)).astype(float)
    chain.known_statistics, found = HistoryStatistics(np.zeros((3000, 20)), waits, events, np.zeros((20, 20))), []
    for _ in range(trial.size(300)):
        rates.dirichlet_rates(chain)
        found.append(chain.state.site_rates[0])
    trial.expect("rates follow the events", np.corrcoef(chain.state.site_rates, events)[0, 1] > 0.95)
    fifths = np.searchsorted(stats.expon.ppf([0.2, 0.4, 0.6, 0.8]), found)
    trial.compare("the gaps' rate", p_values.multinomial_of_chain(fifths, np.full(5, 0.2)))
    trial.compare("its mean", p_values.equal(p_values.mean_of_chain(found), 1))


def test_every_move_in_use_is_tested():
    def plain(move):
        return move.func if isinstance(move, partial) else move

    models = map(joint.small_model, joint.MODELS)
    used = {plain(move) for model in models for move in round_moves(model, True) + closing_moves(model)}
    data = Alignment.from_sequences(dict.fromkeys("abcde", "AC"))
    used |= set(map(plain, Sampler(joint.small_model("CAT"), data, None).step))
    assert used == {plain(move) for move, _ in joint.MOVES.values()} | {tree.forget_histories}


def test_a_wrong_hastings_ratio_fails(trial, monkeypatch):
    monkeypatch.setattr(chains, "log_hastings", lambda old, new: 0.0)
    joint.expect_rejection(trial, joint.trial_scores(trial, "CAT", n_replicates=150, n_steps=2))


def test_a_move_that_ignores_the_data_fails(trial):
    def blind(chain):
        lengths = chain.rng.exponential(chain.state.mean_length, len(chain.state.tree.lengths))
        chain.state.tree = BinaryTree(Topology(reference.random_edges(joint.N_TAXA, chain.rng)), lengths)

    joint.expect_rejection(trial, joint.trial_scores(trial, "WAG+G4", [blind], n_replicates=150, n_steps=1))


def test_proposals_tune_themselves_only_at_first():
    start = empty_chain(joint.small_model("CAT"))
    sampler = Sampler(start.model, start.alignment, start.state.tree.topology)
    start.state = replace(start.state, cycle=TUNING_CYCLES - 2)
    steps = []
    for _ in range(4):
        sampler.advance(start)
        steps.append(dict(start.state.steps))
    assert steps[0] != steps[1] == steps[2] == steps[3]
