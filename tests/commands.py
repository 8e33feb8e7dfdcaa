"""Helpers for tests of commands. conftest.py has the fixture that runs one."""

import inspect
import json
from pathlib import Path

from mlmix.jobs import fit, infer

SAMPLES = Path(__file__).parent / "samples" / "results"
CALLING = {"prefix", "force", "refresh", "progress"}
TREE = "((human:0.1,mouse:0.1):0.2,frog:0.1,(fish:0.1,fly:0.6):0.2);"


def record(prefix):
    return json.loads(Path(f"{prefix}.json").read_text())


def snapshot():
    return {path.name: (path.read_bytes(), path.stat().st_ino) for path in Path().iterdir() if path.is_file()}


def files_of(prefix):
    """The content of a run's files, but for its log."""
    paths = [path for path in Path().glob(f"{prefix}.*") if path.suffix != ".log"]
    return {path.name.removeprefix(prefix): path.read_bytes() for path in paths}


def forbid_searching(monkeypatch, error=AssertionError):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(infer, "search_tree", fail)
    monkeypatch.setattr(infer, "fit_tree", fail)
    monkeypatch.setattr(fit, "fit_tree", fail)


def job_of(job_class, function, **given):
    """The job that the function would run without a prefix. It must hold nothing open."""
    parameters = inspect.signature(function).parameters
    options = {name: each.default for name, each in parameters.items()} | given | {"report": False}
    with job_class.opened({name: options[name] for name in options.keys() - CALLING}) as job:
        return job
