"""Recombination of trees: one tree takes the regions in which a second tree is better.

The branches that two trees share cut both into the same regions. Two local optima often differ in several
regions, each of them better in some; trying the regions one by one keeps the best of both.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from mlmix._native.topology import Topology
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.protocol import Likelihood
from mlmix.search.hashing import hash_arcs


class Clades:
    """Holds a tree rooted at tip 0, with each clade named by its hash."""

    def __init__(self, tree: BinaryTree) -> None:
        topology = tree.topology
        arcs = topology.order[: topology.n_edges]
        hashes = hash_arcs(topology)
        names = hashes[arcs].tolist()
        sources = topology.ends[arcs ^ 1]
        inner = sources >= topology.n_tips
        self.top: int = names[-1]
        self.lengths = dict(zip(names, tree.lengths[arcs // 2].tolist(), strict=True))
        self.tips = dict(zip(hashes[arcs[~inner]].tolist(), sources[~inner].tolist(), strict=True))
        self.children = dict(
            zip(hashes[arcs[inner]].tolist(), hashes[topology.feeds[arcs[inner]]].tolist(), strict=True)
        )


def score_regions(likelihood: Likelihood, base: BinaryTree, donor: BinaryTree) -> dict[int, float]:
    """Score the donor's version of each region in which the trees differ. The key is the hash of its top clade."""
    arcs = {name: arc for arc, name in enumerate(hash_arcs(base.topology).tolist())}
    names = hash_arcs(donor.topology)
    matches = np.array([arcs.get(name, -1) for name in names.tolist()], dtype=np.int32)
    upwards = donor.topology.order[: donor.topology.n_edges]
    feeds = donor.topology.feeds[upwards]
    tops = upwards[(matches[upwards] >= 0) & (feeds[:, 0] >= 0) & (matches[feeds].min(axis=1) < 0)]
    if not tops.size:
        return {}
    return dict(zip(names[tops].tolist(), likelihood.score_regions(base, donor, matches).tolist(), strict=True))


def recombine(base: Clades, donor: Clades, regions: Collection[int]) -> BinaryTree:
    """Build the base tree with the given regions, and the branches around them, as the donor has them."""
    n_nodes = len(base.tips) + 1
    ends, lengths = [], []
    pending = [(base.top, 0, False)]
    while pending:
        clade, parent, donated = pending.pop()
        node = base.tips.get(clade, n_nodes)
        ends += [parent, node]
        lengths.append((donor if donated or clade in regions else base).lengths[clade])
        if clade not in base.tips:
            n_nodes += 1
            donated = clade in regions or clade not in base.children
            pending += [(child, node, donated) for child in (donor if donated else base).children[clade]]
    return BinaryTree(Topology(ends), np.array(lengths))
