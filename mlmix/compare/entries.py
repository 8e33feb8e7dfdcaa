"""The alignments and the models of a ranking, read and checked."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mlmix.data.alignment import Alignment
from mlmix.data.lines import count
from mlmix.data.oddities import check_for_analysis
from mlmix.data.sources import Reading, as_alignment, source_name
from mlmix.data.text import FilePath, stem_of
from mlmix.errors import InputError, collecting_warnings, warn
from mlmix.models.mixture import Model
from mlmix.models.strings import format_model, parse_model
from mlmix.models.terms import split_outside_braces

# What a folder of alignments often holds besides, mlmix's own results among it.
_OTHER_SUFFIXES = {
    *(".json", ".log", ".checkpoint", ".lock", ".html", ".svg", ".tsv", ".sitelh", ".sitefreq", ".md"),
    *(".tree", ".trees", ".boottrees", ".tre", ".nwk", ".treefile"),
}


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


def load_candidates(models: str | Iterable[FilePath], reference: FilePath) -> tuple[Candidate, ...]:
    """The reference first, under the list's spelling if it is there."""
    texts = [text.strip() for text in split_outside_braces(models, ",")] if isinstance(models, str) else list(models)
    if "" in texts:
        raise InputError("The list of models has an empty entry. Write one such as WAG+G4,UL3+G4.")
    candidates: dict[str, Candidate] = {}
    for text in texts:
        model = parse_model(text)
        if earlier := candidates.get(key := format_model(model)):
            raise InputError(f"{earlier.text} and {text} are the same model. List it once.")
        candidates[key] = Candidate(os.fspath(text), model)
    model = parse_model(reference)
    first = candidates.pop(format_model(model), Candidate(os.fspath(reference), model))
    if not candidates:
        raise InputError(f"There is no model to compare with the reference, {first.text}. Name others with -m.")
    return (first, *candidates.values())


def load_entries(sources: Any, reading: Reading) -> Entries:
    """A source that cannot be used is left out with a warning, unless no other is left."""
    named, loaded, failures, notes = _named(sources), [], {}, []
    for name, source in named.items():
        try:
            with collecting_warnings() as said:
                alignment = as_alignment(source, reading)
                check_for_analysis(alignment, source_name(source, name))
        except InputError as error:
            failures[name] = str(error)
        else:
            loaded.append(Entry(name, alignment, os.fspath(source) if _is_path(source) else None))
            notes += said
    if not loaded:
        first = next(iter(failures.values()))
        raise InputError(
            first if len(failures) == 1 else f"None of the {len(failures)} alignments can be used. {first}"
        )
    for name, failure in failures.items():
        warn(f"{name} is left out. {failure}")
    warn_of(notes, "the alignments", few=len(named) == 1)
    return Entries(tuple(loaded), failures, tuple(notes))


def warn_of(notes: Sequence[str], subject: str, *, few: bool = False) -> None:
    if few or len(notes) <= 1:
        for note in notes:
            warn(note)
    else:
        warn(f"The results hold {count(len(notes), 'note')} on {subject}. The first: {notes[0]}")


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _named(sources: Any) -> dict[str, Any]:
    """Files go by their stems, or by their paths where those collide."""
    if isinstance(sources, Mapping) and not all(isinstance(value, str) for value in sources.values()):
        return {str(name): source for name, source in sources.items()}
    listed = list(_expanded(sources if isinstance(sources, list | tuple) else [sources]))
    if not listed:
        raise InputError("There is no alignment to rank models on. Give files or a folder.")
    seen: dict[str, Any] = {}
    for path in filter(_is_path, listed):
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{seen[real]} and {path} are the same file, which would count twice. Give it once.")
        seen[real] = path
    stems = [stem_of(source) if _is_path(source) else f"alignment {n}" for n, source in enumerate(listed, start=1)]
    uses = Counter(stems)
    pairs = zip(stems, listed, strict=True)
    return {os.fspath(source) if uses[stem] > 1 and _is_path(source) else stem: source for stem, source in pairs}


def _expanded(sources: Iterable[Any]) -> Iterator[Any]:
    for source in sources:
        if not (_is_path(source) and os.path.isdir(source)):
            yield source
            continue
        try:
            paths = sorted(Path(source).iterdir())
        except OSError as error:
            raise InputError(f"{source}: cannot read the folder ({error.strerror}). Check the path.") from None
        files = [path for path in paths if not (path.is_dir() or path.name[0] == "." or path.suffix in _OTHER_SUFFIXES)]
        if not files:
            raise InputError(f"{source}: the folder holds no alignment. Folders within it are not searched.")
        yield from files
