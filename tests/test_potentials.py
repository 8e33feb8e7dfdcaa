"""Contact potentials, against plain Python and against all 400 states of two sites."""

from functools import partial

import coupled
import joint
import numpy as np
import p_values
import pytest
import reference
from scipy import linalg

import mlmix
from mlmix._native.contacts import Contacts, Process
from mlmix._native.topology import Topology
from mlmix.bayes.conditional import ConditionalLikelihood, StochasticMapping
from mlmix.bayes.coupling import ContactParameters, Coupling
from mlmix.bayes.moves import closing_moves, contacts, round_moves
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.models.mixture import symmetric_matrix

MODEL = coupled.with_contacts("JTT+BAS", [(0, 1)])
ENERGIES, FREQUENCIES = MODEL.potential.energies, MODEL.base.profiles[0]
PLAIN, ONE_PAIR = coupled.rate_matrix(MODEL.base.exchangeabilities[0], FREQUENCIES), MODEL.contacts.pairs


def parameters(beta):
    return ContactParameters(beta, symmetric_matrix(MODEL.base.exchangeabilities[0]), FREQUENCIES)


def random_tree(n_taxa, rng):
    return BinaryTree(Topology(reference.random_edges(n_taxa, rng)), 0.05 + rng.exponential(0.4, 2 * n_taxa - 3))


def two_site_cells(residues):
    return residues.reshape(-1, 2) @ np.array([20, 1])


@pytest.mark.parametrize("beta", [0.0, -0.7, 2.0])
def test_the_density_and_the_exposures_are_those_of_equation_8(beta):
    rng = np.random.default_rng(1)
    tree, rates = random_tree(6, rng), rng.gamma(2, 0.5, 12)
    pairs = np.argwhere(np.triu(rng.random((12, 12)) < 0.3, 1))
    rates_of = partial(coupled.rates_from, beta=beta, plain=PLAIN, energies=ENERGIES, pairs=pairs, site_rates=rates)
    history, nodes = coupled.evolve(tree, rng.integers(20, size=12, dtype=np.uint8), rates_of, rng)
    density, waited, _ = coupled.follow(tree, history, rates_of)
    coupling = Coupling(ENERGIES, pairs, history.root[None])
    assert coupling.log_density(parameters(beta), tree, rates, history) == pytest.approx(density)
    found = coupling.exposures(parameters(beta), tree, rates, history)
    np.testing.assert_allclose(found.by_edge * tree.lengths, waited.sum(axis=(1, 2)))
    np.testing.assert_allclose(found.by_site * rates, waited.sum(axis=(0, 2)))
    np.testing.assert_allclose(np.sum(found.pairs * PLAIN, axis=0), waited.sum(axis=(0, 1)))
    np.testing.assert_array_equal(StochasticMapping.of(history, tree).residues.T, [nodes[node] for node in range(10)])


def test_two_sites_have_the_equilibrium_of_equation_9_at_the_root_and_at_the_tips(trial):
    n, rng, beta = trial.size(8000), trial.rng, 2.0
    expected = np.exp(coupled.equilibrium(beta, FREQUENCIES, ENERGIES, ONE_PAIR, 2)[0]).ravel()
    generator = coupled.two_site_generator(beta, PLAIN, ENERGIES)
    np.testing.assert_allclose(expected @ generator, 0, atol=1e-12)
    start, tree = (
        np.zeros(2 * n, np.uint8),
        BinaryTree(Topology(reference.caterpillar_edges(3)), np.array([0.1, 0.1, 1.5])),
    )
    coupling = Coupling(ENERGIES, np.arange(2 * n).reshape(n, 2), start[None])
    history = coupling.simulate(parameters(beta), tree, np.ones(2 * n), start, rng)
    trial.compare("nodes", [p_values.multinomial(two_site_cells(each), expected) for each in history.residues(tree).T])
    rate, events = -expected @ generator.diagonal(), history.by_site(tree).reshape(n, 2).sum(axis=1)
    trial.compare("substitutions", p_values.equal(p_values.mean(events), rate * 1.7))
    few = Coupling(ENERGIES, np.arange(200).reshape(-1, 2), start[None, :200])
    rates = [few.mean_rates(parameters(beta), tree, start[:200], rng)[0].mean() for _ in range(trial.size(10))]
    trial.compare("mean rate", p_values.equal(p_values.mean(rates), rate / 2))
    trial.expect("its error is small", p_values.mean(rates).error < 0.004 * rate / 2)


def test_the_bridge_estimates_the_ratio_of_constants(trial):
    rng, pairs, root = np.random.default_rng(1), coupled.PAIRS[:3], np.array([4, 10, 6], np.uint8)
    old, new = parameters(0.4), parameters(1.2)._replace(frequencies=rng.dirichlet(np.full(20, 9)))
    coupling = Coupling(ENERGIES, pairs, root[None])
    before, after = (coupled.equilibrium(each.beta, each.frequencies, ENERGIES, pairs, 3)[0] for each in (old, new))
    ratio = p_values.mean(np.exp([coupling.log_root_ratio(old, new, root, trial.rng) for _ in range(trial.size(2000))]))
    trial.compare("ratio", p_values.equal(ratio, np.exp(after - before)[tuple(root)]))
    trial.expect("the error is small", ratio.error < 0.015 * ratio.value)


