"""The course of `bayes check`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mlmix.cli.course import Course, Texts
from mlmix.cli.reporter import Reporter
from mlmix.cli.sampling import digests_of
from mlmix.data.lines import count, list_names
from mlmix.errors import InputError
from mlmix.jobs.checking import CheckJob
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.prefix import CHECKPOINT, RECORD
from mlmix.run.progress import Progress
from mlmix.run.record import Record

_FIGURES = ".html", ".statistics.svg", ".taxa.svg", ".saturation.svg"
_BIASED_Z = 3


class CheckCourse(Course):
    def __init__(
        self, job: CheckJob, run: str, clades: str | None, report: bool, prefix: str | None, reporter: Reporter
    ) -> None:
        self._job, request = job, job.request()
        now = digests_of(job.sampler)
        if any(now.get(role) != request.inputs.get(role) for role in ("model_file", "potential")):
            raise InputError(f"A file of the model {request.model} has changed since the run. Put it back as it was.")
        # The run's record or checkpoint lists its chains, which would go with it if it were replaced.
        inputs = [run + RECORD, run + CHECKPOINT, *(chain.name for chain in job.chains), *filter(None, [clades])]
        super().__init__(request, _FIGURES * report, inputs, f"{run}.check" if prefix is None else prefix, reporter)

    def plan(self) -> list[str]:
        self._pool = self._job.pool()
        self._pool.check()
        return [f"{self.request.model}: replicates from {count(len(self._job.samples), 'sample')}"]

    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        return self._job.run(self._pool, progress, checkpoint)

    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        if not suffixes:
            return dict[str, str]().__getitem__
        from mlmix.report.adequacy_pages import check_report

        return check_report(record, self._job.description["title"], self._job.description["sources"]).__getitem__

    def summary(self, record: Record) -> Iterator[tuple[str, object]]:
        rows = [
            [
                name,
                f"{each['observed']:.4g}",
                f"{each['mean']:.4g}",
                "" if each["z"] is None else f"{round(each['z'], 1) + 0.0:.1f}",
                f"{each['p']:.3f}",
            ]
            for name, each in record["statistics"].items()
        ]
        self.reporter.table([["Statistic", "Observed", "Predicted", "z", "p"], *rows])
        scores = {name: each["z"] or 0 for name, each in record["composition_by_taxon"].items()}
        biased = sorted((name for name in scores if scores[name] > _BIASED_Z), key=lambda name: -scores[name])
        yield "Model", record["model"]
        yield f"Taxa with z > {_BIASED_Z}", list_names(biased) or "none"
        yield "Seed", record["seed"]
