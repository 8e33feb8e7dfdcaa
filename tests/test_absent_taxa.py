"""Blocks of patterns that lack some taxa, which the kernel sweeps on the induced tree."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import reference
from conftest import assert_sums, make_case, site_log_likelihoods
from numpy.testing import assert_allclose, assert_array_equal

from mlmix._native import sweep as native
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.taxon_runs import taxon_runs
from mlmix.models.strings import parse_model
from mlmix.search.local_branches import first_lengths
from mlmix.search.recombine import score_regions
from mlmix.search.tree_space import TreeSpace


def without(case, taxa):
    codes = case.codes.copy()
    codes[list(taxa)] = MISSING
    return replace(case, codes=codes)


@pytest.mark.parametrize("text", ["EX2+I+G2", "C10+G1"])
def test_the_likelihood_and_its_gradient_with_any_taxa_absent(text):
    whole = make_case(text, n_taxa=6, n_sites=50)
    for absent in (taxa for n in range(1, 7) for taxa in combinations(range(6), n)):
        case = without(whole, absent)
        assert_allclose(site_log_likelihoods(case.engine(), case.tree), case.expected.sites, atol=1e-11)
        assert_sums(case.engine().derivatives(case.tree).gradient, case.expected.slopes, 1e-11)


@pytest.mark.parametrize("absent", [[0], [1, 4], [0, 2, 3], [1, 2, 3, 5, 6], [0, 1, 2, 3, 4, 5]], ids=str)
def test_moves_gain_what_they_do_in_the_reference(absent):
    case = without(make_case("LG+G2", n_sites=6, awkward=False), absent)
    moves = reference.all_moves(case.edges)
    lengths = np.random.default_rng(1).choice([0.003, 0.04, 0.3], (len(moves), 5))
    trees = [reference.regraft(case.edges, case.lengths, move) for move in moves]
    plain = np.array([case.pruning(*tree).sites for tree in trees]) - case.expected.sites
    assert_sums(case.engine().score_spr_moves(case.tree, moves), plain, 1e-11)
    fitted = [case.pruning(edges, np.append(five, old[5:])) for (edges, old), five in zip(trees, lengths, strict=True)]
    found = case.engine().score_local_branches(case.tree, moves, lengths)
    assert_sums(found.gains, np.array([each.sites for each in fitted]) - case.expected.sites, 1e-11)
    assert_sums(found.gradients, np.array([each.slopes[:5] for each in fitted]), 1e-11)


def supermatrix(text, n_taxa=70, sizes=(300, 170, 500, 260)):
    """Genes that each lack about half of the taxa."""
    case, rng = make_case(text, n_taxa=n_taxa, n_sites=sum(sizes), awkward=False), np.random.default_rng(3)
    absent = np.repeat(rng.random((n_taxa, len(sizes))) < 0.5, sizes, axis=1)
    return replace(case, codes=np.where(absent, MISSING, case.codes).astype(np.uint8))


@pytest.mark.parametrize("text", ["LG+FO+I+G4", "LG4X"])
def test_blocks_that_follow_the_genes_give_what_mixed_blocks_do(text, single):
    case = supermatrix(text)
    mixed, tree, space = case.engine(single), case.tree, TreeSpace(case.alignment)
    by_gene = Engine(case.dataset().arranged_for(case.model), case.model, single=single)
    assert all((block.codes == MISSING).all(axis=1).sum() > 20 for block in by_gene.blocks)
    assert not any((block.codes == MISSING).all(axis=1).sum() > 10 for block in mixed.blocks)
    moves = np.concatenate([space.nni_moves(tree.topology), space.spr_moves(tree.topology, 8, 100)])
    donor = space.bionj()

    def results(engine):
        derivatives = engine.derivatives(tree, in_parameters=True)
        local = engine.score_local_branches(tree, moves, first_lengths(tree, moves, 0.01))
        regions = list(score_regions(engine, tree, donor).values())
        values = site_log_likelihoods(engine, tree), engine.score_spr_moves(tree, moves), regions
        return [*values, derivatives.gradient, derivatives.curvature, *local]

    for found, expected in zip(results(by_gene), results(mixed), strict=True):
        assert_allclose(found, expected, rtol=2e-3 if single else 1e-9, atol=0.05 if single else 1e-8)
    surrogate, score = by_gene.surrogate(tree, 0.1)
    assert surrogate.log_likelihood(tree) == pytest.approx(score, rel=1e-6)


def test_sites_keep_their_own_profiles_in_blocks_that_follow_the_genes():
    case = supermatrix("LG+G2", n_taxa=12)
    dataset = Dataset(case.alignment, site_profiles=np.random.default_rng(2).dirichlet(np.ones(20), 1230))
    arranged = dataset.arranged_for(case.model)
    assert arranged is not dataset
    found, expected = (site_log_likelihoods(Engine(each, case.model), case.tree) for each in (arranged, dataset))
    assert_allclose(found, expected, atol=1e-10)


def test_absent_taxa_need_no_matrices(simd):
    case = make_case("LG", n_taxa=400, n_sites=8, awkward=False)
    program, sizes = native.plan_gradient(case.tree.topology, case.lengths), []
    for engine in case.engine(), without(case, range(10, 400)).engine():
        workspace = native.Workspace(simd)
        workspace.sweep(program, engine.mixture, engine.blocks[0].chunk)
        sizes.append(workspace.n_bytes)
    assert sizes[1] < sizes[0] / 5


def test_runs_are_the_genes_even_if_sequences_are_partial():
    codes = supermatrix("LG").codes
    codes[::9, 20:90] = codes[1::9, 800:860] = MISSING
    assert_array_equal(taxon_runs(codes, 512), np.repeat(range(4), [300, 170, 500, 260]))


def test_there_are_no_runs_where_they_would_not_pay():
    case = supermatrix("LG")
    assert taxon_runs(case.codes[:, np.random.default_rng(1).permutation(1230)], 512) is None
    assert taxon_runs(make_case("LG", n_taxa=70, n_sites=1230, awkward=False).codes, 512) is None
    dataset = Dataset(Alignment(case.names, case.codes))
    assert dataset.arranged_for(parse_model("LG+C20")) is dataset
