"""A file that names four clades, one a line."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from mlmix.data.lines import count, filled_lines, place, quoted
from mlmix.data.taxa import match_listed, match_names
from mlmix.data.text import FilePath, name_of, read_text
from mlmix.errors import InputError

_N_CLADES = 4
_LABEL = re.compile(r"([^:=,\t]+)[:=](.*)")


class Clade(NamedTuple):
    name: str
    taxa: tuple[str, ...]


def _cells(text: str, taxa: Sequence[str]) -> list[str]:
    """Spaces separate names only where commas and tabs leave one that is no taxon's."""
    cells = [cell.strip().strip("\"'") for cell in re.split("[,\t]", text)]
    return [word for cell in cells for word in ([cell] if match_names([cell], taxa) else cell.split())]


def _split(text: str, taxa: Sequence[str]) -> tuple[str, list[str]]:
    cells = _cells(text, taxa)
    if len(match_names(cells, taxa)) < len(set(cells)) and (labelled := _LABEL.fullmatch(text.strip())):
        return labelled[1].strip(), _cells(labelled[2], taxa)
    return "", cells


def read_clades(path: FilePath, taxa: Sequence[str]) -> list[Clade]:
    source, text = name_of(path), read_text(path)
    lines = [line for line in filled_lines(text) if not line.text.lstrip().startswith("#")]
    if len(lines) != _N_CLADES:
        raise InputError(
            f"{source} has {count(len(lines), 'clade')}. Give four, one a line, as in `bees: Apis, Bombus`."
        )
    rows = [_split(line.text, taxa) for line in lines]
    if all(not name and len(cells) > 1 and not match_names(cells[:1], taxa) for name, cells in rows):
        rows = [(cells[0], cells[1:]) for _, cells in rows]
    clades, seen = [], set[str]()
    for letter, line, (name, cells) in zip("ABCD", lines, rows, strict=True):
        where = place(source, line.number)
        if not (members := match_listed(cells, taxa, f"{where}: the clade")):
            raise InputError(f"{where}: the clade has no taxon. List its taxa after its name.")
        if shared := [taxon for taxon in members if taxon in seen]:
            raise InputError(f"{where}: {quoted(shared[0])} is in an earlier clade too. The clades must not overlap.")
        seen.update(members)
        clades.append(Clade(name or letter, members))
    return clades
