"""Many alignments, given as files, folders or objects, of which some may be unusable."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from mlmix.data.lines import count
from mlmix.data.text import stem_of
from mlmix.errors import InputError, collecting_warnings, warn

Loaded = TypeVar("Loaded")

_MOST_WARNINGS = 5
# What a folder of alignments often holds besides, mlmix's own results among it.
_OTHER_SUFFIXES = {
    *(".json", ".log", ".checkpoint", ".lock", ".html", ".svg", ".tsv", ".sitelh", ".sitefreq", ".md"),
    *(".tree", ".trees", ".boottrees", ".tre", ".nwk", ".treefile", ".newick"),
    *(".model", ".dssp", ".labels", ".csv"),
}
_EXPORTED_MODEL = re.compile(rb"#nexus\s+\[ Run it with: iqtree2")


class Collection:
    def __init__(self, sources: Any) -> None:
        self.sources = _named(sources)
        self.failures: dict[str, str] = {}
        self.notes: list[str] = []

    def load(self, read: Callable[[str, Any], Loaded]) -> Iterator[Loaded]:
        """One at a time, from its name and source. One that `read` refuses is left out, unless all are."""
        for name, source in self.sources.items():
            try:
                with collecting_warnings() as said:
                    loaded = read(name, source)
            except InputError as error:
                self.failures[name] = str(error)
            else:
                self.notes += said
                yield loaded
        n, first = len(self.failures), next(iter(self.failures.values()), "")
        if n == len(self.sources):
            raise InputError(first if n == 1 else f"None of the {n} alignments can be used. {first}")
        if n > _MOST_WARNINGS:
            warn(f"{n:,} of the {len(self.sources):,} alignments are left out, as the results list. The first: {first}")
        else:
            for name, failure in self.failures.items():
                warn(f"{name} is left out. {failure}")
        warn_of(self.notes, "the alignments", few=len(self.sources) == 1)


def warn_of(notes: Sequence[str], subject: str, *, few: bool = False) -> None:
    if few or len(notes) <= 1:
        for note in notes:
            warn(note)
    else:
        warn(f"The results hold {count(len(notes), 'note')} on {subject}. The first: {notes[0]}")


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _named(sources: Any) -> dict[str, Any]:
    """Files go by their stems, or by their paths where those collide."""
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
        if not (is_path(source) and os.path.isdir(source)):
            yield source
            continue
        try:
            paths = sorted(Path(source).iterdir())
        except OSError as error:
            raise InputError(f"{source}: cannot read the folder ({error.strerror}). Check the path.") from None
        files = [path for path in paths if not (path.is_dir() or path.name[0] == "." or _is_other(path))]
        if not files:
            raise InputError(f"{source}: the folder holds no alignment. Folders within it are not searched.")
        yield from files


def _is_other(path: Path) -> bool:
    if path.suffix == ".nex":
        with suppress(OSError), open(path, "rb") as file:
            return _EXPORTED_MODEL.match(file.read(64)) is not None
    return path.suffix in _OTHER_SUFFIXES


def companion(folder: str | os.PathLike[str], name: str, source: Any, suffixes: Sequence[str]) -> Path:
    """The file that goes with an alignment: its stem or its whole name, and then one of the suffixes."""
    stems = [stem_of(source), Path(source).name] if is_path(source) else [name]
    paths = [Path(folder, stem + suffix) for stem in stems for suffix in suffixes]
    if found := next((path for path in paths if os.path.isfile(path)), None):
        return found
    others = f", nor one that ends in {', '.join(suffixes[1:])}" * (len(suffixes) > 1)
    raise InputError(f"There is no file {paths[0]}{others}. Add it.")
