"""Tests of rival trees, against theory, SciPy and plain loops over sites."""

import numpy as np
import p_values
import pytest
from scipy import optimize, stats

from mlmix.compare.rell import resampled_sums
from mlmix.compare.significance import SCALES, approximately_unbiased, compare_sites, paired_p_value


def rivals(leads, n_patterns=150, seed=1):
    """Log-likelihoods (trees, patterns) with these totals, and the patterns' counts."""
    rng = np.random.default_rng(seed)
    values, counts = rng.normal(0, 0.2, (len(leads), n_patterns)), rng.integers(1, 4, n_patterns).astype(float)
    return values + ((np.array(leads) - values @ counts) / counts.sum())[:, None] - rng.gamma(
        5, size=n_patterns
    ), counts


def au_error(p, n_replicates):
    """The standard error of an AU p-value from its replicates, where the boundary between the trees is flat."""
    deviate = stats.norm.isf(p)
    shares = stats.norm.sf(deviate * SCALES**0.5)
    weights = n_replicates * stats.norm.pdf(deviate * SCALES**0.5) ** 2 / (shares * (1 - shares))
    design, contrast = np.column_stack([SCALES**0.5, SCALES**-0.5]), np.array([1, -1])
    return stats.norm.pdf(deviate) * np.sqrt(contrast @ np.linalg.solve(design.T * weights @ design, contrast))


def test_resampled_sums_have_the_moments_of_a_multinomial(trial):
    values, counts = np.array([[1.0, 1, 1], [0, 1, 5]]), np.array([700.0, 200, 100])
    n_draws = np.tile([0, 400], trial.size(4000))
    sums = resampled_sums(values, counts, n_draws, trial.rng)
    np.testing.assert_array_equal(sums[:, 0], n_draws)
    deviations = sums[1::2, 1] - 400 * 0.7
    trial.compare("mean", p_values.equal(p_values.mean(deviations), 0))
    trial.compare("variance", p_values.equal(p_values.mean(deviations**2), 400 * (2.7 - 0.7**2)))


@pytest.mark.parametrize("handicap", [0, 2, 15])
def test_the_paired_test_is_a_z_test_on_the_sites(handicap):
    values, counts = rivals([10, 0])
    differences = np.repeat(values[0] - values[1], counts.astype(int))
    z = stats.ttest_1samp(differences, handicap / counts.sum()).statistic
    assert paired_p_value(*values, counts, handicap) == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert paired_p_value(values[0], values[0] + 1e-3 * np.sin(np.arange(150)), counts, handicap) == 1


@pytest.mark.parametrize("lead", [1, 5, 10])
def test_for_two_trees_every_test_is_the_one_sided_z_test(trial, lead):
    (values, counts), n = rivals([0, lead], 100), trial.size(20_000)
    found, p = compare_sites(values, counts, n, trial.seed()), paired_p_value(*values, counts) / 2
    for name, share in ("RELL", found.rell[0]), ("KH", found.kh[0]), ("AU", found.au[0]):
        error = au_error(p, n) if name == "AU" else np.sqrt(p * (1 - p) / n)
        # A resampled sum of 200 sites is not quite normal.
        trial.compare(name, p_values.equal(p_values.Estimate(share, error), p, bias=0.005))
    for shares in found.rell, found.kh, found.au:
        assert shares.sum() == pytest.approx(1)
    assert found.sh.tolist() == [found.kh[0], 1]


def test_many_trees_against_a_loop_over_sites(trial):
    totals, rng, n = np.array([-4.0, 0, -9, -1, -14]), trial.rng, trial.size(6000)
    values, counts = rivals(totals)
    sites = np.repeat(values, counts.astype(int), axis=1)
    sums = np.array([sites[:, rng.integers(sites.shape[1], size=sites.shape[1])].sum(axis=1) for _ in range(n)])
    centred, found = sums - sites.sum(axis=1), compare_sites(values, counts, n, trial.seed())
    for tree, rival in enumerate([1, 3, 1, 1, 1]):
        kh = np.mean(centred[:, rival] - centred[:, tree] > totals[rival] - totals[tree])
        sh = np.mean(centred.max(axis=1) - centred[:, tree] >= -totals[tree])
        shares, expected = (found.rell[tree], found.kh[tree], found.sh[tree]), (np.mean(sums.argmax(1) == tree), kh, sh)
        trial.compare(f"RELL, KH and SH of tree {tree}", p_values.same_chance(shares, n, expected, n))
    assert np.all(found.kh <= found.sh)
    trial.expect("AU is above RELL", found.rell < found.au)


@pytest.mark.parametrize(("d", "c"), [(1.2, 0.5), (-1.0, 0.2), (2.5, 0.7)])
def test_the_au_fit_is_the_maximum_of_the_binomial_likelihood(trial, d, c):
    def shares(d, c):
        return stats.norm.sf(d * SCALES**0.5 + c / SCALES**0.5)

    assert approximately_unbiased(SCALES, shares(d, c), 10**4)[0] == pytest.approx(stats.norm.sf(d - c))
    draws = trial.rng.binomial(10**4, shares(d, c), size=(trial.size(60), len(SCALES)))
    best = optimize.minimize(
        lambda x: -stats.binom.logpmf(draws[0], 10**4, shares(*x)).sum(), [d, c], method="Nelder-Mead", tol=1e-7
    )
    found, errors = np.transpose([approximately_unbiased(SCALES, wins / 10**4, 10**4) for wins in draws])
    assert stats.norm.isf(found[0]) == pytest.approx(best.x[0] - best.x[1], abs=2e-3)
    # The stated error is asymptotic, and the rarest tree here wins only a few times at each scale.
    squares = p_values.mean(((stats.norm.isf(found) - (d - c)) / errors) ** 2)
    trial.compare("stated error", p_values.equal(squares, 1, bias=0.05))


def test_the_au_test_corrects_the_bias_of_rell(trial):
    """Six trees are equally good, so each p-value should be small only as often as it says."""
    data = trial.rng.normal(size=(trial.size(40), 6, 40))
    found = [compare_sites(values, np.ones(40), 1000, trial.seed()) for values in data]
    rell, au, sh = (np.mean([getattr(tests, name) < 0.1 for tests in found]) for name in ("rell", "au", "sh"))
    trial.expect(f"RELL rejects too often: {rell:.3f}", rell > 0.45)
    trial.expect(f"AU rejects about as often as it says: {au:.3f}", 0.05 < au < 0.3)
    trial.expect(f"SH rejects no more often: {sh:.3f}", sh < 0.14)


def test_like_trees_share_their_results_and_hopeless_ones_are_rejected():
    values, counts = rivals([0, -3, -21, -200])
    alone = compare_sites(values, counts, 2000, 1)
    again = compare_sites(np.vstack([values, values[0] + 1e-8]), counts, 2000, 1)
    assert again.same_as.tolist() == [0, 1, 2, 3, 0]
    for first, second in zip(alone[:4], again[:4], strict=True):
        assert second.tolist() == [*first, first[0]]
    assert alone.au[3] == 0
    assert compare_sites(values[[0, 0]], counts, 2000, 1).au.tolist() == [1, 1]


def test_a_handful_of_wins_gives_no_large_au_value(trial):
    values, counts = rivals([0, -3, -21, -200])
    found = [compare_sites(values[[0, 2]], counts, 2000, trial.seed()).au[1] for _ in range(10)]
    trial.expect(f"the greatest value is small: {max(found):.4f}", max(found) < 0.01)
