"""Reports: HTML pages that need no other file, and their figures as files of their own."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from mlmix.compare.criteria import SATURATED, SIGNIFICANCE
from mlmix.compare.results import Ranking
from mlmix.data.splits import smaller_sides
from mlmix.likelihood.sites import SiteSummary
from mlmix.models.mixture import Model
from mlmix.report.class_figure import MOST_CLASSES, draw_classes
from mlmix.report.methods import fit_methods, ranking_methods
from mlmix.report.ranking_figures import draw_counts, draw_gains
from mlmix.report.site_figure import draw_sites, window
from mlmix.report.tree_figure import WRITTEN, draw_tree
from mlmix.results import SUPPORT_NAMES, FitResult, measures
from mlmix.run.record import Record


def _number(value: float | None, decimals: int = 0) -> str:
    return "\u2013" if value is None else f"{round(value, decimals) + 0:,.{decimals}f}".replace("-", "\u2212")


def _p_value(value: float | None) -> str:
    return "\u2013" if value is None else "< 0.0001" if value < 1e-4 else f"{value:.4f}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("mlmix.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, p_value=_p_value)
    return environment


def render(template: str, figures: dict[str, str], **facts: Any) -> dict[str, str]:
    """The page and its figures, by suffix."""
    drawn = {name: Markup(figure) for name, figure in figures.items()}
    page = _environment().get_template(template).render(figures=drawn, significance=SIGNIFICANCE, **facts)
    return {".html": page + "\n"} | {f".{name}.svg": figure for name, figure in figures.items()}


def fit_report(
    result: FitResult, model: Model, sites: SiteSummary, run: Record, title: str, notes: Sequence[str]
) -> dict[str, str]:
    """The text of each file, by suffix. `model` is as it was asked for."""
    fitted, supports = result._fitted.for_labels(result._site_labels), measures(result.support)
    weights, pmsf = fitted.class_weights, result.site_profiles is not None
    profiles = sites.profiles.mean(axis=0, keepdims=True) if pmsf else fitted.profiles
    names = ("Mean",) if pmsf else result.class_names
    figures = {
        "tree": draw_tree(result.tree, supports),
        "classes": draw_classes(names, profiles, weights),
        "sites": draw_sites(sites, names, weights),
    }
    parts, outgroup = fitted.components, run["options"]["outgroup"] or []
    masses, flows = fitted.sum_by_class(parts.weights), fitted.sum_by_class(parts.weights * parts.rates)
    rates = [flow / mass if mass else None for flow, mass in zip(flows.tolist(), masses.tolist(), strict=True)]
    return render(
        "fit.html",
        figures,
        title=title,
        run=run,
        result=result,
        ranking=result.ranking,
        notes=notes,
        pmsf=pmsf,
        labelled=result._site_labels is not None,
        partly_labelled=result._site_labels is not None and result._site_labels.min() < 0,
        outgroup=outgroup,
        is_clade=smaller_sides(result.tree)[-2] == min(len(outgroup), result.n_taxa - len(outgroup)),
        labels=[SUPPORT_NAMES[name] for name in supports],
        written=[SUPPORT_NAMES[name] for name in WRITTEN if name in supports],
        classes=list(zip(names, weights.tolist(), rates, strict=True)),
        most_classes=MOST_CLASSES,
        window=window(result.n_sites),
        methods=fit_methods(result, model, run),
    )


def ranking_report(ranking: Ranking, models: Sequence[tuple[str, Model]], run: Record, title: str) -> dict[str, str]:
    alignments = [list(fits) for _, fits in groupby(ranking.fits, lambda fit: fit.alignment)]
    return render(
        "ranking.html",
        {"gains": draw_gains(ranking), "counts": draw_counts(ranking)},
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
