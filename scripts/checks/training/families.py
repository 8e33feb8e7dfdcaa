"""Finds the training families that resemble a test gene, so that training can leave them out."""

from __future__ import annotations

import subprocess
import tarfile
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import mlmix
from checks.harness import programs

TABLE = programs.REFERENCE / "resembling.tsv"
DATABASES = "hssp200", "hssp_valid150", "cb513", "homstrad", "plant_train", "mammal"
OF_MX16 = "hssp200/", "cb513/", "homstrad/"
_MOST_E_VALUE = 1e-3
_SEQUENCES_EACH = 6


def files_of(folder: Path, database: str, scratch: Path) -> list[Path]:
    """The alignments of a training database. An archive is unpacked in `scratch`."""
    if (archive := folder / f"train/{database}.tar.gz").exists():
        with tarfile.open(archive) as packed:
            packed.extractall(scratch / database, filter="data")
        return sorted((scratch / database).iterdir())
    return sorted((folder / "train" / database).iterdir())


def _records(named: Iterable[tuple[str, Path]]) -> Iterator[str]:
    """Evenly spaced sequences of each alignment, without gaps and under the alignment's name."""
    for name, path in named:
        with warnings.catch_warnings(action="ignore", category=mlmix.InputWarning):
            rows = list(mlmix.read_alignment(path, protein=True).sequences.values())
        for row in rows[:: -(-len(rows) // _SEQUENCES_EACH)]:
            if residues := row.replace("-", ""):
                yield f">{name}\n{residues}\n"


def store(folder: Path) -> None:
    """Search the genes of treebase57 against every database with DIAMOND, and write the pairs that it finds."""
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        families = ((f"{name}/{path.name}", path) for name in DATABASES for path in files_of(folder, name, work))
        (work / "families.fa").write_text("".join(_records(families)))
        (work / "genes.fa").write_text("".join(_records((p.stem, p) for p in (folder / "treebase57").glob("*.phy"))))
        search = f"blastp -q genes.fa -d families.fa --very-sensitive -k 0 -e {_MOST_E_VALUE} -f 6 qseqid sseqid"
        found = subprocess.run(["diamond", *search.split()], cwd=work, check=True, capture_output=True, text=True)
    TABLE.write_text("gene\tfamily\n" + "".join(sorted(set(found.stdout.splitlines(keepends=True)))))


def resembling() -> dict[str, set[str]]:
    """For each family that resembles some genes, as DATABASE/FILE, those genes."""
    genes: dict[str, set[str]] = {}
    for row in programs.read_table(TABLE):
        genes.setdefault(row["family"], set()).add(row["gene"])
    return genes


def unlike_the_genes(folder: Path, database: str, scratch: Path) -> list[Path]:
    left_out = resembling()
    return [path for path in files_of(folder, database, scratch) if f"{database}/{path.name}" not in left_out]
