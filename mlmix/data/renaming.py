"""A table that gives taxa other names."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from mlmix.data.lines import count, list_names, place, quoted
from mlmix.data.table import is_missing, table_rows
from mlmix.data.taxa import match_names
from mlmix.data.text import FilePath, name_of, read_text
from mlmix.errors import InputError, warn

RenamingSource = FilePath | Mapping[str, str]


def as_renaming(given: RenamingSource, taxa: Sequence[str]) -> dict[str, str]:
    """Map taxa to their new names. The table may list other taxa too, and so its header needs no notice."""
    if isinstance(given, str | os.PathLike):
        source, pairs = name_of(given), list(_read_pairs(given, taxa))
    elif isinstance(given, Mapping):
        source, pairs = "rename", [(str(old), str(new)) for old, new in given.items()]
    else:
        raise InputError("rename: give the path of a table, or a mapping from old names to new ones.")
    matches, names = match_names([old for old, _ in pairs], taxa), dict[str, str]()
    for old, new in pairs:
        new = " ".join(new.split())
        if old in matches and not is_missing(new) and names.setdefault(matches[old], new) != new:
            raise InputError(f"{source}: {quoted(old)} gets two different names. Keep one of its rows.")
    if not names:
        raise InputError(
            f"{source} renames none of the taxa. Give each on a line, with its new name after it, as in "
            f"`{taxa[0]},Homo sapiens`."
        )
    if twice := [name for name, n in Counter(names.get(taxon, taxon) for taxon in taxa).items() if n > 1]:
        raise InputError(f"{source}: two taxa would be called {quoted(twice[0])}. Give each a name of its own.")
    if kept := [taxon for taxon in taxa if taxon not in names]:
        warn(f"{source} has no new name for {count(len(kept), 'taxon', 'taxa')} ({list_names(kept)}).")
    return names


def _read_pairs(path: FilePath, taxa: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The old names are in the first column that has the most taxa, and the new ones in the next."""
    source = name_of(path)
    rows = list(table_rows(read_text(path), source))
    cells = [[row.cell(column, source) for column in range(3)] for row in rows]
    column = max((0, 1), key=lambda column: len(match_names([each[column] for each in cells], taxa)))
    for row, own in zip(rows, cells, strict=True):
        new = " ".join(row.cells[column + 1 :]) if row.spaced else next(filter(None, row.cells[column + 1 :]), "")
        if len(row.cells) == column + 1 and own[column] in taxa:
            raise InputError(f"{place(source, row.line)}: {quoted(own[column])} has no new name after it. Add one.")
        yield own[column], new if row.spaced or "\t" in row.text else own[column + 1]
