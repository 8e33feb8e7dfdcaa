"""The result of `train`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from mlmix.jobs.base.result import Result, Summary
from mlmix.run.record import Record
from mlmix.training.results import TrainedClass, TrainedMixture

_MOST_CLASSES_SHOWN = 20


@dataclass(frozen=True, eq=False)
class Training(TrainedMixture, Result):
    """A mixture learnt from alignments. Gains are in AIC per site over LG+G4, not counting the trained values."""

    def _record(self) -> Record:
        return asdict(self)

    @staticmethod
    def _from_record(record: Record) -> Training:
        def with_tuples(kind: Any, stored: Record) -> Record:
            values = {field.name: stored[field.name] for field in fields(kind)}
            return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}

        classes = tuple(TrainedClass(**with_tuples(TrainedClass, each)) for each in record["classes"])
        return replace(Training(**with_tuples(Training, record)), classes=classes)

    @staticmethod
    def _summarize(record: Record) -> Summary:
        training = Training._from_record(record)
        values: list[tuple[str, object]] = [("Alignments", f"{training.n_alignments}, of {training.n_sites} sites")]
        if training.failures:
            values.append(("Left out", len(training.failures)))
        values += [
            ("Iterations", len(training.log_likelihood)),
            ("Log-likelihood", f"{training.log_likelihood[training.chosen_iteration - 1]:.2f}"),
            ("Under LG+G4", f"{training.lg_log_likelihood:.2f}"),
        ]
        if training.validation_gain is not None:
            values.append(("Validation", f"{training.validation_gain:.4f} in AIC a site over LG+G4"))
        rows = [[each.name, f"{each.weight:.4f}", f"{each.rate:.4f}"] for each in training.classes]
        tables = [[["Class", "Weight", "Rate"], *rows]] if len(rows) <= _MOST_CLASSES_SHOWN else []
        return Summary([*values, ("Seed", training.seed)], tables)

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.training_page import training_figures

        return training_figures(self)
