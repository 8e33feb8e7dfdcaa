"""The sets of priors that `--priors` names. docs/bayes.md spells them out."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mlmix._defaults import DEFAULT_PRIORS
from mlmix._types import Floats


@dataclass(frozen=True)
class Priors:
    # Lengths are uniform up to this. Without it they are exponential, with a mean that is exponential of mean one.
    max_length: float = math.inf
    # Those of the base Dirichlet's concentration, which is uniform, as is its centre. None for the flat Dirichlet.
    base_bounds: tuple[float, float] | None = (0.1, 1000.0)
    # The Dirichlet process's concentration is exponential of this rate, within these bounds.
    concentration_rate: float = 0.1
    concentration_bounds: tuple[float, float] = (0.0, math.inf)
    normalised: bool = False  # the classes of CAT and MAX have rate one
    dirichlet_rates: bool = False  # the sites' rates have a flat Dirichlet prior, and a mean of exactly one

    @property
    def has_mean_length(self) -> bool:
        return self.max_length == math.inf

    def log_of_stretch(self, lengths: Floats, mean_length: float, factor: float) -> float:
        """The change in the log prior if all lengths are multiplied by a factor, with the Jacobian."""
        if self.has_mean_length:
            return len(lengths) * math.log(factor) - (factor - 1) * float(lengths.sum()) / mean_length
        return len(lengths) * math.log(factor) if factor * lengths.max() <= self.max_length else -math.inf


PRESETS = {
    DEFAULT_PRIORS: Priors(),
    "lartillot2004": Priors(100.0, None, 0.0, (0.001, 1000.0), normalised=True, dirichlet_rates=True),
}
