"""Site labels: the class of a mixture that each site is known to belong to."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Ints
from mlmix.data.lines import list_names, place, quoted
from mlmix.data.table import (
    SITE_COLUMNS,
    Table,
    TableRow,
    is_missing,
    read_table,
    spelling_key,
    table_rows,
    whole_number,
)
from mlmix.errors import InputError, warn

UNKNOWN = -1

_CLASS_COLUMNS = "class", "classes", "siteclass", "label", "labels", "sitelabel"
_NAME_THE_COLUMNS = "Add a header that names the columns `site` and `class`."


class _Entry(NamedTuple):
    text: str
    line: int | None = None


def parse_site_labels(text: str, class_names: Sequence[str], n_sites: int, source: str) -> Ints:
    """Read each site's class index, or UNKNOWN, from a list, a table or a run of single characters."""
    return _resolve(_entries(text, class_names, n_sites, source), class_names, n_sites, source)


def parse_label_names(text: str, n_sites: int, source: str) -> list[str | None]:
    """Read each site's label, or None, when the classes have no names yet."""
    entries = _entries(text, (), n_sites, source)
    _check_count(entries, n_sites, source)
    names = {text: _class_name(text) for text in {entry.text for entry in entries}}
    return [names[entry.text] for entry in entries]


def resolve_site_labels(labels: Sequence[str | int | None], class_names: Sequence[str], n_sites: int) -> Ints:
    """Find each site's class index, or UNKNOWN, from class names, numbers that start at one, and None."""
    entries = [_Entry("?" if label is None else str(label).strip()) for label in labels]
    return _resolve(entries, class_names, n_sites, "site labels")


def _class_name(label: str) -> str | None:
    if is_missing(label):
        return None
    # pandas writes 1.0 for 1 in a column that has missing values.
    number = None if label.isdigit() else whole_number(label)
    return unicodedata.normalize("NFC", label) if number is None else str(number)


class _Spellings:
    """Every label that a model's classes accept: initials, numbers and names."""

    def __init__(self, class_names: Sequence[str]) -> None:
        names = [spelling_key(name) for name in class_names]
        initials = Counter(name[:1] for name in names)
        # In C10+F, the class named 1 is the second, so numbers there are names.
        self.has_numbers = all(name == str(number) for number, name in enumerate(names, start=1) if name.isdigit())
        self._indices = (
            {name[0]: index for index, name in enumerate(names) if name[:1].isalpha() and initials[name[0]] == 1}
            | {str(index + 1): index for index in range(len(names)) if self.has_numbers}
            # Output tables put an apostrophe before a name that a spreadsheet would take for a formula.
            | {mark + name: index for index, name in enumerate(names) for mark in ("'", "")}
        )

    def index(self, label: str) -> int | None:
        """Return the label's class, or UNKNOWN for a missing value, or None if the label is not accepted."""
        if (key := spelling_key(label)) in self._indices:
            return self._indices[key]
        return UNKNOWN if (name := _class_name(label)) is None else self._indices.get(name)

    def accept(self, entries: Sequence[_Entry]) -> bool:
        return all(self.index(text) is not None for text in {entry.text for entry in entries})


def _entries(text: str, class_names: Sequence[str], n_sites: int, source: str) -> Sequence[_Entry]:
    spellings = _Spellings(class_names)
    names = {name for name in (*SITE_COLUMNS, *_CLASS_COLUMNS) if spellings.index(name) is None}
    table = read_table(text, source, names)
    if _has_row_names(table, source):
        table = table.with_row_names()
    if _is_table(table, names, n_sites):
        return _table_entries(table, n_sites, source)
    return _list_entries(list(table_rows(text, source)), spellings, bool(class_names), n_sites, source)


def _has_row_names(table: Table, source: str) -> bool:
    """Whether a column without a name is the first. It is, if the sites are then where the header puts them."""
    if not table.has_unnamed_column:
        return False
    if (column := table.column(SITE_COLUMNS)) is None:
        return True
    return {whole_number(row.cell(column + 1, source)) for row in table.rows} == set(range(1, len(table.rows) + 1))


def _is_table(table: Table, names: set[str], n_sites: int) -> bool:
    """Whether the rows stand for sites. Lines of class numbers look much like such rows."""
    rows = table.rows
    if table.column(names) is not None and (len(rows) == n_sites or any(len(row.cells) > 1 for row in rows)):
        return True
    sites = [whole_number(row.cells[0]) for row in rows if len(row.cells) > 1]
    if len(rows) == n_sites:
        return 2 * sum(site is not None for site in sites) > n_sites
    n_words = sum(len(cell.split()) for row in rows for cell in row.cells) + len(table.header)
    return len(rows) > 1 and sites == list(range(1, len(rows) + 1)) and n_words != n_sites


