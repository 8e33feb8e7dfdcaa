"""Trees whose root is held on the branch of an outgroup. Sets of taxa are bit masks."""

from __future__ import annotations

import numpy as np

from mlmix._native.topology import Topology
from mlmix.likelihood.binary_tree import tips_behind


def edge_of(topology: Topology, outgroup: int) -> int | None:
    behind = tips_behind(topology)
    return behind.index(outgroup) // 2 if outgroup in behind else None


def with_outgroup(topology: Topology, outgroup: int) -> Topology:
    """Make the outgroup a clade, by joining the tree restricted to it to the tree restricted to the other taxa."""
    first = outgroup & -outgroup
    n_tips = topology.n_tips
    below = [tips for tips in tips_behind(topology) if not tips & first]
    parts = {part for tips in below for part in (tips & outgroup, tips & ~outgroup) if part}
    clades = sorted(parts | {(1 << n_tips) - 1 - first}, key=lambda clade: (clade.bit_count(), clade))
    # The tips come first, without the one from which the others hang.
    nodes = [clade.bit_length() - 1 if place < n_tips - 1 else place + 1 for place, clade in enumerate(clades)]
    edges = [(nodes[-1], first.bit_length() - 1)]
    for place, clade in enumerate(clades[:-1]):
        edges.append((nodes[place], next(nodes[k] for k in range(place + 1, len(clades)) if clades[k] & clade)))
    return Topology(np.array(edges, dtype=np.int32))
