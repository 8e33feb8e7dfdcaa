"""Helpers for tests of commands. conftest.py has the fixture that runs one."""

import json
from pathlib import Path

from mlmix.jobs import analysis as jobs

SAMPLES = Path(__file__).parent / "samples" / "results"
TREE = "((human:0.1,mouse:0.1):0.2,frog:0.1,(fish:0.1,fly:0.6):0.2);"


def record(prefix):
    return json.loads(Path(f"{prefix}.json").read_text())


def snapshot():
    return {path.name: (path.read_bytes(), path.stat().st_ino) for path in Path().iterdir() if path.is_file()}


def forbid_searching(monkeypatch, error=AssertionError):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(jobs, "search_tree", fail)
    monkeypatch.setattr(jobs, "fit_tree", fail)
