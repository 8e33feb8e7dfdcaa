"""A posterior as a record, as files, and on the screen."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict

import numpy as np

from mlmix.bayes.results import Posterior, SampledExchangeabilities
from mlmix.cli.course import Texts
from mlmix.cli.reporter import Reporter
from mlmix.data.alphabet import STATES
from mlmix.data.sitefreq import format_sitefreq
from mlmix.models.mixture import LOWER_TRIANGLE, MIN_FREQUENCY
from mlmix.models.paml import format_paml
from mlmix.run.checkpoint import State as Packed
from mlmix.run.record import Record
from mlmix.run.tables import table

_COUNTS = "n_classes", "n_groups"
_PLAIN = "converged", "verdict", "n_chains", "n_cycles", "burn_in", "max_split_difference"


def summary_suffixes(description: Packed, report: bool) -> list[str]:
    free_matrix = description["exchange_prior"] is not None
    figures = [".html", ".traces.svg", ".tree.svg"]
    figures += [".counts.svg"] * (
        description["classes"] == "process" or isinstance(description["exchange_prior"], float)
    )
    figures += [".classes.svg", ".pca.svg"] * (description["classes"] in ("process", "fixed"))
    figures += [".matrices.svg"] * free_matrix
    return [".tree", ".sitefreq", *[".paml", ".exchangeabilities.tsv"] * free_matrix, *figures * report]


def posterior_results(posterior: Posterior) -> Record:
    results = {name: getattr(posterior, name) for name in _PLAIN} | {
        "n_taxa": posterior.consensus.n_tips,
        "n_sites": len(posterior.site_profiles),
        "consensus": posterior.consensus.newick(),
        "parameters": {name: asdict(each) for name, each in posterior.parameters.items()},
    }
    for name in posterior.traces.keys() & _COUNTS:
        values, counts = np.unique(posterior.traces[name][:, posterior.burn_in :].astype(int), return_counts=True)
        results[f"{name}_probabilities"] = dict(zip(map(str, values), (counts / counts.sum()).tolist(), strict=True))
    if "n_classes" in posterior.traces:
        results["stable_classes"] = [asdict(each) for each in posterior.stable_classes]
    if posterior.model_probabilities:
        results |= {
            "model_probabilities": posterior.model_probabilities,
            "log_bayes_factors": posterior.log_bayes_factors,
        }
    if posterior.exchangeabilities:
        arrays = asdict(posterior.exchangeabilities)
        results["exchangeabilities"] = {name: each.tolist() for name, each in arrays.items() if each is not None}
    return results


def _pairs(found: SampledExchangeabilities) -> Iterator[Record]:
    for pair, (row, column) in enumerate(zip(*LOWER_TRIANGLE, strict=True)):
        cells = {"pair": STATES[column] + STATES[row], "mean": found.mean[pair], "divergence": found.divergences[pair]}
        yield cells if found.groups is None else cells | {"group": found.groups[pair]}


def posterior_texts(posterior: Posterior, record: Record, description: Packed, suffixes: Sequence[str]) -> Texts:
    profiles = np.maximum(posterior.site_profiles, MIN_FREQUENCY)
    texts: dict[str, Iterable[str]] = {
        ".tree": posterior.consensus.newick() + "\n",
        ".sitefreq": format_sitefreq(profiles),
    }
    if found := posterior.exchangeabilities:
        texts[".paml"] = format_paml(np.maximum(found.mean / found.mean.mean(), 1e-9), profiles.mean(axis=0)) + "\n"
        texts[".exchangeabilities.tsv"] = table(list(_pairs(found)))
    if not texts.keys() >= set(suffixes):
        from mlmix.report.posterior_page import posterior_report

        texts |= posterior_report(posterior, record, description)
    return texts.__getitem__


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def posterior_summary(record: Record, reporter: Reporter) -> Iterator[tuple[str, object]]:
    rows = [
        [name, f"{each['mean']:.3f}", f"{each['sd']:.3f}", _shown(each["ess"], ".0f"), _shown(each["rhat"], ".3f")]
        for name, each in record["parameters"].items()
    ]
    reporter.table([["Parameter", "Mean", "SD", "ESS", "R-hat"], *rows])
    if probabilities := record.get("model_probabilities"):
        best, factors = (
            sorted(probabilities, key=lambda name: -record["log_bayes_factors"][name]),
            record["log_bayes_factors"],
        )
        rows = [[name, f"{probabilities[name]:.3g}", f"{factors[name]:.1f}"] for name in best]
        reporter.table([["Matrix", "Probability", "Log Bayes factor"], *rows])
    yield "Model", record["model"]
    yield "Cycles", f"{record['n_chains']} x {record['n_cycles']}, of which the first {record['burn_in']} are discarded"
    if stable := record.get("stable_classes"):
        yield "Stable classes", ", ".join(each["name"] for each in stable)
    yield "Converged", f"{'yes' if record['converged'] else 'NO'}. {record['verdict']}"
    yield "Seed", record["seed"]
