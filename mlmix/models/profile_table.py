"""Plain tables of profiles: 20 frequencies in each row, with or without a header of the amino acids' letters."""

from __future__ import annotations

from itertools import islice

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES, STATES
from mlmix.data.lines import count, list_names, quoted
from mlmix.data.table import MOST_TITLE_ROWS, TableRow, column_key, table_rows
from mlmix.errors import InputError, warn
from mlmix.models.definition import Definition
from mlmix.models.values import NUMBER, check_class_count, check_frequencies, check_proportions, located

# This is wide enough for frequencies rounded to two decimals.
_SUM_TOLERANCE = 0.05
_LETTERS = STATES.lower()


def is_profile_table(text: str) -> bool:
    try:
        rows = list(islice(table_rows(text, ""), MOST_TITLE_ROWS))
    except InputError:
        return False
    if (index := _header_index(rows)) is not None:
        # PhyloBayes's files have such a header too, and then a count or a pair of letters with a value.
        if index + 1 == len(rows):
            return not any(map(NUMBER.fullmatch, rows[index].cells))
        return len(_filled(rows[index + 1])) > 3
    # A PAML matrix may have any scale and any line breaks, so one of its lines can pass for a profile by chance.
    return sum(map(_resembles_a_profile, rows)) > len(rows) / 2


def parse_profile_table(text: str, path: str) -> Definition:
    rows = list(table_rows(text, ""))
    index = _header_index(rows)
    return _without_header(rows, path) if index is None else _with_header(rows[index], rows[index + 1 :], path)


def _header_index(rows: list[TableRow]) -> int | None:
    for index, row in enumerate(rows[:MOST_TITLE_ROWS]):
        if NUMBER.fullmatch(row.cells[0]):
            break
        if len(set(_LETTERS) & set(map(column_key, row.cells))) > N_STATES // 2:
            return index
    return None


def _with_header(header: TableRow, rows: list[TableRow], path: str) -> Definition:
    check_class_count(len(rows))
    keys = [column_key(cell).replace("weights", "weight") for cell in header.cells]
    used = [*_LETTERS, "weight"] if "weight" in keys else list(_LETTERS)
    if missing := [key.upper() for key in used if key not in keys]:
        raise InputError(f"line {header.line}: no column is named {missing[0]}. Give one for each amino acid.")
    if not rows:
        raise InputError("no profiles follow the letters. Check that the file is complete.")
    if repeated := [key.upper() for key in used if keys.count(key) > 1]:
        raise InputError(f"line {header.line}: two columns are named {repeated[0]}. Keep one of them.")
    profiles: list[Floats] = []
    weights: list[float] = []
    for row in rows:
        with located(f"line {row.line}"):
            if any(row.cells[len(keys) :]) or len(row.cells) <= max(map(keys.index, used)):
                raise InputError(f"the row has {count(len(row.cells), 'cell')}, and the header has {len(keys)}.")
            values = _numbers([row.cells[keys.index(key)] for key in used])
            profiles.append(_profile(values[:N_STATES]))
            weights.extend(values[N_STATES:])
    if unused := [cell for cell, key in zip(header.cells, keys, strict=True) if key and key not in used]:
        warn(f"{path}: only the amino acids' columns and 'weight' are read, and not {list_names(unused)}.")
    if not weights:
        return Definition("", np.array(profiles), estimate_weights=True)
    return Definition("", np.array(profiles), weights=check_proportions(np.array(weights), len(rows), "weights"))


def _without_header(rows: list[TableRow], path: str) -> Definition:
    check_class_count(len(rows))
    profiles = []
    for row in rows:
        with located(f"line {row.line}"):
            profiles.append(_profile(_numbers(_filled(row))))
    if np.array_equal(np.argmax(profiles, axis=1), np.arange(N_STATES)):
        raise InputError(
            "this looks like a matrix of substitution probabilities. If its rows are profiles, add a first line "
            "with the letters of its columns."
        )
    warn(
        f"{path} is read as {count(len(rows), 'profile')} with columns in the order {STATES}. "
        "To confirm or change that order, add a first line with the columns' letters."
    )
    return Definition("", np.array(profiles), estimate_weights=True)


def _numbers(cells: list[str]) -> Floats:
    for cell in cells:
        if not NUMBER.fullmatch(cell):
            what = f"{quoted(cell)} is not a number" if cell else "a cell is empty"
            raise InputError(f"{what}. Write values such as 0.07 or 1e-3.")
    return np.array(cells, dtype=float)


def _profile(values: Floats) -> Floats:
    total = sum(check_frequencies(values).tolist())
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(f"the frequencies sum to {total:.4g}. Those of a profile must sum to one.")
    return values


def _filled(row: TableRow) -> list[str]:
    return [cell for cell in row.cells if cell]


def _resembles_a_profile(row: TableRow) -> bool:
    """Whether a row looks like a profile. One that has lost a value counts too, so that the error can say so."""
    cells = _filled(row)
    has_shape = len(cells) in (N_STATES - 1, N_STATES) and all(map(NUMBER.fullmatch, cells))
    return has_shape and 0.5 < sum(map(float, cells)) <= 1 + _SUM_TOLERANCE
