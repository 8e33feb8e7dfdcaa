"""Models written for other programs, and as .model files."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from mlmix.errors import InputError
from mlmix.models.definition import Definition
from mlmix.models.mixture import Model
from mlmix.models.model_file import format_model_file
from mlmix.models.nexus import MIN_FMIX_WEIGHT, format_nexus
from mlmix.models.paml import format_paml
from mlmix.models.phylobayes import format_phylobayes
from mlmix.models.published import known_names
from mlmix.models.rate_terms import format_categories, format_invariant
from mlmix.models.rates import SiteRates
from mlmix.models.strings import format_model, model_sources
from mlmix.models.values import normalised, shorten

FORMATS = ("nexus", "paml", "phylobayes", "phylobayes4", "mlmix")

_SMALLEST_WEIGHT = 1e-30  # stands for zero, since IQ-TREE takes only positive weights


def export_model(model: Model, format: str, *, name: str | None = None, values: bool = False, source: str = "") -> str:
    """Return the text of a model file in one of FORMATS.

    With `values`, what was estimated or counted is written as fixed. Rates across sites then go only into
    the mlmix format; for NEXUS, `iqtree_model_string` carries them. In the mlmix format, `source` stands
    for the model's publications.
    """
    if format not in FORMATS:
        raise InputError(f"'{format}' is not a model format. Use one of {', '.join(FORMATS)}.")
    if not values and (model.counted_frequencies or model.free & {"frequencies", "exchangeabilities"}):
        raise InputError(
            f"{_label(model)} takes frequencies or exchangeabilities from an alignment, so it has no values "
            "to export. Give them in braces, as in +F{20 values}, or leave the term out."
        )
    if format == "mlmix":
        definition = _definition(model, name or _plain_name(model), values)
        return format_model_file(replace(definition, source=source) if source else definition)
    if format == "nexus":
        return _nexus(model, _nexus_name(model, name), values)
    if not values and model.given & {"alpha", "invariant", "free_rates"}:
        raise InputError(
            f"the {format} format cannot hold the rates across sites that {_label(model)} fixes. "
            "Leave them out, or use the format nexus or mlmix."
        )
    return _paml(model) if format == "paml" else _phylobayes(model, for_mpi=format == "phylobayes")


def iqtree_model_string(model: Model, name: str) -> str:
    """Return IQ-TREE's -m argument, with all values fixed, for a file that `export_model` wrote.

    The file is that of `export_model(model, "nexus", name=name, values=True)`.
    """
    return name + _rate_terms(_for_iqtree(model), values=True, star=True)


def _for_iqtree(model: Model) -> Model:
    """Rewrite the rate categories as classes where IQ-TREE 2 would alter them. The process stays the same."""
    rates = model.site_rates
    awkward = rates.kind == "free" and (rates.invariant is not None or min(rates.free_weights) == 0)
    if not awkward and not _pairs_class_rates(model):
        return model
    parts = model.components
    return replace(
        model,
        class_names=tuple(model.class_names[index] for index in parts.classes),
        exchangeabilities=model.exchangeabilities[parts.classes],
        profiles=model.profiles[parts.classes],
        class_rates=parts.rates,
        weights=normalised(parts.weights),
        site_rates=SiteRates(invariant=rates.invariant),
        paired=False,
        unscaled=False,
        frequency_classes=(),
    )


def _pairs_class_rates(model: Model) -> bool:
    """Whether paired classes have rates of their own. IQ-TREE does not rescale their products with the categories'."""
    return model.paired and bool(np.ptp(model.class_rates))


def _rate_terms(model: Model, *, values: bool, star: bool = False) -> str:
    joint = "*" if star and model.paired else "+"
    return format_invariant(model, values=values) + format_categories(model, values=values, joint=joint)


def _definition(model: Model, name: str, values: bool) -> Definition:
    exchangeabilities = model.exchangeabilities
    if not np.ptp(exchangeabilities, axis=0).any():
        exchangeabilities = exchangeabilities[:1]
    profiles_only = model.n_classes > 1 and not np.ptp(exchangeabilities)
    has_weights = model.n_classes > 1 and not model.paired
    return Definition(
        name,
        model.profiles,
        None if profiles_only else exchangeabilities,
        class_names=model.class_names if model.n_classes > 1 else (),
        rates=model.class_rates if np.ptp(model.class_rates) and not model.unscaled else None,
        weights=model.weights if has_weights else None,
        estimate_weights="weights" in model.free and not values,
        paired=model.paired,
        implies=("+Unscaled" if model.unscaled else "") + _rate_terms(model, values=values),
        source="; ".join(model_sources(model)),
    )


def _nexus(model: Model, name: str, values: bool) -> str:
    if values:
        model = _for_iqtree(model)
    elif _pairs_class_rates(model):
        raise InputError(
            f"IQ-TREE would scale {_label(model)} differently, because its paired classes have rates of "
            "their own. Use the format mlmix."
        )
    definition = _definition(replace(model, unscaled=False), name, values)
    if definition.weights is not None:
        if values and definition.weights.min() < MIN_FMIX_WEIGHT:
            definition = replace(definition, exchangeabilities=model.exchangeabilities)
        definition = replace(definition, weights=np.maximum(model.weights, _SMALLEST_WEIGHT))
    return format_nexus(definition, "" if values else _rate_terms(model, values=False, star=True))


def _nexus_name(model: Model, name: str | None) -> str:
    if name is None:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", _plain_name(model)).strip("_")
        # IQ-TREE refuses a name that it already has, and reads one that starts with MIX as a mixture.
        return f"{stem}_mlmix" if re.match(r"(?!MIX)[A-Z]", stem.upper()) else f"model_{stem}_mlmix"
    if not re.fullmatch(r"(?!MIX)[A-Z][A-Z0-9_]*", name.upper()) or name.upper() in known_names():
        raise InputError(
            f"IQ-TREE would not accept '{name}' as a model's name. Use letters, digits and _, "
            "and avoid the names of published models."
        )
    return name


def _plain_name(model: Model) -> str:
    """Join the terms that name the classes, without folders, suffixes or braces."""
    names = [model.matrix_name] if model.profile_name is None else [model.matrix_name, model.profile_name]
    if names[0] == "Poisson":
        names = names[-1:]
    return "+".join(
        name if name.upper() in known_names() else re.sub(r"\{.*|.*[/\\:]|\.\w*$", "", name) for name in names
    )


def _paml(model: Model) -> str:
    if model.n_classes > 1:
        raise InputError(
            f"a PAML file holds one matrix, and {_label(model)} has {model.n_classes} classes. "
            "Use the format nexus or mlmix."
        )
    notes = "".join(f"\nSource: {source}\n" for source in model_sources(model))
    return f"{format_paml(model.exchangeabilities[0], model.profiles[0])}\n" + notes


def _phylobayes(model: Model, *, for_mpi: bool) -> str:
    if np.ptp(model.exchangeabilities) or model.paired or (np.ptp(model.class_rates) and not model.unscaled):
        raise InputError(
            f"a PhyloBayes file holds only profiles and weights, and {_label(model)} has exchangeabilities "
            "or rates of its own. Export the profiles alone, as in C20, or use the format nexus or mlmix."
        )
    return format_phylobayes(model.weights, model.profiles, for_mpi=for_mpi)


def _label(model: Model) -> str:
    return shorten(format_model(model))
