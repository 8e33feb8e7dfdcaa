"""The rules of the statistical tests, and the tails of their p-values."""

import numpy as np
import p_values
import pytest
import trials
from scipy import signal, stats

PLUGIN = "-p", "statistical_plugin", "-p", "no:cacheprovider"


def faults_of(*looks):
    """Each look is a list of p-values."""
    remaining = iter(looks)
    return trials.Trial("name", 1).run(lambda trial: trial.compare("p", next(remaining)))


def test_the_shares_of_all_tests_are_within_the_budget():
    assert trials.MOST_TESTS * trials.SHARE <= trials.FALSE_ALARMS <= 1e-3


def test_only_a_second_look_fails_and_comparisons_divide_its_share():
    tiny = 0.6 * trials.SHARE
    assert not faults_of([0.5])
    assert not faults_of([0.0], [1e-4])
    assert faults_of([0.01], [tiny])
    assert not faults_of([0.001, 0.5], [tiny, 0.5])


@pytest.mark.parametrize("values", [[], [np.nan], [0.5, -1]])
def test_a_comparison_needs_valid_p_values(values):
    with pytest.raises(ValueError, match="no valid p-value"):
        faults_of(values)


def test_seeds_tests_and_looks_have_draws_of_their_own():
    again = trials.Trial("a", 1)
    again.start_second_look()
    found = [each.seed() for each in (trials.Trial("a", 1), trials.Trial("a", 2), trials.Trial("b", 1), again)]
    assert len(set(found)) == 4
    assert (trials.Trial("a", 1).seed(), again.size(10)) == (found[0], 10 * trials.SECOND_EFFORT)


def test_pytest_marks_seeds_and_repeats_statistical_tests(pytester):
    pytester.makepyfile(
        """
        def test_unlucky(trial):
            trial.compare("p", 0.5 if trial.effort > 1 else 0.0)

        def test_wrong(trial):
            trial.compare("p", 0.0)

        def test_untrue(trial):
            trial.expect("it", False)

        def test_without_a_comparison(trial):
            pass

        def test_plain():
            pass
        """
    )
    result = pytester.runpytest(*PLUGIN, "-m", "statistical", "--seed", "7")
    result.assert_outcomes(passed=1, failed=3, deselected=1)
    result.stdout.fnmatch_lines(["*With --seed 7, at the second look*", "*second look: *test_unlucky"])


def test_more_tests_than_the_budget_has_shares_are_refused(pytester, monkeypatch):
    monkeypatch.setattr(trials, "MOST_TESTS", 1)
    pytester.makepyfile("def test_a(trial): trial.compare('p', 1)\ndef test_b(trial): trial.compare('p', 1)")
    result = pytester.runpytest(*PLUGIN, "-k", "test_a")
    assert result.parseoutcomes()["errors"] == 1
    result.stdout.fnmatch_lines(["*Raise MOST_TESTS*"])


CHANCES = np.array([0.4, 0.3, 0.2, 0.08, 0.015, 0.004, 0.001])


def sticky_draws(rng, chances):
    """A Markov chain that repeats its last draw at two steps in five."""
    return rng.choice(len(chances), 1200, p=chances)[np.cumsum(rng.random(1200) < 0.6) % 1200]


def autoregression(rng):
    return signal.lfilter([1], [1, -0.7], rng.normal(size=1500))


def of_signs(changes):
    return p_values.symmetric(changes.sum() / np.sqrt(changes @ changes))


# Each gives a p-value from draws that are right, or wrong by the given amount.
KINDS = {
    "binomial": lambda rng, fault: p_values.binomial(rng.binomial(200, 0.1 + 0.3 * fault), 200, 0.1),
    "same chance": lambda rng, fault: p_values.same_chance(
        rng.binomial(400, 0.2 + 0.4 * fault) / 400, 400, rng.binomial(200, 0.2) / 200, 200
    ),
    "heavy tails": lambda rng, fault: of_signs(rng.standard_t(3, 200) + 2 * fault),
    "rare cells": lambda rng, fault: p_values.multinomial(rng.choice(7, 600, p=np.roll(CHANCES, fault)), CHANCES),
    "sticky cells": lambda rng, fault: p_values.multinomial_of_chain(
        sticky_draws(rng, np.roll(CHANCES, fault)), CHANCES
    ),
    "skewed mean": lambda rng, fault: p_values.equal(p_values.mean(rng.exponential(1 + fault, 600)), 1),
    "chain's mean": lambda rng, fault: p_values.equal(p_values.mean_of_chain(autoregression(rng) + 2 * fault), 0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_p_values_are_no_smaller_than_they_should_be_and_find_faults(trial, kind):
    found = np.array([KINDS[kind](trial.rng, 0) for _ in range(trial.size(500))])
    for level in 0.1, 0.01, 0.001:
        # Approximate p-values may be small a quarter more often than exact ones.
        trial.compare(f"at {level}", stats.binom.sf(np.sum(found < level) - 1, len(found), 1.25 * level))
    trial.expect_rejection("the fault", KINDS[kind](trial.rng, 1))
