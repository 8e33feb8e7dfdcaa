"""The report on a fitted tree and model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.compare.results import RankedModels
from mlmix.compare.support import SUPPORT_NAMES
from mlmix.data.splits import smaller_sides
from mlmix.data.tree import Tree
from mlmix.likelihood.sites import SiteSummary
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel, PartitionedModel, models_of
from mlmix.report.circle_figure import circle_of
from mlmix.report.class_figure import MOST_CLASSES, draw_classes
from mlmix.report.fit_methods import fit_methods
from mlmix.report.pages import render
from mlmix.report.site_figure import draw_sites, window
from mlmix.report.tree_figure import draw_tree
from mlmix.report.tree_layout import WRITTEN, is_rooted
from mlmix.run.record import Record


class FitFacts(NamedTuple):
    """What the report needs besides the run's record."""

    tree: Tree
    supports: dict[str, Floats]
    model: AnyModel  # as it was fitted
    site_labels: Ints | None
    pmsf: bool
    sites: SiteSummary
    ranking: RankedModels | None
    forced: Bools | None  # the branches that a constraint demands

    @property
    def class_names(self) -> tuple[str, ...]:
        return ("Mean",) if self.pmsf else self.model.class_names


def fit_figures(facts: FitFacts) -> dict[str, str]:
    weights = facts.model.class_weights
    if isinstance(facts.model, PartitionedModel):
        profiles = facts.model.sum_by_class(lambda each: each.profiles * (each.class_weights[:, None] + 1e-300))
        profiles /= profiles.sum(axis=1, keepdims=True)
    else:
        profiles = facts.sites.profiles.mean(axis=0, keepdims=True) if facts.pmsf else facts.model.profiles
    return {
        "tree": draw_tree(facts.tree, facts.supports, forced=facts.forced),
        "classes": draw_classes(facts.class_names, profiles, weights, models_of(facts.model)[0].alphabet),
        "sites": draw_sites(facts.sites, facts.class_names, weights),
    }


def _class_totals(model: Model) -> Floats:
    """Each class's share of the sites, and of the substitutions."""
    _, _, weights, rates = model.components
    return model.sum_by_class(np.column_stack([weights, weights * rates * model.rate]))


def fit_report(facts: FitFacts, asked: AnyModel, run: Record, title: str, notes: Sequence[str]) -> Mapping[str, str]:
    """The text of each file, by suffix. `asked` is the model as it was asked for."""
    labels, outgroup = facts.site_labels, run["options"]["outgroup"] or []
    fitted = facts.model if isinstance(facts.model, PartitionedModel) else facts.model.for_labels(labels)
    totals = fitted.sum_by_class(_class_totals) if isinstance(fitted, PartitionedModel) else _class_totals(fitted)
    rates = [flow / mass if mass else None for mass, flow in totals.tolist()]
    return render(
        "fit.html",
        fit_figures(facts) | circle_of(facts.tree, facts.supports),
        title=title,
        run=run,
        ranking=facts.ranking,
        notes=notes,
        pmsf=facts.pmsf,
        labelled=labels is not None,
        partly_labelled=labels is not None and labels.min() < 0,
        outgroup=outgroup,
        has_forced=facts.forced is not None and facts.forced.any(),
        keeps_root=not outgroup and is_rooted(facts.tree),
        is_unsettled=run.get("support", {}).get("fast_settled") is False,
        is_clade=smaller_sides(facts.tree)[-2] == min(len(outgroup), run["n_taxa"] - len(outgroup)),
        labels=[SUPPORT_NAMES[name] for name in facts.supports],
        written=[SUPPORT_NAMES[name] for name in WRITTEN if name in facts.supports],
        classes=list(zip(facts.class_names, fitted.class_weights.tolist(), rates, strict=True)),
        most_classes=MOST_CLASSES,
        window=window(run["n_sites"]),
        methods=fit_methods(asked, labels, run),
    )
