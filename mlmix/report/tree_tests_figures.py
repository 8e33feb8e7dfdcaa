"""Where rival trees differ from the best, and which sites favour which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.data.rooting import root_above, root_at_midpoint, root_on_outgroup
from mlmix.data.splits import match_branches, smaller_sides
from mlmix.data.tree import Tree
from mlmix.errors import collecting_warnings
from mlmix.report.class_figure import short_name
from mlmix.report.site_figure import draw_site_axis, window
from mlmix.report.svg import BLUE, GREY, INK, ORANGE, PALE, Sheet, ticks
from mlmix.report.tree_figure import Branch, draw_tree

_LEFT, _RIGHT, _PANEL, _GAP = 64, 860, 110, 34
_MOST_NAMED = 12


def rooted_alike(trees: Sequence[Tree], outgroup: Sequence[str] | None = None) -> list[Tree]:
    """Without an outgroup, take a branch that all have: the first tree's midpoint if possible, or else the longest."""
    if outgroup:
        with collecting_warnings():  # a hypothesis may well break up the outgroup
            return [root_on_outgroup(tree, outgroup) for tree in trees]
    first = root_at_midpoint(trees[0])
    matches = np.array([match_branches(first, tree)[:-1] for tree in trees])
    shared = matches.min(axis=0) >= 0
    node = -1 if shared[-1] else np.where(shared, first.lengths[:-1], -1).argmax()
    return [root_above(tree, int(nodes[node])) for tree, nodes in zip(trees, matches, strict=True)]


def lacking_in(tree: Tree, other: Tree) -> list[int]:
    """List the inner branches of the tree that the other lacks, those with the fewest taxa on a side first."""
    nodes = np.flatnonzero(match_branches(tree, other) < 0)
    return [int(node) for node in nodes[np.argsort(smaller_sides(tree)[nodes], kind="stable")]]


def draw_marked(tree: Tree, rooted: Tree, marks: Mapping[int, str], colour: str, legend: str) -> str:
    """Draw a tree with a band on some branches. `marks` has the text to show under the pointer for each."""

    def decorate(sheet: Sheet, branches: list[Branch]) -> None:
        if marks:
            sheet.legend(10, 8, {colour: legend})
        for node, left, right, y in branches:
            if node in marks:
                # A branch of no length still gets a band that can be seen.
                path = f"M{min(left, right - 6):.1f} {y:.1f}H{right:.1f}"
                sheet.add("path", "", marks[node], d=path, stroke=colour, stroke_width=6, stroke_opacity=0.8)

    return draw_tree(tree, {}, decorate, rooted)


def draw_differences(differences: Floats, best: str, rival: str) -> str:
    """Draw each site's log-likelihood under the best tree less that under a rival, and the running sum."""
    n_sites = len(differences)
    edges = np.append(np.arange(0, n_sites, window(n_sites)), n_sites)
    x = _LEFT + (_RIGHT - _LEFT) * edges / n_sites
    sums = np.add.reduceat(differences, edges[:-1])
    running = np.append(0, sums.cumsum())
    bottom = 2 * (_GAP + _PANEL)
    sheet = Sheet(880, bottom + 46, f"The sites that favour {best} or {rival}")
    sheet.legend(_LEFT, 8, {BLUE: f"For {best}", ORANGE: f"For {rival}"})
    _axis(sheet, _levels(sums), _GAP, "Difference in log-likelihood")
    for colour, heights in (BLUE, np.maximum(sums, 0)), (ORANGE, np.minimum(sums, 0)):
        zero, *ys = _heights(np.append(0, heights), _levels(sums), _GAP)
        steps = "".join(f"V{y:.1f}H{end:.1f}" for y, end in zip(ys, x[1:], strict=True))
        sheet.add("path", d=f"M{_LEFT} {zero:.1f}{steps}V{zero:.1f}Z", fill=colour)
    top = bottom - _PANEL
    _axis(sheet, _levels(running), top, "Running sum")
    points = zip(x, _heights(running, _levels(running), top), strict=True)
    sheet.add("path", d="M" + "L".join(f"{at:.1f} {y:.1f}" for at, y in points), fill="none", stroke=INK)
    draw_site_axis(sheet, n_sites, _LEFT, _RIGHT, bottom)
    return sheet.svg()


def draw_partition_leads(names: Sequence[str], best: int, leads: Mapping[int, Floats]) -> str:
    """For each rival, draw each partition's log-likelihood under the best tree less that under the rival, in order."""
    pitch = _PANEL + 2 * _GAP
    sheet = Sheet(880, max(len(leads), 0.3) * pitch + 8, "The partitions that favour each tree")
    if not leads:
        sheet.text(_LEFT, 20, "The data cannot tell the trees apart.", fill=GREY)
    for row, (rival, values) in enumerate(leads.items()):
        top, levels, order = row * pitch + _GAP, _levels(values), np.argsort(-values, kind="stable")
        sheet.legend(_LEFT, top - 14, {BLUE: f"For tree {best}", ORANGE: f"For tree {rival}"})
        _axis(sheet, levels, top, "Difference in log-likelihood")
        zero, *heights = _heights(np.append(0, values[order]), levels, top)
        width = (_RIGHT - _LEFT) / max(len(values), _MOST_NAMED)
        for place, (index, height) in enumerate(zip(order, heights, strict=True)):
            left, colour = _LEFT + place * width, BLUE if values[index] > 0 else ORANGE
            hint = f"{names[index]}: {values[index]:+.2f}"
            sheet.box(left, zero, left + (0.85 * width if width > 4 else width), height, colour, hint)
            if len(values) <= _MOST_NAMED:
                sheet.text(left + 0.42 * width, top + _PANEL + 14, short_name(names[index], 10), "middle", font_size=11)
        if len(values) > _MOST_NAMED:
            first, last = (f"{short_name(names[index])} ({values[index]:+.1f})" for index in order[[0, -1]])
            sheet.text(_LEFT, top + _PANEL + 14, f"From {first} to {last}", font_size=11)
    return sheet.svg()


def _levels(values: Floats) -> list[float]:
    return ticks(min(values.min(), 0), max(values.max(), 0), 5, least_step=0.01)


def _heights(values: Floats, levels: list[float], top: float) -> Floats:
    return top + _PANEL * (levels[-1] - values) / (levels[-1] - levels[0])


def _axis(sheet: Sheet, levels: list[float], top: float, name: str) -> None:
    for level, y in zip(levels, _heights(np.array(levels), levels, top), strict=True):
        sheet.line(_LEFT, y, _RIGHT, y, PALE if level else GREY)
        sheet.text(_LEFT - 6, y, f"{level:g}", "end", font_size=11)
    sheet.text(_RIGHT, top - 10, name, "end", fill=GREY)
