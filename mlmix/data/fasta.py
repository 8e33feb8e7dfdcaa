"""FASTA alignments, and their variants A2M and A3M, in which lower case marks insertions."""

from __future__ import annotations

import re
import string
from collections.abc import Sequence
from itertools import islice

import numpy as np

from mlmix.data.alignment import Row
from mlmix.data.limits import MAX_SITES, MAX_TAXA, too_many
from mlmix.data.lines import count, filled_lines, list_names, place, without_space
from mlmix.errors import InputError, warn

_COMMENT_MARKS = (";", "#")
_DROP_INSERTIONS = str.maketrans("", "", string.ascii_lowercase + ".")
# HH-suite keeps its annotations as if they were sequences, under names that start in these ways.
_ANNOTATION_STARTS = "aa_", "ss_", "sa_"
_USUAL_ANNOTATION = re.compile(r"(aa|ss|sa)_(pred|conf|dssp)\b")
# ColabFold starts with the lengths of the chains, and the copies of each.
_COLABFOLD = re.compile(r"\s*#([0-9]+(?:,[0-9]+)*)\s+[0-9,]+[ \t]*\n")
_A3M_NAME = re.compile(r"\.a3m(\.gz)?$", re.IGNORECASE)


def is_fasta(text: str) -> bool:
    starts = (line.text.lstrip()[:1] for line in islice(filled_lines(text), 1000))
    return next((start for start in starts if start not in _COMMENT_MARKS), "") == ">"


def parse_fasta(text: str, source: str, variant: str | None = None) -> list[Row]:
    """Parse FASTA, A2M or A3M. Without a `variant`, the rows' lengths tell which it is.

    A name is the whole line after its ">".
    """
    rows = _records(text, source)
    if variant == "fasta":
        return rows
    colabfold = _COLABFOLD.match(text)
    if colabfold and "," in colabfold[1]:
        warn(f"{source}: the rows join {colabfold[1].count(',') + 1} chains of a complex, and are analysed as one.")
    is_a3m = bool(variant == "a3m" or colabfold or _A3M_NAME.search(source))
    rows = _without_annotations(rows, is_a3m, source)
    if rows and (is_a3m or not _equally_long(rows)):
        # MMseqs2 lists the query again before the hits of each database.
        rows = [rows[0], *(row for row in rows[1:] if row[:2] != rows[0][:2])]
    aligned = _equally_long(rows)
    if variant == "a3m" or (variant == "a2m" and not aligned):
        return _match_columns(rows)
    if variant or all(row.sequence.isupper() for row in rows):
        return rows
    matched = _match_columns(rows)
    if not _equally_long(matched) or not any(row.sequence.isupper() for row in matched):
        return rows
    if not aligned:
        n_dropped = sum(len(row.sequence) for row in rows) - sum(len(row.sequence) for row in matched)
        warn(f"{source} was read as A3M: {count(n_dropped, 'inserted residue')} in lower case left out.")
        return matched
    if _mixes_cases_in_a_column(rows):
        raise InputError(
            f"{source}: the file can be read as FASTA, or as A3M without its lower-case letters. "
            "Choose with --format fasta or --format a3m."
        )
    return rows


def _without_annotations(rows: list[Row], is_a3m: bool, source: str) -> list[Row]:
    """Drop HH-suite's rows of annotation.

    In plain FASTA a taxon may well be called sa_1, so there rows are dropped only if one has a usual name, like
    ss_pred.
    """
    if not is_a3m and not any(_USUAL_ANNOTATION.match(row.name) for row in rows):
        return rows
    if annotations := [row.name for row in rows if row.name.startswith(_ANNOTATION_STARTS)]:
        warn(f"{source}: {count(len(annotations), 'row')} of annotation left out ({list_names(annotations)}).")
    return [row for row in rows if not row.name.startswith(_ANNOTATION_STARTS)]


def _records(text: str, source: str) -> list[Row]:
    if text.count(">") > MAX_TAXA and text.count("\n>") >= MAX_TAXA:
        raise too_many("sequences", MAX_TAXA, source)
    rows: list[Row] = []
    pieces: list[str] = []
    n_letters = 0

    def finish_row() -> None:
        if rows:
            rows[-1] = rows[-1]._replace(sequence="".join(pieces))
        pieces.clear()

    for line in filled_lines(text):
        content = line.text.lstrip()
        if content.startswith(">"):
            finish_row()
            rows.append(Row(content[1:].strip(), "", line.number))
            n_letters = 0
        elif rows and not content.startswith(";"):
            pieces.append(without_space(content))
            n_letters += len(pieces[-1])
            if n_letters > MAX_SITES:
                raise too_many("sites", MAX_SITES, rows[-1].place(source))
        elif not content.startswith(_COMMENT_MARKS):
            raise InputError(f"{place(source, line.number)}: FASTA starts with '>' and a name. Check --format.")
    finish_row()
    return rows


def _equally_long(rows: Sequence[Row]) -> bool:
    return len({len(row.sequence) for row in rows}) == 1


def _match_columns(rows: Sequence[Row]) -> list[Row]:
    return [row._replace(sequence=row.sequence.translate(_DROP_INSERTIONS)) for row in rows]


def _mixes_cases_in_a_column(rows: Sequence[Row]) -> bool:
    lower, upper = np.zeros((2, len(rows[0].sequence)), dtype=bool)
    for row in rows:
        letters = np.frombuffer(row.sequence.encode("ascii", "replace"), dtype=np.uint8)
        lower |= letters >= ord("a")
        upper |= (letters >= ord("A")) & (letters <= ord("Z"))
    return bool((lower & upper).any())
