"""Site labels: the class of a mixture that each site is known to belong to."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Ints
from mlmix.data.lines import list_names
from mlmix.errors import InputError

UNKNOWN = -1

_WORD = re.compile(r"[^\s,]+")
_SITE = re.compile(r"[0-9]{1,18}")


class _Entry(NamedTuple):
    text: str
    line: int | None = None


def parse_site_labels(text: str, class_names: Sequence[str], n_sites: int, source: str) -> Ints:
    """Each site's class index, or UNKNOWN, from a list, a table or a run of single characters."""
    return _resolve(_entries(text, class_names, n_sites, source), class_names, n_sites, source)


def parse_label_names(text: str, n_sites: int, source: str) -> list[str | None]:
    """The same for classes that have no names yet: each site's label as it is written, or None."""
    entries = _entries(text, (), n_sites, source)
    _check_count(entries, n_sites, source)
    return [None if entry.text in ("?", "-", "") else entry.text for entry in entries]


def _entries(text: str, class_names: Sequence[str], n_sites: int, source: str) -> Sequence[_Entry]:
    lines = [_Entry(line.strip(), number) for number, line in enumerate(text.split("\n"), start=1)]
    lines = [line for line in lines if line.text and not line.text.startswith("#")]
    return _table_entries(lines, n_sites, source) or _list_entries(lines, class_names, n_sites)


def resolve_site_labels(labels: Sequence[str | int | None], class_names: Sequence[str], n_sites: int) -> Ints:
    """Each site's class index, or UNKNOWN, from class names, numbers that start at one, and None."""
    entries = [_Entry("?" if label is None else str(label).strip()) for label in labels]
    return _resolve(entries, class_names, n_sites, "site labels")


def _spellings(class_names: Sequence[str]) -> dict[str, int]:
    """Every accepted label: initials, numbers and names."""
    names = [name.casefold() for name in class_names]
    initials = Counter(name[:1] for name in names)
    return (
        {name[0]: index for index, name in enumerate(names) if name[:1].isalpha() and initials[name[0]] == 1}
        | {str(index + 1): index for index in range(len(names)) if _numbers_are_positions(names)}
        # Output tables put an apostrophe before a name that a spreadsheet would take for a formula.
        | {mark + name: index for index, name in enumerate(names) for mark in ("'", "")}
        | {"?": UNKNOWN, "-": UNKNOWN}
    )


def _numbers_are_positions(class_names: Sequence[str]) -> bool:
    """Not so in C10+F, where the class named 1 is the second."""
    return all(name == str(number) for number, name in enumerate(class_names, start=1) if name.isdigit())


def _fields(line: str) -> list[str]:
    for delimiter in "\t,":
        if delimiter in line and len(line) < csv.field_size_limit():
            return [field.strip() for field in next(csv.reader([line], delimiter=delimiter))]
    return line.split(maxsplit=1)


def _table_entries(lines: Sequence[_Entry], n_sites: int, source: str) -> list[_Entry]:
    """The second column in the order of the first, or nothing if the lines are not such a table."""
    rows = [(_fields(line.text), line.line) for line in lines]
    has_header = bool(rows) and not _SITE.fullmatch(rows[0][0][0])
    rows = rows[has_header:]
    if not rows or not all(len(fields) > 1 and _SITE.fullmatch(fields[0]) for fields, _ in rows):
        return []
    sites = [int(fields[0]) for fields, _ in rows]
    if len(rows) != n_sites:
        # Lines of class numbers look like a table too, unless the first column counts the sites.
        counts_sites = len(rows) > 1 and sites == list(range(1, len(rows) + 1))
        if not counts_sites or sum(len(_WORD.findall(line.text)) for line in lines) == n_sites:
            return []
    elif missing := set(range(1, n_sites + 1)).difference(sites):
        raise InputError(
            f"{source}: the table has no row for site {min(missing)}. Number the sites from 1 to {n_sites}."
        )
    order = sorted(range(len(rows)), key=sites.__getitem__)
    return [_Entry(rows[index][0][1], rows[index][1]) for index in order]


def _list_entries(lines: Sequence[_Entry], class_names: Sequence[str], n_sites: int) -> Sequence[_Entry]:
    spellings = _spellings(class_names)

    def known(entries: Sequence[_Entry]) -> bool:
        return all(entry.text.casefold() in spellings for entry in entries)

    if len(lines) == n_sites or (len(lines) > 1 and known(lines)):
        return lines
    words = [_Entry(word, line.line) for line in lines for word in _WORD.findall(line.text)]
    if len(words) == n_sites or (len(words) > 1 and known(words)):
        return words
    characters = [_Entry(character, word.line) for word in words for character in word.text]
    return characters if len(characters) == n_sites or known(characters) else words


def _resolve(entries: Sequence[_Entry], class_names: Sequence[str], n_sites: int, source: str) -> Ints:
    spellings = _spellings(class_names)
    for site, entry in enumerate(entries, start=1):
        if entry.text.casefold() not in spellings:
            place = source if entry.line is None else f"{source}, line {entry.line}"
            numbers = f"a number from 1 to {len(class_names)}, " if _numbers_are_positions(class_names) else ""
            raise InputError(
                f"{place}: the label {entry.text[:40]!r} of site {site} is not a class of the model. "
                f"Use a name ({list_names(class_names, 6)}), {numbers}or ? where the class is unknown."
            )
    _check_count(entries, n_sites, source)
    labels = np.array([spellings[entry.text.casefold()] for entry in entries])
    if (labels == UNKNOWN).all():
        raise InputError(f"{source}: every label is unknown. Label some sites, or leave the labels out.")
    return labels


def _check_count(entries: Sequence[_Entry], n_sites: int, source: str) -> None:
    if len(entries) != n_sites:
        raise InputError(
            f"{source}: there are {len(entries)} labels but the alignment has {n_sites} sites. "
            "Give one label a site, with ? where the class is unknown."
        )
