"""What the results of all commands can do: become a record, sum themselves up, and show their figures."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

from mlmix.run.record import Record


class Summary(NamedTuple):
    values: Sequence[tuple[str, object]]  # each with its name
    tables: Sequence[Sequence[Sequence[str]]] = ()  # each with a row of headings; they are shown first


class Result(ABC):
    """The methods start with an underscore to keep them out of the public API, as those of a named tuple do.

    Most results also have `_from_record`, the inverse of `_record`, which `Job.restore` and jobs/load.py call.
    """

    @abstractmethod
    def _record(self) -> Record:
        """The keys that this result adds to PREFIX.json."""

    @staticmethod
    @abstractmethod
    def _summarize(record: Record) -> Summary:
        """It works from the record, so that a finished run can be summed up without loading its result."""

    def _figures(self) -> Mapping[str, str]:
        """SVG drawings, by name."""
        return {}

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        from mlmix.report.pages import notebook_view

        shared = {name: getattr(self, name, None) for name in ("model", "seed")}
        values, tables = self._summarize(shared | self._record())
        return notebook_view(values, tables, self._figures())


def as_rows(results: Iterable[Any]) -> list[Record]:
    """Rows for a record, from dataclasses of plain values and a tree."""
    rows = ({field.name: getattr(result, field.name) for field in fields(result)} for result in results)
    return [row | {"tree": row["tree"].newick()} if "tree" in row else row for row in rows]
