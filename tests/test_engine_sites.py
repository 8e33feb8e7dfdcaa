"""Posteriors of classes, rates and ancestral states."""

from functools import cache

import numpy as np
import pytest
import reference
from conftest import make_case
from numpy.testing import assert_allclose, assert_array_equal

from mlmix._native import sweep as native
from mlmix.data.newick import parse_newick
from mlmix.likelihood.binary_tree import from_binary
from mlmix.likelihood.sites import NODES_AT_ONCE, reconstruct_ancestors, summarize_sites

CASES = [("LG", 0), ("UL3+G4", 0), ("UL3+I+R2", 0.6), ("EX2", 1.0), ("LG4X+I", 0), ("C20", 0), ("C10+I", 0.6)]
SHAPES = {
    "unrooted": "((t3:.1,t1:.2):.3,t4:.4,((t0:.15,t5:.25):.35,t2:.05):.45);",
    "rooted": "(((t3:.1,t1:.2):.3,t4:.4):.07,((t0:.15,t5:.25):.35,t2:.05):.45);",
    "polytomies": "((t3:.1,t1:.2,t0:.3):.3,t4:.4,t5:.25,t2:.05);",
    "one-child nodes": "(((((((t3:.1):.1):.2,t1:.2):.3):.1,(t4:.4,t0:.15,t5:.25):.35):.2,t2:.3):.1);",
}


@cache
def on_shape(text, labelled, shape):
    case, tree = make_case(text, n_taxa=6, labelled=labelled), parse_newick(SHAPES[shape])
    edges, lengths, numbers = reference.graph_of(tree, case.names)
    return case, tree, case.pruning(edges, lengths), numbers


@pytest.mark.parametrize("shape", ["rooted", "polytomies"])
@pytest.mark.parametrize(("text", "labelled"), CASES)
def test_site_summaries(text, labelled, shape, simd):
    case, tree, expected, _ = on_shape(text, labelled, shape)
    mixture, still = case.mixture, expected.still_posteriors.sum(axis=2)
    by_class = still + [expected.posteriors[mixture.classes == k].sum(axis=0) for k in range(len(still))]
    by_category = [expected.posteriors[mixture.categories == c].sum(axis=0) for c in np.unique(mixture.categories)]
    if mixture.invariant:
        by_category.insert(0, still.sum(axis=0))
    found = summarize_sites(case.dataset(), case.model, tree)
    assert_allclose(found.log_likelihoods, expected.sites, rtol=0, atol=1e-10)
    assert_allclose(found.class_posteriors, by_class.T, rtol=1e-9)
    assert_allclose(found.category_posteriors, np.transpose(by_category), rtol=1e-9)
    assert_allclose(found.rates, mixture.rates @ expected.posteriors, rtol=1e-9)
    assert_allclose(found.profiles, by_class.T @ case.model.profiles, rtol=1e-9)


@pytest.mark.parametrize("text", ["UL3+I+G4", "LG4X+I", "C20"])
def test_a_column_without_data_gives_back_the_prior(text):
    case = make_case(text)
    found = summarize_sites(case.dataset(), case.model, from_binary(case.tree, case.names))
    site = np.flatnonzero((case.codes == reference.LETTERS.index("-")).all(axis=0))[0]
    assert found.log_likelihoods[site] == pytest.approx(0, abs=1e-13)
    assert found.rates[site] == pytest.approx(1, abs=1e-12)
    assert_allclose(found.class_posteriors[site], case.mixture.class_weights, rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("text", "labelled"), CASES)
def test_ancestral_states(text, labelled, shape, simd):
    case, tree, expected, numbers = on_shape(text, labelled, shape)
    found = reconstruct_ancestors(case.dataset(), case.model, tree)
    assert_array_equal(found.nodes, np.unique(tree.parents[:-1]))
    # The probabilities are stored as floats.
    assert_allclose(found.probabilities, [expected.states[numbers[n]] for n in found.nodes], rtol=3e-7, atol=1e-12)


def test_more_ancestors_than_one_program_holds(simd):
    case = make_case("EX2+I", n_taxa=NODES_AT_ONCE + 10, n_sites=5)
    tree = from_binary(case.tree, case.names)
    edges, lengths, numbers = reference.graph_of(tree, case.names)
    expected, found = case.pruning(edges, lengths).states, reconstruct_ancestors(case.dataset(), case.model, tree)
    assert_allclose(found.probabilities, [expected[numbers[n]] for n in found.nodes], rtol=3e-7, atol=1e-12)


@pytest.mark.parametrize(("text", "labelled"), CASES)
def test_posteriors_and_states_in_both_precisions(text, labelled, single):
    case, tolerance = make_case(text, labelled=labelled), 3e-4 if single else 1e-11
    engine, nodes = case.engine(single), np.arange(7, 12, dtype=np.int32)
    (part,), patterns = engine.blocks, engine.dataset.site_patterns
    plain = engine.sweep(native.plan_likelihood(case.tree.topology, case.lengths), part, posteriors=True)
    assert_allclose(plain.posteriors[:, patterns], case.expected.posteriors, rtol=0, atol=tolerance)
    ratios = engine.sweep(native.plan_states(case.tree.topology, case.lengths, nodes), part, ratios=True).ratios
    states = ratios[1:, patterns].reshape(len(nodes), 20, -1).swapaxes(1, 2) + case.expected.still_posteriors.sum(0)
    assert_allclose(states, [case.expected.states[node] for node in nodes], rtol=0, atol=tolerance)
