"""The term of a model string that names a contact potential, as +BAS does."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES
from mlmix.errors import InputError
from mlmix.models.definition import Potential
from mlmix.models.mixture import Model
from mlmix.models.published import known_names
from mlmix.models.resolve import resolve_potential
from mlmix.models.terms import Term
from mlmix.models.values import check_count, located, parse_numbers, shorten

# Beta's prior is uniform from minus to plus this value, as in Rodrigue et al. 2006.
MAX_BETA = 5.0
# The energies of a user's potential may span this range. With more, the weights of residues would overflow within
# beta's prior.
_WIDEST_RANGE = 10.0


@dataclass(frozen=True, eq=False)
class PotentialTerm:
    potential: Potential
    beta: float | None  # None unless it is fixed
    files: tuple[str, ...] = ()

    @property
    def energies(self) -> Floats:
        """These are the energies as a symmetric matrix (states, states)."""
        lower = np.zeros((N_STATES, N_STATES))
        lower[np.tril_indices(N_STATES)] = self.potential.energies
        return lower + np.tril(lower, -1).T

    @property
    def beta_unit(self) -> float:
        """This is roughly the beta of real proteins, adjusted to the scale of the energies."""
        return min(0.1 / float(self.potential.energies.std()), MAX_BETA / 2)

    def __str__(self) -> str:
        return f"+{self.potential.name}" + ("" if self.beta is None else f"{{{self.beta:.10g}}}")


def take_potential(terms: list[Term]) -> tuple[PotentialTerm | None, list[Term]]:
    """Split a model string's terms into its contact potential and the others."""
    found = None
    others = []
    for term in terms:
        named = term.is_file or term.key in known_names()
        if not (potential := named and resolve_potential([replace(term, braces=None)])):
            others.append(term)
            continue
        if found:
            raise InputError(f"{found} and +{term} are both contact potentials. Keep one of them.")
        with located(str(term)):
            found = _loaded(term, potential)
    if found and not any(term.role == "classes" and term.key != "GC" for term in others):
        raise InputError(f"A contact potential goes with a matrix, as in JTT+G4{found}.")
    return found, others


def _loaded(term: Term, potential: Potential) -> PotentialTerm:
    beta = None if term.braces is None else float(check_count(parse_numbers(term.braces), 1, "value")[0])
    if term.starred:
        raise InputError("join a potential with +, not with *.")
    if abs(beta or 0) > MAX_BETA:
        raise InputError(f"beta is {beta:g}. Give a value from {-MAX_BETA:g} to {MAX_BETA:g}.")
    if not 0 < np.ptp(potential.energies) <= _WIDEST_RANGE:
        raise InputError(f"the energies must differ, and by at most {_WIDEST_RANGE:g}. Scale them.")
    return PotentialTerm(potential, beta, (os.path.expanduser(term.name),) if term.is_file else ())


def check_single_matrix(model: Model, text: str, simple: bool = True) -> None:
    if model.n_classes > 1 or not simple:
        raise InputError(f"{shorten(text)} cannot have a contact potential. Use one matrix, such as JTT or GTR.")


def check_structure_given(wanted: bool, given: bool) -> None:
    if wanted and not given:
        raise InputError("A contact potential needs --structure, with a PDB or mmCIF file or a list of contacts.")
    if given and not wanted:
        raise InputError("--structure serves only a model with a contact potential. Add +BAS or +MJ, or leave it out.")
