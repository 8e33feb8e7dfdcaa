"""Tab-separated tables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ROWS_AT_ONCE = 512
_NEEDS_QUOTES = re.compile('[\t\n\r"]')


def text_cell(text: str) -> str:
    """A cell that stays one cell, and that a spreadsheet shows instead of evaluating."""
    if text.startswith(_FORMULA_STARTS):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def header(names: Iterable[str]) -> str:
    return "\t".join(map(text_cell, names)) + "\n"


def table(rows: Sequence[Mapping[str, Any]], *, without: Sequence[str] = (), first: str = "") -> Iterator[str]:
    """The lines of a table whose cells are text, numbers or None, which is written as NA."""
    names = sorted((name for name in rows[0] if name not in without), key=lambda name: name != first)
    yield header(names)
    for row in rows:
        yield "\t".join(_cell(row[name]) for name in names) + "\n"


def _cell(value: str | float | None) -> str:
    return "NA" if value is None else text_cell(value) if isinstance(value, str) else f"{value:.12g}"


def probability_cells(probabilities: NDArray[np.floating[Any]], decimals: int) -> Iterator[str]:
    """Each row of a matrix as cells that start with a tab."""
    for start in range(0, len(probabilities), _ROWS_AT_ONCE):
        yield from _cells(probabilities[start : start + _ROWS_AT_ONCE], decimals)


def _cells(probabilities: NDArray[np.floating[Any]], decimals: int) -> list[str]:
    """Digits are worked out on whole arrays, since a table of ancestors can hold a billion of them."""
    units = np.rint(probabilities.astype(np.float64).clip(0.0, 1.0) * 10**decimals).astype(np.uint32)
    cells = np.empty((*units.shape, decimals + 3), dtype=np.uint8)
    for place in range(decimals + 2, 2, -1):
        units, digit = np.divmod(units, 10)
        cells[..., place] = digit + ord("0")
    cells[..., 0], cells[..., 1], cells[..., 2] = ord("\t"), units + ord("0"), ord(".")
    return [row.tobytes().decode() for row in cells]
