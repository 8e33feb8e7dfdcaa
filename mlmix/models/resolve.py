"""From the terms that name classes (published names, files, MIX and FMIX) to their definitions."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES
from mlmix.data.limits import MAX_MODEL_BYTES
from mlmix.data.text import read_text
from mlmix.errors import InputError
from mlmix.models import nexus, paml, phylobayes
from mlmix.models.definition import Definition, Potential
from mlmix.models.model_file import parse_model_file
from mlmix.models.published import known_names, load_definition, load_published, published_profile
from mlmix.models.terms import Role, Term, by_role, split_outside_braces, split_terms
from mlmix.models.values import (
    NUMBER,
    check_class_count,
    check_exchangeabilities,
    check_frequencies,
    check_proportions,
    check_rates,
    format_exact,
    located,
    parse_numbers,
    shorten,
)

_MODIFIERS = ("F", "FO", "FQ", "FW", "G4", "R4", "I", "Unscaled")
# Ours, and IQ-TREE's.
_CHOOSERS = "AUTO", "MF", "MFP", "TEST", "TESTONLY"
_MAX_NESTING = 20
_DATA_PROFILES = {"EMPIRICAL": "+F", "OPTIMIZE": "+FO"}


@dataclass(frozen=True)
class Scope:
    """The names that the NEXUS file being read defines, and how deep in definitions the reader is."""

    statements: dict[str, nexus.Statement] = field(default_factory=dict)
    depth: int = 0

    def deeper(self) -> Scope:
        if self.depth >= _MAX_NESTING:
            raise CircularDefinitionError
        return replace(self, depth=self.depth + 1)


class CircularDefinitionError(Exception):
    """Not an InputError, so that it does not collect a place at every level on its way out."""


class Classes(NamedTuple):
    """The matrix term and the profile term of a model string, and what they stand for."""

    matrix_term: Term
    matrix: Definition
    profile_term: Term | None = None
    profiles: Definition | None = None

    @property
    def mixture(self) -> Definition:
        """The one that sets the number of classes, their rates and their weights."""
        return self.profiles or self.matrix

    @property
    def named(self) -> tuple[Definition, ...]:
        """The definitions, without the Poisson matrix that profiles have by default."""
        if self.profiles is None:
            return (self.matrix,)
        return (self.profiles,) if self.matrix is load_definition("Poisson") else (self.matrix, self.profiles)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(path for definition in self.named for path in definition.files)

    def implied_terms(self) -> dict[Role, Term]:
        """The terms that come with the classes. Those of the profiles override those of the matrix."""
        implied: dict[Role, Term] = {}
        if self.matrix.estimate_exchangeabilities and self.profiles is None:
            implied["frequencies"] = Term("F")
        for definition in self.named:
            with located(definition.name):
                text = definition.implies.strip().removeprefix("+")
                terms = split_terms(text) if text else []
                if any(term.role == "classes" or term.starred for term in terms):
                    raise InputError(f"cannot imply {shorten(definition.implies)}. Use terms such as +I+G4.")
                implied |= by_role(terms)
        return implied

    def fixed_exchangeabilities(self) -> Floats | None:
        """Those in the braces of GTR20."""
        term = self.matrix_term
        if term.values is None or self.matrix.n_classes > 1:
            return None
        with located(str(term)):
            if not self.matrix.estimate_exchangeabilities:
                raise InputError("a single matrix takes no values. Remove the braces, or use GTR20{...}.")
            return check_exchangeabilities(parse_numbers(term.values))

    def fixed_weights(self, n_classes: int) -> Floats | None:
        """Those in the braces of the mixture, to which +F may have added a class."""
        term = self.profile_term or self.matrix_term
        if term.values is None or self.mixture.kind == "matrix":
            return None
        with located(str(term)):
            return check_proportions(parse_numbers(term.values), n_classes, "weights")


def resolve_classes(terms: list[Term]) -> Classes:
    with _finite(terms):
        return _classes(terms, Scope())


def resolve_potential(terms: list[Term]) -> Potential | None:
    """The contact potential that the terms name, if they name one and nothing else."""
    if len(terms) > 1 or terms[0].role != "classes" or terms[0].braces is not None:
        return None
    with _finite(terms):
        entry = _entry(terms[0], Scope())
    return entry if isinstance(entry, Potential) else None


@contextmanager
def _finite(terms: list[Term]) -> Iterator[None]:
    try:
        yield
    except CircularDefinitionError:
        names = "+".join(str(term) for term in terms if term.role == "classes")
        raise InputError(
            f"{names}: a model is defined in terms of itself, or through more than {_MAX_NESTING} others. "
            "Give it another name, or define it directly."
        ) from None


def _classes(terms: list[Term], scope: Scope) -> Classes:
    named = [(term, _definition(term, scope)) for term in terms if term.role == "classes"]
    if not named:
        raise InputError("the model names no matrix or mixture. Begin with one, as in LG+G4.")
    matrices = [pair for pair in named if pair[1].exchangeabilities is not None]
    profiles = [pair for pair in named if pair[1].exchangeabilities is None]
    for pairs, noun in ((matrices, "exchangeabilities"), (profiles, "profiles")):
        if len(pairs) > 1:
            raise InputError(f"{pairs[0][0]} and {pairs[1][0]} both set the {noun}. Keep one of them.")
    term, matrix = matrices[0] if matrices else (Term("Poisson"), load_definition("Poisson"))
    if not profiles:
        return Classes(term, matrix)
    if matrix.n_classes > 1:
        raise InputError(
            f"{term} is a mixture already, and cannot take the profiles of {profiles[0][0]}. "
            "Put those on a single matrix, such as LG."
        )
    return Classes(term, matrix, *profiles[0])


def _definition(term: Term, scope: Scope) -> Definition:
    entry = _entry(term, scope)
    if isinstance(entry, Potential):
        raise InputError(
            f"{entry.name} is a contact potential, which only `mlmix bayes` and `mlmix simulate` take, with "
            f"--structure. `mlmix models show {entry.name}` prints it."
        )
    return entry


def _entry(term: Term, scope: Scope) -> Definition | Potential:
    """What a term names, whatever its braces may fix."""
    statement = scope.statements.get(term.name.upper())
    if statement is not None:
        return _nexus_model(statement, scope)
    if term.is_file:
        return _file(term, scope)
    if term.is_bayesian:
        raise InputError(
            f"{term} is a Bayesian term, with no values to fit, show or export. Use "
            + ("+G4 for gamma rates." if term.key == "GC" else "`mlmix bayes run`, or a model such as LG+C60.")
        )
    if term.lists_classes:
        with located(str(term)):
            return _inline_mixture(term, scope)
    if term.key not in known_names():
        raise _unknown(term.name, scope)
    entry = load_published(known_names()[term.key])
    if isinstance(entry, Definition) and term.key.endswith("OPT"):
        return replace(entry, implies=f"{entry.implies}+FW")
    return entry


def _unknown(name: str, scope: Scope) -> InputError:
    if os.path.isdir(name):
        return InputError(f"'{name}' is a folder. Give a model's name or a model file.")
    if name.upper() in _CHOOSERS:
        return InputError(f"'{name}' is not a model. `mlmix infer -m auto` chooses one, and `mlmix rank` ranks them.")
    spellings = known_names() | {term.upper(): f"+{term}" for term in _MODIFIERS}
    spellings |= {key: statement.name for key, statement in scope.statements.items()}
    nearest = get_close_matches(name.upper(), spellings, n=1, cutoff=0.5)
    if "/" in name or os.sep in name or ("." in name and not name.upper().startswith("Q.")):
        return InputError(f"there is no model file {name[:300]!r}. Check the path.")
    hint = f"Did you mean {spellings[nearest[0]]}? " if nearest else ""
    return InputError(f"'{shorten(name)}' is not a model, a term or a file. {hint}See `mlmix models`.")


def _file(term: Term, scope: Scope) -> Definition | Potential:
    path = os.path.expanduser(term.name)
    text = read_text(Path(path), MAX_MODEL_BYTES)
    entry: Definition | Potential
    with located(term.name):
        if nexus.HEADER.match(text):
            entry = _nexus_file(term, Scope(nexus.parse_statements(text), scope.depth).deeper())
        elif term.member is not None:
            raise InputError(f"only a NEXUS file holds models by name. Remove :{term.member}.")
        else:
            entry = replace(_parse_by_content(text), name=term.name)
    return entry if isinstance(entry, Potential) else replace(entry, files=(path, *entry.files))


def _parse_by_content(text: str) -> Definition | Potential:
    if text.lstrip().startswith("{"):
        return parse_model_file(text)
    if phylobayes.HEADER.match(text):
        return phylobayes.parse_phylobayes(text)
    if NUMBER.match(text.lstrip()):
        return paml.parse_paml(text)
    raise InputError(
        "not a model file. Give a .model file, a PAML matrix, a NEXUS models block or PhyloBayes profiles."
    )


def _nexus_file(term: Term, scope: Scope) -> Definition:
    models = {key: statement for key, statement in scope.statements.items() if statement.is_model}
    if not models:
        raise InputError("the file defines no model. It needs 'model NAME = ...;' in a models block.")
    key = next(reversed(models)) if term.member is None else term.member.upper()
    if key not in models:
        nearest = get_close_matches(key, models, n=5, cutoff=0)
        names = ", ".join(shorten(models[name].name) for name in nearest)
        raise InputError(f"the file defines no model {term.member}. The nearest names in it are {names}.")
    name = term.name if len(models) == 1 else f"{term.name}:{models[key].name}"
    return replace(_nexus_model(models[key], scope), name=name)


def _nexus_model(statement: nexus.Statement, scope: Scope) -> Definition:
    with located(shorten(statement.name)):
        if not statement.is_model:
            raise InputError(f"this is a profile. Use it in FMIX{{...}} or as +F{shorten(statement.name)}.")
        words = statement.body.replace(",", " ").split()
        if words and NUMBER.fullmatch(words[0]):
            if len(parse_numbers(statement.body)) in range(paml.N_VALUES + 1, N_STATES**2):
                raise InputError(f"too many numbers. A matrix has {paml.N_VALUES}, with its frequencies.")
            return replace(paml.parse_paml(statement.body), name=statement.name)
        return replace(_expression(statement.body, scope.deeper()), name=statement.name)


def _expression(text: str, scope: Scope) -> Definition:
    """A model string within a NEXUS file or MIX{...}, as one definition."""
    terms = [_with_profile_values(term, scope) for term in split_terms(text)]
    # A model that the file calls R1 or G2 must not be taken for rates.
    terms[0] = replace(terms[0], is_local=terms[0].name.upper() in scope.statements)
    classes = _classes(terms, scope)
    definition = _merged(classes)
    modifiers = classes.implied_terms() | by_role(terms)
    profile = modifiers.get("frequencies")
    if definition.kind == "matrix" and profile is not None and profile.key in ("F", "FU") and profile.braces:
        definition = replace(definition, frequencies=check_frequencies(parse_numbers(profile.braces))[None])
        del modifiers["frequencies"]
    return replace(
        definition,
        paired=definition.paired or any(term.starred for term in modifiers.values()),
        implies="".join(f"+{term.spelling}" for term in modifiers.values()),
    )


def _merged(classes: Classes) -> Definition:
    """The matrix and the profiles as one definition, with the values in their braces."""
    matrix, definition = classes.matrix, replace(classes.mixture, files=classes.files)
    exchangeabilities, weights = (
        classes.fixed_exchangeabilities(),
        classes.fixed_weights(definition.n_classes),
    )
    if weights is not None:
        definition = replace(definition, weights=weights, estimate_weights=False)
    if matrix.estimate_exchangeabilities and exchangeabilities is None:
        raise InputError("GTR20 cannot be estimated here. Give it in the model string, as in GTR20+FILE.")
    if classes.profiles is not None and matrix is load_definition("Poisson"):
        return definition  # as in IQ-TREE, where LG+C20 replaces the Poisson in the definition of C20
    return replace(
        definition,
        exchangeabilities=matrix.exchangeabilities if exchangeabilities is None else exchangeabilities[None],
        estimate_exchangeabilities=False,
    )


def _with_profile_values(term: Term, scope: Scope) -> Term:
    """+FQ, and +Fname for a named profile, as +F{values}."""
    if term.key == "FQ" and term.braces is None:
        return Term("F", format_exact(np.ones(N_STATES)))
    profile = _named_profile(term.name[1:], scope) if term.key.startswith("F") else None
    if profile is None or term.role != "classes" or term.braces is not None or term.key in scope.statements:
        return term
    return Term("F", format_exact(profile))


def _named_profile(name: str, scope: Scope) -> Floats | None:
    statement = scope.statements.get(name.upper())
    if statement is None or statement.is_model:
        return published_profile(name)
    with located(shorten(statement.name)):
        return check_frequencies(parse_numbers(statement.body))


class _Component(NamedTuple):
    text: str
    rate: float = 1.0
    weight: float | None = None


def _components(braces: str) -> list[_Component]:
    """The entries of MIX{...} or FMIX{...}: each NAME, NAME:rate or NAME:rate:weight."""
    components, entries = [], split_outside_braces(braces, ",")
    check_class_count(len(entries))
    for entry in entries:
        fields, numbers = [piece.strip() for piece in split_outside_braces(entry, ":")], list[float]()
        while len(fields) > 1 and len(numbers) < 2 and NUMBER.fullmatch(fields[-1]):
            numbers.insert(0, float(fields.pop()))
        if not all(fields):
            raise InputError("an entry is incomplete. Write NAME, NAME:rate or NAME:rate:weight.")
        components.append(_Component(":".join(fields), *numbers))
    return components


def _inline_mixture(term: Term, scope: Scope) -> Definition:
    if term.braces is None:
        raise InputError("list the classes in braces, as in MIX{LG,WAG} or FMIX{C10pi1,C10pi2}.")
    components = _components(term.braces)
    definition = _matrix_mixture(components, scope) if term.key == "MIX" else _profile_mixture(components, scope)
    entries = ",".join(entry.strip() for entry in split_outside_braces(term.braces, ","))
    return replace(definition, name=f"{term.key}{{{entries}}}")


def _matrix_mixture(components: list[_Component], scope: Scope) -> Definition:
    matrices = [_mix_class(component.text, scope) for component in components]
    return replace(
        _weighted(components, np.concatenate([matrix.frequencies for matrix in matrices])),
        exchangeabilities=np.concatenate([np.asarray(matrix.exchangeabilities) for matrix in matrices]),
        files=tuple(path for matrix in matrices for path in matrix.files),
    )


def _profile_mixture(components: list[_Component], scope: Scope) -> Definition:
    from_data = [component for component in components if component.text.upper() in _DATA_PROFILES]
    known = [component for component in components if component not in from_data]
    if len(from_data) > 1 or not known or any(entry != _Component(entry.text) for entry in from_data):
        raise InputError("use one 'empirical' or 'optimize' at most, beside other profiles and with no values.")
    definition = _weighted(known, np.array([_fmix_class(component.text, scope) for component in known]))
    return replace(definition, implies="".join(_DATA_PROFILES[entry.text.upper()] for entry in from_data))


def _weighted(components: list[_Component], frequencies: Floats) -> Definition:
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


def _mix_class(text: str, scope: Scope) -> Definition:
    definition = _expression(text, scope.deeper())
    if definition.kind != "matrix" or definition.implies:
        raise InputError(
            f"{shorten(text)} is not a single matrix with known frequencies. Write terms such as +F and +G4 "
            "after the braces, where they apply to every class."
        )
    return definition


def _fmix_class(text: str, scope: Scope) -> Floats:
    if text.upper().startswith("F{") and text.endswith("}"):
        return check_frequencies(parse_numbers(text[2:-1]))
    profile = _named_profile(text, scope)
    if profile is None:
        raise InputError(
            f"there is no profile '{shorten(text)}'. Use a frequency statement's name, a published profile "
            "such as C20pi1, or F{20 values}."
        )
    return profile
