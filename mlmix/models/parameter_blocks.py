"""The kinds of free parameter. Each block owns its size, its bounds, its transform and its gradient.

The optimiser sees proportions as logits and positive numbers as logarithms. A mixture is kept at a mean rate of one,
so each derivative includes the rescaling of all rates that keeps it there.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.models.rates import ALPHA_BOUNDS, gamma_rates

if TYPE_CHECKING:
    from mlmix.models.mixture import Model

Parameter = Literal["rate", "weights", "alpha", "invariant", "free_rates", "frequencies", "exchangeabilities"]

# A fit gives this weight to a class that the data do not need.
LEAST_WEIGHT = 1e-9


class SiteSlopes(NamedTuple):
    """Holds the terms from which the derivatives in weights and rates are built. The last axis is the patterns."""

    categories: Ints  # of each row of the posteriors
    posteriors: Floats  # of each component; only the weights need them, and the other blocks may get each category's
    invariant: Floats | float  # the posterior of being invariant, in each class
    unlabelled: Bools | bool  # whether the class weights apply to the pattern
    by_scale: Floats  # d log-likelihood / d log of a factor on all rates
    rescaling: Floats  # for each category, the part of its derivative that is lost by keeping the mean rate at one
    by_category_rate: Floats  # d log-likelihood / d log of each category's rate, after that rescaling


class MatrixSlopes(NamedTuple):
    """Holds each class's sums over sites, from which derivatives in frequencies and exchangeabilities are built."""

    by_log_rate: Floats  # (classes, from, to): d log-likelihood / d log of an entry of the rate matrix
    rescaling: Floats  # (classes, from, to): the part of that derivative lost by keeping the class at rate one
    events: Floats  # (classes, from, to): expected substitutions, which serve as the curvature
    draws: Floats  # (classes, states): expected draws from the profile, at the root and at invariant sites


class ParameterBlock(ABC):
    name: ClassVar[Parameter]
    bounds: ClassVar[tuple[float, float]]  # of the values that `read` gives
    array: ClassVar[str | None] = None  # the model's field that holds it; None if it is among the site rates

    @abstractmethod
    def read(self, model: Model) -> Floats:
        """Return the block's values, which are positive. Their logarithms are the optimiser's coordinates."""

    @abstractmethod
    def write(self, model: Model, coordinates: Floats) -> Model:
        """Return the model with this block set to the given coordinates."""

    def size(self, model: Model) -> int:
        """Return the number of coordinates."""
        return 1

    def degrees_of_freedom(self, model: Model) -> int:
        """Return the number of parameters that the block adds in AIC."""
        return 1


class SiteBlock(ParameterBlock):
    """A block whose derivatives come site by site, so that their products can estimate the curvature."""

    @abstractmethod
    def scores(self, model: Model, slopes: SiteSlopes) -> Floats:
        """Return each pattern's derivatives, as an array (coordinates, patterns)."""


class MatrixBlock(ParameterBlock):
    """A block whose derivatives come from expected counts, which take a second sweep."""

    @abstractmethod
    def derivatives(self, model: Model, slopes: MatrixSlopes) -> tuple[Floats, Floats]:
        """Return the gradient and the curvature in the block's coordinates."""


class _Rate(SiteBlock):
    """Holds the rate of a partition."""

    name = "rate"
    bounds = 1e-4, 1e3
    array = "rate"

    def read(self, model: Model) -> Floats:
        return np.array([model.rate])

    def write(self, model: Model, coordinates: Floats) -> Model:
        return replace(model, rate=float(np.exp(coordinates[0])))

    def scores(self, model: Model, slopes: SiteSlopes) -> Floats:
        return slopes.by_scale[None]


class _Weights(SiteBlock):
    name = "weights"
    bounds = LEAST_WEIGHT, 1e3
    array = "weights"

    def size(self, model: Model) -> int:
        return model.n_classes

    def degrees_of_freedom(self, model: Model) -> int:
        return model.n_classes - 1

    def read(self, model: Model) -> Floats:
        return model.weights

    def write(self, model: Model, coordinates: Floats) -> Model:
        return replace(model, weights=_proportions(coordinates))

    def scores(self, model: Model, slopes: SiteSlopes) -> Floats:
        _, _, weights, rates = model.components
        by_class = (model.sum_by_class(slopes.posteriors) + slopes.invariant) * slopes.unlabelled
        by_class -= np.outer(model.unlabelled_share * model.sum_by_class(weights * rates), slopes.by_scale)
        return _by_logits(by_class, model.weights)


class _Alpha(SiteBlock):
    name = "alpha"
    bounds = ALPHA_BOUNDS

    def read(self, model: Model) -> Floats:
        return np.array([model.site_rates.alpha])

    def write(self, model: Model, coordinates: Floats) -> Model:
        return replace(model, site_rates=replace(model.site_rates, alpha=float(np.exp(coordinates[0]))))

    def scores(self, model: Model, slopes: SiteSlopes) -> Floats:
        # The incomplete gamma function has no closed derivative in its shape, so d log rate / d log alpha is numerical.
        alpha = model.site_rates.alpha or 1.0
        n = model.site_rates.n_categories
        step = 1e-4
        by_alpha = np.log(gamma_rates(alpha * np.exp(step), n) / gamma_rates(alpha * np.exp(-step), n)) / (2 * step)
        return by_alpha[None] @ slopes.by_category_rate


