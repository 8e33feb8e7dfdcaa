"""A history of all sites at once, with the time of each substitution."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mlmix._native.events import EVENT
from mlmix._types import Codes, Events, Floats
from mlmix.data.alphabet import N_STATES
from mlmix.likelihood.binary_tree import BinaryTree


class SubstitutionHistory(NamedTuple):
    """The sequence at the root and every substitution on the tree, as mlx_history in csrc/contacts/contacts.h.

    The root is the neighbour of tip 0.
    """

    root: Codes
    events: Events

    def pack(self) -> dict[str, Any]:
        return {"root": self.root, **{name: self.events[name] for name in EVENT.names or ()}}

    @staticmethod
    def unpack(packed: dict[str, Any]) -> SubstitutionHistory:
        events = np.zeros(len(packed["cell"]), EVENT)
        for name in EVENT.names or ():
            events[name] = packed[name]
        return SubstitutionHistory(packed["root"], events)

    def by_site(self, tree: BinaryTree) -> Floats:
        return np.bincount(self.events["cell"] // len(tree.lengths), minlength=len(self.root)).astype(float)

    def by_edge(self, tree: BinaryTree) -> Floats:
        return np.bincount(self.events["cell"] % len(tree.lengths), minlength=len(tree.lengths)).astype(float)

    def pairs(self) -> Floats:
        """The number of substitutions between each pair of residues, as (from, to)."""
        cells = self.events["before"].astype(int) * N_STATES + self.events["after"]
        return np.bincount(cells, minlength=N_STATES**2).reshape(N_STATES, N_STATES).astype(float)

    def residues(self, tree: BinaryTree) -> Codes:
        """The residue of each site at each node, as (sites, nodes)."""
        n_edges = len(tree.lengths)
        table = tree.segments().table
        cells = self.events["cell"]
        last = self.events[np.diff(cells, append=-1) != 0]
        ends = np.full((len(self.root), n_edges), N_STATES, np.uint8)
        ends.ravel()[last["cell"]] = last["after"]
        found = np.repeat(self.root[:, None], n_edges + 1, axis=1)
        for child, parent, arc in table[["child", "parent", "arc"]][::-1].tolist():
            found[:, child] = np.where(ends[:, arc // 2] < N_STATES, ends[:, arc // 2], found[:, parent])
        return found
