"""The results of `bayes check`, `bayes cv` and `bayes factor`. Their rows have the keys of PREFIX.json."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from mlmix.data.lines import list_names
from mlmix.jobs.base.result import Result, Summary
from mlmix.run.record import Record

_BIASED_Z = 3
_SCORE_COLUMNS = {"score": "Score", "error": "Error", "sd": "SD"}
_FACTOR_COLUMNS = {
    "log_bayes_factor": "Log Bayes factor",
    "error": "Error",
    "log_marginal_likelihood": "Log marginal",
    "marginal_error": "Its error",
}


@dataclass(frozen=True, eq=False)
class PredictiveCheck(Result):
    """Statistics of the data beside those of replicates from the posterior. An extreme z or p shows a misfit."""

    model: str
    seed: int
    n_taxa: int
    n_sites: int
    n_samples: int
    converged: bool  # whether the chains had
    statistics: Mapping[str, Mapping[str, Any]] = field(repr=False)  # by name: observed, mean, sd, z and p
    composition_by_taxon: Mapping[str, Mapping[str, Any]] = field(repr=False)  # the same for each taxon
    clades: Sequence[Mapping[str, Any]] = field(repr=False)
    samples: Mapping[str, Mapping[str, Sequence[float]]] = field(repr=False)  # by statistic: observed and null
    site_diversities: Sequence[float] = field(repr=False)
    site_substitutions: Sequence[float] = field(repr=False)

    def _record(self) -> Record:
        return dict(vars(self))

    @staticmethod
    def _from_record(record: Record) -> PredictiveCheck:
        return PredictiveCheck(**{each.name: record[each.name] for each in fields(PredictiveCheck)})

    @staticmethod
    def _summarize(record: Record) -> Summary:
        rows = [["Statistic", "Observed", "Predicted", "z", "p"]]
        for name, each in record["statistics"].items():
            z = "" if each["z"] is None else f"{round(each['z'], 1) + 0.0:.1f}"  # adding zero turns -0.0 into 0.0
            rows.append([name, f"{each['observed']:.4g}", f"{each['mean']:.4g}", z, f"{each['p']:.3f}"])
        scores = {name: each["z"] or 0 for name, each in record["composition_by_taxon"].items()}
        biased = sorted((name for name in scores if scores[name] > _BIASED_Z), key=lambda name: -scores[name])
        values = [("Model", record["model"]), (f"Taxa with z > {_BIASED_Z}", list_names(biased) or "none")]
        return Summary([*values, ("Seed", record["seed"])], [rows])

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.adequacy_pages import check_figures

        return check_figures(self._record())


@dataclass(frozen=True, eq=False)
class ModelComparison(Result):
    """Bayesian models, by their cross-validation scores or their Bayes factors against the first."""

    seed: int
    n_taxa: int
    n_sites: int
    models: Sequence[dict[str, Any]] = field(repr=False)  # in the order given

    def _record(self) -> Record:
        return dict(vars(self))

    @staticmethod
    def _from_record(record: Record) -> ModelComparison:
        return ModelComparison(record["seed"], record["n_taxa"], record["n_sites"], record["models"])

    @staticmethod
    def _summarize(record: Record) -> Summary:
        models = record["models"]
        columns = _SCORE_COLUMNS if "score" in models[0] else _FACTOR_COLUMNS
        rows = [[row["model"], *(f"{row[key]:.2f}" for key in columns)] for row in models]
        table = [["Model", *columns.values()], *rows]
        return Summary([("Reference", models[0]["model"]), ("Seed", record["seed"])], [table])

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.adequacy_pages import comparison_figures

        return comparison_figures(self.models)
