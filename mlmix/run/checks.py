"""Checks of the plain options that several analyses take."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from numbers import Integral, Real
from typing import get_args

from mlmix._defaults import Effort
from mlmix.errors import InputError
from mlmix.run.machine import available_cpus

_MOST_REPLICATES = 1_000_000


def whole_number(value: object, least: int, name: str) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"The {name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def real_number(value: object, least: float, most: float, option: str) -> float:
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{option} is {value!r}. Give a number from {least:g} to {most:g}.")
    return float(value)


def one_of(value: str, choices: Sequence[str], name: str) -> str:
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose {', '.join(choices[:-1])} or {choices[-1]}.")
    return value


def check_seed(seed: int | None) -> int | None:
    return None if seed is None else whole_number(seed, 0, "seed")


def given_or_drawn(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else seed


def check_threads(threads: int | None) -> int:
    return available_cpus() if threads is None else whole_number(threads, 1, "number of threads")


def check_effort(effort: Effort) -> Effort:
    one_of(effort, get_args(Effort), "effort")
    return effort


def check_replicates(n: int, least: int, option: str) -> int:
    if isinstance(n, bool) or not isinstance(n, Integral) or not least <= n <= _MOST_REPLICATES:
        raise InputError(f"{option} is {n!r}. Give a number of replicates from {least} to {_MOST_REPLICATES:,}.")
    return int(n)
