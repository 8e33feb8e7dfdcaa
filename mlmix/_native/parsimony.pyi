from typing import final

from mlmix._native.topology import Topology
from mlmix._types import Codes, Ints

@final
class Parsimony:
    """Holds an alignment's codes (taxa, sites) as bit vectors. Two threads must not use one at once."""

    def __new__(cls, codes: Codes) -> Parsimony: ...
    @property
    def n_tips(self) -> int: ...
    def build(self, order: Ints, seed: int, constraint: Ints | None = None) -> Topology:
        """Add the taxa in this order, each where it costs least. Those of a constraint's tree go first."""

    def score(self, topology: Topology) -> tuple[int, Ints]:
        """Return the number of changes, and for each edge the number of sites that can have a change on it."""

    def scan(
        self, topology: Topology, nearest: int, farthest: int, n_best: int, gates: Ints | None = None
    ) -> tuple[Ints, Ints]:
        """Return each arc's cheapest SPR targets (-1 where they run out), and the changes that they add."""

    def compare(self) -> tuple[Ints, Ints]:
        """Count for each pair of taxa the sites at which both have data, and those at which they differ."""
