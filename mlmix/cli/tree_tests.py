"""The files and the summary of `test-trees`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mlmix.cli import records
from mlmix.cli.course import Course, Texts
from mlmix.cli.extras import site_likelihoods
from mlmix.cli.reporter import Reporter
from mlmix.compare.topologies import CompareJob
from mlmix.jobs.analysis import outputs_budget
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.progress import Progress
from mlmix.run.record import Record
from mlmix.run.tables import table

_REJECTED = 0.05


class TreeTests(Course):
    def __init__(
        self, job: CompareJob, paths: Sequence[str], site_lnl: bool, prefix: str | None, reporter: Reporter
    ) -> None:
        suffixes = [".tsv", ".trees", *[".sitelh"] * site_lnl]
        inputs = [*paths, *records.files_read_for(job.problem.model)]
        super().__init__(records.tree_test_request(job), suffixes, inputs, prefix, reporter)
        self._job, self._problem = job, job.problem

    def plan(self) -> list[str]:
        self._pool = self._job.pool(sites=".sitelh" in self.suffixes)
        self._problem = self._problem.on_threads(self._pool[0].threads)
        return [f"{len(self._job.trees)} trees under {self.request.model}"]

    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        comparison = replace(self._job, seed=run["seed"]).run(progress, *self._pool, checkpoint)
        alignment = self._job.problem.alignment
        return {"n_taxa": alignment.n_taxa, "n_sites": alignment.n_sites, "trees": records.as_rows(comparison.trees)}

    def prepare_for_files(self, record: Record) -> None:
        self._problem = self._problem.on_threads(outputs_budget(self._problem, sites=True, ancestors=False).threads)

    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        trees = record["trees"]
        fits = (records.restore_result(self._problem, record | tree | {"n_parameters": 0}) for tree in trees)
        names = [f"Tree{number}" for number in range(1, len(trees) + 1)]
        return {
            ".tsv": table([tree | {"tree": number} for number, tree in enumerate(trees, start=1)], first="tree"),
            ".trees": [tree["tree"] + "\n" for tree in trees],
            ".sitelh": site_likelihoods(names, record["n_sites"], (fit.sites() for fit in fits)),
        }.__getitem__

    def summary(self, record: Record) -> Iterator[tuple[str, object]]:
        rows = [["Tree", "Log-likelihood", "Delta", "RELL", "p KH", "p SH", "p AU", ""]]
        for number, tree in enumerate(record["trees"], start=1):
            remark = f"as tree {tree['same_as']}" if tree["same_as"] else "rejected" * (tree["p_au"] < _REJECTED)
            values = [f"{tree[key]:.3f}" for key in ("log_likelihood", "delta")]
            shares = [f"{tree[key]:.4f}" for key in ("rell", "p_kh", "p_sh", "p_au")]
            rows.append([str(number), *values, *shares, remark])
        self.reporter.table(rows)
        yield "Rejected", f"where p AU < {_REJECTED:g}"
        yield "Model", self.request.model
        yield "Seed", record["seed"]
