"""The reports on predictive checks, cross-validation and Bayes factors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.adequacy.marginal import N_SECTIONS
from mlmix.bayes.prior_settings import settings_in_words
from mlmix.bayes.sources import BLANQUART, CAT, EXCHANGE, RODRIGUE
from mlmix.data.lines import count
from mlmix.report.adequacy_figures import draw_saturation, draw_scores, draw_statistics, draw_taxa
from mlmix.report.contact_figures import draw_curves
from mlmix.report.methods import Methods, say_sampled_rates
from mlmix.report.pages import render
from mlmix.report.posterior_page import on_topology
from mlmix.run.record import Record

_MEANINGS = {
    "diversity": "The mean number of distinct residues at a site",
    "composition": "The greatest squared distance of a taxon's composition from that of all",
    "substitution_variance": "The variance across sites in the number of mapped substitutions",
    "exchange_distance": "The distance of the mapped exchanges from those of a replicate",
    "synapomorphies": "The sites that group the first two clades, and the last two",
    "homoplasies": "The sites that pair the clades in another way",
}


def _tool(run: Record) -> str:
    changed = f" with {settings_in_words(settings)}" if (settings := run["options"].get("prior")) else ""
    return f"mlmix {run['mlmix_version']} (seed {run['seed']}, {run['options']['priors']} priors{changed})"


def check_figures(run: Record) -> dict[str, str]:
    return {
        "statistics": draw_statistics(run["samples"]),
        "taxa": draw_taxa(run["composition_by_taxon"]),
        "saturation": draw_saturation(np.array(run["site_substitutions"]), np.array(run["site_diversities"])),
    }


def check_report(run: Record, title: str, sources: Sequence[str]) -> dict[str, str]:
    methods = Methods()
    methods.say(
        f"The adequacy of {run['model']}{methods.cite(*sources)} was checked with {_tool(run)}, by posterior "
        f"predictive simulation from {count(run['n_samples'], 'sample')}{methods.cite(BLANQUART, RODRIGUE)}."
    )
    methods.say("Replicates kept each site's class and rate, and the gaps of the data.")
    say_sampled_rates(methods, run["model"])
    return render("check.html", check_figures(run), title=title, run=run, meanings=_MEANINGS, notes=(), methods=methods)


def _directions(models: Sequence[Record]) -> Floats:
    """Each factor by annealing and by melting, without the sections that its model shares with the reference."""
    shares = [row["annealing"][:N_SECTIONS] == models[0]["annealing"][:N_SECTIONS] for row in models]
    shares[0] = all(shares)
    gaps = [
        sum(row["melting"][N_SECTIONS * shared :]) - sum(row["annealing"][N_SECTIONS * shared :])
        for row, shared in zip(models, shares, strict=True)
    ]
    return np.array([[row["log_bayes_factor"]] for row in models]) + np.outer(gaps, [-0.5, 0.5])


def comparison_figures(models: Sequence[Record]) -> dict[str, str]:
    """From the rows of `bayes cv` or of `bayes factor`."""
    if "score" in models[0]:
        totals = np.array([row["log_likelihoods"] for row in models])
        return {"models": draw_scores(models, "score", "Cross-validation score", totals - totals[0])}
    figures = {"models": draw_scores(models, "log_bayes_factor", "Log Bayes factor", _directions(models))}
    if curves := {row["model"]: row["potential"]["curve"] for row in models if "potential" in row}:
        figures["beta"] = draw_curves(curves)
    return figures


def comparison_report(
    run: Record, title: str, sources: Sequence[Sequence[str]], contacts: Sequence[str]
) -> dict[str, str]:
    """`sources` are those of each model, and `contacts` describe each potential's."""
    methods, models, options, wins = Methods(), run["models"], run["options"], []
    names = [row["model"] + methods.cite(*own) for row, own in zip(models, sources, strict=True)]
    methods.say(
        f"The models {', '.join(names[:-1])} and {names[-1]} were compared with {_tool(run)}, {on_topology(run)}, "
        f"for {run['n_taxa']} taxa and {count(run['n_sites'], 'site')}."
    )
    if run["command"] == "bayes cv":
        methods.say(
            f"Each was scored on {options['repeats']} random test sets of 1/{options['folds']} of the sites, from a "
            f"chain of {count(options['cycles'], 'cycle')} on the others{methods.cite(BLANQUART)}."
        )
        totals = np.array([row["log_likelihoods"] for row in models])
        wins = np.bincount(totals.argmax(axis=0), minlength=len(models)).tolist()
    else:
        methods.say(
            f"Marginal likelihoods were estimated by thermodynamic integration{methods.cite(CAT)} along a path that "
            f"blurs the data, with {count(options['steps'], 'step')} in each direction."
        )
    if any("potential" in row for row in models):
        methods.say(
            f"Contact potentials were integrated along beta in both directions{methods.cite(RODRIGUE)}, with the "
            f"root's normalising constant estimated as in the exchange algorithm{methods.cite(EXCHANGE)}."
        )
        methods.sentences += [f"{line}." for line in contacts]
    if share := options.get("permute"):
        methods.say(f"As a check, {share:.0%} of the columns were shuffled.")
    say_sampled_rates(methods, *(row["model"] for row in models))
    return render(
        "comparison.html", comparison_figures(models), title=title, run=run, wins=wins, notes=(), methods=methods
    )
