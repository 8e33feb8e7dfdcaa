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


class Component(NamedTuple):
    text: str
    rate: float = 1.0
    weight: float | None = None


def parse_components(braces: str) -> list[Component]:
    """The entries of MIX{...} or FMIX{...}: each NAME, NAME:rate or NAME:rate:weight."""
    components, entries = [], split_outside_braces(braces, ",")
    check_class_count(len(entries))
    for entry in entries:
        fields, numbers = [piece.strip() for piece in split_outside_braces(entry, ":")], list[float]()
        while len(fields) > 1 and len(numbers) < 2 and NUMBER.fullmatch(fields[-1]):
            numbers.insert(0, float(fields.pop()))
        if not all(fields):
            raise InputError("an entry is incomplete. Write NAME, NAME:rate or NAME:rate:weight.")
        components.append(Component(":".join(fields), *numbers))
    return components


def mixture_of(components: list[Component], frequencies: Floats) -> Definition:
    """A mixture with the components' names, rates and weights. Without weights, they are estimated."""
    weights = np.array([component.weight for component in components if component.weight is not None])
    if 0 < len(weights) < len(components):
        raise InputError("only some classes have a weight. Give one to all of them or to none.")
    return Definition(
        "",
        frequencies,
        class_names=tuple(re.sub(r"\{[^{}]*\}", "", component.text) for component in components),
        rates=check_rates(np.array([component.rate for component in components])),
        weights=check_proportions(weights, len(components), "weights") if len(weights) else None,
        estimate_weights=not len(weights),
    )
