"""A tree with its supports and a scale bar."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats
from mlmix.compare.support import FORCED, SUPPORT_NAMES
from mlmix.data.rooting import root_at_midpoint
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.report.svg import BLUE, INK, ORANGE, Sheet, round_step, text_width

_WIDTH, _LEAST_SPAN = 880, 360
# Those that are written out. All show under the pointer.
WRITTEN = ("sh_alrt", "bootstrap", "fast_bootstrap", "posterior", "gcf", "scf")
_NAMES = SUPPORT_NAMES | {"posterior": "Posterior probability", "gcf": "gCF", "scf": "sCF"}


class Branch(NamedTuple):
    node: int  # below it, in the tree that was given
    left: float
    right: float
    y: float


def is_rooted(tree: Tree) -> bool:
    return np.count_nonzero(tree.parents == len(tree.parents) - 1) == 2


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
    tree = rooted or (given if is_rooted(given) else root_at_midpoint(given))
    nodes, (depths, rows) = match_branches(tree, given), _layout(tree)
    pitch, size = (24, 13) if tree.n_tips <= 15 else (18, 12) if tree.n_tips <= 60 else (14, 10.5)
    names, left = max(text_width(name, size) for name in tree.tip_names) + 10, 48 if supports else 10
    span = max(_WIDTH - left - names, _LEAST_SPAN)
    scale = span / depths.max()
    x, y = left + scale * depths, 16 + 20 * bool(decorate) + pitch * rows
    sheet = Sheet(left + span + names, y.max() + 52, "The tree")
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
    # The root's two branches are one.
    for node in np.unique(nodes[:-1], return_index=True)[1] if supports else ():
        values = {name: float(each[nodes[node]]) for name, each in supports.items()}
        if is_forced[node] or np.isfinite(list(values.values())).any():
            _mark(sheet, x[node], y[node], values, size - 2, FORCED if is_forced[node] else "NA")
    bar, bottom = round_step(depths.max(), 10), y.max() + 34
    if unit:
        sheet.add("path", d=f"M{left} {bottom - 4}v8m0 -4h{bar * scale:.2f}m0 -4v8", fill="none", stroke=INK)
        sheet.text(left + bar * scale + 8, bottom, f"{bar:g} {unit}")
    return sheet.svg()


def _layout(tree: Tree) -> tuple[Floats, Floats]:
    """Each node's distance from the root, and its row. Smaller clades come first."""
    children, n_nodes = tree.children(), len(tree.labels)
    sizes, depths, tops = np.ones(n_nodes), np.zeros(n_nodes), np.zeros(n_nodes)
    for node, below in enumerate(children):
        below.sort(key=sizes.__getitem__)
        sizes[node] = sum(sizes[child] for child in below) or 1
    for node in reversed(range(n_nodes)):
        top = tops[node]
        for child in children[node]:
            depths[child], tops[child], top = depths[node] + tree.lengths[child], top, top + sizes[child]
    rows = tops.copy()
    for node, below in enumerate(children):
        if below:
            rows[node] = (rows[below[0]] + rows[below[-1]]) / 2
    return depths, rows


def _mark(sheet: Sheet, x: float, y: float, values: dict[str, float], size: float, unknown: str) -> None:
    hint = ", ".join(f"{_NAMES[name]} {unknown if np.isnan(each) else f'{each:.1%}'}" for name, each in values.items())
    written = [values[name] for name in WRITTEN if name in values]
    if np.min(written) == 1:
        sheet.add("circle", "", hint, cx=x, cy=y, r=3, fill=BLUE)
        return
    # Rounded down, so that nothing looks as if it had reached a threshold.
    text = "/".join(unknown if np.isnan(value) else str(int(100 * value + 1e-6)) for value in written)
    width = size * (0.56 * len(text) - 0.28 * (len(written) - 1))
    sheet.add(
        "rect", x=x - 3.5 - width, y=y - 2 - 0.9 * size, width=width + 1.5, height=size, fill="white", opacity=0.85
    )
    sheet.add("text", text, hint, x=x - 2.5, y=y - 2.5, text_anchor="end", font_size=size, fill=BLUE)
