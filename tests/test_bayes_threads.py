"""The threads of one chain change none of its draws, and their sums agree with NumPy's."""

import os
import signal

import numpy as np
import p_values
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import mlmix
from mlmix._native.site_sums import RatedSites, SiteRows
from mlmix._native.team import Team
from mlmix.bayes.chain_file import format_block
from mlmix.bayes.memory import Extra, plan_chains
from mlmix.bayes.sampler import Sampler, pack_chain
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.newick import parse_newick
from mlmix.run.instruction_set import instruction_set
from mlmix.run.resources import Resources


@pytest.fixture(scope="module")
def alignment():
    """With enough sites for several tasks of every kind, and for two groups of classes."""
    tree = parse_newick("((a:0.3,b:0.9):0.1,(c:0.8,d:0.2):0.2,(e:0.5,f:0.7):0.05);")
    return mlmix.simulate(tree, model="LG+C10+G4{0.8}", sites=3100, seed=1).alignment


def sampler_of(text, alignment):
    return Sampler(parse_bayesian(text, "hierarchical"), alignment, None)


@pytest.mark.parametrize("text", ["CAT", "CAT-GTR", "CAT-GTR{30}", "CAT{12}+BP", "BP", "MAX-LG+Gc", "C10+G4", "LG4X"])
def test_threads_change_no_draw(alignment, text):
    sampler, blocks = sampler_of(text, alignment), set()
    for threads in 1, 2, 5:
        chain = sampler.chain(1, 2, None, threads)
        blocks.add(format_block(sampler.advance(chain), pack_chain(chain)))
        assert chain.team.size == threads and chain.team.shared_seconds > 0
    assert len(blocks) == 1


@pytest.mark.parametrize(
    ("threads", "n_chains", "expected"), [(2, 2, (2, 1)), (8, 2, (2, 4)), (3, 1, (1, 3)), (2, 4, (2, 1))]
)
def test_threads_beyond_the_chains_are_shared_among_them(alignment, threads, n_chains, expected):
    pool = plan_chains([sampler_of("CAT", alignment)], n_chains, Resources(threads, 8 << 30, None), Extra()).pool
    assert (pool.processes, pool.threads_each if pool.processes > 1 else pool.threads) == expected


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_drops_a_team_without_waiting_for_its_threads():
    teams = [Team(instruction_set(), 3)]
    if not (child := os.fork()):
        signal.alarm(20)
        teams.clear()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("n_classes", [1, 40, 4000])
def test_sums_over_sites_agree_with_numpy(n_classes):
    rng = np.random.default_rng(1)
    values, factors = rng.random((2500, 7)) * (rng.random((2500, 7)) < 0.4), rng.random(2500)
    classes, by_class = rng.integers(n_classes, size=2500, dtype=np.int32), rng.random((n_classes, 7))
    rows, scaled, matrix = (
        SiteRows(Team(instruction_set(), 2), values, factors),
        values * factors[:, None],
        rng.random((7, 7)),
    )
    assert_allclose(rows.sum_by_class(classes, n_classes), (classes == np.arange(n_classes)[:, None]) @ scaled)
    assert_allclose(rows.dot_by_class(classes, by_class), np.sum(scaled * by_class[classes], axis=1))
    assert_allclose(rows.times(matrix), scaled @ matrix)


@pytest.mark.parametrize("n_columns", [1, 2501], ids=["shared", "by site"])
def test_sums_over_rate_categories_agree_with_numpy(n_columns):
    rng = np.random.default_rng(1)
    events, exposures = rng.poisson(rng.exponential(20, 2501)).astype(float), rng.exponential(30, 2501)
    weights, rates = rng.dirichlet(np.ones(3), n_columns).T, rng.exponential(size=(3, n_columns)) * [[1], [1], [0]]
    terms = np.log(weights) + special.xlogy(events, rates) - rates * exposures
    sites = RatedSites(Team(instruction_set(), 2), events, exposures)
    assert sites.log_likelihood(weights, rates) == pytest.approx(special.logsumexp(terms, axis=0).sum(), rel=1e-12)
    sure = special.softmax(terms, axis=0).max(axis=0) > 1 - 1e-9
    assert_array_equal(sites.draw_categories(weights, rates, 1)[sure], terms.argmax(axis=0)[sure])


def test_rate_categories_are_drawn_by_their_posterior(trial):
    n, weights, rates = trial.size(5000), np.array([[0.2], [0.5], [0.3]]), np.array([[0.3], [1.0], [2.5]])
    drawn = RatedSites(Team(instruction_set(), 2), np.full(n, 2.0), np.full(n, 1.5)).draw_categories(
        weights, rates, trial.seed()
    )
    expected = (weights * rates**2 * np.exp(-1.5 * rates)).ravel()
    trial.compare("categories", p_values.multinomial_of_chain(drawn, expected / expected.sum()))
