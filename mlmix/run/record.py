"""PREFIX.json: what a run was asked, and what it found."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlmix._version import __version__
from mlmix.data.text import read_text
from mlmix.errors import InputError

FORMAT_VERSION = 1

Record = dict[str, Any]

_SHARED_KEYS = {"command": str, "model": str, "inputs": dict, "options": dict, "files": list}


def digest(*parts: str | bytes) -> str:
    """The SHA-256 of an input's content."""
    return digest_all(parts)


def digest_all(parts: Iterable[str | bytes]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode(errors="backslashreplace") if isinstance(part, str) else part)
    return total.hexdigest()


@dataclass(frozen=True)
class Request:
    """All that decides a run's results. Threads and the choice of output files do not."""

    command: str
    model: str
    seed: int | None
    inputs: dict[str, str]  # digests, by role
    options: dict[str, Any]
    omitted: dict[str, Any] = field(default_factory=dict)  # the values at which records leave options out
    replicates: tuple[str, ...] = ()  # the options that count replicates, which a run may change and stay the same run
    of_replicates: tuple[str, ...] = ()  # the options that only replicates use, and that are None without any
    may_add: str | None = None  # a run may gain inputs whose roles start with this, and stay the same run

    def difference(self, record: Record) -> str | None:
        """How a stored run differs from this one, in words; None if it does not, or only in its `changes`."""
        if record["command"] != self.command:
            return f"of `mlmix {record['command']}`"
        if (model := record.get("requested_model", record["model"])) != self.model:
            return f"for the model {model}"
        added = {role for role in self.inputs.keys() - record["inputs"] if self._may_be_added(role)}
        if role := _first_difference(record["inputs"], {k: v for k, v in self.inputs.items() if k not in added}):
            if self._may_be_added(role):
                return f"for other input ({role} has changed or gone; --refresh keeps the work on the others)"
            return f"for other input ({role.replace('_', ' ')})"
        old, new = self.omitted | record["options"], self.omitted | self.options
        unused = [name for name in self.of_replicates if None in (old.get(name), new.get(name))]
        ignored = dict.fromkeys([*self.replicates, *unused])
        if option := _first_difference(old | ignored, new | ignored):
            return f"for another setting of --{option.replace('_', '-')}"
        # A run without a seed has drawn nothing, so its first replicates may have any.
        may_choose = record.get("seed") is None and self.changes(record)
        if self.seed not in (None, record.get("seed")) and not may_choose:
            return "for another seed"
        return None

    def _may_be_added(self, role: str) -> bool:
        return self.may_add is not None and role.startswith(self.may_add)

    def changes(self, record: Record) -> dict[str, tuple[int, int]]:
        """The numbers of replicates that differ from a stored run's: by option, the stored one and this one."""
        numbers = {name: (record["options"].get(name) or 0, self.options[name] or 0) for name in self.replicates}
        return {name: (old, new) for name, (old, new) in numbers.items() if old != new}

    def record(self, seed: int | None, results: Record) -> Record:
        return {
            "format_version": FORMAT_VERSION,
            "mlmix_version": __version__,
            "command": self.command,
            "seed": seed,
            "model": self.model,
            **results,
            "options": self.options,
            "inputs": self.inputs,
        }


def format_record(record: Record) -> Iterator[str]:
    """In pieces, since a record can hold thousands of trees."""
    yield from json.JSONEncoder(indent=2, allow_nan=False).iterencode(record)
    yield "\n"


def read_record(path: Path) -> Record | None:
    """The record in a file, or None if there is none that this version can read."""
    try:
        record = json.loads(read_text(path))
    except (InputError, ValueError, RecursionError):
        return None
    return record if is_record(record) else None


def is_record(record: Any) -> bool:
    if not isinstance(record, dict) or record.get("format_version") != FORMAT_VERSION:
        return False
    return all(isinstance(record.get(key), kind) for key, kind in _SHARED_KEYS.items())


def _first_difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """A key that is absent counts as an option that is off."""
    return next((key for key in old | new if (old.get(key) or None) != (new.get(key) or None)), None)
