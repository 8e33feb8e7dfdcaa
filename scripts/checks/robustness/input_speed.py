"""The checks of benchmark.py on reading, on refusing, and on checkpoints."""

from __future__ import annotations

import gzip
import json
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import mlmix
from checks.harness.verdicts import verdict
from checks.likelihood.engine_speed import take_turns
from mlmix.cli import main
from mlmix.data.alphabet import STATES
from mlmix.run.checkpoint_file import CheckpointFile

_MLMIX = [sys.executable, "-m", "mlmix"]


def _texts(n_taxa: int, n_sites: int) -> dict[str, str]:
    """A random alignment in each format, in lines of 60 sites."""
    letters = np.random.default_rng(1).choice(list(STATES.encode()), (n_taxa, n_sites)).astype(np.uint8)
    rows = {f"taxon{number}": row.tobytes().decode() for number, row in enumerate(letters)}
    starts = range(0, n_sites, 60)

    def blocks(named: bool) -> str:
        return "\n".join(
            "".join(f"{name if named or not at else ''}  {row[at : at + 60]}\n" for name, row in rows.items())
            for at in starts
        )

    named, listed = blocks(True), "".join(f"Name: {name} Len: {n_sites}\n" for name in rows)
    return {
        "FASTA": "".join(
            f">{name}\n" + "".join(f"{row[at : at + 60]}\n" for at in starts) for name, row in rows.items()
        ),
        "PHYLIP": f"{n_taxa} {n_sites}\n{blocks(False)}",
        "NEXUS": f"#NEXUS\nbegin data; dimensions nchar={n_sites}; format interleave; matrix\n{named}; end;",
        "Clustal": f"CLUSTAL\n\n{named}",
        "Stockholm": f"# STOCKHOLM 1.0\n{named}//",
        "MSF": f"MSF: {n_sites} ..\n{listed}//\n{named}",
    }


def _caterpillar(n_tips: int) -> str:
    return "(" * (n_tips - 1) + "t0:1" + "".join(f",t{tip}:1):1" for tip in range(1, n_tips)) + ";"


def reading(folder: Path) -> bool:
    """The time to read ten times the sites, the taxa or the tips."""
    cases: dict[str, tuple[Callable[[Path], object], str, str]] = {}
    for noun, small, large in ("sites", (4, 200_000), (4, 2_000_000)), ("taxa", (1000, 300), (10_000, 300)):
        for (format, few), many in zip(_texts(*small).items(), _texts(*large).values(), strict=True):
            cases[f"{format}, {noun}"] = mlmix.read_alignment, few, many
    cases["Newick, tips of a caterpillar"] = mlmix.read_tree, _caterpillar(1000), _caterpillar(10_000)
    passed = []
    with tempfile.TemporaryDirectory() as scratch:
        paths = Path(scratch, "few"), Path(scratch, "many")
        for name, (read, *texts) in cases.items():
            for path, text in zip(paths, texts, strict=True):
                path.write_text(text)
            few_seconds, seconds = take_turns([partial(read, path) for path in paths], 3).min(axis=0)
            passed.append(verdict(seconds < 15 * few_seconds, f"{name}: {seconds / few_seconds:.1f}x, {seconds:.2f} s"))
    return all(passed)


