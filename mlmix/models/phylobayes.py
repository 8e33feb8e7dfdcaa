"""PhyloBayes's files: profile mixtures as -catfix reads them, and the exchangeabilities of a .meanrr file.

Both start with the letters of the amino acids. In PhyloBayes-MPI's profiles, the number 20 comes before them. Profiles
go on with the number of classes, and then each class's weight and frequencies. A .meanrr file goes on with a line for
each pair of amino acids: two letters and a value.
"""

from __future__ import annotations

import re
from itertools import combinations

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES, STATES
from mlmix.data.lines import filled_lines, line_at
from mlmix.errors import InputError
from mlmix.models.definition import Definition
from mlmix.models.mixture import LOWER_TRIANGLE
from mlmix.models.values import (
    check_class_count,
    check_count,
    check_exchangeabilities,
    check_frequencies,
    check_proportions,
    format_exact,
    located,
    parse_numbers,
    shorten,
)

HEADER = re.compile(r"\s*(?:[0-9]+\s+[A-Za-z]\s|(?:[A-Za-z]\s+){4})")

_ALPHABET = re.compile(rf"\s*(?:{N_STATES}\s+)?((?:[A-Za-z]\s+){{{N_STATES}}})")
_PHYLOBAYES_STATES = sorted(STATES)


def parse_phylobayes(text: str) -> Definition:
    alphabet = _ALPHABET.match(text)
    if alphabet is None or sorted(letters := alphabet[1].upper().split()) != _PHYLOBAYES_STATES:
        raise InputError(f"the header must give each amino acid's letter once, alone or after the number {N_STATES}.")
    rest = text[alphabet.end() :]
    first_line = line_at(text, alphabet.end())
    if rest[:1].isalpha():
        return _exchangeabilities(rest, first_line)
    return _profiles(rest, first_line, letters)


def _profiles(text: str, first_line: int, letters: list[str]) -> Definition:
    numbers: list[float] = []
    for line in filled_lines(text, first_line):
        with located(f"line {line.number}"):
            numbers.extend(parse_numbers(line.text))
    if not numbers or numbers[0] < 1 or not numbers[0].is_integer():
        raise InputError(
            "the letters must be followed by the number of profiles, or by pairs of letters as in a .meanrr file."
        )
    n_classes = int(numbers.pop(0))
    check_class_count(n_classes)
    if len(numbers) != n_classes * (N_STATES + 1):
        raise InputError(
            f"{n_classes} profiles need {n_classes * (N_STATES + 1)} numbers, and {len(numbers)} follow. "
            f"Give each a weight and {N_STATES} frequencies."
        )
    table = np.reshape(numbers, (n_classes, -1))
    frequencies = table[:, [1 + letters.index(state) for state in STATES]]
    for number, profile in enumerate(frequencies, 1):
        with located(f"profile {number}"):
            check_frequencies(profile)
    weights = check_proportions(table[:, 0], n_classes, "weights")
    return Definition("", frequencies, weights=weights, implies="+G4")


def _exchangeabilities(text: str, first_line: int) -> Definition:
    """Read the pairs of a .meanrr file. It has no frequencies, so the matrix gets equal ones."""
    matrix = np.full((N_STATES, N_STATES), np.nan)
    for line in filled_lines(text, first_line):
        with located(f"line {line.number}"):
            row, column, value = _pair(line.text)
            if not np.isnan(matrix[row, column]):
                raise InputError(f"the pair {STATES[row]} {STATES[column]} is given twice. Keep one of the two.")
        matrix[row, column] = matrix[column, row] = value
    for row, column in combinations(range(N_STATES), 2):
        if np.isnan(matrix[row, column]):
            raise InputError(f"the pair {STATES[row]} {STATES[column]} has no value. Check that the file is complete.")
    return Definition("", np.full((1, N_STATES), 1 / N_STATES), check_exchangeabilities(matrix[LOWER_TRIANGLE])[None])


def _pair(text: str) -> tuple[int, int, float]:
    words = text.upper().split()
    if len(words) != 3 or len(set(words[:2]) & set(STATES)) != 2:
        raise InputError(f"cannot read '{shorten(text)}'. Give two amino acids and a value between spaces: A C 1.5.")
    value = check_count(parse_numbers(text.split()[2]), 1, "value for the pair")[0]
    return STATES.index(words[0]), STATES.index(words[1]), value


def format_phylobayes(weights: Floats, profiles: Floats, *, for_mpi: bool = True) -> str:
    order = [STATES.index(state) for state in _PHYLOBAYES_STATES]
    rows = (format_exact([weight, *row]) for weight, row in zip(weights, profiles[:, order], strict=True))
    header = [str(N_STATES), *_PHYLOBAYES_STATES] if for_mpi else _PHYLOBAYES_STATES
    return "\n".join([" ".join(header), str(len(weights)), *rows, ""])
