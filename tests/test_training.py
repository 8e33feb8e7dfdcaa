"""Whole trainings: on simulated data, through the command, and when they are interrupted."""

import json
import re
import shutil
from dataclasses import asdict
from functools import cache
from itertools import count, pairwise, permutations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import reference
from commands import SAMPLES, record, snapshot

import mlmix
from mlmix._native.topology import Topology
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.models.strings import parse_model
from mlmix.run import budget
from mlmix.training import database, shard_task, trainer
from mlmix.training.likeness import likenesses

pytestmark = pytest.mark.filterwarnings("ignore:The strategy .* took all its", "ignore:The data are few")

TRAIN = "train db --classes 2 --iterations 8 --seed 1 --threads 1"


@cache
def simulated(model, n_alignments, n_taxa, n_sites, seed=1):
    rng, found = np.random.default_rng(seed), {}
    for number in range(n_alignments):
        edges = reference.random_edges(n_taxa, rng)
        tree = BinaryTree(Topology(edges), 0.02 + rng.exponential(0.2, len(edges)))
        tree = from_binary(tree, [f"t{tip}" for tip in range(n_taxa)])
        found[f"gene{number}"] = mlmix.simulate(tree, model=model, sites=n_sites, seed=100 * seed + number)
    return found


def alignments(*arguments):
    return {name: each.alignment for name, each in simulated(*arguments).items()}


def write_database(folder, *arguments):
    Path(folder).mkdir()
    for name, each in simulated(*arguments).items():
        Path(folder, f"{name}.fasta").write_text(each.alignment.fasta())
        Path(folder, f"{name}.tree").write_text(each.tree.newick())
        Path(folder, f"{name}.labels").write_text("\n".join(each.class_names[k] for k in each.classes))


@pytest.fixture
def db(run, monkeypatch):
    """Three shards."""
    monkeypatch.setattr(database, "_SHARD_CELLS", 1000)
    write_database("db", "EX2+G4{1}", 5, 6, 90)
    write_database("held", "EX2+G4{1}", 2, 6, 90, 2)


def test_a_random_start_recovers_two_classes_and_never_loses(tmp_path):
    write_database(tmp_path / "db", "EX2+G4{1}", 4, 16, 1200)
    found = mlmix.train(tmp_path / "db", classes=2, trees=tmp_path / "db", seed=1, threads=1)
    values = np.add(found.log_likelihood, found.log_prior)
    assert all(later > earlier - 1e-3 for earlier, later in pairwise(values))
    truth = parse_model("EX2")
    for k, trained in enumerate(found.classes):
        likeness = likenesses(trained, "EX2")[k]
        assert likeness.frequencies == pytest.approx(np.corrcoef(trained.frequencies, truth.profiles[k])[0, 1])
        assert likeness.frequencies > 0.95 and likeness.exchangeabilities > 0.85
        assert trained.rate == pytest.approx(truth.components.rates[k], rel=0.1)
    assert sum(each.weight * each.rate for each in found.classes) == pytest.approx(1)


def test_sampled_e_steps_end_where_exact_ones_do(tmp_path, monkeypatch):
    write_database(tmp_path / "db", "EX2+G4{1}", 4, 16, 1200)
    options, calls = {"start": "UL2", "trees": tmp_path / "db", "seed": 1, "threads": 1}, []
    for name in "_step_and_estimate", "_step_and_expect":
        own = getattr(shard_task, name)
        monkeypatch.setattr(shard_task, name, lambda *a, own=own, **k: calls.append(own.__name__) or own(*a, **k))
    sampled = mlmix.train(tmp_path / "db", **options)
    assert calls.count("_step_and_estimate") > 20 and calls[-1] == "_step_and_expect"
    monkeypatch.setattr(trainer, "_FEWEST_TO_SAMPLE", np.inf)
    assert sampled.log_likelihood[-1] == pytest.approx(
        mlmix.train(tmp_path / "db", **options).log_likelihood[-1], abs=8
    )


@pytest.mark.parametrize(("kind", "n_parameters"), [("matrices", 418), ("linked", 228), ("profiles", None)])
def test_too_few_data_for_the_parameters_draw_a_warning(run, db, kind, n_parameters):
    said = run(f"{TRAIN} --kind {kind} --iterations 2").err
    assert (f"The data are few for {n_parameters} parameters: 450 sites" in said) == bool(n_parameters)
    assert any("are few" in note for note in record("db.train")["notes"]) == bool(n_parameters)


def test_em_never_loses_where_float_cannot_tell_a_steps_gain(run):
    data = simulated("LG+G4{1}", 1, 300, 50)["gene0"]
    Path("tall.tree").write_text(data.tree.newick())
    found = mlmix.train({"tall": data.alignment}, classes=1, trees=".", tolerance=1e-6, iterations=30, threads=1)
    assert np.diff(np.add(found.log_likelihood, found.log_prior)).min() > -1e-5


