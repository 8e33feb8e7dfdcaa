"""The command line. Modules that define commands import NumPy only once a command runs."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from mlmix.cli import streams
from mlmix.cli.signals import interruptible
from mlmix.errors import InputError, InputWarning

_FAILED, _BAD_INPUT, INTERRUPTED = 1, 2, 130

# mlmix's matrices are too small to gain from BLAS threads, which would compete with its own.
_BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    for variable in _BLAS_THREADS:
        os.environ.setdefault(variable, "1")
    streams.tolerate_any_text()
    try:
        with interruptible(), warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: streams.err(f"Warning: {message}")
            return _dispatch(arguments)
    except InputError as error:
        streams.err(f"Error: {error}")
        return _BAD_INPUT
    except MemoryError:
        streams.err("Error: out of memory. Use fewer sites, a smaller model or a machine with more memory.")
        return _FAILED
    except KeyboardInterrupt:
        return INTERRUPTED


def _dispatch(arguments: Sequence[str] | None) -> int:
    from typer.main import get_command

    from mlmix.cli.app import app
    from mlmix.cli.peer_flags import refuse_peer_flags

    command = get_command(app)
    refuse_peer_flags(command, sys.argv[1:] if arguments is None else arguments)
    try:
        command(args=arguments, prog_name="mlmix")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0
