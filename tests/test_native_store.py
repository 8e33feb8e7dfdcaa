"""Stored partials, the states drawn from them, and substitution histories, against plain NumPy."""

import numpy as np
import p_values
import pytest
import reference
from conftest import awkward_columns
from scipy import linalg

from mlmix._native.history import Mapper
from mlmix._native.segments import Segments
from mlmix._native.team import Team
from mlmix._native.topology import Topology
from mlmix.bayes.conditional import ConditionalLikelihood, Processes, SiteProcesses
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.models.strings import parse_model
from mlmix.run.instruction_set import instruction_set

both_kernels = pytest.mark.parametrize("poisson", [True, False], ids=["linear", "eigen"])


def random_processes(poisson, n_classes, rng, shape=0.5):
    profiles = np.maximum(rng.dirichlet(np.full(20, shape), n_classes), 1e-10)
    matrix = np.ones((1, 190)) if poisson else parse_model("LG").exchangeabilities
    return Processes(matrix, profiles / profiles.sum(axis=1, keepdims=True), poisson)


def rate_matrix(sites, site):
    matrix = sites.processes.matrices[0] * sites.processes.profiles[sites.classes[site]] * sites.speeds[site]
    return matrix - np.diag(matrix.sum(axis=1))


def prune(sites, site, edges, lengths, column, exponential=None):
    """The log-likelihood. `exponential` replaces that of the site's rate matrix."""
    matrix, (order, children) = rate_matrix(sites, site), reference.hang(edges, int(edges.max()))
    steps = (
        [exponential(t) for t in lengths]
        if exponential
        else reference.uniformised_expm(matrix * lengths[:, None, None])
    )
    inside, scale = {tip: reference.ALLOWED[code] * 1.0 for tip, code in enumerate(column)}, 0.0
    for node in reversed(order):
        for child, edge in children[node]:
            product = inside.get(node, 1) * (steps[edge] @ inside[child])
            inside[node], scale = product / product.max(), scale + np.log(product.max())
    return np.log(inside[order[0]] @ sites.processes.profiles[sites.classes[site]]) + scale


def problem(poisson, n_taxa, n_sites, seed=1):
    """One class fills strips, and the others share some."""
    rng = np.random.default_rng(seed)
    edges, processes = reference.random_edges(n_taxa, rng), random_processes(poisson, 6, rng)
    codes = np.where(
        rng.random((n_taxa, n_sites)) < 0.6, rng.integers(20, size=n_sites), rng.integers(24, size=(n_taxa, n_sites))
    )
    codes = np.hstack([codes, awkward_columns(n_taxa)]).astype(np.uint8)
    classes = np.maximum(rng.integers(-8, 6, codes.shape[1]), 0).astype(np.int32)
    sites = SiteProcesses(processes, classes, rng.gamma(2, 0.5, codes.shape[1]))
    return codes, sites, edges, 0.001 + rng.exponential(0.3, len(edges))


@both_kernels
@pytest.mark.parametrize(("n_taxa", "n_sites"), [(3, 1), (9, 70), (130, 2)])
def test_site_likelihoods_match_pruning(simd, poisson, n_taxa, n_sites):
    codes, sites, edges, lengths = problem(poisson, n_taxa, n_sites)
    found = ConditionalLikelihood(codes, poisson).site_log_likelihoods(sites, BinaryTree(Topology(edges), lengths))
    expected = [prune(sites, site, edges, lengths, column) for site, column in enumerate(codes.T)]
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=1e-4)


@both_kernels
def test_a_rate_of_zero_allows_constant_sites_alone(poisson):
    codes, processes = (
        np.array([[4, 4], [4, 5], [23, 4]], dtype=np.uint8),
        random_processes(poisson, 1, np.random.default_rng(1)),
    )
    sites, tree = (
        SiteProcesses(processes, np.zeros(2, np.int32), np.zeros(2)),
        BinaryTree(Topology([[0, 3], [1, 3], [2, 3]]), np.ones(3)),
    )
    found = ConditionalLikelihood(codes, poisson).site_log_likelihoods(sites, tree)
    np.testing.assert_allclose(found, [np.log(processes.profiles[0, 4]), -np.inf], rtol=1e-6)


