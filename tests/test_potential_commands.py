"""Contact potentials in the commands."""

import csv
import json
import shutil
from pathlib import Path

import coupled
import numpy as np
import pytest
import structures
from commands import SAMPLES, TREE, record

import mlmix
from mlmix.bayes.adequacy import potential
from mlmix.bayes.strings import parse_bayesian
from mlmix.models.model_file import format_model_file
from mlmix.models.published import load_published
from mlmix.report.adequacy_pages import _directions
from mlmix.run.checkpoint import Checkpoint

OPTIONS = "family.fasta --structure fold.pdb --seed 1 --threads 1"
FACTOR = f"bayes factor {OPTIONS} --steps 80 --tree family.tree"


@pytest.fixture
def run(run):
    Path("family.fasta").write_text(mlmix.Alignment.from_sequences(structures.relatives()).fasta())
    Path("fold.pdb").write_text(structures.pdb(without=[0]))
    Path("family.tree").write_text("((t0,t1),t2,(t3,t4));")
    return run


def rows_of(path):
    with open(path) as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize(
    ("text", "spelled"),
    [
        ("bas+jtt+g4+fo", "JTT+FO+G4+BAS"),
        ("Poisson+MJ{0.10}+Gc", "Poisson+Gc+MJ{0.1}"),
        ("GTR+BAS", "GTR20+FO+BAS"),
    ],
)
def test_models_print_as_they_parse(text, spelled):
    assert parse_bayesian(text, "hierarchical").text == parse_bayesian(spelled, "hierarchical").text == spelled


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        *((f"bayes run {OPTIONS} -m {text}+BAS", "cannot have a contact") for text in ("UL3", "CAT", "AVERAGE")),
        (f"bayes run {OPTIONS} -m JTT+BP+BAS", "Break points cannot go with"),
        ("bayes cv family.fasta -m JTT,JTT+BAS", "cannot be scored apart"),
        (f"bayes cv {OPTIONS} -m JTT,WAG", "cannot be scored apart"),
        ("bayes run family.fasta -m auto", "`mlmix infer -m auto` chooses"),
        (f"bayes run {OPTIONS} -m BAS+G4", "goes with a matrix"),
        (f"bayes run {OPTIONS} -m JTT+BAS+MJ", "both contact potentials"),
        (f"bayes run {OPTIONS} -m JTT+BAS{{6}}", "from -5 to 5"),
        (f"bayes run {OPTIONS} -m JTT+BAS --priors lartillot2004", "hierarchical priors"),
        (f"bayes run {OPTIONS} -m JTT+BAS --prior-only", "--prior-only cannot go with"),
        (f"bayes run {OPTIONS} -m JTT", "serves only a model with a contact potential"),
        ("bayes run family.fasta -m JTT+BAS", "needs --structure"),
        ("bayes run small.fasta -m JTT+BAS --structure fold.pdb", "another protein"),
        (f"bayes cv {OPTIONS} -m JTT,JTT+BAS", "cannot be scored apart"),
        (f"{FACTOR} -m JTT,JTT+BAS --permute 2", "--permute"),
        ("bayes factor family.fasta -m JTT,LG --permute 1", "Leave out --permute"),
        ("simulate --tree given.tree -m JTT+BAS --structure fold.pdb", "beta has no value"),
        ("simulate --tree given.tree -m JTT+BAS{1} --structure fold.pdb --sites 7", "has 39 residues"),
        ("simulate --tree given.tree -m JTT", "--sites"),
    ],
)
def test_refusals_come_before_any_file(run, command, cause):
    before = set(Path().iterdir())
    assert cause in run(command, 2).err
    assert set(Path().iterdir()) == before


def test_an_extended_run_equals_a_long_one_and_reports_its_map(run):
    for options in "--cycles 9 -o whole", "--cycles 4 -o parts", "--cycles 9 -o parts":
        assert "39 of 40 columns" in run(f"bayes run {OPTIONS} -m GTR+G4+MJ {options}").out
    for suffix in "json", "html", "chain1.trace", "chain2.states":
        assert Path(f"parts.{suffix}").read_bytes() == Path(f"whole.{suffix}").read_bytes()
    expected, found = (np.array(structures.contacts("centres", [0])) + 1).tolist(), record("whole")
    assert (
        found["contacts"]["pairs"]
        == [list(map(int, row.values())) for row in rows_of("whole.contacts.tsv")]
        == expected
    )
    assert [row["residue_number"] for row in rows_of("whole.map.tsv")] == ["NA", *map(str, range(2, 41))]
    assert Path("whole.contacts.svg").read_text() in Path("whole.html").read_text()
    assert "best topology found under JTT+F+G4" in Path("whole.html").read_text()
    assert found["max_split_difference"] == 0
    run(f"bayes run {OPTIONS} -m GTR+G4+MJ --cycles 9 -o listed --structure whole.contacts.tsv")
    assert record("listed")["parameters"] == found["parameters"]
    assert (
        "other input (structure)" in run(f"bayes run {OPTIONS} -m GTR+G4+MJ -o whole --structure {write('1 5')}", 2).err
    )
    assert "input" in run(f"bayes run {OPTIONS} -m GTR+G4+MJ -o whole --structure whole.contacts.tsv --force", 2).err


