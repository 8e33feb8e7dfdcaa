"""Selects sequences, sites and alignments, after Le et al. (2008, section 2)."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from mlmix._types import Codes, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.data.lines import count, quoted
from mlmix.errors import InputError
from mlmix.run.checks import one_of, real_number, whole_number


@dataclass(frozen=True)
class Cleaning:
    min_taxa: int = 2
    max_taxa: int | None = None
    min_sites: int = 1
    identity: tuple[float, float] | None = None  # in percent, between any two sequences that are kept
    max_gaps: float | None = None  # in percent of a column
    redundancy: str | None = None  # "names" or "sequences": what two alignments may not share

    @staticmethod
    def load(
        min_taxa: int,
        max_taxa: int | None,
        min_sites: int,
        identity: str | tuple[float, float] | None,
        max_gaps: float | None,
        redundancy: str | None,
    ) -> Cleaning:
        min_taxa = whole_number(min_taxa, 2, "least number of taxa")
        return Cleaning(
            min_taxa,
            None if max_taxa is None else whole_number(max_taxa, min_taxa, "greatest number of taxa"),
            whole_number(min_sites, 1, "least number of sites"),
            None if identity is None else _identity_range(identity),
            None if max_gaps is None else real_number(max_gaps, 0, 100, "--max-gaps"),
            None if redundancy is None else one_of(redundancy, ("names", "sequences"), "redundancy"),
        )

    @property
    def drops_taxa(self) -> bool:
        return bool(self.identity or self.max_taxa)

    def apply(self, alignment: Alignment, source: str) -> tuple[Ints, Ints]:
        """The rows and the sites to keep. Those without any residue are always dropped."""
        rows = np.array(self._rows(alignment.codes), dtype=int)
        missing = alignment.codes[rows] == MISSING
        n_gaps = missing.sum(axis=0)
        most = len(rows) * (100 if self.max_gaps is None else self.max_gaps)
        sites = np.flatnonzero((n_gaps < len(rows)) & (100 * n_gaps <= most))
        rows = rows[~missing[:, sites].all(axis=1)]
        for n, least, noun in (len(sites), self.min_sites, "site"), (len(rows), self.min_taxa, "sequence"):
            if n < least:
                raise InputError(f"{source}: it has {count(n, f'usable {noun}')}, and at least {least} are wanted.")
        return rows, sites

    def _rows(self, codes: Codes) -> list[int]:
        """Go through the sequences in order, and keep each whose identity to all those kept before it is in range."""
        kept: list[int] = []
        for row in np.flatnonzero(codes.min(axis=1) < MISSING).tolist():
            if len(kept) == self.max_taxa:
                break
            if self.identity and kept:
                shared = (codes[kept] != MISSING) & (codes[row] != MISSING)
                percents = 100 * (shared & (codes[kept] == codes[row])).sum(axis=1) / np.maximum(shared.sum(axis=1), 1)
                if percents.min() < self.identity[0] or percents.max() > self.identity[1]:
                    continue
            kept.append(row)
        return kept


def _identity_range(given: str | tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (0 <= low < high <= 100 and high > 1):
        raise InputError(f"--identity is {given!r}. Give the least and the greatest in percent, as in 40,99.")
    return low, high


class Families:
    """Remembers the names or the sequences of alignments, to tell whether a later one shares any."""

    def __init__(self, by: str) -> None:
        self._by = by
        self._owners = dict[bytes, str]()

    def _keys(self, alignment: Alignment) -> list[bytes]:
        rows = (row[row != MISSING].tobytes() for row in alignment.codes)
        # After a slash comes the part of the protein, as in Pfam.
        names = (name.partition("/")[0].encode(errors="backslashreplace") for name in alignment.names)
        return [hashlib.blake2b(text, digest_size=12).digest() for text in (names if self._by == "names" else rows)]

    def overlap(self, alignment: Alignment) -> str | None:
        """Describe the first name or sequence that an earlier alignment has too, or return None."""
        for name, key in zip(alignment.names, self._keys(alignment), strict=True):
            if key in self._owners:
                return f"the {self._by[:-1]} {quoted(name)} is also in {self._owners[key]}"
        return None

    def add(self, alignment: Alignment, name: str) -> None:
        self._owners.update(dict.fromkeys(self._keys(alignment), name))
