"""Mutation fuzzing of mlmix's own parsers, for verify.py. Any outcome but a result or a clear refusal is a fault."""

from __future__ import annotations

import gzip
import random
import re
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import mlmix
from mlmix._defaults import FORMATS
from mlmix.data.annotations import SCHEMES, read_labels
from mlmix.data.clades import read_clades
from mlmix.data.contact_list import parse_contact_list
from mlmix.data.dssp import parse_dssp
from mlmix.data.labels import parse_label_names
from mlmix.data.newick import parse_newick
from mlmix.data.readers import read_alignments, read_trees
from mlmix.data.sitefreq import as_site_profiles
from mlmix.data.sources import as_site_labels
from mlmix.data.structure import parse_chains
from mlmix.data.text import read_text
from mlmix.models.strings import parse_model
from mlmix.run.checkpoint_file import read_checkpoint

_SAMPLES = Path(__file__).resolve().parents[3] / "tests" / "samples"
_SLOW_SECONDS = 2.0
_TOKENS = [
    *(character.encode() for character in "\n\r\t ()[]{}'\";:,=>#*.-~?/+0_é²\u2028\ufeff\x85\x00"),
    *b"\xff \xfe\xff \x1f\x8b // '' -1 1e999 nan 99999999999999999999 0.0 begin end; matrix tree translate".split(),
    *b"interleave nolabels matchchar= gap= missing= equate= nchar= ntax= taxlabels Name: Len: MIX{ FMIX{ null".split(),
]

Reader = Callable[[Path, random.Random], object]


def _alignment(path: Path, rng: random.Random) -> None:
    format = rng.choice(FORMATS) if rng.random() < 0.15 else None
    names = rng.choice(["header", "first-word"])
    found = mlmix.read_alignment(path, format=format, names=names, drop_excluded=rng.random() < 0.5)
    again = mlmix.Alignment.from_sequences(found.sequences, protein=True)
    assert again.names == found.names and (again.codes == found.codes).all()


def _tree(path: Path, rng: random.Random) -> None:
    written = (mlmix.read_tree(path) if rng.random() < 0.5 else read_trees(path)[-1]).newick()
    try:
        assert parse_newick(written).newick() == written
    except mlmix.InputError as error:
        raise AssertionError("its own Newick is refused") from error


def _annotated(path: Path, rng: random.Random) -> None:
    for found in read_alignments(path, format=None, protein=True, names="header", drop_excluded=False):
        assert len(read_labels(path, found, rng.choice(list(SCHEMES)))) == found.alignment.n_sites


