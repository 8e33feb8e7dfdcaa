"""The checks of benchmark.py on the cost of training."""

from __future__ import annotations

import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from unittest import mock

import numpy as np

import mlmix
from checks.harness import programs
from checks.harness.verdicts import verdict
from checks.training.learning import aic_gains, write_trees
from mlmix.training import trainer

# iqtree2 is stopped after this many seconds. Our speed-up is then a lower bound.
_PEER_LIMIT = 2400


def _peer(scratch: str, prefix: str, options: str, limit: float | None = None) -> None:
    command = programs.iqtree_command(prefix, *options.split())
    subprocess.run(command, cwd=scratch, check=True, capture_output=True, timeout=limit)


def _peer_matrix(scratch: str) -> tuple[float, float]:
    """Let iqtree2 estimate a matrix. Return its seconds, and the log-likelihood that it reached."""
    start, options = time.perf_counter(), "-S X.best_model.nex -te X.treefile --model-joint GTR20+FO --init-model LG"
    try:
        _peer(scratch, "Y", options, _PEER_LIMIT)
    except subprocess.TimeoutExpired:
        print("      iqtree2 was stopped before it converged")
    seconds, log = time.perf_counter() - start, Path(scratch, "Y.log").read_text()
    return seconds, max(map(float, re.findall(r"[Ll]og-likelihood: (-[0-9.]+)", log)))


def matrix(folder: Path) -> bool:
    """One matrix from the first four alignments of hssp200, on iqtree2's trees, against its --model-joint."""
    with tempfile.TemporaryDirectory() as scratch:
        (four := Path(scratch, "four")).mkdir()
        (trees := Path(scratch, "trees")).mkdir()
        for path in sorted((folder / "train/hssp200").iterdir())[:4]:
            shutil.copy(path, four)
        _peer(scratch, "X", "-S four -m LG+G4")
        # The trees do not come in the order of the files.
        stems = {frozenset(mlmix.read_alignment(path).names): path.stem for path in four.iterdir()}
        for line in Path(scratch, "X.treefile").read_text().split():
            (trees / f"{stems[frozenset(re.findall('[(,]([^(),:]+)', line))]}.tree").write_text(line)
        seconds, peer = _peer_matrix(scratch)
        passed = []
        for more in [], ["--prior", 0, "--tolerance", 1e-6]:
            runs = [programs.mlmix("train", four, "--classes", 1, "--trees", trees, *more) for _ in range(3)]
            ours, lead = median(run.seconds for run in runs), runs[0].record["log_likelihood"][-1] - peer
            name = "without a prior, to 1e-6" if more else "default"
            claim = f"{name}: {seconds:.0f} s against {ours:.2f} s, {seconds / ours:.0f}x; our lead {lead:+.2f}"
            passed.append(verdict(seconds / ours >= 100 and lead >= 0, claim))
    return all(passed)


def iteration(folder: Path) -> bool:
    """Iterations of 3 and of 16 classes on hssp200 against version 0.1.0's, and their gains on hssp_valid150."""
    with tempfile.TemporaryDirectory() as scratch:
        write_trees(database := folder / "train/hssp200", trees := Path(scratch, "trees"))
        seconds, models = [], []
        for n_classes, n_iterations in (3, 40), (16, 20):
            command = "train", database, "--classes", n_classes, "--trees", trees, "--seed", 1, "--iterations"
            for program in programs.first_release, programs.mlmix:
                # The shortest run has the same start-up and last iteration, and its time is taken off.
                long, short = (program(*command, n) for n in (n_iterations, 2))
                n_more = len(long.record["log_likelihood"]) - len(short.record["log_likelihood"])
                seconds.append((long.seconds - short.seconds) / n_more)
                (path := Path(scratch, f"{len(models)}.model")).write_text(long.files["model"])
                models.append(f"{path}+G4")
        gains = aic_gains(folder / "train/hssp_valid150", models)
    passed = []
    for n_classes, (old, new), (old_gain, gain) in zip((3, 16), *np.reshape([seconds, gains], (2, 2, 2)), strict=True):
        claim = f"{n_classes} classes: {new:.2f} s against {old:.2f} s, {old / new:.2f} times as fast"
        passed.append(
            verdict(old >= 2 * new and gain > old_gain - 0.01, f"{claim}; gain {gain:.3f} against {old_gain:.3f}")
        )
    return all(passed)


def _iteration(alignments: list[Path], trees: Path) -> tuple[float, float]:
    """The seconds from one M-step to the next, and the process's peak in megabytes."""
    moments, maximize = [], trainer.maximize

    def noted(*arguments):
        moments.append(time.perf_counter())
        return maximize(*arguments)

    with mock.patch.object(trainer, "maximize", noted), mock.patch("warnings.warn"):
        mlmix.train(alignments, start="UL3", trees=trees, iterations=3, seed=1, threads=1)
    # Unlike ru_maxrss, this peak does not start from the parent's.
    (size,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return float(np.diff(moments).mean()), int(size) / 2**10


def _fresh_iteration(alignments: list[Path], trees: Path) -> tuple[float, float]:
    """Run `_iteration` in a new process. One from multiprocessing would import benchmark.py, and count its memory."""
    command = [sys.executable, "-m", __name__, trees, *alignments]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], check=True, stdout=subprocess.PIPE, text=True)
    seconds, megabytes = done.stdout.split()
    return float(seconds), float(megabytes)


def database(folder: Path) -> bool:
    """An iteration of three classes on hssp200, and on ten copies of it. Linux only."""
    with tempfile.TemporaryDirectory() as scratch:
        write_trees(folder / "train/hssp200", trees := Path(scratch, "trees"))
        copies = []
        for number in range(10):
            for path in sorted((folder / "train/hssp200").iterdir()):
                copies.append(shutil.copy(path, Path(scratch, f"{number}{path.name}")))
                shutil.copy(trees / f"{path.stem}.tree", trees / f"{number}{path.stem}.tree")
        short, small = _fresh_iteration(copies[: len(copies) // 10], trees)
        long, large = _fresh_iteration(copies, trees)
    claim = f"{short:.1f} s and {small:.0f} MB, then {long:.1f} s and {large:.0f} MB: {long / short:.1f}x"
    return verdict(long / short <= 12 and large < 2000, claim)


if __name__ == "__main__":
    print(*_iteration([Path(name) for name in sys.argv[2:]], Path(sys.argv[1])))