_ALIGNMENT, _TREE = ["infer", "input"], ["simulate", "--tree", "input", "-m", "LG", "--sites", "1"]
_MODEL = ["models", "show", "input"]
_OVERSIZED: dict[str, tuple[list[str], Callable[[], str | bytes | int]]] = {
    "10 GB in gzip": (_ALIGNMENT, lambda: gzip.compress(b">a\n") + gzip.compress(b"M" * 2**24) * 640),
    "a file of 5 GB": (_ALIGNMENT, lambda: 5 * 2**30),
    "2 million sequences": (_ALIGNMENT, lambda: "".join(f">{taxon}\nM\n" for taxon in range(2_000_000))),
    "2 million sequences in Stockholm": (
        _ALIGNMENT,
        lambda: "# STOCKHOLM 1.0\n" + "".join(f"{taxon} M\n" for taxon in range(2_000_000)),
    ),
    "100 million sites": (_ALIGNMENT, lambda: ">a\n" + "M" * 10**8),
    "a PHYLIP header past the limits": (_ALIGNMENT, lambda: "2000000000 2000000000\na MK\n"),
    "a PHYLIP header that says too little": (_ALIGNMENT, lambda: "3 2\n" + "a MK\n" * 10**7),
    "a NEXUS header past the limits": (_ALIGNMENT, lambda: "#NEXUS\nbegin data; dimensions nchar=9999999999;"),
    "10 million nested comments": (_ALIGNMENT, lambda: "#NEXUS\n" + "[" * 10**7),
    "10 million nested clades": (_TREE, lambda: "(" * 10**7 + "a" + ")" * 10**7),
    "a million tips": (_TREE, lambda: f"({','.join(map(str, range(10**6)))});"),
    "10 million levels of JSON": (_MODEL, lambda: '{"a":' + "[" * 10**7),
    "100,000 classes": (
        _MODEL,
        lambda: json.dumps({"format_version": 1, "classes": [{"frequencies": [1] * 20}] * 10**5}),
    ),
    "100,000 nested mixtures": (_MODEL, lambda: f"begin models; model A = {'MIX{' * 10**5}LG{'}' * 10**5}; end;"),
}


def _within_a_gigabyte(words: list[str], content: str | bytes | int) -> tuple[subprocess.CompletedProcess[str], float]:
    """Run mlmix on the content, within 1 GB of address space. An integer stands for a sparse file of that size."""
    with tempfile.TemporaryDirectory() as scratch:
        with open(Path(scratch, "input"), "wb") as file:
            if isinstance(content, int):
                file.truncate(content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        limit, start = partial(resource.setrlimit, resource.RLIMIT_AS, (10**9, 10**9)), time.perf_counter()
        done = subprocess.run([*_MLMIX, *words], cwd=scratch, capture_output=True, text=True, preexec_fn=limit)
        return done, time.perf_counter() - start


def refusals(folder: Path) -> bool:
    """Oversized and deeply nested input is refused within 2 s and 1 GB of address space, start-up included."""
    passed = []
    for name, (words, make) in _OVERSIZED.items():
        done, seconds = _within_a_gigabyte(words, make())
        clear = done.returncode == 2 and done.stderr.count("\n") == 1 and "memory available" not in done.stderr
        passed.append(verdict(clear and seconds < 2, f"{name}: {seconds:.2f} s. {done.stderr.strip()[:110]}"))
    done, seconds = _within_a_gigabyte([*_TREE, "--quiet"], _caterpillar(10_000))
    return all([*passed, verdict(done.returncode == 0, f"a caterpillar of 10,000 tips is used in {seconds:.2f} s")])


def checkpoints(folder: Path) -> bool:
    """The proportion of a search's time that saving takes, and the time from SIGTERM to the end of a large run."""
    moments, save = [], CheckpointFile.save

    def timed(file: CheckpointFile) -> None:
        start = time.perf_counter()
        save(file)
        moments.append((start, time.perf_counter()))

    with tempfile.TemporaryDirectory() as scratch:
        search = ["infer", str(folder / "large/papillomavirus140.phy"), "-m", "LG+G4", "--seed", "1", "--quiet"]
        with patch.object(CheckpointFile, "save", timed):
            main([*search, "--threads", "1", "-o", f"{scratch}/a"])
        starts, ends = np.array(moments).T
        share = (ends - starts).sum() / (time.perf_counter() - starts[0])
        claim = f"{len(starts)} saves, at most {np.diff(starts).max():.1f} s apart, take {share:.2%} of the time"
        passed = [verdict(share <= 0.02, claim)]
        for threads in 1, 2:
            large = ["infer", folder / "large/raxml775.phy", "-m", "LG+C60", "--threads", str(threads), "--force"]
            with subprocess.Popen([*_MLMIX, *large, "--quiet"], cwd=scratch, stderr=subprocess.DEVNULL) as process:
                time.sleep(15)
                process.send_signal(signal.SIGTERM)
                start = time.perf_counter()
            seconds = time.perf_counter() - start
            claim = f"775 taxa under LG+C60 on {threads} thread(s) end {seconds:.2f} s after SIGTERM"
            passed.append(verdict(process.returncode == 130 and seconds < 2, claim))
    return all(passed)
