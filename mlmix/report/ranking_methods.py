"""The methods paragraph of a ranking of models."""

from __future__ import annotations

from collections.abc import Sequence

from mlmix.compare.criteria import SATURATED, SIGNIFICANCE
from mlmix.compare.results import RankedModels
from mlmix.data.lines import count
from mlmix.models.mixture import Model
from mlmix.models.strings import model_sources
from mlmix.report.methods import Methods, listed
from mlmix.report.references import AIC, GAMMA, KH, MIXTURES, SATURATION
from mlmix.run.record import Record


def ranking_methods(ranking: RankedModels, models: Sequence[tuple[str, Model]], run: Record) -> Methods:
    methods, options = Methods(), run["options"]
    n_alignments = len({fit.alignment for fit in ranking.fits})
    methods.say(
        f"{len(models)} models were compared on {count(n_alignments, 'alignment')} with mlmix {run['mlmix_version']} "
        f"(seed {ranking.seed}): {listed(name + methods.cite(*model_sources(model)) for name, model in models)}."
    )
    if gamma := sum(model.site_rates.kind == "gamma" for _, model in models):
        which = "all of them" if gamma == len(models) else "those with +G"
        methods.say(f"In {which}, rates across sites followed a discrete gamma distribution{methods.cite(GAMMA)}.")
    first = f"A tree was inferred under {ranking.reference} ({options['effort']} search), and every other model"
    if "tree" in run["inputs"]:
        methods.say("Every model was fitted on one given topology.")
    else:
        then = "was fitted on its topology" if options["fixed_topology"] else "had its own search from that tree"
        methods.say(f"{first} {then}.")
    methods.say(
        f"Models were ranked by their gain in AIC{methods.cite(AIC)} over {ranking.reference}, summed over alignments "
        f"and divided by the number of sites{methods.cite(MIXTURES)}. A difference was called significant at "
        f"p < {SIGNIFICANCE:g} in a two-sided test{methods.cite(KH)} of the difference in log-likelihood less the "
        "number of extra parameters."
    )
    if n_alignments > 1:
        methods.say(
            f"Alignments with more than {SATURATED:g} convergences and reversions per site under parsimony were called "
            f"saturated{methods.cite(SATURATION)}."
        )
    return methods
