"""The one model type: classes crossed or paired with rate categories."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import isqrt
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.data.alphabet import AMINO_ACIDS, N_STATES, Alphabet
from mlmix.models.parameter_blocks import Parameter, free_blocks
from mlmix.models.rates import SiteRates

N_EXCHANGEABILITIES = N_STATES * (N_STATES - 1) // 2
LOWER_TRIANGLE = np.tril_indices(N_STATES, -1)

# Rarer residues would make the eigenvectors of a rate matrix ill-conditioned.
MIN_FREQUENCY = 1e-10


class Components(NamedTuple):
    """The (class, rate category) pairs over which a site's likelihood is summed."""

    classes: Ints
    categories: Ints
    weights: Floats  # they sum to one minus the proportion of invariant sites
    rates: Floats  # of mean one over all sites, so that branch lengths are substitutions per site


@cache
def lower_triangle(n_states: int) -> tuple[Ints, Ints]:
    """Return the row and the column of each exchangeability."""
    return np.tril_indices(n_states, -1)


def pair_names(alphabet: Alphabet) -> list[str]:
    """Name the exchangeabilities, as AR for amino acids and as AGNPST-CHWY for groups."""
    joint, groups = "-" if alphabet.is_recoded else "", alphabet.groups
    pairs = zip(*lower_triangle(alphabet.n_states), strict=True)
    return [groups[column] + joint + groups[row] for row, column in pairs]


def states_of_triangle(n_pairs: int) -> int:
    return (1 + isqrt(1 + 8 * n_pairs)) // 2


def symmetric_matrix(triangle: Floats) -> Floats:
    """Build square matrices with a zero diagonal from the lower triangles in the last axis."""
    n_states = states_of_triangle(triangle.shape[-1])
    rows, columns = lower_triangle(n_states)
    matrix = np.zeros((*triangle.shape[:-1], n_states, n_states))
    matrix[..., rows, columns] = triangle
    return matrix + matrix.swapaxes(-1, -2)


def rate_matrices(exchangeabilities: Floats, profiles: Floats) -> Floats:
    """Build each class's rate matrix, scaled to rate one (Le et al. 2008, equation 3.1)."""
    matrices = symmetric_matrix(exchangeabilities) * profiles[:, None, :]
    leaving = matrices.sum(axis=2)
    states = np.arange(profiles.shape[1])
    matrices[:, states, states] = -leaving
    return matrices / (profiles * leaving).sum(axis=1)[:, None, None]


@dataclass(frozen=True, eq=False)
class Model:
    """A mixture of reversible substitution processes. A single matrix is a mixture of one."""

    # The terms that name the matrix or matrix mixture ("LG", "UL3", a path), and the profile mixture ("C20").
    matrix_name: str
    profile_name: str | None
    class_names: tuple[str, ...]
    exchangeabilities: Floats  # (classes, pairs of states), on any scale
    profiles: Floats  # (classes, states); rows sum to one, and nothing is below about MIN_FREQUENCY
    class_rates: Floats  # (classes,), relative
    weights: Floats  # (classes,), sum to one; a paired model uses its categories' weights instead
    site_rates: SiteRates = field(default_factory=SiteRates)
    paired: bool = False  # class i goes with rate category i alone, as in LG4M
    unscaled: bool = False  # class_rates are the profiles' own rates, as in PhyloBayes
    # The classes that share the profile of +F or +FO, and whether it is counted from the alignment.
    frequency_classes: tuple[int, ...] = ()
    counted_frequencies: bool = False
    free: frozenset[Parameter] = frozenset()  # to be estimated, starting from the values here
    given: frozenset[Parameter] = frozenset()  # fixed by braces in the model string
    # These are the proportions of all sites that labels put in each class. `weights` then apply to the other sites.
    label_shares: Floats | None = None
    rate: float = 1.0  # of a partition: a factor on all branch lengths, which `components` does not include
    alphabet: Alphabet = AMINO_ACIDS

    @property
    def n_classes(self) -> int:
        return len(self.profiles)

    @property
    def class_weights(self) -> Floats:
        """These are the proportions of the classes among the variable sites."""
        return self.site_rates.categories()[0] if self.paired else self.weights

    @property
    def n_parameters(self) -> int:
        """This counts the parameters that are taken from the data, apart from branch lengths."""
        n_free = sum(block.degrees_of_freedom(self) for block in free_blocks(self))
        return n_free + (self.alphabet.n_states - 1 if self.counted_frequencies else 0)

    @cached_property
    def components(self) -> Components:
        """These are the terms of equation 3.5 in Le et al. 2008, listed class by class."""
        category_weights, category_rates = self.site_rates.categories()
        if self.paired:
            classes = categories = np.arange(self.n_classes)
            weights = category_weights
        else:
            classes, categories = np.indices((self.n_classes, len(category_weights))).reshape(2, -1)
            weights = self.weights[classes] * category_weights[categories]
        weights = weights * (1.0 - (self.site_rates.invariant or 0.0))
        rates = self.class_rates[classes] * category_rates[categories]
        return Components(classes, categories, weights, rates / (self.mean_over_sites(weights) @ rates))

    @property
    def mean_rate(self) -> float:
        """`components` divides the rates by this value, so that their mean is one."""
        return float(self.class_rates[0] * self.site_rates.categories()[1][0] / self.components.rates[0])

    def sum_by_class(self, by_component: Floats) -> Floats:
        """Sum the components of each class, along the first axis."""
        return by_component.reshape(self.n_classes, -1, *by_component.shape[1:]).sum(axis=1)

    def for_labels(self, labels: Ints | None) -> Model:
        """Record the proportion of sites that the labels put in each class, unless the model already has them."""
        if labels is None or self.label_shares is not None:
            return self
        return replace(self, label_shares=np.bincount(labels[labels >= 0], minlength=self.n_classes) / len(labels))

    @property
    def unlabelled_share(self) -> float:
        return 1.0 if self.label_shares is None else max(1.0 - float(self.label_shares.sum()), 0.0)

    def mean_over_sites(self, weights: Floats) -> Floats:
        """Average the components' priors over all sites, given their `weights` at the sites without a label."""
        if self.label_shares is None:
            return weights
        by_category = weights.reshape(self.n_classes, -1).sum(axis=0)
        return self.unlabelled_share * weights + np.outer(self.label_shares, by_category).ravel()
