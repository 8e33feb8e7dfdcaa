"""The bounds that chains must meet to count as converged, by the names of `--precision`."""

from __future__ import annotations

from typing import NamedTuple

from mlmix._defaults import DEFAULT_PRECISION
from mlmix.run.checks import one_of
from mlmix.run.record import Record


class Bounds(NamedTuple):
    least_ess: int
    most_rhat: float
    # Of an exchangeability. Among 190 of them, some would exceed `most_rhat` by chance alone.
    most_pair_rhat: float
    most_difference: float  # between two chains' frequencies of a split
    # The standard error of a probability of one half at the least ESS. It keeps slow splits from agreeing by chance.
    most_error: float


# By default, the bounds on ESS and R-hat are those of Vehtari et al. 2021, and the bound on splits is that of
# PhyloBayes's manual for a good run. The rough ESS and difference are that manual's for an acceptable run.
PRECISIONS = {"rough": Bounds(50, 1.1, 1.2, 0.3, 0.07), DEFAULT_PRECISION: Bounds(400, 1.01, 1.05, 0.1, 0.025)}


def check_precision(name: str) -> str:
    return one_of(name, list(PRECISIONS), "precision")


def stored_precision(summary: Record | None) -> str:
    """The precision at which a stored summary judged its chains."""
    return next((name for name in PRECISIONS if name == (summary or {}).get("precision")), DEFAULT_PRECISION)
