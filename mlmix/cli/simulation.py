"""The file and the summary of `simulate`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mlmix.cli import records
from mlmix.cli.course import Course, Texts
from mlmix.cli.reporter import Reporter
from mlmix.data.contacts import structure_file
from mlmix.jobs.simulation import SimulateJob
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.progress import Progress
from mlmix.run.record import Record


class Simulation(Course):
    """The alignment follows from the seed, so it is simulated when its file is written."""

    keeps_log = False

    def __init__(
        self, job: SimulateJob, tree: str, structure: str | None, prefix: str | None, reporter: Reporter
    ) -> None:
        inputs = [tree, *records.files_read_for(job.model)]
        if job.potential and structure:
            inputs += [*job.potential.files, str(structure_file(structure)[0])]
        super().__init__(records.simulation_request(job), [".fasta"], inputs, prefix, reporter)
        self._job = job

    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        return records.simulation_results(self._job)

    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        job = replace(self._job, seed=record["seed"])
        return lambda _: job.run().alignment.fasta()

    def summary(self, record: Record) -> Iterator[tuple[str, object]]:
        yield "Alignment", f"{self._job.tree.n_tips} taxa, {self._job.n_sites} sites"
        yield "Model", self.request.model
        yield "Seed", record["seed"]
