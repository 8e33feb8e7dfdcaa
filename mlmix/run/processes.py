"""Worker processes on this machine, through the `concurrent.futures` interface of joblib's loky.

`joblib.Parallel` cannot serve here. It shares one set of workers with all other code in the process, and has no call
that ends them, so they would hold their memory and delay the exit of the caller's own workers. The standard library's
executor would fork a process that has threads, or else run the user's script again in each worker.
"""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlmix.errors import InputError
from mlmix.run.deadline import Deadline

# A worker has no use for the threads of a linear algebra library, each of which reserves a large buffer.
_ENVIRONMENT = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Processes:
    """Local workers, which start with the first task and run until they are stopped."""

    def __init__(self, n_processes: int) -> None:
        self._n_processes = n_processes
        self._executor: Any = None
        # Enough that no worker idles, and few enough that tasks are made only shortly before they run.
        self.most_waiting: float = n_processes + 2

    def submit(self, work: Callable[[], object], shared: Path | None) -> Future[Any]:
        """A local worker reads the shared file itself, so it is not sent."""
        if self._executor is None:
            from joblib.externals.loky import ProcessPoolExecutor

            self._executor = ProcessPoolExecutor(
                self._n_processes, initializer=_start_worker, initargs=(os.getpid(),), env=_ENVIRONMENT
            )
        return self._executor.submit(work)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def watch(self, deadline: Deadline) -> None:
        """There is nothing to watch: local tasks start at once, and keep to a deadline by themselves."""

    def stop(self, *, at_once: bool) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=at_once)
        self._executor = None


@contextmanager
def local_processes(n_processes: int) -> Iterator[Processes]:
    """Workers that end with the context. Idle ones would hold memory, and keep a parent process from ending."""
    processes = Processes(n_processes)
    try:
        yield processes
        processes.stop(at_once=False)
    except BrokenProcessPool:
        raise InputError(
            "A worker process was killed, perhaps for lack of memory. Repeat the run with fewer --threads."
        ) from None
    finally:
        processes.stop(at_once=True)


def _start_worker(parent: int) -> None:
    """Make a new worker leave Ctrl-C to its parent, and exit if the parent dies."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
