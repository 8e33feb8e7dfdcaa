"""The one rule for which files of a folder are alignments, and for the files that go with an alignment."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from mlmix.data.lines import count, list_names
from mlmix.data.text import FilePath, stem_of
from mlmix.errors import InputError, warn

# This matches the copies that editors, version control and people leave behind.
_BACKUP = re.compile(
    r"(?P<original>.+?)(?:\.~\d+~|~|\.(?:bak|bck|backup|orig|old|save|swp|tmp)(?:\.?\d+)?)|#(?P<edited>.+)#|~\$.*",
    re.IGNORECASE,
)
_OTHER_ENDINGS = (
    # What mlmix writes.
    *(".json", ".log", ".checkpoint", ".lock", ".html", ".svg", ".tsv", ".sitelh", ".sitefreq", ".model"),
    *(".tree", ".trees", ".boottrees", ".states", ".trace", ".ancestral.fasta", ".ancestral.gapped.fasta"),
    *(".partitions", ".partitions.nex"),
    # Trees, structures and labels.
    *(".tre", ".nwk", ".treefile", ".newick", ".pdb", ".cif", ".dssp", ".labels", ".csv"),
    # What IQ-TREE, RAxML and PhyML write, among it their reduced copies of an alignment.
    *(".iqtree", ".bionj", ".mldist", ".ckp", ".contree", ".ufboot", ".splits.nex", ".uniqueseq.phy", ".varsites.phy"),
    *(".best_model.nex", ".best_scheme", ".best_scheme.nex"),
    *(".rba", ".besttree", ".bestmodel", ".starttree", ".mltrees"),
    *("_phyml_tree.txt", "_phyml_stats.txt"),
)
# Notes, scripts, indices, and the files of Windows. A gene may have such a name too, so FASTA is never one of them.
_NOTE_ENDINGS = ".md", ".pdf", ".png", ".xlsx", ".docx", ".sh", ".py", ".r", ".fai", "thumbs.db", "desktop.ini"
_NOTE_STARTS = "readme", "license", "licence"
# RAxML's copy of an alignment without its repeated rows.
_REDUCED = re.compile(r"(?P<original>.+?)(?:\.raxml)?\.reduced(?:\.phy)?")
_RAXML_OUTPUT = re.compile(r"RAxML_(?:info|log|result|bootstrap|bipartitions\w*|\w+Tree|perSiteLLs)\.")
_EXPORTED_MODEL = re.compile(rb"#nexus\s+\[ Run it with: iqtree")
_RECORD = re.compile(rb'\{\s*"format_version": \d+,\s*"mlmix_version"')


def alignment_files(folder: FilePath) -> list[Path]:
    """List a folder's alignments by name. Any file that is not known to be something else counts as one."""
    try:
        paths = sorted(path for path in Path(folder).iterdir() if not path.is_dir())
    except OSError as error:
        raise InputError(f"{folder}: cannot read the folder ({error.strerror}). Check the path.") from None
    writers = dict(_outputs(paths))
    files = _without_backups([path for path in paths if not _is_other(path)], {path.name for path in paths}, folder)
    genes = [path for path in files if path.name not in writers]
    # A folder of only simulated alignments is meant as input. Among real alignments, they are there by accident.
    simulated = [path for path in files if writers.get(path.name) == "simulate"]
    if genes and simulated:
        _warn_of_skipped(simulated, "simulated alignment", folder)
    if not genes and not simulated:
        raise InputError(f"{folder}: the folder holds no alignment. Folders within it are not searched.")
    return genes or simulated


def _start(path: Path) -> bytes:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(100)
    return b""


def _is_other(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    if name.startswith(".") or name.endswith(_OTHER_ENDINGS) or _RAXML_OUTPUT.match(path.name):
        return True
    if name.startswith(_NOTE_STARTS) or name.endswith(_NOTE_ENDINGS):
        return not _start(path).startswith(b">")
    if name.endswith(".fasta") and path.with_suffix(".occupancy.tsv").exists():
        return True  # a supermatrix, whose record a later run may have replaced
    if reduced := _REDUCED.fullmatch(path.name):
        return ".raxml." in name or path.with_name(reduced["original"]).exists()
    return name.endswith(".nex") and _EXPORTED_MODEL.match(_start(path)) is not None


def _outputs(paths: Sequence[Path]) -> Iterator[tuple[str, str]]:
    """Yield the name of each file that one of mlmix's records lists, and the command that wrote it."""
    for path in paths:
        if path.suffix == ".json" and _RECORD.match(_start(path)):
            with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
                record = json.loads(path.read_bytes())
                yield from [(path.stem + suffix, record["command"]) for suffix in record["files"]]


def _without_backups(paths: Sequence[Path], all_names: set[str], folder: FilePath) -> list[Path]:
    backups = {path: found["original"] or found["edited"] for path in paths if (found := _BACKUP.fullmatch(path.name))}
    stems = all_names | {name.rpartition(".")[0] for name in all_names - {path.name for path in backups}}
    if lone := [path for path, original in backups.items() if original and original not in stems]:
        _warn_of_skipped(lone, "apparent backup", folder)
    return [path for path in paths if path not in backups]


def _warn_of_skipped(paths: Sequence[Path], noun: str, folder: FilePath) -> None:
    warn(
        f"{folder}: {count(len(paths), noun)} skipped ({list_names([path.name for path in paths])}). "
        "To use such a file, give its own path."
    )


def companion(folder: FilePath, name: str, source: object, suffixes: Sequence[str]) -> Path:
    """Find the file that goes with an alignment. It has the alignment's stem or whole name, and one of the suffixes."""
    stems = [stem_of(source), Path(source).name] if isinstance(source, str | os.PathLike) else [name]
    endings = [*suffixes, *(suffix.upper() for suffix in suffixes)]
    paths = [Path(folder, stem + ending) for stem in stems for ending in endings]
    if found := next((path for path in paths if os.path.isfile(path)), None):
        return found
    others = f", nor one that ends in {', '.join(suffixes[1:])}" if len(suffixes) > 1 else ""
    raise InputError(f"There is no file {paths[0]}{others}. Add it.")
