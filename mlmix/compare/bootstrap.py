"""The bootstrap supports of Felsenstein (1985) and of Lemoine et al. (2018), from the replicates' trees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.data.splits import TaxonNumbers, clade_distances, distinct_trees
from mlmix.data.tree import Tree


def bootstrap_supports(tree: Tree, replicates: Sequence[Tree]) -> tuple[Floats, Floats]:
    """Felsenstein's and the transfer support of the branch above each node, as proportions."""
    taxa = TaxonNumbers(tree.tip_names)
    clades = taxa.clades(tree)
    found, moved, sides = np.zeros(len(tree.labels)), np.zeros(len(tree.labels)), clades.smaller_sides
    for replicate, n_times in distinct_trees(replicates):
        distances = clade_distances(clades, taxa.clades(replicate))
        found += n_times * (distances == 0)
        moved += n_times * distances
    n_replicates = np.where(sides > 1, len(replicates), np.nan)
    return found / n_replicates, 1 - moved / n_replicates / np.maximum(sides - 1, 1)
