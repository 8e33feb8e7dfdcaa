from typing import final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlmix._types import Bools, Floats, Ints

@final
class Topology:
    """Edge e has the arcs 2e and 2e + 1. Arc a arrives at ends[a], with a subtree behind it."""

    def __new__(cls, ends: ArrayLike) -> Topology: ...
    @property
    def n_tips(self) -> int: ...
    @property
    def n_edges(self) -> int: ...
    @property
    def ends(self) -> Ints: ...
    @property
    def feeds(self) -> Ints:
        """For each arc, these are the two other arcs that arrive where it leaves, or -1 at a tip."""

    @property
    def order(self) -> Ints:
        """This lists every arc after its feeds. The first half points towards tip 0, and the second away from it."""

    def hash_arcs(self, tip_keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
        """Sum the keys of the tips behind each arc."""

    def routes(self, moves: Ints) -> tuple[Ints, Ints]:
        """Return for each move the arcs that become its five local branches, and its distance."""

    def apply(
        self, lengths: Floats, moves: Ints, local_lengths: Floats, gates: Ints | None = None
    ) -> tuple[Topology, Floats, Bools]:
        """Make the moves that cross neither a gate nor an earlier move. Return the new tree, and which were made."""
