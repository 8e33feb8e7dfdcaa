"""The engine: the likelihood of trees under one model, and the one place where it is computed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any, TypeVar

import numpy as np

from mlmix._native import sweep as native
from mlmix._native.sample import Terms, list_terms
from mlmix._native.sweep import Mixture
from mlmix._types import Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.blocks import outputs_at_once, split_components
from mlmix.likelihood.class_weights import solve_weights
from mlmix.likelihood.dataset import Dataset, PatternBlock
from mlmix.likelihood.gradient import differentiate
from mlmix.likelihood.parameters import ParameterVector
from mlmix.likelihood.protocol import (
    N_LOCAL_BRANCHES,
    BestWeights,
    BlockReducer,
    Derivatives,
    LocalScores,
    ParameterRange,
)
from mlmix.likelihood.sectors import freeze_around, subtrees_at_once
from mlmix.likelihood.spectra import Spectra, decompose, is_poisson
from mlmix.likelihood.surrogate import is_large_mixture, make_surrogate, narrow, narrows
from mlmix.likelihood.workers import Workers
from mlmix.models.estimates import pack_estimates, unpack_estimates
from mlmix.models.mixture import Model

Outcome = TypeVar("Outcome")

# Where the local branches' matrix of products lies in the band that a sweep returns.
_BAND_ROWS = 1 + np.maximum.outer(np.arange(N_LOCAL_BRANCHES), np.arange(N_LOCAL_BRANCHES))
_BAND_COLUMNS = abs(np.arange(N_LOCAL_BRANCHES)[:, None] - np.arange(N_LOCAL_BRANCHES))


def add_up(outcomes: Iterator[Sequence[Any]]) -> list[Any]:
    """Add up lists of numbers or arrays, item by item and in order."""
    totals = list(next(outcomes))
    for outcome in outcomes:
        totals = [total + term for total, term in zip(totals, outcome, strict=True)]
    return totals


class Engine:
    """Binds a model to a dataset. It implements `Likelihood`, which documents most of its methods."""

    def __init__(
        self,
        dataset: Dataset,
        model: Model,
        *,
        single: bool = False,
        spectra: Spectra | None = None,
        blocks: Sequence[PatternBlock] | None = None,
    ) -> None:
        if model.alphabet != dataset.alignment.alphabet:
            raise ValueError("the model and the data have different alphabets")
        model = model.for_labels(dataset.site_labels)
        self.dataset = dataset
        self.model = model
        self.single = single
        self.spectra = spectra or decompose(model.exchangeabilities, model.profiles)
        self._poisson = is_poisson(model.exchangeabilities)
        self.blocks = blocks or self._whole_blocks()
        self.parts = split_components(model, len(self.blocks))
        self.mixture = self._mixture(model.profiles, self.spectra.eigenvalues, self.spectra.bases)
        self.is_sector = False
        self._steps_weights = False

    def _whole_blocks(self) -> list[PatternBlock]:
        return [self.make_block(block) for block in self.dataset.blocks(self.model)]

    @property
    def alignment(self) -> Alignment:
        return self.dataset.alignment

    @property
    def workers(self) -> Workers:
        return self.dataset.workers

    @property
    def splits_classes(self) -> bool:
        """Whether a class has components in more than one part."""
        return self.model.n_classes < len(self.parts) - 1

    @property
    def pattern_counts(self) -> list[Floats]:
        return [self.dataset.counts[block.span] for block in self.blocks]

    @property
    def partition_blocks(self) -> list[int]:
        return [len(self.blocks)]

    def of_sites(self, sites: Ints) -> Engine:
        return Engine(self.dataset.of_sites(sites), self.model, single=True, spectra=self.spectra)

    @property
    def parameters(self) -> ParameterVector:
        return ParameterVector(self.model, with_weights=not self.solves_weights)

    def parameter_range(self) -> ParameterRange:
        return self.parameters.range()

    def with_parameters(self, vector: Floats) -> Engine:
        return self.with_model(self.parameters.model_at(vector))

    def pack_estimates(self) -> dict[str, Any]:
        return pack_estimates(self.model)

    def with_estimates(self, packed: dict[str, Any]) -> Engine:
        return self.with_model(unpack_estimates(self.model, packed))

    def surrogate(self, tree: BinaryTree, threshold: float, *, lean: bool = False) -> tuple[Engine, float]:
        return make_surrogate(self, tree, threshold, lean=lean)

    @property
    def is_large_mixture(self) -> bool:
        return is_large_mixture(self.dataset, self.model)

    @property
    def narrows(self) -> bool:
        return narrows(self.dataset, self.model)

    def narrowed(self, tree: BinaryTree) -> Engine:
        return narrow(self.widened().with_precision(single=True), tree)

    @property
    def is_whole(self) -> bool:
        return self.blocks[0].sample is None

    def widened(self) -> Engine:
        return self if self.is_whole else self.with_blocks(self._whole_blocks())

    @property
    def solves_weights(self) -> bool:
        return self.narrows and "weights" in self.model.free and not self._steps_weights

    def stepping_weights(self) -> Engine:
        """Return an engine that has any free weights among its parameters, for a caller that takes only one step."""
        engine = copy(self)
        engine._steps_weights = True
        return engine

    def with_best_weights(self, tree: BinaryTree, tolerance: float) -> BestWeights[Engine]:
        return solve_weights(self, tree, tolerance)

    def of_sectors(self, tree: BinaryTree, leaves: Sequence[Ints]) -> list[Engine]:
        sectors = [self.with_blocks(blocks) for blocks in freeze_around(self, tree, leaves)]
        for sector in sectors:
            sector.is_sector = True
        return sectors

    @property
    def subtrees_at_once(self) -> int:
        return subtrees_at_once([self])

    def with_model(self, model: Model) -> Engine:
        """Return an engine for other values of the same parameters. A surrogate keeps its sample of terms."""
        same = model.profiles is self.model.profiles and model.exchangeabilities is self.model.exchangeabilities
        engine = Engine(
            self.dataset, model, single=self.single, spectra=self.spectra if same else None, blocks=self.blocks
        )
        engine._steps_weights = self._steps_weights
        if model.site_rates.invariant is not None or self.dataset.labels is not None:
            engine.blocks = [engine.make_block(block, block.sample) for block in self.blocks]
        return engine

    def with_precision(self, *, single: bool) -> Engine:
        engine = copy(self)
        engine.single = single
        return engine

    def with_blocks(self, blocks: Sequence[PatternBlock]) -> Engine:
        engine = copy(self)
        engine.blocks = blocks
        return engine

    def _mixture(self, profiles: Floats, eigenvalues: Floats, bases: Floats | None, by_site: bool = False) -> Mixture:
        classes, categories, weights, rates = self.model.components
        if self.dataset.labels is not None:
            # The classes' priors differ between sites, so they go with the terms.
            weights = np.bincount(categories, weights).astype(float)[categories]
        rates = rates * self.model.rate
        poisson, alphabet = self._poisson, self.model.alphabet
        return Mixture(profiles, eigenvalues, bases, classes, rates, weights, poisson, by_site, self.parts, alphabet)

    def _mixture_for(self, program: native.Program, span: slice) -> Mixture:
        sites = self.dataset.site_spectra
        if sites is None:
            return self.mixture
        if self._poisson and not program.needs_all_states:
            return self._mixture(sites.profiles[span], sites.poisson_eigenvalues(span), None, by_site=True)
        spectra = sites.of(span, self.model.exchangeabilities)
        return self._mixture(sites.profiles[span], spectra.eigenvalues, spectra.bases, by_site=True)

    def class_priors(self, span: slice) -> Floats:
        """Return the priors (classes, patterns): the class weights, or one and zeros where a site's class is known."""
        weights = self.model.class_weights[:, None]
        if self.dataset.labels is None:
            return np.broadcast_to(weights, (len(weights), span.stop - span.start))
        labels = self.dataset.labels[span]
        return np.where(labels < 0, weights, np.arange(len(weights))[:, None] == labels)

    def mean_profiles(self, span: slice, class_probabilities: Floats) -> Floats:
        """Average the profiles by `class_probabilities` (classes, patterns), giving an array (patterns, states)."""
        sites = self.dataset.site_spectra
        return sites.profiles[span] if sites else class_probabilities.T @ self.model.profiles

    def invariant_terms(self, span: slice) -> Floats:
        """Return the joint probability (classes, patterns) that a site is invariant, in the class, and as observed."""
        states = self.dataset.constant_states(span)
        sites = self.dataset.site_spectra
        constant = np.sum(sites.profiles[span] * states, axis=1) if sites else self.model.profiles @ states.T
        return (self.model.site_rates.invariant or 0.0) * self.class_priors(span) * constant

    def make_block(self, block: PatternBlock, sample: Terms | None = None) -> PatternBlock:
        """Prepare a block of patterns for this model, with all its terms or with a sample of them."""
        span = block.span
        terms = sample
        if self.dataset.labels is not None:
            priors = self.class_priors(span)[self.model.components.classes]
            if sample is None:
                terms = list_terms(priors)
            else:
                components = np.repeat(np.arange(len(priors)), np.diff(sample.starts))
                terms = sample._replace(factors=sample.factors * priors[components, sample.patterns])
        if terms is None and self.model.site_rates.invariant is None:
            return block
        invariant = self.invariant_terms(span).sum(axis=0) if self.model.site_rates.invariant else None
        chunk = native.Chunk(block.codes, self.dataset.counts[span], invariant, terms, self.model.alphabet)
        return PatternBlock(span, block.codes, chunk, sample)

    def sweep(self, program: native.Program, block: PatternBlock, shared: bool = True, **wanted: Any) -> native.Result:
        workers, mixture = self.dataset.workers, self._mixture_for(program, block.span)
        # Counts are gathered by class, so threads can share only parts that keep the classes whole.
        is_shared = shared and not (program.has_counts and self.splits_classes)
        invite = workers.inviter(len(self.parts) - 1) if is_shared else None
        return workers.workspace.sweep(program, mixture, block.chunk, single=self.single, invite=invite, **wanted)

    def map(self, function: Callable[[PatternBlock], Outcome]) -> Iterator[Outcome]:
        """Call a function on every block, on the dataset's threads. The outcomes come in order."""
        return self.dataset.workers.map(function, self.blocks)

    def total(self, function: Callable[[PatternBlock], Sequence[Any]]) -> list[Any]:
        """Add up, block by block, the numbers or arrays that a function returns."""
        return add_up(self.map(function))

    def pattern_log_likelihoods(self, tree: BinaryTree) -> Floats:
        program = native.plan_likelihood(tree.topology, tree.lengths)
        return np.concatenate(list(self.map(lambda block: self.sweep(program, block).log_likelihoods)))

    def log_likelihood(self, tree: BinaryTree) -> float:
        return float(np.sum(self.pattern_log_likelihoods(tree) * self.dataset.counts))

    def derivatives(self, tree: BinaryTree, *, in_parameters: bool = False) -> Derivatives:
        return differentiate(self, tree, self.parameters if in_parameters else None)

    def score_spr_moves(self, tree: BinaryTree, moves: Ints) -> Floats:
        def score(batch: slice) -> Floats:
            program = native.plan_spr_moves(tree.topology, tree.lengths, moves[batch])
            return self.total(lambda block: [self.sweep(program, block).sums[1:]])[0]

        return np.concatenate([score(batch) for batch in self._batches(len(moves), 1)])

    def score_regions(self, tree: BinaryTree, donor: BinaryTree, matches: Ints) -> Floats:
        program = native.plan_regions(tree.topology, tree.lengths, donor.topology, donor.lengths, matches)
        return self.total(lambda block: [self.sweep(program, block).sums[1:]])[0]

    def score_local_branches(self, tree: BinaryTree, moves: Ints, local_lengths: Floats) -> LocalScores:
        def score(batch: slice) -> list[Floats]:
            program = native.plan_local_branches(tree.topology, tree.lengths, moves[batch], local_lengths[batch])

            def sweep(block: PatternBlock) -> list[Floats]:
                result = self.sweep(program, block, band=N_LOCAL_BRANCHES)
                return [result.sums[1:], result.products[1:]]

            return self.total(sweep)

        scored = [score(batch) for batch in self._batches(len(moves), 1 + N_LOCAL_BRANCHES)]
        sums = np.concatenate([sums for sums, _ in scored]).reshape(-1, 1 + N_LOCAL_BRANCHES)
        products = np.concatenate([products for _, products in scored]).reshape(
            -1, 1 + N_LOCAL_BRANCHES, N_LOCAL_BRANCHES
        )
        return LocalScores(sums[:, 0], sums[:, 1:], products[:, _BAND_ROWS, _BAND_COLUMNS], products[:, 0, 0])

    @property
    def moves_at_once(self) -> int:
        return outputs_at_once(self.blocks[0].span.stop) // (1 + N_LOCAL_BRANCHES)

    def sum_over_pattern_gains(
        self, tree: BinaryTree, moves: Ints, local_lengths: Floats | None, reduce: BlockReducer
    ) -> list[Any]:
        if local_lengths is None:
            program = native.plan_spr_moves(tree.topology, tree.lengths, moves)
        else:
            program = native.plan_local_branches(tree.topology, tree.lengths, moves, local_lengths, derivatives=False)
        numbers = {block.span.start: number for number, block in enumerate(self.blocks)}

        def sweep(block: PatternBlock) -> Sequence[Any]:
            gains = self.sweep(program, block, ratios=True).ratios[1:]
            return reduce(numbers[block.span.start], gains)

        return self.total(sweep)

    def _batches(self, n_moves: int, outputs_each: int) -> list[slice]:
        size = outputs_at_once(self.blocks[0].span.stop) // outputs_each
        return [slice(start, start + size) for start in range(0, max(n_moves, 1), size)]
