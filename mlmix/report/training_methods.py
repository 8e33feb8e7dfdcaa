"""The methods paragraph of a trained model."""

from __future__ import annotations

from mlmix.data.lines import count
from mlmix.report.methods import Methods
from mlmix.report.references import EM, GAMMA, LG, MIXTURES
from mlmix.run.record import Record
from mlmix.training.results import TrainedMixture

_KINDS = {
    "matrices": "each with its own exchangeabilities, frequencies and rate",
    "profiles": "each with its own frequencies, and all with equal exchangeabilities",
    "linked": "each with its own frequencies, and all with one learnt matrix of exchangeabilities",
}
_STRATEGIES = {
    "supervised": "confined to their known class and their most probable rate",
    "mixed": "weighted by their posteriors over classes, at their most probable rate",
    "map": "confined to their most probable class and rate",
    "em": "weighted by their posteriors over classes and rates",
}


def training_methods(training: TrainedMixture, run: Record) -> Methods:
    methods, options = Methods(), run["options"]
    data = f"{count(training.n_alignments, 'alignment')} of {count(training.n_sites, 'site')} in all"
    methods.say(
        f"A model of {count(len(training.classes), 'class', 'classes')}, {_KINDS[training.kind]}, was learnt from "
        f"{data} with mlmix {run['mlmix_version']} (seed {training.seed}), by expectation-maximisation"
        f"{methods.cite(EM)} with four discrete gamma categories of rates{methods.cite(GAMMA)}."
    )
    ways = ", and then ".join(_STRATEGIES[name] for name in options["strategy"].split(","))
    methods.say(f"Sites were {ways}{methods.cite(MIXTURES)}.")
    starts = {"labels": "copies of LG", "random": "random classes", "split": "one class, split repeatedly"}
    best = f", taking the best of {options['restarts']} starts" * (options["restarts"] > 1)
    origin = "LG" if len(training.classes) == 1 and options["start"] in starts else options["start"]
    split = ", with classes split as needed" * (options["start"] not in starts)
    methods.say(f"Training started from {starts.get(origin, origin)}{split}{best}.")
    trees = "given" if not options["searches"] else f"inferred under LG{methods.cite(LG)}"
    again = ", and again under the model" * (options["searches"] > 1)
    methods.say(f"Topologies were {trees}{again}. Each alignment had its own branch lengths and gamma shape.")
    if strength := options["prior"]:
        matrix = f", and {strength:g} changes of each pair of residues in each matrix"
        if training.kind == "profiles":
            matrix = ""
        methods.say(
            f"A Dirichlet prior with its mode at LG{methods.cite(LG)} was worth {20 * strength:g} residues in each "
            f"profile{matrix}."
        )
    if n := training.n_validation_alignments:
        methods.say(
            f"During the last strategy, every fifth iteration was scored on {count(n, 'other alignment')}, "
            "and the best was kept."
        )
    return methods
