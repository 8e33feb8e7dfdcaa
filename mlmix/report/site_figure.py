"""Rates and classes along the sequence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.likelihood.sites import SiteSummary
from mlmix.report.class_figure import short_name, shown_classes
from mlmix.report.svg import BLUE, GREY, ORANGE, PALE, Sheet, text_width, ticks

_RIGHT, _RATES, _MOST_COLUMNS, _SHADES = 860, 110, 400, 8


def window(n_sites: int) -> int:
    """Return the number of sites that one column of the figure averages."""
    return -(-n_sites // _MOST_COLUMNS)


def draw_sites(sites: SiteSummary, names: Sequence[str], weights: Floats) -> str:
    n_sites = len(sites.rates)
    shown = shown_classes(weights) if len(weights) > 1 else []
    edges = np.append(np.arange(0, n_sites, window(n_sites)), n_sites)
    rates = np.add.reduceat(sites.rates, edges[:-1]) / np.diff(edges)
    pitch = 20 if len(shown) <= 10 else 10
    size = min(11, pitch - 1)
    names = [short_name(name) for name in names]
    left = max([64, *(text_width(names[index], size) + 10 for index in shown)])
    x = left + (_RIGHT - left) * edges / n_sites
    top = _RATES + 28
    bottom = top + pitch * len(shown) if shown else _RATES + 10
    sheet = Sheet(880, bottom + 62, "Rates and classes along the sequence")
    levels = ticks(0, rates.max(), 4)
    for level in levels:
        y = 10 + _RATES * (1 - level / levels[-1])
        sheet.line(left, y, _RIGHT, y, PALE)
        sheet.text(left - 6, y, f"{level:g}", "end", font_size=11)
    sheet.text(0, 10 + _RATES / 2, "Rate", fill=GREY)
    steps = "".join(
        f"V{10 + _RATES * (1 - rate / levels[-1]):.1f}H{end:.1f}" for rate, end in zip(rates, x[1:], strict=True)
    )
    sheet.add("path", d=f"M{left:.1f} {10 + _RATES}{steps}V{10 + _RATES}Z", fill=ORANGE)
    if shown:
        posteriors = (np.add.reduceat(sites.class_posteriors, edges[:-1]) / np.diff(edges)[:, None]).T[shown]
        sheet.add("rect", x=left, y=top, width=_RIGHT - left, height=bottom - top, fill="none", stroke=PALE)
        for row, index in enumerate(shown):
            sheet.text(left - 6, top + pitch * (row + 0.5), names[index], "end", font_size=size)
        darkest = ticks(0, posteriors.max(), 10)[-1]
        draw_shades(sheet, posteriors, x, top, pitch, key=(bottom + 46, "Probability of the class", darkest))
    draw_site_axis(sheet, n_sites, left, _RIGHT, bottom)
    return sheet.svg()


def draw_site_axis(sheet: Sheet, n_sites: int, left: float, right: float, bottom: float) -> None:
    for tick in ticks(0, n_sites, 10, least_step=1):
        if (site := max(tick, 1)) <= n_sites:
            at = left + (right - left) * (site - 0.5) / n_sites
            sheet.line(at, bottom, at, bottom + 4)
            sheet.text(at, bottom + 13, f"{site:,.0f}", "middle", font_size=11)
    sheet.text((left + right) / 2, bottom + 32, "Site", "middle", fill=GREY)


def draw_shades(
    sheet: Sheet, cells: Floats, x: Floats, top: float, pitch: float, key: tuple[float, str, float]
) -> None:
    """Shade a table, with one path for each shade. The `key` has a height, a name and the darkest shade's value."""
    y, name, darkest = key
    shades = np.rint(_SHADES * cells / darkest)
    for shade in range(1, _SHADES + 1):
        changes = np.diff(np.pad(shades == shade, [(0, 0), (1, 1)]).astype(int), axis=1)
        runs = zip(*np.nonzero(changes > 0), np.nonzero(changes < 0)[1], strict=True)
        path = "".join(f"M{x[start]:.1f} {top + pitch * (row + 0.5):g}H{x[stop]:.1f}" for row, start, stop in runs)
        path += f"M{_RIGHT - 30 - 14 * (_SHADES + 1 - shade)} {y:g}h14"
        style = {"stroke": BLUE, "stroke_opacity": f"{shade / _SHADES:g}", "shape_rendering": "crispEdges"}
        sheet.add("path", "", "", d=path, stroke_width=pitch - 1, **style)
    sheet.text(_RIGHT - 36 - 14 * _SHADES, y, f"{name}: 0", "end", font_size=11)
    sheet.text(_RIGHT - 24, y, f"{darkest:g}", font_size=11)