def write(text, name="written"):
    Path(name).write_text(text)
    return name


def test_a_users_potential_is_taken_as_it_is_written(run):
    text = format_model_file(load_published("MJ"))
    for model in "MJ", write(text, "own.model"):
        run(f"bayes run {OPTIONS} -m JTT+{model} --cycles 4 --tree family.tree --no-report -o {model[:2]}")
    assert record("MJ")["parameters"] == record("ow")["parameters"]
    changed = json.loads(text)
    changed["energies"][0][0] += 0.1
    write(json.dumps(changed), "own.model")
    assert "has changed since the run" in run("bayes check ow", 2).err


def test_with_a_beta_of_zero_the_posterior_is_that_of_independent_sites(run):
    options = {"tree": "family.tree", "cycles": 400, "seed": 1, "threads": 1}
    plain = mlmix.sample("family.fasta", model="JTT+FO+G4", **options)
    found = mlmix.sample("family.fasta", model="JTT+FO+G4+BAS{0}", structure="fold.pdb", **options)
    for name in "tree_length", "alpha", "profile_entropy":
        first, second = plain.parameters[name], found.parameters[name]
        assert abs(first.mean - second.mean) < 4 * np.hypot(first.sd / first.ess**0.5, second.sd / second.ess**0.5)
    np.testing.assert_allclose(found.site_profiles, plain.site_profiles, atol=0.008)


@pytest.fixture
def simulated(run):
    """With a beta of 0.8, on 300 sites."""
    pairs = np.argwhere(np.triu(np.random.default_rng(1).random((300, 300)) < 4 / 300, 1)) + 1
    write("".join(f"{first} {second}\n" for first, second in pairs), "pairs")
    run("simulate --tree given.tree -m JTT+BAS{0.8} --structure pairs --sites 300 --seed 1 -o made")
    return "made.fasta --structure pairs --tree given.tree --seed 1 --threads 1"


def test_beta_and_the_lengths_are_recovered_and_the_model_passes_its_checks(run, simulated):
    run(f"bayes run {simulated} -m JTT+BAS --cycles 120 --no-report")
    beta, length = (record("made.bayes")["parameters"][name] for name in ("beta", "tree_length"))
    assert abs(beta["mean"] - 0.8) < 3 * beta["sd"] < 0.3
    assert length["mean"] == pytest.approx(mlmix.read_tree(write(TREE)).length, rel=0.15)
    run("bayes check made.bayes --samples 40 --threads 1")
    assert max(abs(each["z"]) for each in record("made.bayes.check")["statistics"].values()) < 3


def test_permuting_the_columns_takes_the_factor_away(run, simulated):
    for options in "-o plain", "-o permuted --permute 1":
        run(f"bayes factor {simulated} -m JTT,JTT+BAS --steps 80 {options}")
    (reference, found), permuted = record("plain")["models"], record("permuted")["models"][1]
    assert permuted["log_bayes_factor"] < found["log_bayes_factor"] - 15
    assert found["log_bayes_factor"] == pytest.approx(found["potential"]["log_bayes_factor"])
    assert found["error"] == found["potential"]["error"] < found["marginal_error"]
    assert found["annealing"][:-1] == reference["annealing"]
    assert Path("plain.beta.svg").read_text() in (page := Path("plain.html").read_text())
    assert "JTT+BAS (Jones" in page and "Murray" in page
    own = sorted(found["potential"][name] for name in ("annealing", "melting"))
    np.testing.assert_allclose(np.sort(_directions([reference, found])), [[0, 0], own], atol=1e-9)


def test_factors_are_chained_and_a_fixed_beta_needs_no_prior(run):
    run(f"{FACTOR} -m JTT+BAS{{0}},JTT,Poisson+BAS{{0.2}}")
    zero, plain, fixed = record("family.factor")["models"]
    assert zero["potential"]["log_bayes_factor"] == plain["error"] == 0
    assert plain["log_bayes_factor"] == pytest.approx(0, abs=1e-9)
    curve = fixed["potential"]["curve"]
    assert (curve["beta"][-1], curve["annealing"][-1]) == (0.2, fixed["potential"]["annealing"])
    assert fixed["error"] == pytest.approx(np.hypot(fixed["marginal_error"], plain["marginal_error"]))


def test_a_segment_along_beta_resumes(monkeypatch):
    class Keeping(Checkpoint):
        active = True

        def keep(self, state):
            kept.append(state)

    monkeypatch.setattr(potential, "STEPS_A_SAVE", 7)
    task, kept = potential.BetaSegment(coupled.two_site_sampler("JTT+FO+G4+BAS", 2), 1, [0, 2], 3, True, 10), []
    whole = task(1, Keeping())["gains"]
    monkeypatch.setattr(Keeping, "state", kept[-1])
    np.testing.assert_array_equal(task(1, Keeping())["gains"], whole)


def test_stored_results_open(run):
    for path in SAMPLES.glob("contacts.*"):
        shutil.copy(path, ".")
    assert "already finished" in run(f"{FACTOR} -m JTT,JTT+BAS -o contacts.factor").err
    run(f"bayes run {OPTIONS} -m JTT+FO+G4+BAS -o contacts --cycles 5")
    assert record("contacts")["n_cycles"] == 5
    assert len(list(Path().glob("*.html"))) == 2
