"""The result of `bayes run` and `bayes summarize`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from mlmix.bayes.chain_file import ChainFile
from mlmix.bayes.precision import stored_precision
from mlmix.bayes.results import PosteriorSummary
from mlmix.data.contacts import describe_contacts
from mlmix.data.recoding import recoding_record, recoding_values, stored_alphabet
from mlmix.errors import InputError
from mlmix.jobs.base.result import Result, Summary
from mlmix.jobs.bayes.pooling import POOLED, summarised_chains
from mlmix.run.checkpoint import State
from mlmix.run.prefix import RECORD, Prefix
from mlmix.run.record import Record

_COUNTS = "n_classes", "n_groups", "n_break_points"
_PLAIN = "converged", "verdict", "precision", "n_chains", "n_cycles", "burn_in", "max_split_difference"


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(PosteriorSummary, Result):
    """The summary of some chains. Trust none of it unless `converged` is true."""

    _description: State = field(default_factory=dict, repr=False)  # of the run, as its chains' files have it

    @staticmethod
    def _from_chains(chains: Sequence[ChainFile], n_cycles: int, burn_in: int | None, precision: str) -> Posterior:
        # Importing ArviZ takes a while, so it waits until there is something to summarise.
        from mlmix.bayes.summary.posterior import summarize

        return Posterior(
            **vars(summarize(chains, n_cycles, burn_in, precision)), _description=chains[0].description or {}
        )

    @staticmethod
    def _from_files(record: Record, files: Prefix) -> Posterior:
        """The summary that a record names, made again from the chains. It keeps its verdict."""
        with summarised_chains(record, files) as chains:
            if short := next((chain for chain in chains if chain.n_cycles < record["n_cycles"]), None):
                raise InputError(f"{short.name} has fewer cycles than {files.path(RECORD)} summarises. Resume the run.")
            found = Posterior._from_chains(chains, record["n_cycles"], record["burn_in"], stored_precision(record))
            return replace(found, converged=record["converged"], verdict=record["verdict"])

    def _record(self) -> Record:
        results = {name: getattr(self, name) for name in _PLAIN} | {
            "n_taxa": self.consensus.n_tips,
            "n_sites": len(self.site_profiles),
            "consensus": self.consensus.newick(),
            "parameters": {name: asdict(each) for name, each in self.parameters.items()},
            **recoding_record(stored_alphabet(self._description)),
        }
        for name in filter(self.traces.__contains__, _COUNTS):
            values, counts = np.unique(self.traces[name][:, self.burn_in :].astype(int), return_counts=True)
            results[f"{name}_probabilities"] = dict(
                zip(map(str, values), (counts / counts.sum()).tolist(), strict=True)
            )
        if "n_classes" in self.traces:
            results["stable_classes"] = [asdict(each) for each in self.stable_classes]
        if self.model_probabilities:
            results |= {
                "model_probabilities": self.model_probabilities,
                "log_bayes_factors": self.log_bayes_factors,
            }
        if self.exchangeabilities:
            arrays = {name: each for name, each in asdict(self.exchangeabilities).items() if each is not None}
            results["exchangeabilities"] = {
                name: [None if np.isnan(x) else x for x in each.tolist()] for name, each in arrays.items()
            }
        if found := self.break_points:
            results["break_points"] = {name: np.asarray(each).tolist() for name, each in asdict(found).items()}
        if contacts := self.contacts:
            results["contacts"] = asdict(contacts) | {"pairs": (contacts.pairs + 1).tolist()}
            results["frequencies"] = self.site_profiles[0].tolist()
        return results

    @staticmethod
    def _summarize(record: Record) -> Summary:
        rows = [
            [name, f"{each['mean']:.3f}", f"{each['sd']:.3f}", _shown(each["ess"], ".0f"), _shown(each["rhat"], ".3f")]
            for name, each in record["parameters"].items()
        ]
        tables = [[["Parameter", "Mean", "SD", "ESS", "R-hat"], *rows]]
        if probabilities := record.get("model_probabilities"):
            factors = record["log_bayes_factors"]
            best_first = sorted(probabilities, key=lambda name: -factors[name])
            rows = [[name, f"{probabilities[name]:.3g}", f"{factors[name]:.1f}"] for name in best_first]
            tables.append([["Matrix", "Probability", "Log Bayes factor"], *rows])
        return Summary(list(_summary_values(record)), tables)

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.posterior_page import posterior_figures

        return dict(posterior_figures(self, self._description))


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _summary_values(record: Record) -> Iterator[tuple[str, object]]:
    yield "Model", record["model"]
    yield from recoding_values(record)
    if n_classes := record.get("break_points", {}).get("n_classes"):
        yield "Classes", n_classes
    if contacts := record.get("contacts"):
        yield "Contacts", describe_contacts(contacts)
    yield "Cycles", f"{record['n_chains']} x {record['n_cycles']}, of which the first {record['burn_in']} are discarded"
    if stable := record.get("stable_classes"):
        yield "Stable classes", ", ".join(each["name"] for each in stable)
    yield "Converged", f"{'yes' if record['converged'] else 'NO'}. {record['verdict']}"
    if POOLED in record:
        yield "Pooled runs", ", ".join(f"{each['prefix']} (seed {each['seed']})" for each in record[POOLED])
    else:
        yield "Seed", record["seed"]
