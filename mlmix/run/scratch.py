"""Folders for files that last only as long as a run."""

from __future__ import annotations

import tempfile
from contextlib import ExitStack
from pathlib import Path

from mlmix.errors import InputError


def scratch_folder(stack: ExitStack) -> Path:
    """Make a folder that is removed when the stack closes."""
    try:
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mlmix-", ignore_cleanup_errors=True)))
    except OSError as error:
        raise InputError(f"Cannot make a scratch folder ({error.strerror}). Set TMPDIR to a writable one.") from None
