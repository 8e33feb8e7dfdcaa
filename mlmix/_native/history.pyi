from mlmix._native.topology import Topology
from mlmix._types import Codes, Floats, Ints

def draw_history(
    topology: Topology,
    lengths: Floats,
    states: Codes,
    shown: Ints,
    conserved: Codes | None,
    classes: Ints,
    profiles: Floats,
    matrices: Floats | None,
    rates: Floats,
    seed: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The counts, waits, events and pairs of csrc/mcmc/history.h."""
