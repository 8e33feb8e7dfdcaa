"""Reads and writes IQ-TREE's NEXUS `models` block. `resolve` interprets the expressions in it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from difflib import get_close_matches
from typing import NamedTuple

from mlmix.data.limits import MAX_CLASSES, too_many
from mlmix.data.nexus import commands
from mlmix.errors import InputError, warn
from mlmix.models.definition import Definition
from mlmix.models.paml import format_paml
from mlmix.models.values import format_exact, shorten

HEADER = re.compile(r"\s*(#nexus|\[|begin\s+models)", re.IGNORECASE)

# IQ-TREE 2.0.7 raises smaller weights in FMIX to this value, and leaves those in MIX alone.
MIN_FMIX_WEIGHT = 0.001

_MOST_STATEMENTS = 5 * MAX_CLASSES
_STATEMENT = re.compile(r"(model|frequency)\s+('[^']+'|[^\s=]+)\s*=(.*)", re.IGNORECASE | re.DOTALL)
_PROFILE_MIXTURE = re.compile(r"FMIX\s*\{", re.IGNORECASE)


class Statement(NamedTuple):
    is_model: bool  # False for a `frequency` statement, which holds one profile or a mixture of them
    name: str
    body: str

    @property
    def is_profile(self) -> bool:
        return not self.is_model and _PROFILE_MIXTURE.match(self.body) is None


def parse_statements(text: str) -> dict[str, Statement]:
    """Parse the statements of all `models` blocks, in order. The keys are their names in upper case."""
    statements: dict[str, Statement] = {}
    for command in list(_commands(text)):
        match = _STATEMENT.fullmatch(command)
        if match is None:
            raise InputError(f"cannot read '{shorten(command)}'. Write 'model NAME = ...;' or 'frequency NAME = ...;'.")
        name = match[2].strip("'")
        if name.upper() in statements:
            raise InputError(f"{shorten(name)} is defined twice. Rename or remove one of the two.")
        if "=" in match[3]:
            raise InputError(f"the definition of {shorten(name)} runs into the next one. End it with a semicolon.")
        statements[name.upper()] = Statement(match[1].lower() == "model", name, match[3].strip())
    return statements


def choose(statements: dict[str, Statement], member: str | None, path: str) -> tuple[Statement, bool]:
    """Return the model that FILE or FILE:member stands for, and whether the file's path is enough to name it."""
    usable = {key: statement for key, statement in statements.items() if not statement.is_profile}
    models = [statement for statement in usable.values() if statement.is_model]
    if not statements:
        raise InputError("the file defines no model. It needs 'model NAME = ...;' in a models block.")
    if member is not None:
        chosen = _member(usable, member)
    elif models:
        chosen = models[-1]
    elif usable:
        # UDM's files give the mixture with its published weights first, and then the same without weights.
        chosen, *others = usable.values()
        if others:
            warn(
                f"{path} defines {len(usable)} profile mixtures, and the first is used: {shorten(chosen.name)}. "
                f"To choose one, write its name after the path, as in {path}:{others[0].name}."
            )
    else:
        names = ",".join(statement.name for statement in statements.values())
        return Statement(False, "all profiles", f"FMIX{{{names}}}"), True
    return chosen, [chosen] == (models or list(usable.values()))


def _member(usable: dict[str, Statement], member: str) -> Statement:
    if member.upper() in usable:
        return usable[member.upper()]
    if not usable:
        raise InputError(f"the file defines only profiles, and stands for the mixture of them all. Remove :{member}.")
    nearest = get_close_matches(member.upper(), usable, n=5, cutoff=0)
    names = ", ".join(shorten(usable[key].name) for key in nearest)
    raise InputError(f"the file defines no model {member}. The nearest names in it are {names}.")


def _commands(text: str) -> Iterator[str]:
    inside = False
    n_commands = 0
    for command in commands(text, ""):
        if command.block == "models":
            inside = command.keyword != "end"
            n_commands += 1
            if n_commands > _MOST_STATEMENTS:
                raise too_many("definitions", _MOST_STATEMENTS, "")
            if inside and command.keyword != "begin":
                yield (command.keyword + command.body).strip()
    if inside:
        raise InputError("the models block has no 'end;'. Check that the file is complete.")


def format_nexus(definition: Definition, rate_terms: str, advised_terms: str = "") -> str:
    """Write a `models` block whose last model has the definition's name. `advised_terms` go only in its comment."""
    name = definition.name
    statements, classes = _class_statements(definition)
    usage = [f"Run it with: iqtree2 -s ALIGNMENT -mdef THIS_FILE -m {name}{advised_terms}"]
    if definition.estimate_weights:
        usage.append("Add -mwopt to estimate the class weights, as mlmix does for this model.")
    if definition.is_profile_mixture and definition.weights is not None and definition.weights.min() < MIN_FMIX_WEIGHT:
        usage.append(f"Some weights are below {MIN_FMIX_WEIGHT}; IQ-TREE 2.0.7 raises them to that value.")
    if rate_terms:
        # IQ-TREE 2 ignores the second of two gamma terms, so other rates need a model without any.
        statements.append(f"model {name}_classes = {classes};")
        usage.append(f"For other rates across sites, or to fix them, add the terms to {name}_classes.")
    if rate_terms and definition.kind == "matrix":
        classes = f"{name}_classes"
    statements.append(f"model {name} = {classes}{rate_terms};")
    if definition.source:
        usage.append(f"Source: {re.sub(r'[][]', '', definition.source)}")
    comment = "\n  ".join(usage)
    return "\n\n".join(["#nexus", f"[ {comment} ]", "begin models;", *statements, "end;\n"])


def _class_statements(definition: Definition) -> tuple[list[str], str]:
    """Return the statements that define the classes, and the expression that puts them together."""
    frequencies, exchangeabilities = definition.frequencies, definition.exchangeabilities
    names = [f"{definition.name}_{number}" for number in range(1, definition.n_classes + 1)]
    entries = ",".join(name + _rate_and_weight(definition, index) for index, name in enumerate(names))
    if exchangeabilities is not None and not definition.is_profile_mixture:
        bodies = [f"\n{format_paml(*pair)}" for pair in zip(exchangeabilities, frequencies, strict=True)]
        if definition.n_classes == 1:
            return [], bodies[0]
        return [f"model {name} ={body};" for name, body in zip(names, bodies, strict=True)], f"MIX{{{entries}}}"
    statements = [f"frequency {name} = {format_exact(row)};" for name, row in zip(names, frequencies, strict=True)]
    if exchangeabilities is None:
        return statements, f"POISSON+FMIX{{{entries}}}"
    matrix = f"{definition.name}_matrix"
    body = format_paml(exchangeabilities[0], frequencies.mean(axis=0))
    return [f"model {matrix} =\n{body};", *statements], f"{matrix}+FMIX{{{entries}}}"


def _rate_and_weight(definition: Definition, index: int) -> str:
    rate = 1.0 if definition.rates is None else definition.rates[index]
    if definition.weights is not None:
        return f":{format_exact([rate, definition.weights[index]], ':')}"
    return "" if definition.rates is None else f":{format_exact([rate])}"
