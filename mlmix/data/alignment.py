"""A protein alignment, and the checks that its rows pass whatever their format."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from mlmix._types import Codes, Ints
from mlmix.data.alphabet import AMINO_ACIDS, ILLEGAL, MISSING, MISSING_LETTERS, SYMBOLS, Alphabet, encode
from mlmix.data.limits import check_size
from mlmix.data.lines import count, place, quoted
from mlmix.errors import InputError, warn

_LINE_BREAK = re.compile("[\n\r]")
_LETTERS_AT_ONCE = 1 << 20  # bincount copies its input at eight bytes a letter
# Proteins with no more kinds of letter than this, and at least so many of each on average, are taken to be recoded.
_MOST_GROUPS, _LETTERS_A_GROUP = 9, 50


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """Named, aligned protein sequences."""

    names: tuple[str, ...]
    codes: Codes  # (taxa, sites), as in mlmix.data.alphabet
    alphabet: Alphabet = AMINO_ACIDS  # another one in the result of a recoded analysis

    @staticmethod
    def from_sequences(sequences: Mapping[str, str], *, protein: bool = False) -> Alignment:
        """Make an alignment from a mapping of names to aligned sequences. `protein` admits what looks like DNA."""
        for name, letters in sequences.items():
            # As text, a table's missing value would be a name, or the peptide NAN or NONE.
            if name is None or (isinstance(name, float) and math.isnan(name)):
                raise InputError(f"alignment: a sequence has {name!r} for a name. Give it one.")
            if not isinstance(letters, Sized):
                raise InputError(
                    f"alignment: {quoted(str(name))} has {letters!r} for a sequence. Give text, or remove it."
                )
        rows = [Row(str(name), str(letters)) for name, letters in sequences.items()]
        return from_rows(rows, "alignment", protein=protein)

    @property
    def n_taxa(self) -> int:
        return len(self.names)

    @property
    def n_sites(self) -> int:
        return self.codes.shape[1]

    @property
    def sequences(self) -> dict[str, str]:
        """The sequences by name, in upper case and with a dash for every kind of missing data."""
        return {name: self.alphabet.decode(row) for name, row in zip(self.names, self.codes, strict=True)}

    def fasta(self) -> str:
        """Return the alignment as FASTA text, with each sequence on one line."""
        return "".join(fasta_records(self))

    def __repr__(self) -> str:
        recoding = f", recoded as {self.alphabet.name}" if self.alphabet.is_recoded else ""
        return f"<Alignment of {self.n_taxa} taxa and {self.n_sites} sites{recoding}>"


def fasta_records(alignment: Alignment) -> Iterator[str]:
    rows = zip(alignment.names, map(alignment.alphabet.decode, alignment.codes), strict=True)
    return (f">{name}\n{letters}\n" for name, letters in rows)


def select_sites(alignment: Alignment, sites: Ints) -> Alignment:
    return replace(alignment, codes=alignment.codes[:, sites])


def without_empty_rows(alignment: Alignment) -> Alignment:
    """Leave out the sequences that have only gaps and missing data."""
    has_data = alignment.codes.min(axis=1) != MISSING
    if has_data.all():
        return alignment
    return replace(alignment, names=(*compress(alignment.names, has_data),), codes=alignment.codes[has_data])


class Row(NamedTuple):
    """A sequence as a parser found it."""

    name: str
    sequence: str
    line: int | None = None  # where its name stands

    def place(self, source: str) -> str:
        return place(source, self.line)


def from_rows(rows: Sequence[Row], source: str, *, protein: bool = False) -> Alignment:
    """Check and encode the rows of any format. `source` names their origin in messages."""
    if not rows:
        raise InputError(f"{source}: there are no sequences. Give aligned protein sequences.")
    n_sites = Counter(len(row.sequence) for row in rows if row.sequence).most_common(1)
    check_size(len(rows), n_sites[0][0] if n_sites else 0, source)
    check_names(rows, source)
    if misfit := next((row for row in rows if not row.sequence or len(row.sequence) != n_sites[0][0]), None):
        _encode_row(misfit, source)  # an illegal character, if there is one, explains the length best
        example = next(row for row in rows if len(row.sequence) == n_sites[0][0])
        raise InputError(
            f"{misfit.place(source)}: {quoted(misfit.name)} has {len(misfit.sequence)} sites but "
            f"{quoted(example.name)} has {len(example.sequence)}. Align the sequences first, for example with MAFFT."
        )
    codes = np.empty((len(rows), n_sites[0][0]), dtype=np.uint8)
    for index, row in enumerate(rows):
        codes[index] = _encode_row(row, source)
    _check_letters(_count_letters(rows), source, protein)
    return Alignment(tuple(row.name for row in rows), codes)


def check_names(rows: Sequence[Row], source: str) -> None:
    seen: dict[str, Row] = {}
    for row in rows:
        if not row.name.strip():
            raise InputError(f"{row.place(source)}: a sequence has no name. Give it one.")
        if _LINE_BREAK.search(row.name):
            raise InputError(f"{row.place(source)}: the name {quoted(row.name)} holds a line break. Remove it.")
        if row.name in seen:
            raise duplicate_name(row, seen[row.name], source)
        seen[row.name] = row


def duplicate_name(row: Row, first: Row, source: str) -> InputError:
    earlier = "" if first.line is None else f" (first on line {first.line})"
    return InputError(
        f"{row.place(source)}: duplicate name {quoted(row.name)}{earlier}. Give each sequence its own name."
    )


def nucleotides(source: str, evidence: str) -> InputError:
    return InputError(
        f"{source}: these are nucleotides, since {evidence}. Translate them, or insist that they are amino acids "
        "with --protein (in Python, protein=True)."
    )


def _encode_row(row: Row, source: str) -> Codes:
    if not row.sequence:
        raise InputError(f"{row.place(source)}: {quoted(row.name)} has no sequence. Add it or remove the name.")
    codes = encode(row.sequence)
    if codes.max() == ILLEGAL:
        site = int(codes.argmax())
        raise InputError(
            f"{row.place(source)}: {quoted(row.name)} has the illegal character {row.sequence[site]!r} at site "
            f"{site + 1}. Use amino-acid letters, or one of {' '.join(MISSING_LETTERS)} for missing data."
        )
    return codes


def _count_letters(rows: Sequence[Row]) -> Ints:
    """Count the characters of all rows by their ASCII codes. An upper-case letter's count includes its lower case."""
    counts = np.zeros(128, dtype=np.int64)
    for row in rows:
        for start in range(0, len(row.sequence), _LETTERS_AT_ONCE):
            piece = row.sequence[start : start + _LETTERS_AT_ONCE].encode()
            counts += np.bincount(np.frombuffer(piece, dtype=np.uint8), minlength=128)
    counts[ord("A") : ord("Z") + 1] += counts[ord("a") : ord("z") + 1]
    return counts


