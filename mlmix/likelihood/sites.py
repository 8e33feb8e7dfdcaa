"""What a fitted model says about each site."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmix._native import sweep as native
from mlmix._types import Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING, N_STATES
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import to_binary
from mlmix.likelihood.dataset import AnyDataset, Dataset, PartitionedDataset, PatternBlock
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.gradient import invariant_posteriors
from mlmix.likelihood.memory import EngineMemory
from mlmix.models.partitioned import AnyModel, PartitionedModel
from mlmix.run.budget import Need
from mlmix.run.resources import MB

NODES_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class SiteSummary:
    """Holds what a fitted model says about the sites. Each array has a row for each site."""

    log_likelihoods: Floats
    class_posteriors: Floats
    category_posteriors: Floats  # with +I, the first column is for invariant sites
    rates: Floats  # posterior means, relative to the model's mean rate
    profiles: Floats  # posterior means (Wang et al. 2018)


@dataclass(frozen=True, eq=False)
class Ancestors:
    """Marginal posteriors of the states at a tree's inner nodes."""

    nodes: Ints
    probabilities: NDArray[np.float32]  # (nodes, sites, states)


class NodeStates(NamedTuple):
    """Marginal posteriors of the states at one node."""

    by_pattern: NDArray[np.float32]  # (patterns, states)
    site_patterns: Ints


def summarize_sites(dataset: AnyDataset, model: AnyModel, tree: Tree) -> SiteSummary:
    if isinstance(model, PartitionedModel):
        assert isinstance(dataset, PartitionedDataset)
        return _summarize_partitions(dataset, model, tree)
    assert isinstance(dataset, Dataset)
    engine = Engine(dataset, model)
    binary = to_binary(tree, dataset.alignment.names).tree
    program = native.plan_likelihood(binary.topology, binary.lengths)
    _, categories, _, rates = engine.model.components
    n_sites = dataset.alignment.n_sites
    has_invariant = model.site_rates.invariant is not None
    shapes = (), (model.n_classes,), (has_invariant + model.site_rates.n_categories,), (), (model.alphabet.n_states,)
    tables = [np.empty((n_sites, *shape)) for shape in shapes]

    def summarize(block: PatternBlock) -> None:
        result = engine.sweep(program, block, posteriors=True)
        posteriors = result.posteriors.T
        by_class = model.sum_by_class(result.posteriors).T
        by_category = posteriors @ np.eye(model.site_rates.n_categories)[categories]
        invariant = invariant_posteriors(engine, block, result.log_likelihoods)
        if invariant is not None:
            by_class += invariant.T
            by_category = np.column_stack([invariant.sum(axis=0), by_category])
        profiles = engine.mean_profiles(block.span, by_class.T)
        found = result.log_likelihoods, by_class, by_category, posteriors @ rates * model.rate, profiles
        for sites, patterns in _sites_of(dataset, block.span):
            for table, by_pattern in zip(tables, found, strict=True):
                table[sites] = by_pattern[patterns]

    list(engine.map(summarize))
    return SiteSummary(*tables)


def _summarize_partitions(dataset: PartitionedDataset, model: PartitionedModel, tree: Tree) -> SiteSummary:
    """A site has no posterior in the classes and categories that its own partition lacks."""
    has_invariant = any(each.site_rates.invariant is not None for each in model.models)
    n_categories = has_invariant + max(each.site_rates.n_categories for each in model.models)
    shapes = (), (len(model.class_names),), (n_categories,), (), (dataset.alignment.alphabet.n_states,)
    whole = SiteSummary(*(np.zeros((dataset.alignment.n_sites, *shape)) for shape in shapes))

    def summarize(number: int) -> None:
        own, sites = summarize_sites(dataset.parts[number], model.models[number], tree), dataset.sites[number]
        first = int(has_invariant and model.models[number].site_rates.invariant is None)
        whole.log_likelihoods[sites], whole.rates[sites] = own.log_likelihoods, own.rates
        whole.class_posteriors[np.ix_(sites, model.class_places[number])] = own.class_posteriors
        whole.category_posteriors[sites, first : first + own.category_posteriors.shape[1]] = own.category_posteriors
        whole.profiles[sites] = own.profiles

    list(dataset.workers.map(summarize, list(dataset.parts)))
    return whole


def reconstruct_ancestors(dataset: AnyDataset, model: AnyModel, tree: Tree) -> Ancestors:
    inner = np.flatnonzero(~tree.is_tip)
    alignment = dataset.alignment
    probabilities = np.empty((len(inner), alignment.n_sites, alignment.alphabet.n_states), dtype=np.float32)
    for row, (by_pattern, patterns) in zip(probabilities, node_states(dataset, model, tree), strict=True):
        row[:] = by_pattern[patterns]
    return Ancestors(inner, probabilities)