class _Invariant(SiteBlock):
    """Holds the proportion of invariant sites, as odds."""

    name = "invariant"
    bounds = 1e-9, 1e4

    def read(self, model: Model) -> Floats:
        proportion = np.array([model.site_rates.invariant])
        return proportion / (1 - proportion)

    def write(self, model: Model, coordinates: Floats) -> Model:
        proportion = float(1 / (1 + np.exp(-coordinates[0])))
        return replace(model, site_rates=replace(model.site_rates, invariant=proportion))

    def scores(self, model: Model, slopes: SiteSlopes) -> Floats:
        p = model.site_rates.invariant or 0.0
        variable = slopes.posteriors.sum(axis=0) - slopes.by_scale
        return ((1 - p) * np.sum(slopes.invariant, axis=0) - p * variable)[None]


class _FreeRates(SiteBlock):
    """Holds the weights of the +R categories, followed by their rates."""

    name = "free_rates"
    bounds = 1e-6, 1e3

    def size(self, model: Model) -> int:
        return 2 * model.site_rates.n_categories

    def degrees_of_freedom(self, model: Model) -> int:
        return self.size(model) - 2

    def read(self, model: Model) -> Floats:
        return np.concatenate(model.site_rates.categories())

    def write(self, model: Model, coordinates: Floats) -> Model:
        n = model.site_rates.n_categories
        weights, rates = _proportions(coordinates[:n]), np.exp(coordinates[n:])
        rates /= weights @ rates
        site_rates = replace(model.site_rates, free_weights=tuple(weights.tolist()), free_rates=tuple(rates.tolist()))
        return replace(model, site_rates=site_rates)

    def scores(self, model: Model, slopes: SiteSlopes) -> Floats:
        by_category = sum_by(slopes.categories, slopes.posteriors) - slopes.rescaling
        by_category = by_category + (slopes.invariant if model.paired else 0.0)
        return np.concatenate([_by_logits(by_category, model.site_rates.categories()[0]), slopes.by_category_rate])


class _Frequencies(MatrixBlock):
    """Holds the one profile of +FO, which several classes may share."""

    name = "frequencies"
    bounds = 1e-6, 1e2
    array = "profiles"

    def size(self, model: Model) -> int:
        return model.profiles.shape[1]

    def degrees_of_freedom(self, model: Model) -> int:
        return self.size(model) - 1

    def read(self, model: Model) -> Floats:
        return model.profiles[model.frequency_classes[0]]

    def write(self, model: Model, coordinates: Floats) -> Model:
        profiles = model.profiles.copy()
        profiles[list(model.frequency_classes)] = _proportions(coordinates)
        return replace(model, profiles=profiles)

    def derivatives(self, model: Model, slopes: MatrixSlopes) -> tuple[Floats, Floats]:
        sharing = list(model.frequency_classes)
        by_state = ((slopes.by_log_rate - 2 * slopes.rescaling).sum(axis=1) + slopes.draws)[sharing].sum(axis=0)
        curvature = (slopes.events.sum(axis=1) + slopes.draws)[sharing].sum(axis=0)
        return _by_logits(by_state, model.profiles[sharing[0]]), curvature


class _Exchangeabilities(MatrixBlock):
    """Holds one matrix of exchangeabilities, which all classes share."""

    name = "exchangeabilities"
    bounds = 1e-6, 1e4
    array = "exchangeabilities"

    def size(self, model: Model) -> int:
        return model.exchangeabilities.shape[1]

    def degrees_of_freedom(self, model: Model) -> int:
        return self.size(model) - 1

    def read(self, model: Model) -> Floats:
        return model.exchangeabilities[0] / model.exchangeabilities[0].mean()

    def write(self, model: Model, coordinates: Floats) -> Model:
        return replace(model, exchangeabilities=np.tile(np.exp(coordinates), (model.n_classes, 1)))

    def derivatives(self, model: Model, slopes: MatrixSlopes) -> tuple[Floats, Floats]:
        def by_pair(by_entry: Floats) -> Floats:
            total = by_entry.sum(axis=0)
            return (total + total.T)[np.tril_indices(len(total), -1)]

        return by_pair(slopes.by_log_rate - slopes.rescaling), by_pair(slopes.events)


# This is the order of the optimiser's vector, which checkpoints store. Every `SiteBlock` must come first.
BLOCKS = _Rate(), _Weights(), _Alpha(), _Invariant(), _FreeRates(), _Frequencies(), _Exchangeabilities()


def free_blocks(model: Model) -> list[ParameterBlock]:
    return [block for block in BLOCKS if block.name in model.free]


def sum_by(groups: Ints, values: Floats) -> Floats:
    """Sum the rows of each group."""
    return (np.arange(groups.max() + 1)[:, None] == groups) @ values


def _proportions(logits: Floats) -> Floats:
    values = np.exp(logits)
    return values / values.sum()


def _by_logits(scores: Floats, proportions: Floats) -> Floats:
    """Convert derivatives in the logarithms of proportions to derivatives in their logits."""
    return scores - np.multiply.outer(proportions, scores.sum(axis=0))
