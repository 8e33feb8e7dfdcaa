"""Reading, checking and printing the numbers of a model."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import AMINO_ACIDS, N_STATES, Alphabet
from mlmix.data.limits import MAX_CLASSES, too_many
from mlmix.errors import InputError
from mlmix.models.mixture import MIN_FREQUENCY, symmetric_matrix

NUMBER = re.compile(r"[+-]?([0-9]+(?:\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Begin the message of any InputError with the place where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def shorten(text: str) -> str:
    """Shorten a user's text to a part of one line, for a message."""
    text = " ".join(text.split())
    return text if len(text) <= 40 else f"{text[:32]}...{text[-5:]}"


def parse_numbers(text: str) -> Floats:
    """Parse finite numbers that are separated by commas, slashes or white space."""
    words = re.split(r"\s*[,/]\s*|\s+", text.strip())
    for word in words:
        if not word:
            raise InputError("a value is missing. Write one number between separators.")
        if not NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            raise InputError(f"'{shorten(word)}' is not a finite number. Write values such as 0.7 or 1e-3.")
    return np.array(words, dtype=float)


def format_rounded(values: Iterable[float]) -> str:
    """Write values as they stand in braces, to ten digits."""
    return ",".join(f"{value:.10g}" for value in values)


def format_exact(values: Iterable[float], separator: str = " ") -> str:
    """Write values as they stand in files, with every digit that it takes to read them back."""
    # IQ-TREE would take the sign of an exponent for the start of a term.
    return separator.join(repr(float(value)).removesuffix(".0").replace("+", "") for value in values)


def triangle_rows(triangle: Floats) -> list[Floats]:
    """Split a lower triangle into its rows, each one value longer than the last."""
    ends = np.cumsum(np.arange(1, N_STATES + 1))
    return np.split(triangle, ends[ends < len(triangle)])


def check_count(values: Floats, count: int, noun: str) -> Floats:
    if len(values) != count:
        noun_found = "value" if len(values) == 1 else "values"
        raise InputError(f"found {len(values)} {noun_found}. Give {count} {noun}.")
    return values


def check_class_count(n_classes: int) -> None:
    if n_classes > MAX_CLASSES:
        raise too_many("classes", MAX_CLASSES, "")


def check_proportions(values: Floats, count: int, noun: str) -> Floats:
    """Check that the values can be scaled to sum to one."""
    check_count(values, count, noun)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{noun} cannot be negative or undefined. Give finite values of zero or more.")
    if not values.any():
        raise InputError(f"the {noun} are all zero. Make at least one positive.")
    return values


def check_rates(rates: Floats) -> Floats:
    if not np.all(np.isfinite(rates) & (rates > 0)):
        raise InputError("rates must be positive and finite. For sites of rate zero, use +I.")
    return rates


def check_frequencies(values: Floats, alphabet: Alphabet = AMINO_ACIDS) -> Floats:
    """Under a recoding, those of the twenty amino acids are accepted too, and are summed within the groups."""
    if alphabet.is_recoded and len(values) == N_STATES:
        return normalised(check_frequencies(values)) @ alphabet.members
    return check_proportions(values, alphabet.n_states, "frequencies")


def check_exchangeabilities(values: Floats, alphabet: Alphabet = AMINO_ACIDS) -> Floats:
    """Check that under these exchangeabilities any residue can in time become any other."""
    check_proportions(values, alphabet.n_pairs, "exchangeabilities")
    linked = symmetric_matrix(values) > 0
    reached = np.arange(alphabet.n_states) == 0
    for _ in range(alphabet.n_states):
        reached |= linked[reached].any(axis=0)
    if not reached.all():
        smaller = reached if reached.sum() <= alphabet.n_states // 2 else ~reached
        residues = ", ".join(alphabet.groups[state] for state in np.flatnonzero(smaller))
        raise InputError(
            f"zero exchangeabilities cut {residues} off from the other residues, so the process has no "
            "single equilibrium. Replace the zeros by a small positive value."
        )
    return values


def normalised(values: Floats) -> Floats:
    """Scale the values to sum to one along the last axis."""
    values = values / values.max(axis=-1, keepdims=True)  # so that the sum cannot overflow
    return values / values.sum(axis=-1, keepdims=True)


def as_profiles(frequencies: Floats, floor: float = MIN_FREQUENCY) -> Floats:
    """Scale frequencies to sum to one along the last axis, with none of them below about `floor`."""
    return normalised(np.maximum(normalised(frequencies), floor))
