"""A Dask cluster as a backend of joblib.

joblib's own runs the tasks in the calling process if one worker has come up, and gives up if none has after ten
seconds. Both are usual while a batch queue starts its jobs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from joblib import ParallelBackendBase

from mlmix.errors import InputError, warn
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


class Cluster(ParallelBackendBase):  # type: ignore[misc]
    """A task's arguments are paths. Each file is sent once, and the task gets its content."""

    supports_retrieve_callback = True

    def __init__(self, client: Client) -> None:
        super().__init__(nesting_level=0)
        self._client, self._sent = client, dict[Path, "Future"]()

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs

    def _content(self, path: Path) -> Future:
        if path not in self._sent:
            # As a task, since scattered data would be lost with its worker.
            self._sent[path] = self._client.submit(bytes, read_scratch(path), pure=False)
        return self._sent[path]

    def submit(self, func: Any, callback: Callable[[Future], None]) -> Future:
        [(task, paths, _)] = func.items
        future = self._client.submit(task, *map(self._content, paths), key=f"mlmix-{uuid4()}")
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Future) -> object:
        return [out.result()]


@contextmanager
def cluster_at(address: str) -> Iterator[Cluster]:
    client = connect(address)
    from distributed import KilledWorker

    try:
        if not client.nthreads():
            warn(f"The scheduler at {address} has no workers yet. The run waits for them.")
        yield Cluster(client)
    except KilledWorker:
        raise InputError("Several workers died on one task, perhaps for lack of memory. Give them more.") from None
    except (CancelledError, OSError):
        raise InputError(f"Lost the Dask scheduler at {address}. Start it again, and repeat the run.") from None
    finally:
        client.close()
