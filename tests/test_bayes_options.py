"""`--start`, `--prior` and `--precision`, and the summary of several runs' chains."""

import shutil
from pathlib import Path

import numpy as np
import p_values
import pytest
from commands import SAMPLES, files_of, record, snapshot

import mlmix
from mlmix.bayes.prior_settings import with_settings
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.newick import parse_newick
from mlmix.likelihood.binary_tree import from_binary

SMALL = SAMPLES / "small.fasta"
RUN = "bayes run small.fasta --threads 1 --no-report --cycles 12"
ODD = "((human,fly),frog,(fish,mouse));"


def test_all_chains_start_from_the_given_topology_and_may_leave_it(monkeypatch):
    firsts, move = [], Sampler.move

    def watched(sampler, chain):
        if chain.state.cycle == 0:
            firsts.append(from_binary(chain.state.tree, chain.alignment.names).splits())
        move(sampler, chain)

    monkeypatch.setattr(Sampler, "move", watched)
    found = mlmix.sample(SMALL, model="LG", start=ODD, chains=3, cycles=30, seed=1, threads=1)
    assert firsts == [parse_newick(ODD).splits()] * 3
    assert found.consensus.splits() != firsts[0]


def test_single_chains_start_from_one_class_or_many_by_their_seeds(monkeypatch):
    monkeypatch.setattr(Sampler, "move", lambda sampler, chain: setattr(chain.state, "cycle", chain.state.cycle + 1))
    found = [mlmix.sample(SMALL, chains=1, cycles=1, seed=seed, threads=1) for seed in (1, 2)]
    assert [each.traces["n_classes"].item() for each in found] == [1, 30]


