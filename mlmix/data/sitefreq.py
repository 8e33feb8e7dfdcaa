"""A profile for each site, in the layout of IQ-TREE's .sitefreq files or of PhyloBayes's .siteprofiles."""

from __future__ import annotations

import os
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mlmix._types import Floats
from mlmix.data.alphabet import AMINO_ACIDS, N_STATES, STATES, Alphabet
from mlmix.data.lines import place
from mlmix.data.table import (
    MOST_TITLE_ROWS,
    SITE_COLUMNS,
    Table,
    TableRow,
    column_key,
    commented_header,
    table_rows,
    whole_number,
)
from mlmix.data.text import FilePath, name_of, read_text
from mlmix.errors import InputError

ProfileSource = FilePath | ArrayLike

# A row's sum may be this far from one. Twenty frequencies rounded to three decimals stay within it.
_TOLERANCE = 0.011
_RESIDUE_COLUMN = re.compile(f"(?:p|pi|f|freq)?([{STATES.lower()}])")


class _Layout(NamedTuple):
    site: int | None  # the column of the sites' numbers; None if the rows are in the sites' order
    frequencies: list[int]  # the column of each residue
    width: int


def as_site_profiles(source: ProfileSource, n_sites: int, alphabet: Alphabet = AMINO_ACIDS) -> Floats:
    """Read or check the profiles (sites, states), whose rows must sum to about one.

    Under a recoding they may be those of the groups, or those of the amino acids, which are then summed.
    """
    if isinstance(source, str | os.PathLike):
        profiles = parse_sitefreq(read_text(source), n_sites, name_of(source), alphabet.n_states)
    else:
        profiles = _checked_array(source, n_sites, alphabet.n_states)
    return profiles if profiles.shape[1] == alphabet.n_states else profiles @ alphabet.members


def _checked_array(source: ArrayLike, n_sites: int, n_states: int) -> Floats:
    try:
        profiles = np.array(source, dtype=float)
    except (TypeError, ValueError):
        raise InputError("sitefreq: these are not numbers. Give a path, or 20 frequencies for each site.") from None
    if profiles.shape not in ((n_sites, N_STATES), (n_sites, n_states)):
        raise InputError(f"sitefreq: the shape is {profiles.shape}. Give 20 frequencies for each of {n_sites} sites.")
    if bad := _first_improper(profiles):
        raise InputError(f"sitefreq, site {bad[0] + 1}: {bad[1]}")
    return profiles


def format_sitefreq(profiles: Floats, numbers: Iterable[int] | None = None) -> Iterator[str]:
    row = "%-6d " + "%-15.9g " * profiles.shape[1] + "\n"
    for site, profile in enumerate(profiles, start=1) if numbers is None else zip(numbers, profiles, strict=True):
        yield row % (site, *profile.tolist())


def as_written(profiles: Floats) -> Floats:
    """Round the profiles to the values that are read back from their file."""
    words = (word for line in format_sitefreq(profiles) for word in line.split()[1:])
    return np.fromiter(map(float, words), float, profiles.size).reshape(profiles.shape)


def parse_sitefreq(text: str, n_sites: int, source: str, n_states: int = N_STATES) -> Floats:
    """Parse rows that have a site's number from 1, or a list such as 1,4-7, and then twenty frequencies.

    The frequencies are in IQ-TREE's order, unless a header names the residues, as PhyloBayes's does. Without a
    header, they may instead be those of a recoding's `n_states`.
    """
    table = table_rows(text, source, n_words=1 + N_STATES)
    start = list(islice(table, MOST_TITLE_ROWS))
    comment = commented_header(text, source, n_words=1 + N_STATES)
    # A remark that lists the residues among other words is no header.
    if comment and start and _residue_letters(comment) and len(_filled(start[0])) - len(_filled(comment)) in (0, 1):
        start.insert(0, comment)
    layout, n_header_rows = _find_layout(start, source, n_states)
    rows = np.full(n_sites, -1)
    values = array("d")
    line_numbers = array("q")
    for row in chain(start[n_header_rows:], table):
        where = place(source, row.line)
        values.extend(_frequencies(row, layout, source))
        line_numbers.append(row.line)
        listed = str(len(line_numbers)) if layout.site is None else row.cell(layout.site, source)
        for sites in _site_ranges(listed, n_sites, where):
            if rows[sites].max() >= 0:
                site = sites.start + int(rows[sites].argmax())
                raise InputError(f"{where}: site {site + 1} is on line {line_numbers[rows[site]]} too. List it once.")
            rows[sites] = len(line_numbers) - 1
    if rows.min() < 0:
        raise InputError(
            f"{source}: {np.count_nonzero(rows < 0)} of the alignment's {n_sites} sites have no profile, "
            f"site {rows.argmin() + 1} the first. Use the file that was made from this alignment."
        )
    profiles = np.frombuffer(values).reshape(-1, len(layout.frequencies))
    if bad := _first_improper(profiles):
        raise InputError(f"{source}, line {line_numbers[bad[0]]}: {bad[1]}")
    return profiles[rows]


