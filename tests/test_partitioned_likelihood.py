"""The partitioned likelihood against NumPy on each gene alone, and resampling within partitions."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
from conftest import assert_sums, make_case, site_log_likelihoods
from numpy.testing import assert_allclose, assert_array_equal
from test_seams import PROTOCOL

from mlmix.compare.significance import compare_sites
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.likelihood.binary_tree import from_binary
from mlmix.likelihood.dataset import Dataset, PartitionedDataset
from mlmix.likelihood.partitioned import PartitionedLikelihood
from mlmix.likelihood.resampling import Replicates
from mlmix.likelihood.sites import reconstruct_ancestors, summarize_sites
from mlmix.models.partitioned import PartitionedModel
from mlmix.search.fitting import fit_all
from mlmix.search.optimize import Ascent

MODELS = "LG+FO+G4", "UL3+I+G2", "WAG", "LG+C10+F+G4"


class Genes:
    """Genes with their own models, rates and taxa, whose sites are shuffled in the alignment."""

    def __init__(self, texts):
        cases = [make_case(text, n_sites=20 + 5 * n, seed=n) for n, text in enumerate(texts)]
        self.tree, sizes = cases[0].tree, [case.codes.shape[1] for case in cases]
        free = PartitionedModel.of([case.model for case in cases], sizes)
        rates = np.linspace(0.4, 2, len(cases))
        self.rates = rates / (rates @ free.shares)
        self.model = free.with_models([replace(m, rate=r) for m, r in zip(free.models, self.rates, strict=True)])
        self.site_partitions = np.random.default_rng(1).permutation(np.repeat(range(len(cases)), sizes))
        codes, self.cases = np.empty((7, sum(sizes)), dtype=np.uint8), []
        for n, (case, rate) in enumerate(zip(cases, self.rates, strict=True)):
            own = np.where((np.arange(7) % 4 == n)[:, None] & (n > 0), MISSING, case.codes).astype(np.uint8)
            codes[:, self.site_partitions == n] = own
            self.cases.append(replace(case, codes=own, edges=cases[0].edges, lengths=cases[0].lengths * rate))
        self.alignment = Alignment(cases[0].names, codes)

    def dataset(self, threads=1):
        return PartitionedDataset(self.alignment, self.site_partitions, threads)

    def likelihood(self, threads=1, single=False):
        return PartitionedLikelihood(self.dataset(threads), self.model, single=single)

    def joined(self, by_gene):
        """Values for the sites in the alignment's order, along the last axis."""
        return np.concatenate(by_gene, axis=-1)[..., np.argsort(np.argsort(self.site_partitions, kind="stable"))]


@cache
def genes(texts=MODELS):
    return Genes(texts)


def test_it_has_all_of_the_protocol():
    assert all(hasattr(genes().likelihood(), name) for name in PROTOCOL)


def test_values_and_derivatives_in_the_shared_lengths():
    found, expected = genes().likelihood(), [case.expected for case in genes().cases]
    assert_allclose(site_log_likelihoods(found, genes().tree), genes().joined([e.sites for e in expected]), atol=1e-10)
    slopes = genes().joined([each.slopes * rate for each, rate in zip(expected, genes().rates, strict=True)])
    derivatives = found.derivatives(genes().tree)
    assert_sums(derivatives.gradient, slopes, 1e-10)
    assert_sums(derivatives.curvature, slopes**2, 1e-9)


@pytest.mark.parametrize("sites", [None, "two genes"])
def test_derivatives_in_the_parameters_are_finite_differences(sites):
    likelihood, tree = genes().likelihood(), genes().tree
    if sites:
        likelihood = likelihood.of_sites(np.flatnonzero(genes().site_partitions % 2)).with_precision(single=False)
    start, lower, upper = likelihood.parameter_range()
    gradient = likelihood.derivatives(tree, in_parameters=True).gradient[len(tree.lengths) :]
    for index in np.flatnonzero(lower < upper):
        ends = [likelihood.with_parameters(start + h * np.eye(len(start))[index]) for h in (1e-5, -1e-5)]
        slope = (ends[0].log_likelihood(tree) - ends[1].log_likelihood(tree)) / 2e-5
        assert gradient[index] == pytest.approx(slope, abs=2e-4)
        assert ends[0].model.shares @ [each.rate for each in ends[0].model.models] == pytest.approx(1)
    assert not gradient[lower == upper].any()


def test_moves_gain_what_they_do_in_the_reference():
    base = genes(MODELS[1:3])
    edges, moves = base.cases[0].edges, reference.all_moves(base.cases[0].edges)[::7].copy()
    lengths = np.random.default_rng(1).choice([0.003, 0.04, 0.3], (len(moves), 5))
    trees = [reference.regraft(edges, base.tree.lengths, move) for move in moves]

    def gains(trees):
        by_gene = zip(base.cases, base.rates, strict=True)
        return base.joined(
            [np.array([c.pruning(e, t * r).sites for e, t in trees]) - c.expected.sites for c, r in by_gene]
        )

    assert_sums(base.likelihood().score_spr_moves(base.tree, moves), gains(trees), 1e-10)
    fitted = gains([(edges, np.append(five, old[5:])) for (edges, old), five in zip(trees, lengths, strict=True)])
    assert_sums(base.likelihood().score_local_branches(base.tree, moves, lengths).gains, fitted, 1e-10)
    counts = base.likelihood().pattern_counts
    (squares,) = base.likelihood().sum_over_pattern_gains(base.tree, moves, lengths, lambda n, x: [x**2 @ counts[n]])
    assert_sums(squares, fitted**2, 1e-9)