@both_kernels
@pytest.mark.parametrize("n_taxa", [3, 4, 40])
@pytest.mark.parametrize("spr", [{"spr_chance": 0.5}, {"nearby_chance": 0.5, "slack": 1.0, "is_quick": True}], ids=str)
def test_a_tree_sweep_ends_with_the_likelihood_of_its_tree(simd, poisson, n_taxa, spr):
    """Any message that a move failed to drop would show."""
    codes, sites, edges, lengths = problem(poisson, n_taxa, 3)
    store, topology, made = ConditionalLikelihood(codes, poisson).store(sites), Topology(edges), np.zeros(3)
    settings = {"length_rate": 1.0, "max_length": 2.5, "step": 0.2, "nni": True} | spr
    for seed in range(20 if n_taxa > 4 else 200):
        topology, lengths, result = store.tree_sweep(topology, np.minimum(lengths, 2.5), sites.rates, seed, **settings)
        fresh = store.site_log_likelihoods(topology, lengths, sites.rates).sum()
        assert result["log_likelihood"] == pytest.approx(fresh, abs=5e-3)
        assert 0 < lengths.min() <= lengths.max() <= 2.5
        made += [result["n_lengths"], result["n_nni"], result["n_spr"]]
    assert made.all() if n_taxa > 3 else made[0] or "is_quick" in spr


def copies(poisson, column, n, speed=1.5):
    rng = np.random.default_rng(2)
    edges, processes = reference.random_edges(len(column), rng), random_processes(poisson, 1, rng, shape=2.0)
    sites = SiteProcesses(processes, np.zeros(n, np.int32), np.full(n, speed))
    codes = np.tile(np.array([reference.LETTERS.index(letter) for letter in column], np.uint8)[:, None], n)
    return codes, sites, edges, 0.05 + rng.exponential(0.4, len(edges))


@both_kernels
def test_drawn_states_follow_their_joint_posterior(trial, simd, poisson):
    codes, sites, edges, lengths = copies(poisson, "DB-E", trial.size(40_000))
    states = (
        ConditionalLikelihood(codes, poisson)
        .store(sites)
        .draw_states(Topology(edges), lengths, sites.rates, trial.seed())
    )
    operands = [sites.processes.profiles[0], [4]]
    order, children = reference.hang(edges, 4)
    for node in order:
        for child, edge in children[node]:
            operands += [linalg.expm(rate_matrix(sites, 0) * lengths[edge]), [node, child]]
    for tip, code in enumerate(codes[:, 0]):
        operands += [reference.ALLOWED[code] * 1.0, [tip]]
    exact = np.einsum(*operands, [1, 4, 5], optimize=True)
    # The linear kernel draws one state for all the residues that the column does not show.
    labels = np.where(np.isin(np.arange(20), [2, 3, 6]) | (not poisson), np.arange(20), 20)
    expected = np.zeros((21, 21, 21))
    np.add.at(expected, np.ix_(labels, labels, labels), exact / exact.sum())
    cells, possible = np.ravel_multi_index(states[:, [1, 4, 5]].T, expected.shape), expected.ravel() > 0
    counts = np.bincount(cells, minlength=expected.size)
    assert not counts[~possible].any()
    trial.compare("each cell", p_values.binomial(counts[possible], len(cells), expected.ravel()[possible]))
    trial.compare("all cells", p_values.multinomial(cells, expected))
    assert np.all(states[:, [0, 2, 3]] == [3, 23, 6])


def mean_is(draws, expected):
    """The p-values. The allowance is for states so rare that no draw may have visited them."""
    return p_values.equal(p_values.mean(draws), expected, bias=1e-4)


@pytest.mark.parametrize("speed", [0.3, 12.0])
def test_histories_have_the_expected_substitutions_and_waits(trial, speed):
    """Both are slopes of the likelihood, under a matrix whose entries are changed one by one."""
    codes, sites, edges, lengths = copies(False, "DDBEW", n := trial.size(300), speed)
    data, tree = ConditionalLikelihood(codes, False), BinaryTree(Topology(edges), lengths)
    histories = [data.draw_statistics(sites, tree, trial.rng) for _ in range(30)]
    waits, events = np.vstack([each.waits for each in histories]), np.hstack([each.events for each in histories])
    matrix = rate_matrix(sites, 0)

    def slope(change):
        ends = [
            prune(sites, 0, edges, lengths, codes[:, 0], lambda t, h=h: linalg.expm((matrix + h * change) * t))
            for h in (-1e-5, 1e-5)
        ]
        return (ends[1] - ends[0]) / 2e-5

    trial.compare("waits", mean_is(waits, [slope(np.diag(row)) for row in np.eye(20)]))
    trial.compare("events", mean_is(events, slope(matrix - np.diag(np.diag(matrix)))))
    between = np.zeros((20, 20))
    between[[3, 6], [6, 3]] = matrix[[3, 6], [6, 3]]
    exchanges = [(each.pairs[3, 6] + each.pairs[6, 3]) / n for each in histories]
    trial.compare("exchanges of D and E", mean_is(exchanges, slope(between)))
    np.testing.assert_allclose(waits.sum(axis=1), lengths.sum())
    for history in histories:
        np.testing.assert_array_equal(history.counts.sum(axis=1), history.events + 1)
        assert history.pairs.sum() == history.events.sum()


