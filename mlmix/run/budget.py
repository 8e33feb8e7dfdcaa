"""Adds up the memory that the parts of an analysis report, and picks the threads, processes and cache that fit.

None of these choices changes a result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mlmix.errors import InputError
from mlmix.run.machine import address_limits, available_memory, resident_memory
from mlmix.run.pool import Pool
from mlmix.run.resources import MB, Resources, format_size

# Library code that is first loaded during the work.
_CODE_BYTES = 3 * MB
# The stack and heap of each thread after the first.
_THREAD_BYTES = MB
# The library that runs local workers, and the two processes with which it tracks their resources.
LOCAL_POOL_BYTES = 50 * MB
# A process that has local workers runs two more threads, which feed and manage them.
_LOCAL_POOL_THREADS = 2
_DASK_CLIENT_BYTES = 40 * MB
# The heap's fragmentation, as a proportion of what is allocated.
_FRAGMENTATION = 0.1
# The proportion of the memory that the work has freed which its outputs may be unable to reuse.
_NOT_REUSED = 0.3
# Even a small run may load the report's libraries, and touch more of those for linear algebra.
_LEAST_MARGIN = 7 * MB
# malloc maps a larger block by itself, and gives it back to the system when it is freed.
LARGEST_IN_HEAP = 32 * MB
# A cap must hold even if all needs peak at once. Most runs take this proportion of that sum.
_TYPICAL = 0.8


class Need(NamedTuple):
    """The bytes that one part of the work takes.

    Shared memory adds up over the parts. A thread does one part at a time, so only its largest workspace and its
    largest arrays count.
    """

    shared: float = 0
    workspace: float = 0  # of each thread, which keeps it from call to call
    arrays: float = 0  # of each thread, during a call
    returned: float = 0  # as much of the workspace as surely goes back to the system when it is freed


class StageNeeds(NamedTuple):
    """What one stage of an analysis adds to a process that has read its input."""

    threads: int  # that it can keep busy
    data: float  # held throughout
    work: Sequence[Need]
    outputs: Sequence[Need]  # computed when the work has freed its memory
    results: float  # of many tasks, which the main process holds together
    cache: float  # saves time, and may be given less
    remedy: str  # how a user can make the stage smaller, as in "use fewer sites"

    @property
    def most(self) -> float:
        """The bytes that a cap must allow, without the cache."""
        total = self._total(_NOT_REUSED)
        return _CODE_BYTES + self.results + total + max(_FRAGMENTATION * total, _LEAST_MARGIN)

    @property
    def typical(self) -> float:
        """The bytes that most runs take, without the cache."""
        return _TYPICAL * (_CODE_BYTES + self.results + (1 + _FRAGMENTATION) * self._total(0.0))

    def _total(self, not_reused: float) -> float:
        work, outputs = self._add(self.work), self._add(self.outputs)
        left_in_heap = work - self.threads * max((need.returned for need in self.work), default=0)
        peak = max(work, outputs) + not_reused * min(left_in_heap, outputs)
        return self.data + (self.threads - 1) * _THREAD_BYTES + peak

    def _add(self, needs: Sequence[Need]) -> float:
        workspace = max((need.workspace for need in needs), default=0)
        arrays = max((need.arrays for need in needs), default=0)
        return sum(need.shared for need in needs) + self.threads * (workspace + arrays)


# From a number of threads to the needs of the stages, in the order in which they run.
Workload = Callable[[int], Sequence[StageNeeds]]


class Allowance(NamedTuple):
    threads: int
    cache_bytes: float
    peak: float  # predicted, for the process and its local workers


def choose_threads(workload: Workload, threads: int, cap: int | None) -> Allowance:
    """As many of the threads as fit, and then as large a cache as fits. Work that fits on none is refused."""
    limit = cap or available_memory()
    held = resident_memory()
    for n_threads in range(threads, 0, -1):
        stages = workload(n_threads)
        growth = max(stage.most for stage in stages)
        if held + growth <= limit and has_address_space(growth, n_threads):
            # The cache is for the last stage, but what earlier ones freed may not have left the process.
            spare = min(limit - held, _address_space(n_threads)) - growth
            cache = min(max(stage.cache for stage in stages), spare / (1 + _FRAGMENTATION))
            typical = max(*(stage.typical for stage in stages), stages[-1].typical + cache)
            return Allowance(n_threads, cache, max(held + typical, resident_memory(peak=True)))
    if held + growth <= limit:
        check_address_space(growth)
    problem = f"This analysis needs {format_size(held + growth)} of memory on one thread"
    remedy = stages[-1].remedy
    if stages[-1].results > growth / 2:
        remedy = "use fewer alignments, trees or replicates, whose results take most of it"
    if cap:
        raise InputError(f"{problem}, more than the cap of {format_size(cap)}. Raise --memory, or {remedy}.")
    raise InputError(
        f"{problem}, but {format_size(limit)} are available. Free some, {remedy}, or insist with --memory."
    )


def choose_pool(workload: Workload, resources: Resources, threads_a_task: int) -> tuple[Pool, Allowance]:
    """As many processes as fit, for tasks that each run any of the stages on up to `threads_a_task` threads."""
    threads, cap, scheduler = resources
    if scheduler is not None:
        results = max(stage.results for stage in workload(1))
        if cap and (needed := resident_memory() + _DASK_CLIENT_BYTES + results) > cap:
            raise InputError(
                f"Dask's client and the results need {format_size(needed)} of memory on this machine, more than the "
                f"cap of {format_size(cap)}. Raise --memory."
            )
        return Pool(threads, scheduler=scheduler), Allowance(threads, math.inf, resident_memory(peak=True) + results)

    def without_results(n_threads: int) -> list[StageNeeds]:
        return [stage._replace(results=0) for stage in workload(n_threads)]

    main = choose_threads(workload, threads, cap)
    worker = choose_threads(without_results, min(threads, threads_a_task), cap)
    room = (cap or available_memory()) * _TYPICAL - main.peak - LOCAL_POOL_BYTES
    processes = min(threads // worker.threads, int(room // worker.peak))
    # The shell's limits apply to each process separately, and a worker needs no more than the main process.
    main_fits = has_address_space(main.peak / _TYPICAL - resident_memory(), main.threads, with_workers=True)
    if processes < 2 or not main_fits:
        return Pool(main.threads), main
    peak = main.peak + LOCAL_POOL_BYTES + processes * worker.peak
    return Pool(main.threads, processes, worker.threads), main._replace(peak=peak)


def has_address_space(growth: float, threads: int = 1, *, with_workers: bool = False) -> bool:
    """Whether the shell's limits let the process grow by so many bytes."""
    return growth <= _address_space(threads + _LOCAL_POOL_THREADS if with_workers else threads)


def check_address_space(growth: float) -> None:
    """Refuse work that the shell's limits would end even on one thread. No --memory can lift them."""
    for limit in address_limits():
        if (lack := growth - limit.room(1)) > 0:
            raise InputError(
                f"This analysis needs {format_size(limit.size + lack)} of address space on one thread, but "
                f"`{limit.name}` allows {limit.size // MB} MB. Raise that limit, or use fewer sites."
            )


def _address_space(n_threads: int) -> float:
    """The bytes that the shell's limits leave for arrays, once so many threads have reserved theirs."""
    return min((limit.room(n_threads) for limit in address_limits()), default=math.inf)
