"""How classes resemble published ones, as in Tables 1 and 3 of Le, Lartillot & Gascuel (2008)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES
from mlmix.models.mixture import rate_matrices
from mlmix.models.strings import parse_model
from mlmix.training.results import TrainedClass

# The floor of exchangeabilities, relative to their mean. Some published ones are zero, which has no logarithm.
_LEAST = 1e-4


class Likeness(NamedTuple):
    """Pearson's correlations with one published class. Each is None if all values on one side are equal."""

    name: str
    frequencies: float | None
    exchangeabilities: float | None  # of logarithms
    rates: float | None  # of logarithms


def _features(exchangeabilities: Floats, profile: Floats) -> list[Floats]:
    floored = np.maximum(exchangeabilities / exchangeabilities.mean(), _LEAST)
    rates = rate_matrices(floored[None], profile[None])[0][~np.eye(N_STATES, dtype=bool)]
    return [profile, np.log(floored), np.log(rates)]


def _correlation(first: Floats, second: Floats) -> float | None:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else None


def likenesses(trained: TrainedClass, published: str) -> list[Likeness]:
    """Correlate a trained class with each class of a published model."""
    model = parse_model(published)
    own = _features(np.array(trained.exchangeabilities), np.array(trained.frequencies))
    return [
        Likeness(name, *map(_correlation, own, _features(exchangeabilities, profile)))
        for name, exchangeabilities, profile in zip(
            model.class_names, model.exchangeabilities, model.profiles, strict=True
        )
    ]
