"""Traces, the histogram of a count, and the principal components of sampled profiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.results import StableClass
from mlmix.report.panel import Panel, principal_components
from mlmix.report.svg import BLUE, COLOURS, GREY, INK, ORANGE, PALE, Sheet, ticks

_MOST_POINTS, _MOST_PROFILES, _ROW = 400, 2500, 150


def _legend(sheet: Sheet, n_chains: int) -> None:
    names = {colour: f"Chain {number}" for number, colour in enumerate(COLOURS[:n_chains], start=1)}
    sheet.legend(64, 10, names)


def draw_traces(traces: Mapping[str, Floats], burn_in: int) -> str:
    sheet = Sheet(880, 28 + _ROW * -(-len(traces) // 2), "The chains' traces")
    for place, (name, trace) in enumerate(traces.items()):
        left, top = 64 + place % 2 * 440, 48 + place // 2 * _ROW
        n_cycles = trace.shape[1]
        kept = trace[:, burn_in:]
        cycles = np.unique(np.linspace(1, n_cycles, _MOST_POINTS).astype(int))
        up = ticks(kept.min(), kept.max(), 3, least_step=1 if name.startswith("n_") else 1e-6)
        panel = Panel(sheet, (left, top, left + 356, top + _ROW - 54), ticks(0, n_cycles, 5, least_step=1), up)
        sheet.text(left, top - 12, name, font_weight="bold")
        for number, values in enumerate(trace):
            points = " ".join(f"{panel.x(cycle):.1f},{panel.y(values[cycle - 1]):.1f}" for cycle in cycles)
            colour = COLOURS[number % len(COLOURS)]
            sheet.add("polyline", points=points, fill="none", stroke=colour, stroke_width=0.8, opacity=0.75)
        sheet.add("rect", x=left, y=top, width=panel.x(burn_in) - left, height=_ROW - 54, fill=PALE, opacity=0.6)
    _legend(sheet, len(trace))
    return sheet.svg()


def draw_histogram(trace: Floats, label: str) -> str:
    """Draw each chain's histogram of a count, from a trace (chains, cycles). A wide range gets wider bins."""
    sheet = Sheet(880, 270, f"The posterior of the {label}")
    low, high = int(trace.min()), int(trace.max())
    width = 1 + (high - low) // 100
    proportions = [np.bincount((values.astype(int) - low) // width) / len(values) for values in trace]
    across, up = ticks(low - 1, high + width, 10, least_step=1), ticks(0, max(map(max, proportions)), 4)
    panel = Panel(sheet, (64, 30, 860, 222), across, up)
    bar = 0.85 * width / len(trace)
    for number, row in enumerate(proportions):
        for place in np.flatnonzero(row):
            start = low + place * width - 0.425 + number * bar
            colour = COLOURS[number % len(COLOURS)]
            sheet.box(panel.x(start), panel.bottom, panel.x(start + bar), panel.y(row[place]), colour)
    sheet.text(462, 258, label.capitalize(), "middle", fill=GREY)
    _legend(sheet, len(trace))
    return sheet.svg()


def draw_components(profiles: Floats, stable: Sequence[StableClass]) -> str:
    mean = profiles.mean(axis=0)
    points, axes, explained = principal_components(profiles)
    sheet = Sheet(880, 500, "The principal components of the sampled profiles")
    panel = Panel(sheet, (64, 30, 830, 452), *(ticks(each.min(), each.max(), 7, 1e-4) for each in points.T))
    dots = "".join(f"M{panel.x(x):.1f} {panel.y(y):.1f}h.01" for x, y in points[:: 1 + len(points) // _MOST_PROFILES])
    sheet.add("path", d=dots, stroke=BLUE, stroke_width=3, stroke_linecap="round", opacity=0.45)
    for each in stable:
        x, y = (np.array(each.profile) - mean) @ axes
        sheet.add("circle", "", each.name, cx=panel.x(x), cy=panel.y(y), r=4, fill=ORANGE, stroke="white")
        halo = "paint-order:stroke;stroke:white;stroke-width:3px"
        sheet.text(panel.x(x) + 7, panel.y(y) - 7, each.name, fill=INK, font_weight="bold", style=halo)
    sheet.text(447, 488, f"First component ({explained[0]:.0%} of the variance)", "middle", fill=GREY)
    sheet.text(64, 12, f"Second component ({explained[1]:.0%})", fill=GREY)
    return sheet.svg()
