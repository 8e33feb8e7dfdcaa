"""Figures of a ranking of models, after Figures 1 and 2 of Le, Lartillot & Gascuel (2008)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mlmix.compare.criteria import SATURATED, SIGNIFICANCE
from mlmix.compare.results import RankedModels
from mlmix.report.class_figure import short_name
from mlmix.report.svg import BLUE, GREY, INK, LIGHT_BLUE, ORANGE, PALE, Sheet, text_width, ticks

_TOP, _RIGHT = 32, 820


def _axes(
    title: str, names: Sequence[str], pitch: float, marks: Sequence[float], spell: Callable[[float], str]
) -> tuple[Sheet, Callable[[float], float]]:
    """Start a figure with a row for each name. Also return the function from a value to its x coordinate."""
    names = [short_name(name, 36) for name in names]
    left, bottom = max(text_width(name, 12) for name in names) + 56, _TOP + pitch * len(names)
    sheet = Sheet(880, bottom + 46, title)

    def place(value: float) -> float:
        return left + (_RIGHT - left) * (value - marks[0]) / (marks[-1] - marks[0])

    for mark in marks:
        sheet.line(place(mark), _TOP, place(mark), bottom, PALE if mark else INK)
        sheet.text(place(mark), bottom + 12, spell(mark), "middle", font_size=11)
    for row, name in enumerate(names):
        sheet.text(left - 52, _TOP + pitch * (row + 0.5), name, "end")
    sheet.text((left + _RIGHT) / 2, bottom + 34, title, "middle", fill=GREY)
    return sheet, place


def _label(sheet: Sheet, x: float, y: float, text: str, rightwards: bool) -> None:
    sheet.text(x + (4 if rightwards else -4), y, text, "start" if rightwards else "end", font_size=10)


def draw_gains(ranking: RankedModels) -> str:
    saturations = {fit.alignment: fit.saturation for fit in ranking.fits}.values()
    n_saturated = sum(value > SATURATED for value in saturations)
    models = ranking.models
    series = {BLUE: (f"All {len(saturations)} alignments", [model.aic_gain_per_site for model in models])}
    if 0 < n_saturated < len(saturations):
        name = f"The {n_saturated} with a saturation above {SATURATED:g}"
        series[ORANGE] = name, [model.saturated_gain_per_site or 0.0 for model in models]
    values = [value for _, gains in series.values() for value in gains]
    pitch = 12 + 12 * len(series)
    title = f"AIC gain per site over {short_name(ranking.reference, 36)}"
    marks = ticks(min(values), max(values), 10)
    sheet, place = _axes(title, [model.model for model in models], pitch, marks, "{:g}".format)
    if len(saturations) > 1:
        sheet.legend(place(marks[0]), 12, {colour: name for colour, (name, _) in series.items()})
    for offset, (colour, (_, gains)) in enumerate(series.items()):
        for row, gain in enumerate(gains):
            y = _TOP + pitch * row + 6 + 12 * offset
            sheet.box(place(0), y, place(gain), y + 11, colour)
            if gain:
                _label(sheet, place(gain), y + 5.5, f"{gain:.3f}", gain > 0)
    return sheet.svg()


def draw_counts(ranking: RankedModels) -> str:
    models = [model for model in ranking.models if model.model != ranking.reference]
    marks = ticks(-max(model.n_worse for model in models), max(model.n_better for model in models), 12, least_step=1)
    title = f"Alignments fitted worse (left) and better (right) than by {short_name(ranking.reference, 36)}"
    sheet, place = _axes(title, [model.model for model in models], 26, marks, lambda mark: f"{abs(mark):g}")
    sheet.legend(
        place(marks[0]), 12, {BLUE: f"Significant (p < {SIGNIFICANCE:g}), in brackets", LIGHT_BLUE: "Not significant"}
    )
    for row, model in enumerate(models):
        y = _TOP + 26 * row + 5
        sides = (1, model.n_better, model.n_significantly_better), (-1, model.n_worse, model.n_significantly_worse)
        for sign, n, n_significant in sides:
            sheet.box(place(0), y, place(sign * n), y + 16, LIGHT_BLUE)
            sheet.box(place(0), y, place(sign * n_significant), y + 16, BLUE)
            if n:
                _label(sheet, place(sign * n), y + 8, f"{n} ({n_significant})", sign > 0)
    sheet.line(place(0), _TOP, place(0), _TOP + 26 * len(models), INK)
    return sheet.svg()