def seeds(folder: Path) -> Iterator[tuple[str, Reader, bytes]]:
    """The files to mutate, each with its kind and its reader. Those that are repeated are drawn more often."""
    for path in sorted([*(_SAMPLES / "formats").iterdir(), *(folder / "formats").iterdir()]):
        data = path.read_bytes()
        if re.search(rb"(?i)begin trees|\A.{0,9}\(", data):
            yield "trees", _tree, data
        if path.suffix not in (".nwk", ".new", ".nhx", ".tre") and len(data) < 15_000:
            yield from [("alignments", _alignment, data)] * (4 if len(data) < 1000 else 1)
    for name in "mega.meg", "align.pir", "exset.nex", "hmmalign.sto", "colabfold.a3m", "aa_pred.a3m", "two_chains.hssp":
        yield from [("alignments", _alignment, (_SAMPLES / "faults" / name).read_bytes())] * 2
    sets = b"begin sets; charset a = 1-9\\3 20; end; begin paup; exclude a 60-.; include 4; end;"
    yield from [("alignments", _alignment, (_SAMPLES / "faults/exset.nex").read_bytes() + sets)] * 2
    for data in b'"","first","second"\n"1",1,8\n"2",4,11\n', b"1 8\n4 11\n":
        yield "contacts", lambda path, _: parse_contact_list(read_text(path), str(path), 12), data
    for data in b"clade;taxon\nA;a\nA;b\nB;c\nC;d\nD;e\n", b"one: a, b\nc\nd\ne\n":
        yield "clades", lambda path, _: read_clades(path, list("abcde")), data
    mmcif = (_SAMPLES / "faults/no_occupancy.cif").read_bytes()
    yield "structures", lambda path, _: parse_chains(read_text(path), str(path)), mmcif
    by_letter = b"".join((_SAMPLES / "faults/pb.siteprofiles").read_bytes().splitlines(keepends=True)[:4])
    yield "profiles", lambda path, _: as_site_profiles(path, 2), by_letter
    for path in sorted((_SAMPLES / "models").iterdir()):
        yield from [("models", lambda path, _: parse_model(path), path.read_bytes())] * 3
    for data in b"# x\nburied\n?\nexposed\n2\n", b'site,class\n1,"b"\n3,e\n2,?\n4,1\n', b"be?2":
        yield "labels", lambda path, _: as_site_labels(path, ("buried", "exposed"), 4), data
        yield "labels", lambda path, _: parse_label_names(read_text(path), 4, str(path)), data
    stockholm = b"# STOCKHOLM 1.0\na MKLWF\n#=GC SS_cons E-H.X\n#=GC SA_cons 014.5\n//"
    for data in [stockholm, (_SAMPLES / "structures/small.hssp").read_bytes()] * 4:
        yield "structures", _annotated, data
    dssp = (_SAMPLES / "structures/small.dssp").read_bytes()
    yield from [("structures", lambda path, _: parse_dssp(read_text(path), str(path)), dssp)] * 3
    yield "profiles", lambda path, _: as_site_profiles(path, 4), b"1,3-4" + b" 0.05" * 20 + b"\n2 1" + b" 0" * 19
    yield (
        "checkpoints",
        lambda path, _: read_checkpoint(path),
        (_SAMPLES / "results/small.infer.checkpoint").read_bytes(),
    )


def _mutate(data: bytes, other: bytes, rng: random.Random) -> bytes:
    at, kind = rng.randint(0, min(len(data), rng.choice([300, 10**9]))), rng.randrange(8)
    end = at + int(rng.expovariate(rng.choice([1, 0.05])))
    if kind < 3:
        return data[:at] + rng.choice(_TOKENS) * rng.choice([1] * 20 + [2, 3, 5000]) + data[end if kind else at :]
    if kind == 3:
        return data[:at] + rng.randbytes(1) + data[at + 1 :]
    if kind == 4:
        return data[:at] + data[end + 1 :] if rng.random() < 0.8 else data[:at]
    if kind == 5:
        start = rng.randint(0, len(other))
        return data[:at] + other[start : start + rng.randint(1, 80)] + data[at:]
    separator = b"\n" if kind == 6 else b" "
    pieces = data.split(separator)
    first, second = rng.randrange(len(pieces)), rng.randrange(len(pieces))
    pieces[first : first + 1] = rng.choice([[], [pieces[second]], [pieces[first]] * 2])
    return separator.join(pieces)


def fuzz(folder: Path, seconds: float, seed: int = 1) -> tuple[Counter[str], dict[str, bytes]]:
    """The numbers of cases by kind and outcome, and an input for each distinct fault."""
    rng, originals = random.Random(seed), list(seeds(folder))
    tally, faults = Counter[str](), {}
    deadline = time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", mlmix.InputWarning)
        path = Path(scratch, "mutant")
        while (start := time.monotonic()) < deadline:
            kind, read, data = rng.choice(originals)
            data = gzip.compress(data, mtime=0) if rng.random() < 0.02 else data
            for _ in range(rng.choice([1, 1, 2, 3, 8])):
                data = _mutate(data, rng.choice(originals)[2], rng)
            path.write_bytes(data)
            try:
                read(path, rng)
                tally[f"{kind} read"] += 1
            except mlmix.InputError as error:
                tally[f"{kind} refused"] += 1
                if "mutant" not in str(error) or "\n" in str(error) or len(str(error)) > 1000:
                    faults.setdefault(f"unclear, of {kind}: {str(error)[-60:]!r}", data)
            except Exception as error:
                frame = traceback.extract_tb(error.__traceback__)[-1]
                faults.setdefault(f"{type(error).__name__} in {Path(frame.filename).name}:{frame.lineno}", data)
            if time.monotonic() - start > _SLOW_SECONDS:
                faults.setdefault(f"slow, of {kind}", data)
    return tally, faults