def test_a_start_may_have_polytomies_and_is_part_of_the_run(run):
    Path("start.tree").write_text("((human,fly),frog,fish,mouse);")
    run(f"{RUN} --seed 1 --start start.tree -o x")
    assert "--force" in run(f"{RUN} --seed 1 -o x", 2).err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--start given.tree --tree given.tree", "--tree fixes the topology"),
        ("--start given.tree -m BP --outgroup human,fly", "not a clade of the starting tree"),
        ("--precision exact", "rough"),
        ("--prior mean_length", "a name and a number"),
        ("--prior mean_lenght=2", "mean_length"),
        ("--prior mean_length=0", "--prior mean_length is 0"),
        ("--prior mean_length=nan", "--prior mean_length"),
        ("--prior mean_length=1 --prior mean_length=2", "twice"),
        ("--prior max_break_points=5", "needs break points"),
        ("--prior max_length=5", "needs --priors lartillot2004"),
        ("--prior mean_concentration=5 -m LG", "needs CAT"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(run, options, cause):
    before = snapshot()
    assert cause in run(f"{RUN} {options}", 2).err
    assert snapshot() == before


@pytest.mark.parametrize(
    ("model", "priors", "prior", "expected"),
    [
        ("CAT", "hierarchical", {"mean_concentration": 0.5}, {"concentration": 0.5}),
        ("CAT", "lartillot2004", "max_concentration=3,max_length=0.4", {"concentration": 1.5, "tree_length": 1.4}),
        ("LG", "hierarchical", ["mean-length=0.02"], {"tree_length": 0.14}),
        ("CAT{1}+BP+G1", "hierarchical", "max_break_points=1", {"n_break_points": 0.5}),
    ],
)
def test_without_data_a_changed_prior_comes_back(trial, model, priors, prior, expected):
    alignment = dict(zip("abcde", ["AC", "AD", "AE", "CC", "DD"], strict=True))
    options = {"priors": priors, "prior": prior, "prior_only": True, "chains": 1, "threads": 1}
    found = mlmix.sample(alignment, model=model, cycles=100 + trial.size(400), seed=trial.seed(), **options)
    for name, value in expected.items():
        mean = p_values.mean_of_chain(found.traces[name][0, 100:])
        trial.compare(name, p_values.equal(mean, value))
        trial.expect(f"{name} is exact enough to tell it from the default", mean.error < 0.3 * value)


def test_a_prior_applies_to_the_models_that_have_it():
    plain, broken = models = [parse_bayesian(text, "hierarchical") for text in ("LG", "BP")]
    changed = with_settings(models, {"max_break_points": 5})
    assert changed[0] is plain and (broken.priors.most_breaks, changed[1].priors.most_breaks) == (None, 5)


def test_a_prior_is_part_of_the_run_however_it_is_spelled_and_is_reported(run):
    run(f"{RUN.replace('--no-report', '')} --seed 1 --prior mean_length=0.5 --prior mean_concentration=3 -o x")
    assert "mean_concentration=3, mean_length=0.5" in Path("x.html").read_text()
    run(f"{RUN} --seed 1 --prior mean_concentration=3.0,MEAN-LENGTH=.5 -o x")
    assert "--force" in run(f"{RUN} --seed 1 --prior mean_length=0.5 -o x", 2).err
    run("bayes check x --samples 2 --threads 1 --no-report")


def test_a_rough_run_goes_on_to_the_draws_of_an_exact_one(run):
    command = "bayes run small.fasta -m LG+G4 --seed 1 --threads 1 --no-report"
    assert "agree roughly" in run(f"{command} --precision rough -o x").out
    assert record("x")["converged"] and record("x")["precision"] == "rough"
    run("bayes summarize x --no-report")
    assert record("x")["precision"] == "rough"
    for prefix in "xy":
        run(f"{command} -o {prefix}")
    assert record("x")["precision"] == "default" and files_of("x") == files_of("y")


def test_pooled_runs_are_summarised_as_the_chains_of_one(run):
    for prefix, seed, n_chains in ("a", 1, 1), ("b", 2, 2):
        run(f"{RUN} -m CAT-GTR --seed {seed} --chains {n_chains} -o {prefix}")
    before = snapshot()
    run("bayes summarize a b --burn-in 4")
    assert before.items() <= snapshot().items()
    traces = [np.genfromtxt(f"{name}.trace", names=True) for name in ("a.chain1", "b.chain1", "b.chain2")]
    pooled = record("a.pooled")
    assert pooled["n_chains"] == 3 and [each["seed"] for each in pooled["pooled"]] == [1, 2]
    assert pooled["parameters"]["alpha"]["mean"] == pytest.approx(np.mean([t["alpha"][4:] for t in traces]), rel=1e-5)
    alone = [mlmix.summarize(prefix, burn_in=4, output=f"only-{prefix}").site_profiles for prefix in "ab"]
    np.testing.assert_allclose(mlmix.load("a.pooled").site_profiles, (alone[0] + 2 * alone[1]) / 3, atol=1e-5)
    assert mlmix.summarize(["a", Path("b")], burn_in=4, output="python").verdict == pooled["verdict"]
    assert files_of("python") == files_of("a.pooled")


def test_a_pooled_summary_moves_with_its_runs_and_can_be_checked(run):
    for folder, seed in ("jobs/one", 1), ("jobs/two", 2):
        Path(folder).mkdir(parents=True)
        run(f"{RUN} --seed {seed} --chains 1 -o {folder}/cat")
    run("bayes summarize jobs/one/cat jobs/two/cat -o jobs/all")
    shutil.move("jobs", "moved")
    assert mlmix.load("moved/all").n_chains == 2
    run("bayes check moved/all --samples 4 --threads 1 --no-report")
    run(f"{RUN} --seed 3 --chains 1 -o moved/two/cat --force")
    with pytest.raises(mlmix.InputError, match="no longer holds the run"):
        mlmix.load("moved/all")


def test_chains_of_unequal_length_are_cut_with_a_warning(run):
    run(f"{RUN} --seed 1 -o a")
    run(f"{RUN} --seed 2 --cycles 30 --start given.tree -o b")
    assert "only the first 12 cycles" in run("bayes summarize a b --no-report").err


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ("small.fasta --seed 1", "the same seed"),
        ("other.fasta --seed 2", "alignment"),
        ("small.fasta --seed 2 -m CAT-GTR", "CAT-GTR"),
        ("small.fasta --seed 2 --tree given.tree", "tree"),
        ("small.fasta --seed 2 --prior mean_length=3", "prior"),
        ("small.fasta --seed 2 --priors lartillot2004", "cannot be pooled"),
        ("small.fasta --seed 2 --prior-only", "prior"),
        ("small.fasta --seed 2 --recode SR4", "cannot be pooled"),
    ],
)
def test_runs_of_other_data_or_models_are_not_pooled(run, other, cause):
    Path("other.fasta").write_text(Path("small.fasta").read_text().replace("K", "R"))
    run(f"{RUN} --seed 1 -o a")
    run(f"{RUN.replace('small.fasta', other)} -o b")
    before = snapshot()
    assert cause in run("bayes summarize a b", 2).err
    assert snapshot() == before


def test_a_pooled_summary_and_a_run_never_replace_each_other(run):
    for seed in 1, 2:
        run(f"{RUN} --seed {seed} -o run{seed}")
    assert "is the prefix of a run" in run("bayes summarize run1 run2 -o run2 --refresh", 2).err
    for _ in range(2):
        run("bayes summarize run1 run2 -o both")
    assert "summarises other runs" in run(f"{RUN} --seed 1 --chains 4 -o both", 2).err
