"""A profile for each site, against a one-class reference for each site."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
from conftest import assert_sums, make_case, site_log_likelihoods
from numpy.testing import assert_allclose, assert_array_equal

from mlmix.likelihood.binary_tree import from_binary, to_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.gradient import differentiate
from mlmix.likelihood.parameters import ParameterVector
from mlmix.likelihood.sites import reconstruct_ancestors, summarize_sites
from mlmix.likelihood.surrogate import make_surrogate
from mlmix.models.strings import parse_model

MODELS = ["LG+I+G2", "Poisson+I+G2"]


@cache
def sitewise(text):
    """Profiles like C60's, which are sharp. Equal columns get both equal and different ones."""
    case, rng = make_case(text, n_sites=25), np.random.default_rng(3)
    mixed = rng.dirichlet(np.full(60, 0.02), case.codes.shape[1]) @ parse_model("C60").profiles
    mixed[-3:] = mixed[:3]
    return case, mixed


def by_site(case, profiles, model=None, edges=None, lengths=None):
    edges, lengths = (case.edges, case.lengths) if edges is None else (edges, lengths)
    mixtures = (reference.Mixture(replace(model or case.model, profiles=row[None])) for row in profiles)
    return [reference.Pruning(mixture, edges, lengths, case.codes[:, [i]]) for i, mixture in enumerate(mixtures)]


@cache
def expected(text):
    """Each site's log-likelihood, and its derivatives in the lengths and then the parameters."""
    case, profiles = sitewise(text)
    parameters, sites = ParameterVector(case.model), by_site(case, profiles)
    slopes = list(np.hstack([site.slopes for site in sites]))
    for shift in np.eye(len(parameters.range().start)) * 1e-4:
        up, down = (by_site(case, profiles, parameters.model_at(parameters.range().start + s * shift)) for s in (1, -1))
        slopes.append([(a.total - b.total) / 2e-4 for a, b in zip(up, down, strict=True)])
    return np.array([site.total for site in sites]), np.array(slopes)


@cache
def crowded():
    case = make_case("Poisson+G2", n_taxa=150, n_sites=40, awkward=False)
    profiles = np.random.default_rng(4).dirichlet(np.ones(20), 40)
    return case, profiles, np.hstack([site.slopes for site in by_site(case, profiles)])


def test_blocks_that_are_split_to_stay_in_cache(single):
    case, profiles, slopes = crowded()
    engine = Engine(Dataset(case.alignment, site_profiles=profiles), case.model, single=single)
    assert_sums(differentiate(engine, case.tree).gradient, slopes, 1e-3 if single else 1e-9)


def engine_of(text, single=False):
    case, profiles = sitewise(text)
    return Engine(Dataset(case.alignment, site_profiles=profiles), case.model, single=single)


@pytest.mark.parametrize("text", MODELS)
def test_likelihoods_and_derivatives(text, single):
    case, engine, (sites, slopes) = sitewise(text)[0], engine_of(text, single), expected(text)
    assert engine.dataset.n_patterns <= case.codes.shape[1] - 3
    for each in engine, make_surrogate(engine, case.tree, 0.3)[0]:
        assert_allclose(site_log_likelihoods(each, case.tree), sites, rtol=0, atol=2e-3 if single else 1e-10)
    found = differentiate(engine, case.tree, ParameterVector(case.model))
    assert_sums(found.gradient, slopes, 2e-4 if single else 1e-8)


@cache
def after_a_move(text):
    case, profiles = sitewise(text)
    moves, five = reference.all_moves(case.edges)[[7]], np.array([[0.1, 0.02, 0.3, 0.05, 0.2]])
    edges, lengths = reference.regraft(case.edges, case.lengths, moves[0])
    return moves, five, by_site(case, profiles, None, edges, np.append(five, lengths[5:]))


@pytest.mark.parametrize("text", MODELS)
def test_moves(text, single):
    (moves, five, after), tolerance = after_a_move(text), 5e-4 if single else 1e-10
    scores = engine_of(text, single).score_local_branches(sitewise(text)[0].tree, moves, five)
    assert_sums(scores.gains[0], np.array([site.total for site in after]) - expected(text)[0], tolerance)
    assert_sums(scores.gradients[0], np.hstack([site.slopes[:5] for site in after]), tolerance)


@pytest.mark.parametrize("text", MODELS)
def test_site_outputs(text):
    case, profiles = sitewise(text)
    dataset, tree = engine_of(text).dataset, from_binary(case.tree, case.names)
    summary = summarize_sites(dataset, case.model, tree)
    assert_array_equal(summary.profiles, profiles)
    assert_allclose(summary.log_likelihoods, expected(text)[0], rtol=0, atol=1e-10)
    ancestors, conversion = reconstruct_ancestors(dataset, case.model, tree), to_binary(tree, case.names)
    sites = by_site(case, profiles, None, conversion.tree.topology.ends.reshape(-1, 2), conversion.tree.lengths)
    for node, found in zip(conversion.nodes[ancestors.nodes], ancestors.probabilities, strict=True):
        assert_allclose(found, np.vstack([site.states[node] for site in sites]), atol=1e-6)


def test_the_cache_changes_no_bit():
    case = make_case("LG+G2", n_taxa=5, n_sites=1200)
    profiles = np.random.default_rng(1).dirichlet(np.ones(20), case.codes.shape[1])
    found = []
    for cache_bytes in 0, 2e6, np.inf:
        engine = Engine(Dataset(case.alignment, None, 2, profiles, cache_bytes), case.model)
        found += [differentiate(engine, case.tree).gradient for _ in range(2)]
    assert len(engine.blocks) == 3
    assert all(np.array_equal(found[0], other) for other in found[1:])
