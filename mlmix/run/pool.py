"""Spreads independent tasks over local processes or a Dask cluster, and keeps their outcomes in a checkpoint."""

from __future__ import annotations

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from mlmix._version import __version__
from mlmix.errors import InputError, collecting_warnings
from mlmix.likelihood.workers import instruction_set, using_instruction_set
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State
from mlmix.run.files import read_scratch
from mlmix.run.progress import Progress, Update

if TYPE_CHECKING:
    from mlmix.run.cluster import Cluster

# From a number of threads and a checkpoint to an outcome. A task carries its data, and opens no file.
Task = Callable[[int, Checkpoint], State]


@dataclass(frozen=True)
class OnFile:
    """A task whose first argument is the content of a file that many tasks need. A cluster is sent it once."""

    path: Path
    work: Callable[[bytes, int, Checkpoint], State]

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        return self.work(read_scratch(self.path), threads, checkpoint)


@dataclass(frozen=True)
class Pool:
    threads: int  # for a task that runs in this process
    processes: int = 1
    threads_each: int = 1
    scheduler: str | None = None
    cluster: Cluster | None = None

    @contextmanager
    def connected(self) -> Iterator[Pool]:
        """A pool that stays with its cluster, if it has one, from run to run."""
        if self.scheduler is None or self.cluster:
            yield self
        else:
            from mlmix.run.cluster import cluster_at

            with cluster_at(self.scheduler) as cluster:
                yield replace(self, cluster=cluster)

    def check(self) -> None:
        """Refuse a scheduler that does not answer."""
        if self.scheduler is not None:
            from mlmix.run.cluster import connect

            connect(self.scheduler).close()

    def run(self, stage: str, tasks: Mapping[str, Task], progress: Progress, checkpoint: Checkpoint) -> list[State]:
        """The outcomes in order, each with its task's `warnings`. Tasks start in order, so put the longest first."""
        parts = {name: checkpoint.part(name) for name in tasks}
        outcomes = {name: part.state for name, part in parts.items() if part.state is not None}
        pending = {name: task for name, task in tasks.items() if name not in outcomes}
        progress(Update(stage, done=len(outcomes), total=len(tasks)))
        with closing(self._finish(pending, parts)) as finished:
            for name, outcome in finished:
                outcomes[name] = outcome
                parts[name].keep(outcome)
                progress(Update(stage, done=len(outcomes), total=len(tasks)))
        return [outcomes[name] for name in tasks]

    def _finish(
        self, tasks: Mapping[str, Task], parts: Mapping[str, Checkpoint]
    ) -> Generator[tuple[str, State], None, None]:
        processes = min(self.processes, len(tasks))
        if processes > 1 or (tasks and self.scheduler is not None):
            threads = self.threads_each if self.scheduler is None else 1
            parcels = [_Parcel(name, task, threads, instruction_set(), __version__) for name, task in tasks.items()]
            with self.connected() as pool:
                yield from _spread(parcels, processes, pool.cluster)
        else:
            for name, task in tasks.items():
                yield name, _perform(task, self.threads, parts[name].part("work"))


def _perform(task: Task, threads: int, checkpoint: Checkpoint) -> State:
    with collecting_warnings() as said, threadpool_limits(1, "blas"):
        return task(threads, checkpoint) | {"warnings": said}


@dataclass(frozen=True, repr=False)
class _Parcel:
    """A task, with all else that its outcome depends on."""

    name: str
    task: Task
    threads: int
    instruction_set: str
    version: str

    def __call__(self, content: bytes | None = None) -> tuple[str, State]:
        if self.version != __version__:
            raise InputError(f"A worker has mlmix {__version__}, but this is {self.version}. Install the same on all.")
        task = partial(self.task.work, content) if content and isinstance(self.task, OnFile) else self.task
        with using_instruction_set(self.instruction_set):
            return self.name, _perform(task, self.threads, NO_CHECKPOINT)


def _spread(parcels: list[_Parcel], processes: int, cluster: Cluster | None) -> Iterator[tuple[str, State]]:
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    def files_of(task: Task) -> list[Path]:
        return [task.path] if cluster and isinstance(task, OnFile) else []

    options: dict[str, Any] = (
        # The scheduler gets every task at once, and repeats those of a lost worker.
        {"backend": cluster, "n_jobs": 2, "pre_dispatch": "all"}
        if cluster
        else {"backend": "loky", "n_jobs": processes, "initializer": _serve, "initargs": (os.getpid(),)}
    )
    parallel = Parallel(return_as="generator_unordered", batch_size=1, max_nbytes=None, **options)
    outcomes = parallel(delayed(parcel)(*files_of(parcel.task)) for parcel in parcels)
    try:
        for outcome in outcomes:  # noqa: UP028, since `yield from` would close it outside the filter below
            yield outcome
    except TerminatedWorkerError:
        raise InputError(
            "A worker process was killed, perhaps for lack of memory. Repeat the run with fewer --threads."
        ) from None
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the tasks that an interruption cancels
            outcomes.close()


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
