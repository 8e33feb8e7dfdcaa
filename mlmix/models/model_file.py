"""The .model format: versioned JSON, laid out to be read by people too."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES, STATES
from mlmix.data.structure import RULES
from mlmix.errors import InputError
from mlmix.models.definition import Definition, Potential
from mlmix.models.values import (
    check_class_count,
    check_exchangeabilities,
    check_frequencies,
    check_proportions,
    check_rates,
    format_exact,
    located,
    shorten,
    triangle_rows,
)

FORMAT_VERSION = 1

_CREDITS = ("description", "source", "notes")
_HEADER_KEYS = {"format_version": int, "name": str, "states": str} | dict.fromkeys(_CREDITS, str)
_POTENTIAL_KEYS = _HEADER_KEYS | {"energies": list, "contacts": str}
_MODEL_KEYS = _HEADER_KEYS | {
    "estimate_weights": bool,
    "paired": bool,
    "implies": str,
    "exchangeabilities": list,
    "classes": list,
}
_CLASS_KEYS = {"name": str, "weight": float, "rate": float, "exchangeabilities": list, "frequencies": list}
_TYPE_NAMES = {int: "a whole number", float: "a number", str: "text", bool: "true or false", list: "a list"}


def parse_model_file(text: str) -> Definition | Potential:
    record = _load(text)
    _check_keys(record, _POTENTIAL_KEYS if "energies" in record else _MODEL_KEYS)
    if record.get("states", STATES).upper() != STATES:
        raise InputError(f'"states" must be "{STATES}". Put the values in that order.')
    header = {key: record.get(key, "") for key in ("name", *_CREDITS)}
    if "energies" in record:
        if (rule := record.get("contacts", "atoms")) not in RULES:
            raise InputError('"contacts" must be "atoms" or "centres".')
        return Potential(energies=_triangle(record, "energies", N_STATES), contacts=rule, **header)
    classes = _classes(record)
    weights = _column(classes, "weight")
    rates = _column(classes, "rate")
    paired = record.get("paired", False)
    if paired and (weights is not None or record.get("estimate_weights")):
        raise InputError("a paired model takes its weights from its rate categories. Remove the weights.")
    return Definition(
        frequencies=np.array([entry["frequencies"] for entry in classes]),
        exchangeabilities=_exchangeabilities(record, classes),
        class_names=_class_names(classes),
        rates=None if rates is None else check_rates(rates),
        weights=None if weights is None else check_proportions(weights, len(classes), "weights"),
        estimate_weights=_estimates_weights(record, len(classes) > 1 and not paired and weights is None),
        paired=paired,
        implies=record.get("implies", ""),
        **header,
    )


def _load(text: str) -> dict[str, Any]:
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON ({error}). Repair the file or write it again.") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f'not a .model file, which has "format_version": {FORMAT_VERSION} at the top level.')
    if version > FORMAT_VERSION:
        raise InputError(
            f"the file has format_version {version}, and this mlmix reads up to {FORMAT_VERSION}. Upgrade mlmix."
        )
    if "classes" not in record and "energies" not in record:
        raise InputError('this JSON file has no "classes", so it is not a model. Give a .model file.')
    return record


def _check_keys(record: dict[str, Any], types: dict[str, type]) -> None:
    for key, value in record.items():
        if key not in types:
            raise InputError(f'unknown key "{shorten(key)}". Use only {", ".join(types)}.')
        if not (_is_number(value) if types[key] is float else type(value) is types[key]):
            raise InputError(f'"{key}" must be {_TYPE_NAMES[types[key]]}.')


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def _numbers(values: object, key: str) -> Floats:
    if not isinstance(values, list) or not all(map(_is_number, values)):
        raise InputError(f'"{key}" must be a list of finite numbers.')
    return np.array(values, dtype=float)


def _triangle(record: dict[str, Any], key: str, n_rows: int) -> Floats:
    widths = [len(row) if isinstance(row, list) else 0 for row in record[key]]
    if widths != list(range(1, n_rows + 1)):
        raise InputError(f'"{key}" must be a lower triangle: {n_rows} lists, of 1 to {n_rows} numbers.')
    return _numbers([value for row in record[key] for value in row], key)


def _matrix(record: dict[str, Any]) -> Floats:
    return check_exchangeabilities(_triangle(record, "exchangeabilities", N_STATES - 1))


def _classes(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the classes, with their lists checked and made into arrays."""
    if not record["classes"] or not all(isinstance(entry, dict) for entry in record["classes"]):
        raise InputError('"classes" must list at least one class, each as {"frequencies": [...], ...}.')
    check_class_count(len(record["classes"]))
    classes = []
    for number, entry in enumerate(record["classes"], 1):
        with located(f"class {number}"):
            _check_keys(entry, _CLASS_KEYS)
            arrays = {"frequencies": check_frequencies(_numbers(entry.get("frequencies"), "frequencies"))}
            if "exchangeabilities" in entry:
                arrays["exchangeabilities"] = _matrix(entry)
        classes.append(entry | arrays)
    return classes


