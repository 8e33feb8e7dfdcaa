"""The sets of priors that `--priors` names, and that `--prior` changes. docs/bayes.md spells them out."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mlmix._defaults import DEFAULT_PRIORS
from mlmix.models.potentials import MAX_BETA


@dataclass(frozen=True)
class Priors:
    # Branch lengths are uniform up to this bound. If it is infinite they are exponential, with a mean that is itself
    # exponential of mean `length_scale`.
    max_length: float = math.inf
    length_scale: float = 1.0
    length_rate: float = 0.0  # on the path to a marginal likelihood, a positive rate makes bounded lengths exponential
    # The profiles have a Dirichlet prior, whose centre is uniform and whose concentration is uniform within these
    # bounds. None stands for a fixed flat Dirichlet.
    base_bounds: tuple[float, float] | None = (0.1, 1000.0)
    # The Dirichlet process's concentration is exponential of this rate, within these bounds.
    concentration_rate: float = 0.1
    concentration_bounds: tuple[float, float] = (0.0, math.inf)
    normalised: bool = False  # the classes of CAT and MAX have rate one
    dirichlet_rates: bool = False  # the sites' rates have a flat Dirichlet prior, and a mean of exactly one
    modulator_bounds: tuple[float, float] = (5.0, 1000.0)  # as `base_bounds`, for the modulators
    most_breaks_a_branch: float = 1.0  # the expected number of break points on a branch is uniform up to this
    most_breaks: float | None = None  # the same bound for the whole tree, which replaces that one
    max_beta: float = MAX_BETA

    @property
    def has_mean_length(self) -> bool:
        return self.max_length == math.inf


PRESETS = {
    DEFAULT_PRIORS: Priors(),
    "lartillot2004": Priors(
        max_length=100.0,
        base_bounds=None,
        concentration_rate=0.0,
        concentration_bounds=(0.001, 1000.0),
        normalised=True,
        dirichlet_rates=True,
    ),
}
