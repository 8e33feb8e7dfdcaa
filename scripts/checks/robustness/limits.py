"""The checks of benchmark.py on --memory and --max-hours. A command's memory includes that of its workers."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mlmix
from checks.harness.verdicts import verdict

# A run may exceed its limit by the time for Python's start, a last step, and the summary.
_GRACE_SECONDS = 15


class _Watched(NamedTuple):
    status: int
    said: str
    seconds: float
    megabytes: float  # the peak of the sum over all its processes


def _watch(scratch: str, *arguments: object) -> _Watched:
    import psutil  # here, so that the other checks of benchmark.py run without it

    words = [sys.executable, "-m", "mlmix", *map(str, arguments), "--seed", "1", "--threads", "2", "--force", "--quiet"]
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as errors:
        process = psutil.Popen(words, cwd=scratch, stdout=subprocess.DEVNULL, stderr=errors)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            time.sleep(0.02)
        errors.seek(0)
        return _Watched(process.returncode, errors.read().strip(), time.perf_counter() - start, peak / 2**20)


def _random_tree(n_taxa: int, rng: np.random.Generator) -> str:
    clades = [f"t{row}:0.1" for row in range(n_taxa)]
    while len(clades) > 3:
        first, second = (clades.pop(rng.integers(len(clades))) for _ in range(2))
        clades.append(f"({first},{second}):0.1")
    return f"({','.join(clades)});\n"


def _write_inputs(scratch: Path) -> None:
    rng = np.random.default_rng(1)
    star = f"({','.join(f't{row}:0.2' for row in range(5000))});"
    shapes = {"star": (star, 40), "twelve": (_random_tree(12, rng), 100), "wide": (_random_tree(200, rng), 5)}
    for name, (tree, n_sites) in shapes.items():
        (scratch / f"{name}.nwk").write_text(tree)
        (scratch / f"{name}.fasta").write_text(
            mlmix.simulate(tree, model="LG", sites=n_sites, seed=1).alignment.fasta()
        )
    long = mlmix.simulate(shapes["twelve"][0], model="C60+G4{0.7}", sites=4000, seed=1)
    (scratch / "long.fasta").write_text(long.alignment.fasta())
    (scratch / "thirty.nwk").write_text("".join(_random_tree(12, rng) for _ in range(30)))


def caps(folder: Path) -> bool:
    """Each command under the lowest --memory that it accepts."""
    genes = sorted((folder / "train/hssp200").iterdir())[:12]
    commands = {
        "fit, a star of 5,000 tips": "fit star.fasta --tree star.nwk -m LG",
        "test-trees, a million replicates": "test-trees twelve.fasta --trees thirty.nwk -m LG --replicates 1000000",
        "infer with supports": "infer twelve.fasta -m LG --effort fast --alrt 1000000 --bootstrap 100",
        "inspect, 5,000 taxa": "inspect star.fasta",
        "strip": "strip twelve.fasta -m LG+G4 --steps 2 -B 100 --effort fast",
        "infer -m auto": "infer long.fasta -m auto --effort fast",
        "infer --learn": "infer long.fasta --learn --effort fast",
        "rank": ["rank", *genes[:4], "-m", "UL3+G4,C20", "--fixed-topology", "--effort", "fast"],
        "train": ["train", *genes, "--classes", 3, "--iterations", 4, "--searches", 1],
        "bayes run, 200 taxa": "bayes run wide.fasta --protein -m Poisson --cycles 4000 -o chains",
        "bayes check": "bayes check chains",
        "bayes cv": "bayes cv twelve.fasta -m LG+G4,CAT --cycles 20 --repeats 2",
        "bayes factor": "bayes factor twelve.fasta -m Poisson,LG --steps 200",
    }
    passed = []
    with tempfile.TemporaryDirectory() as scratch:
        _write_inputs(Path(scratch))
        for name, command in commands.items():
            words, cap = command.split() if isinstance(command, str) else command, 1
            # Under a lower cap, `rank` and `train` would leave out their largest alignments.
            while needs := re.findall(r"needs (\d+) MB", (run := _watch(scratch, *words, "--memory", f"{cap}M")).said):
                cap = max(cap, *map(int, needs)) + 1
            claim = f"{name}: {run.megabytes:.0f} of {cap} MB"
            if run.status:
                claim += f"; {run.said}"
            passed.append(verdict(run.status == 0 and run.megabytes <= cap, claim))
    return all(passed)


def hours(folder: Path) -> bool:
    """--max-hours ends a run on time, both while the chains run and in the work that precedes them."""
    arthropods, structure = folder / "bayes/arthropod20.fasta", folder / "structure"
    commands = {
        "CAT": [arthropods, "-m", "CAT"],
        "CAT-BP": [arthropods, "-m", "CAT-BP"],
        "JTT+BAS": [structure / "myo59.fasta", "-m", "JTT+BAS", "--structure", structure / "1MBD.pdb"],
    }
    passed, seconds = [], 18
    with tempfile.TemporaryDirectory() as scratch:
        for name, command in commands.items():
            run = _watch(scratch, "bayes", "run", *command, "--max-hours", seconds / 3600)
            ended = run.status == 0 or "--max-hours ran out" in run.said
            claim = f"{name}: {run.seconds:.0f} s for a limit of {seconds} s"
            passed.append(verdict(ended and run.seconds <= seconds + _GRACE_SECONDS, claim))
    return all(passed)
