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
    # A table of a few names corrects those, whereas one of most names was probably meant to have all.
    if 0 < len(kept := [taxon for taxon in taxa if taxon not in names]) < len(names):
        warn(f"{source} has no new name for {count(len(kept), 'taxon', 'taxa')} ({list_names(kept)}).")
    return names


def _read_pairs(path: FilePath, taxa: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The old names are in whichever of the first two columns has more taxa.

    The new ones follow them, or else stand before them. In a row of words, all the other words are the new name.
    """
    source = name_of(path)
    rows = list(table_rows(read_text(path), source))
    old = max((0, 1), key=lambda column: len(match_names([row.cell(column, source) for row in rows], taxa)))
    new = 0 if old and all(len(row.cells) <= 2 for row in rows) else old + 1
    for row in rows:
        taxon, rest = row.cell(old, source), row.cells[new:] if new else row.cells[:1]
        if not rest and taxon in taxa:
            raise InputError(f"{place(source, row.line)}: {quoted(taxon)} has no new name after it. Add one.")
        yield taxon, " ".join(rest) if row.spaced else row.cell(new, source)
