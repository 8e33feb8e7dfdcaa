"""`compare_trees` and `mlmix test-trees`."""

from pathlib import Path

import numpy as np
import p_values
import pytest
from commands import record
from test_significance import au_error

import mlmix
from mlmix.compare.significance import compare_sites
from mlmix.data import newick, nexus_tree
from mlmix.data.readers import read_trees

TRUTH = "((a:.2,b:.3):.3,(c:.2,d:.1):.02,(e:.3,f:.2):.1);"
TREES = ["((a,e),(c,d),(b,f));", TRUTH, "(((a,b),c),d,(e,f));", "((a,b),c,d,(e,f));", "(f,(e,((d,c),(b,a))));"]
COMMAND = "test-trees x.fasta --trees x.nwk -m EX2+G2 --replicates 2000 --seed 1 --threads 1"


@pytest.fixture
def alignment(run):
    simulated = mlmix.simulate(TRUTH, model="EX2+G4{1}", sites=200, seed=2).alignment
    Path("x.fasta").write_text(simulated.fasta())
    Path("x.nwk").write_text("\n".join(TREES))
    return simulated


def test_each_tree_is_fitted_and_tested_in_order(run, alignment):
    summary, trees = run(f"{COMMAND} --site-lnl").out, record("x.test-trees")["trees"]
    fits = [mlmix.fit(alignment, tree, model="EX2+G2") for tree in [*TREES[:4], TRUTH]]
    sites = np.array([fit.sites().log_likelihoods for fit in fits])
    np.testing.assert_allclose([tree["log_likelihood"] for tree in trees], sites.sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(np.loadtxt("x.test-trees.sitelh", skiprows=1, usecols=range(1, 201)), sites, atol=1e-6)
    assert (trees[0]["p_au"] < 0.001, trees[4]["same_as"], trees[4]["p_au"]) == (True, 2, trees[1]["p_au"])
    assert summary.splitlines()[1].endswith("rejected")
    assert [tree.splits() for tree in read_trees("x.test-trees.trees")] == [fit.tree.splits() for fit in fits]
    same = mlmix.compare_trees(alignment, TREES, model="EX2+G2", replicates=2000, seed=1, threads=1)
    assert [tree.p_au for tree in same.trees] == [tree["p_au"] for tree in trees]


def test_the_p_values_are_those_of_the_sites_likelihoods(trial, run, alignment):
    n = trial.size(8000)
    run(f"{COMMAND} --replicates {n} --seed {trial.seed()} --site-lnl --no-report --force")
    trees, sites = record("x.test-trees")["trees"], np.loadtxt("x.test-trees.sitelh", skiprows=1, usecols=range(1, 201))
    expected = compare_sites(sites, np.ones(200), n, trial.seed())
    for key, shares in ("rell", expected.rell), ("p_kh", expected.kh), ("p_sh", expected.sh):
        trial.compare(key, p_values.same_chance([tree[key] for tree in trees], n, shares, n))
    for number in 1, 2, 3:
        # Among several rivals the boundary is curved, and the error is then less than twice that for a flat one.
        found = p_values.Estimate(trees[number]["p_au"], 2 * 2**0.5 * au_error(0.5, n))
        trial.compare(f"p_au of tree {number}", p_values.equal(found, expected.au[number]))


@pytest.mark.parametrize(
    "options",
    [
        {"model": "EX2", "site_labels": [1, 2] * 100},
        {"model": "EX2", "site_labels": [1, None] * 100},
        {"model": "LG+G2", "sitefreq": np.random.default_rng(1).dirichlet(np.ones(20), 200)},
        {"model": "C10+F+G1", "fit_weights": True},
    ],
)
def test_fitted_models_give_the_likelihoods_back(alignment, options):
    found = mlmix.compare_trees(alignment, TREES[:2], replicates=1000, seed=1, threads=1, **options).trees[1]
    assert found.log_likelihood == mlmix.fit(alignment, TRUTH, **options).log_likelihood
    options = options | {"model": found.fitted_model, "fit_weights": False}
    again = mlmix.fit(alignment, found.tree, fixed=True, **options)
    assert again.log_likelihood == pytest.approx(found.log_likelihood, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRUTH, "at least two trees"),
        (TRUTH + TRUTH.replace("f", "z"), "x.nwk, tree 2: the tree and the alignment have different taxa"),
        (f"{TRUTH}\n{TRUTH[:-4]}\n", "line 2, column 45"),
        (f"{TRUTH}\nx", "line 2"),
        (TRUTH * 4, "more than 3 trees"),
        (f"#NEXUS\nbegin trees; {f'tree x = {TRUTH}' * 4} end;", "more than 3 trees"),
    ],
)
def test_refusals(run, alignment, monkeypatch, text, message):
    for module in newick, nexus_tree:
        monkeypatch.setattr(module, "MAX_TREES", 3)
    Path("x.nwk").write_text(text)
    assert message in run(COMMAND, status=2).err


def test_several_trees_in_nexus_or_after_counts(tmp_path):
    nexus = "#NEXUS\nbegin trees; translate 1 a, 2 'b;', 3 c; tree x = [&U] (1,2,3); tree y = ((3,1),2);\nend;"
    for text in nexus, "3 2\n(a,'b;',c);[one; more]\n((c,a),'b;')":
        (tmp_path / "x").write_text(text)
        assert [tree.newick() for tree in read_trees(tmp_path / "x")] == ["(a,'b;',c);", "((c,a),'b;');"]
