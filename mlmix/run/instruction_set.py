"""The instruction set that the kernels use. The sets round differently, so all tasks of a run must use the same."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mlmix._native.sweep import available_instruction_sets
from mlmix.errors import InputError

_imposed = ContextVar("instruction set", default="")


def instruction_set() -> str:
    """The set that a task was sent with, or else the one that MLMIX_SIMD names, or else this processor's fastest."""
    available = available_instruction_sets()
    wanted = _imposed.get() or os.environ.get("MLMIX_SIMD", "").lower() or available[-1]
    if wanted not in available:
        raise InputError(
            f"MLMIX_SIMD={wanted} is not available on this processor. Unset it, or choose from {', '.join(available)}."
        )
    return wanted


@contextmanager
def using_instruction_set(name: str) -> Iterator[None]:
    """Make a worker use the set of the process that sent it a task."""
    if name not in (available := available_instruction_sets()):
        raise InputError(
            f"A worker's processor lacks {name}, so its results would differ. "
            f"Start the run with MLMIX_SIMD={available[-1]}."
        )
    token = _imposed.set(name)
    try:
        yield
    finally:
        _imposed.reset(token)
