"""A table that names clades, with either a clade or a taxon in each row."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from mlmix.data.lines import count, list_names, place, quoted
from mlmix.data.table import Table, TableRow, column_key, is_missing, spelling_key, table_rows
from mlmix.data.taxa import match_listed, match_names
from mlmix.data.text import FilePath, name_of, read_text
from mlmix.errors import InputError

CladesSource = FilePath | Mapping[str, str | Iterable[str]]

_N_CLADES = 4
_LABEL = re.compile(r"([^:=]+)[:=](.*)")
_CLADE_COLUMNS = "clade", "clades", "group"
_TAXON_COLUMNS = "taxon", "taxa", "tip", "tips", "members", "taxon1", "species"


class Clade(NamedTuple):
    name: str
    taxa: tuple[str, ...]


class _Listed(NamedTuple):
    name: str
    taxa: list[str]  # as the file spells them
    line: int | None


def _read_listed(path: FilePath, taxa: Sequence[str]) -> list[_Listed]:
    source = name_of(path)
    separators = "," if any(";" in taxon for taxon in taxa) else ",;"
    rows = list(table_rows(read_text(path), source, separators=separators))
    return _from_columns(rows, taxa, source) or _from_rows(rows, taxa, source)


def as_named_clades(given: CladesSource, taxa: Sequence[str], *, any_size: bool = False) -> dict[str, tuple[str, ...]]:
    """Read any number of clades, which may overlap or contradict each other.

    Each must be one side of an inner branch, unless `any_size` allows any that has a taxon.
    """
    if isinstance(given, str | os.PathLike):
        source, listed = name_of(given), _read_listed(given, taxa)
    elif isinstance(given, Mapping):
        source = "clades"
        listed = [
            _Listed(str(name), _names([each], False, taxa) if isinstance(each, str) else list(map(str, each)), None)
            for name, each in given.items()
        ]
    else:
        raise InputError("clades: give the path of a file, or a mapping from each clade's name to its taxa.")
    if not listed:
        raise InputError(f"{source} has no clade. Give one a line, as in `bees: Apis, Bombus`.")
    clades: dict[str, tuple[str, ...]] = {}
    for number, (name, members, line) in enumerate(listed, start=1):
        name, where = name or f"Clade {number}", place(source, line)
        if name in clades:
            raise InputError(f"{where}: an earlier clade is called {quoted(name)} too. Give each its own name.")
        clades[name] = match_listed(members, taxa, f"{where}: the clade {quoted(name)}")
        if not clades[name]:
            raise InputError(f"{where}: {quoted(name)} has no taxon. List its taxa after its name.")
        if not (any_size or 2 <= len(clades[name]) <= len(taxa) - 2):
            raise InputError(
                f"{where}: {quoted(name)} has {len(clades[name])} of the {len(taxa)} taxa, so every tree has it. "
                "Give at least two, and leave at least two out."
            )
    return clades


def read_clades(path: FilePath, taxa: Sequence[str]) -> list[Clade]:
    """Read four clades that do not overlap."""
    source, listed = name_of(path), _read_listed(path, taxa)
    if len(listed) != _N_CLADES:
        names = [clade.name for clade in listed if clade.name]
        found = count(len(listed), "clade") + (f" ({list_names(names)})" if names else "")
        raise InputError(f"{source} has {found}. Give four, one a line, as in `bees: Apis, Bombus`.")
    clades = []
    seen: set[str] = set()
    for letter, (name, given, line) in zip("ABCD", listed, strict=True):
        where = place(source, line)
        if not (members := match_listed(given, taxa, f"{where}: the clade")):
            raise InputError(f"{where}: the clade has no taxon. List its taxa after its name.")
        if shared := [taxon for taxon in members if taxon in seen]:
            raise InputError(f"{where}: {quoted(shared[0])} is in an earlier clade too. The clades must not overlap.")
        seen.update(members)
        clades.append(Clade(name or letter, members))
    return clades


def _from_columns(rows: Sequence[TableRow], taxa: Sequence[str], source: str) -> list[_Listed]:
    """Read a table whose header names a column of clades and one of taxa. Without such a header, return no clades."""
    for index, header in enumerate(rows):
        names = [column_key(cell) for cell in header.cells]
        body = list(rows[index + 1 :])
        # R numbers the rows in a column without a name.
        is_numbered = all(len(row.cells) > len(names) and row.cells[0] == str(n) for n, row in enumerate(body, 1))
        table = Table(["", *names] if is_numbered else names, body)
        clade_column, taxon_column = table.column(_CLADE_COLUMNS), table.column(_TAXON_COLUMNS)
        if clade_column is not None and taxon_column is not None:
            break
    else:
        return []
    # Taxa may run on into later columns, unless those have other names.
    others = [column for column, name in enumerate(table.header) if name and not name.startswith("tax")]
    stop = min((column for column in others if column > taxon_column), default=None)
    clades: dict[str, _Listed] = {}
    for row in table.rows:
        if not is_missing(name := row.cell(clade_column, source)):
            clade = clades.setdefault(spelling_key(name), _Listed(name, [], row.line))
            clade.taxa.extend(_names(_cells(row, source)[taxon_column:stop], row.spaced, taxa))
    # The order decides which clades are paired, so the letters of the docs keep their places whatever the rows' order.
    return [clades[key] for key in (sorted(clades) if set(clades) == set("abcd") else clades)]


def _from_rows(rows: Sequence[TableRow], taxa: Sequence[str], source: str) -> list[_Listed]:
    listed = []
    for row in rows:
        cells = [" ".join(_cells(row, source))] if row.spaced else _cells(row, source)
        name = ""
        names = _names(cells, False, taxa)
        if len(match_names(names, taxa)) < len(set(names)) and (labelled := _LABEL.fullmatch(cells[0])):
            name, names = labelled[1].strip(), _names([labelled[2], *cells[1:]], False, taxa)
        listed.append(_Listed(name, names, row.line))
    if all(not each.name and len(each.taxa) > 1 and not match_names(each.taxa[:1], taxa) for each in listed):
        return [_Listed(each.taxa[0], each.taxa[1:], each.line) for each in listed]
    return listed


def _cells(row: TableRow, source: str) -> list[str]:
    return [row.cell(column, source) for column in range(len(row.cells))]


def _names(cells: Sequence[str], spaced: bool, taxa: Sequence[str]) -> list[str]:
    """Read the names in some cells. A cell that is not a taxon's name is split at commas, or else at spaces."""
    names = [" ".join(cells)] if spaced else [cell for cell in cells if cell]
    for separator in ",", None:
        stripped = [name.strip().strip("\"'") for name in names]
        of_taxa = {name for name in set(stripped) if match_names([name], taxa)}
        names = [part for name in stripped for part in ([name] if name in of_taxa else name.split(separator))]
    return [name.strip("\"'") for name in names if name]
