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
        """For each arc, the two others that arrive where it leaves; -1 at a tip."""

    @property
    def order(self) -> Ints:
        """Every arc after its feeds. The first half points towards tip 0, and the second away from it."""

    def hash_arcs(self, tip_keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
        """For each arc, the sum of the keys of the tips behind it."""

    def routes(self, moves: Ints) -> tuple[Ints, Ints]:
        """For each move, the arcs that become its five local branches, and its distance."""

    def apply(self, lengths: Floats, moves: Ints, local_lengths: Floats) -> tuple[Topology, Floats, Bools]:
        """Make the moves that do not cross an earlier one. Returns the new tree, and which were made."""
