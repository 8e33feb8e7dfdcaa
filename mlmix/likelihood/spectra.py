"""Eigendecompositions of reversible rate matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlmix._native.eigen import eigen
from mlmix._native.team import Team
from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES
from mlmix.run.instruction_set import instruction_set

SPECTRUM_BYTES = 8 * N_STATES * (N_STATES + 1)


@dataclass(frozen=True, eq=False)
class Spectra:
    """For each class, Q = (basis / profile).T @ diag(eigenvalues) @ basis, with the zero eigenvalue last."""

    eigenvalues: Floats
    bases: Floats


def is_poisson(exchangeabilities: Floats) -> bool:
    """Whether all exchangeabilities within each class are equal."""
    return bool(np.all(exchangeabilities == exchangeabilities[:, :1]))


def decompose(exchangeabilities: Floats, profiles: Floats, team: Team | None = None) -> Spectra:
    """Decompose each profile's process, scaled to rate one."""
    return Spectra(*eigen(team or Team(instruction_set()), exchangeabilities, profiles))


def poisson_eigenvalues(profiles: Floats) -> Floats:
    """Return the eigenvalues under equal exchangeabilities. The linear-time kernel needs no eigenvectors."""
    n_states = profiles.shape[1]
    return np.outer(-1 / np.sum(profiles * (1 - profiles), axis=1), np.arange(n_states) < n_states - 1)


class SiteSpectra:
    """Holds the eigendecomposition of each pattern's own rate matrix.

    Those that do not fit in `cache_bytes` are computed again at every sweep.
    """

    def __init__(self, profiles: Floats, cache_bytes: float) -> None:
        self.profiles = profiles
        self._n_cached = cache_bytes / SPECTRUM_BYTES
        self._cache: dict[int, tuple[tuple[int, bytes], Spectra]] = {}

    def of(self, span: slice, exchangeabilities: Floats) -> Spectra:
        key = span.stop, exchangeabilities.tobytes()
        cached = self._cache.get(span.start)
        if cached and cached[0] == key:
            return cached[1]
        spectra = decompose(exchangeabilities, self.profiles[span])
        if span.stop <= self._n_cached:
            self._cache[span.start] = key, spectra
        return spectra

    def poisson_eigenvalues(self, span: slice) -> Floats:
        return poisson_eigenvalues(self.profiles[span])
