"""How the taxa's compositions differ, and how much each site adds to that. Ambiguous residues are left out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING

CELLS_AT_ONCE = 1 << 18


class CompositionTest(NamedTuple):
    """Pearson's test of each taxon against the whole alignment. A taxon without residues has NaN for its p-value."""

    chi_squares: Floats
    df: int  # the states that occur, less one
    p_values: Floats


def taxon_counts(alignment: Alignment) -> Floats:
    """Count the states of each taxon, as (taxa, states)."""
    n_states = alignment.alphabet.n_states
    return np.array([np.bincount(row, minlength=MISSING)[:n_states] for row in alignment.codes], dtype=float)


def chi_squares(counts: Floats) -> Floats:
    """Return each taxon's part of the chi-square of a table (taxa, states)."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1)
    return np.sum((counts - expected) ** 2 * _inverse(expected), axis=1)


def composition_test(counts: Floats) -> CompositionTest:
    statistics, df = chi_squares(counts), max(int(np.count_nonzero(counts.sum(axis=0))) - 1, 0)
    return CompositionTest(statistics, df, chi_square_p(statistics, np.where(counts.any(axis=1), df, 0)))


def chi_square_p(statistics: Floats, df: Floats) -> Floats:
    """Without a degree of freedom there is no test, and the p-value is NaN."""
    from scipy.special import chdtrc

    return np.where(df > 0, chdtrc(np.maximum(df, 1), np.maximum(statistics, 0)), np.nan)


def site_biases(alignment: Alignment) -> Floats:
    """Return the fall in the taxa's summed chi-square that removing each site alone would bring.

    That sum is N (S - 1). N counts all residues, and S sums count^2 / (taxon's total x state's total) over the table.
    A site takes one from a few of these numbers, so S without it follows from the whole table's terms.
    """
    counts = taxon_counts(alignment)
    sizes, totals, whole = counts.sum(axis=1, keepdims=True), counts.sum(axis=0), chi_squares(counts).sum()
    terms = counts**2 * _inverse(sizes)
    # What a taxon's terms gain if it loses any residue, and what one of them gains further if it is that residue's.
    by_taxon, by_residue = counts**2 * _inverse(sizes - 1) - terms, (1 - 2 * counts) * _inverse(sizes - 1)
    biases, step = np.empty(alignment.n_sites), max(1, CELLS_AT_ONCE // alignment.n_taxa)
    for start in range(0, alignment.n_sites, step):
        codes = alignment.codes[:, start : start + step].T
        sums = terms.sum(axis=0) + (codes < len(totals)) @ by_taxon
        left = np.tile(totals, (len(codes), 1))
        for state in range(len(totals)):
            shows = codes == state
            sums[:, state] += shows @ by_residue[:, state]
            left[:, state] -= shows.sum(axis=1)
        biases[start : start + step] = whole - left.sum(axis=1) * (np.sum(sums * _inverse(left), axis=1) - 1)
    return biases


def _inverse(values: Floats) -> Floats:
    """An empty row or column of the table adds nothing."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
