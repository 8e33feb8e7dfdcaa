"""The M-step: the reversible classes that best explain expected counts, under a weak prior.

With changes N, waiting times T and draws D, a class's part of the expected log-likelihood is
sum N_ij log Q_ij - sum T_i Q_ij + sum D_i log pi_i, for Q_ij = rate s_ij pi_j / (pi' s pi).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES
from mlmix.likelihood.counts import Counts
from mlmix.models.mixture import LOWER_TRIANGLE, symmetric_matrix
from mlmix.training.classes import ClassParameters, lg

_MOST_TURNS = 300
# The M-step ends when a turn gains less than this for each expected substitution.
_TOLERANCE = 1e-9
_TINY = 1e-30
# The least rate of a class, relative to the mean. A class of sites that never change would otherwise slow down without
# end.
_LEAST_RATE = 1e-4


@dataclass(frozen=True, eq=False)
class Prior:
    """A Dirichlet prior with its mode at the `centre`, which has one class for all or one for each.

    It is worth `strength` changes of each pair of residues in a matrix, and 20 x `strength` residues in a profile.
    Besides the kinds of `train` there is "adapted", where all matrices differ from their centres by the same factors.
    """

    strength: float
    kind: str
    centre: ClassParameters = field(default_factory=lg)

    @property
    def has_free_rates(self) -> bool:
        return self.kind in ("matrices", "adapted")

    @property
    def draws(self) -> Floats:
        return self.strength * N_STATES * self.centre.profiles

    def ratios(self, classes: ClassParameters) -> Floats:
        """The ratios of each learnt matrix's exchangeabilities to its centre's, scaled to a mean of one."""
        n_matrices = {"matrices": len(classes.rates), "linked": 1, "adapted": 1, "profiles": 0}[self.kind]
        ratios = classes.exchangeabilities[:n_matrices] / self.centre.exchangeabilities[:n_matrices]
        return ratios / ratios.mean(axis=1, keepdims=True)

    def log_density(self, classes: ClassParameters) -> float:
        """The log prior density, less its value at the mode."""
        of_profiles = np.sum(self.draws * np.log(classes.profiles / self.centre.profiles))
        return float(self.strength * np.log(self.ratios(classes)).sum() + of_profiles)


class _Objective:
    """The expected log-likelihood of some classes plus their log prior, with free rates set to their best values."""

    def __init__(self, classes: ClassParameters, counts: Counts, prior: Prior) -> None:
        self.classes = classes
        self._counts = counts
        self._prior = prior
        profiles = classes.profiles
        matrices = symmetric_matrix(classes.exchangeabilities)
        self._matrices = matrices / np.einsum("ki,kij,kj->k", profiles, matrices, profiles)[:, None, None]
        unit = self._matrices * profiles[:, None, :]
        observed, awaited = counts.changes.sum(axis=(1, 2)), np.einsum("ki,kij->k", counts.times, unit)
        # The best rates, relative to those under which the counts were made.
        self.speeds = (observed + _TINY) / (awaited + _TINY) if prior.has_free_rates else np.ones(len(profiles))
        self._times = counts.times * self.speeds[:, None]
        self._excess = observed - awaited * self.speeds
        changing = np.sum(counts.changes * np.log(unit * self.speeds[:, None, None] + _TINY)) - awaited @ self.speeds
        self.value = float(changing + np.sum(counts.draws * np.log(profiles))) + prior.log_density(classes)

    def exchangeability_factors(self) -> Floats:
        """Multiplicative updates: the positive terms of each logarithm's derivative, over its negative terms."""
        profiles = self.classes.profiles
        prior = self._prior
        awaited = self._times[:, :, None] * self._matrices * profiles[:, None, :]
        rescaling = self._excess[:, None, None] * profiles[:, :, None] * self._matrices * profiles[:, None, :]
        sides = self._counts.changes + np.maximum(-rescaling, 0), awaited + np.maximum(rescaling, 0)
        up, down = ((side + side.swapaxes(1, 2))[:, LOWER_TRIANGLE[0], LOWER_TRIANGLE[1]] for side in sides)
        if prior.kind in ("linked", "adapted"):
            up, down = up.sum(axis=0), down.sum(axis=0)
        return (up + prior.strength + _TINY) / (down + prior.strength * prior.ratios(self.classes) + _TINY)

    def profile_factors(self) -> Floats:
        profiles = self.classes.profiles
        draws = self._counts.draws + self._prior.draws
        leaving = np.einsum("kij,kj->ki", self._matrices, profiles)
        rescaling = self._excess[:, None] * profiles * (2 * leaving - 1)
        awaited = profiles * (np.einsum("ki,kij->kj", self._times, self._matrices) + draws.sum(axis=1, keepdims=True))
        up = self._counts.changes.sum(axis=1) + draws + np.maximum(-rescaling, 0)
        return (up + _TINY) / (awaited + np.maximum(rescaling, 0) + _TINY)

    def step(self, field: str, factors: Floats) -> _Objective:
        """Apply the factors to one field, or a smaller power of them if that loses.

        With free rates the whole step always gains. With fixed rates it may overshoot.
        """
        for power in 1.0, 0.5, 0.25, 0.1:
            moved = self.classes._replace(**{field: getattr(self.classes, field) * factors**power}).floored()
            if (trial := _Objective(moved, self._counts, self._prior)).value >= self.value:
                return trial
        return self


def maximize(classes: ClassParameters, counts: Counts, prior: Prior) -> ClassParameters:
    """Update exchangeabilities and profiles in turn until they converge. `counts` were made under `classes`."""
    objective = _Objective(classes, counts, prior)
    for _ in range(_MOST_TURNS):
        before = objective.value
        if prior.kind != "profiles":
            objective = objective.step("exchangeabilities", objective.exchangeability_factors())
        objective = objective.step("profiles", objective.profile_factors())
        if objective.value - before <= _TOLERANCE * (1 + counts.changes.sum()):
            break
    rates = classes.rates * objective.speeds
    rates = np.maximum(rates, _LEAST_RATE * (classes.weights @ classes.rates))
    return objective.classes._replace(rates=rates, weights=counts.draws.sum(axis=1)).floored()


def with_category_rates(classes: ClassParameters, counts: Counts) -> ClassParameters:
    """Give each class the mean rate of its sites' categories (Le et al. 2008, section 4, step iv)."""
    n_sites = counts.draws.sum(axis=1)
    mean = counts.category_rates.sum() / counts.draws.sum()
    return classes._replace(rates=classes.rates * (counts.category_rates + _TINY) / (mean * n_sites + _TINY))
