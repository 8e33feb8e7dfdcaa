"""Where ancestors have gaps, by parsimony on the presence of a residue in each column."""

from __future__ import annotations

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.data.tree import Tree

# This is the cost of a change. The discounts for long branches add up to at most half of it, so they only settle ties.
_CHANGE = 1 << 40
# Costs that differ by less are equal but for the rounding of the lengths, which are stored to ten digits.
_ROUNDING = 1 << 10
_CELLS_AT_ONCE = 1 << 18


def ancestral_gaps(tree: Tree, alignment: Alignment) -> Bools:
    """Mark the gaps (inner nodes, sites) that need the fewest insertions and deletions.

    Among equally parsimonious solutions, changes go on the longer branches. If that too is a tie, the ancestor has a
    residue.
    """
    lengths = np.nan_to_num(tree.lengths[:-1])
    costs = _CHANGE - np.floor(_CHANGE / 2 * lengths / (lengths.sum() or 1)).astype(np.int64)
    row_of = {name: row for row, name in enumerate(alignment.names)}
    rows = np.array([row_of[name] for name in tree.tip_names])
    gaps = np.zeros((len(tree.labels) - len(rows), alignment.n_sites), dtype=bool)
    gapped = np.flatnonzero(alignment.codes.max(axis=0) == MISSING)
    step = max(256, _CELLS_AT_ONCE // len(tree.labels))
    for start in range(0, len(gapped), step):
        sites = gapped[start : start + step]
        gaps[:, sites] = _most_parsimonious(tree, costs, alignment.codes[np.ix_(rows, sites)] == MISSING)
    return gaps


def _most_parsimonious(tree: Tree, costs: Ints, tip_gaps: Bools) -> Bools:
    """Run Sankoff's algorithm, in which a subtree needs one number: how much more a gap costs than a residue."""
    parents = tree.parents[:-1].tolist()
    is_tip = tree.is_tip
    excess = np.zeros((len(is_tip), tip_gaps.shape[1]), dtype=np.int64)
    excess[is_tip] = np.where(tip_gaps, -_CHANGE, _CHANGE)
    for node, parent in enumerate(parents):
        excess[parent] += np.minimum(np.maximum(excess[node], -costs[node]), costs[node])
    excess += _ROUNDING + len(parents)  # so that a tie goes to the residue
    gaps = excess < 0
    for node in np.flatnonzero(~is_tip)[-2::-1].tolist():
        gaps[node] = excess[node] < np.where(gaps[parents[node]], costs[node], -costs[node])
    return gaps[~is_tip]
