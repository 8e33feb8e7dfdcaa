"""Many alignments, given as files, folders or objects, of which some may be unusable."""

from __future__ import annotations

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar

from mlmix.data.alignment import Alignment
from mlmix.data.folders import alignment_files
from mlmix.data.lines import count
from mlmix.data.naming import check_naming
from mlmix.data.readers import FileAlignment, only_alignment
from mlmix.data.sources import AlignmentSource, Reading, as_alignments, source_name
from mlmix.data.text import stem_of
from mlmix.errors import InputError, collecting_warnings, warn

Loaded = TypeVar("Loaded")
Alignments: TypeAlias = "AlignmentSource | Sequence[AlignmentSource] | Mapping[str, AlignmentSource]"

_MOST_WARNINGS = 5


class Gene(NamedTuple):
    """One alignment of a collection."""

    name: str
    source: Any  # a path or an object, as it was given
    found: FileAlignment

    @property
    def origin(self) -> str:
        """This is what messages call the alignment."""
        origin = source_name(self.source, self.name)
        return origin if self.found.chain is None else f"{origin}, chain {self.found.chain}"


class Collection:
    def __init__(self, sources: Any, reading: Reading, *, by_chain: bool = False, strict: bool = False) -> None:
        """With `by_chain`, each chain of an HSSP file is an alignment. Otherwise a file with several is left out.

        A `strict` collection leaves nothing out, and raises the error instead.
        """
        check_naming(reading.names)
        self._sources = _named(sources)
        self._reading = reading
        self._by_chain, self._strict = by_chain, strict
        self.failures: dict[str, str] = {}
        self.notes: list[str] = []

    @property
    def paths(self) -> list[str]:
        return [os.fspath(source) for source in self._sources.values() if is_path(source)]

    def load(self, prepare: Callable[[Gene], Loaded]) -> Iterator[Loaded]:
        """Yield the prepared alignments one at a time.

        An alignment that cannot be read, or that `prepare` refuses, is left out. It is an error if all of them are.
        """
        names_by_content: dict[bytes, list[str]] = {}
        for gene in self._genes():
            with self._leaving_out(gene.name):
                loaded = prepare(gene)
            if gene.name not in self.failures:
                names_by_content.setdefault(_content(gene.found.alignment), []).append(gene.name)
                yield loaded
        self._report_failures(sum(map(len, names_by_content.values())))
        warn_of(self.notes, "the alignments", few=len(self._sources) == 1)
        if copies := [(copy, first) for first, *others in names_by_content.values() for copy in others]:
            warn(
                f"{count(len(copies), 'alignment')} identical to an earlier one, such as {copies[0][0]} to "
                f"{copies[0][1]}. Each counts as a gene of its own, so remove any that is a copy."
            )

    def _genes(self) -> Iterator[Gene]:
        for name, source in self._sources.items():
            with self._leaving_out(name):
                found = as_alignments(source, self._reading)
                if not self._by_chain:
                    only_alignment(found, source_name(source, name))
            if name not in self.failures:
                yield from (
                    Gene(name if each.chain is None else f"{name}:{each.chain}", source, each) for each in found
                )

    @contextmanager
    def _leaving_out(self, name: str) -> Iterator[None]:
        """Record an InputError as a failure of this alignment, and keep warnings as notes."""
        try:
            with collecting_warnings() as said:
                yield
        except InputError as error:
            if self._strict:
                raise
            self.failures[name] = str(error)
        else:
            self.notes += said

    def _report_failures(self, n_loaded: int) -> None:
        n = len(self.failures)
        first = next(iter(self.failures.values()), "")
        if not n_loaded:
            raise InputError(first if n == 1 else f"None of the {n} alignments can be used. {first}")
        if n > _MOST_WARNINGS:
            warn(f"{n:,} of the {n + n_loaded:,} alignments are left out, as the results list. The first: {first}")
        else:
            for name, failure in self.failures.items():
                warn(f"{name} is left out. {failure}")


def _content(alignment: Alignment) -> bytes:
    """Return a digest of the sequences that ignores their names and their order."""
    rows = sorted(hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in alignment.codes)
    return hashlib.blake2b(b"".join(rows), digest_size=16).digest()


def warn_of(notes: Sequence[str], subject: str, *, few: bool = False) -> None:
    if few or len(notes) <= 1:
        for note in notes:
            warn(note)
    else:
        warn(
            f"The results hold {count(len(notes), 'note')} on {subject}, in the report and the JSON file. "
            f"The first: {notes[0]}"
        )


def with_notes(warnings: Sequence[str], notes: Sequence[str]) -> list[str]:
    """A run's warnings, with its notes in place of the warning that stands for them."""
    return list(dict.fromkeys([*(each for each in warnings if not (notes and each.endswith(notes[0]))), *notes]))


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _named(sources: Any) -> dict[str, Any]:
    """Name each alignment. Files are named by their stems, or by their paths where the stems collide."""
    if isinstance(sources, Mapping) and not all(isinstance(value, str) for value in sources.values()):
        return {str(name): source for name, source in sources.items()}
    listed = list(_expanded(sources if isinstance(sources, list | tuple) else [sources]))
    if not listed:
        raise InputError("There is no alignment. Give files or a folder.")
    seen: dict[str, Any] = {}
    for path in filter(is_path, listed):
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{seen[real]} and {path} are the same file, which would count twice. Give it once.")
        seen[real] = path
    stems = [stem_of(source) if is_path(source) else f"alignment {n}" for n, source in enumerate(listed, start=1)]
    uses = Counter(stems)
    pairs = zip(stems, listed, strict=True)
    return {os.fspath(source) if uses[stem] > 1 and is_path(source) else stem: source for stem, source in pairs}


def _expanded(sources: Iterable[Any]) -> Iterator[Any]:
    for source in sources:
        yield from alignment_files(source) if is_path(source) and os.path.isdir(source) else [source]
