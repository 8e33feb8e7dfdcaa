"""The checks of verify.py that run the six analyses of docs/switching.md on real data, and the example Snakefile."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import mlmix
from checks.harness import programs
from checks.harness.verdicts import verdict
from checks.likelihood.artefacts import MICROSPORIDIA

_CHECKOUT = Path(__file__).resolve().parents[3]
_CUT_SITES = 1000


def commands_of(number: int) -> list[str]:
    """Our commands are the `sh` blocks of an analysis. The peer's are `text`."""
    page = (_CHECKOUT / "docs/switching.md").read_text()
    (section,) = re.findall(rf"^### {number}\. .*?(?=^##)", page, re.MULTILINE | re.DOTALL)
    return [
        line
        for block in re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
        for line in block.splitlines()
    ]


def _runs(number: int, data: str, lay_out: Callable[[Path], object]) -> bool:
    """Each command must succeed and write its report, with no other program on the path."""
    environment, total, passed = {"PATH": os.path.dirname(sys.executable)}, 0.0, []
    with tempfile.TemporaryDirectory() as scratch:
        lay_out(Path(scratch))
        for command in commands_of(number):
            seconds, megabytes = programs.measure([shutil.which("sh"), "-c", command], scratch, environment)
            prefix = Path(scratch, re.findall(r" -o (\S+)", command)[0])
            record, total = mlmix.load(prefix)._record(), total + seconds
            facts = "".join(f"; {key} {record[key]}" for key in ("log_likelihood", "converged") if key in record)
            has_report = prefix.with_name(f"{prefix.name}.html").exists() and not record.get("failures")
            passed.append(verdict(has_report, f"{command}: {seconds:.0f} s, {megabytes:.0f} MB{facts}"))
    return verdict(bool(passed) and all(passed), f"analysis {number} on {data}: {total:.0f} s")


def _matrix(source: Path, n_sites: int | None = None) -> Callable[[Path], object]:
    """With `n_sites`, evenly spaced columns stand for the matrix."""
    alignment = mlmix.read_alignment(source)
    step = alignment.n_sites // (n_sites or alignment.n_sites)
    rows = {name: row[::step][:n_sites] for name, row in alignment.sequences.items()}
    return lambda folder: (folder / "matrix.fasta").write_text(mlmix.Alignment.from_sequences(rows).fasta())


def _plastids(folder: Path) -> Callable[[Path], object]:
    def lay_out(scratch: Path) -> None:
        (scratch / "genes").mkdir()
        with tarfile.open(folder / "supermatrices/plastids/genes.tar.gz") as archive:
            for member in filter(tarfile.TarInfo.isfile, archive):
                (scratch / "genes" / Path(member.name).name).write_bytes(archive.extractfile(member).read())

    return lay_out


def analysis_1(folder: Path) -> bool:
    """A supermatrix under LG+C60+F+G4 with supports, on `liu`."""
    return _runs(1, "liu", _matrix(folder / "supermatrices/liu/alignment.fasta.gz"))


def analysis_2(folder: Path) -> bool:
    """PMSF with a standard bootstrap and an AU test, on microsporidia."""

    def lay_out(scratch: Path) -> None:
        _matrix(source := folder / "large/microsporidia.phy")(scratch)
        names = mlmix.read_alignment(source).names
        lines = [
            f"{name} = (({','.join(clade)}),{','.join(each for each in names if each not in clade)});\n"
            for name, clade in MICROSPORIDIA.items()
        ]
        (scratch / "hypotheses.nwk").write_text("".join(lines))

    return _runs(2, "microsporidia", lay_out)


def analysis_3(folder: Path) -> bool:
    """Gene trees under their best models, and concordance factors, on the plastid genes."""
    return _runs(3, "plastids", _plastids(folder))


def analysis_4(folder: Path) -> bool:
    """Concatenation and a partitioned tree with supports, on the plastid genes."""
    return _runs(4, "plastids", _plastids(folder))


def analysis_5(folder: Path) -> bool:
    """Removal of fast and of biased sites, and recoding, on `wasps9k`."""
    return _runs(5, "wasps9k", _matrix(folder / "supermatrices/wasps9k/alignment.phy.gz"))


def analysis_6(folder: Path) -> bool:
    """CAT-GTR with a predictive check, and CAT-PMSF, on 1,000 sites of microsporidia."""
    return _runs(6, f"{_CUT_SITES} sites of microsporidia", _matrix(folder / "large/microsporidia.phy", _CUT_SITES))


def snakefile(folder: Path) -> bool:
    """Snakemake runs the example study, and after one gene changes repeats only what depends on that gene."""
    environment = os.environ | {"PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}
    with tempfile.TemporaryDirectory() as scratch:

        def written() -> set[str]:
            """The prefixes whose records one more run writes."""
            before = {path: path.stat().st_mtime_ns for path in Path(scratch).glob("study/**/*")}
            command = ["snakemake", "-s", "examples/Snakefile", "--cores", "2"]
            subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
            records = Path(scratch).glob("study/**/*.json")
            return {path.stem for path in records if before.get(path) != path.stat().st_mtime_ns}

        shutil.copytree(_CHECKOUT / "examples", Path(scratch, "examples"))
        joined, genes = {"matrix", "species", "test", "factors"}, sorted(Path(scratch).glob("examples/genes/*"))
        passed = [verdict(written() == joined | {each.stem for each in genes}, "the first run does every step")]
        passed.append(verdict(not written(), "the second does none"))
        genes[0].write_text(genes[0].read_text().replace("K", "R"))
        return verdict((again := written()) == joined | {genes[0].stem}, f"after a change: {sorted(again)}") and all(
            passed
        )
