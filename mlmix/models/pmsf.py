"""Models in which each site has a profile of its own (Wang, Minh, Susko & Roger 2018)."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from mlmix.errors import InputError, warn
from mlmix.models.mixture import Model
from mlmix.models.strings import format_model, gtr_name
from mlmix.models.values import shorten


def check_for_pmsf(model: Model, *, profiles_given: bool) -> None:
    """Refuse a model that cannot take the sites' profiles or, if none are given, that cannot estimate them."""
    name = shorten(format_model(model))
    option = "--sitefreq" if profiles_given else "--pmsf"
    scaled = model.exchangeabilities / model.exchangeabilities.sum(axis=1, keepdims=True)
    if not np.allclose(scaled, scaled[0], rtol=1e-9, atol=0):
        cure = "-m LG+G4" if profiles_given else "-m LG+C60 or -m C60"
        raise InputError(f"{option} needs one matrix for all sites, but {name} mixes several. Use, say, {cure}.")
    if profiles_given:
        _check_for_given_profiles(model, name)
    elif model.n_classes == 1:
        raise InputError(f"--pmsf needs a profile mixture, but {name} has one class. Use, say, -m LG+C60 or -m C60.")


def _check_for_given_profiles(model: Model, name: str) -> None:
    if "exchangeabilities" in model.free:
        matrix = f"{gtr_name(model)}{{{model.alphabet.n_pairs} values}}"
        raise InputError(f"--sitefreq cannot estimate exchangeabilities. Name a matrix, or write {matrix}.")
    if "frequencies" in model.free:
        raise InputError(f"--sitefreq leaves {name} no frequencies to estimate. Leave out +FO.")
    if model.unscaled or re.search(r"\+FW|^(\w+\+)?C\d+Opt", format_model(model)):
        raise InputError(f"--sitefreq leaves {name} no classes to weight or scale. Leave out +FW and +Unscaled.")
    # This is only a warning, since IQ-TREE's users are used to naming the mixture that the profiles came from.
    if model.n_classes > 1 or model.frequency_classes:
        warn(f"--sitefreq replaces the profiles of {name}, so only its matrix and rates are used.")


def without_profiles(model: Model) -> Model:
    """Keep only the matrix and the rates across sites, to go with site profiles. Only the rates stay free."""
    # A mixture that came whole from a file has no name for its matrix.
    name = model.matrix_name if model.profile_name or model.n_classes == 1 else "GTR20"
    return replace(
        model,
        matrix_name=name,
        profile_name=None,
        class_names=("site",),
        exchangeabilities=model.exchangeabilities[:1],
        profiles=model.profiles.mean(axis=0, keepdims=True),
        class_rates=np.ones(1),
        weights=np.ones(1),
        paired=False,
        unscaled=False,
        frequency_classes=(),
        counted_frequencies=False,
        free=model.free & {"alpha", "invariant", "free_rates"},
        given=model.given - {"weights", "frequencies"},
    )
