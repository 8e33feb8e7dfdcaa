"""The numbers of replicates can change under a prefix, and neither that nor a stop loses any work."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from commands import files_of, forbid_searching, record, snapshot
from test_promises import RELEASES, assert_same_values, lay_out, stored

import mlmix
from mlmix.jobs.trees import bootstrap, supports
from mlmix.jobs.trees.fast import stage as fast_stage

B8 = "studies/b8.fa --seed 1 --threads 1"
INFER = f"infer {B8} -m LG+G4 --effort fast"
SMALL = "small.fasta --seed 1 --threads 1"


@pytest.fixture
def searches(monkeypatch):
    """It has an item for each search that a replicate of the standard bootstrap has begun."""
    calls, search = [], bootstrap.search_tree
    monkeypatch.setattr(bootstrap, "search_tree", lambda *a, **k: calls.append(None) or search(*a, **k))
    return calls


def stop_at(monkeypatch, owner, name, number):
    calls, function = [], getattr(owner, name)

    def counted(*given, **options):
        calls.append(None)
        if len(calls) == number:
            raise KeyboardInterrupt
        return function(*given, **options)

    monkeypatch.setattr(owner, name, counted)


@pytest.mark.filterwarnings("ignore::mlmix.InputWarning")
@pytest.mark.parametrize(
    "command",
    [
        f"infer {SMALL} -m LG+FO+I+R2 --effort fast --outgroup fly,human --site-lnl --ancestral",
        f"infer {SMALL} -m LG+C10+FO+G1 --pmsf --effort fast --site-rates --no-report",
        f"infer {SMALL} -m EX2 --site-labels labels --effort fast --constraint '((human,fly),frog,fish);' --no-report",
        f"fit {SMALL} -m EX2 --tree '(((human,frog),mouse),(fish,fly));' --no-report",
    ],
    ids=["outputs", "pmsf", "labels", "fit"],
)
def test_a_finished_run_takes_other_numbers_and_ends_as_a_direct_run(run, monkeypatch, searches, command):
    Path("labels").write_text("12?" * 10)
    run(f"{command} -o x")
    steps = [("--bootstrap 2 --alrt 100", 2), ("--bootstrap 3 -B 100 --alrt 200", 1), ("--bootstrap 1", 0), ("", 0)]
    for numbers, n_new in steps:
        run(f"{command} {numbers} -o direct --force")
        searches.clear()
        with monkeypatch.context() as patch:
            forbid_searching(patch)
            assert "Changing --bootstrap" in run(f"{command} {numbers} -o x").err
        assert files_of("x") == files_of("direct")
        assert len(searches) == n_new


def test_the_choice_of_a_model_and_unchanged_supports_are_reused(run, monkeypatch):
    command = f"infer {SMALL} -m auto --candidates JTT+F,EX2 --effort fast --alrt 100 -B 100"
    run(f"{command} --bootstrap 2 -o direct")
    run(f"{command} -o x")
    forbid_searching(monkeypatch)
    for owner, name in ("mlmix.jobs.trees.choice", "Ranker"), (supports.__name__, "local_supports"):
        monkeypatch.setattr(f"{owner}.{name}", None)
    monkeypatch.setattr(fast_stage, "fast_replicates", None)
    run(f"{command} --bootstrap 2 -o x --refresh")
    assert files_of("x") == files_of("direct")


# The child is killed outright as it begins its fifth replicate, with all that it had kept on the disk.
KILLED = """
import itertools, os, signal, sys
import mlmix.cli
from mlmix.jobs.trees import bootstrap
from mlmix.run.checkpoint_file import CheckpointFile
calls, search = itertools.count(1), bootstrap.search_tree
def search_or_die(*given, **options):
    if next(calls) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    return search(*given, **options)
