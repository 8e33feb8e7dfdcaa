"""The checks of verify.py on input files and on runs that are killed."""

from __future__ import annotations

import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import mlmix
from checks.harness import programs
from checks.harness.programs import REFERENCE, read_table
from checks.harness.verdicts import verdict
from checks.robustness import fuzzing

_BIOPYTHON_FORMATS = {
    "fasta": (".fasta", ".fa", ".a2m"),
    "phylip": ("interlaced.phy", "spaces.phy", "proteic"),
    "phylip-sequential": ("sequential.phy",),
    "phylip-relaxed": (".phy", ".phyml", ".ali"),
    "nexus": (".nex", ".nexus"),
    "clustal": (".aln",),
    "stockholm": (".sto", ".txt"),
    "msf": (".msf",),
}


def _agrees_with_biopython(path: Path, alignment: mlmix.Alignment) -> bool | None:
    """Whether Biopython reads the same names and residues, or None if it cannot read the file."""
    from Bio import AlignIO

    format = next((name for name, ends in _BIOPYTHON_FORMATS.items() if path.name.endswith(ends)), None)
    try:
        records = AlignIO.read(path, format)
    except Exception:
        return None
    theirs = [(record.id, re.sub("[X?.*UO]", "-", str(record.seq).upper())) for record in records]
    ours = [(name.split()[0] if format == "fasta" else name, row) for name, row in alignment.sequences.items()]
    return theirs == ours


def _check_format(path: Path, contents: str) -> bool:
    is_tree, size = "tips" in contents, re.match(r"(\d+) x (\d+)", contents)
    try:
        found = mlmix.read_tree(path) if is_tree else mlmix.read_alignment(path)
    except mlmix.InputError as error:
        reason = "not an alignment" if not is_tree and not size else "duplicate name"
        justified = reason in str(error) and (reason in contents or "duplicate" in path.name + contents)
        return verdict(justified, f"{path.name}: refused, {str(error).partition(': ')[2]}")
    if isinstance(found, mlmix.Tree):
        return verdict(f" {found.n_tips} tips" in f" {contents}", f"{path.name}: {found.n_tips} tips")
    agrees = _agrees_with_biopython(path, found)
    peer = {True: "agrees", False: "differs", None: "cannot read it"}[agrees]
    right = size is not None and found.codes.shape == (int(size[1]), int(size[2]))
    return verdict(right and agrees is not False, f"{path.name}: {found.n_taxa} x {found.n_sites}; Biopython {peer}")


def formats(folder: Path) -> bool:
    """mlmix and Biopython read each file of formats.tsv alike, and every other alignment in the data folder."""
    warnings.simplefilter("ignore")
    rows = read_table(REFERENCE / "formats.tsv")
    passed = [_check_format(folder / "formats" / row["file"], f"{row['contents']} {row['notes']}") for row in rows]
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix in (".fasta", ".phy", ".phyml", ".ali", ".sto")
        and path.parent.name not in ("formats", "annotation_samples")
    ]
    outcomes = []
    for path in paths:
        try:
            outcomes.append(_agrees_with_biopython(path, mlmix.read_alignment(path)))
        except mlmix.InputError as error:
            print(f"      {error}")
    claim = f"{len(outcomes)} of {len(paths)} other alignments load; Biopython agrees on {outcomes.count(True)}"
    claim += f", differs on {outcomes.count(False)} and cannot read {outcomes.count(None)}"
    return all([*passed, verdict(len(outcomes) == len(paths) > 0 and False not in outcomes, claim)])


def fuzz(folder: Path) -> bool:
    """Ten minutes of mutated alignments, trees, models, labels, structures, profiles and checkpoints."""
    tally, faults = fuzzing.fuzz(folder, 600)
    for fault, data in faults.items():
        print(f"      {fault}: {data[:2000]!r}")
    print("      " + ", ".join(f"{n:,} {outcome}" for outcome, n in sorted(tally.items())))
    return verdict(not faults, f"{tally.total():,} cases, {len(faults)} faults")


def _resumes(*command: object) -> bool:
    alone, rng, n_kills = programs.mlmix(*command), random.Random(1), 0
    words = [sys.executable, "-m", "mlmix", *map(str, command), "--threads", "1", "-o", "run", "--quiet"]
    words.append("--no-report")  # as in the run left alone, since a record lists its files
    with tempfile.TemporaryDirectory() as scratch:
        inside = os.environ | {"TMPDIR": scratch}  # so that the temporary files of killed runs are removed
        for _ in range(20):
            try:
                subprocess.run(
                    words, cwd=scratch, env=inside, check=True, timeout=rng.uniform(0.2, 2 + alone.seconds / 15)
                )
            except subprocess.TimeoutExpired:  # after SIGKILL
                n_kills += 1
        start = time.perf_counter()
        subprocess.run(words, cwd=scratch, check=True)
        seconds, record = time.perf_counter() - start, json.loads(Path(scratch, "run.json").read_text())
    same = record == alone.record
    claim = f"{n_kills} kills; the same record: {same}; the last leg took {seconds:.0f} s of {alone.seconds:.0f} s"
    return verdict(n_kills == 20 and same and seconds < 0.75 * alone.seconds, claim)


def resume(folder: Path) -> bool:
    """A search that is killed at 20 random moments ends as one that is left alone, and does not start over."""
    return _resumes("infer", folder / "large/papillomavirus140.phy", "-m", "LG+G4", "--seed", 1)


def retrain(folder: Path) -> bool:
    """A training of three classes that is killed at 20 random moments ends as one that is left alone."""
    return _resumes("train", *sorted((folder / "train/hssp200").iterdir())[:30], "--classes", 3, "--seed", 1)
