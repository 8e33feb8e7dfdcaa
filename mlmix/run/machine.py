"""How many CPUs and how much memory this process may use."""

from __future__ import annotations

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# A thread reserves a heap from glibc's malloc, a buffer from OpenBLAS, and a stack.
_ARENA, _BLAS_BUFFER, _UNLIMITED_STACK = 64 * 2**20, 33 * 2**20, 8 * 2**20


def available_cpus() -> int:
    """The CPUs in the affinity mask, or fewer where a container or SLURM grants fewer."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, _slurm_cpus() or allowed, *cgroup_quotas(_MEMBERSHIP, _MOUNT)])


def available_memory() -> int:
    """The bytes that this process may grow to: what it has and the machine has free, or less if it is granted less."""
    free = _kilobyte_field("/proc/meminfo", "MemAvailable")
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    machine = physical if free is None else free + resident_memory()
    return min([machine, _slurm_memory() or machine, *cgroup_memory_limits(_MEMBERSHIP, _MOUNT)])


def _slurm_cpus() -> int:
    return _count_in("SLURM_CPUS_PER_TASK") or _count_in("SLURM_CPUS_ON_NODE")


def _slurm_memory() -> int:
    """The job's bytes, which not every cluster enforces with a control group. Zero is no limit, as in `--mem=0`."""
    return 2**20 * (_count_in("SLURM_MEM_PER_NODE") or _count_in("SLURM_MEM_PER_CPU") * (_slurm_cpus() or 1))


def _count_in(variable: str) -> int:
    """The whole number in an environment variable, or zero if it holds none."""
    text = os.environ.get(variable, "").strip()
    return int(text) if re.fullmatch("[0-9]{1,15}", text) else 0


class AddressLimit(NamedTuple):
    """A `ulimit` on the addresses that each process reserves, which are more than the memory that it holds."""

    name: str
    size: int
    used: int
    thread_bytes: int  # what each further thread reserves

    def room(self, n_threads: int) -> int:
        """The bytes that are left for arrays when so many threads compute."""
        # One thread saves checkpoints. If several compute, the main one is not among them.
        n_further = 1 + (n_threads if n_threads > 1 else 0)
        return self.size - self.used - _BLAS_BUFFER - n_further * self.thread_bytes


def address_limits() -> Iterator[AddressLimit]:
    """The limits that are set. Only Linux enforces them, and reports how much is used."""
    stack = resource.getrlimit(resource.RLIMIT_STACK)[0]
    thread = _BLAS_BUFFER + (_UNLIMITED_STACK if stack == resource.RLIM_INFINITY else stack)
    # An arena does not count as data until it is used.
    kinds = ("ulimit -v", resource.RLIMIT_AS, "VmSize", _ARENA), ("ulimit -d", resource.RLIMIT_DATA, "VmData", 0)
    for name, kind, field, arena in kinds:
        size = resource.getrlimit(kind)[0]
        if size != resource.RLIM_INFINITY and (used := _kilobyte_field("/proc/self/status", field)):
            yield AddressLimit(name, size, used, thread + arena)


def resident_memory(*, peak: bool = False) -> int:
    """The bytes that this process holds now, or the most that it has held. Only Linux tells the two apart."""
    found = _kilobyte_field("/proc/self/status", "VmHWM" if peak else "VmRSS")
    return found or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def cgroup_quotas(membership: Path, mount: Path) -> Iterator[int]:
    """The quotas, in whole CPUs, of this process's control group and of the groups above it."""
    for folder, unified in _control_groups(membership, mount, "cpu"):
        files = ("cpu.max",) if unified else ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = " ".join(_read(folder / name) for name in files).split()
        # No limit is spelled -1 in version 1 and "max" in version 2.
        if len(words) == 2 and all(word.isdigit() and int(word) > 0 for word in words):
            yield math.ceil(int(words[0]) / int(words[1]))


def cgroup_memory_limits(membership: Path, mount: Path) -> Iterator[int]:
    for folder, unified in _control_groups(membership, mount, "memory"):
        for name in ("memory.max", "memory.high") if unified else ("memory.limit_in_bytes",):
            if (limit := _read(folder / name).strip()).isdigit():
                yield int(limit)


def _control_groups(membership: Path, mount: Path, controller: str) -> Iterator[tuple[Path, bool]]:
    """The folders of the groups that hold this process, and whether each is of version 2."""
    for line in _read(membership).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            # The folder of "cpuacct,cpu" is usually named "cpu,cpuacct", with links to it under each single name.
            names = controllers, ",".join(sorted(controllers.split(","))), controller
            root = next((mount / name for name in names if os.path.isdir(mount / name)), mount / controllers)
            relative = PurePosixPath(group.lstrip("/"))
            for level in (relative, *relative.parents):
                yield root / level, not controllers


def _kilobyte_field(path: str, name: str) -> int | None:
    found = re.search(rf"^{name}:\s*(\d+) kB", _read(Path(path)), re.MULTILINE)
    return int(found[1]) * 1024 if found else None


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
