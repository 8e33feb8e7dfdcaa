"""Inputs at which likelihood programs underflow or lose their precision."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
from conftest import Case, assert_sums, make_case, site_log_likelihoods
from numpy.testing import assert_allclose

import mlmix
from mlmix._native import sweep as native
from mlmix.data.newick import parse_newick
from mlmix.likelihood.binary_tree import from_binary
from mlmix.likelihood.gradient import differentiate
from mlmix.likelihood.parameters import ParameterVector
from mlmix.likelihood.sites import reconstruct_ancestors
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.mixture import MIN_FREQUENCY
from mlmix.models.strings import parse_model
from mlmix.search.optimize import MAX_LENGTH, MIN_LENGTH


def check(case, single, tolerance):
    """`tolerance` is for each site's log-likelihood, and relative for the derivatives."""
    engine = case.engine(single)
    assert_allclose(site_log_likelihoods(engine, case.tree), case.expected.sites, rtol=0, atol=tolerance)
    found = differentiate(engine, case.tree, ParameterVector(case.model))
    assert_sums(found.gradient[: len(case.lengths)], case.expected.slopes, tolerance)
    assert_sums(found.curvature[: len(case.lengths)], case.expected.slopes**2, 2 * tolerance)
    assert np.isfinite(found.gradient).all()


def check_parameters(case, single, tolerance):
    parameters, step = ParameterVector(case.model), 1e-5
    gradient = differentiate(case.engine(single), case.tree, parameters).gradient[len(case.lengths) :]
    assert_sums(gradient, differences(case, step), tolerance)


@cache
def differences(case, step):
    parameters = ParameterVector(case.model)

    def sites(shift):
        return replace(case, model=parameters.model_at(parameters.range().start + shift)).expected.sites

    return np.array(
        [(sites(shift) - sites(-shift)) / (2 * step) for shift in np.eye(len(parameters.range().start)) * step]
    )


@cache
def caterpillar(text):
    """Sites that are constant, simulated, and random; the last has a likelihood near 2^-20000."""
    rng, n_tips = np.random.default_rng(9), 4000
    model, edges = model_with_alpha(text), reference.caterpillar_edges(n_tips)
    lengths = rng.choice([0.002, 0.03, 0.1, 0.6], len(edges))
    simulated = reference.simulate(reference.Mixture(model), edges, lengths, 1, rng)[0]
    codes = np.column_stack([np.full(n_tips, 7), simulated, rng.integers(24, size=n_tips)]).astype(np.uint8)
    return Case(model, edges, lengths, codes)


def model_with_alpha(text, alpha=0.7):
    model = parse_model(text)
    return replace(model, site_rates=replace(model.site_rates, alpha=alpha))


@pytest.mark.parametrize("text", ["C20", "EX2+I+G2"])
def test_a_caterpillar_of_4000_tips(text, single):
    case = caterpillar(text)
    assert case.expected.sites[-1] < -10_000
    # A matrix's rounding error comes back on each of the 8,000 branches.
    check(case, single, 2e-2 if single else 1e-8)


def test_parameters_and_ancestors_on_a_long_caterpillar(simd):
    case, parameters, direction, slopes = long_caterpillar()
    gradient = differentiate(case.engine(), case.tree, parameters).gradient[len(case.lengths) :]
    assert_sums(gradient @ direction, slopes, 1e-6)
    tree, expected = long_caterpillar_states()
    assert_allclose(reconstruct_ancestors(case.dataset(), case.model, tree).probabilities, expected, atol=1e-6)


@cache
def long_caterpillar():
    rng, edges, step = np.random.default_rng(10), reference.caterpillar_edges(500), 1e-5
    codes = np.column_stack([np.full(500, 3), rng.integers(3, size=500), rng.integers(24, size=500)])
    case = Case(model_with_alpha("EX2+FO+I+G2"), edges, rng.choice([0.01, 0.2], len(edges)), codes.astype(np.uint8))
    parameters = ParameterVector(case.model)
    direction = rng.normal(size=len(parameters.range().start))
    up, down = (
        replace(case, model=parameters.model_at(parameters.range().start + s * direction)) for s in (step, -step)
    )
    return case, parameters, direction, (up.expected.sites - down.expected.sites) / (2 * step)


@cache
def long_caterpillar_states():
    case = long_caterpillar()[0]
    tree = from_binary(case.tree, case.names)
    edges, lengths, numbers = reference.graph_of(tree, case.names)
    states = case.pruning(edges, lengths).states
    return tree, [states[numbers[node]] for node in np.unique(tree.parents[:-1])]


