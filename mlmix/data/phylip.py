"""PHYLIP alignments.

A file does not say whether its names are relaxed or strict, nor whether it is interleaved or sequential.
Each reading is tried, and the one that agrees with the header is taken.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from mlmix.data.alignment import Row
from mlmix.data.alphabet import ILLEGAL, encode
from mlmix.data.blocks import join_blocks, named_piece, several_alignments
from mlmix.data.limits import MB, check_size
from mlmix.data.lines import Line, filled_lines, place, quoted, without_space
from mlmix.errors import InputError, warn

_HEADER = re.compile(r"\s*([0-9]{1,30})[ \t]+([0-9]{1,30})(?:[ \t]+[A-Za-z]+){0,9}[ \t]*(?:\n|$)")
_STRICT_WIDTH = 10
_WIDE_SPACE = re.compile(r"\t|  ")
_CHECK_HEADER = "Correct the header, or check that the file is complete."

_NameRule = Callable[[Line], Row]


def is_phylip(text: str) -> bool:
    return _HEADER.match(text) is not None


def parse_phylip(text: str, source: str, variant: str = "") -> list[Row]:
    """Parse PHYLIP. The `variant` may be "paml", or hold "strict" or "relaxed" and "interleaved" or "sequential"."""
    n_taxa, n_sites, lines = _split(text, source)
    rules = [_strict] if "strict" in variant else [named_piece, _spaced]
    if "strict" not in variant and "relaxed" not in variant:
        rules.insert(1, _strict)
    nearest: list[Row] = []
    for name_rule in rules:
        fitting = []
        for rows in _readings(lines, name_rule, n_taxa, n_sites, variant):
            if len(rows) == n_taxa == _count_complete(rows, n_sites):
                fitting.append(rows)
            nearest = max(nearest or rows, rows, key=lambda each: _plausibility(each, n_taxa, n_sites))
        if fitting:
            rows = _only_reading(fitting, source)
            if name_rule is _strict and not variant:
                _warn_if_also_relaxed(rows, lines, source)
            return rows
    if again := next((line for line in lines if _HEADER.fullmatch(line.text)), None):
        raise several_alignments(source, again.number)
    raise InputError(_describe_mismatch(nearest, n_taxa, n_sites, source))


def _split(text: str, source: str) -> tuple[int, int, list[Line]]:
    """Return the header's numbers of taxa and sites, and the lines after it."""
    found = _HEADER.match(text)
    lines = filled_lines(text)
    where = place(source, next(lines).number)
    if not found:
        raise InputError(f"{where}: PHYLIP starts with the numbers of sequences and sites. Check --format.")
    n_taxa, n_sites = int(found[1]), int(found[2])
    check_size(n_taxa, n_sites, f"{where} (the header)")
    if not n_taxa or not n_sites:
        raise InputError(f"{where}: the header says that there are no sequences or no sites. {_CHECK_HEADER}")
    # A small file gets a closer diagnosis, which would take a large one too long.
    size = len(text) - text.count(" ") - text.count("\t")
    if size > MB and not n_taxa * n_sites <= size <= MB + n_taxa * (8 * n_sites + 1000):
        raise InputError(
            f"{where}: the header says {n_taxa} sequences of {n_sites} sites but the file has {size:,} "
            f"characters. {_CHECK_HEADER}"
        )
    return n_taxa, n_sites, list(lines)


def _strict(line: Line) -> Row:
    return Row(line.text[:_STRICT_WIDTH].strip(), without_space(line.text[_STRICT_WIDTH:]), line.number)


def _spaced(line: Line) -> Row:
    """Read a name that ends at a tab or two spaces. As in PAML, it may hold single spaces."""
    name, *rest = _WIDE_SPACE.split(line.text.strip(), maxsplit=1)
    return Row(name.rstrip(), without_space("".join(rest)), line.number)


