"""Turns models of the amino acids into models of groups of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlmix.data.alphabet import Alphabet
from mlmix.models.definition import Definition
from mlmix.models.mixture import lower_triangle, symmetric_matrix
from mlmix.models.values import as_profiles, normalised


def lumped(definition: Definition, alphabet: Alphabet) -> Definition:
    """Sum each profile within the groups, and give each matrix the same flows between groups as it had.

    A pair of groups then has the mean exchangeability of its pairs of amino acids, weighted by their frequencies. A
    class's rate falls with the proportion of its substitutions that stay within a group.
    """
    profiles = as_profiles(definition.frequencies)
    summed = replace(definition, frequencies=profiles @ alphabet.members)
    if (exchangeabilities := definition.exchangeabilities) is None:
        return summed
    if not np.ptp(exchangeabilities):  # exactly equal ones keep the linear-time kernel
        return replace(summed, exchangeabilities=np.ones((len(exchangeabilities), alphabet.n_pairs)))
    if definition.is_profile_mixture:
        weights = np.ones(len(profiles)) if definition.weights is None else definition.weights
        profiles = (normalised(weights) @ profiles)[None]
    flows = symmetric_matrix(exchangeabilities) * profiles[:, :, None] * profiles[:, None, :]
    rows, columns = lower_triangle(alphabet.n_states)
    between, frequencies = (
        (alphabet.members.T @ flows @ alphabet.members)[:, rows, columns],
        profiles @ alphabet.members,
    )
    summed = replace(summed, exchangeabilities=between / (frequencies[:, rows] * frequencies[:, columns]))
    if definition.kind not in ("matrix mixture", "one matrix per rate"):
        return summed
    seen = 2 * between.sum(axis=1) / flows.sum(axis=(1, 2))
    return replace(summed, rates=seen if definition.rates is None else seen * definition.rates)
