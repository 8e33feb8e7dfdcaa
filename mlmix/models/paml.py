"""Rate matrices as PAML keeps them: a lower triangle, the frequencies, then any notes."""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES
from mlmix.errors import InputError
from mlmix.models.definition import Definition
from mlmix.models.mixture import N_EXCHANGEABILITIES
from mlmix.models.values import (
    NUMBER,
    check_exchangeabilities,
    check_frequencies,
    format_exact,
    triangle_rows,
)

N_VALUES = N_EXCHANGEABILITIES + N_STATES

# This is wide enough for frequencies rounded to two decimals, and narrow enough to expose another layout.
_SUM_TOLERANCE = 0.05


def parse_paml(text: str) -> Definition:
    numbers = np.array(list(takewhile(NUMBER.fullmatch, text.replace(",", " ").split())), dtype=float)
    if len(numbers) == N_EXCHANGEABILITIES:
        raise InputError(
            "no frequencies follow the triangle, so this is a table of distances or half a rate matrix. "
            f"Give {N_EXCHANGEABILITIES} exchangeabilities and then {N_STATES} frequencies."
        )
    if len(numbers) < N_VALUES or len(numbers) >= N_STATES**2:
        raise InputError(
            f"found {len(numbers)} numbers, where a reversible amino-acid matrix has {N_VALUES}. Give the "
            f"lower triangle of {N_EXCHANGEABILITIES} exchangeabilities and then {N_STATES} frequencies."
        )
    exchangeabilities = check_exchangeabilities(numbers[:N_EXCHANGEABILITIES])
    frequencies = check_frequencies(numbers[N_EXCHANGEABILITIES:N_VALUES])
    total = sum(frequencies.tolist())
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"the {N_STATES} numbers after the triangle sum to {total:.4g}, so they are not frequencies. "
            "Check that the triangle has no diagonal and that no value is missing."
        )
    return Definition("", frequencies[None], exchangeabilities[None])


def format_paml(exchangeabilities: Floats, frequencies: Floats) -> str:
    rows = "\n".join(format_exact(row) for row in triangle_rows(exchangeabilities))
    return f"{rows}\n\n{format_exact(frequencies)}"
