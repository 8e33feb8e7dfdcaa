"""Work that goes on from any checkpoint ends as it would have, and no checkpoint is lost by mistake."""

import os
import shutil
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from commands import SAMPLES, forbid_searching, job_of, record, snapshot
from conftest import make_case, shorten_long_alignments

import mlmix
from mlmix.errors import InputError
from mlmix.jobs.base.job import Context
from mlmix.jobs.fit import FitJob
from mlmix.jobs.infer import InferJob
from mlmix.likelihood.engine import Engine
from mlmix.run import checkpoint_file
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.checkpoint_file import read_checkpoint, write_checkpoint
from mlmix.run.prefix import Prefix
from mlmix.run.progress import silent
from mlmix.run.record import Request
from mlmix.search import strategy
from mlmix.search.fitting import fit_all
from mlmix.search.mixture_fitting import MixtureFit
from mlmix.search.optimize import Ascent

RUN = Request("infer", "LG", 1, {}, {}).record(1, {"files": []})
INFER = "infer small.fasta -m LG+G4 --no-report -o x"


@cache
def rugged():
    """Short inner branches and few sites, so that climbs end on different trees."""
    tree = "(" * 15 + "t0:0.8" + "".join(f",t{tip}:0.8):0.03" for tip in range(1, 16)) + ";"
    return mlmix.simulate(tree, model="LG+C10+G4{0.8}", sites=70, seed=5)


def job_for(command, model, threads=1, **options):
    """`command` is "fit", or the effort of a search."""
    given = {"alignment": rugged().alignment, "model": model, "threads": threads, "seed": 1, **options}
    if command == "fit":
        return job_of(FitJob, mlmix.fit, tree=rugged().tree, **given)
    return job_of(InferJob, mlmix.infer, effort=command, **given)


@pytest.mark.parametrize(
    ("command", "model", "options"),
    [
        ("default", "LG+I+G2", {}),
        ("default", "C10+F", {"threads": 2}),
        ("default", "EX2", {"site_labels": [1, 2, None, None, None] * 14, "long": True}),
        ("fast", "LG+C10", {"pmsf": True}),
        ("fast", "LG+C10+F", {"long": True}),
        ("default", "LG+G2", {"partitions": {"a": "1-30", "b": "31-70"}}),
        ("fit", "LG+C10+F", {"partitions": {"a": "1-30", "b": "31-70"}}),
        ("fit", "LG+C10+FO+I+R4", {}),
        ("fit", "GTR20+G2", {}),
        ("fit", "LG4X", {}),
    ],
)
def test_work_resumes_from_any_point_to_the_same_bits(tmp_path, monkeypatch, command, model, options):
    monkeypatch.setitem(strategy.EFFORTS, "default", replace(strategy.EFFORTS["default"], patience=6))
    if (options := dict(options)).pop("long", False):
        shorten_long_alignments(monkeypatch, 50, 40)
    job, sweeps, points, sweep = job_for(command, model, **options), [], [], Engine.sweep
    monkeypatch.setattr(Engine, "sweep", lambda *given, **wanted: sweeps.append(0) or sweep(*given, **wanted))

    def outcome(*checkpoint):
        sweeps.clear()
        result = job.run(job.plan(), Context(1, silent, *checkpoint))
        return result.log_likelihood, result.tree.newick(), result.tree.lengths.tobytes(), result.fitted_model

    root = Checkpoint(None, lambda: points.append((root.snapshot(), len(sweeps))))
    expected, n_sweeps = outcome(), len(sweeps)
    assert outcome(root) == expected
    for index in np.unique(np.linspace(0, len(points) - 1, 9).astype(int)):
        saved, n_done = points[index]
        write_checkpoint(tmp_path / "x", RUN, saved)
        assert outcome(Checkpoint(read_checkpoint(tmp_path / "x")[1], lambda: None)) == expected
        # Little is done twice: the samples of a round, and on another thread the step that it was taking.
        assert len(sweeps) <= n_sweeps - n_done + 30


def test_a_turn_forgets_its_parts_and_a_step_is_done_once():
    root, calls = Checkpoint(None, lambda: None), []

    def step(checkpoint, value):
        return checkpoint.step("x", lambda _: calls.append(value) or value, lambda v: {"v": v}, lambda s: s["v"])

    assert [step(root, 1), step(root, 2)] == [1, 2]
    again = Checkpoint(root.snapshot(), lambda: None)
    assert [step(again, 3), step(again, 4), step(again, 5)] == [1, 2, 5]
    again.keep({"turn": 1})
    assert (step(again, 6), calls) == (6, [1, 2, 5, 6])


