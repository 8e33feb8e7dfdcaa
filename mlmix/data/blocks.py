"""Alignments that come in blocks, with a name on every line: Clustal, Stockholm and MSF."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from mlmix.data.alignment import Row, check_names, duplicate_name
from mlmix.data.limits import MAX_SITES, MAX_TAXA, check_size, too_many
from mlmix.data.lines import Line, filled_lines, place, quoted, without_space
from mlmix.errors import InputError

_CLUSTAL = re.compile(
    r"\s*(CLUSTAL|MUSCLE|PROBCONS|MSAPROBS|KALIGN|T-COFFEE|(?=\w).{0,60}multiple sequence alignment)", re.IGNORECASE
)
_STOCKHOLM = re.compile(r"\s*#\s*STOCKHOLM", re.IGNORECASE)
_MSF = re.compile(r"\bMSF:[ \t]*([0-9]{1,18})\b.{0,200}?(\.\.|Check:)", re.IGNORECASE)
_MSF_NAME = re.compile(r"\s*Name:\s*(\S+)\s.{0,200}?Len:\s*([0-9]{1,18})\b", re.IGNORECASE)
_CONSERVATION = re.compile(r"[\s*:.]*")


def join_blocks(pieces: Iterable[Row], source: str) -> list[Row]:
    """Join the pieces of each row. The first block has each name once, and ends when its first name comes again."""
    firsts: dict[str, Row] = {}
    parts: dict[str, list[str]] = {}
    repeat: Row | None = None  # the start of the second block
    suspect = False
    last_line = 0
    n_pieces = 0
    n_sites = 0
    for piece in pieces:
        if piece.name not in firsts:
            if repeat:
                raise duplicate_name(repeat, firsts[repeat.name], source) if suspect else _stranger(piece, source)
            if len(firsts) == MAX_TAXA:
                raise too_many("sequences", MAX_TAXA, source)
            firsts[piece.name] = piece
            parts[piece.name] = []
        elif repeat is None:
            if piece.name != next(iter(firsts)):
                raise duplicate_name(piece, firsts[piece.name], source)
            # With no line between the blocks, only the pattern of the names tells a second block from a duplicate.
            repeat = piece
            suspect = piece.line == last_line + 1
        parts[piece.name].append(piece.sequence)
        last_line = piece.line or 0
        n_pieces = n_pieces + 1
        n_sites += len(piece.sequence)
        if n_sites > MAX_SITES * len(firsts):
            raise too_many("sites", MAX_SITES, source)
    if repeat and suspect and n_pieces % len(firsts):
        raise duplicate_name(repeat, firsts[repeat.name], source)
    return [row._replace(sequence="".join(parts.pop(name))) for name, row in firsts.items()]


def _stranger(piece: Row, source: str) -> InputError:
    return InputError(
        f"{piece.place(source)}: {quoted(piece.name)} is not a name of the first block. "
        "Give every block the same names, each once."
    )


def named_piece(line: Line) -> Row:
    name, *pieces = line.text.split()
    return Row(name, "".join(pieces), line.number)


def several_alignments(source: str, line: int) -> InputError:
    return InputError(f"{place(source, line)}: a second alignment starts here. Put each in a file of its own.")


def is_clustal(text: str) -> bool:
    return _CLUSTAL.match(text) is not None


def parse_clustal(text: str, source: str) -> list[Row]:
    lines = filled_lines(text)
    first = next(lines)

    def pieces() -> Iterator[Row]:
        for line in lines if is_clustal(first.text) else chain([first], lines):
            if line.text == first.text and is_clustal(first.text):
                raise several_alignments(source, line.number)
            if not _CONSERVATION.fullmatch(line.text):
                name, *words = line.text.split()
                counted = bool(words) and words[-1].isdigit()
                yield Row(name, "".join(words[:-1] if counted else words), line.number)

    return join_blocks(pieces(), source)


def is_stockholm(text: str) -> bool:
    return _STOCKHOLM.match(text) is not None


def parse_stockholm(text: str, source: str) -> list[Row]:
    lines = filled_lines(text)

    def pieces() -> Iterator[Row]:
        for line in lines:
            content = line.text.strip()
            if content == "//":
                return
            if not content.startswith("#"):
                yield named_piece(line)
        raise InputError(f"{source}: the Stockholm alignment does not end with '//'. Check that the file is complete.")

    rows = join_blocks(pieces(), source)
    if more := next(lines, None):
        raise several_alignments(source, more.number)
    return [row._replace(sequence=row.sequence.replace("~", "-").replace("_", "-")) for row in rows]


def column_annotation(text: str, feature: str) -> str:
    """Return a Stockholm file's line `#=GC FEATURE`, joined over its blocks, or "" if it has none."""
    return "".join(re.findall(rf"(?m)^[ \t]*#=GC[ \t]+{feature}[ \t]+(\S+)", text))


def is_msf(text: str) -> bool:
    return any(_MSF.search(line.text, 0, 1000) for line in islice(filled_lines(text), 1000))


def parse_msf(text: str, source: str) -> list[Row]:
    """Parse an MSF file. A row that the header declares shorter than the others is padded with gaps."""
    lines = filled_lines(text)
    declared = _msf_header(lines, source)
    parts: dict[str, list[str]] = {row.name: [] for row, _ in declared}
    for line in lines:
        name, *words = line.text.split()
        if name in parts and not "".join(words).isdigit():
            parts[name] += words
        elif not without_space(line.text).isdigit():  # a ruler
            raise InputError(f"{place(source, line.number)}: the header does not list {quoted(name)}. Add it there.")
    rows = [row._replace(sequence="".join(parts[row.name]).replace("~", "-")) for row, _ in declared]
    width = max(len(row.sequence) for row in rows)
    for row, (_, length) in zip(rows, declared, strict=True):
        if len(row.sequence) < length or length < len(row.sequence) < width:
            raise InputError(
                f"{row.place(source)}: {quoted(row.name)} has {len(row.sequence)} sites but the header says {length}. "
                "Check that the file is complete."
            )
    check_size(len(rows), width, source)
    return [row._replace(sequence=row.sequence.ljust(width, "-")) for row in rows]


def _msf_header(lines: Iterator[Line], source: str) -> list[tuple[Row, int]]:
    """Read each sequence's name and length from the header."""
    declared: list[tuple[Row, int]] = []
    for line in lines:
        if found := _MSF_NAME.match(line.text):
            declared.append((Row(found[1], "", line.number), int(found[2])))
            check_size(len(declared), int(found[2]), place(source, line.number))
        elif declared and line.text.strip() == "//":
            check_names([row for row, _ in declared], source)
            return declared
    raise InputError(f"{source}: an MSF header lists each 'Name:' with its 'Len:', and ends with '//'. Complete it.")
