"""PREFIX.checkpoint: a zip archive of JSON and raw arrays, whose checksums show any damage."""

from __future__ import annotations

import threading
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlmix.errors import InputError
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.files import replacing
from mlmix.run.packing import pack, unpack
from mlmix.run.record import Record, is_record

FORMAT_VERSION = 1

_CONTENTS, _ARRAYS = "checkpoint.json", "arrays.bin"
# The pause between saves is a tenth of the run's time so far, within these bounds in seconds.
_LEAST_PAUSE, _MOST_PAUSE = 1.0, 5.0
# Pauses grow so that writing takes no more than this proportion of the time.
_MOST_COST = 0.01


class CheckpointFile:
    """Saves `root` as its work goes on. `run` is the unfinished run's record, without results."""

    def __init__(self, path: Path, run: Record, snapshot: State | None = None) -> None:
        self.root = Checkpoint(snapshot, self._save_if_due)
        self._path, self._run = path, run
        self._lock = threading.RLock()
        self._started = self._due = time.monotonic()
        self._timer: threading.Timer | None = None

    def save(self) -> None:
        with self._lock:
            self.close()
            start = time.monotonic()
            write_checkpoint(self._path, self._run, self.root.snapshot())
            now = time.monotonic()
            pause = min(max((now - self._started) / 10, _LEAST_PAUSE), _MOST_PAUSE)
            # One slow write, on a busy file server, must not leave hours unsaved.
            self._due = now + max(pause, min((now - start) / _MOST_COST, 12 * _MOST_PAUSE))

    def _save_if_due(self) -> None:
        with self._lock:
            if (wait := self._due - time.monotonic()) <= 0:
                self.save()
            elif self._timer is None:
                # A timer saves this state, since the next one may be hours away.
                self._timer = threading.Timer(wait, self._save_late)
                self._timer.daemon = True
                self._timer.start()

    def _save_late(self) -> None:
        """The timer's save. If it fails, the work's next save is due at once, and reports the error."""
        with self._lock, suppress(InputError):
            if self._timer is threading.current_thread():
                self.save()

    def close(self) -> None:
        """Cancel the timer's save, if one is waiting."""
        with self._lock:
            if self._timer:
                self._timer.cancel()
            self._timer = None


def write_checkpoint(path: Path, run: Record, snapshot: State) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open(_ARRAYS, "w", force_zip64=True) as arrays:
            contents = pack({"format_version": FORMAT_VERSION, "run": run, "work": snapshot}, arrays)
        archive.writestr(_CONTENTS, contents)


def read_checkpoint(path: Path) -> tuple[Record, State]:
    """The run's record, and the snapshot of its work."""
    cure = "Choose another prefix with -o, or discard it and start again with --force."
    try:
        with open(path, "rb") as file:
            contents = _read_contents(file)
    except OSError as error:
        raise InputError(f"{path}: cannot read the checkpoint ({error.strerror}). {cure}") from None
    version = contents.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path}: the checkpoint is in format {version}, from a later mlmix. Upgrade mlmix.")
    if version != FORMAT_VERSION or not is_record(contents.get("run")) or not _is_snapshot(contents.get("work")):
        raise InputError(f"{path}: the checkpoint is damaged, or is not one of mlmix's. {cure}")
    return contents["run"], contents["work"]


def _read_contents(file: Any) -> State:
    """The archive's contents, or an empty dictionary if it is damaged."""
    try:
        with zipfile.ZipFile(file) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                return {}
            return unpack(archive.read(_CONTENTS), archive.read(_ARRAYS))
    except (zipfile.BadZipFile, OSError, EOFError, KeyError, OverflowError, RuntimeError, TypeError, ValueError):
        return {}


def _is_snapshot(work: Any) -> bool:
    if not isinstance(work, dict) or work.keys() != {"state", "parts"} or not isinstance(work["parts"], dict):
        return False
    return isinstance(work["state"], dict | None) and all(map(_is_snapshot, work["parts"].values()))
