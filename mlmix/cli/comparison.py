"""The course of `bayes cv` and `bayes factor`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mlmix.bayes.sources import sources_of
from mlmix.cli.course import Course, Texts, title_of
from mlmix.cli.reporter import Reporter
from mlmix.cli.sampling import contact_lines, digests_of, files_given, files_of
from mlmix.data.lines import count
from mlmix.jobs.adequacy import ComparisonJob
from mlmix.jobs.sampling import Given
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.prefix import default_prefix
from mlmix.run.progress import Progress
from mlmix.run.record import Record

_COLUMNS = {
    "bayes cv": {"score": "Score", "error": "Error", "sd": "SD"},
    "bayes factor": {
        "log_bayes_factor": "Log Bayes factor",
        "error": "Error",
        "log_marginal_likelihood": "Log marginal",
        "marginal_error": "Its error",
    },
}


class ComparisonCourse(Course):
    def __init__(
        self, job: ComparisonJob, alignment: str, given: Given, report: bool, prefix: str | None, reporter: Reporter
    ) -> None:
        self._job, self._title, self._samplers = job, title_of([alignment]), list(job.samplers.values())
        inputs = [alignment, *files_given(given), *(file for each in self._samplers for file in files_of(each.model))]
        prefix = default_prefix(alignment, job.command.split()[-1]) if prefix is None else prefix
        figures = [".html", ".models.svg", *[".beta.svg"] * (given.structure is not None)]
        super().__init__(job.request(digests_of(*self._samplers)), figures * report, inputs, prefix, reporter)

    def plan(self) -> list[str]:
        self._pool, alignment = self._job.pool(), self._samplers[0].alignment
        self._pool.check()
        data = f"{count(alignment.n_taxa, 'taxon', 'taxa')} and {count(alignment.n_sites, 'site')}"
        return [*contact_lines(*self._samplers), f"{count(len(self._samplers), 'model')} on {data}: {self._job.effort}"]

    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        return self._job.run(run["seed"], self._pool, progress, checkpoint)

    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        if not suffixes:
            return dict[str, str]().__getitem__
        from mlmix.report.adequacy_pages import comparison_report

        sources = [sources_of(each.model) for each in self._samplers]
        return comparison_report(record, self._title, sources, contact_lines(*self._samplers)).__getitem__

    def summary(self, record: Record) -> Iterator[tuple[str, object]]:
        columns = _COLUMNS[record["command"]]
        rows = [[row["model"], *(f"{row[key]:.2f}" for key in columns)] for row in record["models"]]
        self.reporter.table([["Model", *columns.values()], *rows])
        yield "Reference", record["models"][0]["model"]
        yield "Seed", record["seed"]
