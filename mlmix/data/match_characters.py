"""The match character, usually a dot, which stands for the residue of the first sequence."""

from __future__ import annotations

import numpy as np

from mlmix.data.alignment import Row
from mlmix.data.lines import count
from mlmix.errors import InputError, warn


def count_possible_matches(rows: list[Row]) -> int:
    """Count the dots, unless the first sequence has one, which shows that they are gaps."""
    return 0 if not rows or "." in rows[0].sequence else sum(row.sequence.count(".") for row in rows)


def warn_of_dots(rows: list[Row], source: str) -> None:
    """Warn of dots in a format that does not say what they mean.

    PAML, BioEdit and early versions of PHYLIP use them as match characters.
    """
    if n := count_possible_matches(rows):
        warn(
            f"{source}: {count(n, 'dot')} read as missing data. If a dot stands for the residue of the first "
            "sequence, give --format paml."
        )


def resolve_matches(rows: list[Row], match: str, source: str) -> list[Row]:
    """Replace the match character by the first row's residue.

    A row whose length differs from the first's is left as it is, and is later refused for its length.
    """
    if match in rows[0].sequence:
        raise InputError(
            f"{rows[0].place(source)}: the first sequence has the match character {match!r}, with nothing to match. "
            "Write its residues out."
        )
    first = _code_points(rows[0].sequence)

    def resolved(row: Row) -> Row:
        own = _code_points(row.sequence)
        return row._replace(sequence=np.where(own == ord(match), first, own).tobytes().decode("utf-32-le"))

    return [resolved(row) if match in row.sequence and len(row.sequence) == len(first) else row for row in rows]


def _code_points(text: str) -> np.ndarray:
    return np.frombuffer(text.encode("utf-32-le"), dtype="<u4")
