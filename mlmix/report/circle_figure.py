"""A tree of many taxa as a circle, which fits one page."""

from __future__ import annotations

import math

import numpy as np

from mlmix._types import Floats
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.report.class_figure import short_name
from mlmix.report.svg import BLUE, GREY, INK, ORANGE, PALE, Sheet, text_width
from mlmix.report.tree_layout import as_drawn, draw_scale, layout, read_supports, weakness

# A smaller tree fits a page as it is.
_FEWEST_TIPS = 81
_RADIUS, _HUB = 436, 14
_SWEEP = math.radians(354)
_LARGEST_FONT, _LEAST_FONT, _LONGEST_NAME = 10.5, 1.2, 40
# The names take at most this share of the radius.
_NAMES_SHARE = 0.42


def circle_of(tree: Tree, supports: dict[str, Floats], unit: str | None = "substitutions per site") -> dict[str, str]:
    """The figure under its name, if the tree is large enough to need it."""
    return {"circle": draw_circle(tree, supports, unit)} if tree.n_tips >= _FEWEST_TIPS else {}


def draw_circle(given: Tree, supports: dict[str, Floats], unit: str | None) -> str:
    tree = as_drawn(given)
    names = {tip: short_name(tree.labels[tip], _LONGEST_NAME) for tip in np.flatnonzero(tree.is_tip).tolist()}
    (depths, rows), step = layout(tree), _SWEEP / (tree.n_tips - 1)
    widest = max(text_width(name, 1) for name in names.values())
    # The names stand on a rim, where each has the arc between two tips for its height.
    size = min(_RADIUS * step / (1 + widest * step), _NAMES_SHARE * _RADIUS / widest, _LARGEST_FONT)
    rim = _RADIUS - (widest * size if size >= _LEAST_FONT else 0) - 4
    scale, angles = (rim - _HUB) / depths.max(), step * rows - math.pi / 2
    radii, centre = _HUB + scale * depths, _RADIUS + 4

    def at(radius: float, node: int) -> tuple[float, float]:
        return centre + radius * math.cos(angles[node]), centre + radius * math.sin(angles[node])

    def spelled(radius: float, node: int) -> str:
        return "{:.1f} {:.1f}".format(*at(radius, node))

    sheet, stroke = Sheet(2 * centre, 2 * centre + 48, "The tree as a circle"), min(max(0.14 * size, 0.3), 1.0)
    if size >= _LEAST_FONT:
        leaders = "".join(f"M{spelled(radii[tip], tip)}L{spelled(rim, tip)}" for tip in names)
        sheet.add("path", d=leaders, fill="none", stroke=PALE, stroke_width=0.7 * stroke)
        for tip, name in names.items():
            (x, y), is_left = at(rim + 3, tip), math.cos(angles[tip]) < 0
            turn = f"rotate({math.degrees(angles[tip]) + 180 * is_left:.2f} {x:.1f} {y:.1f})"
            sheet.text(x, y, name, "end" if is_left else "start", font_size=size, transform=turn)
    branches = (
        f"M{spelled(radii[up], up)}A{radii[up]:.1f} {radii[up]:.1f} 0 {int(abs(angles[node] - angles[up]) > math.pi)} "
        f"{int(angles[node] > angles[up])} {spelled(radii[up], node)}L{spelled(radii[node], node)}"
        for node, up in enumerate(tree.parents[:-1].tolist())
    )
    sheet.add("path", d="".join(branches), fill="none", stroke=INK, stroke_width=stroke)
    dot, weak = min(max(0.35 * size, 1.0), 2.8), weakness(supports)
    for each in read_supports(supports if weak else {}, match_branches(tree, given), np.zeros(len(rows), bool)):
        x, y = at(radii[each.node], each.node)
        _dot(sheet, x, y, dot, each.is_weak, each.hint)
    if unit:
        draw_scale(sheet, 10, 2 * centre + 12, depths.max(), scale, unit)
    if weak:
        _dot(sheet, 14, 2 * centre + 34, 3.5, False)
        sheet.text(22, 2 * centre + 34, "Supported", fill=GREY, font_size=11)
        _dot(sheet, 98, 2 * centre + 34, 3.5, True)
        sheet.text(106, 2 * centre + 34, f"Weak: {weak}", fill=GREY, font_size=11)
    return sheet.svg()


def _dot(sheet: Sheet, x: float, y: float, radius: float, is_weak: bool, hint: str = "") -> None:
    style = {"fill": "white", "stroke": ORANGE} if is_weak else {"fill": BLUE}
    sheet.add("circle", "", hint, cx=x, cy=y, r=radius, stroke_width=radius / 2, **style)
