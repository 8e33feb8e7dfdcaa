"""The report of `strip`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mlmix.data.lines import count
from mlmix.data.tree import Tree
from mlmix.models.partitioned import AnyModel
from mlmix.report.methods import Methods, under_the_model
from mlmix.report.pages import render
from mlmix.report.references import BOOTSTRAP
from mlmix.report.tree_figure import draw_tree
from mlmix.run.record import Record


def strip_report(
    figures: Mapping[str, str],
    first: Tree,
    model: AnyModel,
    run: Record,
    title: str,
    notes: Sequence[str],
    change: float,
) -> Mapping[str, str]:
    """`first` is the tree of step 0, and `model` is as it was asked for."""
    labels = [
        label if label and not is_tip else "nan" for label, is_tip in zip(first.labels, first.is_tip, strict=True)
    ]
    tree = draw_tree(first, {"fast_bootstrap": np.array(labels, dtype=float) / 100})
    facts = {"title": title, "run": run, "notes": notes, "change": change, "methods": _methods(model, run)}
    return render("strip.html", {**figures, "tree": tree}, **facts)


def _methods(model: AnyModel, run: Record) -> Methods:
    methods, options = Methods(), run["options"]
    if run["by"] == "rate":
        measure = (
            "their posterior mean rates on the maximum-likelihood tree of all sites, from which the inner branches "
            "shorter than half the depth of their clades had been collapsed"
        )
    else:
        measure = "the fall in the taxa's summed chi-square of composition when each alone was removed"
    methods.say(
        f"The {count(run['n_sites'], 'site')} of an alignment of {run['n_taxa']:,} protein sequences were ranked by "
        f"{measure}, and the highest were removed in {count(options['steps'], 'step')} of "
        f"{1 / (options['steps'] + 1):.1%} each, with mlmix {run['mlmix_version']} (seed {run['seed']})."
    )
    methods.say(
        f"At each step a maximum-likelihood tree was inferred ({options['effort']} search) "
        f"{under_the_model(methods, model, run)}. Each search started from the tree of the step before, and from new "
        "trees."
    )
    if "sitefreq" in run["inputs"]:
        methods.say("Each site had a given profile of amino-acid frequencies.")
    methods.say(
        f"Clades were assessed by {options['fast_bootstrap']:,} replicates of a fast bootstrap, whose values are read "
        f"like those of the standard one{methods.cite(BOOTSTRAP)}."
    )
    if run["control"]:
        methods.say("As a control, the same numbers of sites were removed in one random order.")
    return methods
