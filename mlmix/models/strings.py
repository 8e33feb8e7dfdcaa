"""Model strings, read and written. docs/models.md gives the grammar."""

from __future__ import annotations

import os
from dataclasses import replace

from mlmix.data.alphabet import AMINO_ACIDS, Alphabet
from mlmix.errors import InputError
from mlmix.models.assembly import assemble
from mlmix.models.classes import Classes
from mlmix.models.mixture import Model
from mlmix.models.published import known_names
from mlmix.models.rate_terms import format_categories, format_invariant
from mlmix.models.resolve import resolve_classes
from mlmix.models.spellings import in_our_spelling, refusal_of
from mlmix.models.terms import Term, is_built_in, split_terms
from mlmix.models.values import format_rounded, shorten


def parse_model(text: str | os.PathLike[str], *, fit_weights: bool = False, alphabet: Alphabet = AMINO_ACIDS) -> Model:
    """Read the model that a string such as "LG+C20+G4" spells, or that a file holds.

    `fit_weights` frees the published weights of a mixture, as the term +FW does.
    """
    return assemble(model_terms(text), fit_weights=fit_weights, alphabet=alphabet)


def model_files(model: Model | str | os.PathLike[str]) -> tuple[str, ...]:
    """Return the paths of the files that a model is read from, so that no output replaces them."""
    return resolve_classes(_class_terms(model) if isinstance(model, Model) else model_terms(model)).files


def model_terms(text: str | os.PathLike[str]) -> list[Term]:
    if isinstance(text, str):
        # A term such as +ASC lacks a matrix, but adding one would not help.
        if text.startswith("+") and not os.path.isfile(text) and (refusal := refusal_of(text[1:])):
            raise refusal
        return in_our_spelling(split_terms(text))
    path = os.fspath(text)
    if is_built_in(path):
        path = os.path.join(os.curdir, path)
    return [Term(path, is_file=True)] if os.path.isfile(path) else model_terms(path)


def format_model(model: Model, *, values: bool = False) -> str:
    """Return the canonical spelling of a model, which parses back to the same model.

    With `values`, what is estimated or counted stands in braces too, so that nothing is left free.
    """
    bare = _bare(model)
    matrix, profiles = model.matrix_name, model.profile_name
    if matrix == "GTR20":
        is_fixed = values or "exchangeabilities" not in model.free
        matrix = gtr_name(model) + (f"{{{format_rounded(model.exchangeabilities[0])}}}" if is_fixed else "")
    names = [matrix] if profiles is None else [profiles] if matrix == "Poisson" else [matrix, profiles]
    names[-1] = _with_weights(names[-1], model, bare, values)
    joint = "*" if model.paired and not (bare is not None and bare.paired) else "+"
    categories = format_categories(model, values=values, joint=joint)
    if not categories and (bare is None or bare.site_rates.kind != "uniform"):
        categories = "+G1"
    unscaled = "+Unscaled" if model.unscaled else ""
    frequencies = _frequency_term(model, values)
    invariant = format_invariant(model, values=values)
    return "+".join(names) + unscaled + frequencies + invariant + categories


def gtr_name(model: Model) -> str:
    return "GTR" if model.alphabet.is_recoded else "GTR20"


def _class_terms(model: Model) -> list[Term]:
    return [term for name in (model.matrix_name, model.profile_name) if name for term in split_terms(name)]


def model_sources(model: Model) -> list[str]:
    """List the publications behind a model's numbers, as far as its names tell."""
    try:
        classes = resolve_classes(_class_terms(model))
    except InputError:
        return []
    return [definition.source for definition in classes.named if definition.source]


def _bare(model: Model) -> Model | None:
    """Return the model that the matrix's and profiles' names give alone, or None if their file has since gone."""
    try:
        return assemble(_class_terms(model))
    except InputError:
        return None


def _with_weights(name: str, model: Model, bare: Model | None, values: bool) -> str:
    if model.n_classes == 1 or model.paired:
        return name
    free_by_default = bare is not None and ("weights" in bare.free or model.n_classes > bare.n_classes)
    if "weights" in model.free and not values:
        if free_by_default:
            return name
        return f"{name}Opt" if f"{name}Opt".upper() in known_names() else f"{name}+FW"
    if bare is None or free_by_default or "weights" in model.free | model.given:
        return f"{name}{{{format_rounded(model.weights)}}}"
    return name


def _frequency_term(model: Model, values: bool) -> str:
    if not model.frequency_classes:
        return ""
    within_mixture = _has_counted_classes(model)
    if not values and model.counted_frequencies:
        return "" if within_mixture else "+F"
    if not values and "frequencies" in model.free:
        return "+FO"
    profile = model.profiles[model.frequency_classes[0]]
    return "+FQ" if profile.min() == profile.max() and not within_mixture else f"+F{{{format_rounded(profile)}}}"


def _has_counted_classes(model: Model) -> bool:
    """Whether +F stands within the mixture, as in MIX{LG+F,WAG}, and not after it."""
    if model.profile_name is not None:
        return False
    try:
        return bool(resolve_classes(_class_terms(model)).mixture.counted_classes)
    except InputError:
        return False


def require_values(model: Model, *, have_alignment: bool) -> Model:
    """Fix every free parameter at its given or published value, and refuse a parameter that has none."""
    missing = _missing_values(model)
    if model.counted_frequencies and not have_alignment:
        missing.append("the frequencies, since +F has no alignment to count (write +F{20 values})")
    if missing:
        raise InputError(
            f"nothing is estimated here, and {shorten(format_model(model))} has no value for "
            f"{', nor for '.join(missing)}."
        )
    return replace(model, free=frozenset(), given=model.given | model.free)


def _missing_values(model: Model) -> list[str]:
    count, alphabet = model.site_rates.n_categories, model.alphabet
    matrix = f"{gtr_name(model)}{{{alphabet.n_pairs} values}}"
    cures = {
        "exchangeabilities": f"the exchangeabilities (write {matrix}, or name a matrix)",
        "frequencies": f"the frequencies of +FO (write +F{{{alphabet.n_states} values}})",
        "invariant": "the proportion of invariant sites (write it as in +I{0.2})",
        "alpha": f"alpha (write it as in +G{count}{{0.7}})",
        "free_rates": f"the free rates (write +R{count}{{w1,r1,...}} with {count} weights and rates)",
    }
    if "weights" in model.free and not _has_weights(model, resolve_classes(_class_terms(model))):
        name = shorten(model.profile_name or model.matrix_name)
        order = ", that of +F first" if model.class_names[0] == "F" else ""
        cures["weights"] = f"the class weights (write {name}{{{model.n_classes} weights{order}}})"
    return [cure for parameter, cure in cures.items() if parameter in model.free]


def _has_weights(model: Model, classes: Classes) -> bool:
    return classes.mixture.weights is not None and classes.mixture.n_classes == model.n_classes
