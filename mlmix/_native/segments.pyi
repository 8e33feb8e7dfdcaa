from typing import Any, final

import numpy.typing as npt

from mlmix._native.topology import Topology
from mlmix._types import Floats, Ints

@final
class Segments:
    """A tree's branches cut into segments by points, which lie at these fractions of these edges."""

    def __new__(cls, topology: Topology, lengths: Floats, edges: Ints, fractions: Floats) -> Segments: ...
    @property
    def n_tips(self) -> int: ...
    @property
    def n_segments(self) -> int: ...
    @property
    def n_points(self) -> int: ...
    @property
    def table(self) -> npt.NDArray[Any]:
        """A row for each segment, with its child, parent, arc, area and length. It follows all rows below it."""
