"""The files and the summary of `rank`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from mlmix.cli import records
from mlmix.cli.course import Course, Texts, title_of
from mlmix.cli.reporter import Reporter
from mlmix.compare.ranking import RankJob
from mlmix.compare.results import Ranking
from mlmix.data.lines import count
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.progress import Progress
from mlmix.run.record import Record
from mlmix.run.tables import table

_REPORT = (".html", ".gains.svg", ".counts.svg")


class RankCourse(Course):
    def __init__(
        self, job: RankJob, paths: Sequence[str], tree: str | None, report: bool, prefix: str | None, reporter: Reporter
    ) -> None:
        inputs = [*paths, *(entry.path for entry in job.entries.loaded if entry.path), *filter(None, [tree])]
        inputs += [path for candidate in job.candidates for path in records.files_read_for(candidate.model)]
        super().__init__(records.ranking_request(job), [".tsv", ".trees", *_REPORT * report], inputs, prefix, reporter)
        self._job, self._title = job, title_of(paths)

    def plan(self) -> list[str]:
        self._pool, job = self._job.pool(), self._job
        return [f"{count(len(job.candidates), 'model')} on {count(len(job.entries.loaded), 'alignment')}"]

    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        return records.ranking_results(replace(self._job, seed=run["seed"]).run(progress, self._pool, checkpoint))

    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        self._ranking = records.restore_ranking(record, record["seed"])
        texts: dict[str, Iterable[str]] = {
            ".tsv": table(record["fits"], without=["tree"]),
            ".trees": (fit["tree"] + "\n" for fit in record["fits"]),
        }
        if not texts.keys() >= set(suffixes):
            from mlmix.report.pages import ranking_report

            texts |= ranking_report(self._ranking, self._job.candidates, record, self._title)
        return texts.__getitem__

    def summary(self, record: Record) -> Iterator[tuple[str, object]]:
        self.reporter.table(_table(self._ranking))
        yield "Reference", record["reference"]
        if self._job.entries.failures:
            yield "Left out", ", ".join(self._job.entries.failures)
        yield "Seed", record["seed"]


def _table(ranking: Ranking) -> list[list[str]]:
    if len(ranking.fits) == len(ranking.models):
        return [["Model", "Log-likelihood", "AIC", "BIC", "Gain/site", "KH p"]] + [
            [
                fit.model,
                *(f"{value:.2f}" for value in (fit.log_likelihood, fit.aic, fit.bic)),
                f"{fit.aic_gain_per_site:.3f}",
                "" if fit.p_kh is None else f"{fit.p_kh:.4f}",
            ]
            for fit in ranking.fits
        ]
    return [["Model", "AIC gain/site", "Best", "Better (p < 0.01)", "Worse (p < 0.01)"]] + [
        [
            model.model,
            f"{model.aic_gain_per_site:.3f}",
            str(model.n_best),
            f"{model.n_better} ({model.n_significantly_better})",
            f"{model.n_worse} ({model.n_significantly_worse})",
        ]
        for model in ranking.models
    ]