def _find_layout(rows: Sequence[TableRow], source: str, n_states: int) -> tuple[_Layout, int]:
    """Find the layout of the columns from the first rows, and the number of rows before the data."""
    for index, (row, following) in enumerate(pairwise(rows)):
        if letters := _residue_letters(row):
            names = [column_key(cell) for cell in _filled(row)]
            # PhyloBayes and R give no name to the first column.
            shift = int(len(_filled(following)) == len(names) + 1)
            columns = [shift + letters.index(state) for state in STATES]
            if (site := Table(names, []).column(SITE_COLUMNS)) is not None:
                site += shift
            elif 0 not in columns:
                site = 0
            return _Layout(site, columns, shift + len(names)), index + 1
    if re.search(r"\.siteprofiles(\.gz)?$", source, re.IGNORECASE):
        raise InputError(
            f"{source}: no header gives the order of the residues. If it is that of PhyloBayes, add the line "
            f"`{' '.join(sorted(STATES))}`."
        )
    width = 1 + (n_states if rows and len(_filled(rows[0])) == 1 + n_states else N_STATES)
    return _Layout(0, list(range(1, width)), width), 0


def _residue_letters(row: TableRow) -> list[str]:
    """The residue that each cell names, as in `A`, `p_A` or `pi(A)`. The list is empty unless the row names all."""
    matches = (_RESIDUE_COLUMN.fullmatch(column_key(cell)) for cell in _filled(row))
    letters = [found[1].upper() if found else "" for found in matches]
    return letters if sorted(filter(None, letters)) == sorted(STATES) else []


def _filled(row: TableRow) -> list[str]:
    """Return a row's cells without the empty ones at its end."""
    cells = row.cells
    while not cells[-1]:
        cells = cells[:-1]
    return cells


def _frequencies(row: TableRow, layout: _Layout, source: str) -> list[float]:
    if (n_cells := len(_filled(row))) != layout.width:
        wanted = "the site's number and 20 frequencies" if layout.width == 1 + N_STATES else "one for each column"
        raise InputError(f"{place(source, row.line)}: there are {n_cells} fields. Give {wanted}.")
    try:
        return [float(row.cells[column]) for column in layout.frequencies]
    except ValueError:
        cells = [row.cell(column, source) for column in layout.frequencies]
    try:
        # A frequency has no thousands, so a comma within a cell is a decimal one.
        return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        raise InputError(f"{place(source, row.line)}: a frequency is not a number. Write them as in 0.05.") from None


def _site_ranges(cell: str, n_sites: int, where: str) -> Iterator[slice]:
    for part in cell.split(","):
        found = re.fullmatch(r" *([0-9]{1,12})-([0-9]{1,12})", part)
        site = whole_number(part.strip()) or 0
        first, last = (int(found[1]), int(found[2])) if found else (site, site)
        if not 1 <= first <= last <= n_sites:
            raise InputError(
                f"{where}: {part[:30]!r} is not among the alignment's sites, 1 to {n_sites}. "
                "Use the file that was made from this alignment."
            )
        yield slice(first - 1, last)


def _first_improper(profiles: Floats) -> tuple[int, str] | None:
    """Find the first row that is not a probability distribution, and say why."""
    in_range = np.all((profiles >= 0) & (profiles <= 1), axis=1)
    if not in_range.all():
        return int(in_range.argmin()), "a frequency is not between 0 and 1. Correct it."
    sums = profiles.sum(axis=1)
    if (off := abs(sums - 1) > _TOLERANCE).any():
        return int(off.argmax()), f"the frequencies sum to {sums[off.argmax()]:.4g}. Scale them to sum to 1."
    return None