def _class_names(classes: list[dict[str, Any]]) -> tuple[str, ...]:
    if not any("name" in entry for entry in classes):
        return ()
    return tuple(entry.get("name", str(number)) for number, entry in enumerate(classes, 1))


def _column(classes: list[dict[str, Any]], key: str) -> Floats | None:
    values = [entry[key] for entry in classes if key in entry]
    if 0 < len(values) < len(classes):
        raise InputError(f'only some classes have "{key}". Give it to all of them or to none.')
    return np.array(values, dtype=float) if values else None


def _exchangeabilities(record: dict[str, Any], classes: list[dict[str, Any]]) -> Floats | None:
    own = _column(classes, "exchangeabilities")
    if "exchangeabilities" not in record:
        return own
    if own is not None:
        raise InputError('"exchangeabilities" stand both at the top and in the classes. Keep one of the two.')
    return _matrix(record)[None]


def _estimates_weights(record: dict[str, Any], lacks_weights: bool) -> bool:
    estimate = record.get("estimate_weights", lacks_weights)
    if lacks_weights and not estimate:
        raise InputError('"estimate_weights" is false, so give each class a "weight".')
    return estimate


def format_model_file(entry: Definition | Potential) -> str:
    fields = {"format_version": str(FORMAT_VERSION)}
    for key in ("name", *_CREDITS):
        if getattr(entry, key):
            fields[key] = json.dumps(getattr(entry, key))
    fields["states"] = json.dumps(STATES)
    if isinstance(entry, Potential):
        fields["contacts"] = json.dumps(entry.contacts)
        fields["energies"] = _format_triangle(entry.energies)
    else:
        fields |= _model_fields(entry)
    return _format_object(fields) + "\n"


def _model_fields(definition: Definition) -> dict[str, str]:
    fields = {}
    if definition.paired:
        fields["paired"] = "true"
    elif definition.n_classes > 1:
        fields["estimate_weights"] = json.dumps(definition.estimate_weights)
    if definition.implies:
        fields["implies"] = json.dumps(definition.implies)
    if definition.exchangeabilities is not None and definition.is_profile_mixture:
        fields["exchangeabilities"] = _format_triangle(definition.exchangeabilities[0])
    classes = [_format_object(_class_fields(definition, index)) for index in range(definition.n_classes)]
    return fields | {"classes": _format_block("[]", classes)}


def _class_fields(definition: Definition, index: int) -> dict[str, str]:
    fields = {}
    if definition.class_names:
        fields["name"] = json.dumps(definition.class_names[index])
    for key, values in (("weight", definition.weights), ("rate", definition.rates)):
        if values is not None:
            fields[key] = format_exact([values[index]])
    if definition.exchangeabilities is not None and not definition.is_profile_mixture:
        fields["exchangeabilities"] = _format_triangle(definition.exchangeabilities[index])
    lines = [format_exact(row, ", ") for row in definition.frequencies[index].reshape(-1, 5)]
    return fields | {"frequencies": _format_block("[]", lines)}


def _format_triangle(triangle: Floats) -> str:
    return _format_block("[]", [f"[{format_exact(row, ', ')}]" for row in triangle_rows(triangle)])


def _format_object(fields: dict[str, str]) -> str:
    return _format_block("{}", [f'"{key}": {value}' for key, value in fields.items()])


def _format_block(brackets: str, items: list[str]) -> str:
    body = ",\n".join(items).replace("\n", "\n  ")
    return f"{brackets[0]}\n  {body}\n{brackets[1]}"
