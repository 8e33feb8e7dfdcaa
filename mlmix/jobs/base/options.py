"""A command's options, from which the identity of a run is derived.

Two runs are the same if they have the same command, model, seed, inputs and settings. Each field of an options class is
a setting unless it is marked otherwise, so a new option cannot be forgotten.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from mlmix.data.sources import Reading
from mlmix.run.record import Request


def setting(*, omitted_at: object) -> Any:
    """A setting that records leave out when it has this value. Records from before it existed then still match."""
    return field(metadata={"omitted_at": omitted_at})


def replicates() -> Any:
    """A number of replicates. It is stored like a setting, but another value changes the run and keeps its work."""
    return field(metadata={"replicates": True})


def setting_of_replicates() -> Any:
    """A setting that is None in a run without replicates. It is compared only between runs that have some."""
    return field(metadata={"of_replicates": True})


def source(*, digest: str) -> Any:
    """An input, which counts by its content. The job gives a digest of that under this name."""
    return field(metadata={"digest": digest})


def output() -> Any:
    """A choice of files to write. It changes no result."""
    return field(metadata={"output": True})


def not_a_setting(reason: str) -> Any:
    return field(metadata={"not_a_setting": reason})


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """Defaults are in the signatures of the command and of the Python function, which pass on every option."""

    seed: int | None = not_a_setting("it has its own key, and if none is given, any stored seed matches")
    report: bool = output()

    def request(self, command: str, model: str, digests: dict[str, str]) -> Request:
        """The run's identity."""
        settings = {}
        counts, of_replicates = self._marked("replicates"), self._marked("of_replicates")
        for each in fields(self):
            value, marks = getattr(self, each.name), each.metadata
            if "digest" in marks and value is not None and not any(r.startswith(marks["digest"]) for r in digests):
                raise AssertionError(f"The job gives no digest of the input {each.name}.")
            is_always_stored = not marks or each.name in (*counts, *of_replicates)
            if is_always_stored or ("omitted_at" in marks and value != marks["omitted_at"]):
                settings[each.name] = value
        # In the form that a record is read back in: with lists for tuples, and Python's numbers for NumPy's.
        stored = json.loads(json.dumps(settings, default=lambda number: number.item()))
        omitted = {each.name: each.metadata["omitted_at"] for each in fields(self) if "omitted_at" in each.metadata}
        return Request(command, model, self.seed, digests, stored, omitted, counts, of_replicates)

    @classmethod
    def main_input(cls) -> str:
        """The option that names the default prefix and the report."""
        return next(each.name for each in fields(cls) if "digest" in each.metadata)

    def input_paths(self) -> Iterator[tuple[str, str]]:
        """The option and the path of each input that was given as a path."""
        for each in fields(self):
            value = getattr(self, each.name) if "digest" in each.metadata else None
            for item in value if isinstance(value, list | tuple) else [value]:
                if isinstance(item, str | os.PathLike):
                    yield each.name, os.fspath(item)

    @classmethod
    def outputs(cls) -> tuple[str, ...]:
        return cls._marked("output")

    @classmethod
    def _marked(cls, mark: str) -> tuple[str, ...]:
        return tuple(each.name for each in fields(cls) if mark in each.metadata)


READING = "it acts through the content of the inputs"
MODEL = "it has its own key, with its canonical spelling"


@dataclass(frozen=True, kw_only=True, eq=False)
class ReadingOptions(Options):
    """The options of every command that reads alignments."""

    format: str | None = not_a_setting(READING)
    protein: bool = not_a_setting(READING)
    names: str | None = not_a_setting(READING)
    drop_excluded: bool = not_a_setting(READING)
    prune: bool = not_a_setting(READING)

    @property
    def reading(self) -> Reading:
        return Reading(self.format, self.protein, self.names, self.drop_excluded, self.prune)
