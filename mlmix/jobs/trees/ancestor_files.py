"""The files about ancestors. They are written node by node, so the probabilities are never all in memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from mlmix._types import Codes
from mlmix.data.alphabet import MISSING
from mlmix.data.ancestral_gaps import ancestral_gaps
from mlmix.jobs.trees.result import FitResult
from mlmix.run.tables import header, probability_cells, text_cell

# The table comes first, since writing it also finds the sequences.
ANCESTRAL = ".ancestral.tsv", ".ancestral.fasta", ".ancestral.gapped.fasta", ".ancestral.tree"
_SITES_AT_ONCE = 4096


class AncestorFiles:
    def __init__(self, result: FitResult) -> None:
        self._alignment, self._numbers = result.alignment, result._site_numbers
        self._tree, self._states = result._stream_ancestors()
        self._names = [self._tree.labels[node] for node in np.flatnonzero(~self._tree.is_tip)]
        self._sequences: list[Codes] = []

    def text(self, suffix: str) -> Iterable[str]:
        """The files must be asked for in the order of ANCESTRAL."""
        writers = self._table, self._fasta, self._gapped_fasta, lambda: [self._tree.newick(), "\n"]
        return writers[ANCESTRAL.index(suffix)]()

    def _table(self) -> Iterator[str]:
        alphabet = self._alignment.alphabet
        yield header(["node", "site", "state", *(f"p_{state}" for state in alphabet.symbols[: alphabet.n_states])])
        for name, (by_pattern, patterns) in zip(map(text_cell, self._names), self._states, strict=True):
            self._sequences.append(codes := by_pattern.argmax(axis=1).astype(np.uint8)[patterns])
            for start in range(0, len(codes), _SITES_AT_ONCE):
                sites = slice(start, start + _SITES_AT_ONCE)
                columns = self._numbers[sites].tolist(), alphabet.decode(codes[sites])
                rows = zip(*columns, probability_cells(by_pattern[patterns[sites]], 6), strict=True)
                yield "".join(f"{name}\t{n}\t{state}{cells}\n" for n, state, cells in rows)

    def _fasta(self) -> Iterator[str]:
        return self._records(self._sequences)

    def _gapped_fasta(self) -> Iterator[str]:
        rows = zip(self._sequences, ancestral_gaps(self._tree, self._alignment), strict=True)
        return self._records(np.where(gaps, np.uint8(MISSING), codes) for codes, gaps in rows)

    def _records(self, sequences: Iterable[Codes]) -> Iterator[str]:
        decode = self._alignment.alphabet.decode
        return (f">{name}\n{decode(codes)}\n" for name, codes in zip(self._names, sequences, strict=True))
