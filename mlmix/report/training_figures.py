"""Learning curves, and matrices of exchangeabilities."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES, STATES
from mlmix.models.mixture import LOWER_TRIANGLE
from mlmix.report.class_figure import short_name
from mlmix.report.svg import BLUE, GREY, INK, ORANGE, PALE, Sheet, ticks
from mlmix.training.classes import lg
from mlmix.training.results import TrainedMixture

MOST_MATRICES = 18

_TOP, _BOTTOM = 30, 230
_CELL = 13.5
_PER_ROW = 3
_SIMILAR = "#9aa3b0"


def draw_curves(training: TrainedMixture) -> str:
    gains = [(value - training.lg_log_likelihood) / training.n_sites for value in training.log_likelihood]
    panels: list[tuple[str, str, Sequence[float | None]]] = [("Training: log-likelihood per site over LG", BLUE, gains)]
    if training.n_validation_alignments:
        panels.append(("Validation: AIC gain per site over LG", ORANGE, training.validation_gains))
    sheet = Sheet(880, _BOTTOM + 46, "Learning curves")
    width = 880 / len(panels)
    for number, (title, colour, values) in enumerate(panels):
        _curve(sheet, training, values, colour, number * width + 54, (number + 1) * width - 20)
        sheet.text(number * width + 54, 12, title)
    return sheet.svg()


def _curve(
    sheet: Sheet, training: TrainedMixture, values: Sequence[float | None], colour: str, left: float, right: float
) -> None:
    known = {iteration: value for iteration, value in enumerate(values, start=1) if value is not None}
    across, up = ticks(0, len(values), 8, least_step=1), ticks(min(known.values()), max(known.values()), 6, 1e-4)

    def x(iteration: float) -> float:
        return left + (right - left) * iteration / across[-1]

    def y(value: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (value - up[0]) / (up[-1] - up[0])

    for mark in up:
        sheet.line(left, y(mark), right, y(mark), PALE)
        sheet.text(left - 6, y(mark), f"{mark:g}", "end", font_size=11)
    for mark in across:
        sheet.text(x(mark), _BOTTOM + 12, f"{mark:g}", "middle", font_size=11)
    sheet.text((left + right) / 2, _BOTTOM + 34, "Iteration", "middle", fill=GREY)
    for iteration, (before, name) in enumerate(pairwise(training.strategies), start=1):
        if name != before:
            sheet.line(x(iteration + 0.5), _TOP, x(iteration + 0.5), _BOTTOM)
            sheet.text(x(iteration + 0.5) + 4, _BOTTOM - 9, name, font_size=11, fill=GREY)
    points = " ".join(f"{x(iteration):.1f},{y(value):.1f}" for iteration, value in known.items())
    sheet.add("polyline", points=points, fill="none", stroke=colour, stroke_width=2)
    sheet.add("circle", cx=x(training.chosen_iteration), cy=y(known[training.chosen_iteration]), r=4, fill=INK)


def draw_matrices(names: Sequence[str], matrices: Floats) -> str:
    side = _CELL * (N_STATES + 1) + 8
    sheet = Sheet(880, 28 + (side + 20) * -(-len(names) // _PER_ROW), "Exchangeabilities")
    sheet.legend(0, 10, {ORANGE: "Over twice LG's", _SIMILAR: "Within a factor of two", BLUE: "Under half of LG's"})
    for place, (name, matrix) in enumerate(zip(names, matrices, strict=True)):
        left, top = place % _PER_ROW * side + 6, 34 + place // _PER_ROW * (side + 20)
        sheet.text(left + 3 * _CELL, top + _CELL, short_name(name), font_weight="bold")
        for state in range(N_STATES - 1):
            sheet.text(left, top + _CELL * (state + 1), STATES[state + 1], "middle", font_size=10)
            sheet.text(left + _CELL * (state + 1), top + _CELL * N_STATES, STATES[state], "middle", font_size=10)
        values = matrix / matrix.mean()
        for row, column, value, ratio in zip(*LOWER_TRIANGLE, values, values / lg().exchangeabilities[0], strict=True):
            sheet.add(
                "circle",
                hint=f"{STATES[row]}-{STATES[column]}: {value:.3g}",
                cx=left + _CELL * (column + 1),
                cy=top + _CELL * row,
                r=float(np.clip(2.6 * value**0.5, 0.5, _CELL)),
                fill=ORANGE if ratio > 2 else BLUE if ratio < 0.5 else _SIMILAR,
                fill_opacity=0.85,
            )
    return sheet.svg()