@cache
def with_alpha(text, alpha):
    case = make_case(text, n_taxa=12, n_sites=15)
    rates = replace(case.model.site_rates, alpha=alpha)
    return replace(case, model=replace(case.model, site_rates=rates), extreme=True)


@pytest.mark.parametrize("alpha", [0.02, 1000.0])
@pytest.mark.parametrize("text", ["EX2+G4", "LG+I+G16", "C10"])
def test_alpha_at_its_bounds(text, alpha, single):
    case = with_alpha(text, alpha)
    check(case, single, 1e-3 if single else 1e-10)
    check_parameters(case, single, 1e-4 if single else 1e-7)


@cache
def with_lengths(text, *lengths):
    case = make_case(text, n_taxa=12, n_sites=15)
    return replace(case, lengths=np.random.default_rng(11).choice(lengths, len(case.lengths)), extreme=True)


@pytest.mark.parametrize("lengths", [(MIN_LENGTH,), (MAX_LENGTH,), (MIN_LENGTH, MAX_LENGTH)], ids=str)
@pytest.mark.parametrize("text", ["LG", "EX2+I+G4", "C10"])
def test_branches_at_their_bounds(text, lengths, single):
    case = with_lengths(text, *lengths)
    check(case, single, 5e-3 if single else 1e-10)
    if case.model.free:
        check_parameters(case, single, 1e-3 if single else 1e-7)


@cache
def every_pair(text, length):
    """Three taxa on equal branches, with every pair of residues."""
    first, second = np.indices((20, 20), dtype=np.uint8).reshape(2, -1)
    edges, codes = reference.caterpillar_edges(3), np.array([first, first, second])
    return Case(parse_model(text), edges, np.full(3, length), codes, extreme=True)


@pytest.mark.parametrize("length", [MIN_LENGTH, 1e-4, 1e-2])
@pytest.mark.parametrize("text", ["Dayhoff", "FLU", "Dayhoff+G4{0.5}"])
def test_zero_exchangeabilities_on_short_branches(text, length, simd):
    """Such a change has a probability of order t^2, and the eigenvectors leave an error of order t."""
    case = every_pair(text, length)
    assert case.model.exchangeabilities.min() < 1e-4
    check(case, False, 1e-12 / length)


@pytest.mark.parametrize("length", [MIN_LENGTH, 1e-4, 1e-2])
@pytest.mark.parametrize("text", ["Dayhoff", "FLU", "Dayhoff+G4{0.5}"])
def test_zero_exchangeabilities_leave_float_finite(text, length, simd):
    """Float cannot resolve these probabilities, but one site at minus infinity would blind a search."""
    case = every_pair(text, length)
    found = differentiate(case.engine(single=True), case.tree)
    assert found.log_likelihood == pytest.approx(case.expected.total, rel=0.02)
    assert found.gradient[2] > 0


@pytest.mark.parametrize("text", ["LG", "Poisson+F"])
def test_a_bushy_tree_whose_small_clades_are_computed_twice(text, single):
    check(make_case(text, n_taxa=900, n_sites=3, awkward=False), single, 2e-2 if single else 1e-9)


@cache
def crowded(n_taxa):
    return make_case("Poisson+F+G2", n_taxa=n_taxa, n_sites=75, awkward=False)


@pytest.mark.parametrize("n_taxa", [150, 300])
def test_blocks_of_the_linear_kernel_that_are_split_to_stay_in_cache(n_taxa, single):
    check(crowded(n_taxa), single, 1e-2 if single else 1e-9)


@cache
def with_weight(text, weight, labelled):
    case = make_case(text, n_taxa=14, n_sites=15, labelled=labelled)
    weights = case.model.weights.copy()
    weights[[0, -1]] = weight
    return replace(case, model=replace(case.model, weights=weights / weights.sum()))


@pytest.mark.parametrize("weight", [1e-8, 1e-30, 0.0])
@pytest.mark.parametrize(("text", "labelled"), [("UL3+G2", 0), ("UL3+I", 0.5), ("C10+FW+G1", 0)])
def test_weights_near_and_at_zero(text, labelled, weight, single):
    case = with_weight(text, weight, labelled)
    check(case, single, 2e-3 if single else 1e-10)
    if weight == 1e-8:
        check_parameters(case, single, 1e-4 if single else 1e-7)


