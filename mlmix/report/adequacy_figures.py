"""Predictive distributions, saturation, and the scores of Bayesian models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.report.panel import Panel
from mlmix.report.svg import BLUE, GREY, INK, LIGHT_BLUE, ORANGE, PALE, Sheet, text_width, ticks
from mlmix.run.record import Record

_ROW = 170
_BINS = 50
_MOST_DOTS = 5000
_WIDEST_NAME = 300


def draw_statistics(samples: Mapping[str, Mapping[str, Sequence[float]]]) -> str:
    sheet = Sheet(880, 28 + _ROW * -(-len(samples) // 2), "Observed and predicted statistics")
    sheet.legend(64, 10, {BLUE: "Predicted", ORANGE: "Observed"})
    for place, (name, both) in enumerate(samples.items()):
        left, top = 64 + place % 2 * 440, 48 + place // 2 * _ROW
        values = [*both["null"], *both["observed"]]
        across = ticks(min(values), max(values), 5)
        bounds = np.linspace(across[0], across[-1], _BINS + 1)
        varies = np.ptp(both["observed"]) > 0
        drawn = {BLUE: both["null"]} | ({ORANGE: both["observed"]} if varies else {})
        proportions = {
            colour: np.histogram(np.clip(each, *bounds[[0, -1]]), bounds)[0] / len(each)
            for colour, each in drawn.items()
        }
        panel = Panel(
            sheet, (left, top, left + 350, top + _ROW - 54), across, ticks(0, max(map(max, proportions.values())), 3)
        )
        sheet.text(left, top - 12, name, font_weight="bold")
        for colour, heights in proportions.items():
            for index in np.flatnonzero(heights):
                x, y = panel.x(bounds[index]), panel.y(heights[index])
                sheet.add("rect", x=x, y=y, width=350 / _BINS, height=panel.bottom - y, fill=colour, opacity=0.65)
        x = panel.x(float(np.mean(both["observed"])))
        sheet.add("line", x1=x, y1=top, x2=x, y2=panel.bottom, stroke=ORANGE, stroke_width=2)
    return sheet.svg()


def _rows(title: str, names: Sequence[str], low: float, high: float, label: str) -> tuple[Sheet, Panel, list[float]]:
    """Start a figure with a row for each name and one horizontal axis. Also return the rows' heights."""
    left = 16 + min(max(text_width(name, 12) for name in names), _WIDEST_NAME)
    heights = [36.0 + 20 * n for n in range(len(names))]
    sheet = Sheet(880, heights[-1] + 56, title)
    panel = Panel(sheet, (left, 26, 850, heights[-1] + 12), across := ticks(low, high, 7), ())
    for mark in across:
        sheet.line(panel.x(mark), panel.top, panel.x(mark), panel.bottom, GREY if mark == 0 else PALE)
    for name, y in zip(names, heights, strict=True):
        sheet.text(left - 8, y, name if len(name) <= 40 else name[:39] + "\u2026", "end")
    sheet.text((left + 850) / 2, heights[-1] + 44, label, "middle", fill=GREY)
    return sheet, panel, heights


def _bar(sheet: Sheet, panel: Panel, y: float, centre: float, half_width: float) -> None:
    sheet.box(panel.x(centre - half_width) - 0.5, y - 5, panel.x(centre + half_width) + 0.5, y + 5, LIGHT_BLUE)


def draw_taxa(taxa: Mapping[str, Record]) -> str:
    names = sorted(taxa, key=lambda name: -(taxa[name]["z"] or 0))
    high = max(max(each["observed"], each["mean"] + 2 * each["sd"]) for each in taxa.values())
    sheet, panel, heights = _rows(
        "Compositional bias by taxon", names, 0, high, "Squared distance from the mean composition"
    )
    sheet.legend(panel.left, 10, {LIGHT_BLUE: "Predicted mean \u00b1 2 SD", ORANGE: "Observed"})
    for name, y in zip(names, heights, strict=True):
        _bar(sheet, panel, y, taxa[name]["mean"], 2 * taxa[name]["sd"])
        sheet.add("circle", cx=panel.x(taxa[name]["observed"]), cy=y, r=3.5, fill=ORANGE)
    return sheet.svg()


def draw_scores(models: Sequence[Record], key: str, label: str, dots: Floats) -> str:
    """Draw each model's value with a bar of two errors on either side, and its row of `dots`."""
    ends = [row[key] + sign * 2 * row["error"] for row in models for sign in (-1, 1)] + dots.ravel().tolist()
    sheet, panel, heights = _rows(label, [row["model"] for row in models], min(ends), max(ends), label)
    for row, values, y in zip(models, dots, heights, strict=True):
        _bar(sheet, panel, y, row[key], 2 * row["error"])
        for value in values:
            sheet.add("circle", cx=panel.x(value), cy=y, r=2, fill=INK, opacity=0.6)
        sheet.box(panel.x(row[key]) - 1, y - 7, panel.x(row[key]) + 1, y + 7, BLUE)
    return sheet.svg()


def draw_saturation(substitutions: Floats, diversities: Floats) -> str:
    """Plot each site's distinct residues against its substitutions, as in Figure 4 of Blanquart & Lartillot 2008."""
    sheet = Sheet(880, 360, "Saturation")
    most = float(diversities.max())
    step = 1 + len(diversities) // _MOST_DOTS
    across = ticks(0, max(float(substitutions.max()), most), 10)
    panel = Panel(sheet, (64, 30, 850, 312), across, ticks(0, most + 0.5, 8, least_step=1))
    sheet.line(panel.x(0), panel.y(1), panel.x(max(most - 1, 0)), panel.y(max(most, 1)), ORANGE)
    # Sites with equal diversities are spread out a little.
    spread = diversities + 0.5 * (np.arange(len(diversities)) * 0.618 % 1 - 0.5)
    dots = "".join(
        f"M{panel.x(x):.1f} {panel.y(y):.1f}h.01" for x, y in zip(substitutions[::step], spread[::step], strict=True)
    )
    sheet.add("path", d=dots, stroke=BLUE, stroke_width=3, stroke_linecap="round", opacity=0.5)
    sheet.text(457, 348, "Mean number of mapped substitutions", "middle", fill=GREY)
    sheet.text(64, 12, "Distinct residues at the site", fill=GREY)
    return sheet.svg()
