"""Plain-text accounts of models, for `mlmix models`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES, STATES
from mlmix.models.definition import Definition, Potential
from mlmix.models.mixture import Model
from mlmix.models.parameter_blocks import Parameter
from mlmix.models.published import load_published, published_names
from mlmix.models.resolve import resolve_classes, resolve_potential
from mlmix.models.strings import format_model, model_terms, parse_model
from mlmix.models.values import triangle_rows

_KINDS = ("matrix", "matrix mixture", "one matrix per rate", "profile mixture", "contact potential")
_PARAMETER_NAMES: dict[Parameter, str] = {
    "exchangeabilities": "exchangeabilities",
    "frequencies": "frequencies",
    "weights": "class weights",
    "invariant": "proportion of invariant sites",
    "alpha": "alpha",
    "free_rates": "free rates",
}


def describe_published() -> str:
    """Return a table of the published models."""
    entries = sorted(map(load_published, published_names()), key=lambda entry: _KINDS.index(entry.kind))
    rows = [[entry.name, entry.kind, _class_count(entry), entry.source] for entry in entries]
    return _table([["Name", "Kind", "Classes", "Source"], *rows])


def _class_count(entry: Definition | Potential) -> str:
    if isinstance(entry, Potential):
        return "-"
    adds_counted_profile = entry.is_profile_mixture and "F" in entry.implies.split("+")
    return str(entry.n_classes + adds_counted_profile)


def describe_model(text: str) -> str:
    """Describe what a model string, or a contact potential's name, stands for."""
    terms = model_terms(text)
    if potential := resolve_potential(terms):
        facts = _table([["Model:", potential.name], ["Kind:", potential.kind], *_credits([potential])])
        return f"{facts}\n\nEnergies\n{_triangle(potential.energies)}"
    model = parse_model(text)
    classes = resolve_classes(terms)
    kind = "one matrix per rate" if model.paired else classes.mixture.kind
    facts = _table([["Model:", format_model(model)], ["Kind:", kind], *_facts(model), *_credits(classes.named)])
    return "\n\n".join([facts, *_values(model)])


def _credits(entries: Iterable[Definition | Potential]) -> list[list[str]]:
    return [
        [label, text]
        for entry in entries
        for label, text in (("About:", entry.description), ("Source:", entry.source), ("Notes:", entry.notes))
        if text
    ]


def _facts(model: Model) -> list[list[str]]:
    estimated = [name for parameter, name in _PARAMETER_NAMES.items() if parameter in model.free]
    if model.counted_frequencies:
        estimated.append("frequencies (counted)")
    return [
        ["Classes:", str(model.n_classes)],
        ["Rate categories:", str(model.site_rates.n_categories)],
        ["From the data:", ", ".join(estimated) or "nothing but the tree"],
        ["Parameters:", f"{model.n_parameters} besides branch lengths"],
    ]


def _values(model: Model) -> list[str]:
    sections = []
    if model.n_classes > 1 and not model.paired:
        sections.append(_class_table(model))
    sections.append(f"Frequencies\n{_frequency_table(model)}")
    if "exchangeabilities" in model.free or not np.ptp(model.exchangeabilities):
        return sections
    if not np.ptp(model.exchangeabilities, axis=0).any():
        return [*sections, f"Exchangeabilities\n{_triangle(model.exchangeabilities[0])}"]
    pairs = zip(model.class_names, model.exchangeabilities, strict=True)
    return sections + [f"Exchangeabilities of class {name}\n{_triangle(values)}" for name, values in pairs]


def _class_table(model: Model) -> str:
    rates = model.class_rates / (model.weights @ model.class_rates)
    rows = [
        [name, f"{weight:.4f}", f"{rate:.4f}"]
        for name, weight, rate in zip(model.class_names, model.weights, rates, strict=True)
    ]
    return _table([["Class", "Starting weight" if "weights" in model.free else "Weight", "Rate"], *rows])


def _frequency_table(model: Model) -> str:
    rows = [["Class", *STATES]]
    unknown = model.frequency_classes if model.counted_frequencies or "frequencies" in model.free else ()
    for index, (name, profile) in enumerate(zip(model.class_names, model.profiles, strict=True)):
        rows.append([name, *(["data"] * N_STATES if index in unknown else (f"{x:.4f}" for x in profile))])
    return _table(rows)


def _triangle(values: Floats) -> str:
    rows = triangle_rows(values)
    letters = STATES[-len(rows) :]
    lines = [[letter, *(f"{value:.4g}" for value in row)] for letter, row in zip(letters, rows, strict=True)]
    return _table([*lines, ["", *STATES[: len(rows)]]])


def _table(rows: Sequence[Sequence[str]]) -> str:
    n_columns = max(map(len, rows))
    widths = [max(len(row[column]) for row in rows if column < len(row)) for column in range(n_columns)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
