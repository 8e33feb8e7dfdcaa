"""Output files that are either complete or absent."""

from __future__ import annotations

import errno
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mlmix.errors import InputError

_CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.EROFS


def write_atomically(path: str | os.PathLike[str], text: str | Iterable[str]) -> None:
    """Write UTF-8 text, whole or in pieces."""
    with replacing(Path(path)) as file:
        for piece in [text] if isinstance(text, str) else text:
            file.write(piece.encode(errors="backslashreplace"))


@contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A file that takes the target's place once it is complete. An earlier one stays intact until then."""
    # Named after the target, so that the next write clears what a killed one left. Not from tempfile, whose files
    # ignore the umask and would be unreadable to the user's group.
    draft = target.parent / f".mlmix-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}.tmp"
    try:
        try:
            draft.unlink(missing_ok=True)
            with open(draft, "xb") as file:
                yield file
                file.flush()
                sync(file.fileno())
            os.replace(draft, target)
            sync_folder(target.parent)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{target}: cannot write the file ({error.strerror}). "
            "Check that its folder exists, is writable and has space."
        ) from None


def sync_folder(folder: Path) -> None:
    """Make the renaming and removal of its files survive a power cut, where the system allows that."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return  # the folder may be written but not read
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def sync(descriptor: int) -> None:
    """Wait until a file is on the disk. Some file systems do not support this, which is no error."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def read_scratch(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the scratch file {path} ({error.strerror}). Repeat the run.") from None
