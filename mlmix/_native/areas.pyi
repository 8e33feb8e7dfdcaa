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
    """Move break points as csrc/mcmc/areas.h describes, and return the new `breaks`.

    `draws` and `prior` hold the arrays of mlx_draws and mlx_break_prior. `breaks` holds the points' edges, fractions
    and log modulators.
    """
