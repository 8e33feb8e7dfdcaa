"""The files that share a prefix, and the rules about which of them may be replaced."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mlmix.data.text import STDIN, FilePath, stem_of
from mlmix.errors import InputError
from mlmix.run.checkpoint import State
from mlmix.run.checkpoint_file import CheckpointFile, read_checkpoint
from mlmix.run.files import sync_folder, write_atomically
from mlmix.run.lock import locked
from mlmix.run.record import Record, Request, format_record, read_record

RECORD = ".json"
LOG = ".log"
CHECKPOINT = ".checkpoint"
_LOCK, _SUMMARY_LOCK = ".lock", ".summary.lock"

# Suffixes read from files are used to delete others, so they must not lead out of the prefix.
_SUFFIX = re.compile(r"(\.[a-z0-9_]+)+")


def default_prefix(path: str, command: str) -> str:
    return f"{stem_of(path)}.{command}"


class Unfinished(NamedTuple):
    run: Record
    snapshot: State


class Prefix:
    """A run has a checkpoint from its start, and is finished once its record exists. Each lists the run's files."""

    def __init__(self, text: str, suffixes: Iterable[str], inputs: Iterable[str]) -> None:
        """Refuse a prefix under which the record, the checkpoint or a file with one of these suffixes is an input."""
        if os.path.basename(text) in ("", os.curdir, os.pardir):
            example = os.path.join(text, "run1")
            raise InputError(f"The prefix {text!r} has no file name. Add one, as in -o {example}.")
        self.text = text
        self._inputs = ["/dev/stdin" if path == STDIN else path for path in inputs]
        for path in map(self.path, [*suffixes, RECORD, CHECKPOINT]):
            if self._is_input(path):
                raise InputError(f"The output {path} would replace an input. Choose another prefix with -o.")

    def path(self, suffix: str) -> Path:
        return Path(self.text + suffix)

    def listing(self, suffixes: Iterable[str]) -> tuple[str, str]:
        """A row of a summary."""
        return "Files", ", ".join(str(self.path(suffix)) for suffix in [*suffixes, RECORD])

    def finished_run(self, request: Request) -> Record | None:
        """The record of this very run, or None if none has finished. Other results are refused."""
        path = self.path(RECORD)
        if not os.path.exists(path):
            return None
        record = read_record(path)
        if record is None:
            raise self.damaged()
        if difference := request.difference(record):
            hint = f" To move only the root, use `mlmix draw {self.text} --outgroup A,B`."
            raise InputError(
                f"{path} holds results {difference}. Choose another prefix with -o, or replace them with --force."
                + (hint if difference.endswith("--outgroup") and record.get("tree") else "")
            )
        return record

    def unreadable(self) -> InputError:
        return InputError(f"{self.path(RECORD)} is not a result that this version of mlmix can read.")

    def damaged(self) -> InputError:
        return InputError(
            f"{self.path(RECORD)} is not a result that this version of mlmix can read. "
            "Choose another prefix with -o, or replace it with --force."
        )

    def unfinished_run(self, request: Request) -> Unfinished | None:
        """What this very run has saved, or None if none was started. Another run's checkpoint is refused."""
        path = self.path(CHECKPOINT)
        if not os.path.lexists(path):
            return None
        saved = Unfinished(*read_checkpoint(path))
        if difference := request.difference(saved.run):
            raise InputError(
                f"{path} holds an unfinished run {difference}. Resume it with its own command and input, "
                "choose another prefix with -o, or discard it with --force."
            )
        return saved

    def locked(self) -> AbstractContextManager[None]:
        return locked(self.path(_LOCK), self.text)

    def summarizing(self) -> AbstractContextManager[None]:
        """For a summary that a run and another command may both write."""
        return locked(self.path(_SUMMARY_LOCK), self.text, wait=True)

    def claim(self, suffixes: Sequence[str], force: bool = False) -> list[str]:
        """Refuse files that cannot be written or are not the run's. Returns those that are the run's."""
        earlier = self.earlier_suffixes()
        self._check_writable([*suffixes, RECORD, CHECKPOINT])
        if not force and (foreign := self._existing(s for s in suffixes if s not in earlier)):
            raise InputError(f"{foreign[0]} exists already. Choose another prefix with -o, or replace it with --force.")
        return earlier

    @contextmanager
    def running(
        self,
        run: Record,
        suffixes: Sequence[str],
        resumed: Unfinished | None,
        force: bool,
        outdated: Sequence[str] = (),
    ) -> Iterator[CheckpointFile]:
        """Take the prefix for a run that writes these files and ends with `finish`. If it fails, its work is saved.

        The `outdated` files of a resumed run are removed in their order, once the checkpoint holds its work.
        """
        earlier = self.claim(suffixes, force)
        run = run | {"files": list(dict.fromkeys([*suffixes, *(earlier if resumed else [])]))}
        file = CheckpointFile(self.path(CHECKPOINT), run, resumed.snapshot if resumed else None)
        file.save()  # first, so that a full disk shows before anything is removed
        unwanted = [*outdated, *(s for s in earlier if s not in suffixes)] if resumed else [RECORD, *earlier, *suffixes]
        self.remove(unwanted)
        try:
            yield file
        except KeyboardInterrupt:
            if not self.path(RECORD).exists():
                file.save()
            raise
        except Exception:
            with suppress(InputError, MemoryError):  # the first error is the one to report
                file.save()
            raise
        finally:
            file.close()
        self.remove([CHECKPOINT])

    def drop_checkpoint(self, request: Request, record: Record) -> None:
        """Delete the checkpoint of a run that was killed just after it wrote its record, or before it removed it."""
        with suppress(InputError):
            run = read_checkpoint(self.path(CHECKPOINT))[0]
            if not replace(request, seed=record["seed"]).difference(run):
                self.remove([CHECKPOINT])

    def lacking(self, record: Record, suffixes: Sequence[str], force: bool = False) -> list[str]:
        """Which of these files a finished run does not have. They are checked like a new run's."""
        absent = [s for s in suffixes if s not in record["files"] or not os.path.exists(self.path(s))]
        if absent:
            self._check_writable([*absent, RECORD])
        if not force and (foreign := self._existing(absent)):
            raise InputError(f"{foreign[0]} exists but is not part of the finished run. Move it away.")
        return absent

    def _check_writable(self, suffixes: Iterable[str]) -> None:
        paths = [self.path(suffix) for suffix in suffixes]
        for path in paths:
            if os.path.isdir(path):
                raise InputError(f"The output {path} is a folder. Choose another prefix with -o.")
        try:
            tempfile.TemporaryFile(dir=paths[0].parent).close()
            for path in paths:
                _check_name(path)
        except OSError as error:
            raise InputError(
                f"Cannot write to the prefix {self.text} ({error.strerror}). "
                "Create its folder, or choose another prefix with -o."
            ) from None

    def write(self, suffix: str, text: str | Iterable[str]) -> None:
        write_atomically(self.path(suffix), text)

    def finish(self, record: Record, suffixes: Iterable[str]) -> None:
        """Write the record, with these files added to its list."""
        record = record | {"files": list(dict.fromkeys([*record.get("files", []), *suffixes]))}
        self.write(RECORD, format_record(record))

    def earlier_runs(self) -> list[Record]:
        """The runs of the record and of the checkpoint, as far as they can be read."""
        runs = [read_record(self.path(RECORD))]
        with suppress(InputError):
            runs.append(read_checkpoint(self.path(CHECKPOINT))[0])
        return [run for run in runs if run]

    def earlier_suffixes(self) -> list[str]:
        return [suffix for run in self.earlier_runs() for suffix in map(str, run["files"]) if _SUFFIX.fullmatch(suffix)]

    def remove(self, suffixes: Iterable[str]) -> None:
        paths = [path for path in self._existing(suffixes) if not self._is_input(path)]
        for path in paths:
            try:
                path.unlink(missing_ok=True)
                if path is paths[-1]:
                    # Or after a power cut, an old record could stand beside the files of a new run.
                    sync_folder(path.parent)
            except OSError as error:
                raise InputError(f"Cannot remove {path} ({error.strerror}). Choose another prefix with -o.") from None

    def existing_but_inputs(self, suffixes: Iterable[str]) -> list[Path]:
        return [path for path in self._existing(suffixes) if not self._is_input(path)]

    def date_after_inputs(self, suffixes: Iterable[str]) -> None:
        """Touch the files that are older than an input, so that make sees them as up to date."""
        with suppress(OSError):
            newest = max((os.stat(path).st_mtime_ns for path in self._inputs if os.path.exists(path)), default=0)
            for path in self.existing_but_inputs(filter(_SUFFIX.fullmatch, suffixes)):
                if path.stat().st_mtime_ns < newest:
                    os.utime(path)

    def _existing(self, suffixes: Iterable[str]) -> list[Path]:
        return [self.path(suffix) for suffix in suffixes if os.path.lexists(self.path(suffix))]

    def _is_input(self, path: Path) -> bool:
        return os.path.exists(path) and any(os.path.exists(i) and path.samefile(i) for i in self._inputs)


def stored_run(prefix: FilePath, also: str = RECORD) -> tuple[Prefix, Record]:
    """The files and the record of a finished run. The path of its record, or of its file `also`, will do too."""
    text = os.fspath(prefix)
    if not os.path.exists(text + RECORD):
        text = next((text.removesuffix(suffix) for suffix in (RECORD, also) if text.endswith(suffix)), text)
    files = Prefix(text, [], [])
    if not (path := files.path(RECORD)).exists():
        is_unfinished = files.path(CHECKPOINT).exists()
        cure = "Its run has not finished: resume it." if is_unfinished else "Give the prefix of a finished run."
        raise InputError(f"There is no {path}. {cure}")
    if not (record := read_record(path)):
        raise files.unreadable()
    return files, record


def _check_name(path: Path) -> None:
    """Raise OSError for a name that the file system cannot hold."""
    with suppress(FileNotFoundError):
        path.lstat()
