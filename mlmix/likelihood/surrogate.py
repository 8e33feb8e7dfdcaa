"""A cheap surrogate for the likelihood, for ranking the trees near a given one.

Most of a site's posterior lies on a few of a mixture's components, and hardly moves when the tree changes a
little. The surrogate computes those, and a weighted sample of the others (Horvitz & Thompson 1952). It is exact
on the given tree. Leaving the others out would bias every site alike, by a total that grows with the alignment.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mlmix._native import sweep as native
from mlmix._native.sample import draw_terms
from mlmix._types import Bools, Floats
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import MANY_COMPONENTS, Dataset, PatternBlock
from mlmix.models.mixture import Model

if TYPE_CHECKING:
    from mlmix.likelihood.engine import Engine

# A surrogate keeps at most this many components for a pattern, on average. That bounds its memory, however large the
# mixture.
MOST_TERMS = 32


def make_surrogate(engine: Engine, tree: BinaryTree, threshold: float, *, lean: bool = False) -> tuple[Engine, float]:
    """Return an engine that samples the terms whose posterior is below `threshold`, and the tree's log-likelihood.

    A `lean` surrogate also drops the components that so few sites need that their matrices are not worth building.
    """
    if len(engine.model.components.rates) == 1:
        return engine, engine.log_likelihood(tree)
    program = native.plan_likelihood(tree.topology, tree.lengths)
    # Draws are evenly spaced along the components, so that slow and fast ones are both represented.
    by_rate = np.argsort(engine.model.components.rates, kind="stable").astype(np.int32)

    def sample_block(block: PatternBlock) -> tuple[PatternBlock, float]:
        result = engine.sweep(program, block, posteriors=True)
        counts = engine.dataset.counts[block.span]
        eligible = by_rate[_most_needed(result.posteriors)[by_rate]] if lean else by_rate
        sample = draw_terms(result.posteriors, counts, eligible, threshold, MOST_TERMS, block.span.start)
        return engine.make_block(block, sample), float(result.log_likelihoods @ counts)

    blocks, log_likelihoods = zip(*engine.map(sample_block), strict=True)
    return engine.with_blocks(blocks), sum(log_likelihoods)


def make_surrogate_for_fitting(engine: Engine, tree: BinaryTree, threshold: float) -> Engine:
    """Make a surrogate in float on which the parameters can be fitted.

    Free weights are evened out for the draw, so that classes of low weight keep enough terms to estimate it.
    """
    model = engine.model
    engine = engine.with_precision(single=True)
    if "weights" in model.free:
        engine = engine.with_model(replace(model, weights=(model.weights + 1 / model.n_classes) / 2))
    return make_surrogate(engine, tree, threshold)[0].with_model(model)


def fits_faster_on_surrogate(dataset: Dataset, model: Model) -> bool:
    return len(model.components.rates) >= MANY_COMPONENTS and dataset.labels is None


def expected_terms(n_components: int, threshold: float) -> float:
    """About as many terms as a surrogate lists for each pattern. A model of one component is its own surrogate."""
    return min(n_components, MOST_TERMS, 0.8 / threshold) if n_components > 1 else 0


def _most_needed(posteriors: Floats) -> Bools:
    """Mark the components with the most posterior, and add others until every site keeps a thousandth of its own."""
    n_kept = max(16, posteriors.shape[1] // 10)
    kept = np.zeros(len(posteriors), dtype=bool)
    least = 1e-3 * posteriors.sum(axis=0)
    kept[np.argsort(-posteriors.sum(axis=1), kind="stable")[:n_kept]] = True
    while (deprived := kept @ posteriors < least).any():
        kept[np.where(kept, -1.0, posteriors[:, deprived].sum(axis=1)).argmax()] = True
    return kept
