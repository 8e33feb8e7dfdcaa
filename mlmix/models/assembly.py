"""Assembles a `Model` from the terms of a model string."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import AMINO_ACIDS, Alphabet
from mlmix.errors import InputError
from mlmix.models.classes import Classes
from mlmix.models.frequencies import with_unscaled_rates
from mlmix.models.mixture import Model
from mlmix.models.rate_terms import with_invariant_sites, with_parameter, with_rate_categories
from mlmix.models.resolve import resolve_classes
from mlmix.models.terms import Term, by_role
from mlmix.models.values import as_profiles, check_frequencies, located, normalised, parse_numbers, shorten


def assemble(terms: list[Term], *, fit_weights: bool = False, alphabet: Alphabet = AMINO_ACIDS) -> Model:
    classes = resolve_classes(terms).in_alphabet(alphabet)
    implied = classes.implied_terms()
    written = by_role(terms)
    modifiers = implied | written
    for term in modifiers.values():
        if term.braces is not None and (term.role in ("weights", "unscaled") or term.key in ("FO", "FQ")):
            raise InputError(f"+{term.name} takes no values. Remove the braces.")
    model = _bare_model(classes)
    if "frequencies" in modifiers:
        model = _with_frequencies(model, modifiers["frequencies"], classes, "frequencies" in implied)
    if "rates" in modifiers:
        model = with_rate_categories(model, modifiers["rates"])
    if "invariant" in modifiers:
        model = with_invariant_sites(model, modifiers["invariant"])
    model = _with_pairing(model, classes, modifiers.get("rates"), implied.get("rates"))
    model = _with_fixed_values(model, classes)
    if fit_weights or "weights" in written or ("weights" in implied and "weights" not in model.given):
        model = _with_free_weights(model)
    return _unscaled(model, classes) if "unscaled" in modifiers else model


def _bare_model(classes: Classes) -> Model:
    matrix, mixture = classes.matrix, classes.mixture
    assert matrix.exchangeabilities is not None
    count = mixture.n_classes
    numbers = tuple(str(number) for number in range(1, count + 1))
    model = Model(
        matrix_name=matrix.name,
        profile_name=None if classes.profiles is None else classes.profiles.name,
        class_names=(matrix.name,) if mixture.kind == "matrix" else mixture.class_names or numbers,
        exchangeabilities=np.broadcast_to(matrix.exchangeabilities, (count, classes.alphabet.n_pairs)).copy(),
        profiles=as_profiles(mixture.frequencies),
        class_rates=np.ones(count) if mixture.rates is None else mixture.rates.copy(),
        weights=normalised(np.ones(count) if mixture.weights is None else mixture.weights),
        frequency_classes=mixture.counted_classes,
        counted_frequencies=bool(mixture.counted_classes),
        alphabet=classes.alphabet,
    )
    if mixture.estimate_weights and count > 1:
        model = with_parameter(model, "weights", given=False)
    if matrix.estimate_exchangeabilities:
        model = with_parameter(model, "exchangeabilities", given=False)
    return model


def _with_frequencies(model: Model, term: Term, classes: Classes, implied: bool) -> Model:
    if term.key == "FU" and term.braces is None:
        if implied:
            raise InputError(f"{model.matrix_name} has no frequencies of its own. Use +F, +FO or +F{{...}}.")
        return model
    counted = classes.mixture.counted_classes
    if counted and term.braces is None:
        raise InputError(f"{_name(model)} already counts the frequencies of some classes. Leave out +{term}.")
    profile = np.full(model.alphabet.n_states, 1 / model.alphabet.n_states)
    if term.braces is not None:
        with located(f"+{term}"):
            profile = as_profiles(check_frequencies(parse_numbers(term.braces), model.alphabet))
    if classes.mixture.is_profile_mixture:
        model = _with_added_class(model, profile)
    else:
        sharing = counted or tuple(range(model.n_classes))
        profiles = model.profiles.copy()
        profiles[list(sharing)] = profile
        model = replace(model, profiles=profiles, frequency_classes=sharing, counted_frequencies=False)
    if term.key == "F" and term.braces is None:
        return replace(model, counted_frequencies=True)
    return with_parameter(model, "frequencies", given=term.key != "FO")


def _with_added_class(model: Model, profile: Floats) -> Model:
    weight = 1 / (model.n_classes + 1)
    return replace(
        model,
        class_names=("F", *model.class_names),
        exchangeabilities=np.vstack([model.exchangeabilities[0], model.exchangeabilities]),
        profiles=np.vstack([profile, model.profiles]),
        class_rates=np.append(1.0, model.class_rates),
        weights=np.append(weight, (1 - weight) * model.weights),
        frequency_classes=(0,),
        free=model.free | {"weights"},
    )


def _with_pairing(model: Model, classes: Classes, rates: Term | None, implied: Term | None) -> Model:
    if not classes.mixture.paired and not (rates is not None and rates.starred):
        return model
    count = model.n_classes
    if count == 1 and model.free & {"frequencies", "exchangeabilities"}:
        raise InputError(
            f"*{rates} asks for separate frequencies or exchangeabilities in each rate category, which is not offered."
        )
    if count == 1:
        raise InputError("a single matrix has no classes to pair with rate categories. Write + in place of *.")
    if classes.mixture.weights is not None and not classes.mixture.estimate_weights:
        raise InputError(
            f"{_name(model)} has fixed weights, and paired classes take theirs from the rate categories. "
            "Write + in place of *, or leave the weights out."
        )
    own = implied if classes.mixture.paired else None
    letter = (own or rates or Term("G")).key[0]
    if rates is None or rates.key[0] != letter or model.site_rates.n_categories != count:
        raise InputError(
            f"{shorten(classes.mixture.name)} has one rate category for each of its {count} classes. "
            f"Use {'+' if classes.mixture.paired else '*'}{letter}{count}."
        )
    return replace(model, paired=True, weights=np.full(count, 1 / count), free=model.free - {"weights"})


def _with_fixed_values(model: Model, classes: Classes) -> Model:
    exchangeabilities = classes.fixed_exchangeabilities()
    weights = classes.fixed_weights(model.n_classes)
    if exchangeabilities is not None:
        model = replace(model, exchangeabilities=np.tile(exchangeabilities, (model.n_classes, 1)))
        model = with_parameter(model, "exchangeabilities", given=True)
    if weights is None:
        return model
    if model.paired:
        raise InputError(f"{_name(model)} takes its weights from its rate categories. Remove its braces.")
    return with_parameter(replace(model, weights=normalised(weights)), "weights", given=True)


def _with_free_weights(model: Model) -> Model:
    if model.n_classes == 1:
        reason = "has one class"
    elif model.paired:
        reason = "takes its weights from its rate categories"
    elif "weights" in model.given:
        reason = "has its weights fixed in braces"
    else:
        return with_parameter(model, "weights", given=False)
    raise InputError(f"{_name(model)} {reason}, so there are no weights to fit. Drop --fit-weights or +FW.")


def _unscaled(model: Model, classes: Classes) -> Model:
    if not classes.mixture.is_profile_mixture:
        raise InputError(f"+Unscaled is for profile mixtures such as C60, not {_name(model)}. Remove it.")
    if np.ptp(model.class_rates) > 0:
        raise InputError(f"the classes of {_name(model)} have rates of their own. Remove +Unscaled.")
    if model.free & {"frequencies", "exchangeabilities"}:
        raise InputError(
            "+Unscaled cannot go with estimated frequencies or exchangeabilities. Use +F in place of +FO "
            "and a fixed matrix in place of GTR20, or remove +Unscaled."
        )
    return with_unscaled_rates(model)


def _name(model: Model) -> str:
    return shorten(model.profile_name or model.matrix_name)
