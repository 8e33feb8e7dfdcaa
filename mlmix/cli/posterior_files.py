"""A posterior as a record, as files, and on the screen."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict

import numpy as np

from mlmix.bayes.results import BreakPoints, Posterior, SampledExchangeabilities
from mlmix.cli.course import Texts
from mlmix.cli.reporter import Reporter
from mlmix.data.alphabet import STATES
from mlmix.data.contacts import ContactMap, describe_contacts
from mlmix.data.sitefreq import format_sitefreq
from mlmix.data.tree import Tree
from mlmix.models.mixture import LOWER_TRIANGLE, MIN_FREQUENCY
from mlmix.models.paml import format_paml
from mlmix.run.checkpoint import State
from mlmix.run.record import Record
from mlmix.run.tables import table

_COUNTS = "n_classes", "n_groups", "n_break_points"
_PLAIN = "converged", "verdict", "n_chains", "n_cycles", "burn_in", "max_split_difference"


def summary_suffixes(description: State, report: bool) -> list[str]:
    free_matrix, breaks = description["exchange_prior"] is not None, description.get("break_points", False)
    figures = [".html", ".traces.svg", ".tree.svg"]
    figures += [".counts.svg"] * (
        description["classes"] == "process" or isinstance(description["exchange_prior"], float)
    )
    figures += [".classes.svg", ".pca.svg"] * (description["classes"] in ("process", "fixed"))
    figures += [".matrices.svg"] * free_matrix + [".shifts.svg", ".breaks.svg", ".saturation.svg"] * breaks
    tables = [".paml", ".exchangeabilities.tsv"] * free_matrix + [".branches.tsv"] * breaks
    if "contacts" in description:
        # The frequencies are not those of the equilibrium, and would mislead a model without the potential.
        tables = [".exchangeabilities.tsv"] * free_matrix + [".contacts.tsv"]
        tables += [".map.tsv"] * (description["contacts"]["chain"] is not None)
        return [".tree", *tables, *[*figures, ".contacts.svg"] * report]
    return [".tree", ".sitefreq", *tables, *figures * report]


def posterior_results(posterior: Posterior) -> Record:
    results = {name: getattr(posterior, name) for name in _PLAIN} | {
        "n_taxa": posterior.consensus.n_tips,
        "n_sites": len(posterior.site_profiles),
        "consensus": posterior.consensus.newick(),
        "parameters": {name: asdict(each) for name, each in posterior.parameters.items()},
    }
    for name in filter(posterior.traces.__contains__, _COUNTS):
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
    if found := posterior.break_points:
        results["break_points"] = {name: np.asarray(each).tolist() for name, each in asdict(found).items()}
    if contacts := posterior.contacts:
        results["contacts"] = asdict(contacts) | {"pairs": (contacts.pairs + 1).tolist()}
        results["frequencies"] = posterior.site_profiles[0].tolist()
    return results


def _columns(found: ContactMap) -> Iterator[Record]:
    degrees = np.bincount(found.pairs.ravel(), minlength=len(found.letters or ""))
    for column, (number, letter) in enumerate(zip(found.numbers or (), found.letters or "", strict=True)):
        residue = {"chain": found.chain, "residue_number": _as_number(number), "residue": letter}
        yield {"column": column + 1, **(residue if number else dict.fromkeys(residue)), "n_contacts": degrees[column]}


def _as_number(text: str) -> str | int:
    """Unless it has an insertion code. A table would guard a negative one as a formula."""
    return int(text) if text[-1:].isdigit() else text


def _branches(tree: Tree, found: BreakPoints) -> Iterator[Record]:
    """Each is named by the taxa on its smaller side."""
    below: list[list[str]] = [[] for _ in tree.labels]
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        below[node] += [tree.labels[node]] if tree.is_tip[node] else []
        below[parent] += below[node]
        side = below[node] if 2 * len(below[node]) <= tree.n_tips else set(tree.tip_names) - set(below[node])
        yield {
            "taxa": ",".join(sorted(side)),
            "length": tree.lengths[node],
            "break_point": found.probabilities[node],
            "root": found.root_probabilities[node],
            **dict(zip(STATES, found.shifts[node].round(6), strict=True)),
        }


def _pairs(found: SampledExchangeabilities) -> Iterator[Record]:
    for pair, (row, column) in enumerate(zip(*LOWER_TRIANGLE, strict=True)):
        cells = {"pair": STATES[column] + STATES[row], "mean": found.mean[pair], "divergence": found.divergences[pair]}
        yield cells if found.groups is None else cells | {"group": found.groups[pair]}


def posterior_texts(posterior: Posterior, record: Record, description: State, suffixes: Sequence[str]) -> Texts:
    profiles = np.maximum(posterior.site_profiles, MIN_FREQUENCY)
    texts: dict[str, Iterable[str]] = {
        ".tree": posterior.consensus.newick() + "\n",
        ".sitefreq": format_sitefreq(profiles),
    }
    if found := posterior.exchangeabilities:
        texts[".paml"] = format_paml(np.maximum(found.mean / found.mean.mean(), 1e-9), profiles.mean(axis=0)) + "\n"
        texts[".exchangeabilities.tsv"] = table(list(_pairs(found)))
    if posterior.break_points:
        texts[".branches.tsv"] = table(list(_branches(posterior.consensus, posterior.break_points)))
    if contacts := posterior.contacts:
        texts[".contacts.tsv"] = table([{"first": low, "second": high} for low, high in (contacts.pairs + 1).tolist()])
        texts[".map.tsv"] = table(list(_columns(contacts)))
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
    if n_classes := record.get("break_points", {}).get("n_classes"):
        yield "Classes", n_classes
    if contacts := record.get("contacts"):
        yield "Contacts", describe_contacts(contacts)
    yield "Cycles", f"{record['n_chains']} x {record['n_cycles']}, of which the first {record['burn_in']} are discarded"
    if stable := record.get("stable_classes"):
        yield "Stable classes", ", ".join(each["name"] for each in stable)
    yield "Converged", f"{'yes' if record['converged'] else 'NO'}. {record['verdict']}"
    yield "Seed", record["seed"]
