from typing import TypedDict, final, type_check_only

from mlmix._native.topology import Topology
from mlmix._types import Codes, Floats, Ints

@type_check_only
class Toured(TypedDict):
    log_likelihood: float
    n_lengths: int
    n_interchanges: int
    n_regrafts: int

@final
class Store:
    """Sites (taxa, sites) with one class each. `rates` are the sites'. Not for use by two threads at once."""

    def __new__(cls, instruction_set: str, codes: Codes, poisson: bool) -> Store: ...
    def load(self, profiles: Floats, eigenvalues: Floats, bases: Floats | None, classes: Ints) -> None: ...
    def site_log_likelihoods(self, topology: Topology, lengths: Floats, rates: Floats) -> Floats: ...
    def draw_states(self, topology: Topology, lengths: Floats, rates: Floats, seed: int) -> Codes:
        """(sites, nodes), from their posterior. Missing data stay so."""

    def tour(
        self,
        topology: Topology,
        lengths: Floats,
        rates: Floats,
        seed: int,
        *,
        length_rate: float,
        max_length: float,
        step: float,
        interchanges: bool,
        regraft_chance: float,
    ) -> tuple[Topology, Floats, Toured]:
        """The tree after the moves of csrc/mcmc/tour.h, and how many were accepted."""
