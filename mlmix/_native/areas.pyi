from mlmix._native.topology import Topology
from mlmix._types import Codes, Floats, Ints

def move_areas(
    topology: Topology,
    lengths: Floats,
    draws: tuple[Floats, Ints, Codes, Floats],
    prior: tuple[Floats, Floats],
    breaks: tuple[Ints, Floats, Floats],
    n_proposals: int,
    seed: int,
) -> tuple[Ints, Floats, Floats]:
    """The tuples hold the arrays of mlx_draws and of mlx_break_prior; and edges, fractions and log modulators."""
