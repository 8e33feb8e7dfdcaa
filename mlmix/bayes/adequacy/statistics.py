"""Test statistics of an alignment, and of a substitution mapping."""

from __future__ import annotations

import numpy as np

from mlmix._types import Codes, Floats
from mlmix.data.alphabet import MISSING, N_STATES
from mlmix.models.mixture import lower_triangle


def _counts(codes: Codes) -> Floats:
    """Count each residue in each row, as (rows, states). Ambiguous and missing cells are left out."""
    cells = codes + (MISSING + 1) * np.arange(len(codes))[:, None]
    counts = np.bincount(cells.ravel(), minlength=len(codes) * (MISSING + 1))
    return counts.reshape(len(codes), -1)[:, :N_STATES].astype(float)


def site_diversities(codes: Codes) -> Floats:
    """The number of distinct residues in each column. Their mean is equation 12 of Blanquart & Lartillot 2008."""
    return np.count_nonzero(_counts(codes.T), axis=1)


def taxon_biases(codes: Codes) -> Floats:
    """The squared distance of each taxon's composition from that of the whole alignment.

    The greatest of them is equation 13 of Blanquart & Lartillot 2008.
    """
    counts = _counts(codes)
    sizes = counts.sum(axis=1, keepdims=True)
    differences = counts / np.maximum(sizes, 1) - counts.sum(axis=0) / max(sizes.sum(), 1)
    return np.sum(differences**2 * (sizes > 0), axis=1)


def quartet_patterns(residues: Codes) -> tuple[int, int]:
    """Count the synapomorphies and the homoplasies for the tree AB|CD, in an array of (sites, 4).

    These are equations 14 and 15 of Blanquart & Lartillot 2008.
    """
    a, b, c, d = residues.T
    crossed = ((a == c) & (b == d)) | ((a == d) & (b == c))
    return int(np.sum((a == b) & (c == d) & (a != c))), int(np.sum(crossed & (a != b)))


def exchange_distance(first: Floats, second: Floats) -> float:
    """The Euclidean distance between two mappings' proportions of the exchanges (Rodrigue et al. 2006).

    Each argument counts substitutions as (from, to).
    """
    counts = np.array([(pairs + pairs.T)[lower_triangle(len(pairs))] for pairs in (first, second)])
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return float(np.linalg.norm(shares[0] - shares[1]))