def test_labels_give_their_classes_with_their_rates(tmp_path):
    write_database(tmp_path / "db", "EX2+G4{1}", 4, 16, 1200)
    found, truth = mlmix.train(tmp_path / "db", labels=tmp_path / "db", seed=1, threads=1), parse_model("EX2")
    assert [each.name for each in found.classes] == ["buried", "exposed"]
    for k, trained in enumerate(found.classes):
        assert likenesses(trained, "EX2")[k].frequencies > 0.98
        assert trained.weight == pytest.approx(truth.weights[k], abs=0.02)
        assert trained.rate == pytest.approx(truth.components.rates[k], rel=0.1)


def test_profiles_are_recovered_from_one_long_alignment(tmp_path):
    truth = parse_model("C10").profiles[[0, 3, 6]]
    entries = [{"weight": 1, "frequencies": profile.tolist()} for profile in truth]
    (path := tmp_path / "three.model").write_text(json.dumps({"format_version": 1, "classes": entries}))
    data = alignments(f"{path}+G4{{1}}", 1, 12, 2500)["gene0"]
    found = mlmix.train(data, classes=3, kind="profiles", start="split", seed=1, threads=2)
    profiles = np.array([each.frequencies for each in found.classes])
    assert min(abs(profiles[list(order)] - truth).max() for order in permutations(range(3))) < 0.04


def test_one_class_without_a_prior_is_the_fit_of_gtr():
    data = simulated("WAG+G4{0.8}", 1, 10, 1500)["gene0"]
    fit = mlmix.infer(data.alignment, model="GTR20+FO+G4", effort="fast", seed=1, threads=1)
    found = mlmix.train(data.alignment, classes=1, prior=0, tolerance=1e-6, seed=1, threads=1)
    assert found.log_likelihood[-1] == pytest.approx(fit.log_likelihood, abs=0.1)


@pytest.mark.parametrize("options", ["", "--kind profiles", "--kind linked", "--weights fixed", "--classes 1"])
def test_the_files_give_the_likelihoods_that_training_reports(run, db, options):
    run(f"{TRAIN} --trees db --validate held --iterations 30 {options}")
    found = record("db.train")

    def aic(folder, model):
        paths = sorted(Path(folder).glob("*.fasta"))
        trees = [mlmix.infer(path, model="LG+G4", effort="fast", seed=1).tree for path in paths]
        return sum(mlmix.fit(path, tree, model=model).aic for path, tree in zip(paths, trees, strict=True))

    gain = (aic("held", "LG+G4") - aic("held", "db.train.model+G4")) / 180
    assert found["validation_gains"][found["chosen_iteration"] - 1] == pytest.approx(gain, abs=0.005)
    fits = [
        mlmix.fit(path, path.with_suffix(".tree"), model="db.train.model+G4") for path in Path("db").glob("*.fasta")
    ]
    reported = found["log_likelihood"][found["chosen_iteration"] - 1]
    assert reported - 0.01 < sum(fit.log_likelihood for fit in fits) < reported + 3
    own, exported = parse_model("db.train.model"), parse_model("db.train.nex")
    for field in "profiles", "weights", "class_rates":
        np.testing.assert_allclose(getattr(exported, field), getattr(own, field))
    assert ("weights" in own.free) == (options == "")


def test_validation_stops_training_and_picks_its_best_iteration():
    options = {"classes": 3, "prior": 0, "tolerance": 0, "searches": 1, "seed": 1, "threads": 1}
    found = mlmix.train(alignments("LG+G4{1}", 3, 6, 90), validate=alignments("LG+G4{1}", 2, 6, 90, 2), **options)
    scored = [gain for gain in found.validation_gains if gain is not None]
    assert found.validation_gain == max(scored) == scored[-3]
    assert found.chosen_iteration == len(found.log_likelihood) - 10


def test_the_best_of_several_starts_goes_on(monkeypatch):
    values, start = [], trainer.Trainer._start

    def watched(*arguments):
        values.append((state := start(*arguments)).history[-1]["log_likelihood"] + state.history[-1]["log_prior"])
        return state

    monkeypatch.setattr(trainer.Trainer, "_start", watched)
    found = mlmix.train(alignments("EX2+G4{1}", 5, 6, 90), classes=2, restarts=4, iterations=6, seed=1, threads=1)
    assert len(set(values)) == 4
    assert found.log_likelihood[2] + found.log_prior[2] == max(values)


def test_strategies_chain_and_a_model_is_split_up_to_the_number_of_classes(run, db):
    run(f"{TRAIN} --classes 3 --start EX2 --strategy mixed,map,em")
    found = record("db.train")
    assert list(dict.fromkeys(found["strategies"])) == ["mixed", "map", "em"]
    assert [each["name"] for each in found["classes"]] == ["1", "2", "3"]
    assert sorted(rates := [each["rate"] for each in found["classes"]]) == rates


