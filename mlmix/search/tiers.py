"""The likelihoods on which supports fit and score the moves around a tree."""

from __future__ import annotations

from typing import NamedTuple

from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.protocol import Likelihood

_ROUGH_THRESHOLD, _CLOSE_THRESHOLD = 0.1, 0.01


class Tiers(NamedTuple):
    """Under a large mixture these are surrogates. Under any other model, all are the likelihood itself in float."""

    rough: Likelihood  # finds the moves that matter, and fits them
    close: Likelihood  # scores them
    narrowed: Likelihood  # stands in for the whole likelihood


def make_tiers(likelihood: Likelihood, tree: BinaryTree) -> Tiers:
    whole = likelihood.with_precision(single=True)
    if not whole.is_large_mixture:
        return Tiers(whole, whole, whole)
    narrowed = whole.narrowed(tree)
    # None may be lean. Dropping components biases the fitted lengths, at a loss that grows with the alignment.
    rough, close = (narrowed.surrogate(tree, threshold)[0] for threshold in (_ROUGH_THRESHOLD, _CLOSE_THRESHOLD))
    return Tiers(rough, close, narrowed)


def tiers_bytes(engine: EngineMemory) -> float:
    if not engine.is_large_mixture:
        return 0
    return engine.narrowed_bytes + engine.surrogate_bytes(_ROUGH_THRESHOLD) + engine.surrogate_bytes(_CLOSE_THRESHOLD)
