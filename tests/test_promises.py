"""A program written against a release keeps working, and what a release stored still opens.

scripts/record_release.py wrote the samples with each release itself. They are never edited.
"""

import copy
import json
import re
import shutil
from pathlib import Path

import pytest
from commands import record
from surface import REQUIRED, describe_surface, losses

import mlmix
from mlmix.run import checkpoint_file, prefix

RELEASES = sorted((Path(__file__).parent / "samples" / "releases").iterdir())


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text())


def runs(wanted=lambda release, name, command: True):
    found = [(release, *run) for release in RELEASES for run in stored(release, "runs").items()]
    cases = [pytest.param(*each, id=f"{each[0].name}-{each[1]}") for each in found if wanted(*each)]
    return pytest.mark.parametrize(("release", "name", "command"), cases)


def lay_out(release, name, state):
    """Copies the inputs, the other runs as they finished, and this run in the given state."""
    shutil.copytree(release / "inputs", ".", dirs_exist_ok=True)
    shutil.copytree(release / "finished", ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns(f"{name}.*"))
    for path in (release / state).glob(f"{name}.*"):
        (shutil.copytree if path.is_dir() else shutil.copy)(path, path.name)


def key_paths(value, path=""):
    """Every key with its kind of value. The items of a list share a path, and so do keys that are counts."""
    if isinstance(value, dict):
        paths = [key_paths(each, f"{path}.{'N' if key.isdigit() else key}") for key, each in value.items()]
    elif isinstance(value, list):
        paths = [key_paths(each, f"{path}[]") for each in value]
    else:
        kind = {bool: "flag", str: "text", int: "number", float: "number"}.get(type(value))
        return {path, f"{path}: {kind}"} if kind else {path}
    return {path}.union(*paths)


def assert_keeps_keys(old, new):
    # Whether these hold anything depends on the draws, or on the path that a search takes.
    by_chance = re.compile(r"\.(stable_classes|notes)\[\]|\.(p_topology|same_as|alpha_ratio|ess|rhat|z): number")
    assert {path for path in key_paths(old) - key_paths(new) if not by_chance.search(path)} == set()
    assert set(old["files"]) <= set(new["files"])
    assert all(Path(f"{new['prefix']}{suffix}").exists() for suffix in old["files"])


def assert_same_values(old, new):
    """The new record may have more keys."""
    if isinstance(old, dict):
        for key in old.keys() - {"mlmix_version", "files"}:
            assert_same_values(old[key], new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_same_values(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-5, abs=1e-7) if isinstance(old, float) else old)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_public_surface_has_lost_nothing(release):
    assert losses(stored(release, "surface"), json.loads(json.dumps(describe_surface()))) == []


@pytest.mark.parametrize(
    ("path", "value", "loss"),
    [
        (["commands", "mlmix infer", "--alrt"], None, "mlmix infer has lost --alrt."),
        (["commands", "mlmix fit", "-m", "default"], "LG", "mlmix fit has another default for -m."),
        (["commands", "mlmix infer", "--effort", "choices"], ["fast"], "mlmix infer takes other values for --effort."),
        (["commands", "mlmix bayes cv"], None, "mlmix bayes cv is gone."),
        (["names", "infer", "defaults", "seed"], None, "infer has lost seed."),
        (["names", "infer", "defaults", "new"], REQUIRED, "infer now requires new."),
        (["names", "fit", "positional"], ["tree", "alignment"], "fit takes other arguments by position."),
        (["names", "FitResult", "members", "aic"], None, "FitResult.aic is gone."),
        (["names", "FitResult", "members", "sites"], {}, "FitResult.sites is no longer called as it was."),
        (["names", "InputError", "bases"], ["Exception", "BaseException", "object"], "is no longer a ValueError."),
    ],
)
def test_a_loss_is_noticed(path, value, loss):
    old = stored(RELEASES[0], "surface")
    new = entry = copy.deepcopy(old)
    for key in path[:-1]:
        entry = entry[key]
    if value is None:
        del entry[path[-1]]
    else:
        entry[path[-1]] = value
    (found,) = losses(old, new)
    assert found.endswith(loss)