def _check_letters(counts: Ints, source: str, protein: bool) -> None:
    def total(letters: str) -> int:
        return int(counts[list(letters.encode())].sum())

    bases = [total("A"), total("C"), total("G"), total("TU")]
    like_bases = sum(bases) + total("N")
    ambiguous = total("RYKMSWBDHV")
    protein_only = total("EFILPQJZO")
    n_letters = like_bases + ambiguous + protein_only
    mostly_bases = like_bases >= 0.9 * n_letters and bases.count(0) <= 1
    # Heterozygous sites bring many ambiguity codes, but never the letters that only proteins have.
    coded_bases = not protein_only and n_letters >= 50 and min(bases) >= 0.08 * n_letters
    if not protein and (mostly_bases or coded_bases):
        raise nucleotides(source, f"{like_bases / n_letters:.0%} of the letters are A, C, G, T, U or N")
    shown = [letter for letter in SYMBOLS[:MISSING] if total(letter)]
    if not protein and _MOST_GROUPS >= len(shown) > 1 and n_letters >= _LETTERS_A_GROUP * len(shown):
        warn(
            f"{source}: only {len(shown)} different letters occur ({' '.join(sorted(shown))}), which looks like "
            "recoded data. They are read as amino acids. For a recoded analysis, give the original with --recode."
        )
    if n := total("*"):
        warn(f"{source}: {count(n, 'stop codon')} (*) read as missing data.")
    if n := total("!"):
        warn(f"{source}: {count(n, 'frameshift')} (!) read as missing data.")
    if n := total("UO"):
        warn(f"{source}: {count(n, 'residue')} of selenocysteine (U) or pyrrolysine (O) read as missing data.")
