from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmix._types import Floats, Ints

class Terms(NamedTuple):
    """Component c has the patterns and factors from starts[c] to starts[c + 1]."""

    starts: Ints
    patterns: NDArray[np.uint16]
    factors: Floats

def list_terms(factors: Floats) -> Terms:
    """List the terms whose factors (components, patterns) are not zero."""

def draw_terms(
    posteriors: Floats, counts: Floats, eligible: Ints, threshold: float, most: float, first_pattern: int
) -> Terms:
    """Draw a weighted sample of terms, as csrc/sample.h describes. `posteriors` is overwritten."""
