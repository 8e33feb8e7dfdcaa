"""The terms +G, +R and +I, read and written."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlmix.errors import InputError
from mlmix.models.mixture import Model
from mlmix.models.parameter_blocks import Parameter
from mlmix.models.rates import SiteRates, gamma_rates
from mlmix.models.terms import Term
from mlmix.models.values import (
    check_count,
    check_proportions,
    check_rates,
    format_rounded,
    located,
    normalised,
    parse_numbers,
)

MAX_CATEGORIES = 64
_DEFAULT_CATEGORIES = 4
_START_ALPHA = 1.0
_START_INVARIANT = 0.1
# The means of gamma categories cannot be computed accurately far beyond this range.
_ALPHA_LIMITS = (1e-6, 1e6)


def with_parameter(model: Model, parameter: Parameter, *, given: bool) -> Model:
    """Mark a parameter as fixed by braces, or else as estimated."""
    if given:
        return replace(model, free=model.free - {parameter}, given=model.given | {parameter})
    return replace(model, free=model.free | {parameter})


def with_rate_categories(model: Model, term: Term) -> Model:
    with located(f"+{term}"):
        rates = _categories(term)
    model = replace(model, site_rates=replace(rates, invariant=model.site_rates.invariant))
    if rates.kind == "uniform":
        return model
    parameter: Parameter = "alpha" if rates.kind == "gamma" else "free_rates"
    return with_parameter(model, parameter, given=term.braces is not None)


def n_categories(term: Term) -> int:
    return int(term.key[1:] or _DEFAULT_CATEGORIES)


def _categories(term: Term) -> SiteRates:
    count = n_categories(term)
    if term.key == "G1" and term.braces is None:
        return SiteRates()
    if not 2 <= count <= MAX_CATEGORIES:
        raise InputError(f"use 2 to {MAX_CATEGORIES} rate categories, or a bare +G1 for equal rates.")
    if term.key.startswith("G"):
        return SiteRates("gamma", count, _START_ALPHA if term.braces is None else _alpha(term.braces))
    if term.braces is None:
        weights, rates = np.ones(count), gamma_rates(_START_ALPHA, count)
    else:
        layout = "values: a weight and a rate for each category. RAxML-NG's {rates}{weights} is read too"
        values = check_count(parse_numbers(term.braces), 2 * count, layout)
        weights, rates = check_proportions(values[::2], count, "weights"), check_rates(values[1::2])
    return SiteRates("free", count, None, tuple(normalised(weights).tolist()), tuple(rates.tolist()))


def _alpha(braces: str) -> float:
    alpha = float(check_count(parse_numbers(braces), 1, "value, the gamma shape")[0])
    low, high = _ALPHA_LIMITS
    if not low <= alpha <= high:
        raise InputError(f"alpha must be positive. Give a value from {low:g} to {high:g}.")
    return alpha


def with_invariant_sites(model: Model, term: Term) -> Model:
    proportion = _START_INVARIANT
    if term.braces is not None:
        with located(f"+{term}"):
            proportion = float(check_count(parse_numbers(term.braces), 1, "value, the proportion")[0])
            if not 0 <= proportion < 1:
                raise InputError("the proportion of invariant sites must be at least 0 and less than 1.")
    model = replace(model, site_rates=replace(model.site_rates, invariant=proportion))
    return with_parameter(model, "invariant", given=term.braces is not None)


def format_invariant(model: Model, *, values: bool) -> str:
    proportion = model.site_rates.invariant
    if proportion is None:
        return ""
    if "invariant" in model.free and not values:
        return "+I"
    return f"+I{{{format_rounded([min(proportion, 1 - 1e-10)])}}}"  # must not round to one


def format_categories(model: Model, *, values: bool, joint: str = "+") -> str:
    rates = model.site_rates
    if rates.kind == "uniform":
        return ""
    if rates.kind == "gamma":
        assert rates.alpha is not None
        letter = "G"
        free = "alpha" in model.free
        numbers = [rates.alpha]
    else:
        pairs = zip(rates.free_weights, rates.free_rates, strict=True)
        letter = "R"
        free = "free_rates" in model.free
        numbers = [value for pair in pairs for value in pair]
    braces = "" if free and not values else f"{{{format_rounded(numbers)}}}"
    return f"{joint}{letter}{rates.n_categories}{braces}"
