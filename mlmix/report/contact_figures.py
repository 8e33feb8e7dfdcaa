"""The contact map, and the marginal likelihood along beta."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mlmix.data.contacts import ContactMap
from mlmix.report.panel import Panel
from mlmix.report.svg import BLUE, GREY, ORANGE, Sheet, ticks

_SIDE, _ROW = 440, 240


def draw_contacts(found: ContactMap, n_sites: int) -> str:
    sheet = Sheet(880, _SIDE + 76, "Contact map")
    marks = ticks(0, n_sites, 8, least_step=1)
    panel = Panel(sheet, (220, 30, 220 + _SIDE, 30 + _SIDE), marks, marks)
    size = max(_SIDE / marks[-1], 1.5)
    unmapped = np.flatnonzero([not number for number in found.numbers or ()])
    for colour, pairs in (BLUE, np.vstack([found.pairs, found.pairs[:, ::-1]])), (ORANGE, np.c_[unmapped, unmapped]):
        dots = "".join(f"M{panel.x(x):.1f} {panel.y(y):.1f}h.01" for x, y in (pairs + 1).tolist())
        sheet.add("path", d=dots, stroke=colour, stroke_width=min(size, 12), stroke_linecap="square")
    sheet.legend(220, 10, {BLUE: "Contact"} | ({ORANGE: "Column without a residue"} if len(unmapped) else {}))
    sheet.text(220 + _SIDE / 2, _SIDE + 64, "Column", "middle", fill=GREY)
    return sheet.svg()


def draw_curves(curves: Mapping[str, Mapping[str, Sequence[float]]]) -> str:
    """Plot each model's log marginal likelihood along beta, as in Figure 1 of Rodrigue et al. 2006."""
    sheet = Sheet(880, 28 + _ROW * -(-len(curves) // 2), "Log marginal likelihood along beta")
    sheet.legend(64, 10, {BLUE: "Annealing", ORANGE: "Melting"})
    for place, (name, curve) in enumerate(curves.items()):
        left, top = 64 + place % 2 * 440, 48 + place // 2 * _ROW
        betas, heights = curve["beta"], [*curve["annealing"], *curve["melting"]]
        box = left, top, left + 350, top + _ROW - 70
        panel = Panel(sheet, box, ticks(min(betas), max(betas), 6), ticks(min(heights), max(heights), 5))
        sheet.text(left, top - 12, name if len(name) <= 48 else name[:47] + "\u2026", font_weight="bold")
        sheet.text(left + 175, panel.bottom + 28, "Beta", "middle", fill=GREY)
        for colour, key in (BLUE, "annealing"), (ORANGE, "melting"):
            points = " ".join(f"{panel.x(x):.1f},{panel.y(y):.1f}" for x, y in zip(betas, curve[key], strict=True))
            sheet.add("polyline", points=points, fill="none", stroke=colour, stroke_width=1.5)
    return sheet.svg()
