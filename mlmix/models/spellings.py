"""Other programs' spellings of model terms, and the message for a name that is not known."""

from __future__ import annotations

import os
import re
from collections.abc import Container, Iterable
from dataclasses import replace

import numpy as np

from mlmix import peers
from mlmix.data.alphabet import N_STATES
from mlmix.errors import InputError
from mlmix.models.mixture import LOWER_TRIANGLE
from mlmix.models.published import published_names
from mlmix.models.rate_terms import n_categories
from mlmix.models.terms import Term, split_terms
from mlmix.models.values import check_count, check_exchangeabilities, format_exact, located, parse_numbers, shorten

_RAXML_MODEL = re.compile(f"PROTGAMMA(I?)({peers.RAXML_MATRICES.replace(' ', '|')})([FX]?)")
_OTHER_NAMES = ("GTR20", "+FO", "+FQ", "+FW", "+Unscaled")


def in_our_spelling(terms: list[Term], local_names: Container[str] = ()) -> list[Term]:
    """Translate the terms of IQ-TREE, RAxML and RAxML-NG that have an exact equivalent here.

    `local_names` are those that a NEXUS file defines, in upper case. They keep the file's meaning.
    """
    translated: list[Term] = []
    for term in terms:
        is_local = term.role == "classes" and (term.key in local_names or term.key.removeprefix("F") in local_names)
        for new in [term] if is_local else _translate(term):
            # Some versions of IQ-TREE print +I twice, as in LG+I+I+R2.
            if new.role != "invariant" or new not in translated:
                translated.append(new)
    # RAxML-NG estimates the frequencies of PROTGTR, where GTR20 would count them.
    is_protgtr = any(term.key == "PROTGTR" and term.key not in local_names for term in terms)
    if is_protgtr and not any(term.role == "frequencies" for term in translated):
        translated.append(Term("FO"))
    return translated


def _translate(term: Term) -> list[Term]:
    with located(str(term)):
        if term.role == "rates" and term.second_braces is not None:
            return [_free_rates(term)]
        if term.key == "PROTGTR":
            return [replace(term, name="GTR20", braces=None if term.braces is None else _lower_triangle(term.braces))]
        if term.key == "IU" and term.braces is None:
            raise InputError("give the proportion of invariant sites, as in +IU{0.2}.")
        if (spelling := _spelling(term.key)) is None:
            return [term]
        first, *others = split_terms(spelling)
        if others and term.braces is not None:
            raise InputError(f"this name takes no values. Write {spelling}, and put the braces after their term.")
        return [replace(first, braces=term.braces, starred=term.starred), *others]


def _spelling(key: str) -> str | None:
    for pattern, replacement in peers.SAME_TERMS.items():
        if found := re.fullmatch(pattern, key):
            return found.expand(replacement)
    if not (found := _RAXML_MODEL.fullmatch(key)):
        return None
    invariant, matrix, frequencies = found.groups()
    rates = "+R4" if matrix == "LG4X" else "+G4"
    return matrix + peers.RAXML_FREQUENCIES[frequencies] + ("+I" if invariant else "") + rates


def from_raxml_partition(text: str) -> str:
    """Translate a model of RAxML's partition files, in which F or X may end the matrix's name, as in LGF."""
    found = _RAXML_MODEL.fullmatch(f"PROTGAMMA{text.upper()}")
    return found[2] + peers.RAXML_FREQUENCIES[found[3]] if found and not found[1] else text


def _free_rates(term: Term) -> Term:
    """Rewrite RAxML-NG's +R2{rates}{weights} as pairs of a weight and a rate."""
    rates = check_count(parse_numbers(term.braces or ""), n_categories(term), "rates in the first braces")
    weights = check_count(parse_numbers(term.second_braces or ""), len(rates), "weights in the second braces")
    return replace(term, braces=format_exact(np.column_stack([weights, rates]).ravel(), ","), second_braces=None)


def _lower_triangle(braces: str) -> str:
    """Reorder RAxML-NG's exchangeabilities, which list the upper triangle row by row, as the lower triangle."""
    if os.path.isfile(braces.strip()):
        raise InputError(f"write the file's path in the place of the matrix, as in {braces.strip()}+G4.")
    upper = np.triu_indices(N_STATES, 1)
    matrix = np.zeros((N_STATES, N_STATES))
    matrix[upper] = check_count(parse_numbers(braces), len(upper[0]), "exchangeabilities")
    return format_exact(check_exchangeabilities(matrix.T[LOWER_TRIANGLE]), ",")


def refusal_of(name: str) -> InputError | None:
    """Return the error for another program's term that mlmix does not offer, or offers in another form."""
    for pattern, reason in peers.REFUSED_TERMS.items():
        if re.fullmatch(pattern, name.upper()):
            return InputError(f"'{shorten(name)}' {reason}")
    return None


def unknown_name(name: str, local_names: Iterable[str]) -> InputError:
    """Return the error for a term that is not built in, not a file, and not among a NEXUS file's `local_names`."""
    if refusal := refusal_of(name):
        return refusal
    if os.path.isdir(name):
        return InputError(f"'{name}' is a folder. Give a model's name or a model file.")
    if "/" in name or os.sep in name or ("." in name and not name.upper().startswith("Q.")):
        return InputError(f"there is no model file {name[:300]!r}. Check the path.")
    meant = [known for known in (*local_names, *published_names(), *_OTHER_NAMES) if _is_slip_for(name, known)]
    hint = f"Did you mean {shorten(meant[0])}? " if meant else ""
    return InputError(f"'{shorten(name)}' is not a model, a term or a file. {hint}See `mlmix models`.")


def _is_slip_for(typed: str, known: str) -> bool:
    """Whether two names differ only in punctuation, in doubled letters, or in the order of two adjacent letters.

    A looser likeness would suggest other models, since names such as C50 and C60 differ in one character.
    """
    typed, known = (re.sub(r"([A-Z])\1+", r"\1", re.sub(r"[\W_]", "", name.upper())) for name in (typed, known))
    swapped = (
        known[:at] + known[at + 1] + known[at] + known[at + 2 :]
        for at in range(len(known) - 1)
        if known[at : at + 2].isalpha()
    )
    return typed == known or (len(typed) == len(known) and typed in swapped)
