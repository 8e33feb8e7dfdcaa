"""Constant and parsimony-informative sites."""

from __future__ import annotations

import numpy as np

from mlmix._types import Bools
from mlmix.data.alignment import Alignment


def constant_sites(alignment: Alignment) -> Bools:
    """Mark the sites at which one state suits every taxon. A site without data is one of them."""
    bits = alignment.alphabet.state_bits.astype(np.int32)
    common = np.full(alignment.n_sites, -1, dtype=np.int32)
    for row in alignment.codes:
        common &= bits[row]
    return common != 0


def informative_sites(alignment: Alignment) -> Bools:
    """Mark the sites with two or more states that each occur at least twice. Ambiguous residues do not count."""
    bits = alignment.alphabet.state_bits.astype(np.int32)
    bits[alignment.alphabet.n_states :] = 0
    once, twice = np.zeros((2, alignment.n_sites), dtype=np.int32)
    for row in alignment.codes:
        shown = bits[row]
        twice |= once & shown
        once |= shown
    return (twice & (twice - 1)) != 0
