"""A tree with its supports, their key and a scale bar."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.report.support_marks import mark_supports, obstacles_of
from mlmix.report.svg import GREY, INK, ORANGE, Sheet, text_width
from mlmix.report.tree_layout import NAMES, STARRED, WRITTEN, as_drawn, draw_scale, layout, read_supports, weakness

_WIDTH, _LEAST_SPAN = 880, 360


class Frame(NamedTuple):
    """Where a tree's nodes lie on a sheet, and the sizes of its text."""

    x: Floats
    y: Floats
    name_size: float
    support_size: float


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
    for node in np.flatnonzero(tree.is_tip):
        sheet.text(x[node] + 5, y[node], tree.labels[node], font_size=size)
    is_forced = np.zeros(len(nodes), bool) if forced is None else forced[nodes]
    draw_branches(sheet, tree, Frame(x, y, size, size - 2), supports, nodes, is_forced)
    if decorate:
        decorate(
            sheet, [Branch(int(nodes[node]), x[up], x[node], y[node]) for node, up in enumerate(tree.parents[:-1])]
        )
    if unit:
        draw_scale(sheet, left, y.max() + 34, depths.max(), scale, unit)
    if supports:
        _key(sheet, left, y.max() + 56, supports)
    return sheet.svg()


def draw_branches(
    sheet: Sheet, tree: Tree, frame: Frame, supports: Mapping[str, Floats], nodes: Ints, is_forced: Bools
) -> None:
    """`nodes` has the place among the supports of each node that is drawn."""
    x, y, starts = frame.x, frame.y, _starts(tree, frame.y)
    path = "".join(f"M{x[up]:.1f} {starts[n]:.1f}V{y[n]:.1f}H{x[n]:.1f}" for n, up in enumerate(tree.parents[:-1]))
    sheet.add("path", d=path, fill="none", stroke=INK, stroke_width=1.1, stroke_linecap="square")
    for node in np.flatnonzero(is_forced):
        line = f"M{x[tree.parents[node]]:.1f} {y[node]:.1f}H{x[node]:.1f}"
        sheet.add("path", "", "Forced by the constraint", d=line, stroke=ORANGE, stroke_width=4, stroke_linecap="round")
    if supports:
        obstacles = obstacles_of(tree, x, y, frame.name_size)
        mark_supports(sheet, list(read_supports(supports, nodes, is_forced)), x, y, obstacles, frame.support_size)


def _starts(tree: Tree, y: Floats) -> Floats:
    """Where each branch's upright line starts: at its parent, or in a polytomy at the sibling that is next inwards.

    No stretch is then drawn twice. Otherwise each strip of a page would hold most branches of a wide polytomy.
    """
    starts = y[tree.parents]
    for node, children in enumerate(tree.children()):
        for first, second in pairwise(sorted(children, key=y.__getitem__)):
            if y[first] > y[node]:
                starts[second] = y[first]
            elif y[second] < y[node]:
                starts[first] = y[second]
    return starts


def _key(sheet: Sheet, x: float, y: float, supports: dict[str, Floats]) -> None:
    measures = [NAMES[name] for name in WRITTEN if name in supports]
    key = f"Numbers: {' / '.join(measures)}, in percent. A dot{' or *' * (len(measures) >= STARRED)} is 100."
    weak = weakness(supports)
    sheet.text(x, y, key + f" Bold: {weak}." * bool(weak), fill=GREY, font_size=11 if len(weak) < 60 else 9.5)