def test_pairs_train_and_bad_files_are_listed(run, db):
    rows = simulated("EX2+G4{1}", 1, 6, 90, 3)["gene0"].alignment.fasta().splitlines()
    Path("db/pair.fasta").write_text("\n".join(rows[:4]))
    Path("db/alone.fasta").write_text("\n".join(rows[:2]))
    Path("db/<b>.fasta").write_text("no alignment")
    # One of its sequences was trained on, though the columns that are kept hide that.
    seen = Path("db/gene0.fasta").read_text().split()[1]
    Path("held/seen.fasta").write_text(f">x\n{seen}\n>y\n{'-' * 30}{seen[:29:-1]}\n")
    output = run(f"{TRAIN} --validate held --max-gaps 10")
    found = record("db.train")
    assert (found["n_alignments"], found["n_validation_alignments"]) == (6, 2)
    assert set(found["failures"]) == {"alone", "<b>", "seen (validation)"}
    assert "is also in gene0" in output.err
    page = Path("db.train.html").read_text()
    assert "&lt;b&gt;.fasta" in page and "<b>" not in page and not re.search("nan|None", page.replace("dominan", ""))
    for name in "curves", "classes", "matrices":
        ElementTree.parse(f"db.train.{name}.svg")


@pytest.mark.parametrize("options", ["--validate held --restarts 2 --start split --strategy em,map", "--labels db"])
def test_a_run_that_is_interrupted_again_and_again_ends_as_one_left_alone(run, db, monkeypatch, options):
    run(f"{TRAIN} {options} --no-report -o alone")
    calls, state = count(1), shard_task._state

    def interrupting(*fitted):
        if next(calls) % 23 == 0:
            raise KeyboardInterrupt
        return state(*fitted)

    monkeypatch.setattr(shard_task, "_state", interrupting)
    command = f"{TRAIN} {options} --no-report -o broken".split()
    n_runs = next(n for n in range(1, 30) if mlmix.cli.main(command) == 0)
    assert n_runs > 2
    assert record("broken") == record("alone")


def test_processes_and_python_give_the_same_model(run, db):
    run(f"{TRAIN} --threads 2")
    found = mlmix.train("db", classes=2, iterations=8, seed=1, threads=1)
    assert json.loads(json.dumps(asdict(found))).items() <= record("db.train").items()
    found.save("saved.model")
    assert Path("saved.model").read_text() == Path("db.train.model").read_text()


def test_a_run_within_its_database_can_be_repeated_and_labels_have_no_case(run, db, monkeypatch):
    monkeypatch.chdir("db")
    Path("gene1.labels").write_text(Path("gene1.labels").read_text().upper())
    run("train . --labels . --iterations 2 --threads 1")
    assert "already finished" in run("train . --labels . --iterations 2 --threads 1").err
    assert [each["name"] for each in record("db.train")["classes"]] == ["buried", "exposed"]


def test_an_alignment_that_is_too_large_for_the_memory_is_left_out(run, db, monkeypatch):
    Path("db/wide.fasta").write_text("".join(f">t{taxon}\nMKLVF\n" for taxon in range(6000)))
    monkeypatch.setattr(budget, "available_memory", lambda: budget.resident_memory() + 200 * budget.MB)
    run(f"{TRAIN} --no-report")
    assert "This analysis needs" in record("db.train")["failures"]["wide"]


def test_the_stored_sample_gives_its_files_without_training(run, monkeypatch):
    shutil.copy(SAMPLES / "small.train.json", ".")
    monkeypatch.setattr(trainer.Trainer, "run", None)
    run("train small.fasta --classes 2 --kind profiles --iterations 3")
    stored = [each["frequencies"] for each in record("small.train")["classes"]]
    np.testing.assert_allclose(parse_model("small.train.model").profiles, stored)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Give the number of classes"),
        ("--classes 0", "at least 1"),
        ("--classes 2 --strategy viterbi", "Choose supervised, mixed, map or em"),
        ("--classes 2 --kind cat", "Unknown kind 'cat'"),
        ("--classes 2 --strategy supervised", "go together"),
        ("--labels db --strategy em", "go together"),
        ("--labels db --strategy supervised,supervised", "Put it first"),
        ("--labels db --start EX2", "excludes --start"),
        ("--labels db --classes 3", "name 2 classes"),
        ("--labels exposure", "Choose from exposure2"),
        ("--labels exposure2", "None of the 5 alignments"),
        ("--labels .", "There is no file gene0.labels"),
        ("--start UL3 --classes 2", "more than 2"),
        ("--start LG+F", "no frequencies"),
        ("--start EX2 --restarts 2", "no use"),
        ("--classes 2 --trees db --searches 1", "no use"),
        ("--classes 2 --trees db --max-taxa 4", "exclude --trees"),
        ("--classes 2 --trees given.tree", "not a folder"),
        ("--classes 2 --identity 0.4,0.99", "in percent"),
        ("--classes 2 --prior nan", "Give a number"),
        ("--classes 2 --min-taxa 7", "at least 7 are wanted"),
        ("--classes 2 --validate db", "cannot validate"),
        ("--classes 2 --memory 1M", "more than the cap"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(run, db, options, message):
    before = snapshot()
    assert message in run(f"train db {options}", status=2).err
    assert snapshot() == before
