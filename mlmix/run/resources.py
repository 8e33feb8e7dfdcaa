"""The threads, memory and cluster that a run may use."""

from __future__ import annotations

import re
from numbers import Integral
from typing import NamedTuple

from mlmix.errors import InputError
from mlmix.run.checks import check_threads

MB = 2**20
_UNITS = {"K": 2**10, "M": MB, "G": 2**30, "T": 2**40}


class Resources(NamedTuple):
    """What a run may use. None of it changes a result."""

    threads: int
    memory: int | None = None  # the cap, in bytes
    scheduler: str | None = None

    @staticmethod
    def load(threads: int | None, memory: str | int | None, scheduler: str | None = None) -> Resources:
        return Resources(check_threads(threads), None if memory is None else parse_size(memory), scheduler)


def parse_size(size: str | int) -> int:
    """Bytes, from a number of them or from text such as 500M or 1.5G."""
    if isinstance(size, Integral) and int(size) > 0:
        return int(size)
    found = re.fullmatch(r"\s*(\d{1,9}\.?\d*|\.\d+)\s*([KMGT])(?:I?B)?\s*", str(size).upper())
    if not found or not float(found[1]):
        raise InputError(f"The memory cap is {size!r}. Give a size with its unit, such as 500M or 2G.")
    return int(float(found[1]) * _UNITS[found[2]])


def format_size(n_bytes: float) -> str:
    return f"{-(-n_bytes // MB):.0f} MB"
