"""One gene's run of `infer`, as a task that a process or a cluster can be sent."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from mlmix.errors import InputError, collecting_warnings
from mlmix.jobs.base.command import Command
from mlmix.jobs.base.journal import Journal
from mlmix.jobs.infer import InferJob, InferOptions
from mlmix.jobs.trees.result import FitResult
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.files import read_scratch, replacing
from mlmix.run.progress import silent
from mlmix.run.record import Record
from mlmix.run.resources import Resources
from mlmix.run.scratch import scratch_folder


class GeneJob(InferJob):
    """Its inputs are objects, and it has no log, so it needs no file of the machine that made it."""

    keeps_log = False

    def __init__(self, name: str, options: InferOptions, resources: Resources) -> None:
        super().__init__(options, resources, ExitStack())
        self._name, self.warnings = name, list[str]()

    @property
    def title(self) -> str:
        return self._name

    def other_inputs(self) -> Iterable[str]:
        return ()

    def record(self, result: FitResult) -> Record:
        return super().record(result) | {"gene": self._name, "warnings": list(dict.fromkeys(self.warnings))}


@dataclass(frozen=True, eq=False)
class GeneTask:
    """The outcome has the run's `files` by suffix, or its `record` if no files are kept, or else its `failure`."""

    job: GeneJob
    notes: Sequence[str]  # on its alignment
    stored: Mapping[str, bytes] | None  # the files of an earlier run that this one adds to

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        job = self.job
        job.resources, job.problem = job.resources._replace(threads=threads), job.problem.on_threads(threads)
        try:
            with collecting_warnings() as job.warnings:
                job.warnings += self.notes
                if self.stored is None:
                    return {"record": job.request.record(job.options.seed, job.record(job.run_in_memory(silent)))}
                return {"files": self._run_on_copies(self.stored)}
        except InputError as error:
            return {"failure": str(error)}

    def _run_on_copies(self, stored: Mapping[str, bytes]) -> dict[str, bytes]:
        with ExitStack() as stack:
            folder, journal = scratch_folder(stack), Journal()
            journal.warnings = self.job.warnings
            for suffix, content in stored.items():
                with replacing(folder / f"gene{suffix}") as file:
                    file.write(content)
            Command(self.job, str(folder / "gene"), journal, force=False, refresh=True).carry_out()
            return {path.name.removeprefix("gene"): read_scratch(path) for path in folder.glob("gene.*")}
