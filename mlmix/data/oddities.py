"""Oddities of an alignment that do not stop an analysis, but that its user should know about."""

from __future__ import annotations

import hashlib
from itertools import compress

import numpy as np

from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.data.lines import count, list_names, quoted
from mlmix.errors import InputError, warn


def has_varying_site(alignment: Alignment) -> bool:
    # Missing data has the highest code, so the least code of a column is a residue if there is one.
    least = alignment.codes.min(axis=0)
    return any(((row != least) & (row != MISSING)).any() for row in alignment.codes)


def check_has_data(alignment: Alignment, source: str) -> None:
    if alignment.codes.min() == MISSING:
        raise InputError(f"{source}: there are only gaps and missing data. Check the step that wrote the alignment.")


def first_copies(alignment: Alignment) -> dict[str, str]:
    """Map each sequence that has data and repeats an earlier one to the first of them."""
    firsts: dict[bytes, str] = {}
    copies = {}
    for name, row in zip(alignment.names, alignment.codes, strict=True):
        if row.min() != MISSING and (first := firsts.setdefault(hashlib.sha256(row.tobytes()).digest(), name)) != name:
            copies[name] = first
    return copies


def check_for_analysis(alignment: Alignment, source: str) -> None:
    """Refuse an alignment that no tree can be fitted to, and warn once of each kind of oddity."""
    if alignment.n_taxa < 3:
        raise InputError(
            f"{source}: a tree needs at least three sequences, but there are {alignment.n_taxa}. Add more."
        )
    check_has_data(alignment, source)
    if empty := list(compress(alignment.names, alignment.codes.min(axis=1) == MISSING)):
        warn(
            f"{source}: {count(len(empty), 'sequence')} of gaps or missing data alone ({list_names(empty)}). "
            "Their places and branch lengths in the tree mean nothing."
        )
    if n := int(np.count_nonzero(alignment.codes.min(axis=0) == MISSING)):
        warn(f"{source}: {count(n, 'column')} of gaps or missing data alone. They count as sites, and add nothing.")
    if not has_varying_site(alignment):
        warn(f"{source}: no site varies, so the data say nothing about the tree.")
    elif copies := list(first_copies(alignment).items()):
        warn(
            f"{source}: {count(len(copies), 'sequence')} identical to an earlier one, such as {quoted(copies[0][0])} "
            f"to {quoted(copies[0][1])}. All are kept, but the branching among identical ones means nothing."
        )
