"""Lines of text, and the words in which messages point at them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_BLANK = re.compile(r"\s*")
_LONGEST_SHOWN = 60
_LETTERS_AT_ONCE = 1 << 14


class Line(NamedTuple):
    number: int
    text: str


def filled_lines(text: str, first_number: int = 1) -> Iterator[Line]:
    """Yield the lines that hold more than white space."""
    number = first_number
    start = 0
    while start < len(text):
        # A long line makes a block of its own, so that it is copied once, and only if it is reached.
        if (end := text.rfind("\n", start, start + _LETTERS_AT_ONCE)) < 0 and (end := text.find("\n", start)) < 0:
            end = len(text)
        lines = text[start:end].split("\n")
        for offset, line in enumerate(lines):
            if line and not line.isspace():
                yield Line(number + offset, line)
        number = number + len(lines)
        start = end + 1


def skip_space(text: str, start: int = 0) -> int:
    """Return the offset of the next character that is not white space, or the length of the text."""
    found = _BLANK.match(text, start)
    return found.end() if found else start


def without_space(text: str) -> str:
    return "".join(text.split())


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def place(source: str, line: int | None) -> str:
    return ", ".join(filter(None, [source, f"line {line}" if line else ""]))


def quoted(text: str) -> str:
    """Quote a user's text for a message, shortened if it is long."""
    return repr(text if len(text) <= _LONGEST_SHOWN else text[: _LONGEST_SHOWN - 3] + "...")


def list_names(names: Sequence[str], limit: int = 5) -> str:
    """Quote the first few names for a message."""
    shown = ", ".join(map(quoted, names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def count(n: int, noun: str, plural: str = "") -> str:
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"
