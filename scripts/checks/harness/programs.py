"""Runs mlmix and its peers as their users do, for verify.py and benchmark.py."""

from __future__ import annotations

import csv
import importlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# IQ-TREE's own UL3 has the rates of Q1 and Q3 exchanged.
_PEER_SPELLING = {"UL3+G4": "MIX{Q1_UL3:1.647523,Q2_UL3:0.702324,Q3_UL3:0.690295}+G4"}

REFERENCE = Path(__file__).resolve().parents[2] / "reference"
# The command of mlmix 0.1.0, which is on the PATH under a name of its own.
FIRST_RELEASE = "mlmix-0.1.0"
GENES = ("M1291", "M1504", "M2478")


@dataclass(frozen=True)
class Run:
    log_likelihood: float
    seconds: float  # of wall clock, or of CPU if MLMIX_CPU_TIME is set; start-up is included
    megabytes: float  # the peak of resident memory
    record: dict[str, Any] = field(default_factory=dict)  # mlmix's PREFIX.json
    files: dict[str, str] = field(default_factory=dict)  # some of the outputs, by suffix


# A child's peak includes its parent's size at the fork, so a small process starts each program and measures it.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=sys.stderr).pid, 0)
seconds = usage.ru_utime + usage.ru_stime if os.environ.get("MLMIX_CPU_TIME") else time.perf_counter() - start
print(seconds, usage.ru_maxrss)
sys.exit(status != 0)
"""


def cpu_seconds(command: Iterable[object], folder: str) -> float:
    """The CPU time of a command that starts no workers."""
    return measure(command, folder, {"MLMIX_CPU_TIME": "1", "PYTHONPATH": ""})[0]


def measure(command: Iterable[object], folder: str, environment: Mapping[str, str]) -> tuple[float, float]:
    """Run a command in a folder, and return its seconds and its peak megabytes."""
    words = [str(word) for word in command]
    launch = [sys.executable, "-S", "-c", _LAUNCHER, *words]
    done = subprocess.run(launch, cwd=folder, capture_output=True, text=True, env={**os.environ, **environment})
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{done.stderr[-2000:]}")
    seconds, size = map(float, done.stdout.split())
    return seconds, size / (2**20 if sys.platform == "darwin" else 2**10)


def _outputs(folder: str, *suffixes: str) -> dict[str, str]:
    return {suffix: path.read_text() for suffix in suffixes if (path := Path(folder, f"run.{suffix}")).exists()}


def mlmix(*arguments: object, threads: int = 1, simd: str = "", report: bool = False) -> Run:
    return mlmix_in_turn(arguments, threads=threads, simd=simd, report=report)[0]


def mlmix_in_turn(*commands: Iterable[object], threads: int = 1, simd: str = "", report: bool = False) -> list[Run]:
    """Run commands under one prefix, so that each reuses what it can of the one before."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for arguments in commands:
            command = [sys.executable, "-m", "mlmix", *arguments, "--threads", threads, "-o", "run"]
            if not report:
                command.append("--no-report")
            seconds, megabytes = measure(command, folder, {"MLMIX_SIMD": simd} if simd else {})
            record = json.loads(Path(folder, "run.json").read_text())
            chains = (f"chain{n}.{kind}" for n in (1, 2) for kind in ("trace", "trees"))
            written = _outputs(folder, "model", "nex", *chains)
            runs.append(Run(record.get("log_likelihood", float("nan")), seconds, megabytes, record, written))
    return runs


def first_release(*arguments: object) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        seconds, megabytes = measure(
            [FIRST_RELEASE, *arguments, "--threads", 1, "-o", "run", "--no-report"], folder, {"PYTHONPATH": ""}
        )
        record = json.loads(Path(folder, "run.json").read_text())
        return Run(record["log_likelihood"], seconds, megabytes, record, _outputs(folder, "model"))


def fasttree(alignment: Path) -> Run:
    """Run FastTree under LG. Its own likelihood is under another model of rates, and is left out."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, megabytes = measure(["fasttree", "-lg", "-nosupport", "-out", "run.tree", alignment], folder, {})
        return Run(float("nan"), seconds, megabytes, files=_outputs(folder, "tree"))


def iqtree_command(prefix: str, *arguments: object) -> list[str]:
    return ["iqtree2", *map(str, arguments), "-st", "AA", "-keep-ident", "-nt", "1", "-seed", "1", "-pre", prefix]


def iqtree(alignment: Path, model: str, *arguments: object, files: Mapping[str, str] | None = None) -> Run:
    """Run iqtree2 in a temporary folder. `files` maps the names of further inputs to their contents."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (files or {}).items():
            Path(folder, name).write_text(text)
        command = iqtree_command("run", "-s", alignment, "-m", _PEER_SPELLING.get(model, model), *arguments)
        seconds, megabytes = measure(command, folder, {})
        written = _outputs(folder, "iqtree", "treefile", "sitefreq", "sitelh", "ufboot")
    found = re.search(r"Log-likelihood of the tree: (\S+)", written["iqtree"])
    return Run(float(found[1]) if found else float("nan"), seconds, megabytes, files=written)


def read_table(path: Path) -> list[dict[str, str]]:
    with open(path, newline="") as table:
        return list(csv.DictReader(table, delimiter="\t"))


def from_tests(name: str) -> Any:
    """Import a helper module of the test suite, such as the NumPy versions of the kernels."""
    sys.path.append(str(Path(__file__).resolve().parents[3] / "tests"))
    return importlib.import_module(name)


def convergence(run: Run) -> str:
    """Whether the chains converged, and after how long, as part of a claim."""
    state = "converged" if run.record["converged"] else "NOT CONVERGED"
    return f"{state} at {run.record['n_cycles']} cycles in {run.seconds:.0f} s"
