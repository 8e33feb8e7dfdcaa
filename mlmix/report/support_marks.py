"""Writes the supports on a rectangular tree, each where it covers the least."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.data.tree import Tree
from mlmix.report.svg import BLUE, ORANGE, Sheet, Value, text_width
from mlmix.report.tree_layout import Support

_NARROW = {"/": 0.28, "*": 0.39, "-": 0.34}
# The cost of covering a line, for each unit of its length. Covering text costs a multiple of its area.
_LINE_COST, _TEXT_COST = 1.5, 6
# A number that would cost more than this beside its branch may stand further left, with a leader line to its node.
_CROWDED = 9
# The places for such a number: how far left, and how many lines of text up or down.
_STEPS = np.array([(-left, rows) for left in (18, 26, 36, 48, 62, 80, 100) for rows in (0, -1, 1, -2, 2, -3, 3)])
_LEADER_COST, _LEADER_POINTS = 0.12, np.linspace(0.05, 0.95, 12)
# So that a leader line is not taken for a branch.
_DOTTED: dict[str, Value] = {"stroke_width": 0.7, "stroke_dasharray": "1 1.3"}


def obstacles_of(tree: Tree, x: Floats, y: Floats, size: float) -> Floats:
    """Boxes around the branches, the names and the space beyond the sheet: left, top, right, bottom and weight."""
    up, half, tips = tree.parents[:-1], _LINE_COST / 2, np.flatnonzero(tree.is_tip)
    ends, ones = x[tips] + 5 + [0.9 * text_width(tree.labels[tip], size) for tip in tips], np.ones(len(up))
    boxes = [
        [x[up], y[:-1] - half, x[:-1], y[:-1] + half, ones],
        [x[up] - half, np.minimum(y[up], y[:-1]), x[up] + half, np.maximum(y[up], y[:-1]), ones],
        [x[tips] + 3, y[tips] - 0.5 * size, ends, y[tips] + 0.5 * size, np.full(len(tips), _TEXT_COST)],
    ]
    far, top, bottom = 1e6, y.min() - size, y.max() + size
    beyond = [[-far, top, 0, bottom, _TEXT_COST], [-far, -far, far, top, 1], [-far, bottom, far, far, 1]]
    return np.vstack([*(np.column_stack(each) for each in boxes), beyond])


def mark_supports(
    sheet: Sheet, supports: Sequence[Support], x: Floats, y: Floats, obstacles: Floats, size: float
) -> None:
    """Full support is a dot. Other numbers go above their branch, below it, right of its node, or on a leader line."""
    dots = [(x[each.node], y[each.node]) for each in supports if each.is_full]
    obstacles = np.vstack([obstacles, _around(np.reshape(dots, (-1, 2)), 3, _TEXT_COST)])
    for each in sorted(supports, key=lambda each: (not each.is_full, not each.is_weak, -x[each.node])):
        node = np.array([x[each.node], y[each.node]])
        if each.is_full:
            sheet.add("circle", "", each.hint, cx=node[0], cy=node[1], r=3, fill=BLUE)
            continue
        extent = size * np.array([sum(_NARROW.get(letter, 0.56) for letter in each.text), 0.8])
        near = obstacles[(obstacles[:, 1] < node[1] + 5 * size) & (obstacles[:, 3] > node[1] - 5 * size)]
        (left, top, right, bottom), has_leader = _place(node, extent, near)
        obstacles = np.vstack([obstacles, (left - 1.5, top - 0.8, right + 1.5, bottom + 0.8, _TEXT_COST)])
        colour = ORANGE if each.is_weak else BLUE
        if has_leader:
            end = np.array([right + 1, (top + bottom) / 2])
            sheet.add("line", "", "", x1=end[0], y1=end[1], x2=node[0], y2=node[1], stroke=colour, **_DOTTED)
            sheet.add("circle", cx=node[0], cy=node[1], r=1.3, fill=colour)
            obstacles = np.vstack([obstacles, _around(_along(node, end), 1.5, 1)])
        width, height = extent + 1
        sheet.add("rect", x=left - 0.5, y=top - 0.5, width=width, height=height, fill="white", opacity=0.85)
        style = {"fill": colour} | ({"font_weight": "bold"} if each.is_weak else {})
        sheet.add("text", each.text, each.hint, x=right, y=bottom - 0.5, text_anchor="end", font_size=size, **style)


def _place(node: Floats, extent: Floats, obstacles: Floats) -> tuple[Floats, bool]:
    """The box for a text of this width and height, and whether it needs a leader line."""
    width, height = extent
    corners = node + np.array([(-2.5 - width, -2 - height), (-2.5 - width, 2), (3, -height / 2)])
    beside = np.hstack([corners, corners + extent])
    if (costs := _costs(beside, obstacles)).min() <= _CROWDED:
        return beside[costs.argmin()], False
    ends = node + _STEPS * (1, height + 2)
    away = np.hstack([ends - (width + 1, height / 2), ends + np.array([-1, height / 2])])
    texts = obstacles[obstacles[:, 4] == _TEXT_COST]
    crossings = _costs(_around(_along(node, ends[:, None]).reshape(-1, 2), 1, 0)[:, :4], texts)
    others = _costs(away, obstacles) + crossings.reshape(len(ends), -1).sum(axis=1)
    others += _CROWDED + _LEADER_COST * np.hypot(*(ends - node).T)
    return (away[others.argmin()], True) if others.min() < costs.min() else (beside[costs.argmin()], False)


def _costs(boxes: Floats, obstacles: Floats) -> Floats:
    overlaps = np.minimum(boxes[:, None, 2:], obstacles[:, 2:4]) - np.maximum(boxes[:, None, :2], obstacles[:, :2])
    return np.maximum(overlaps, 0).prod(axis=2) @ obstacles[:, 4]


def _along(start: Floats, end: Floats) -> Floats:
    return start + (end - start) * _LEADER_POINTS[:, None]


def _around(points: Floats, radius: float, weight: float) -> Floats:
    return np.column_stack([points - radius, points + radius, np.full(len(points), weight)])
