from typing import Any, final

import numpy.typing as npt

from mlmix._native.topology import Topology
from mlmix._types import Floats, Ints

@final
class Segments:
    """The branches between nodes and points, which lie at these fractions of these edges."""

    def __new__(cls, topology: Topology, lengths: Floats, edges: Ints, fractions: Floats) -> Segments: ...
    @property
    def n_tips(self) -> int: ...
    @property
    def n_segments(self) -> int: ...
    @property
    def n_points(self) -> int: ...
    @property
    def table(self) -> npt.NDArray[Any]:
        """With the fields child, parent, arc, area and length. Each row comes after all that lie below it."""
