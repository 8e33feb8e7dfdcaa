"""Runs long tasks in slices of time, so that they can stop at a deadline and go on later from where they were."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass

from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.deadline import LONGEST_TASK_SECONDS, NO_DEADLINE, Deadline, OutOfTime
from mlmix.run.pool import Pool, Task
from mlmix.run.progress import Progress, ProgressUpdate


class _SliceEnded(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Slice:
    """A task that resumes from a snapshot, and stops at its first checkpoint after so many seconds."""

    task: Task
    snapshot: State
    seconds: float
    latest: float  # the deadline on the wall clock, which other processes share; it cuts short a late slice

    def __call__(self, threads: int, _: Checkpoint) -> State:
        end = Deadline.after(min(self.seconds, self.latest - time.time()))

        def stop_if_late() -> None:
            if end.has_passed:
                raise _SliceEnded

        checkpoint = Checkpoint(self.snapshot, stop_if_late)
        try:
            return {"outcome": self.task(threads, checkpoint)}
        except _SliceEnded:
            return {"snapshot": checkpoint.snapshot()}


def run_until(
    deadline: Deadline, pool: Pool, stage: str, tasks: Mapping[str, Task], progress: Progress, checkpoint: Checkpoint
) -> list[State]:
    """As `Pool.run`, and with the same checkpoint, but it raises OutOfTime if the deadline comes first.

    Each call gets some work done, however little time is left.
    """
    if deadline == NO_DEADLINE:
        return pool.run(stage, tasks, progress, checkpoint)
    parts = {name: checkpoint.part(name) for name in tasks}
    outcomes = {name: part.state for name, part in parts.items() if part.state is not None}
    works = {name: part.part("work") for name, part in parts.items() if name not in outcomes}
    snapshots = {name: work.snapshot() for name, work in works.items()}
    while snapshots:
        progress(ProgressUpdate(stage, done=len(outcomes), total=len(tasks)))
        # A cluster may have a single worker, which then takes the tasks in turn.
        n_turns = -(-len(snapshots) // pool.processes)
        seconds = min(deadline.seconds_left / n_turns, LONGEST_TASK_SECONDS)
        latest = time.time() + deadline.seconds_left
        slices = {name: _Slice(tasks[name], snapshot, seconds, latest) for name, snapshot in snapshots.items()}
        for name, found in pool.as_finished(slices, deadline):
            if "snapshot" in found:
                snapshots[name] = found["snapshot"]
                works[name].restore(found["snapshot"])
            else:
                del snapshots[name]
                outcomes[name] = found["outcome"] | {"warnings": found["warnings"]}
                parts[name].keep(outcomes[name])
        if snapshots and deadline.has_passed:
            raise OutOfTime(stage[0].lower() + stage[1:])
    return [outcomes[name] for name in tasks]
