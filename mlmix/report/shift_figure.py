"""The consensus, with each branch's shift in composition and its chance of a break point."""

from __future__ import annotations

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.results import BreakPoints
from mlmix.data.alphabet import STATES
from mlmix.data.rooting import root_above
from mlmix.data.tree import Tree
from mlmix.report.svg import BLUE, GREY, INK, ORANGE, Sheet
from mlmix.report.tree_figure import Branch, draw_tree

_LEAST_CHANCE, _THICKEST = 0.1, 11


def rising(shift: Floats, n: int = 4) -> str:
    """List the residues whose frequencies rise most."""
    return " ".join(STATES[state] for state in np.argsort(-shift, kind="stable")[:n] if shift[state] > 0)


def likeliest_rooting(tree: Tree, found: BreakPoints) -> Tree:
    return root_above(tree, int(found.root_probabilities[:-1].argmax()))


def draw_shifts(tree: Tree, found: BreakPoints) -> str:
    """Draw the tree with a band on each branch.

    A band's width shows the size of the shift, and its colour the shift's sign along the first principal axis.
    """
    sizes = abs(found.shifts).sum(axis=1) / 2
    axis = np.linalg.eigh(found.shifts.T @ found.shifts)[1][:, -1]
    axis = axis * np.sign(found.shifts[sizes.argmax()] @ axis)
    marked: set[int] = set()

    def decorate(sheet: Sheet, branches: list[Branch]) -> None:
        sheet.legend(10, 8, {ORANGE: f"More {rising(axis)}", BLUE: f"More {rising(-axis)}"})
        sheet.text(330, 8, f"The widest band is a shift of {sizes.max():.1%} of the residues", fill=GREY)
        for node, left, right, y in sorted(branches, key=lambda branch: branch.left - branch.right):
            shift = found.shifts[node]
            chance = found.probabilities[node]
            width = _THICKEST * sizes[node] / (sizes.max() or 1)
            hint = f"Shift {sizes[node]:.1%}: more {rising(shift)}, less {rising(-shift)}. Break point {chance:.0%}"
            colour = ORANGE if shift @ axis > 0 else BLUE
            sheet.add(
                "rect", "", hint, x=left, y=y - width / 2, width=right - left, height=width, fill=colour, opacity=0.55
            )
            if chance >= _LEAST_CHANCE and node not in marked:
                marked.add(node)
                sheet.add(
                    "circle",
                    "",
                    hint,
                    cx=(left + right) / 2,
                    cy=y,
                    r=7.5,
                    fill="white",
                    stroke=INK,
                    stroke_width=2 * chance,
                )
                sheet.text((left + right) / 2, y, str(int(100 * chance + 1e-6)), "middle", font_size=8)

    return draw_tree(tree, {}, decorate, likeliest_rooting(tree, found))