def node_states(dataset: AnyDataset, model: AnyModel, tree: Tree, at_once: int = NODES_AT_ONCE) -> Iterator[NodeStates]:
    """Yield the posteriors of each inner node in turn.

    One sweep serves `at_once` nodes, and overwrites the arrays that the sweep before it yielded.
    """
    if isinstance(model, PartitionedModel):
        assert isinstance(dataset, PartitionedDataset)
        by_partition = (node_states(part, model.models[n], tree, at_once) for n, part in dataset.parts.items())
        for found in zip(*by_partition, strict=True):
            by_pattern, site_patterns = zip(*found, strict=True)
            yield NodeStates(np.concatenate(by_pattern), dataset.joined_patterns(site_patterns))
        return
    assert isinstance(dataset, Dataset)
    inner = np.flatnonzero(~tree.is_tip)
    dataset, tree, positions = _anchor_inner_nodes(dataset, tree)
    engine = Engine(dataset, model)
    conversion = to_binary(tree, dataset.alignment.names)
    nodes = conversion.nodes[positions[inner]].astype(np.int32)
    binary = conversion.tree
    probabilities = np.empty((min(at_once, len(nodes)), dataset.n_patterns, model.alphabet.n_states), dtype=np.float32)
    for start in range(0, len(nodes), at_once):
        batch = nodes[start : start + at_once]
        program = native.plan_states(binary.topology, binary.lengths, batch)
        list(engine.map(partial(_fill_states, engine, program, probabilities[: len(batch)])))
        yield from (NodeStates(by_pattern, dataset.site_patterns) for by_pattern in probabilities[: len(batch)])


def site_summary_need(engine: EngineMemory) -> Need:
    """Predict the memory of `summarize_sites`: its tables, and each thread's posteriors."""
    model = engine.model
    n_columns = engine.n_classes + model.site_rates.n_categories + N_STATES + 8
    values_a_pattern = engine.n_components + model.n_classes + 2 * N_STATES
    sweep = engine.sweep(engine.likelihood_program, values_a_pattern, posteriors=True)
    return sweep._replace(shared=8 * n_columns * engine.n_sites)


def ancestors_need(engine: EngineMemory, at_once: int) -> Need:
    """Predict the memory of `node_states`, and of writing what it yields."""
    n_outputs = N_STATES * min(at_once, engine.n_taxa - 1)
    program = engine.likelihood_program._replace(n_slots=engine.n_taxa, n_outputs=n_outputs)
    probabilities = 4 * (n_outputs + 2 * N_STATES * (engine.n_partitions > 1)) * engine.dataset.n_patterns
    residues_and_gaps = engine.n_sites * (2 * engine.n_taxa + 24)
    # One batch of rows of text, or of the parsimony scores that place the gaps.
    batch = max(4 * MB, 8192 * engine.n_taxa)
    batch += 1000 * engine.n_taxa * (engine.n_partitions - 1)  # each further partition's tree and program
    return engine.sweep(program, n_outputs, all_states=True)._replace(shared=probabilities + residues_and_gaps + batch)


def _sites_of(dataset: Dataset, span: slice) -> Iterator[tuple[Ints, Ints]]:
    """Yield the sites that show a block's patterns, with those patterns, in batches no larger than the block."""
    sites = np.flatnonzero((span.start <= dataset.site_patterns) & (dataset.site_patterns < span.stop))
    for lot in np.array_split(sites, -(-len(sites) // (span.stop - span.start))):
        yield lot, dataset.site_patterns[lot] - span.start


def _anchor_inner_nodes(dataset: Dataset, tree: Tree) -> tuple[Dataset, Tree, Ints]:
    """Hang tips without data from nodes of fewer than three branches, such as a root, so that they stay nodes.

    Also returns where the tree's nodes are in the new one.
    """
    degrees = np.bincount(tree.parents[:-1], minlength=len(tree.labels)) + (tree.parents >= 0)
    missing = np.where(tree.is_tip, 0, np.maximum(3 - degrees, 0))
    positions = np.arange(len(missing)) + np.cumsum(missing)
    if not missing.any():
        return dataset, tree, positions
    # Each new tip goes just before its parent, which keeps the postorder.
    parents = np.repeat(positions, missing + 1)
    parents[positions] = np.append(positions[tree.parents[:-1]], -1)
    lengths = np.ones(len(parents))
    lengths[positions] = tree.lengths
    alignment = dataset.alignment
    stem = max(alignment.names, key=len)
    labels = np.array([f"{stem}{node}" for node in range(len(parents))], dtype=object)
    added = np.delete(labels, positions)
    labels[positions] = tree.labels
    codes = np.pad(alignment.codes, ((0, len(added)), (0, 0)), constant_values=MISSING)
    padded = Alignment((*alignment.names, *added), codes, alignment.alphabet)
    extended = Dataset(padded, dataset.site_labels, dataset.workers, dataset.site_profiles, cache_bytes=0)
    return extended, Tree(parents, lengths, tuple(labels)), positions


def _fill_states(
    engine: Engine, program: native.Program, probabilities: NDArray[np.float32], block: PatternBlock
) -> None:
    result = engine.sweep(program, block, ratios=True)
    posteriors = result.ratios[1:].reshape(len(probabilities), N_STATES, -1)[:, : probabilities.shape[2]].swapaxes(1, 2)
    if invariant := engine.model.site_rates.invariant:
        profiles = engine.mean_profiles(block.span, engine.class_priors(block.span))
        joint = invariant * engine.dataset.constant_states(block.span) * profiles
        posteriors += joint * np.exp(-np.where(joint.any(axis=1), result.log_likelihoods, 0.0))[:, None]
    probabilities[:, block.span] = posteriors
