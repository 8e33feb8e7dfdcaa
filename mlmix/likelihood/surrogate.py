"""A cheap surrogate for the likelihood, for ranking the trees near a given one.

Most of a site's posterior lies on a few of a mixture's components, and hardly moves when the tree changes a
little. The surrogate computes those, and a weighted sample of the others (Horvitz & Thompson 1952). It is exact
on the given tree. Leaving the others out would bias every site alike, by a total that grows with the alignment.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mlmix._native import sweep as native
from mlmix._native.sample import Terms, draw_terms
from mlmix._types import Bools, Floats, Ints
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.blocks import MANY_COMPONENTS
from mlmix.likelihood.dataset import MANY_TAXA, AnyDataset, PatternBlock
from mlmix.models.mixture import Model
from mlmix.models.parameter_blocks import LEAST_WEIGHT

if TYPE_CHECKING:
    from mlmix.likelihood.engine import Engine

# A surrogate keeps at most this many components for a pattern, on average. That bounds its memory, however large the
# mixture.
MOST_TERMS = 32
# With this threshold, the lengths that are best under a surrogate lose about 0.0001 in the whole log-likelihood.
_NARROW_THRESHOLD = 1e-3


def make_surrogate(engine: Engine, tree: BinaryTree, threshold: float, *, lean: bool = False) -> tuple[Engine, float]:
    """Return an engine that samples the terms whose posterior is below `threshold`, and the tree's log-likelihood.

    A `lean` surrogate also drops the components that so few sites need that their matrices are not worth building.
    """
    if len(engine.model.components.rates) == 1 or engine.is_sector:
        return engine, engine.log_likelihood(tree)
    return _sample(engine, tree, threshold, MOST_TERMS, lean=lean)


def narrow(engine: Engine, tree: BinaryTree) -> Engine:
    """Return the surrogate that stands in for the whole likelihood. It lacks the classes that a fit gave no weight."""
    model = engine.model
    needed = (model.weights > 2 * LEAST_WEIGHT)[model.components.classes] if engine.solves_weights else None
    return _sample(engine, tree, _NARROW_THRESHOLD, _most_narrowed_terms(len(model.components.rates)), needed)[0]


def _sample(
    engine: Engine, tree: BinaryTree, threshold: float, most: int, needed: Bools | None = None, *, lean: bool = False
) -> tuple[Engine, float]:
    program = native.plan_likelihood(tree.topology, tree.lengths)
    # Draws are evenly spaced along the components, so that slow and fast ones are both represented.
    by_rate = np.argsort(engine.model.components.rates, kind="stable").astype(np.int32)

    def sample_block(block: PatternBlock) -> tuple[PatternBlock, float]:
        counts = engine.dataset.counts[block.span]
        if needed is not None and not needed.all():
            block = engine.make_block(block, _all_terms_of(needed, len(counts)))
        result = engine.sweep(program, block, posteriors=True)
        eligible = by_rate[_most_needed(result.posteriors)[by_rate]] if lean else by_rate
        sample = draw_terms(result.posteriors, counts, eligible, threshold, most, block.span.start)
        if block.sample is not None:
            places = np.searchsorted(_term_numbers(block.sample, len(counts)), _term_numbers(sample, len(counts)))
            sample = sample._replace(factors=sample.factors * block.sample.factors[places])
        return engine.make_block(block, sample), float(result.log_likelihoods @ counts)

    blocks, log_likelihoods = zip(*engine.map(sample_block), strict=True)
    return engine.with_blocks(blocks), sum(log_likelihoods)


def _all_terms_of(components: Bools, n_patterns: int) -> Terms:
    patterns = np.tile(np.arange(n_patterns, dtype=np.uint16), np.count_nonzero(components))
    return Terms(np.append(0, np.cumsum(components)) * n_patterns, patterns, np.ones(len(patterns)))


def _term_numbers(terms: Terms, n_patterns: int) -> Ints:
    """Number the terms in the order in which they are listed: by component, and then by pattern."""
    return np.repeat(np.arange(len(terms.starts) - 1) * n_patterns, np.diff(terms.starts)) + terms.patterns


def is_large_mixture(dataset: AnyDataset, model: Model) -> bool:
    return len(model.components.rates) >= MANY_COMPONENTS and dataset.labels is None


def narrows(dataset: AnyDataset, model: Model) -> bool:
    has_many_taxa = dataset.alignment.n_taxa > MANY_TAXA and len(model.components.rates) > 2 and dataset.labels is None
    return has_many_taxa or is_large_mixture(dataset, model)


def expected_terms(n_components: int, threshold: float) -> float:
    """About as many terms as a surrogate lists for each pattern. A model of one component is its own surrogate."""
    return min(n_components, MOST_TERMS, 0.8 / threshold) if n_components > 1 else 0


def expected_narrowed_terms(n_components: int) -> float:
    return min(n_components, _most_narrowed_terms(n_components), 0.8 / _NARROW_THRESHOLD)


def _most_narrowed_terms(n_components: int) -> int:
    return max(2 * MOST_TERMS, n_components // 4)


def _most_needed(posteriors: Floats) -> Bools:
    """Mark the components with the most posterior, and add others until every site keeps a thousandth of its own."""
    n_kept = max(16, posteriors.shape[1] // 10)
    kept = np.zeros(len(posteriors), dtype=bool)
    least = 1e-3 * posteriors.sum(axis=0)
    kept[np.argsort(-posteriors.sum(axis=1), kind="stable")[:n_kept]] = True
    while (deprived := kept @ posteriors < least).any():
        kept[np.where(kept, -1.0, posteriors[:, deprived].sum(axis=1)).argmax()] = True
    return kept
