"""The profile of +F and +FO."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlmix._types import Floats
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING, SYMBOLS
from mlmix.errors import InputError, warn
from mlmix.models.mixture import MIN_FREQUENCY, Model, symmetric_matrix
from mlmix.models.values import as_profiles, shorten

# An optimiser that works on logarithms could hardly move a frequency that started at MIN_FREQUENCY.
MIN_STARTING_FREQUENCY = 1e-4

_CELLS_AT_ONCE = 1 << 20  # bincount copies its input at eight bytes a cell


def with_counted_frequencies(model: Model, alignment: Alignment) -> Model:
    """Give the classes of +F the alignment's frequencies, and those of +FO the same as starting values."""
    if not model.counted_frequencies and "frequencies" not in model.free:
        return model
    floor = MIN_FREQUENCY if model.counted_frequencies else MIN_STARTING_FREQUENCY
    profiles = model.profiles.copy()
    profiles[list(model.frequency_classes)] = as_profiles(count_residues(alignment), floor)
    model = replace(model, profiles=profiles)
    return with_unscaled_rates(model) if model.unscaled else model


def warn_if_frequencies_are_placeholders(model: Model) -> None:
    """Warn of a matrix that is used alone with equal frequencies.

    Matrices that are meant for profile mixtures, such as ELM or a .meanrr file, come with such placeholders.
    """
    is_bare_matrix = model.n_classes == 1 and not model.frequency_classes
    sizes = model.alphabet.members.sum(axis=0)
    if is_bare_matrix and np.ptp(model.exchangeabilities) and np.ptp(model.profiles / sizes) < 1e-15:
        name = shorten(model.matrix_name)
        warn(
            f"{name} gives all amino acids the same frequency. Add profiles, as in {name}+C60, or +F for counted "
            "frequencies. If equal frequencies are what you want, add +FQ."
        )


def count_residues(alignment: Alignment) -> Floats:
    """Count the states. An ambiguous residue is divided between its two states in proportion to those counts."""
    cells = alignment.codes.ravel(order="K")
    counts = np.zeros(len(SYMBOLS))
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        counts += np.bincount(cells[start : start + _CELLS_AT_ONCE], minlength=len(SYMBOLS))
    if not counts[:MISSING].any():
        raise InputError("the alignment holds no residues to count. Use a model without +F or +FO.")
    alphabet = alignment.alphabet
    residues = counts[: alphabet.n_states].copy()
    for code in range(MISSING - len(alphabet.ambiguities), MISSING):
        weights = alphabet.state_sets[code] * counts[: alphabet.n_states]
        if not weights.any():
            weights = alphabet.state_sets[code] * 1.0
        residues += counts[code] * weights / weights.sum()
    return residues


def with_unscaled_rates(model: Model) -> Model:
    """Give each class the rate that its matrix has before scaling, as PhyloBayes does."""
    matrices = symmetric_matrix(model.exchangeabilities)
    rates = np.einsum("ci,cij,cj->c", model.profiles, matrices, model.profiles)
    return replace(model, class_rates=rates, unscaled=True)
