"""The alignments and the models of a ranking, read and checked."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

from mlmix.data.alignment import Alignment
from mlmix.data.collection import Collection, Gene, is_path
from mlmix.data.oddities import check_for_analysis
from mlmix.data.sources import Reading
from mlmix.data.text import FilePath
from mlmix.errors import InputError
from mlmix.models.frequencies import warn_if_frequencies_are_placeholders
from mlmix.models.mixture import Model
from mlmix.models.strings import format_model, parse_model
from mlmix.models.terms import split_outside_braces


class Entry(NamedTuple):
    name: str
    alignment: Alignment
    path: str | None = None


class Entries(NamedTuple):
    loaded: tuple[Entry, ...]
    failures: dict[str, str]
    notes: tuple[str, ...]


class Candidate(NamedTuple):
    text: str  # as the user typed it
    model: Model


def parse_candidates(models: str | Iterable[FilePath]) -> list[Candidate]:
    texts = [text.strip() for text in split_outside_braces(models, ",")] if isinstance(models, str) else list(models)
    if "" in texts or not texts:
        raise InputError("The list of models has an empty entry. Write one such as WAG+G4,UL3+G4.")
    candidates: dict[str, Candidate] = {}
    for text in texts:
        model = parse_model(text)
        if earlier := candidates.get(key := format_model(model)):
            raise InputError(f"{earlier.text} and {text} are the same model. List it once.")
        candidates[key] = Candidate(os.fspath(text), model)
        warn_if_frequencies_are_placeholders(model)
    return list(candidates.values())


def load_candidates(models: str | Iterable[FilePath], reference: FilePath) -> tuple[Candidate, ...]:
    """The reference first, under the list's spelling if it is there."""
    candidates = {format_model(each.model): each for each in parse_candidates(models)}
    model = parse_model(reference)
    if format_model(model) not in candidates:
        warn_if_frequencies_are_placeholders(model)
    first = candidates.pop(format_model(model), Candidate(os.fspath(reference), model))
    if not candidates:
        raise InputError(f"There is no model to compare with the reference, {first.text}. Name others with -m.")
    return (first, *candidates.values())


def load_entries(sources: Any, reading: Reading) -> Entries:
    def load(gene: Gene) -> Entry:
        check_for_analysis(gene.found.alignment, gene.origin)
        return Entry(gene.name, gene.found.alignment, os.fspath(gene.source) if is_path(gene.source) else None)

    collection = Collection(sources, reading)
    return Entries(tuple(collection.load(load)), collection.failures, tuple(collection.notes))
