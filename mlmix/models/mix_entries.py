"""The entries of MIX{...} and FMIX{...}, with their rates and weights."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.errors import InputError
from mlmix.models.definition import Definition
from mlmix.models.terms import split_outside_braces
from mlmix.models.values import NUMBER, check_class_count, check_proportions, check_rates


class MixEntry(NamedTuple):
    text: str
    rate: float = 1.0
    weight: float | None = None


def parse_mix_entries(braces: str) -> list[MixEntry]:
    """Parse the entries of MIX{...} or FMIX{...}. Each is NAME, NAME:rate or NAME:rate:weight."""
    entries = []
    texts = split_outside_braces(braces, ",")
    check_class_count(len(texts))
    for text in texts:
        fields = [piece.strip() for piece in split_outside_braces(text, ":")]
        numbers: list[float] = []
        while len(fields) > 1 and len(numbers) < 2 and NUMBER.fullmatch(fields[-1]):
            numbers.insert(0, float(fields.pop()))
        if not all(fields):
            raise InputError("an entry is incomplete. Write NAME, NAME:rate or NAME:rate:weight.")
        entries.append(MixEntry(":".join(fields), *numbers))
    return entries


def mixture_of(entries: list[MixEntry], frequencies: Floats) -> Definition:
    """Define a mixture with the entries' names, rates and weights. Weights that are not given are estimated."""
    weights = np.array([entry.weight for entry in entries if entry.weight is not None])
    if 0 < len(weights) < len(entries):
        raise InputError("only some classes have a weight. Give one to all of them or to none.")
    return Definition(
        "",
        frequencies,
        class_names=tuple(re.sub(r"\{[^{}]*\}", "", entry.text) for entry in entries),
        rates=check_rates(np.array([entry.rate for entry in entries])),
        weights=check_proportions(weights, len(entries), "weights") if len(weights) else None,
        estimate_weights=not len(weights),
    )
