from mlmix._native.topology import Topology
from mlmix._types import Floats, Ints

def bionj(distances: Floats, constraint: Ints | None = None) -> tuple[Topology, Floats]:
    """Return the BioNJ tree and its lengths, some of which may be negative."""
