"""The reports on predictive checks, cross-validation and Bayes factors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlmix.data.lines import count
from mlmix.report.adequacy_figures import draw_saturation, draw_scores, draw_statistics, draw_taxa
from mlmix.report.contact_figures import draw_curves
from mlmix.report.methods import Methods
from mlmix.report.pages import render
from mlmix.report.posterior_page import BLANQUART, CAT, RODRIGUE, on_topology
from mlmix.run.record import Record

_RODRIGUE = "Rodrigue, Philippe & Lartillot 2006, Molecular Biology and Evolution 23:1762-1775"
_MEANINGS = {
    "diversity": "The mean number of distinct residues at a site",
    "composition": "The greatest squared distance of a taxon's composition from that of all",
    "substitution_variance": "The variance across sites in the number of mapped substitutions",
    "exchange_distance": "The distance of the mapped exchanges from those of a replicate",
    "synapomorphies": "The sites that group the first two clades, and the last two",
    "homoplasies": "The sites that pair the clades in another way",
}


def _tool(run: Record) -> str:
    return f"mlmix {run['mlmix_version']} (seed {run['seed']}, {run['options']['priors']} priors)"


def check_report(run: Record, title: str, sources: Sequence[str]) -> dict[str, str]:
    methods = Methods()
    methods.say(
        f"The adequacy of {run['model']}{methods.cite(*sources)} was checked with {_tool(run)}, by posterior "
        f"predictive simulation from {count(run['n_samples'], 'sample')}{methods.cite(BLANQUART, _RODRIGUE)}."
    )
    methods.say("Replicates kept each site's class and rate, and the gaps of the data.")
    figures = {
        "statistics": draw_statistics(run["samples"]),
        "taxa": draw_taxa(run["composition_by_taxon"]),
        "saturation": draw_saturation(np.array(run["site_substitutions"]), np.array(run["site_diversities"])),
    }
    return render("check.html", figures, title=title, run=run, meanings=_MEANINGS, notes=(), methods=methods)


def comparison_report(run: Record, title: str, sources: Sequence[str]) -> dict[str, str]:
    methods, models, options, wins = Methods(), run["models"], run["options"], []
    methods.say(
        f"{count(len(models), 'model')}{methods.cite(*sources)} were compared with {_tool(run)}, {on_topology(run)}."
    )
    if run["command"] == "bayes cv":
        methods.say(
            f"Each was scored on {options['repeats']} random test sets of 1/{options['folds']} of the sites, from a "
            f"chain of {count(options['cycles'], 'cycle')} on the others{methods.cite(BLANQUART)}."
        )
        totals = np.array([row["log_likelihoods"] for row in models])
        figure = draw_scores(models, "score", "Cross-validation score", totals - totals[0])
        wins = np.bincount(totals.argmax(axis=0), minlength=len(models)).tolist()
    else:
        methods.say(
            f"Marginal likelihoods were estimated by thermodynamic integration{methods.cite(CAT)} along a path that "
            f"blurs the data, with {count(options['steps'], 'step')} in each direction."
        )
        ends = np.array([[sum(row["annealing"]), sum(row["melting"])] for row in models])
        figure = draw_scores(
            models, "log_bayes_factor", "Log Bayes factor", ends - models[0]["log_marginal_likelihood"]
        )
    figures = {"models": figure}
    if curves := {row["model"]: row["potential"]["curve"] for row in models if "potential" in row}:
        methods.say(f"Contact potentials were integrated along beta in both directions{methods.cite(RODRIGUE)}.")
        figures["beta"] = draw_curves(curves)
    if share := options.get("permute"):
        methods.say(f"As a check, {share:.0%} of the columns were shuffled.")
    return render("comparison.html", figures, title=title, run=run, wins=wins, notes=(), methods=methods)