def test_every_kind_of_value_comes_back_and_any_damage_shows(tmp_path):
    path, arrays = tmp_path / "x", [np.arange(6, dtype=np.uint64)[::2], np.eye(2, dtype=np.float32), np.empty((0, 0))]
    write_checkpoint(path, RUN, {"state": {"arrays": arrays, "plain": [2**100, -np.inf, 0.1, None]}, "parts": {}})
    whole, original = path.read_bytes(), repr(read_checkpoint(path))
    assert original == repr((RUN, {"state": {"arrays": arrays, "plain": [2**100, -np.inf, 0.1, None]}, "parts": {}}))
    n_refused = 0
    for at in range(len(whole)):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]:
            path.write_bytes(damaged)
            try:
                assert repr(read_checkpoint(path)) == original  # a date in the archive, say
            except InputError as error:
                n_refused += "damaged" in str(error)
    assert n_refused > 1.7 * len(whole)


def test_saving_is_paced(tmp_path, monkeypatch):
    now, saved = [0.0], []
    monkeypatch.setattr(checkpoint_file.time, "monotonic", lambda: now[0])

    def write(*_):
        saved.append(now[0])
        now[0] += 0.25 * (now[0] > 100)

    monkeypatch.setattr(checkpoint_file, "write_checkpoint", write)
    file = checkpoint_file.CheckpointFile(tmp_path / "x", RUN)
    while now[0] < 200:
        file.root.keep({})
        now[0] += 0.25
    pauses = np.diff(saved)
    assert (pauses[0], pauses[-1]) == (1, 25.25)
    assert pauses[np.array(saved[:-1]) < 100].max() == 5


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.fixture
def stop(run, monkeypatch):
    """Interrupts a command in its first round."""

    def stop(command):
        with monkeypatch.context() as patch:
            patch.setattr(strategy.Search, "_round", interrupt)
            return run(command, status=130)

    return stop


def test_a_run_resumes_with_its_seed_and_with_other_outputs_and_threads(run, stop):
    assert "The best tree so far" in stop(f"{INFER} --site-lnl --threads 1 --outgroup fly").err
    assert mlmix.read_tree("x.tree").labels[0] == "fly"
    Path("x.sitelh").write_text("as if the run had got this far")
    said = run(f"{INFER} --site-rates --threads 2 --outgroup fly").err
    assert "Resuming from x.checkpoint" in said
    assert "starting tree" not in said
    assert "Interrupted" in Path("x.log").read_text()
    assert {name for name in snapshot() if name[0] in "x."} == {"x.json", "x.log", "x.tree", "x.rates.tsv"}
    run(f"{INFER}y --site-rates --outgroup fly --seed {record('x')['seed']}")
    assert record("x") == record("xy")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (INFER.replace("small", "other"), "an unfinished run for other input (alignment)"),
        (INFER.replace("LG", "WAG"), "for the model LG+G4"),
        (f"{INFER} --effort fast", "--effort"),
        (f"{INFER} --seed 2", "for another seed"),
        ("simulate --tree given.tree -m LG --sites 9 -o x", "of `mlmix infer`"),
    ],
)
def test_another_runs_checkpoint_is_refused_unless_forced(run, stop, command, message):
    Path("other.fasta").write_text(Path("small.fasta").read_text().replace("MK", "MA"))
    stop(f"{INFER} --seed 1")
    before = snapshot()
    assert message in run(command, status=2).err
    assert snapshot() == before
    assert "Resuming" not in run(f"{command} --force").err
    assert {name[1:] for name in snapshot() if name[0] == "x"} == {".json", *record("x")["files"]}


def test_a_forced_run_is_resumed_without_force(stop):
    assert "The same command without --force resumes" in stop(f"{INFER} --force").err


@pytest.mark.parametrize(
    ("command", "owner", "name"),
    [
        ("fit small.fasta --tree given.tree -m C10", Ascent, "_revive"),
        ("simulate --tree given.tree -m LG --sites 9", Prefix, "finish"),
    ],
)
def test_other_commands_resume(run, monkeypatch, command, owner, name):
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, interrupt)
        run(f"{command} --seed 7 -o x", status=130)
    run(f"{command} -o x")
    run(f"{command} --seed 7 -o y")
    assert record("x") == record("y")


