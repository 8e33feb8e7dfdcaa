"""Spreads independent tasks over local processes or a Dask cluster, and keeps their outcomes in a checkpoint."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from mlmix._version import __version__
from mlmix.errors import InputError, collecting_warnings
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State
from mlmix.run.deadline import NO_DEADLINE, Deadline
from mlmix.run.files import read_scratch
from mlmix.run.instruction_set import instruction_set, using_instruction_set
from mlmix.run.processes import Processes, local_processes
from mlmix.run.progress import Progress, ProgressUpdate

if TYPE_CHECKING:
    from mlmix.run.cluster import Cluster

# A task takes a number of threads and a checkpoint, and returns its outcome. It carries its data, and opens no file.
Task = Callable[[int, Checkpoint], State]

_WATCH_SECONDS = 1.0


@dataclass(frozen=True)
class OnFile:
    """A task whose first argument is the content of a file that many tasks need. A cluster is sent it once."""

    path: Path
    work: Callable[[bytes, int, Checkpoint], State]

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        return self.work(read_scratch(self.path), threads, checkpoint)


class TasksOnDemand(Mapping[str, Task]):
    """Tasks that are too large to exist all at once. Each is made from its number when its turn comes."""

    def __init__(self, numbers: Mapping[str, int], make: Callable[[int], Task]) -> None:
        self._numbers, self._make = numbers, make

    def __getitem__(self, name: str) -> Task:
        return self._make(self._numbers[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


@dataclass(frozen=True)
class Pool:
    """Where tasks run: on the cluster of `scheduler`, or else in local processes, or in this process alone."""

    threads: int  # for a task that runs in this process
    processes: int = 1
    threads_each: int = 1  # for a task in a local worker
    scheduler: str | None = None
    workers: Cluster | Processes | None = None

    @contextmanager
    def connected(self) -> Iterator[Pool]:
        """A pool that keeps its cluster, or its local processes, from run to run until the context ends."""
        if self.workers:
            yield self
        elif self.scheduler is not None:
            from mlmix.run.cluster import cluster_at

            with cluster_at(self.scheduler) as cluster:
                yield replace(self, workers=cluster)
        # A daemon, such as a worker of multiprocessing.Pool, may not have children.
        elif self.processes == 1 or multiprocessing.current_process().daemon:
            yield replace(self, processes=1)
        else:
            with local_processes(self.processes) as processes:
                yield replace(self, workers=processes)

    def stop_processes(self) -> None:
        """Free the memory of local workers. The next task starts them again."""
        if isinstance(self.workers, Processes):
            self.workers.stop(at_once=False)

    def check(self) -> None:
        """Refuse a scheduler that does not answer."""
        if self.scheduler is not None:
            from mlmix.run.cluster import connect

            connect(self.scheduler).close()

    def run(self, stage: str, tasks: Mapping[str, Task], progress: Progress, checkpoint: Checkpoint) -> list[State]:
        """The outcomes in order, each with its task's `warnings`. Tasks start in order, so put the longest first."""
        parts = {name: checkpoint.part(name) for name in tasks}
        outcomes = {name: part.state for name, part in parts.items() if part.state is not None}
        pending = {name: part for name, part in parts.items() if name not in outcomes}
        progress(ProgressUpdate(stage, done=len(outcomes), total=len(tasks)))
        with closing(self._finish(tasks, pending, NO_DEADLINE)) as finished:
            for name, outcome in finished:
                outcomes[name] = outcome
                parts[name].keep(outcome)
                progress(ProgressUpdate(stage, done=len(outcomes), total=len(tasks)))
        return [outcomes[name] for name in tasks]

    def as_finished(self, tasks: Mapping[str, Task], deadline: Deadline) -> Generator[tuple[str, State], None, None]:
        """The names and outcomes of short tasks. It raises OutOfTime if a cluster keeps them waiting too long."""
        return self._finish(tasks, dict.fromkeys(tasks, NO_CHECKPOINT), deadline)

    def _finish(
        self, tasks: Mapping[str, Task], pending: Mapping[str, Checkpoint], deadline: Deadline
    ) -> Generator[tuple[str, State], None, None]:
        """A task is looked up only when its turn comes, so the mapping may make its tasks on demand."""
        if not pending:
            return
        with replace(self, processes=min(self.processes, len(pending))).connected() as pool:
            if pool.workers and (pool.processes > 1 or self.scheduler is not None):
                threads = self.threads_each if self.scheduler is None else 1
                parcels = (_Parcel(name, tasks[name], threads, instruction_set(), __version__) for name in pending)
                yield from _spread(parcels, pool.workers, deadline)
            else:
                for name, part in pending.items():
                    yield name, _perform(tasks[name], self.threads, part.part("work"))


def _perform(task: Task, threads: int, checkpoint: Checkpoint) -> State:
    with collecting_warnings() as warnings, threadpool_limits(1, "blas"):
        return task(threads, checkpoint) | {"warnings": warnings}


@dataclass(frozen=True, repr=False)
class _Parcel:
    """A task as it is sent to a worker, with the instruction set and the version that its outcome depends on."""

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


def _spread(
    parcels: Iterable[_Parcel], workers: Cluster | Processes, deadline: Deadline
) -> Iterator[tuple[str, State]]:
    """Submit the parcels, and yield their outcomes in the order in which they finish."""
    # The futures are held until they finish, since Dask drops a task whose future is gone.
    waiting: set[Any] = set()
    finished: SimpleQueue[Any] = SimpleQueue()

    def next_outcome() -> tuple[str, State]:
        while True:
            try:
                future = finished.get(timeout=_WATCH_SECONDS)
            except Empty:
                workers.watch(deadline)
            else:
                waiting.remove(future)
                return workers.result(future)

    for parcel in parcels:
        future = workers.submit(parcel, parcel.task.path if isinstance(parcel.task, OnFile) else None)
        waiting.add(future)
        future.add_done_callback(finished.put)
        if len(waiting) >= workers.most_waiting:
            yield next_outcome()
    while waiting:
        yield next_outcome()