def _table_entries(table: Table, n_sites: int, source: str) -> list[_Entry]:
    """Return a table's labels in the order of their sites."""
    site_column, class_column = _columns(table, source)
    is_last = class_column + 1 >= len(table.header) and class_column > (site_column or 0)

    def label(row: TableRow) -> _Entry:
        text = row.cell(class_column, source)
        if not text and table.header and any(row.cells[len(table.header) :]):
            raise InputError(
                f"{place(source, row.line)}: the label is empty, and text stands beyond the header's last column. "
                "Separate the cells by one tab or comma."
            )
        return _Entry(" ".join(row.cells[class_column:]) if row.spaced and is_last else text, row.line)

    entries = [label(row) for row in table.rows]
    if site_column is None:
        return entries
    sites = [_site(row, site_column, source) for row in table.rows]
    if len(sites) > 2 and _repeats_sites(table.rows, class_column, sites):
        raise InputError(
            f"{source}: two columns count the sites, so it is unclear which has the labels. {_NAME_THE_COLUMNS}"
        )
    _check_count(entries, n_sites, source)
    if site_column < table.first_column and sites == list(range(n_sites)):
        return entries  # pandas numbers its rows from zero
    if missing := set(range(1, n_sites + 1)).difference(sites):
        raise InputError(
            f"{source}: the table has no row for site {min(missing)}. Number the sites from 1 to {n_sites}."
        )
    return [entries[row] for row in np.argsort(sites)]


def _columns(table: Table, source: str) -> tuple[int | None, int]:
    """Find the columns of the sites and of their classes. Without a column of sites, rows are in the sites' order."""
    site_column = table.column(SITE_COLUMNS)
    class_column = table.column(_CLASS_COLUMNS)
    first = table.first_column
    if class_column is None and len(table.header) == first + 1 and site_column is None:
        class_column = max(first, 1)  # one column, beside the rows' numbers or below a title
    if site_column is None and class_column != 0:
        site_column = 0 if class_column == first else first
        if class_column is not None and all(whole_number(row.cell(site_column, source)) is None for row in table.rows):
            site_column = None
    if class_column is None:
        class_column = first + (site_column == first)
        if len(table.header) > first + 2:
            warn(
                f"{source}: no column is named `class`, so the labels were taken from column {class_column + 1}. "
                "If another column has them, name it `class`."
            )
    return site_column, class_column


def _site(row: TableRow, column: int, source: str) -> int:
    if (site := whole_number(text := row.cell(column, source))) is None:
        raise InputError(f"{place(source, row.line)}: {quoted(text)} is not the number of a site. Correct the row.")
    return site


def _repeats_sites(rows: Sequence[TableRow], column: int, sites: Sequence[int]) -> bool:
    """Whether the column of labels numbers the rows too, while a later one may hold the labels."""
    numbers = [whole_number(row.cells[column]) if len(row.cells) > column + 1 else None for row in rows]
    return numbers == list(sites) or numbers == list(range(1, len(rows) + 1))


def _list_entries(
    rows: Sequence[TableRow], spellings: _Spellings, has_classes: bool, n_sites: int, source: str
) -> Sequence[_Entry]:
    """Read a list of labels, taking each line as a label, or else each word, or else each character."""
    cells = [[row.cell(column, source) for column, cell in enumerate(row.cells) if cell] for row in rows]
    lines = [_Entry(own[0] if len(own) == 1 else row.text, row.line) for row, own in zip(rows, cells, strict=True)]
    if len(lines) == n_sites and not has_classes:
        for row, own in zip(rows, cells, strict=True):
            if len(own) > 1 and not row.spaced:
                raise InputError(
                    f"{place(source, row.line)}: the row has {len(own)} cells, and no site's number first. "
                    + _NAME_THE_COLUMNS
                )
    if len(lines) == n_sites or (len(lines) > 1 and spellings.accept(lines)):
        return lines
    whole_cells = [_Entry(cell, row.line) for row, own in zip(rows, cells, strict=True) for cell in own]
    words = [_Entry(word, cell.line) for cell in whole_cells for word in cell.text.replace(",", " ").split()]
    for entries in words, whole_cells:
        if len(entries) == n_sites or (len(entries) > 1 and spellings.accept(entries)):
            return entries
    characters = [_Entry(character, word.line) for word in words for character in word.text]
    return characters if len(characters) == n_sites or spellings.accept(characters) else words


def _resolve(entries: Sequence[_Entry], class_names: Sequence[str], n_sites: int, source: str) -> Ints:
    spellings = _Spellings(class_names)
    indices = {text: spellings.index(text) for text in {entry.text for entry in entries}}
    for site, entry in enumerate(entries, start=1):
        if indices[entry.text] is None:
            numbers = f"a number from 1 to {len(class_names)}, " if spellings.has_numbers else ""
            raise InputError(
                f"{place(source, entry.line)}: the label {entry.text[:40]!r} of site {site} is not a class of the "
                f"model. Use a name ({list_names(class_names, 6)}), {numbers}or ? where the class is unknown."
            )
    _check_count(entries, n_sites, source)
    labels = np.array([indices[entry.text] for entry in entries])
    if (labels == UNKNOWN).all():
        raise InputError(f"{source}: every label is unknown. Label some sites, or leave the labels out.")
    return labels


def _check_count(entries: Sequence[_Entry], n_sites: int, source: str) -> None:
    if len(entries) != n_sites:
        raise InputError(
            f"{source}: there are {len(entries)} labels but the alignment has {n_sites} sites. "
            "Give one label a site, with ? where the class is unknown."
        )
