"""The one reader of side tables: site labels, site profiles, contacts and clades.

It takes them as people type them, and as spreadsheets, R and pandas save them.
"""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

from mlmix.data.lines import filled_lines, place, quoted
from mlmix.errors import InputError

# This matches a spreadsheet's errors, such as #DIV/0!, #NAME? and #N/A, in English and other languages.
_ERROR = r"#(?:[¡¿]?[A-ZÄÖÜÉÍÚ/0-9]{2,12}[!?]|N/?[ABDV])"
_ERROR_CELL = re.compile(_ERROR)
_COMMENT = re.compile(rf"```|(?!{_ERROR}(?:$|[,;\t]| +[0-9#]))#")
_SEPARATOR_LINE = re.compile(r'"?sep=.?"?', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_LONE_TAB = re.compile(r"(?<![,;])\t(?![,;])")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_WHOLE_NUMBER = re.compile(r"\+?[0-9]{1,15}(?:\.[0-9]{0,30}|,00?)?(?:[eE][-+]?[0-9]{1,2})?")
_MISSING = frozenset({"", "?", "-", "na", "n/a", "nan", "<na>", "null"})
# What R and pandas call a column of row names, when they write it or have read it back.
_ROW_NAMES = frozenset({"", "unnamed0"})
MOST_TITLE_ROWS = 20
# The names of a column of sites, with the preferred ones first.
SITE_COLUMNS = "site", "sites", "sitenumber", "position", "pos", "column"


class TableRow(NamedTuple):
    line: int
    text: str
    cells: list[str]
    spaced: bool  # the cells are words, so a name with spaces is several of them

    def cell(self, column: int, source: str) -> str:
        """Return the text in a column, or "" beyond the row's end. A spreadsheet's error is refused."""
        text = self.cells[column] if column < len(self.cells) else ""
        if _ERROR_CELL.fullmatch(text):
            raise InputError(
                f"{place(source, self.line)}: the cell {quoted(text)} is a spreadsheet's error. "
                "Correct its formula, and save the table again."
            )
        return text


class Table(NamedTuple):
    header: list[str]  # a `column_key` for each column; nothing if there is no header
    rows: list[TableRow]

    def column(self, names: Iterable[str]) -> int | None:
        """Find the column that has the earliest of these names."""
        return next((self.header.index(name) for name in names if name in self.header), None)

    @property
    def has_unnamed_column(self) -> bool:
        """Whether each row has one cell more than the header. That is either R's row name, or a last column."""
        width = len(self.header) + 1
        return width > 1 and all(len(row.cells) == width and not _ends_in_a_phrase(row) for row in self.rows)

    def with_row_names(self) -> Table:
        return Table(["", *self.header], self.rows)

    @property
    def first_column(self) -> int:
        """This is the first column that holds data, after any row numbers from R or pandas."""
        return next((column for column, name in enumerate(self.header) if name not in _ROW_NAMES), 0)


def read_table(text: str, source: str, names: Collection[str]) -> Table:
    """Read a table whose rows hold numbers. A row with some of the `names` is its header, and may follow a title."""
    rows = _without_aligning_tabs(list(table_rows(text, source)))
    width = max((column + 1 for row in rows for column, cell in enumerate(row.cells) if cell), default=0)
    rows = [row if len(row.cells) <= width else row._replace(cells=row.cells[:width]) for row in rows]
    if (index := _header_index(rows, names)) is None:
        comment = commented_header(text, source)
        header = [column_key(cell) for cell in comment.cells] if comment else []
        # With two columns there is nothing to choose, and a remark such as "# class labels" would mislead.
        is_header = len(header) == width > 2 and sum(name in names for name in header) > 1
        return Table(header if is_header else [], rows)
    body = rows[index + 1 :]
    table = Table(_column_names(rows[index], max((len(row.cells) for row in body), default=width)), body)
    # R's write.table quotes the rows' names, and gives their column none.
    has_row_names = table.has_unnamed_column and all(row.text.startswith('"') for row in body)
    return table.with_row_names() if has_row_names else table


def commented_header(text: str, source: str, *, n_words: int = 0) -> TableRow | None:
    """The last comment before the first row, as a row. NumPy and many other programs write a header so."""
    comments = list(takewhile(lambda line: _COMMENT.match(line.text.strip()), filled_lines(text)))
    with suppress(InputError):
        return next(table_rows(comments[-1].text.lstrip("# \t"), source, n_words=n_words), None) if comments else None
    return None


def _without_aligning_tabs(rows: list[TableRow]) -> list[TableRow]:
    """Drop the empty cells that come from tabs typed to line up columns. Then all rows have equally many cells."""
    filled = [[cell for cell in row.cells if cell] for row in rows]
    several = [(row, cells) for row, cells in zip(rows, filled, strict=True) if len(cells) > 1]
    if len({len(cells) for _, cells in several}) != 1 or not all("\t" in row.text for row, _ in several):
        return rows
    if all(row.cells[: len(cells)] == cells for row, cells in several):
        return rows
    return [row._replace(cells=cells) for row, cells in zip(rows, filled, strict=True)]


def _column_names(header: TableRow, width: int) -> list[str]:
    """Where spaces separate the cells, a name may hold one too. Names that cannot be told apart are not used."""
    cells = header.cells
    if header.spaced and len(cells) > width:
        cells = re.split(" {2,}", header.text)
        if len(cells) != width:
            return []
    return [column_key(cell) for cell in cells]


def _header_index(rows: list[TableRow], names: Collection[str]) -> int | None:
    named: list[tuple[int, int]] = []
    for index, row in enumerate(rows[:MOST_TITLE_ROWS]):
        if whole_number(row.cells[0]) is not None:
            break
        # A title has more words than the next row has cells.
        is_title = row.spaced and index + 1 < len(rows) and len(row.cells) > len(rows[index + 1].cells)
        if not is_title and (n_named := sum(column_key(cell) in names for cell in row.cells)):
            named.append((n_named, index))
    if named:
        return max(named)[1]
    return 0 if len(rows) > 1 and _looks_like_a_header(rows[0]) and _has_numbers(rows[1]) else None


def _looks_like_a_header(row: TableRow) -> bool:
    if row.cells[:2] == ["", "0"]:  # pandas numbers the columns that have no names
        return row.cells[1:] == [str(column) for column in range(len(row.cells) - 1)]
    has_values = any(_ERROR_CELL.fullmatch(cell) for cell in row.cells) or all(map(is_missing, row.cells))
    return not has_values and (not _has_numbers(row) or (row.spaced and len(row.cells) > 2 and row.text[0].isalpha()))


def _has_numbers(row: TableRow) -> bool:
    return any(whole_number(cell) is not None for cell in row.cells)


def _ends_in_a_phrase(row: TableRow) -> bool:
    return row.spaced and all(whole_number(cell) is None for cell in row.cells[-2:])


def table_rows(text: str, source: str, *, separators: str = ",;", n_words: int = 0) -> Iterator[TableRow]:
    """Yield the rows that hold something, without comments.

    A line is cut at its tabs, or else at the first kind of separator in it, or else at its spaces. One of just
    `n_words` words is cut at its spaces first, for tables whose cells may hold commas.
    """
    for number, line in filled_lines(text):
        line = line if line.isascii() else line.translate(_INVISIBLE)
        content = line.strip()
        if not content or _COMMENT.match(content) or _SEPARATOR_LINE.fullmatch(content):
            continue
        if n_words and '"' not in line and len(words := line.split()) == n_words and words[0][-1] not in separators:
            yield TableRow(number, content, words, True)
            continue
        separator = _separator(line, separators)
        cells = _cells(content if separator == " " else line.strip(" "), separator, place(source, number))
        if any(cells):
            yield TableRow(number, content, cells, separator == " ")


def _separator(line: str, separators: str) -> str:
    bare = _QUOTED.sub("_", line.strip()) if '"' in line else line.strip()
    if _LONE_TAB.search(bare):
        return "\t"
    return min((each for each in separators if each in bare), key=bare.index, default=" ")


def _cells(line: str, separator: str, where: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line + "\n"], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise InputError(f"{where}: a cell is too long to be read. Check that this is the right file.") from None
    if cells[-1].endswith("\n"):
        raise InputError(f"{where}: a quote is not closed on this line. Close it, or remove the cell's line break.")
    return [cell.strip() for cell in cells]


def spelling_key(text: str) -> str:
    """Return a key that is the same for all cases and Unicode forms of a text."""
    return unicodedata.normalize("NFKC", text).casefold()


def column_key(text: str) -> str:
    """Return a key that is the same for `Site class`, `site_class` and `site.class`."""
    return "".join(filter(str.isalnum, spelling_key(text)))


def is_missing(cell: str) -> bool:
    return spelling_key(cell) in _MISSING


def whole_number(cell: str) -> int | None:
    """Return the value of `12`, `12.0` or `1.2e+01`, or None for text that is not a whole number."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if not _WHOLE_NUMBER.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return int(value) if value.is_integer() else None
