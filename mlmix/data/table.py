"""The one reader of side tables: site labels, site profiles, contacts and clades.

It takes them as people type them, and as spreadsheets, R and pandas save them.
"""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Collection, Iterator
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

    def column(self, names: Collection[str]) -> int | None:
        """Find the first column that has one of these names."""
        return next((column for column, name in enumerate(self.header) if name in names), None)

    @property
    def first_column(self) -> int:
        """This is the first column that holds data, after any row numbers from R or pandas."""
        return next((column for column, name in enumerate(self.header) if name not in _ROW_NAMES), 0)


def read_table(text: str, source: str, names: Collection[str]) -> Table:
    """Read a table whose rows hold numbers. A row with some of the `names` is its header, and may follow a title."""
    rows = list(table_rows(text, source))
    width = max((column + 1 for row in rows for column, cell in enumerate(row.cells) if cell), default=0)
    rows = [row if len(row.cells) <= width else row._replace(cells=row.cells[:width]) for row in rows]
    if (index := _header_index(rows, names)) is None:
        return Table([], rows)
    header = [column_key(cell) for cell in rows[index].cells]
    body = rows[index + 1 :]
    lacks_row_names = body and all(len(row.cells) == len(header) + 1 and not _ends_in_a_phrase(row) for row in body)
    return Table(["", *header] if lacks_row_names else header, body)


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
