"""Predicts the memory that the results of many fits or replicates take, which the main process holds together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import N_STATES
from mlmix.models.mixture import N_EXCHANGEABILITIES, Model
from mlmix.models.partitioned import AnyModel, PartitionedModel

# A tree exists as arrays with a string for each tip, and as Newick in an outcome, a checkpoint and a record.
_TIP_BYTES, _NAME_COPIES = 220, 5
# The dictionaries and small objects of one result.
_TREE_BYTES, _FIT_BYTES = 1000, 5000
# A fitted parameter exists in arrays, and as text in the fitted model's string.
_PARAMETER_BYTES = 100
# A tree's pattern likelihoods: in its outcome, in the table of all trees, and in what the tests derive from that.
_PATTERN_COPIES = 4
# The bounded arrays of one batch of resampled replicates.
_RESAMPLING_BYTES = 10 * 2**20


def tree_bytes(names: Sequence[str]) -> int:
    return _TREE_BYTES + _TIP_BYTES * len(names) + _NAME_COPIES * sum(len(ascii(name)) for name in names)


def estimates_bytes(model: AnyModel) -> int:
    """What a fit's result takes besides its tree."""
    if isinstance(model, PartitionedModel):
        return sum(map(estimates_bytes, model.models))
    n_in_arrays = N_STATES * bool(model.frequency_classes) + N_EXCHANGEABILITIES * ("exchangeabilities" in model.free)
    return _FIT_BYTES + _PARAMETER_BYTES * model.n_parameters + 8 * model.n_classes * n_in_arrays


def ranking_bytes(alignments: Iterable[Alignment], models: Sequence[Model]) -> int:
    """Each model has a tree for each alignment. The reference has another, and its likelihoods of the patterns."""
    estimates = sum(map(estimates_bytes, models))
    return sum((len(models) + 1) * tree_bytes(each.names) + estimates + 8 * each.n_sites for each in alignments)


def tree_tests_bytes(names: Sequence[str], model: AnyModel, n_trees: int, n_patterns: int) -> int:
    each = tree_bytes(names) + estimates_bytes(model) + _PATTERN_COPIES * 8 * n_patterns
    return _RESAMPLING_BYTES + n_trees * each
