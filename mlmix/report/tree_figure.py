"""A tree with its supports, their key and a scale bar."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.report.svg import BLUE, GREY, INK, ORANGE, Sheet, text_width
from mlmix.report.tree_layout import NAMES, WRITTEN, Support, as_drawn, draw_scale, layout, read_supports, weakness

_WIDTH, _LEAST_SPAN = 880, 360
# The cost of covering a line, for each unit of its length. Covering text costs a multiple of its area.
_LINE_COST, _TEXT_COST = 1.5, 4


class Branch(NamedTuple):
    node: int  # below it, in the tree that was given
    left: float
    right: float
    y: float


def draw_tree(
    given: Tree,
    supports: dict[str, Floats],
    decorate: Callable[[Sheet, list[Branch]], None] | None = None,
    rooted: Tree | None = None,
    forced: Bools | None = None,
    unit: str | None = "substitutions per site",
) -> str:
    """`decorate` draws on the branches, and gets a line above the tree. `rooted` is the same tree as it is to hang.

    The branches that a constraint has `forced` are drawn thick. Without a `unit`, there is no scale bar.
    """
    tree = rooted or as_drawn(given)
    nodes, (depths, rows) = match_branches(tree, given), layout(tree)
    pitch, size = (24, 13) if tree.n_tips <= 15 else (18, 12) if tree.n_tips <= 60 else (14, 10.5)
    names, left = max(text_width(name, size) for name in tree.tip_names) + 10, 48 if supports else 10
    span = max(_WIDTH - left - names, _LEAST_SPAN)
    scale = span / depths.max()
    x, y = left + scale * depths, 16 + 20 * bool(decorate) + pitch * rows
    sheet = Sheet(left + span + names, y.max() + 52 + 20 * bool(supports), "The tree")
    path = "".join(f"M{x[up]:.1f} {y[up]:.1f}V{y[node]:.1f}H{x[node]:.1f}" for node, up in enumerate(tree.parents[:-1]))
    sheet.add("path", d=path, fill="none", stroke=INK, stroke_width=1.1, stroke_linecap="square")
    for node in np.flatnonzero(tree.is_tip):
        sheet.text(x[node] + 5, y[node], tree.labels[node], font_size=size)
    is_forced = np.zeros(len(nodes), bool) if forced is None else forced[nodes]
    for node in np.flatnonzero(is_forced):
        line = f"M{x[tree.parents[node]]:.1f} {y[node]:.1f}H{x[node]:.1f}"
        sheet.add("path", "", "Forced by the constraint", d=line, stroke=ORANGE, stroke_width=4, stroke_linecap="round")
    if decorate:
        decorate(
            sheet, [Branch(int(nodes[node]), x[up], x[node], y[node]) for node, up in enumerate(tree.parents[:-1])]
        )
    if unit:
        draw_scale(sheet, left, y.max() + 34, depths.max(), scale, unit)
    if supports:
        _mark(sheet, list(read_supports(supports, nodes, is_forced)), x, y, _obstacles(tree, x, y, size), size - 2)
        _key(sheet, left, y.max() + 56, supports)
    return sheet.svg()


def _obstacles(tree: Tree, x: Floats, y: Floats, size: float) -> Floats:
    """Boxes (left, top, right, bottom) around the branches, the names and the space left of the sheet."""
    up, half, tips = tree.parents[:-1], _LINE_COST / 2, np.flatnonzero(tree.is_tip)
    ends = x[tips] + 5 + [0.9 * text_width(tree.labels[tip], size) for tip in tips]
    boxes = [
        [x[up], y[:-1] - half, x[:-1], y[:-1] + half],
        [x[up] - half, np.minimum(y[up], y[:-1]), x[up] + half, np.maximum(y[up], y[:-1])],
        *[[x[tips] + 5, y[tips] - 0.4 * size, ends, y[tips] + 0.4 * size]] * _TEXT_COST,
    ]
    return np.vstack([*(np.column_stack(each) for each in boxes), [-1000, 0, 0, y.max() + size]])


def _mark(sheet: Sheet, supports: Sequence[Support], x: Floats, y: Floats, obstacles: Floats, size: float) -> None:
    """Put each number above its branch, below it, or right of its node: wherever it covers the least."""
    n = len(obstacles)
    obstacles = np.vstack([obstacles, np.zeros((_TEXT_COST * len(supports), 4))])
    for each in sorted(supports, key=lambda each: (not each.is_full, not each.is_weak)):
        at_x, at_y = x[each.node], y[each.node]
        if each.is_full:
            sheet.add("circle", "", each.hint, cx=at_x, cy=at_y, r=3, fill=BLUE)
            obstacles[n], n = (at_x - 3, at_y - 3, at_x + 3, at_y + 3), n + 1
            continue
        width, height = size * (0.56 * len(each.text) - 0.28 * each.text.count("/")), 0.8 * size
        corners = np.add([(-2.5 - width, -2 - height), (-2.5 - width, 2), (3, -height / 2)], (at_x, at_y))
        boxes = np.hstack([corners, np.add(corners, (width, height))])
        near = obstacles[:n][(obstacles[:n, 1] < at_y + 2 * size) & (obstacles[:n, 3] > at_y - 2 * size)]
        overlaps = np.minimum(boxes[:, None, 2:], near[:, 2:]) - np.maximum(boxes[:, None, :2], near[:, :2])
        left, top, right, bottom = box = boxes[np.maximum(overlaps, 0).prod(axis=2).sum(axis=1).argmin()]
        obstacles[n : n + _TEXT_COST], n = box, n + _TEXT_COST
        sheet.add("rect", x=left - 0.5, y=top - 0.5, width=width + 1, height=height + 1, fill="white", opacity=0.85)
        style = {"fill": ORANGE, "font_weight": "bold"} if each.is_weak else {"fill": BLUE}
        sheet.add("text", each.text, each.hint, x=right, y=bottom - 0.5, text_anchor="end", font_size=size, **style)


def _key(sheet: Sheet, x: float, y: float, supports: dict[str, Floats]) -> None:
    measures = " / ".join(NAMES[name] for name in WRITTEN if name in supports)
    key = f"Numbers: {measures}, in percent. A dot is 100."
    weak = weakness(supports)
    sheet.text(x, y, key + f" Bold: {weak}." * bool(weak), fill=GREY, font_size=11 if len(weak) < 60 else 9.5)