@cache
def with_absent_residues(text, shown):
    """Frequencies counted on five residues; if `shown`, the data then hold the others too."""
    case = make_case(text, n_taxa=12, n_sites=15)
    few = replace(case, codes=np.where(case.codes == 23, 23, case.codes % 5).astype(np.uint8))
    model = with_counted_frequencies(case.model, few.alignment)
    assert model.profiles.min() == pytest.approx(MIN_FREQUENCY)
    return replace(case if shown else few, model=model, extreme=True)


@pytest.mark.parametrize("text", ["LG+F+G4", "Poisson+F+I", "LG+C10+F+G1", "C10+F+G1"])
def test_frequencies_of_absent_residues(text, single):
    check(with_absent_residues(text, False), single, 1e-3 if single else 1e-10)


@pytest.mark.parametrize("text", ["LG+F+G4", "Poisson+F+I", "LG+C10+F+G1", "C10+F+G1"])
def test_residues_that_the_frequencies_all_but_exclude(text, simd):
    """The eigenvectors' absolute error is shared by probabilities as small as the frequency itself."""
    check(with_absent_residues(text, True), False, 1e-14 / MIN_FREQUENCY)


@cache
def ill_conditioned(scale):
    case = make_case("GTR20+F+G4", n_taxa=8, n_sites=40)
    profile = np.where(np.arange(20) % 3 == 0, 1e-6, 1.0)
    triangle = np.where(np.arange(190) % 2, 500, 1e-7)
    model = replace(case.model, exchangeabilities=triangle[None], profiles=profile[None] / profile.sum())
    return replace(case, model=model, lengths=case.lengths * scale, extreme=True)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 10.0])
def test_exchangeabilities_and_frequencies_of_very_different_sizes(scale, simd):
    """As with zero exchangeabilities, the relative error grows as the branches shrink."""
    check(ill_conditioned(scale), False, 1e-6 / min(scale, 1))


def test_a_matrix_whose_states_fall_into_two_groups(single):
    case = make_case("GTR20+G2", n_taxa=6)
    rows, columns = np.tril_indices(20, -1)
    triangles = case.model.exchangeabilities * ((rows < 10) == (columns < 10))
    codes = np.where(case.codes == 23, 23, case.codes % 10 + 10 * (np.arange(case.codes.shape[1]) % 2))
    model = replace(case.model, exchangeabilities=triangles)
    check(replace(case, model=model, codes=codes.astype(np.uint8), extreme=True), single, 1e-3 if single else 1e-9)


@pytest.mark.parametrize(("n_tips", "length"), [(30, 1e-3), (120, 1e-6), (400, 1e-2)])
@pytest.mark.parametrize("text", ["LG", "Poisson"])
@pytest.mark.parametrize("tips", ["AARRR", "RRRAA"])
def test_a_wide_polytomy(tips, text, n_tips, length):
    """The tips at one end make a residue negligible that the others then show to be the ancestor's."""
    sequences = {f"t{i}": tips[5 * i // n_tips] for i in range(n_tips)}
    tree = parse_newick("(" + ",".join(f"{name}:{length}" for name in sequences) + ");")
    edges, lengths, _ = reference.graph_of(tree, list(sequences))
    codes = np.array([[reference.LETTERS.index(letter)] for letter in sequences.values()])
    expected = reference.Pruning(reference.Mixture(parse_model(text)), edges, lengths, codes)
    fit = mlmix.fit(sequences, tree, model=text, fixed=True, threads=1)
    assert fit.log_likelihood == pytest.approx(expected.total, abs=1e-8)
    assert fit.ancestors().alignment.sequences == {"Node1": "R"}


def test_a_long_sweep_can_be_interrupted_and_its_workspace_used_again(simd):
    case = make_case("LG+C60", n_taxa=60, n_sites=5, awkward=False)
    chunk = native.Chunk(np.tile(case.codes, 40), np.ones(200))
    task = native.plan_gradient(case.tree.topology, case.lengths), case.engine().mixture, chunk

    def poll():
        raise KeyboardInterrupt

    workspace = native.Workspace(simd, poll)
    with pytest.raises(KeyboardInterrupt):
        workspace.sweep(*task)
    few = *task[:2], native.Chunk(case.codes, np.ones(5))
    np.testing.assert_array_equal(workspace.sweep(*few).sums, native.Workspace(simd).sweep(*few).sums)