def test_surrogates_are_exact_on_their_tree_and_estimates_come_back():
    whole, tree = genes().likelihood(threads=2), genes().tree
    surrogate, score = whole.surrogate(tree, 0.1)
    narrowed = whole.narrowed(tree)
    assert whole.is_whole and not narrowed.is_whole and narrowed.widened().is_whole
    values = [score, surrogate.log_likelihood(tree), narrowed.log_likelihood(tree)]
    assert_allclose(values, genes().likelihood().log_likelihood(tree), rtol=1e-6)
    moved = whole.with_parameters(np.clip(whole.parameter_range().start + 0.3, *whole.parameter_range()[1:]))
    assert whole.with_estimates(moved.pack_estimates()).log_likelihood(tree) == moved.log_likelihood(tree) != score


def test_solving_weights_of_classes_with_their_own_rates_keeps_the_meaning_of_the_lengths():
    base = genes(("MX16+FW+G2", "LG+G2"))
    best = base.likelihood().with_best_weights(base.tree, 1e-6)
    assert best.gain > 1 and abs(best.stretch - 1) > 1e-3
    stretched = base.tree.with_lengths(base.tree.lengths * best.stretch)
    assert best.likelihood.log_likelihood(stretched) == pytest.approx(best.log_likelihood, abs=1e-3)
    assert base.model.shares @ [each.rate for each in best.likelihood.model.models] == pytest.approx(1)


def test_a_fit_ends_where_nothing_is_left_to_gain():
    fitted = fit_all(genes().likelihood(single=True), genes().tree, tolerance=1e-4, rough=True, exact=True)
    assert fitted.log_likelihood == pytest.approx(fitted.likelihood.log_likelihood(fitted.tree), abs=1e-3)
    ascent = Ascent(fitted.likelihood, fitted.tree, with_model=True)
    assert ascent.run(ascent.evaluate(), 1e-6).value < fitted.log_likelihood + 0.05


def test_sites_and_ancestors_are_those_of_each_gene_alone():
    base = genes()
    tree = from_binary(base.tree, base.alignment.names)
    whole = summarize_sites(base.dataset(), base.model, tree)
    ancestors = reconstruct_ancestors(base.dataset(), base.model, tree).probabilities
    assert base.model.class_names[:3] == ("LG", "UL3:Q1", "UL3:Q2") and whole.category_posteriors.shape[1] == 5
    assert_allclose(whole.class_posteriors.sum(axis=1), 1)
    for n, (case, rate) in enumerate(zip(base.cases, base.rates, strict=True)):
        own_tree, sites = from_binary(case.tree, case.names), base.site_partitions == n
        alone, first = summarize_sites(Dataset(case.alignment), case.model, own_tree), int(n != 1)
        assert_allclose(whole.rates[sites], alone.rates * rate)
        assert_allclose(whole.profiles[sites], alone.profiles, atol=1e-12)
        assert_allclose(
            whole.class_posteriors[sites][:, base.model.class_places[n]], alone.class_posteriors, atol=1e-12
        )
        categories = whole.category_posteriors[sites][:, first : first + alone.category_posteriors.shape[1]]
        assert_allclose(categories, alone.category_posteriors, atol=1e-12)
        expected = reconstruct_ancestors(Dataset(case.alignment), case.model, own_tree).probabilities
        assert_allclose(ancestors[:, sites], expected, atol=1e-6)


def test_every_replicate_keeps_each_partitions_number_of_sites():
    blocks = [np.array([3.0, 1, 4]), np.array([9.0, 2]), np.array([5.0, 1])]
    replicates = Replicates(blocks, [2, 1], 50, 1)
    counts = np.array([replicates.counts(row) for row in range(51)])
    assert_array_equal(np.add.reduceat(counts, [0, 5], axis=1), [[19, 6]] * 51)
    assert np.ptp(counts[:, :3].sum(axis=1)) > 0


def test_tests_of_trees_resample_within_partitions():
    """Each partition's sites agree, so only the share of the partitions could vary."""
    values, counts = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]]), np.array([30.0, 25, 20, 25])
    assert 0.7 < compare_sites(values, counts, 1000, 1).rell[0] < 0.95
    assert compare_sites(values, counts, 1000, 1, partition_sizes=np.array([55, 45])).rell.tolist() == [1, 0]


def test_rounding_the_draws_of_tiny_partitions_does_not_bias_the_au_test(trial):
    """Sums of many sites are nearly normal, so AU is RELL for two trees."""
    rng = np.random.default_rng(1)
    leads = rng.normal(size=300) + np.repeat(np.tile([3, -3], 50), 3)
    values = np.array([leads - leads.mean() - 0.03, np.zeros(300)])
    found = compare_sites(values, np.ones(300), trial.size(5000), trial.seed(), partition_sizes=np.full(100, 3))
    trial.expect("AU is RELL", 0.2 < found.rell[0] < 0.32 and abs(found.au[0] - found.rell[0]) < 0.04)
