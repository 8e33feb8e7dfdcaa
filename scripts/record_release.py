"""Records what a release promises: its public surface, and a finished and an unfinished run of each kind.

Run it once for each release, with the Python in which that release is installed:

    python scripts/record_release.py

It writes tests/samples/releases/VERSION, which tests/test_promises.py holds every later version to.
"""

from __future__ import annotations

import json
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import mlmix
from mlmix.bayes.chain_file import ChainFile
from mlmix.cli import main
from mlmix.run.checkpoint import Checkpoint

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))

from small_runs import RUNS, write_inputs  # noqa: E402
from surface import describe_surface  # noqa: E402

# The stored formats, and the files that `load` or a later run reads. Other files can be written anew.
KEPT = ".json", ".checkpoint", ".model", ".states", "pmsf.sitefreq", "concat.fasta", "concat.partitions"
KEPT += "partitions.tree", "draw.svg", "gene-trees.trees"


@contextmanager
def counting_saves(command: str, stop_at: int | None = None) -> Iterator[list[None]]:
    """Counts the times that a run stores its work, and interrupts it after the given number."""
    owner, name = (ChainFile, "append") if command.startswith("bayes run") else (Checkpoint, "keep")
    store, saves = getattr(owner, name), list[None]()

    def counted(self: Any, *arguments: Any, **options: Any) -> None:
        store(self, *arguments, **options)
        if getattr(self, "active", True):
            saves.append(None)
        if len(saves) == stop_at:
            raise KeyboardInterrupt

    with patch.object(owner, name, counted):
        yield saves


def run(prefix: str, command: str, status: int) -> None:
    if main([*shlex.split(command), "-o", prefix, "--quiet"]) != status:
        sys.exit(f"mlmix {command} did not end with the status {status}.")


def keep_files(prefix: str, folder: Path) -> None:
    for path in Path().glob(f"{prefix}.*"):
        if path.name.endswith(KEPT):
            shutil.copy(path, folder)
        elif path.is_dir():  # the finished genes of `infer DIR`
            shutil.copytree(path, folder / path.name)


def record(folder: Path) -> None:
    write_inputs()
    shutil.copytree(".", folder / "inputs")
    for state in "finished", "unfinished":
        (folder / state).mkdir()
    commands = {}
    for prefix, command in RUNS.items():
        commands[prefix] = command = command + " --seed 1" + ("" if prefix in ("simulate", "draw") else " --threads 1")
        with counting_saves(command) as saves:
            run(prefix, command, 0)
        keep_files(prefix, folder / "finished")
        if saves:
            shutil.copytree(".", f"../{prefix}", ignore=shutil.ignore_patterns(f"{prefix}.*"))
            with chdir(f"../{prefix}"), counting_saves(command, stop_at=(2 * len(saves) + 2) // 3):
                run(prefix, command, 130)
                keep_files(prefix, folder / "unfinished")
    for name, contents in ("runs", commands), ("surface", describe_surface()):
        (folder / f"{name}.json").write_text(json.dumps(contents, indent=1) + "\n")


if __name__ == "__main__":
    target = TESTS / "samples" / "releases" / mlmix.__version__
    if target.exists():
        sys.exit(f"{target} exists. A release is recorded once.")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "runs").mkdir()
        with chdir(Path(scratch, "runs")):
            record(target)
