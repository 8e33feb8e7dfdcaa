"""`mlmix bayes` and `mlmix.sample`, as users run them."""

import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import p_values
import pytest
import watching
from commands import SAMPLES, TREE, record, snapshot
from scipy import integrate

import mlmix
from mlmix.bayes import chain_file
from mlmix.bayes.model import AVERAGED
from mlmix.bayes.runner import next_check
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.alphabet import STATES
from mlmix.data.newick import parse_newick

RUN = "bayes run small.fasta --seed 1 --threads 1 --no-report"
SMALL = SAMPLES / "small.fasta"


def results(prefix):
    suffixes = "json", "tree", "sitefreq", "chain1.trace", "chain2.trace", "chain1.trees", "chain2.trees"
    return [Path(f"{prefix}.{suffix}").read_text() for suffix in suffixes]


@pytest.mark.parametrize(
    ("text", "spelled"),
    [
        ("cat", "CAT+G4"),
        ("G8+cat-jtt", "CAT-JTT+G8"),
        ("GTR+CAT+I", "CAT-GTR+I+G4"),
        ("CAT-Poisson{ 50 }+Gc{0.7}", "CAT{50}+Gc{0.7}"),
        ("CAT-Q.pfam+G1", "CAT-Q.pfam+G1"),
        ("MAX+WAG+R3", "MAX-WAG+R3"),
        ("CAT20", "C20+G4"),
        ("GTR", "GTR20+FO"),
        ("GTR+F+Gc", "GTR20+F+Gc"),
        ("gtr{CHI=1e2, center=wag}+G", "GTR{centre=WAG,chi=100}+FO+G4"),
        ("average+G4", "AVERAGE+G4"),
        ("DPGTR", "DPGTR{groups=5}+FO"),
    ],
)
def test_models_print_as_they_parse(text, spelled):
    assert parse_bayesian(text, "hierarchical").text == parse_bayesian(spelled, "hierarchical").text == spelled


def test_the_papers_priors_give_every_model_a_rate_for_each_site():
    spelled = {parse_bayesian(text, "lartillot2004").text for text in ("JTT+F", "JTT+F+G4", "JTT+F+Gc{1}")}
    assert spelled == {"JTT+F+Gc{1}"}


