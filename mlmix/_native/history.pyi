from typing import final

from mlmix._native.segments import Segments
from mlmix._native.team import Team
from mlmix._types import Codes, Events, Floats, Ints

@final
class Mapper:
    """The arguments are those of mlx_history_input in csrc/mcmc/history.h."""

    def __new__(
        cls,
        team: Team,
        cut: Segments,
        states: Codes | None,
        shown: Ints,
        conserved: Codes | None,
        classes: Ints,
        profiles: Floats,
        matrices: Floats | None,
        rates: Floats,
    ) -> Mapper: ...
    def draw_statistics(self, seed: int) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Events]:
        """Draw histories, and return the fields of mlx_history_statistics."""

    def draw_mapping(self, seed: int) -> tuple[Codes, Floats, Floats, Floats]:
        """Draw a stochastic mapping, and return the fields of mlx_mapping."""

    def draw_history(self, seed: int) -> tuple[Codes, Events]:
        """Draw a whole history, and return the residues at its root and its events."""
