from collections.abc import Sequence
from typing import final

from mlmix._native.alphabet import Alphabet
from mlmix._native.topology import Topology
from mlmix._types import Bools, Codes, Ints

@final
class Parsimony:
    """Holds an alignment's codes (taxa, sites) as bit vectors. Two threads must not use one at once."""

    def __init__(self, codes: Codes, alphabet: Alphabet | None = None) -> None: ...
    @property
    def n_tips(self) -> int: ...
    @property
    def n_words(self) -> int:
        """The size of one subtree's sets."""
    def of_subtrees(self, topology: Topology, groups: Sequence[Ints]) -> list[Parsimony]:
        """For each group of arcs, return a parsimony whose tips are the subtrees behind them."""

    def build(self, order: Ints, seed: int, constraint: Ints | None = None) -> Topology:
        """Add the taxa in this order, each where it costs least. Those of a constraint's tree go first."""

    def score(self, topology: Topology) -> tuple[int, Ints]:
        """Return the number of changes, and for each edge the number of sites that can have a change on it."""

    def scan(
        self,
        topology: Topology,
        nearest: int,
        farthest: int,
        n_best: int,
        gates: Ints | None = None,
        avoided: Bools | None = None,
        first: int = 0,
        end: int | None = None,
        n_nodes: int = 0,
    ) -> tuple[Ints, Ints]:
        """Return the cheapest SPR targets (-1 where they run out) of some arcs, and the changes that they add.

        With `n_nodes`, a subtree passes only so many nodes, those beyond its cheapest targets first. Several threads
        may scan the tree that was scored last.
        """

    def compare(self) -> tuple[Ints, Ints]:
        """Count for each pair of taxa the sites at which both have data, and those at which they differ."""
