"""The taxa's compositions, and the p-values of the tests of symmetry."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.compare.results import InspectedTaxon, SymmetryTest
from mlmix.report.class_figure import short_name
from mlmix.report.panel import Panel, principal_components
from mlmix.report.svg import BLUE, GREY, INK, ORANGE, PALE, Sheet, text_width, ticks

MOST_ROWS = 50
_MOST_NAMED = 12
# The darkest shade is for a frequency that is this many times the mean, or this many times below it.
_DARKEST = 1.5
TEST_NAMES = {"symmetry": "Symmetry", "marginal": "Marginal symmetry", "internal": "Internal symmetry"}


def _frequencies(taxa: Sequence[InspectedTaxon]) -> Floats:
    return np.array([list(taxon.frequencies.values()) for taxon in taxa])


def _mean(taxa: Sequence[InspectedTaxon]) -> Floats:
    return np.average(_frequencies(taxa), axis=0, weights=[taxon.n_residues + 1e-9 for taxon in taxa])


def draw_deviations(taxa: Sequence[InspectedTaxon]) -> str:
    """Draw the most deviant taxa. Rows and columns are in their order along the first principal component."""
    mean, states = _mean(taxa), list(taxa[0].frequencies)
    with_data = [taxon for taxon in taxa if taxon.n_residues] or taxa
    shown = sorted(with_data, key=lambda taxon: -taxon.composition_chi2)[:MOST_ROWS]
    frequencies = _frequencies(shown)
    scores, axes, _ = principal_components(frequencies)
    shades = np.log(np.maximum(frequencies, 1e-9) / np.maximum(mean, 1e-9)) / np.log(_DARKEST)
    names, pitch = [short_name(taxon.name, 32) for taxon in shown], 18 if len(shown) <= 30 else 13
    left = 10 + max(text_width(name, 11) for name in names)
    width, bottom = min((860 - left) / len(states), 110), 24 + pitch * len(shown)
    sheet = Sheet(880, bottom + 34, "The taxa's compositions against the mean")
    rows = np.argsort(scores[:, 0], kind="stable")
    for place, state in enumerate(np.argsort(axes[:, 0], kind="stable")):
        x = left + place * width
        sheet.text(x + width / 2, 12, states[state], "middle", font_size=min(12, 1.3 * width / len(states[state])))
        for top, row in zip(range(24, bottom, pitch), rows, strict=True):
            hint = f"{shown[row].name}, {states[state]}: {frequencies[row, state]:.2%} against {mean[state]:.2%}"
            _cell(sheet, (x, top, width - 1, pitch - 1), shades[row, state], hint)
    for place, row in enumerate(rows):
        sheet.text(left - 6, 24 + pitch * (place + 0.5), names[row], "end", font_size=11)
    right, y = left + width * len(states), bottom + 20
    for step in range(-4, 5):
        _cell(sheet, (right - 140 + 14 * step, y - 6, 14, 12), step / 4)
    sheet.text(right - 202, y, f"{_DARKEST:g} times rarer than in the mean", "end", font_size=11)
    sheet.text(right - 64, y, "commoner", font_size=11)
    return sheet.svg()


def _cell(sheet: Sheet, box: tuple[float, ...], shade: float, hint: str = "") -> None:
    x, y, width, height = box
    colour, opacity = ORANGE if shade > 0 else BLUE, min(abs(shade), 1)
    sheet.add("rect", "", hint, x=x, y=y, width=width, height=height, fill=colour, fill_opacity=opacity)


def draw_components(taxa: Sequence[InspectedTaxon], level: float) -> str:
    """Taxa with under a tenth of the fullest one's residues are left out, since chance scatters them."""
    most = max(taxon.n_residues for taxon in taxa)
    shown = [taxon for taxon in taxa if 10 * taxon.n_residues >= most]
    scores, axes, explained = principal_components(100 * _frequencies(shown))
    sheet = Sheet(880, 470, "The principal components of the taxa's compositions")
    panel = Panel(sheet, (64, 34, 830, 422), *(ticks(each.min(), each.max(), 7, 1e-3) for each in scores.T))
    points = [(panel.x(x), panel.y(y)) for x, y in scores]
    radius = 4 if len(shown) <= 150 else 2.5 if len(shown) <= 1500 else 1.5
    for taxon, (x, y) in zip(shown, points, strict=True):
        colour = ORANGE if taxon.composition_p is not None and taxon.composition_p < level else BLUE
        sheet.add("circle", "", taxon.name, cx=x, cy=y, r=radius, fill=colour, fill_opacity=0.7)
    taken: list[tuple[float, float, float]] = []
    for row in np.argsort(-np.hypot(*scores.T), kind="stable")[:_MOST_NAMED]:
        (x, y), name = points[row], short_name(shown[row].name)
        width = text_width(name, 11)
        start = x + 7 if x + 7 + width < 878 else x - 7 - width
        if all(abs(y - level) > 12 or start > end or start + width < begin for begin, end, level in taken):
            taken.append((start, start + width, y))
            halo = "paint-order:stroke;stroke:white;stroke-width:3px"
            side = (x + 7, y, name, "start") if start > x else (x - 7, y, name, "end")
            sheet.text(*side, font_size=11, fill=INK, style=halo)
    states = list(taxa[0].frequencies)
    first, second = (
        f"{share:.0%} of the variance; more {_heaviest(states, axis)} and less {_heaviest(states, -axis)}"
        for axis, share in zip(axes.T, explained, strict=True)
    )
    sheet.text(447, 458, f"First component ({first})", "middle", fill=GREY)
    sheet.text(0, 12, f"Second component ({second})", fill=GREY)
    sheet.legend(660, 12, {ORANGE: f"p < {level:g}", BLUE: "Other taxa"})
    return sheet.svg()


def _heaviest(states: Sequence[str], loadings: Floats) -> str:
    order = np.argsort(-loadings, kind="stable")[: 3 if len(states) > 9 else 1]
    return " ".join(states[state] for state in order)


def draw_p_values(tests: Mapping[str, SymmetryTest]) -> str:
    sheet = Sheet(880, 220, "The p-values of the pairs of taxa")
    for place, (name, test) in enumerate(tests.items()):
        left, percents = 44 + place * 292, 100 * np.array(test.histogram) / max(test.n_tested, 1)
        even = 100 / len(percents)
        up = ticks(0, max(percents.max(), 2 * even), 4)
        panel = Panel(sheet, (left, 30, left + 236, 176), [0, 0.25, 0.5, 0.75, 1], up)
        sheet.text(left, 12, f"{TEST_NAMES[name]}, % of pairs", font_weight="bold")
        for number, percent in enumerate(percents):
            start, end = (panel.x(edge / len(percents)) for edge in (number, number + 0.9))
            sheet.box(start, panel.bottom, end, panel.y(percent), BLUE if number else ORANGE, f"{percent:.1f}%")
        line = f"M{panel.left} {panel.y(even):.1f}H{panel.right}"
        sheet.add("path", d=line, stroke=INK if test.n_tested else PALE, stroke_dasharray="4 3")
        sheet.text(left + 118, 208, "p-value", "middle", fill=GREY)
    return sheet.svg()