@pytest.mark.parametrize("speed", [0.5, 4.0, 150.0])
def test_poisson_histories_give_the_slopes_in_the_profile_and_the_rate(trial, speed):
    codes, sites, edges, lengths = copies(True, "DDBEW", trial.size(6000), speed)
    history = ConditionalLikelihood(codes, True).draw_statistics(sites, BinaryTree(Topology(edges), lengths), trial.rng)

    def at(profile, factor=1.0):
        moved = sites._replace(
            processes=Processes(np.ones((1, 190)), profile[None], True), speeds=sites.speeds * factor
        )
        return prune(moved, 0, edges, lengths, codes[:, 0])

    profile, h = sites.processes.profiles[0], 1e-6
    for residue in 2, 3, 6, 17:
        change = h * profile[residue] * (np.eye(20)[residue] - np.eye(20)[0])
        slope = (at(profile + change) - at(profile - change)) / (2 * h)
        trial.compare(f"residue {residue}", mean_is(history.counts[:, residue], slope))
    slope = (at(profile, 1 + h) - at(profile, 1 - h)) / (2 * h)
    trial.compare("events", mean_is(history.events, speed * lengths.sum() + slope))
    assert not history.counts[:, 0].any()


@pytest.mark.parametrize("speed", [0.5, 4.0, 150.0])
def test_a_conserved_sites_history_is_that_of_the_same_process_as_a_matrix(trial, speed):
    codes, sites, edges, lengths = copies(True, "DDBE-", n := trial.size(3000), speed)
    tree, rng = BinaryTree(Topology(edges), lengths), trial.rng
    found = ConditionalLikelihood(codes, True).draw_statistics(sites, tree, rng, np.ones(n, np.uint8))
    dense = sites._replace(processes=Processes(np.ones((1, 190)), sites.processes.profiles, False))
    expected = ConditionalLikelihood(codes, False).draw_statistics(dense, tree, rng)
    trial.compare("counts", mean_is(found.counts - expected.counts, 0))
    trial.compare("events", mean_is(found.events - expected.events, 0))
    trial.compare("waits", mean_is(found.waits - expected.waits @ (1 - np.eye(20)), 0))


@both_kernels
def test_branches_without_data_beyond_them_are_left_out(poisson):
    codes, sites, _, _ = copies(poisson, "AC--", 3)
    tree = BinaryTree(Topology([[0, 4], [1, 4], [4, 5], [2, 5], [3, 5]]), np.array([1.0, 2, 4, 8, 16]))
    history = ConditionalLikelihood(codes, poisson).draw_statistics(sites, tree, np.random.default_rng(1))
    np.testing.assert_allclose(history.waits if poisson else history.waits.sum(axis=1), 3)


def test_a_saturated_branch_gets_its_thousands_of_substitutions(trial):
    codes, sites, _, _ = copies(False, "ACD", trial.size(16), speed=20.0)
    tree = BinaryTree(Topology([[0, 3], [1, 3], [2, 3]]), np.full(3, 100.0))
    history = ConditionalLikelihood(codes, False).draw_statistics(sites, tree, trial.rng)
    # The tips' residues move the expectation by a few substitutions.
    trial.compare("events", p_values.equal(p_values.mean(history.events), 300 * sites.rates[0], bias=5))
    trial.expect("the error is small", p_values.mean(history.events).error < 3 * sites.rates[0])


def test_bindings_refuse_what_does_not_fit():
    codes, sites, edges, lengths = problem(False, 4, 2)
    store, topology = ConditionalLikelihood(codes, False).store(sites), Topology(edges)
    with pytest.raises(ValueError, match="a rate for each site"):
        store.site_log_likelihoods(topology, lengths, sites.rates[1:])
    with pytest.raises(ValueError, match="indices below"):
        store.load(sites.processes.profiles, np.zeros((6, 20)), np.zeros((6, 20, 20)), sites.classes + 6)
    states, given = np.full((codes.shape[1], 6), 20, np.uint8), (sites.processes.profiles, sites.processes.matrices)
    cut, team = Segments(topology, lengths, np.empty(0, np.int32), np.empty(0)), Team(instruction_set())
    with pytest.raises(ValueError, match="the profiles' states"):
        Mapper(team, cut, states, sites.classes, None, sites.classes, *given, sites.speeds).draw_statistics(1)
