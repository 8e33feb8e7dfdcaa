"""A tree as a journal prints it: at a given width, with names in italics and with bars beside named clades."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from mlmix._types import Bools, Floats
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.report.svg import INK, Sheet, text_width
from mlmix.report.tree_figure import Frame, draw_branches
from mlmix.report.tree_layout import draw_scale, layout

# A unit of the sheet, in millimetres. The smallest names are then 7 points tall, and their supports 6.
_UNIT = 0.25
_PAGE_HEIGHT, _LEAST_SPAN = 880, 100
_SIZE = re.compile(r' width="(\d+)" height="(\d+)"')
_NOT_LATIN = frozenset({"sp", "spp", "cf", "aff", "var", "subsp", "ssp", "f", "x", "str", "nov"})


def draw_for_paper(
    tree: Tree,
    supports: Mapping[str, Floats],
    forced: Bools,
    clades: Mapping[str, Sequence[str]],
    *,
    broken: Container[str],
    width: float,
    italic: bool,
    unit: str | None,
) -> str:
    """The tree is rooted, and the supports are for its nodes. Without a `unit`, it is drawn as a cladogram.

    The `broken` clades are not in the tree. `width` is in millimetres.
    The figure is wider only if the names would leave too little room for the branches.
    """
    tree = tree if unit else _with_level_tips(tree)
    (depths, rows), tips = layout(tree), np.flatnonzero(tree.is_tip)
    pitch = float(np.clip(_PAGE_HEIGHT / tree.n_tips, 12, 26))
    size, left = min(max(pitch - 2.5, 10), 12), 4 + 16 * len(supports)
    names = {tip: tree.labels[tip].replace("_", " ") for tip in tips.tolist()}
    room = 7 + 0.9 * np.array([text_width(name, size) for name in names.values()])
    row_of = {tree.labels[tip]: int(rows[tip]) for tip in names}
    bars, bars_width = _bars({name: sorted(map(row_of.__getitem__, taxa)) for name, taxa in clades.items()}, size)
    right = max(width / _UNIT - bars_width, left + _LEAST_SPAN + room.max())
    scale = float(np.min((right - left - room) / np.maximum(depths[tips], 1e-12)))
    frame = Frame(left + scale * depths, 14 + pitch * rows, size, size - 1.5)
    sheet = Sheet(right + bars_width, frame.y.max() + (44 if unit else 16), "The tree")
    for tip, name in names.items():
        sheet.spans(frame.x[tip] + 5, frame.y[tip], latin_runs(name) if italic else [(name, False)], font_size=size)
    draw_branches(sheet, tree, frame, supports, match_branches(tree, tree), forced)
    for name, offset, runs in bars:
        for first, last in runs:
            top, bottom = 14 + pitch * (first - 0.35), 14 + pitch * (last + 0.35)
            x, dashes = right + offset + 1, "3 2" if name in broken else "none"
            sheet.add("line", x1=x, y1=top, x2=x, y2=bottom, stroke=INK, stroke_width=2, stroke_dasharray=dashes)
            sheet.text(right + offset + 7, (top + bottom) / 2, name, font_size=size, font_weight="bold")
    if unit:
        draw_scale(sheet, left, frame.y.max() + 30, depths.max(), scale, unit)
    return sheet.svg()


def in_millimetres(svg: str) -> str:
    """Give the figure its size on paper."""
    width, height = size_on_paper(svg)
    return _SIZE.sub(f' width="{width:g}mm" height="{height:g}mm"', svg, count=1)


def size_on_paper(svg: str) -> tuple[float, float]:
    """The width and the height in millimetres."""
    width, height = _SIZE.findall(svg[: svg.index(">")])[0]
    return int(width) * _UNIT, int(height) * _UNIT


def latin_runs(name: str) -> list[tuple[str, bool]]:
    """Cut a name into runs, and say which are Latin. A later word with a capital or a digit starts a strain's name."""
    flags, is_strain = [], False
    for place, word in enumerate(words := re.findall(r"\S+\s*", name)):
        word = word.strip().removesuffix(".")
        is_strain |= not word.replace("-", "").isalpha() or not (word.islower() if place else word.istitle())
        flags.append(not is_strain and word not in _NOT_LATIN)
    runs = groupby(zip(words, flags, strict=True), lambda pair: pair[1])
    return [("".join(word for word, _ in run), is_latin) for is_latin, run in runs]


def _with_level_tips(tree: Tree) -> Tree:
    heights = np.zeros(len(tree.labels))
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        heights[parent] = max(heights[parent], heights[node] + 1)
    return replace(tree, lengths=heights[tree.parents] - heights)


def _bars(rows: Mapping[str, list[int]], size: float) -> tuple[list[tuple[str, float, list[tuple[int, int]]]], float]:
    """Each clade's bar as its name, its distance from the left and its runs of rows; and the width of all.

    A clade stands to the right of the smaller ones with which it shares a row.
    """
    bars, edges = [], dict[int, float]()
    for name, own in sorted(rows.items(), key=lambda each: len(each[1])):
        offset = max(edges.get(row, 4) for row in own)
        edges |= dict.fromkeys(own, offset + 12 + text_width(name, size))
        runs = [[row for _, row in run] for _, run in groupby(enumerate(own), lambda pair: pair[1] - pair[0])]
        bars.append((name, offset, [(run[0], run[-1]) for run in runs]))
    return bars, max(edges.values(), default=0)
