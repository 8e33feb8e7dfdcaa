"""Contact potentials in the commands."""

import csv
import json
import shutil
from pathlib import Path

import coupled
import numpy as np
import p_values
import pytest
import structures
import watching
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


def test_with_a_beta_of_zero_the_posterior_is_that_of_independent_sites(trial, run):
    """With a potential, `tree_length` counts the substitutions that took place, so the lengths come from the states."""

    def sample(model, **options):
        options |= {"model": model, "tree": "family.tree", "cycles": trial.size(400), "seed": trial.seed()}
        found, lengths = watching.sample(lambda chain: chain.state.tree.lengths.sum(), "family.fasta", **options)
        return found, p_values.mean_of_chain(lengths)

    plain, plain_length = sample("JTT+FO+G4")
    found, length = sample("JTT+FO+G4+BAS{0}", structure="fold.pdb")
    trial.compare("length", p_values.equal(length.minus(plain_length), 0))
    # Their posterior means differ by the pull of the prior, which is worth up to a substitution on each of 7 branches.
    substitutions = p_values.mean_of_trace(found, "tree_length")
    trial.compare("substitutions", p_values.equal(substitutions.minus(plain_length), 0, bias=7 / 40))
    for name in "alpha", "profile_entropy":
        difference = p_values.mean_of_trace(found, name).minus(p_values.mean_of_trace(plain, name))
        trial.compare(name, p_values.equal(difference, 0))
    distance = abs(found.site_profiles - plain.site_profiles).max()
    trial.expect(f"the frequencies agree: {distance:.4f}", distance < 0.008)


def simulate(run, n_sites, seed):
    """Data with a beta of 0.8, and the arguments that name them."""
    pairs = np.argwhere(np.triu(np.random.default_rng(seed).random((n_sites, n_sites)) < 4 / n_sites, 1)) + 1
    write("".join(f"{first} {second}\n" for first, second in pairs), "pairs")
    options = f"--structure pairs --sites {n_sites} --seed {seed} -o made --force"
    run(f"simulate --tree given.tree -m JTT+BAS{{0.8}} {options}")
    return "made.fasta --structure pairs --tree given.tree --threads 1 --force"


def test_beta_and_the_lengths_are_recovered_and_the_model_passes_its_checks(trial, run):
    data = simulate(run, n_sites := trial.size(300, 2 / 3), trial.seed())
    run(f"bayes run {data} -m JTT+BAS --cycles {trial.size(120, 1 / 3)} --seed {trial.seed()} --no-report")
    beta, length = (record("made.bayes")["parameters"][name] for name in ("beta", "tree_length"))
    trial.compare("beta", p_values.equal(p_values.Estimate(beta["mean"], beta["sd"], beta["ess"]), 0.8))
    trial.expect(f"beta is well known: {beta['sd']:.3f}", beta["sd"] < 0.1)
    # The posterior is that of the substitutions that took place, whose number varies about its expectation.
    expected = mlmix.read_tree(write(TREE)).length
    error = np.hypot(length["sd"], np.sqrt(expected / n_sites))
    trial.compare("length", p_values.equal(p_values.Estimate(length["mean"], error, length["ess"]), expected))
    run(f"bayes check made.bayes --samples {(n_samples := trial.size(40, 1 / 3))} --threads 1 --force")
    for name, summary in record("made.bayes.check")["statistics"].items():
        trial.compare(name, p_values.predictive(summary, n_samples))


def test_permuting_the_columns_takes_the_factor_away(trial, run):
    data = simulate(run, 300, 1)
    for options in "-o plain", "-o permuted --permute 1":
        run(f"bayes factor {data} -m JTT,JTT+BAS --steps {trial.size(80)} --seed {trial.seed()} {options}")
    (reference, found), permuted = record("plain")["models"], record("permuted")["models"][1]
    loss = found["log_bayes_factor"] - permuted["log_bayes_factor"]
    trial.expect(f"the factor falls: by {loss:.1f}", loss > 15)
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


def test_a_section_along_beta_resumes(monkeypatch):
    class Keeping(Checkpoint):
        active = True

        def keep(self, state):
            kept.append(state)

    monkeypatch.setattr(potential, "STEPS_A_SAVE", 7)
    task, kept = potential.BetaSection(coupled.two_site_sampler("JTT+FO+G4+BAS", 2), 1, [0, 2], 3, True, 10), []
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
