"""Columns that a file marks as not to be analysed: those that NEXUS excludes, and a profile's insert columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.data.alignment import Row
from mlmix.data.lines import count
from mlmix.errors import InputError, warn

_NOT_IN_THE_PROFILE = list(b".-_~")


class Excluded(NamedTuple):
    columns: Bools
    marking: str  # how the file marks them, in words that follow "the file"


def inserts_by_case(rows: Sequence[Row]) -> Excluded | None:
    """Find insert columns as A2M and Pfam mark them.

    They hold only lower case and dots, and all the other columns hold only capitals and dashes.
    """
    if len({len(row.sequence) for row in rows}) != 1 or all(row.sequence.isupper() for row in rows):
        return None
    inserted, matched, has_capital = np.zeros((3, len(rows[0].sequence)), dtype=bool)
    for row in rows:
        letters = _bytes(row.sequence)
        capitals = (letters >= ord("A")) & (letters <= ord("Z"))
        inserted |= ((letters >= ord("a")) & (letters <= ord("z"))) | (letters == ord("."))
        matched |= capitals | (letters == ord("-"))
        has_capital |= capitals
    if (inserted & matched).any() or not (inserted.any() and has_capital.any()):
        return None
    return Excluded(inserted, "marks {} in lower case, as a profile's insertions")


def inserts_by_reference(reference: str, rows: Sequence[Row]) -> Excluded | None:
    """Find insert columns from the line `#=GC RF` of a Stockholm file, or failing that by case."""
    if rows and len(reference) == len(rows[0].sequence):
        inserted = np.isin(_bytes(reference), _NOT_IN_THE_PROFILE)
        if not inserted.all():
            return Excluded(inserted, "marks {} as a profile's insertions")
    return inserts_by_case(rows)


def _bytes(text: str) -> np.ndarray:
    return np.frombuffer(text.encode("ascii", "replace"), dtype=np.uint8)


def kept_columns(excluded: Excluded | None, drop: bool, source: str) -> Ints | None:
    """Return the columns to analyse, or None for all. Warn if excluded columns are kept."""
    if excluded is None or not (n_excluded := int(excluded.columns.sum())):
        return None
    marked = f"{source} {excluded.marking.format(f'{n_excluded:,} of its ' + count(len(excluded.columns), 'column'))}"
    if not drop:
        warn(f"{marked}, but all are analysed. Leave those out with --drop-excluded (in Python, drop_excluded=True).")
        return None
    if excluded.columns.all():
        raise InputError(f"{marked}, so none would be left. Leave out --drop-excluded.")
    return np.flatnonzero(~excluded.columns)