@runs()
def test_a_finished_run_opens_and_gives_its_files_again(run, release, name, command):
    lay_out(release, name, "finished")
    old, chains = record(name), {path: path.read_bytes() for path in Path().glob(f"{name}.*.states")}
    said = run(f"{command} -o {name}").err
    # Chains are summarised anew from their states, since their traces are not among the samples.
    assert chains or "already finished" in said
    assert all(path.read_bytes() == content for path, content in chains.items())
    assert_same_values(old, record(name))
    assert all(Path(name + suffix).exists() for suffix in old["files"] if suffix != ".log")


@runs(lambda release, name, command: command.startswith("fit") and "--site-labels" not in command)
def test_a_stored_model_gives_its_stored_likelihood(run, release, name, command):
    lay_out(release, name, "finished")
    old = record(name)
    assert ".model" in old["fitted_model"]
    fit = mlmix.fit("gene.fasta", old["tree"], model=old["fitted_model"], fixed=True)
    assert fit.log_likelihood == pytest.approx(old["log_likelihood"], abs=1e-5)


class WatchedState(dict):
    """A checkpoint's state, which tells whether it was used."""

    was_read = False

    def __getitem__(self, key):
        self.was_read = True
        return super().__getitem__(key)

    def __iter__(self):
        """Without this method, `**state` would bypass the one above."""
        return super().__iter__()

    def get(self, key, default=None):
        return self[key] if key in self else default  # noqa: SIM401


@pytest.fixture
def stored_states(monkeypatch):
    """The states of the first checkpoint that is opened, by the names of the parts that lead to them."""
    states = {}

    def watch(work, path):
        if work["state"]:
            work["state"] = states[path] = WatchedState(work["state"])
        for name, part in work["parts"].items():
            watch(part, f"{path}/{name}")

    def read_checkpoint(path):
        run, work = checkpoint_file.read_checkpoint(path)
        if not states:
            watch(work, "")
        return run, work

    monkeypatch.setattr(prefix, "read_checkpoint", read_checkpoint)
    return states


def is_superseded(path, states, chains):
    """Whether the outcome of this part's work is stored too: in the basis, in the values of SH-aLRT, or in a chain."""
    if local := re.match(r"(/alrt \w+) 1/", path):
        return f"{local[1]} values 1" in states
    return bool(chains) if path == "/topology 1" else path.startswith(("/search ", "/fit ")) and "/basis 1" in states


@runs(lambda release, name, command: (release / "unfinished" / f"{name}.checkpoint").exists())
def test_an_unfinished_run_goes_on_from_its_work_and_keeps_its_keys(run, stored_states, release, name, command):
    lay_out(release, name, "unfinished")
    chains = {path: path.read_bytes() for path in Path().glob(f"{name}.*.states")}
    genes = {path: path.stat().st_ino for path in Path().glob(f"{name}.genes/*.json")}
    assert "Resuming" in run(f"{command} -o {name}").err
    old, new = stored(release / "finished", name), record(name)
    assert chains or stored_states or genes
    assert all(path.stat().st_ino == node for path, node in genes.items())
    assert all(path.read_bytes().startswith(content) for path, content in chains.items())
    unread = [path for path, state in stored_states.items() if not state.was_read]
    assert [path for path in unread if not is_superseded(path, stored_states, chains)] == []
    assert_keeps_keys(old, new | {"prefix": name})
    for key in "command", "model", "seed", "inputs", "options", "n_cycles", "n_parameters":
        assert_same_values(old.get(key), new.get(key))
    if old["command"] in ("infer", "fit") and not genes:
        assert new["log_likelihood"] > old["log_likelihood"] - 0.02


@runs(lambda release, name, command: not (release / "unfinished" / f"{name}.checkpoint").exists())
def test_a_run_without_checkpoints_keeps_its_keys(run, release, name, command):
    lay_out(release, name, "unfinished")
    run(f"{command} -o {name}")
    assert_keeps_keys(stored(release / "finished", name), record(name) | {"prefix": name})
