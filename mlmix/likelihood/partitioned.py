"""The likelihood of a partitioned alignment: a sum over engines, one for each partition, on one tree."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import AnyDataset, PartitionedDataset
from mlmix.likelihood.engine import Engine, add_up
from mlmix.likelihood.protocol import BestWeights, BlockReducer, Derivatives, LocalScores, ParameterRange
from mlmix.likelihood.sectors import subtrees_at_once
from mlmix.likelihood.workers import Workers
from mlmix.models.estimates import pack_estimates, unpack_estimates
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel, PartitionedModel

Outcome = TypeVar("Outcome")


def make_likelihood(dataset: AnyDataset, model: AnyModel, *, single: bool = False) -> Engine | PartitionedLikelihood:
    if isinstance(model, PartitionedModel):
        assert isinstance(dataset, PartitionedDataset)
        return PartitionedLikelihood(dataset, model, single=single)
    assert not isinstance(dataset, PartitionedDataset)
    return Engine(dataset, model, single=single)


class PartitionedLikelihood:
    """It implements `Likelihood`, which documents its methods.

    Each engine has its partition's rate, so all take the same tree and give derivatives in its lengths. Each also has a
    row for every taxon, and the kernel skips those without data. A sample of the sites may lack some partitions.
    """

    def __init__(
        self, dataset: PartitionedDataset, model: PartitionedModel, *, single: bool = False, like: Iterable[Engine] = ()
    ) -> None:
        """Engines share their spectra with those that have the same matrices, among their own and those `like` them."""
        self.dataset, self.model, self.single = dataset, model, single
        self.engines: list[Engine] = []
        spectra = {_matrices_key(engine.model): engine.spectra for engine in like}
        for number, part in dataset.parts.items():
            own = model.models[number]
            engine = Engine(part, own, single=single, spectra=spectra.get(_matrices_key(own)))
            spectra[_matrices_key(own)] = engine.spectra
            # Solving for the weights of classes with different rates would change the partition's rate.
            holds_rate = len(model.models) > 1 and not model.has_free_rates and np.ptp(own.class_rates) > 0
            self.engines.append(engine.stepping_weights() if holds_rate else engine)

    @property
    def alignment(self) -> Alignment:
        return self.dataset.alignment

    @property
    def workers(self) -> Workers:
        return self.dataset.workers

    @property
    def pattern_counts(self) -> list[Floats]:
        return [counts for engine in self.engines for counts in engine.pattern_counts]

    @property
    def partition_blocks(self) -> list[int]:
        return [len(engine.blocks) for engine in self.engines]

    def _map(self, function: Callable[[int], Outcome]) -> Iterator[Outcome]:
        """Call a function with each engine's number. Threads take whole partitions, unless those have many blocks."""
        numbers = range(len(self.engines))
        in_turn = sum(self.partition_blocks) > self.workers.threads * len(numbers)
        return map(function, numbers) if in_turn else self.workers.map(function, numbers)

    def _each(self, function: Callable[[Engine], Outcome]) -> Iterator[Outcome]:
        return self._map(lambda number: function(self.engines[number]))

    def _with_engines(self, engines: Iterable[Engine]) -> PartitionedLikelihood:
        other = copy(self)
        other.engines = list(engines)
        models = list(self.model.models)
        for number, engine in zip(self.dataset.parts, other.engines, strict=True):
            models[number] = engine.model
        other.model = self.model.with_models(models)
        return other

    def _with_models(self, models: Iterable[Model]) -> PartitionedLikelihood:
        return self._with_engines(engine.with_model(model) for engine, model in zip(self.engines, models, strict=True))

    def with_precision(self, *, single: bool) -> PartitionedLikelihood:
        other = self._with_engines(engine.with_precision(single=single) for engine in self.engines)
        other.single = single
        return other

    def of_sites(self, sites: Ints) -> PartitionedLikelihood:
        return PartitionedLikelihood(self.dataset.of_sites(sites), self.model, single=True, like=self.engines)

    # Parameters.

    @cached_property
    def _layout(self) -> _Layout:
        return _Layout(self.engines)

    def parameter_range(self) -> ParameterRange:
        ranges = zip(*(engine.parameter_range() for engine in self.engines), strict=True)
        return ParameterRange(*map(self._layout.join, ranges))

    def with_parameters(self, vector: Floats) -> PartitionedLikelihood:
        pairs = zip(self.engines, self._layout.places, strict=True)
        models = [engine.parameters.model_at(vector[places]) for engine, places in pairs]
        return self._with_models(self._at_the_same_mean_rate(models)[0])

    def _rate_shares(self, models: Iterable[Model]) -> Floats:
        """Return what each engine's partition adds to the mean rate."""
        return self.model.shares[list(self.dataset.parts)] * [model.rate for model in models]

    def _at_the_same_mean_rate(self, models: list[Model]) -> tuple[list[Model], float]:
        """Scale the rates back to the mean that they have now. Also return the factor by which they were too high."""
        now = self._rate_shares(engine.model for engine in self.engines)
        factor = float(self._rate_shares(models).sum() / now.sum())
        return [replace(model, rate=model.rate / factor) for model in models], factor

    def pack_estimates(self) -> dict[str, Any]:
        return pack_estimates(self.model)

    def with_estimates(self, packed: dict[str, Any]) -> PartitionedLikelihood:
        other = copy(self)
        other.model = unpack_estimates(self.model, packed)
        return other._with_models(other.model.models[number] for number in self.dataset.parts)

    # Values, derivatives and scores of moves.

    def pattern_log_likelihoods(self, tree: BinaryTree) -> Floats:
        return np.concatenate(list(self._each(lambda engine: engine.pattern_log_likelihoods(tree))))

    def log_likelihood(self, tree: BinaryTree) -> float:
        return float(np.sum(self.pattern_log_likelihoods(tree) * self.dataset.counts))

    def derivatives(self, tree: BinaryTree, *, in_parameters: bool = False) -> Derivatives:
        found, n = list(self._each(lambda each: each.derivatives(tree, in_parameters=in_parameters))), len(tree.lengths)
        value, gradient, curvature = add_up((e.log_likelihood, e.gradient[:n], e.curvature[:n]) for e in found)
        if not in_parameters:
            return Derivatives(value, gradient, curvature, np.empty((0, 0)))
        layout = self._layout
        slopes = layout.join([each.gradient[n:] for each in found])
        if self.model.has_free_rates:
            # A partition's rate is its first parameter. Raising it lowers all rates, since their mean stays the same.
            rates, shares = [places[0] for places in layout.places], self._rate_shares(e.model for e in self.engines)
            slopes[rates] -= shares / shares.sum() * slopes[rates].sum()
        curvature = np.append(curvature, layout.join([each.curvature[n:] for each in found]))
        information = np.zeros((len(found), layout.width, layout.width))
        for block, each in zip(information, found, strict=True):
            block[: len(each.information), : len(each.information)] = each.information
        return Derivatives(value, np.append(gradient, slopes), curvature, information)

    def score_spr_moves(self, tree: BinaryTree, moves: Ints) -> Floats:
        return add_up(self._each(lambda engine: [engine.score_spr_moves(tree, moves)]))[0]

    def score_local_branches(self, tree: BinaryTree, moves: Ints, local_lengths: Floats) -> LocalScores:
        return LocalScores(*add_up(self._each(lambda engine: engine.score_local_branches(tree, moves, local_lengths))))

    def score_regions(self, tree: BinaryTree, donor: BinaryTree, matches: Ints) -> Floats:
        return add_up(self._each(lambda engine: [engine.score_regions(tree, donor, matches)]))[0]

    @property
    def moves_at_once(self) -> int:
        return min(engine.moves_at_once for engine in self.engines)

    def sum_over_pattern_gains(
        self, tree: BinaryTree, moves: Ints, local_lengths: Floats | None, reduce: BlockReducer
    ) -> list[Any]:
        firsts = list(accumulate(self.partition_blocks, initial=0))

        def total(number: int) -> list[Any]:
            return self.engines[number].sum_over_pattern_gains(
                tree, moves, local_lengths, lambda block, gains: reduce(firsts[number] + block, gains)
            )

        return add_up(self._map(total))

    # Surrogates, large mixtures and sectors.

    def surrogate(
        self, tree: BinaryTree, threshold: float, *, lean: bool = False
    ) -> tuple[PartitionedLikelihood, float]:
        engines, values = zip(*self._each(lambda engine: engine.surrogate(tree, threshold, lean=lean)), strict=True)
        return self._with_engines(engines), sum(values)

    @property
    def is_large_mixture(self) -> bool:
        return any(engine.is_large_mixture for engine in self.engines)

    @property
    def narrows(self) -> bool:
        return any(engine.narrows for engine in self.engines)

    def narrowed(self, tree: BinaryTree) -> PartitionedLikelihood:
        whole = self.widened().with_precision(single=True)
        return whole._with_engines(whole._each(lambda engine: engine.narrowed(tree) if engine.narrows else engine))

    @property
    def is_whole(self) -> bool:
        return all(engine.is_whole for engine in self.engines)

    def widened(self) -> PartitionedLikelihood:
        return self._with_engines(engine.widened() for engine in self.engines)

    @property
    def solves_weights(self) -> bool:
        return any(engine.solves_weights for engine in self.engines)

    def with_best_weights(self, tree: BinaryTree, tolerance: float) -> BestWeights[PartitionedLikelihood]:
        def solve(engine: Engine) -> BestWeights[Engine]:
            if engine.solves_weights:
                return engine.with_best_weights(tree, tolerance / len(self.engines))
            return BestWeights(engine, 1.0, engine.log_likelihood(tree), 0.0)

        engines, stretches, values, gains = zip(*self._each(solve), strict=True)
        best, stretch = self._with_engines(engines), 1.0
        if any(each != 1 for each in stretches):
            # A partition's own stretch goes into its rate, and what they have in common into the lengths.
            models = [replace(e.model, rate=e.model.rate * each) for e, each in zip(engines, stretches, strict=True)]
            models, stretch = self._at_the_same_mean_rate(models)
            best = best._with_models(models)
        return BestWeights(best, stretch, sum(values), sum(gains))

    def of_sectors(self, tree: BinaryTree, leaves: Sequence[Ints]) -> list[PartitionedLikelihood]:
        by_partition = self._each(lambda engine: engine.of_sectors(tree, leaves))
        return [self._with_engines(engines) for engines in zip(*by_partition, strict=True)]

    @property
    def subtrees_at_once(self) -> int:
        return subtrees_at_once(self.engines)


def _matrices_key(model: Model) -> tuple[int, int]:
    return id(model.exchangeabilities), id(model.profiles)


class _Layout:
    """Where each engine's parameters are in the vector of all.

    The weights and rates come first, in equally wide blocks, so that their information is a stack of square matrices.
    The coordinates that pad a block are held at zero.
    """

    def __init__(self, engines: Sequence[Engine]) -> None:
        sizes = [engine.parameters.sizes for engine in engines]
        self.width = max(n_coupled for n_coupled, _ in sizes)
        self.size = self.width * len(engines)
        self.places: list[Ints] = []
        for number, (n_coupled, n_others) in enumerate(sizes):
            self.places.append(np.append(number * self.width + np.arange(n_coupled), self.size + np.arange(n_others)))
            self.size += n_others

    def join(self, vectors: Sequence[Floats]) -> Floats:
        joined = np.zeros(self.size)
        joined[np.concatenate(self.places)] = np.concatenate(vectors)
        return joined