def test_a_centre_with_zeros_gives_a_proper_prior():
    shapes = parse_bayesian("GTR{centre=Dayhoff,chi=50}", "hierarchical").shapes
    assert shapes.sum() == pytest.approx(50)
    assert shapes.min() == pytest.approx(1e-3 * shapes.mean(), rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-m CAT+MAX", "both set the profiles"),
        ("-m CAT+F", "samples its own profiles"),
        ("-m CAT-UL3", "a mixture already"),
        ("-m CAT+C20", "a mixture already"),
        ("-m CAT{0}", "number of classes"),
        ("-m MAX{3}", "Remove its braces"),
        ("-m CAT-WAGG", "Did you mean WAG"),
        ("-m CAT+Gc+G4", "set the same thing"),
        ("-m LG+I+Gc", "cannot go with +I"),
        ("-m CAT+DPGTR", "a prior on a single matrix"),
        ("-m AVERAGE{3}", "nothing in braces"),
        ("-m GTR{chi=0}", "chi is 0"),
        ("-m GTR{centre=UL3}", "single fixed matrix"),
        ("-m GTR{middle=WAG}", "centre=..."),
        ("-m DPGTR{groups=500}", "groups is 500"),
        ("-m UL3+FO", "+FO cannot be sampled"),
        ("-m LG+R3 --priors lartillot2004", "Leave out +R3"),
        ("--priors flat", "Unknown set of priors"),
        ("--chains 0", "number of chains"),
        ("--chains 1", "would never end"),
        ("--cycles 0", "number of cycles"),
        ("--max-hours -1", "--max-hours"),
        ("--memory 10M", "Raise --memory"),
        ("--tree star.tree", "fully resolved"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(run, options, cause):
    Path("star.tree").write_text("(human,mouse,frog,(fish,fly));")
    before = snapshot()
    assert cause in run(f"{RUN} {options}", 2).err
    assert snapshot() == before


def test_a_run_goes_on_until_its_chains_agree(run):
    printed = run("bayes run small.fasta -m WAG+G4 --seed 1 --threads 1").out
    found = record("small.bayes")
    assert found["converged"] is True
    assert "Converged:       yes" in printed
    assert found["n_cycles"] == next_check(found["n_cycles"])
    assert all(each["ess"] >= 400 and each["rhat"] <= 1.01 for each in found["parameters"].values())
    assert parse_newick(found["consensus"]).splits() == mlmix.infer(SMALL, model="WAG+G4", seed=1).tree.splits()
    trace = np.genfromtxt("small.bayes.chain1.trace", names=True), np.genfromtxt("small.bayes.chain2.trace", names=True)
    for name, each in found["parameters"].items():
        assert each["mean"] == pytest.approx(np.mean([chain[name][found["burn_in"] :] for chain in trace]))
    last = Path("small.bayes.chain2.trees").read_text().splitlines()[found["n_cycles"] - 1]
    fixed = mlmix.fit(SMALL, last, model=f"WAG+G4{{{trace[1]['alpha'][-1]}}}", fixed=True)
    assert (fixed.log_likelihood, fixed.tree_length) == pytest.approx(tuple(trace[1][-1])[1:3], abs=1e-3)
    before = snapshot()
    assert "already finished" in run("bayes run small.fasta -m WAG+G4").err
    assert snapshot() == before


@pytest.mark.parametrize("model", ["CAT-GTR", "DPGTR+G4", "AVERAGE+R2", "UL3+I+G4", "CAT --priors lartillot2004"])
def test_an_extended_run_equals_a_long_one(run, model):
    run(f"{RUN} -m {model} --cycles 12 -o whole")
    run(f"{RUN} -m {model} --cycles 5 -o parts")
    run(f"{RUN.replace('--seed 1', '')} -m {model} --cycles 12 -o parts")
    assert results("parts") == results("whole")


def test_extending_across_the_tuning_and_a_wider_stride_changes_nothing(run, monkeypatch):
    monkeypatch.setattr(chain_file, "_STATES_A_DOUBLING", 8)
    run(f"{RUN} -m Poisson+FO --cycles 131 -o whole")
    for cycles in 21, 99, 131:
        run(f"{RUN} -m Poisson+FO --cycles {cycles} -o parts")
    assert results("parts") == results("whole")
    assert "already finished" in run(f"{RUN} -m Poisson+FO --cycles 50 -o parts").err


@pytest.mark.parametrize("kind", ["states", "trace", "trees"])
@pytest.mark.parametrize("share", [0, 0.001, 0.02, 0.6, 0.999])
def test_a_chain_cut_short_in_mid_record_resumes(run, kind, share):
    run(f"{RUN} -m JTT+FO --cycles 8 -o run")
    expected, path = results("run"), Path(f"run.chain2.{kind}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    run(f"{RUN} -m JTT+FO --cycles 8 -o run")
    assert results("run") == expected


def test_a_damaged_block_is_drawn_again(run):
    run(f"{RUN} --cycles 6 -o run")
    expected, path = results("run"), Path("run.chain1.states")
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2] + b"\0" * 9 + whole[len(whole) // 2 + 9 :])
    run(f"{RUN} --cycles 6 -o run")
    assert (results("run"), path.read_bytes()) == (expected, whole)


def test_other_runs_files_are_refused(run):
    run(f"{RUN} --cycles 2 -o run")
    assert "for the model CAT+G4" in run(f"{RUN} -m MAX --cycles 4 -o run", 2).err
    assert "--chains" in run(f"{RUN} --chains 3 --cycles 4 -o run", 2).err
    assert "other input (tree)" in run(f"{RUN} --tree given.tree --cycles 4 -o run", 2).err
    assert "burn-in is 2" in run("bayes summarize run --burn-in 2", 2).err
    assert "cannot open the chain" in run("bayes summarize other", 2).err
    shutil.copy("run.chain1.states", "run.chain2.states")
    assert "from another run" in run(f"{RUN} --cycles 4 -o run", 2).err
    assert "from another run" in run("bayes summarize run", 2).err
    Path("run.chain1.states").write_bytes(b"mlmix chain 2\n")
    assert "Upgrade mlmix" in run("bayes summarize run", 2).err
    run(f"{RUN} -m MAX --cycles 1 --chains 1 -o run --force")
    assert not list(Path().glob("run.chain2.*"))


def test_a_run_is_summarised_while_it_goes_on_and_resumes_after_a_kill(run):
    command = "bayes run small.fasta -m Poisson+G4 --seed 1 --no-report"
    traces = [Path(f"killed.chain{n}.trace") for n in (1, 2)]
    with subprocess.Popen(
        [
            sys.executable,
            "-m",
            "mlmix",
            *command.split(),
            "--threads",
            "2",
            "-o",
            "killed",
            "--cycles",
            "99999",
            "--quiet",
        ]
    ) as process:
        try:
            while process.poll() is None and not all(
                each.exists() and each.read_text().count("\n") > 5 for each in traces
            ):
                time.sleep(0.02)
            run("bayes summarize killed --no-report")
            assert process.poll() is None
        finally:
            process.send_signal(signal.SIGKILL)
    assert 5 <= record("killed")["n_cycles"] < 99999
    cycles = Path("killed.chain1.trace").read_text().count("\n") + 20
    run(f"{command} --threads 1 -o killed --cycles {cycles}")
    run(f"{command} --threads 1 -o whole --cycles {record('killed')['n_cycles']}")
    assert results("killed") == results("whole")


def test_a_time_limit_ends_a_run_with_a_summary(run):
    run(f"{RUN} --max-hours 0.000001")
    assert (record("small.bayes")["n_cycles"], record("small.bayes")["converged"]) == (1, False)


def test_a_stored_chain_opens_and_goes_on(run):
    for path in SAMPLES.glob("small.bayes.*"):
        shutil.copy(path, ".")
    stored = record("small.bayes")
    run("bayes summarize small.bayes --no-report")
    assert record("small.bayes")["consensus"] == stored["consensus"]
    for name, each in stored["parameters"].items():
        assert record("small.bayes")["parameters"][name]["mean"] == pytest.approx(each["mean"])
    run("bayes run small.fasta -m CAT-GTR --threads 1 --no-report --cycles 4")
    assert record("small.bayes")["n_cycles"] == 4


@pytest.mark.parametrize("model", ["CAT-GTR", "CAT{2}", "DPGTR", "AVERAGE", "MAX --tree given.tree --chains 1"])
def test_reports_keep_names_as_text(run, model):
    name = "<b>&'fly'"
    Path("small.fasta").write_text(SMALL.read_text().replace("fly", name))
    Path("given.tree").write_text(TREE.replace("fly", "'<b>&''fly'''"))
    run(f"{RUN} -m {model} --cycles 9")
    run(f"{RUN.replace('--no-report', '')} -m {model} --cycles 9")
    page = Path("small.bayes.html").read_text()
    assert "&lt;b&gt;&amp;" in page
    assert "<b>" not in page
    assert "were not met" in page
    assert name in mlmix.read_tree("small.bayes.tree").tip_names
    figures = [path.read_text() for path in Path().glob("*.svg")]
    assert page.count("<svg") == sum("No stable class" not in figure for figure in figures) >= 2
    run("bayes summarize small.bayes --burn-in 1 --no-report")
    assert record("small.bayes")["burn_in"] == 1
    assert not Path("small.bayes.html").exists()


def test_infer_takes_the_mean_profiles_and_exchangeabilities(run):
    run(f"{RUN} -m CAT-GTR --cycles 6")
    run("infer small.fasta -m small.bayes.paml+G4 --pmsf --sitefreq small.bayes.sitefreq --no-report")
    found, sampled = record("small.infer"), mlmix.sample(SMALL, model="CAT-GTR", cycles=6, seed=1, threads=1)
    model = f"GTR20{{{','.join(map(str, sampled.exchangeabilities.mean))}}}+G4{{{found['alpha']}}}"
    with pytest.warns(mlmix.InputWarning, match="replaces the profiles"):
        expected = mlmix.fit(SMALL, found["tree"], model=model + "+F", sitefreq=sampled.site_profiles, fixed=True)
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-3)


def test_the_function_equals_the_command_and_leaves_no_file(run):
    before = snapshot()
    found = mlmix.sample("small.fasta", tree=TREE, cycles=6, seed=1, threads=1)
    assert snapshot() == before
    run(f"{RUN} --tree given.tree --cycles 6")
    assert found.consensus.newick() == record("small.bayes")["consensus"]
    assert found.consensus.splits() == parse_newick(TREE).splits()
    assert found.traces["n_classes"].shape == (2, 6)
    np.testing.assert_allclose(found.site_profiles.sum(axis=1), 1)


def test_odd_chains_start_from_one_class_and_even_ones_from_a_class_a_site():
    alignment = mlmix.read_alignment(SMALL)
    sampler = Sampler(parse_bayesian("CAT", "lartillot2004"), alignment, None)
    assert [len(sampler.chain(1, number, None).state.log_profiles) for number in (1, 2)] == [1, alignment.n_sites]


@pytest.mark.parametrize("n_classes", [1, 4, 50])
@pytest.mark.parametrize("number", [1, 2])
def test_under_break_points_conserved_sites_start_in_classes_of_their_own(n_classes, number):
    rows = {name: "WWWGGP" + rest for name, rest in zip("abcd", ["AKL", "SRI", "TEV", "ADM"], strict=True)}
    sampler = Sampler(
        parse_bayesian(f"CAT{{{n_classes}}}+BP", "hierarchical"), mlmix.Alignment.from_sequences(rows), None
    )
    state = sampler.chain(1, number, None).state
    assert len(state.log_profiles) == len(set(state.classes)) <= n_classes
    if n_classes > 1:
        for sites, letter in ([0, 1, 2], "W"), ([3, 4], "G"):
            assert list(np.flatnonzero(state.classes == state.classes[sites[0]])) == sites
            assert np.exp(state.log_profiles[state.classes[sites[0]], STATES.index(letter)]) > 0.7


def test_without_data_the_priors_come_back(trial):
    options = {"cycles": trial.size(900), "seed": trial.seed(), "threads": 1}
    found = mlmix.sample(SMALL, model="Poisson+FO", priors="lartillot2004", prior_only=True, **options)
    # The entropy of a flat Dirichlet's draw is on average the sum of 1/2 to 1/20.
    for name, expected in ("tree_length", 7 * 50), ("profile_entropy", np.sum(1 / np.arange(2, 21))):
        estimate = p_values.mean_of_trace(found, name)
        trial.compare(name, p_values.equal(estimate, expected))
        trial.expect(f"the error of {name} is small: {estimate.error:.2g}", estimate.error < 0.03 * expected)
    trial.expect("no split has a majority", not found.consensus.splits())


def test_the_probabilities_of_matrices_are_those_of_numerical_integration(trial):
    """With one taxon of gaps, the likelihood depends on the sum of two lengths alone."""
    data, grid = {"a": "MKVLDEFWHAGSTRIP", "b": "MRILEEYWQAGATKVP", "c": "-" * 16}, np.geomspace(0.03, 40, 38)
    prior = [integrate.quad(lambda mean, t=t: t / mean**2 * np.exp(-t / mean - mean), 0, 50)[0] for t in grid]
    options = {"model": "AVERAGE", "cycles": trial.size(700), "seed": trial.seed()}
    with pytest.warns(mlmix.InputWarning):
        found, draws = watching.sample(lambda chain: np.exp(chain.matrix_log_probabilities), data, **options)
        fits = [
            [mlmix.fit(data, f"(a:{t / 2},b:{t / 2},c:1);", model=name, fixed=True).log_likelihood for t in grid]
            for name in AVERAGED
        ]
    densities = np.exp(fits) * prior * grid
    densities /= integrate.trapezoid(densities.sum(axis=0), np.log(grid))
    expected, squares = integrate.trapezoid([densities, densities**2 / densities.sum(axis=0)], np.log(grid))
    # Unlikely matrices gain at lengths that a chain seldom visits. So an error is at least that of independent draws.
    estimate, least = p_values.mean_of_chain(draws), np.sqrt((squares - expected**2) / len(draws))
    shares = np.array(list(found.model_probabilities.values()))
    estimate = replace(estimate, value=shares, error=np.maximum(estimate.error, least))
    # The allowance is for the coarse grid.
    trial.compare("matrices", p_values.equal(estimate, expected, bias=0.002 * expected))
    typical = np.median(estimate.error / expected)
    trial.expect(f"the errors are small: {typical:.3f}", typical < 0.01)
    np.testing.assert_allclose(list(found.log_bayes_factors.values()), np.log(9 * shares / (1 - shares)))


def test_unscaled_lengths_are_reported_as_substitutions(trial):
    """Classes of two residues change at half of their events."""
    halves = [",".join("1" if state // 2 == k else "0" for state in range(20)) for k in range(4)]
    model = f"FMIX{{{','.join(f'F{{{half}}}:1:1' for half in halves)}}}"
    tree = "((a:.1,b:.1):.1,(c:.1,d:.1):.1,(e:.1,f:.1):.1);"
    truth = mlmix.simulate(tree, model=model, sites=trial.size(600, 2 / 3), seed=trial.seed())
    options = {"cycles": trial.size(60, 1 / 3), "seed": trial.seed(), "threads": 1}
    found = mlmix.sample(truth.alignment, model="CAT+G1", tree=truth.tree, **options)
    length = found.parameters["tree_length"]
    trial.compare("length", p_values.equal(p_values.Estimate(length.mean, length.sd, length.ess), 0.9))
    trial.expect(f"the length is well known: {length.sd:.3f}", length.sd < 0.07)
    trial.expect("sites have their classes", found.site_profiles.argmax(axis=1) // 2 == truth.classes)
    names = sorted("".join(sorted(each.name.split("/"))) for each in found.stable_classes)
    trial.expect(f"the stable classes are the true ones: {names}", names == ["AR", "CQ", "DN", "EG"])
