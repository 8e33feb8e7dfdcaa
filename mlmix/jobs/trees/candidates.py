"""The models that `infer -m auto` chooses among."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache

from mlmix._defaults import REFERENCE_MODEL
from mlmix.data.text import FilePath
from mlmix.jobs.trees.entries import Candidate, parse_candidates
from mlmix.likelihood.blocks import is_linear
from mlmix.models.definition import Definition
from mlmix.models.mixture import Model
from mlmix.models.published import is_hidden_by_file, load_published, published_names
from mlmix.models.strings import format_model, parse_model

# Candidates that differ only in their rates across sites. The first stands for all in the first heat.
Family = tuple[Candidate, ...]

_RATES = "+G4", "+I+G4", "+R4"


def load_families(given: str | Iterable[FilePath] | None) -> list[Family]:
    """The reference comes first. It is LG+G4 if that is a candidate, or else the first one."""
    if given is None:
        families = [each for name in published_names() if not is_hidden_by_file(name) for each in _families_of(name)]
        return sorted(families, key=lambda family: family[0].text != REFERENCE_MODEL)
    return sorted(
        ((each,) for each in parse_candidates(given)),
        key=lambda family: format_model(family[0].model) != REFERENCE_MODEL,
    )


@cache
def _families_of(name: str) -> tuple[Family, ...]:
    return tuple(tuple(Candidate(text, parse_model(text)) for text in texts) for texts in _spellings(name))


def _spellings(name: str) -> Iterator[list[str]]:
    entry = load_published(name)
    if not isinstance(entry, Definition):
        return
    if entry.paired:
        yield [name, f"{name}+I"] if parse_model(name).site_rates.kind == "gamma" else [name]
    elif entry.is_profile_mixture:
        # CF4, which has a class of counted frequencies, is no candidate.
        stems = [] if parse_model(name).frequency_classes else [name, f"LG+{name}", f"LG+{name}+F"]
        yield from ([f"{stem}+G4"] for stem in stems)
    else:
        yield from ([stem + rates for rates in _RATES] for stem in (name, f"{name}+F")[: 1 + (entry.n_classes == 1)])


def largest_models(families: Iterable[Family]) -> list[Model]:
    """The candidates that need the most memory: of each kind, the one with the most components."""
    by_size = sorted((each.model for family in families for each in family), key=lambda m: len(m.components.rates))
    return list({(is_linear(model), model.free, model.n_classes > 4): model for model in by_size}.values())
