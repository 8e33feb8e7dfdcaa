"""A table that lists the pairs of columns that are in contact."""

from __future__ import annotations

import numpy as np

from mlmix._types import Ints
from mlmix.data.lines import place, quoted
from mlmix.data.table import is_missing, read_table, whole_number
from mlmix.errors import InputError

_STEMS = "site", "column", "col", "position", "pos", "residue", "res"
_FIRST_COLUMNS = "first", "i", "from", *(stem + end for stem in _STEMS for end in "1i")
_SECOND_COLUMNS = "second", "j", "to", *(stem + end for stem in _STEMS for end in "2j")


def parse_contact_list(text: str, source: str, n_sites: int) -> Ints:
    """Read the pairs (contacts, 2) of alignment columns, counted from 0 and with the lower first.

    A row may have further cells only if a header names the two that hold the contact.
    """
    table = read_table(text, source, _FIRST_COLUMNS + _SECOND_COLUMNS)
    if table.rows and table.has_unnamed_column:
        raise InputError(
            f"{source}: the rows have one cell more than the header, so it is unclear which hold the contacts. "
            "Give every column a name."
        )
    first, second = table.column(_FIRST_COLUMNS), table.column(_SECOND_COLUMNS)
    are_named = first is not None and second is not None
    if first is None or second is None:
        first, second = table.first_column, table.first_column + 1
    pairs = []
    for row in table.rows:
        where = place(source, row.line)
        cells = [row.cell(column, source) for column in (first, second)]
        numbers = [number for number in map(whole_number, cells) if number is not None]
        if len(numbers) == 1 and any(map(is_missing, cells)):
            raise InputError(f"{where}: the contact {quoted(row.text)} lacks a column. Complete or remove the row.")
        if len(numbers) != 2 or (not are_named and any(row.cells[second + 1 :])):
            raise InputError(
                f"{where}: cannot read {quoted(row.text)}. Give a PDB or mmCIF file, or a list of contacts with two "
                "column numbers on each line. If it has more cells, name those two `first` and `second` in a header."
            )
        low, high = sorted(numbers)
        if not 1 <= low < high <= n_sites:
            raise InputError(
                f"{where}: a contact joins two different columns from 1 to {n_sites}, not {low} and {high}. "
                "Number them as in this alignment."
            )
        pairs.append((low - 1, high - 1))
    if not pairs:
        raise InputError(f"{source} lists no contact. Give two column numbers on each line.")
    return np.unique(pairs, axis=0)
