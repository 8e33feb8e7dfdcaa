"""The result of `rank`, which also chooses the model of `infer -m auto`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from mlmix.compare.results import RankedFit, RankedModel, RankedModels
from mlmix.data.newick import parse_newick
from mlmix.jobs.base.result import Result, Summary, as_rows
from mlmix.run.record import Record


@dataclass(frozen=True, eq=False)
class Ranking(RankedModels, Result):
    """Models compared by AIC on one alignment or many."""

    def _record(self) -> Record:
        return {
            "reference": self.reference,
            "models": as_rows(self.models),
            "fits": as_rows(self.fits),
            "failures": dict(self.failures),
            "notes": list(self.notes),
        }

    @staticmethod
    def _from_record(record: Record) -> Ranking:
        models = tuple(RankedModel(**row) for row in record["models"])
        fits = tuple(RankedFit(**row | {"tree": parse_newick(row["tree"])}) for row in record["fits"])
        return Ranking(models, fits, record["reference"], record["seed"], record["failures"], tuple(record["notes"]))

    @staticmethod
    def _summarize(record: Record) -> Summary:
        values = [("Reference", record["reference"])]
        if record["failures"]:
            values.append(("Left out", ", ".join(record["failures"])))
        has_one_alignment = len(record["fits"]) == len(record["models"])
        table = _table_of_fits(record["fits"]) if has_one_alignment else _table_of_models(record["models"])
        return Summary([*values, ("Seed", record["seed"])], [table])

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.pages import ranking_figures

        return ranking_figures(self)


def _table_of_fits(fits: list[Record]) -> list[list[str]]:
    rows = [["Model", "Log-likelihood", "AIC", "BIC", "Gain/site", "KH p"]]
    for fit in fits:
        scores = [f"{fit[key]:.2f}" for key in ("log_likelihood", "aic", "bic")]
        p_kh = "" if fit["p_kh"] is None else f"{fit['p_kh']:.4f}"
        rows.append([fit["model"], *scores, f"{fit['aic_gain_per_site']:.3f}", p_kh])
    return rows


def _table_of_models(models: list[Record]) -> list[list[str]]:
    rows = [["Model", "AIC gain/site", "Best", "Better (p < 0.01)", "Worse (p < 0.01)"]]
    for model in models:
        better = f"{model['n_better']} ({model['n_significantly_better']})"
        worse = f"{model['n_worse']} ({model['n_significantly_worse']})"
        rows.append([model["model"], f"{model['aic_gain_per_site']:.3f}", str(model["n_best"]), better, worse])
    return rows