def test_stored_work_is_not_applied_to_another_tree():
    case, other, root = make_case("LG+G4"), make_case("LG+G4", seed=2), Checkpoint(None, lambda: None)
    fit_all(case.engine(), case.tree, tolerance=0.01, checkpoint=root)
    resumed = fit_all(case.engine(), other.tree, tolerance=0.01, checkpoint=Checkpoint(root.snapshot(), lambda: None))
    assert resumed.log_likelihood == fit_all(case.engine(), other.tree, tolerance=0.01).log_likelihood


@pytest.mark.parametrize("command", ["fit gene.fasta --tree gene.tree", "infer gene.fasta --effort fast"])
def test_a_fit_of_weights_by_the_first_release_goes_on_from_its_last_point(run, monkeypatch, command):
    name, starts, roughly = f"weights.{command.split()[0]}", [], MixtureFit.roughly
    shutil.copytree(SAMPLES.parent / "releases/0.1.0/inputs", ".", dirs_exist_ok=True)
    shutil.copy(SAMPLES / f"{name}.checkpoint", ".")
    work = read_checkpoint(Path(f"{name}.checkpoint"))[1]
    while work["parts"]:
        *_, work = work["parts"].values()

    def noting(self, whole, tree, checkpoint):
        starts.append((whole.model, tree.lengths))
        return roughly(self, whole, tree, checkpoint)

    monkeypatch.setattr(MixtureFit, "roughly", noting)
    for prefix in name, "fresh":
        run(f"{command} -m LG+C10+F --seed 1 --threads 1 --no-report -o {prefix}")
    model, lengths = starts[0]
    stored_lengths, logits, (log_alpha,) = np.split(work["state"]["point"]["vector"], [len(lengths), -1])
    np.testing.assert_array_equal(lengths, stored_lengths)
    np.testing.assert_allclose(np.log(model.weights / model.weights[0]), logits - logits[0], atol=1e-9)
    assert np.log(model.site_rates.alpha) == pytest.approx(log_alpha)
    assert record(name)["log_likelihood"] == pytest.approx(record("fresh")["log_likelihood"], abs=0.01)


def test_damaged_and_later_checkpoints_are_refused_and_kept(run, stop):
    stop(INFER)
    whole = Path("x.checkpoint").read_bytes()
    with zipfile.ZipFile("later", "w") as later:
        later.writestr("arrays.bin", "")
        later.writestr("checkpoint.json", '{"format_version": 2}')
    for content, message in (whole[:-40], "damaged"), (b"", "damaged"), (Path("later").read_bytes(), "Upgrade"):
        Path("x.checkpoint").write_bytes(content)
        before = snapshot()
        assert message in run(INFER, status=2).err
        assert snapshot() == before
    run(f"{INFER} --force")


@pytest.mark.parametrize("n_writes", [0, 1, 4])
def test_a_full_disk_stops_a_run_and_spares_its_checkpoint(run, stop, monkeypatch, n_writes):
    stop(f"{INFER} --seed 1")
    writes = iter(range(n_writes))

    def sync(_):
        if next(writes, None) is None:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        patch.setattr(checkpoint_file.CheckpointFile, "_save_if_due", checkpoint_file.CheckpointFile.save)
        assert "x.checkpoint: cannot write the file (No space left" in run(INFER, status=2).err
    assert {name for name in snapshot() if name[0] in "x."} == {"x.checkpoint", "x.log", "x.tree"}
    assert "starting tree" not in run(INFER).err
    run(f"{INFER}y --seed 1")
    assert record("x") == record("xy")


def test_a_full_disk_shows_before_force_removes_anything(run, monkeypatch):
    run(INFER)
    before = snapshot()
    monkeypatch.setattr(os, "fsync", lambda _: os.write(-1, b""))
    assert "cannot write" in run(f"{INFER} --force", status=2).err
    assert snapshot() == before


def test_a_run_that_was_killed_as_it_finished_is_finished(run, stop, monkeypatch):
    stop(INFER)
    shutil.copy("x.checkpoint", "copy")
    run(INFER)
    os.rename("copy", "x.checkpoint")
    forbid_searching(monkeypatch)
    assert "already finished" in run(INFER).err
    assert not Path("x.checkpoint").exists()


def test_the_stored_sample_still_resumes(run):
    shutil.copy(SAMPLES / "small.infer.checkpoint", ".")
    said = run("infer small.fasta -m C10").err
    assert "Resuming" in said
    assert "Building starting trees" not in said
    alone = mlmix.infer("small.fasta", model="C10", seed=record("small.infer")["seed"])
    assert record("small.infer")["log_likelihood"] == pytest.approx(alone.log_likelihood, abs=0.01)