def _readings(
    lines: Sequence[Line], name_rule: _NameRule, n_taxa: int, n_sites: int, variant: str
) -> Iterator[list[Row]]:
    if len(lines) > n_taxa and "sequential" not in variant:
        yield _interleaved(lines, name_rule, n_taxa)
        if name_rule(lines[n_taxa]).name == name_rule(lines[0]).name:
            with suppress(InputError):
                yield join_blocks(map(name_rule, lines), "")
    if len(lines) > n_taxa and "interleaved" not in variant:
        yield _sequential(lines, name_rule, n_sites)
    yield [name_rule(line) for line in lines]


def _interleaved(lines: Sequence[Line], name_rule: _NameRule, n_taxa: int) -> list[Row]:
    rows = []
    for taxon in range(n_taxa):
        row = name_rule(lines[taxon])
        rest = "".join(without_space(line.text) for line in lines[taxon + n_taxa :: n_taxa])
        rows.append(row._replace(sequence=row.sequence + rest))
    return rows


def _sequential(lines: Sequence[Line], name_rule: _NameRule, n_sites: int) -> list[Row]:
    rows = []
    remaining = iter(lines)
    for first in remaining:
        row = name_rule(first)
        pieces = [row.sequence]
        length = len(row.sequence)
        while length < n_sites and (line := next(remaining, None)):
            pieces.append(without_space(line.text))
            length += len(pieces[-1])
        rows.append(row._replace(sequence="".join(pieces)))
    return rows


def _count_complete(rows: Sequence[Row], n_sites: int) -> int:
    return sum(len(row.sequence) == n_sites for row in rows)


def _only_reading(readings: Sequence[list[Row]], source: str) -> list[Row]:
    if len(readings) == 1:
        return readings[0]
    legal = [rows for rows in readings if all(ILLEGAL not in encode(row.sequence) for row in rows)]
    if any(rows != legal[0] for rows in legal):
        raise InputError(
            f"{source}: the file can be read as interleaved or as sequential PHYLIP, with different results. "
            "Choose with --format phylip-interleaved or --format phylip-sequential."
        )
    return (legal or readings)[0]


def _warn_if_also_relaxed(rows: Sequence[Row], lines: Sequence[Line], source: str) -> None:
    """Warn if the file also reads with relaxed names and more sites.

    If a header gives too few sites, ten-character names can take up exactly the extra residues.
    """
    relaxed = _interleaved(lines, named_piece, len(rows))
    lengths = {len(row.sequence) for row in relaxed}
    names = {row.name for row in relaxed}
    if len(lengths) == 1 and len(names) == len(rows) > 1 and (n := lengths.pop()) > len(rows[0].sequence):
        warn(
            f"{source}: to agree with the header, names were read as ten characters, such as {quoted(rows[0].name)}. "
            f"If they end at the first space, correct the header to {n} sites."
        )


def _plausibility(rows: Sequence[Row], n_taxa: int, n_sites: int) -> tuple[bool, int]:
    """Rank a failed reading, so that the message describes the mistake that the user made."""
    lengths = {len(row.sequence) for row in rows}
    aligned = len(rows) == n_taxa and len(lengths) == 1 and 0 not in lengths
    return aligned, _count_complete(rows, n_sites)


def _describe_mismatch(rows: Sequence[Row], n_taxa: int, n_sites: int, source: str) -> str:
    wrong = [row for row in rows if len(row.sequence) != n_sites]
    if not wrong:
        return f"{source}: the header says {n_taxa} sequences but the file has {len(rows)}. {_CHECK_HEADER}"
    found = len(wrong[0].sequence)
    if _count_complete(rows, found) == len(rows):
        return f"{source}: the header says {n_sites} sites but every sequence has {found}. {_CHECK_HEADER}"
    return (
        f"{wrong[0].place(source)}: {quoted(wrong[0].name)} has {found} sites but the header says {n_sites}. "
        "Check that the sequences are aligned and that names hold no spaces."
    )