bootstrap.search_tree = search_or_die
CheckpointFile._save_if_due = CheckpointFile.save
mlmix.cli.main(sys.argv[1:])
"""


def test_a_run_that_is_killed_among_its_replicates_has_its_tree_and_keeps_its_work(faults, monkeypatch, searches):
    command = f"{INFER} --no-report"
    words = [sys.executable, "-c", KILLED, *command.split(), "--bootstrap", "1000", "-o", "x"]
    assert subprocess.run(words, capture_output=True, check=False).returncode == -signal.SIGKILL
    faults(f"{command} -o none")
    faults(f"{command} --bootstrap 6 -o six")
    assert record("none")["log_likelihood"] == pytest.approx(-1651.9356, abs=0.002)
    assert Path("x.tree").read_text() == Path("none.tree").read_text() and not Path("x.json").exists()
    shutil.copy("x.checkpoint", "y.checkpoint")
    forbid_searching(monkeypatch)
    searches.clear()
    faults(f"{command} --bootstrap 6 -o x")
    faults(f"{command} -o y")
    assert (files_of("x"), files_of("y"), len(searches)) == (files_of("six"), files_of("none"), 2)


def test_a_kill_at_any_moment_of_a_change_loses_neither_the_search_nor_a_replicate(run, monkeypatch, searches):
    command = f"infer {Path('small.fasta').resolve()} -m C10+G1 --pmsf --effort fast --seed 1 --threads 1 --no-report"
    old, new = f"{command} --bootstrap 3 --alrt 100", f"{command} --bootstrap 4"
    run(f"{old} -o old")
    run(f"{new} -o new")
    run(f"{old} -o x")
    moments = {}

    def watched(change):
        def changed(*given, **options):
            change(*given, **options)
            # Of moments that differ only in which of the other outputs exist, the last stands for all.
            files = files_of("x")
            moments[files.get(".checkpoint"), files.get(".json")] = files

        return changed

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", watched(os.replace))
        patch.setattr(os, "unlink", watched(os.unlink))
        run(f"{new} -o x")
    assert len(moments) >= 4
    forbid_searching(monkeypatch)
    for number, files in enumerate(moments.values()):
        for name, again, most_searches in ("old", old, 0), ("new", new, 1):
            expected, folder = files_of(name), Path(f"{name}{number}")
            folder.mkdir()
            searches.clear()
            with chdir(folder):
                for suffix, content in files.items():
                    Path(f"x{suffix}").write_bytes(content)
                run(f"{again} -o x")
                assert files_of("x") == expected
            assert len(searches) <= most_searches


def test_a_stopped_run_writes_its_supports_so_far(faults, monkeypatch):
    command = f"{INFER} --alrt 100 --no-report"
    faults(f"{command} --bootstrap 3 -o three")
    faults(f"{command} --bootstrap 1 -o x")
    with monkeypatch.context() as patch:
        stop_at(patch, bootstrap, "search_tree", 3)
        said = faults(f"{command} --bootstrap 50 -o x", status=130).err
    assert "3 of 50 bootstrap replicates) are in x.partial.tree. They are not final." in said
    partial = [".tree", ".sh_alrt.tree", ".abayes.tree", ".bootstrap.tree", ".transfer.tree"]
    assert files_of("x").keys() == {".checkpoint", ".tree", *(f".partial{suffix}" for suffix in partial)}
    for suffix in partial:
        comment, tree = Path(f"x.partial{suffix}").read_text().split("]")
        assert comment.startswith("[Partial supports") and "3 of 50" in comment
        assert tree == Path(f"three{suffix}").read_text() == mlmix.read_tree(f"x.partial{suffix}").newick() + "\n"
    assert sum(map(bool, mlmix.read_tree("x.tree").labels)) == 8
    faults(f"{command} --bootstrap 3 -o x")
    assert files_of("x") == files_of("three")


def test_local_supports_of_a_stopped_run_are_not_taken_for_another_number(faults, monkeypatch):
    command = f"{INFER} --bootstrap 1 --no-report"
    faults(f"{command} --alrt 300 -o direct")
    with monkeypatch.context() as patch:
        stop_at(patch, bootstrap, "search_tree", 1)
        faults(f"{command} --alrt 100 -o x", status=130)
    faults(f"{command} --alrt 300 -o x")
    assert files_of("x") == files_of("direct")


def test_other_changes_are_still_refused_and_leave_the_run_alone(run):
    fit = "fit small.fasta --tree given.tree -m LG --threads 1 --no-report -o x"
    run(fit)
    assert "another seed" in run(f"{fit} --seed 4", status=2).err
    run(f"{fit} --bootstrap 2 --effort fast --seed 4")
    Path("x.fastboot.trees").write_text("of another program")
    before = files_of("x")
    for options, message in [
        ("--bootstrap 3", "another setting of --effort"),
        ("--bootstrap 3 --effort fast --seed 5", "another seed"),
        ("--bootstrap 3 --effort fast -m WAG", "for the model LG"),
        ("-B 100 --effort fast", "x.fastboot.trees exists already"),
    ]:
        assert message in run(f"{fit} {options}", status=2).err
    run(f"{fit} --bootstrap 3 --effort fast --dry-run")
    assert files_of("x") == before and record("x")["seed"] == 4


def test_damaged_work_is_refused_before_anything_is_removed(run):
    command = f"infer {SMALL} -m LG --effort fast --no-report -o x"
    run(command)
    damaged = record("x")
    damaged["work"]["estimate"]["tree"]["rows"] = "0 1"
    Path("x.json").write_text(json.dumps(damaged))
    before = snapshot()
    assert "is not a result that this version" in run(f"{command} --alrt 100", status=2).err
    assert snapshot() == before
    assert "Resuming" not in run(f"{command} --alrt 100 --refresh").err


@pytest.mark.parametrize(
    ("name", "other"), [("supports", "-B 100"), ("pmsf", "--alrt 100"), ("auto", "--alrt 100"), ("fit", "--alrt 100")]
)
def test_a_finished_run_of_the_first_release_takes_more_replicates(run, monkeypatch, searches, name, other):
    lay_out(RELEASES[0], name, "finished")
    old, command = record(name), stored(RELEASES[0], "runs")[name]
    n_old = old["options"].get("bootstrap", 0)
    forbid_searching(monkeypatch)
    run(f"{command} --bootstrap {n_old + 1} {other} --no-report -o {name}")
    new = record(name)
    assert len(searches) == 1
    assert new["support"]["bootstrap_trees"][:n_old] == old.get("support", {}).get("bootstrap_trees", [])
    assert np.nanmax(np.array(new["support"]["fast_bootstrap" if "-B" in other else "sh_alrt"], float)) > 0.5
    run(f"{command} -o {name}")
    assert_same_values(old, record(name))


def test_an_unfinished_run_of_the_first_release_takes_fewer_replicates(run, searches):
    lay_out(RELEASES[0], "supports", "unfinished")
    old = stored(RELEASES[0] / "finished", "supports")
    said = run(f"{stored(RELEASES[0], 'runs')['supports']} --bootstrap 2 -o supports").err
    assert record("supports")["support"]["bootstrap_trees"] == old["support"]["bootstrap_trees"][:2]
    assert not searches and "starting tree" not in said
