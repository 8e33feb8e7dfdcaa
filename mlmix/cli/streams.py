"""Standard output and error. A reader that goes away must not cost the user a run."""

from __future__ import annotations

import io
import os
import sys
from typing import TextIO

from mlmix.errors import InputError


def out(line: str) -> None:
    _write(sys.stdout, line + "\n")


def err(line: str) -> None:
    _write(sys.stderr, line + "\n")


def deliver(text: str, path: str | None, *, force: bool) -> None:
    """Write a command's one text to the file of -o, or else to standard output."""
    from mlmix.run.files import write_atomically

    if path is None:
        if force:
            raise InputError("--force has no file to replace. Give -o FILE, or drop --force.")
        out(text.removesuffix("\n"))
    elif os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: this is not a regular file. Give -o the path of a file.")
    elif os.path.exists(path) and not force:
        raise InputError(f"{path}: the file exists. Give -o another path, or add --force to replace it.")
    else:
        write_atomically(path, text)


def err_is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def tolerate_any_text() -> None:
    """Escape the characters of names and paths that the locale cannot encode."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # Python flushes the stream again on exit, and would complain then.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            raise InputError(f"Cannot write to standard output ({error.strerror}). Redirect it elsewhere.") from None
