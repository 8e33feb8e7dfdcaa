"""Expected substitutions and waiting times, given the data (Holmes & Rubin 2002)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlmix._native import sweep as native
from mlmix._native.sample import list_terms
from mlmix._types import Bools, Floats
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import PatternBlock
from mlmix.likelihood.parameters import MatrixTerms
from mlmix.models.mixture import rate_matrices

if TYPE_CHECKING:
    from mlmix.likelihood.engine import Engine

# A term whose posterior is below this proportion (in double, in float) of the largest in its class is not swept. With
# an absolute threshold, a class of low weight would lose all its counts.
_NEGLIGIBLE = 1e-7, 1e-4

# An assignment takes posteriors (classes, categories, patterns) and marks the terms that each site is confined to.
Assignment = Callable[[Floats], Bools]


class Counts(NamedTuple):
    """Holds expected counts, summed over sites. Each array has a row for each class."""

    log_likelihood: float
    assigned_log_likelihood: float  # of the terms that sites are confined to
    changes: Floats  # (classes, from, to)
    times: Floats  # (classes, states), in units in which the class has rate one
    draws: Floats  # (classes, states), at the root
    category_rates: Floats  # (classes,): the rates of the class's sites, summed


def matrix_terms(engine: Engine, block: PatternBlock, program: native.Program, posteriors: Floats) -> MatrixTerms:
    """Sum the derivatives in the rate matrices, and the draws at the root, over a block's variable sites."""
    counted = engine.sweep(program, block, known_posteriors=posteriors).counts
    profiles, bases = engine.model.profiles, engine.spectra.bases
    return MatrixTerms(bases.swapaxes(1, 2) @ counted[:, :-1] @ (bases / profiles[:, None, :]), counted[:, -1])


def expected_counts(engine: Engine, tree: BinaryTree, assign: Assignment | None = None) -> Counts:
    """Compute the expected counts. The model must cross its classes with its categories and have no invariant sites.

    Likelihoods and posteriors are in double, and each term's counts in the engine's precision. A surrogate gives
    estimates of them all, in its own precision.
    """
    exact = engine.with_precision(single=False) if engine.is_whole else engine
    model = engine.model
    category_rates = engine.model.site_rates.categories()[1]
    plain, counting = (plan(tree.topology, tree.lengths) for plan in (native.plan_likelihood, native.plan_counts))

    def sweep(block: PatternBlock) -> list[Any]:
        result = exact.sweep(plain, block, posteriors=True)
        counts = engine.dataset.counts[block.span]
        posteriors = result.posteriors.reshape(model.n_classes, len(category_rates), -1)
        log_likelihood = assigned = result.log_likelihoods @ counts
        if assign:
            posteriors = posteriors * assign(posteriors)
            masses = posteriors.sum(axis=(0, 1))
            posteriors = posteriors / masses
            assigned = assigned + np.log(masses) @ counts
        by_component = posteriors.reshape(-1, len(counts))
        if engine.is_whole:
            swept = posteriors > _NEGLIGIBLE[engine.single] * posteriors.max(axis=(1, 2), keepdims=True)
            block = engine.make_block(block, list_terms(swept.reshape(by_component.shape).astype(float)))
        terms = matrix_terms(engine, block, counting, by_component)
        return [log_likelihood, assigned, *terms, posteriors @ counts @ category_rates]

    log_likelihood, assigned, derivatives, draws, rates = engine.total(sweep)
    # Rounding in the eigenbasis can take a count that is all but zero below it.
    derivatives = np.maximum(derivatives, 0.0)
    changes = np.maximum(rate_matrices(model.exchangeabilities, model.profiles), 0.0) * derivatives
    return Counts(float(log_likelihood), float(assigned), changes, np.einsum("kii->ki", derivatives), draws, rates)
