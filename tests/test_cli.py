"""Commands run in this process. test_cli_process.py has what needs a process of its own."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import SAMPLES, TREE, forbid_searching, record, snapshot

import mlmix

INFER = "infer small.fasta -m EX2+G4 --effort fast"
FIT = "fit small.fasta --tree given.tree"
EXTRAS = "--site-lnl --site-classes --site-rates --site-profiles --ancestral"
PAML = " ".join(["1"] * 190 + ["0.05"] * 20)


def table(path):
    with open(path, newline="") as file:
        return list(csv.reader(file, delimiter="\t"))


def numbers(path):
    words = Path(path).read_text().split()
    return [float(word) for word in words if word[-1].isdigit() and word[0] in "-0123456789"]


def test_infer_writes_what_the_api_returns(run):
    output = run(f"{INFER} --seed 3 --no-report")
    result = mlmix.infer("small.fasta", model="EX2+G4", effort="fast", seed=3)
    stored = record("small.infer")
    for key in (
        "model",
        "seed",
        "n_taxa",
        "n_sites",
        "log_likelihood",
        "n_parameters",
        "aic",
        "bic",
        "alpha",
    ):
        assert stored[key] == getattr(result, key)
    assert stored["weights"] == list(result.weights)
    assert Path("small.infer.tree").read_text() == stored["tree"] + "\n" == result.tree.newick() + "\n"
    assert f"{result.log_likelihood:.4f}" in output.out
    assert "[0:00:" in output.err
    assert "\x1b" not in output.err
    assert output.err + output.out in Path("small.infer.log").read_text()
    assert set(snapshot()) - {"small.fasta", "given.tree"} == {
        f"small.infer.{suffix}" for suffix in ("json", "tree", "log")
    }


def test_the_same_seed_gives_the_same_file(run):
    run(f"{INFER} -o a --threads 1")
    run(f"{INFER} -o b --threads 2 --seed {record('a')['seed']}")
    assert Path("a.json").read_bytes() == Path("b.json").read_bytes()


def test_quiet_keeps_only_warnings(run):
    assert run(f"{FIT} -m LG --quiet") == ("", "")
    assert record("small.fit")["alpha"] is None
    output = run(f"{FIT} -m LG --quiet -o rooted --outgroup human,fly")
    assert output.out == ""
    assert output.err.startswith("Warning: The outgroup")
    assert output.err in Path("rooted.log").read_text()


def test_site_files(run):
    run(f"{FIT} -m 'EX3+I{{0.1}}+G4{{1}}' -o x --outgroup fly {EXTRAS}")
    first, second = Path("x.sitelh").read_text().splitlines()
    assert first == "1 30"
    assert second.startswith("Site_Lh    -")
    assert sum(map(float, second.split()[1:])) == pytest.approx(record("x")["log_likelihood"], abs=1e-6)
    profiles = np.loadtxt("x.sitefreq")
    assert profiles[:, 0].tolist() == list(range(1, 31))
    np.testing.assert_allclose(profiles[:, 1:].sum(axis=1), 1)
    names = record("x")["class_names"]
    header, *rows = table("x.classes.tsv")
    assert header == ["site", "class", *(f"p_{name}" for name in names)]
    assert [row[1] for row in rows] == [names[np.argmax(np.array(row[2:], float))] for row in rows]
    header, constant, variable, *_ = table("x.rates.tsv")
    assert header == ["site", "rate", "category", "p_0", "p_1", "p_2", "p_3", "p_4"]
    assert float(constant[1]) < float(variable[1])
    assert float(constant[3]) > float(variable[3]) == 0


def test_ancestral_files_agree(run):
    run(f"{FIT} -m LG -o x --outgroup fly --ancestral")
    sequences = mlmix.read_alignment("x.ancestral.fasta").sequences
    tree = mlmix.read_tree("x.ancestral.tree")
    assert set(tree.labels) - set(tree.tip_names) == set(sequences)
    header, *rows = table("x.ancestral.tsv")
    assert len(rows) == 4 * 30
    for node, site, state, *cells in rows:
        probabilities = np.array(cells, float)
        assert sequences[node][int(site) - 1] == state
        assert probabilities[header.index(f"p_{state}") - 3] == probabilities.max()
        assert probabilities.sum() == pytest.approx(1, abs=1e-4)


def test_a_class_table_serves_as_site_labels(run):
    run(f"{FIT} -m EX3 -o free --site-classes")
    run(f"{FIT} -m EX3 -o known --site-classes --site-labels free.classes.tsv")
    free, known = table("free.classes.tsv")[1:], table("known.classes.tsv")[1:]
    assert [row[1] for row in known] == [row[1] for row in free]
    assert {max(row[2:]) for row in known} == {"1.00000000"}


def test_a_finished_run_is_left_alone(run, monkeypatch):
    summary = run(f"{INFER} --seed 1 --site-lnl").out
    Path("small.fasta").write_text(Path("small.fasta").read_text().replace("MK", "mk\n"))
    before = snapshot()
    forbid_searching(monkeypatch)
    for options in ("--seed 1", "--threads 1"):
        output = run(f"{INFER} --site-lnl {options}")
        assert output.out == summary
        assert "already finished" in output.err
    assert snapshot() == before


@pytest.mark.parametrize("model", ["LG+F+I+G4", "LG4X --outgroup fly", "C10 --site-labels labels"])
def test_extras_are_added_to_a_finished_run(run, monkeypatch, model):
    Path("labels").write_text("123?1" * 6)
    run(f"{FIT} -m {model} -o once {EXTRAS}")
    run(f"{FIT} -m {model} -o twice")
    Path("twice.tree").unlink()
    forbid_searching(monkeypatch)
    run(f"{FIT} -m {model} -o twice {EXTRAS}")
    once, twice = record("once"), record("twice")
    assert sorted(once.pop("files")) == sorted(twice.pop("files"))
    assert once == twice
    assert Path("twice.tree").read_text() == Path("once.tree").read_text()
    for suffix in (".sitelh", ".sitefreq", ".rates.tsv", ".ancestral.tsv"):
        np.testing.assert_allclose(numbers("twice" + suffix), numbers("once" + suffix), atol=2e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} -m EX2+G4", "of `mlmix infer`"),
        ("infer small.fasta -m LG --effort fast", "for the model EX2+G4"),
        (INFER.replace("small", "other"), "for other input (alignment)"),
        (f"{INFER} --start given.tree", "for other input (tree)"),
        (f"{INFER} --outgroup fly", "--outgroup"),
        (INFER.replace("effort fast", "effort thorough"), "--effort"),
        (f"{INFER} --seed 2", "for another seed"),
    ],
)
def test_other_results_are_not_replaced(run, command, message):
    Path("other.fasta").write_text(Path("small.fasta").read_text().replace("MK", "MA"))
    run(f"{INFER} --seed 1 -o x")
    before = snapshot()
    assert message in run(f"{command} -o x", status=2).err
    assert snapshot() == before


def test_a_changed_model_file_is_another_input(run):
    Path("my.paml").write_text(PAML)
    run(f"{FIT} -m my.paml")
    Path("my.paml").write_text("2" + PAML)
    assert "model file" in run(f"{FIT} -m my.paml", status=2).err


@pytest.mark.parametrize("name", ["x.json", "x.tree", "x.log"])
def test_files_of_other_origin_need_force(run, name):
    Path(name).write_text("precious")
    assert name in run(f"{FIT} -m LG -o x", status=2).err
    assert Path(name).read_text() == "precious"
    run(f"{FIT} -m LG -o x --force")
    assert "precious" not in Path(name).read_text()


def test_force_removes_stale_outputs_but_no_input_or_bystander(run):
    run(f"{FIT} -m EX2 -o x {EXTRAS}")
    Path("x.notes").write_text("mine")
    run(f"{FIT} -m EX2 -o x --site-labels x.classes.tsv --force --no-report")
    assert {name[2:] for name in snapshot() if name[0] == "x"} == {
        "json",
        "log",
        "tree",
        "notes",
        "classes.tsv",
    }


@pytest.mark.parametrize(
    "command",
    [
        f"{FIT} -o given",
        f"{INFER} --start given.tree -o ./given",
        f"{FIT} -o link",
        f"{FIT} -m model.json+G4 -o model",
        f"{FIT} -m 'MIX{{LG:1,model.json:2}}' -o model",
        "simulate --tree given.tree -m model.json --sites 5 -o model",
    ],
)
def test_an_output_never_replaces_an_input(run, command):
    Path("link.tree").symlink_to("given.tree")
    Path("model.json").write_text(PAML)
    before = snapshot()
    assert "would replace an input" in run(f"{command} --force", status=2).err
    assert snapshot() == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("infer absent.fasta", "absent.fasta: no such file"),
        ("infer given.tree", "looks like a tree"),
        ("infer small.fasta -m LG+C66", "is not a model, a term or a file"),
        (f"{INFER} --format fastq", "Choose from fasta"),
        (f"{INFER} --format nexus", "not an alignment"),
        ("simulate --tree given.tree -m LG --sites 1000000000000", "more than 20,000,000 sites"),
        (f"{INFER} --outgroup humna", "Did you mean 'human'"),
        (f"{INFER} --threads 0", "at least 1"),
        (f"{INFER} -o absent/x", "Cannot write to the prefix absent/x"),
        (f"{INFER} -o {'x' * 300}", "Cannot write to the prefix"),
        (f"{INFER} -o results/", "has no file name"),
        (f"{FIT} --fixed", "alpha"),
        ("fit small.fasta --tree small.fasta", "small.fasta, line 1"),
        ("simulate --tree given.tree -m LG+G4 --sites 5", "alpha"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(run, monkeypatch, command, message):
    forbid_searching(monkeypatch)
    before = snapshot()
    output = run(command, status=2)
    assert output.out == ""
    assert output.err.startswith("Error: ")
    assert output.err.count("\n") == 1
    assert message in output.err
    assert snapshot() == before


@pytest.mark.parametrize("command", ["fit small.fasta", f"{INFER} --fixed", f"{INFER} --effort x", "infre"])
def test_bad_usage(run, command):
    assert "Usage:" in run(command, status=2).err


def test_simulate(run):
    command = "simulate --tree given.tree -m 'UL3+G4{0.5}' --sites 40"
    run(command)
    stored, fasta = record("given.simulate"), Path("given.simulate.fasta")
    expected = mlmix.simulate(TREE, model=stored["model"], sites=40, seed=stored["seed"]).alignment.fasta()
    assert fasta.read_text() == expected
    assert (stored["command"], stored["n_taxa"], stored["n_sites"]) == ("simulate", 5, 40)
    fasta.unlink()
    assert "already finished" in run(command).err
    assert fasta.read_text() == expected
    assert "--sites" in run(command + "0", status=2).err


def test_the_stored_sample_still_loads(run, monkeypatch):
    shutil.copy(SAMPLES / "small.infer.json", ".")
    forbid_searching(monkeypatch)
    assert "already finished" in run("infer small.fasta --site-lnl").err
    assert sum(numbers("small.infer.sitelh")[2:]) == pytest.approx(record("small.infer")["log_likelihood"])


def test_new_records_keep_the_keys_of_the_sample(run):
    run(INFER)
    sample = json.loads((SAMPLES / "small.infer.json").read_text())
    assert {key: type(record("small.infer")[key]) for key in sample} == {k: type(v) for k, v in sample.items()}


def test_version_and_models(run):
    assert run("--version").out == f"mlmix {mlmix.__version__}\n"
    assert "UL3" in run("models").out


def test_pmsf_keeps_its_profiles_and_they_reproduce_it(run):
    assert "PMSF" in run("infer small.fasta -m LG+C10 --pmsf --effort fast -o first").out
    first = record("first")
    assert (first["model"], first["options"]["pmsf"], first["n_parameters"]) == ("LG+C10+G4", True, 8)
    run(f"fit small.fasta --tree first.tree --fixed -m '{first['fitted_model']}' --sitefreq first.sitefreq -o again")
    assert record("again")["log_likelihood"] == pytest.approx(first["log_likelihood"], abs=1e-5)
    run("infer small.fasta -m LG+C10 --pmsf --effort fast -o first --site-lnl")
    sites = np.array(Path("first.sitelh").read_text().split()[3:], dtype=float)
    assert sites.sum() == pytest.approx(first["log_likelihood"], abs=1e-5)
    assert "--pmsf" in run("infer small.fasta -m LG+C10 --effort fast -o first", 2).err
    Path("first.sitefreq").write_text("1-30" + " 0.05" * 20)
    assert "or changed" in run("infer small.fasta -m LG+C10 --pmsf --effort fast -o first --site-rates", 2).err
    Path("first.sitefreq").unlink()
    assert "has gone" in run("infer small.fasta -m LG+C10 --pmsf --effort fast -o first", 2).err
    assert "no classes" in run(f"{FIT} -m C10 --pmsf --site-classes", 2).err


def test_a_dry_run_writes_nothing(run):
    before = snapshot()
    assert "Peak memory:" in run(f"{INFER} --dry-run --quiet").out
    assert "more than the cap of 1 MB" in run(f"{FIT} --memory 1M", 2).err
    assert snapshot() == before