def test_histories_of_two_sites_have_their_exact_posterior(trial):
    """The pair is repeated, with no contact between its copies. A tip has a gap, and one an ambiguous residue."""
    n, rng, beta, own_rates = trial.size(2000), trial.rng, 2.5, (0.6, 1.4)
    tree, codes = (
        random_tree(5, np.random.default_rng(2)),
        mlmix.Alignment.from_sequences(dict(zip("abcde", ("EK", "LV", "-R", "CJ", "AF"), strict=True))).codes,
    )
    generator, (top, branches) = coupled.two_site_generator(beta, PLAIN, ENERGIES, own_rates), coupled.hung(tree)
    prior, diagonal = (
        np.exp(coupled.equilibrium(beta, FREQUENCIES, ENERGIES, ONE_PAIR, 2)[0]).ravel(),
        np.diag(generator.diagonal()),
    )

    def at_root(weight):
        """With this factor for each substitution."""
        inside = {tip: np.outer(*reference.ALLOWED[row]).ravel() * 1.0 for tip, row in enumerate(codes)}
        for node, child, edge in reversed(branches):
            step = linalg.expm((weight * (generator - diagonal) + diagonal) * tree.lengths[edge])
            inside[node] = inside.get(node, 1) * (step @ inside[child])
        return prior * inside[top]

    tiled, rates, given = np.tile(codes, n), np.tile(own_rates, n), parameters(beta)
    coupling, data = Coupling(ENERGIES, np.arange(2 * n).reshape(n, 2), tiled), ConditionalLikelihood(tiled, False)
    history = coupling.propose_history(given, tree, rates, data, rng)
    posterior = (joined := at_root(1)) / joined.sum()
    trial.expect_rejection("the mere proposal", p_values.multinomial(two_site_cells(history.root), posterior))
    for _ in range(60):
        history = coupling.update_history(
            given, tree, rates, history, coupling.propose_history(given, tree, rates, data, rng), rng
        )
    trial.compare("root", p_values.multinomial(two_site_cells(history.root), posterior))
    counts, expected = (
        history.by_site(tree).reshape(n, 2).sum(axis=1),
        np.log(at_root(1 + 1e-5).sum() / joined.sum()) / 1e-5,
    )
    trial.compare("substitutions", p_values.equal(p_values.mean(counts), expected))


def test_beta_of_two_sites_has_its_exact_posterior(trial):
    draws, mean, sd = coupled.two_site_betas("JTT+BAS", 3.0, trial.size(900), trial.seed())
    found = p_values.mean_of_chain(draws)
    trial.compare("mean", p_values.equal(found, mean))
    trial.compare("variance", p_values.equal(p_values.mean_of_chain((draws - mean) ** 2), sd**2))
    trial.expect("the error is small", found.error < mean / 8)


def test_the_bayes_factor_of_two_sites_is_exact(trial):
    curve, exact = coupled.two_site_factor("JTT+BAS", 3.0, trial.size(60), trial.seed())
    betas, heights = coupled.two_site_curve("JTT+BAS", 3.0)
    # The stated error rests on few gaps. This is the spread among the seeds from 1 to 12, with 60 steps.
    found = p_values.Estimate(curve.summary()["log_bayes_factor"], 0.041 / trial.effort**0.5, degrees=11)
    trial.compare("factor", p_values.equal(found, exact))
    deviations = curve.heights(curve.annealing + curve.melting) / 2 - np.interp(curve.betas, betas, heights)
    trial.expect("the curve is right", abs(deviations).max() < 0.4)
    assert np.ptp(heights) > 2


@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("name", coupled.MOVES)
def test_a_move_keeps_the_joint_distribution(trial, name, with_data):
    move, text = coupled.MOVES[name]
    joint.compare(trial, coupled.trial_scores(trial, text, [move], with_data=with_data))


@pytest.mark.parametrize("text", coupled.MODELS)
def test_a_model_keeps_the_joint_distribution(trial, text):
    joint.compare(trial, coupled.trial_scores(trial, text, n_steps=2))


def test_a_root_without_its_constant_fails(trial, monkeypatch):
    def unnormalised(self, old, new, root, rng):
        return -2 * (new.beta - old.beta) * coupled.energy(self._energies, coupled.PAIRS, root)

    monkeypatch.setattr(
        Coupling, "_energies", coupled.with_contacts("Poisson+MJ", ONE_PAIR).potential.energies, raising=False
    )
    monkeypatch.setattr(Coupling, "log_root_ratio", unnormalised)
    joint.expect_rejection(trial, coupled.trial_scores(trial, "Poisson+MJ", [contacts.beta], n_replicates=150))


def test_every_new_move_is_tested():
    models = [coupled.with_contacts(text, ONE_PAIR) for text in coupled.MODELS]
    used = {move for model in models for move in round_moves(model, False) + closing_moves(model)}
    tested = {move for move, _ in (*coupled.MOVES.values(), *joint.MOVES.values())}
    assert used - tested == {contacts.record}


def test_the_bindings_refuse_what_c_could_not_take():
    rng, root = np.random.default_rng(1), np.zeros(2, np.uint8)
    for pairs in [(0, 2)], [(1, 1)], [(0, 1), (1, 0)]:
        with pytest.raises(ValueError, match="expected"):
            Contacts(2, np.array(pairs), ENERGIES)
    process = Process(Contacts(2, ONE_PAIR, ENERGIES), 1.0, PLAIN, np.ones(2), random_tree(3, rng).segments())
    for residues, event in (root, (0.5, 6, 0, 1)), (root, (0.5, 0, 0, 20)), (root + 20, (0.5, 0, 0, 1)):
        with pytest.raises(ValueError, match="expected indices"):
            process.exposures((residues, np.array([event], coupled.EVENT)))
