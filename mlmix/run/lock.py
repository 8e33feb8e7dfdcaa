"""Keeps two runs off one prefix. The system releases the lock however a process ends."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mlmix.errors import InputError, warn


@contextmanager
def locked(path: Path, prefix: str, *, wait: bool = False) -> Iterator[None]:
    descriptor = _acquire(path, prefix, wait)
    try:
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                if not os.fstat(descriptor).st_size:  # a file with content is the user's, and stays
                    path.unlink()
            os.close(descriptor)


def _acquire(path: Path, prefix: str, wait: bool) -> int | None:
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError as error:
            if os.path.lexists(path) and os.access(path.parent, os.W_OK):
                raise InputError(
                    f"Cannot lock {path} ({error.strerror}). If no run is using the prefix, remove that file."
                ) from None
            return None  # a finished run can still be read, and a new one is refused when it comes to write
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            os.close(descriptor)
            raise InputError(
                f"Another run is using the prefix {prefix}. Wait for it or stop it, or choose another prefix with -o."
            ) from None
        except OSError as error:
            warn(f"This file system has no locks ({error.strerror}). Do not start a second run on the prefix {prefix}.")
            return descriptor
        # The run before may have removed the file after it was opened here.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
