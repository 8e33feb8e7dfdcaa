"""Records what a release promises: its public surface, and a finished and an unfinished run of each kind.

Run it once for each release, with the Python in which that release and Biopython are installed:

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

import structures  # noqa: E402
from surface import describe_surface  # noqa: E402

TREE = "((t0:0.1,t1:0.2):0.1,(t2:0.2,t3:0.3):0.1,(t4:0.1,(t5:0.3,t6:0.2):0.1):0.1);"
RIVAL = "((t0,t2),(t1,t3),(t4,(t5,t6)));"
FIT = "fit gene.fasta --tree gene.tree"
TRAIN = "train genes --classes 2 --iterations 4 --searches 1"
SAMPLE = "bayes run gene.fasta --cycles 12"
# Each run's prefix and command. A later run may read an earlier one's files.
RUNS = {
    "infer": "infer gene.fasta",
    "supports": "infer gene.fasta -m LG+I+G4 --alrt 100 --bootstrap 4 --outgroup t0",
    "auto": "infer gene.fasta -m auto --effort fast",
    "pmsf": "infer gene.fasta -m LG+C10 --pmsf --effort fast",
    "fit": f"{FIT} -m EX2+R2 --site-labels gene.labels --site-classes --site-rates --site-lnl --ancestral",
    "rank": "rank genes -m WAG+F,EX2+G4",
    "trees": "test-trees gene.fasta --trees rivals.tree -m LG+G4 --replicates 1000",
    "matrices": f"{TRAIN} --validate gene.fasta",
    "profiles": f"{TRAIN} --kind profiles",
    "linked": f"{TRAIN} --kind linked",
    "fit-matrices": f"{FIT} -m matrices.model+G4",
    "fit-profiles": f"{FIT} -m profiles.model+G4",
    "fit-linked": f"{FIT} -m linked.model+G4",
    "simulate": "simulate --tree gene.tree -m 'UL3+G4{0.7}' --sites 30",
    "cat": SAMPLE,
    "cat-gtr": f"{SAMPLE} -m CAT-GTR",
    "cat-bp": f"{SAMPLE} -m CAT{{3}}+BP --outgroup t0",
    "average": f"{SAMPLE} -m AVERAGE",
    "dpgtr": f"{SAMPLE} -m DPGTR",
    "mixture": f"{SAMPLE} -m EX2+I+G4 --tree gene.tree",
    "contacts": "bayes run folded.fasta --cycles 12 -m JTT+FO+BAS --structure folded.pdb",
    "check": "bayes check cat --samples 5",
    "cv": "bayes cv gene.fasta -m LG,CAT --repeats 2 --cycles 20",
    "factor": "bayes factor gene.fasta -m LG,WAG+G4 --tree gene.tree --steps 200",
}
# The stored formats, and the site profiles that are part of a PMSF run's model. Other files can be written anew.
KEPT = ".json", ".checkpoint", ".model", ".states", "pmsf.sitefreq"


def write_inputs() -> None:
    def simulated(seed: int) -> str:
        return mlmix.simulate(TREE, model="LG+G4{0.8}", sites=30, seed=seed).alignment.fasta()

    Path("genes").mkdir()
    texts = {
        "gene.fasta": simulated(1),
        "genes/first.fasta": simulated(2),
        "genes/second.fasta": simulated(3),
        "gene.tree": TREE + "\n",
        "rivals.tree": f"{TREE}\n{RIVAL}\n",
        "gene.labels": "be?" * 10 + "\n",
        "folded.fasta": mlmix.Alignment.from_sequences(structures.relatives()).fasta(),
        "folded.pdb": structures.pdb(),
    }
    for name, text in texts.items():
        Path(name).write_text(text)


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


def record(folder: Path) -> None:
    write_inputs()
    shutil.copytree(".", folder / "inputs")
    for state in "finished", "unfinished":
        (folder / state).mkdir()
    commands = {}
    for prefix, command in RUNS.items():
        commands[prefix] = command = command + " --seed 1" + ("" if prefix == "simulate" else " --threads 1")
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
