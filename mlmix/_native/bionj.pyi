from mlmix._native.topology import Topology
from mlmix._types import Floats

def bionj(distances: Floats) -> tuple[Topology, Floats]:
    """Return the BioNJ tree and its lengths, some of which may be negative."""
