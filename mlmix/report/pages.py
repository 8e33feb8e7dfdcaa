"""Reports: HTML pages that need no other file, and their figures as files of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from mlmix.compare.criteria import SATURATED, SIGNIFICANCE
from mlmix.compare.results import RankedModels
from mlmix.models.mixture import Model
from mlmix.report.embedding import embedded
from mlmix.report.ranking_figures import draw_counts, draw_gains
from mlmix.report.ranking_methods import ranking_methods
from mlmix.run.record import Record


def _number(value: float | None, decimals: int = 0) -> str:
    return "\u2013" if value is None else f"{round(value, decimals) + 0:,.{decimals}f}".replace("-", "\u2212")


def _p_value(value: float | None) -> str:
    return "\u2013" if value is None else "< 0.0001" if value < 1e-4 else f"{value:.4f}"


def _percent(value: float | None, decimals: int = 0) -> str:
    return "\u2013" if value is None else f"{_number(100 * value, decimals)}%"


def _support(value: float | None) -> str:
    """It is rounded down, so that nothing looks as if it had reached a threshold."""
    return "\u2013" if value is None else str(int(100 * value + 1e-6))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("mlmix.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, p_value=_p_value, percent=_percent, support=_support)
    return environment


def render(template: str, figures: dict[str, str], **facts: Any) -> dict[str, str]:
    """The page and its figures, by suffix."""
    drawn = {name: embedded(figure, f"{name}.svg") for name, figure in figures.items()}
    page = _environment().get_template(template).render(figures=drawn, significance=SIGNIFICANCE, **facts)
    return {".html": page + "\n"} | {f".{name}.svg": figure for name, figure in figures.items()}


def notebook_view(
    values: Sequence[tuple[str, object]], tables: Sequence[Sequence[Sequence[str]]], figures: Mapping[str, str]
) -> str:
    """A fragment of HTML with a result's summary and figures."""
    template = _environment().get_template("notebook.html")
    return template.render(values=values, tables=tables, figures=map(Markup, figures.values()))


def ranking_figures(ranking: RankedModels) -> dict[str, str]:
    return {"gains": draw_gains(ranking), "counts": draw_counts(ranking)}


def ranking_report(
    ranking: RankedModels, models: Sequence[tuple[str, Model]], run: Record, title: str
) -> dict[str, str]:
    alignments = [list(fits) for _, fits in groupby(ranking.fits, lambda fit: fit.alignment)]
    return render(
        "ranking.html",
        ranking_figures(ranking),
        title=title,
        run=run,
        ranking=ranking,
        notes=ranking.notes,
        alignments=alignments,
        n_sites=sum(fits[0].n_sites for fits in alignments),
        n_saturated=sum(fits[0].saturation > SATURATED for fits in alignments),
        saturated=SATURATED,
        methods=ranking_methods(ranking, models, run),
    )
