"""The files and the summary of `train`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

from mlmix.cli import records
from mlmix.cli.course import Course, Texts, title_of
from mlmix.cli.reporter import Reporter
from mlmix.data.lines import count
from mlmix.jobs.training import TrainJob
from mlmix.models.strings import format_model
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.progress import Progress
from mlmix.run.record import Record, Request, digest
from mlmix.training.results import TrainedClass, Training, model_text, nexus_text

_REPORT = (".html", ".curves.svg", ".classes.svg", ".matrices.svg")
_MOST_CLASSES_SHOWN = 20


class TrainCourse(Course):
    def __init__(
        self, job: TrainJob, paths: Sequence[str], report: bool, prefix: str | None, reporter: Reporter
    ) -> None:
        start = job.settings.start
        inputs = [*paths, *job.paths, *(() if isinstance(start, str) else records.files_read_for(start))]
        super().__init__(_request(job), [".model", ".nex", *_REPORT * report], inputs, prefix, reporter)
        self._job, self._title = job, title_of(paths)

    def plan(self) -> list[str]:
        self._pool, database = self._job.pool(), self._job.database
        data = f"{count(database.n_alignments, 'alignment')} of {count(database.n_sites, 'site')}"
        return [f"{count(self._job.settings.n_classes, 'class', 'classes')} from {data}"]

    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        return asdict(replace(self._job, seed=run["seed"]).run(progress, self._pool, checkpoint))

    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        self._training = _restore(record)
        texts = {".model": model_text(self._training), ".nex": nexus_text(self._training)}
        if not texts.keys() >= set(suffixes):
            from mlmix.report.training_page import training_report

            texts |= training_report(self._training, record, self._title)
        return texts.__getitem__

    def summary(self, record: Record) -> Iterator[tuple[str, object]]:
        training = self._training
        if len(training.classes) <= _MOST_CLASSES_SHOWN:
            rows = [[each.name, f"{each.weight:.4f}", f"{each.rate:.4f}"] for each in training.classes]
            self.reporter.table([["Class", "Weight", "Rate"], *rows])
        yield "Alignments", f"{training.n_alignments}, of {training.n_sites} sites"
        if training.failures:
            yield "Left out", len(training.failures)
        yield "Iterations", len(training.log_likelihood)
        yield "Log-likelihood", f"{training.log_likelihood[training.chosen_iteration - 1]:.2f}"
        yield "Under LG+G4", f"{training.lg_log_likelihood:.2f}"
        if training.validation_gain is not None:
            yield "Validation", f"{training.validation_gain:.4f} in AIC a site over LG+G4"
        yield "Seed", training.seed


def _request(job: TrainJob) -> Request:
    settings, start = job.settings, job.settings.start
    inputs = {"alignments": digest(job.database.digest, *job.class_names)}
    inputs |= {"validate": job.validation.digest} if job.validation else {}
    options = {
        "classes": settings.n_classes,
        "strategy": ",".join(settings.strategies),
        "kind": settings.kind,
        "start": start if isinstance(start, str) else format_model(start),
        "weights": "fitted" if settings.fit_weights else "fixed",
        **{name: getattr(settings, name) for name in ("restarts", "searches", "prior", "iterations", "tolerance")},
        **asdict(job.cleaning),
        "identity": job.cleaning.identity and list(job.cleaning.identity),
    }
    inputs |= {} if isinstance(start, str) else records.model_digest(start)
    return Request(job.command, "trained", job.seed, inputs, options)


def _restore(record: Record) -> Training:
    def tupled(kind: Any, stored: Record) -> Record:
        values = {field.name: stored[field.name] for field in fields(kind)}
        return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}

    classes = tuple(TrainedClass(**tupled(TrainedClass, each)) for each in record["classes"])
    return replace(Training(**tupled(Training, record)), classes=classes)
