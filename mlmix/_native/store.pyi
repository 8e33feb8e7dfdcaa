from typing import TypedDict, final, type_check_only

import numpy as np
import numpy.typing as npt

from mlmix._native.alphabet import Alphabet
from mlmix._native.segments import Segments
from mlmix._native.team import Team
from mlmix._native.topology import Topology
from mlmix._types import Bools, Codes, Floats, Ints

@type_check_only
class TreeSweepResult(TypedDict):
    log_likelihood: float
    log_total_weight: float
    n_lengths: int
    n_nni: int
    n_spr: int
    n_roots: int
    n_nearby_messages: int
    edges: Ints  # of the points, as are the next two
    fractions: Floats
    areas: Ints  # the number that the area below each point had before the moves

@final
class Store:
    """Partial likelihoods for `codes` of (taxa, sites), where each site has one class and one rate.

    Its team's threads share its work. Two other threads may not use one store at once.
    """

    def __new__(
        cls, team: Team, codes: Codes, poisson: bool, most_points: int = ..., alphabet: Alphabet | None = None
    ) -> Store: ...
    @property
    def most_points(self) -> int: ...
    def set_blur(self, blur: float) -> None: ...
    def load(
        self,
        profiles: Floats,
        eigenvalues: Floats,
        bases: Floats | None,
        classes: Ints,
        n_areas: int = ...,
        unchanged: Bools | None = ...,
    ) -> None: ...
    def site_log_likelihoods(
        self, topology: Topology, lengths: Floats, rates: Floats, cut: Segments | None = ...
    ) -> Floats:
        """If `cut` has points, it is used in place of the topology and the lengths."""

    def gradients(self, cut: Segments, rates: Floats, area: int, step: float) -> npt.NDArray[np.float32]:
        """The derivatives that mlx_store_result in csrc/store.h describes, as (sites, states)."""

    def draw_states(
        self, topology: Topology, lengths: Floats, rates: Floats, seed: int, cut: Segments | None = ...
    ) -> Codes:
        """Draw the states of (sites, nodes and points) from their posterior. Missing data stay missing."""

    def tree_sweep(
        self,
        topology: Topology,
        lengths: Floats,
        rates: Floats,
        seed: int,
        *,
        length_rate: float = ...,
        max_length: float = ...,
        step: float = ...,
        is_quick: bool = ...,
        nni: bool = ...,
        spr_chance: float = ...,
        nearby_chance: float = ...,
        slack: float = ...,
        reroots: bool = ...,
        keeps_root: bool = ...,
        points: tuple[Ints, Floats] | None = ...,
        only_arc: int = ...,
        only_area: int = ...,
        categories: tuple[Floats, Floats] | None = ...,
    ) -> tuple[Topology, Floats, TreeSweepResult]:
        """Make the moves of csrc/mcmc/tree_sweep.h, and return the new tree and how many moves were accepted.

        A single SPR at `only_arc` can sum each site over `categories`, which are weights and factors on its rate.
        """
