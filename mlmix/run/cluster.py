"""The workers of a Dask cluster, through Dask's own client."""

from __future__ import annotations

import logging
import math
import operator
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from mlmix.errors import InputError, InputWarning
from mlmix.run.deadline import LONGEST_TASK_SECONDS, Deadline, OutOfTime
from mlmix.run.files import read_scratch

if TYPE_CHECKING:
    from distributed import Client, Future

_PATIENCE_SECONDS = 10


def connect(address: str) -> Client:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'mlmix[cluster]'") from None
    if not address.strip():
        raise InputError("The scheduler's address is empty. Give one such as tcp://node1:8786.")
    try:
        return Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Start one, or check the address."
        ) from None


def _warn_now(message: str) -> None:
    """Warn at once, even within work whose own warnings are being collected."""
    warnings.warn(message, InputWarning, stacklevel=2)


class Cluster:
    # The scheduler gets every task at once, so that an adaptive cluster sees how much work there is.
    most_waiting = math.inf

    def __init__(self, client: Client, address: str) -> None:
        self._client = client
        self._address = address
        self._sent: dict[Path, Future] = {}
        self._has_workers = bool(client.nthreads())
        if not self._has_workers:
            _warn_now(f"The scheduler at {address} has no workers yet. The run waits for them.")

    def _content(self, path: Path) -> Future:
        if path not in self._sent:
            # It is sent as a task, which Dask can run again. Scattered data would be lost if its worker died.
            self._sent[path] = self._client.submit(bytes, read_scratch(path), pure=False)
        return self._sent[path]

    def submit(self, work: Callable[[bytes | None], object], shared: Path | None) -> Future:
        """The work gets the content of the shared file, which is sent to the cluster only once."""
        arguments = [pickle.dumps(work), shared and self._content(shared)]
        # This is `pickle.loads(pickled)(content)`, spelled with the standard library alone. The scheduler therefore
        # needs no mlmix, and a worker that lacks it returns an ImportError instead of crashing.
        return self._client.submit(reduce, operator.call, arguments, pickle.loads, key=f"mlmix-{uuid4()}")

    def result(self, future: Future) -> Any:
        try:
            return future.result()
        except ImportError as error:
            raise InputError(
                f"A worker of the scheduler at {self._address} cannot load mlmix ({error}). "
                "Install the same version of mlmix in the workers' environment, and repeat the run."
            ) from None

    def watch(self, deadline: Deadline) -> None:
        """Called while the pool waits for a task. It warns if all workers are lost, and gives up at the deadline."""
        if self._client.status != "running":
            raise CancelledError
        had_workers = self._has_workers
        self._has_workers = bool(self._client.nthreads())
        if had_workers and not self._has_workers:
            _warn_now(
                f"The scheduler at {self._address} has had no workers since {time.strftime('%H:%M:%S')}. "
                "The run waits for new ones. If their batch jobs have expired, submit more."
            )
        # Tasks that are running end by themselves near the deadline, and their work is worth the wait.
        grace = LONGEST_TASK_SECONDS if self._has_workers else 0
        if deadline.seconds_left <= -grace:
            raise OutOfTime(f"waiting for a worker of the scheduler at {self._address}")


@contextmanager
def cluster_at(address: str) -> Iterator[Cluster]:
    client = connect(address)
    from distributed import KilledWorker

    try:
        yield Cluster(client, address)
    except KilledWorker:
        raise InputError(
            "Several workers died while they ran the same task. Their logs tell why: they may lack memory, or "
            "their batch jobs may expire before the task ends. Give them more of either, and repeat the run."
        ) from None
    except (CancelledError, OSError):
        raise InputError(f"Lost the Dask scheduler at {address}. Start it again, and repeat the run.") from None
    finally:
        _close(client)


def _close(client: Client) -> None:
    """Close a client quietly. One that is trying to reach a lost scheduler would log a traceback."""
    before = logging.root.manager.disable
    if client.status != "running":
        logging.disable(logging.ERROR)
    try:
        client.close()
    finally:
        logging.disable(before)
