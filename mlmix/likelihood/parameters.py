"""A model's free parameters as one vector, and the likelihood's derivatives in it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.likelihood.protocol import ParameterRange
from mlmix.models.mixture import Model, rate_matrices
from mlmix.models.parameter_blocks import MatrixBlock, MatrixSlopes, SiteBlock, SiteSlopes, free_blocks, sum_by


class SiteTerms(NamedTuple):
    """What a gradient sweep says about each pattern of a block."""

    categories: (
        Ints  # of each row below. A row is a component, or a whole category if the weights are not in the vector.
    )
    posteriors: Floats  # (rows, patterns)
    stretches: Floats  # (rows, patterns): d log-likelihood / d log rate
    invariant: Floats | None  # (classes, patterns): the posterior of being invariant
    unlabelled: Bools | bool  # whether the class weights apply to the pattern


class MatrixTerms(NamedTuple):
    """Holds what the derivatives in each class's rate matrix and profile need, summed over all sites."""

    derivatives: Floats  # (classes, states, states): d log-likelihood / d rate matrix
    draws: Floats  # (classes, states): expected draws from the profile, at the root and at invariant sites


class ParameterVector:
    """Joins the coordinates of a model's parameter blocks. It serves every model of that shape."""

    def __init__(self, model: Model, *, with_weights: bool = True) -> None:
        self._model = model
        self._blocks = [block for block in free_blocks(model) if with_weights or block.name != "weights"]
        self.has_weights = with_weights and "weights" in model.free
        self._site_blocks = [block for block in self._blocks if isinstance(block, SiteBlock)]
        self._matrix_blocks = [block for block in self._blocks if isinstance(block, MatrixBlock)]

    @property
    def has_matrix(self) -> bool:
        return bool(self._matrix_blocks)

    @property
    def sizes(self) -> tuple[int, int]:
        """These are the numbers of coordinates in the weights and rates, which come first, and in the matrices."""
        first, second = ([b.size(self._model) for b in blocks] for blocks in (self._site_blocks, self._matrix_blocks))
        return sum(first), sum(second)

    def range(self) -> ParameterRange:
        """Return the model's current coordinates, and their bounds."""
        sizes = [block.size(self._model) for block in self._blocks]
        bounds = np.repeat(np.reshape([block.bounds for block in self._blocks], (-1, 2)), sizes, axis=0)
        values = np.concatenate([[], *(block.read(self._model) for block in self._blocks)])
        return ParameterRange(np.log(np.clip(values, *bounds.T)), *np.log(bounds).T)

    def model_at(self, vector: Floats) -> Model:
        model = self._model
        start = 0
        for block in self._blocks:
            stop = start + block.size(model)
            model = block.write(model, vector[start:stop])
            start = stop
        return model

    def site_scores(self, model: Model, terms: SiteTerms) -> Floats:
        """Return each pattern's derivatives in the weights and rates, as an array (parameters, patterns)."""
        _, categories, weights, rates = model.components
        by_scale = terms.stretches.sum(axis=0)
        # The mean rate is held at one, so whatever a category adds to it is taken back by rescaling all rates.
        rescaling: Any = np.outer(np.bincount(categories, model.mean_over_sites(weights) * rates), by_scale)
        slopes = SiteSlopes(
            categories=terms.categories,
            posteriors=terms.posteriors,
            invariant=0.0 if terms.invariant is None else terms.invariant,
            unlabelled=terms.unlabelled,
            by_scale=by_scale,
            rescaling=rescaling,
            by_category_rate=sum_by(terms.categories, terms.stretches) - rescaling,
        )
        scores = (block.scores(model, slopes) for block in self._site_blocks)
        return np.concatenate([np.empty((0, len(by_scale))), *scores])

    def matrix_scores(self, model: Model, terms: MatrixTerms) -> tuple[Floats, Floats]:
        """Return the gradient and the curvature in the frequencies and exchangeabilities."""
        matrices = rate_matrices(model.exchangeabilities, model.profiles)
        off_diagonal = matrices * (1 - np.eye(matrices.shape[1]))
        events = off_diagonal * terms.derivatives
        by_log_rate = events - off_diagonal * np.einsum("kii->ki", terms.derivatives)[:, :, None]
        rescaling = by_log_rate.sum(axis=(1, 2))[:, None, None] * model.profiles[:, :, None] * off_diagonal
        # The events that the data imply equal those that the model predicts only at the optimum.
        # Before it, the larger number gives the safer step.
        slopes = MatrixSlopes(by_log_rate, rescaling, np.maximum(events, events - by_log_rate), terms.draws)
        gradients, curvatures = zip(*(block.derivatives(model, slopes) for block in self._matrix_blocks), strict=True)
        return np.concatenate(gradients), np.concatenate(curvatures)
