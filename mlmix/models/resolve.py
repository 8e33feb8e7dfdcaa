"""Resolves the terms that name classes (published names, files, MIX and FMIX) to their definitions."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES
from mlmix.data.limits import MAX_MODEL_BYTES
from mlmix.data.text import read_text
from mlmix.errors import InputError, warn
from mlmix.models import nexus, paml
from mlmix.models.classes import Classes
from mlmix.models.definition import Definition, Potential
from mlmix.models.formats import blaming_decimal_commas, parse_by_content
from mlmix.models.mix_entries import MixEntry, mixture_of, parse_mix_entries
from mlmix.models.published import is_hidden_by_file, known_names, load_definition, load_published, published_profile
from mlmix.models.spellings import in_our_spelling, unknown_name
from mlmix.models.terms import Term, by_role, split_outside_braces, split_terms
from mlmix.models.values import NUMBER, check_frequencies, format_exact, located, parse_numbers, shorten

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
    """Definitions nest too deeply. This is no InputError, or `located` would add a place to it at every level."""


def resolve_classes(terms: list[Term]) -> Classes:
    with _finite(terms):
        return _classes(terms, Scope())


def resolve_potential(terms: list[Term]) -> Potential | None:
    """Return the contact potential that the terms name, if they name one and nothing else."""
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
    """Return what a term names, without the values that its braces may fix."""
    statement = scope.statements.get(term.name.upper())
    if statement is not None:
        return _nexus_model(statement, scope)
    if term.is_file:
        return _file(term, scope)
    if term.is_bayesian:
        raise InputError(
            f"{term} is a Bayesian term, with no values to fit, show or export. Use "
            + ("+G4 for gamma rates." if term.key == "GC" else "`mlmix bayes run`, or a model such as LG+C60.")
            + " For CAT-PMSF, use `mlmix infer` with --pmsf." * term.key.startswith("CAT")
        )
    if term.lists_classes:
        with located(str(term)):
            return _inline_mixture(term, scope)
    if term.key not in known_names():
        raise unknown_name(term.name, (statement.name for statement in scope.statements.values()))
    name = known_names()[term.key]
    if is_hidden_by_file(name):
        raise InputError(f"{name} is both a published model and a file here. Write ./{name}, or rename the file.")
    entry = load_published(name)
    if isinstance(entry, Definition) and term.key.endswith("OPT"):
        return replace(entry, implies=f"{entry.implies}+FW")
    return entry


def _file(term: Term, scope: Scope) -> Definition | Potential:
    path = os.path.expanduser(term.name)
    if path.upper() in known_names():
        warn(f"{path} is read from the file of that name. For the published model, rename or move the file.")
    text = read_text(Path(path), MAX_MODEL_BYTES)
    entry: Definition | Potential
    with located(term.name), blaming_decimal_commas(text):
        if nexus.HEADER.match(text):
            entry = _nexus_file(term, Scope(nexus.parse_statements(text), scope.depth).deeper())
        elif term.member is not None:
            raise InputError(f"only a NEXUS file holds models by name. Remove :{term.member}.")
        else:
            entry = replace(parse_by_content(text, term.name), name=term.name)
    return entry if isinstance(entry, Potential) else replace(entry, files=(path, *entry.files))


def _nexus_file(term: Term, scope: Scope) -> Definition:
    statement, is_only_choice = nexus.choose(scope.statements, term.member, term.name)
    name = term.name if is_only_choice else f"{term.name}:{statement.name}"
    return replace(_nexus_model(statement, scope), name=name)


def _nexus_model(statement: nexus.Statement, scope: Scope) -> Definition:
    with located(shorten(statement.name)):
        if statement.is_profile:
            raise InputError(f"this is a profile. Use it in FMIX{{...}} or as +F{shorten(statement.name)}.")
        words = statement.body.replace(",", " ").split()
        # A stray word before a matrix is a bad number, and not the name of a model.
        has_stray_word = len(words) > paml.N_VALUES and "{" not in statement.body
        if has_stray_word or (words and NUMBER.fullmatch(words[0])):
            if len(parse_numbers(statement.body)) in range(paml.N_VALUES + 1, N_STATES**2):
                raise InputError(f"too many numbers. A matrix has {paml.N_VALUES}, with its frequencies.")
            return replace(paml.parse_paml(statement.body), name=statement.name)
        return replace(_expression(statement.body, scope.deeper()), name=statement.name)


def _expression(text: str, scope: Scope) -> Definition:
    """Read a model string within a NEXUS file or MIX{...} as one definition."""
    terms = [_with_profile_values(term, scope) for term in in_our_spelling(split_terms(text), scope.statements)]
    # A model that the file calls R1 or G2 must not be taken for rates.
    terms[0] = replace(terms[0], is_local=terms[0].name.upper() in scope.statements)
    classes = _classes(terms, scope)
    definition = classes.merged()
    modifiers = classes.implied_terms() | by_role(terms)
    profile = modifiers.get("frequencies")
    if definition.kind == "matrix" and profile is not None and profile.key in ("F", "FU") and profile.braces:
        frequencies = check_frequencies(parse_numbers(profile.braces))
        definition = replace(definition, frequencies=frequencies[None], counted_classes=())
        del modifiers["frequencies"]
    return replace(
        definition,
        paired=definition.paired or any(term.starred for term in modifiers.values()),
        implies="".join(f"+{term.spelling}" for term in modifiers.values()),
    )


def _with_profile_values(term: Term, scope: Scope) -> Term:
    """Rewrite +FQ, and +Fname for a named profile, as +F{values}."""
    if term.key == "FQ" and term.braces is None:
        return Term("F", format_exact(np.ones(N_STATES)))
    profile = _named_profile(term.name[1:], scope) if term.key.startswith("F") else None
    if profile is None or term.role != "classes" or term.braces is not None or term.key in scope.statements:
        return term
    return Term("F", format_exact(profile))


def _named_profile(name: str, scope: Scope) -> Floats | None:
    statement = scope.statements.get(name.upper())
    if statement is None or not statement.is_profile:
        return published_profile(name)
    with located(shorten(statement.name)):
        return check_frequencies(parse_numbers(statement.body))


def _inline_mixture(term: Term, scope: Scope) -> Definition:
    if term.braces is None:
        raise InputError("list the classes in braces, as in MIX{LG,WAG} or FMIX{C10pi1,C10pi2}.")
    entries = parse_mix_entries(term.braces)
    definition = _matrix_mixture(entries, scope) if term.key == "MIX" else _profile_mixture(entries, scope)
    spelled = ",".join(entry.strip() for entry in split_outside_braces(term.braces, ","))
    return replace(definition, name=f"{term.key}{{{spelled}}}")


def _matrix_mixture(entries: list[MixEntry], scope: Scope) -> Definition:
    matrices = [_mix_class(entry.text, scope) for entry in entries]
    return replace(
        mixture_of(entries, np.concatenate([matrix.frequencies for matrix in matrices])),
        counted_classes=tuple(
            index for index, matrix in enumerate(matrices) if matrix.implies or matrix.counted_classes
        ),
        exchangeabilities=np.concatenate([np.asarray(matrix.exchangeabilities) for matrix in matrices]),
        files=tuple(path for matrix in matrices for path in matrix.files),
    )


def _profile_mixture(entries: list[MixEntry], scope: Scope) -> Definition:
    from_data = [entry for entry in entries if entry.text.upper() in _DATA_PROFILES]
    known = [entry for entry in entries if entry not in from_data]
    if len(from_data) > 1 or not known or any(entry != MixEntry(entry.text) for entry in from_data):
        raise InputError("use one 'empirical' or 'optimize' at most, beside other profiles and with no values.")
    definition = mixture_of(known, np.array([_fmix_class(entry.text, scope) for entry in known]))
    return replace(definition, implies="".join(_DATA_PROFILES[entry.text.upper()] for entry in from_data))


def _mix_class(text: str, scope: Scope) -> Definition:
    """Read one entry of MIX{...}, which must be a single matrix. It implies +F if its frequencies are counted."""
    definition = _expression(text, scope.deeper())
    implies = definition.implies.upper()
    if definition.kind == "matrix" and implies == "+FO":
        raise InputError(
            f"{shorten(text)} has estimated frequencies of its own, which are not offered within a mixture. "
            "After the braces, +FO estimates one set of frequencies for all classes."
        )
    if definition.kind != "matrix" or implies not in ("", "+F"):
        raise InputError(
            f"{shorten(text)} is not a single matrix with given or counted frequencies. Write terms such as +I and "
            "+G4 after the braces, where they apply to every class."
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
