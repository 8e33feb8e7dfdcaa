"""Whole analyses, from a user's tree or none to a fitted tree and model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix._defaults import Effort
from mlmix._types import Bools, Floats
from mlmix.data.pruning import pruned
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.likelihood.dataset import MANY_TAXA, AnyDataset, Dataset
from mlmix.likelihood.partitioned import make_likelihood
from mlmix.likelihood.protocol import Likelihood
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel, PartitionedModel, models_of
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint
from mlmix.run.progress import Progress, silent
from mlmix.search.constraint import Constraint
from mlmix.search.copies import Copies
from mlmix.search.fitting import fit_all
from mlmix.search.hashing import hash_arcs
from mlmix.search.optimize import MAX_LENGTH, MIN_LENGTH, Fitted, for_size
from mlmix.search.strategy import EFFORTS, Search, SearchSettings, update_on
from mlmix.search.tree_space import TreeSpace

# The last optimisation, and a rough fit, end when they expect to gain less log-likelihood than these.
_FINAL_TOLERANCE, _ROUGH_TOLERANCE = 5e-4, 0.5
# This many sites are enough to tell whether the user's branch lengths are usable.
_TRIAL_SITES = 256
# A partition with a higher rate draws a warning, if it also holds a third of all change.
_ODD_RATE = 8.0


@dataclass(frozen=True, eq=False)
class Estimate:
    tree: Tree
    model: AnyModel
    log_likelihood: float
    n_branches: int


def search_tree(
    dataset: AnyDataset,
    model: AnyModel,
    *,
    start: Tree | None = None,
    constraint: Constraint | None = None,
    effort: Effort | SearchSettings = "default",
    rng: np.random.Generator,
    progress: Progress = silent,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Estimate:
    """Search for the best tree, and fit its lengths and the model's parameters.

    A `start` loses those of its branches that contradict the `constraint`.
    """
    settings = effort if isinstance(effort, SearchSettings) else EFFORTS[effort]
    with threadpool_limits(1, "blas"):
        part = checkpoint.part("search")
        # A constraint may part identical sequences, and a checkpoint of version 0.1.0 has trees with all of them.
        may_skip_copies = dataset.alignment.n_taxa > MANY_TAXA and not constraint and not part.has_work
        if may_skip_copies and 3 <= (copies := Copies(dataset.alignment)).distinct.n_taxa < dataset.alignment.n_taxa:
            start, part = start and pruned(start, copies.distinct.names), checkpoint.part("search without copies")
            best = _search(
                dataset.of_taxa(copies.distinct), model, start, None, settings, rng, copies.in_updates(progress), part
            )
            likelihood = _likelihood(dataset, best.likelihood.model, single=True)
            best = Fitted(likelihood, copies.added_to(best.tree), best.log_likelihood)
        else:
            best = _search(dataset, model, start, constraint, settings, rng, progress, part)
        return _finish(best.likelihood, best.tree, None, progress, checkpoint, rough=False)


def _search(
    dataset: AnyDataset,
    model: AnyModel,
    start: Tree | None,
    constraint: Constraint | None,
    settings: SearchSettings,
    rng: np.random.Generator,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Fitted:
    likelihood = _likelihood(dataset, model, single=True)
    space = TreeSpace(dataset.alignment, constraint, dataset.workers)
    first = None
    if start and constraint and constraint.violation(start):
        first = _made_to_obey(likelihood, space, start, rng)
    elif start:
        first = _usable_start(likelihood, space, space.start_from(start))
    best = Search(likelihood, space, settings, rng, progress, checkpoint).run(first)
    if not space.obeys(best.tree.topology):
        raise RuntimeError("the search left the constraint")
    return best


def fit_tree(
    dataset: AnyDataset,
    model: AnyModel,
    tree: Tree,
    *,
    fixed: bool = False,
    tolerance: float | None = None,
    progress: Progress = silent,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Estimate:
    """Fit the lengths and parameters on a topology. If `fixed`, only compute the likelihood of the given ones."""
    conversion = to_binary(tree, dataset.alignment.names)
    with threadpool_limits(1, "blas"):
        likelihood = _likelihood(dataset, model, single=not fixed)
        if fixed:
            given = _given_lengths(conversion.tree, conversion.added)
            return _estimate(Fitted(likelihood, given, likelihood.log_likelihood(given)), conversion.added)
        start = _usable_start(likelihood, TreeSpace(dataset.alignment), conversion.tree, conversion.added)
        return _finish(likelihood, start, conversion.added, progress, checkpoint, rough=True, tolerance=tolerance)


def fit_roughly(dataset: Dataset, model: Model, tree: Tree) -> Floats:
    """Return the sites' log-likelihoods after a quick fit, whose sum may end a unit or two short of the optimum."""
    with threadpool_limits(1, "blas"):
        likelihood = make_likelihood(dataset, model, single=True)
        start = to_binary(tree, dataset.alignment.names).tree
        start = start.with_lengths(np.clip(start.lengths, MIN_LENGTH, MAX_LENGTH))
        fitted = fit_all(likelihood, start, tolerance=for_size(_ROUGH_TOLERANCE, start), rough=True)
        return fitted.likelihood.pattern_log_likelihoods(fitted.tree)[dataset.site_patterns]


def _likelihood(dataset: AnyDataset, model: AnyModel, *, single: bool) -> Likelihood:
    if isinstance(dataset, Dataset) and isinstance(model, Model):
        dataset = dataset.arranged_for(model)
    return make_likelihood(dataset, with_label_weights(model, dataset), single=single)


def with_label_weights(model: AnyModel, dataset: AnyDataset) -> AnyModel:
    """If every site's class is known, fix the class weights at the proportions of the labels."""
    labels = dataset.site_labels
    if labels is None or labels.min() < 0 or isinstance(model, PartitionedModel):
        return model
    proportions = np.bincount(labels, minlength=model.n_classes) / len(labels)
    return replace(model, weights=proportions, free=model.free - {"weights"})


def _given_lengths(tree: BinaryTree, added: Bools) -> BinaryTree:
    if not np.all(np.isfinite(tree.lengths) & (tree.lengths >= 0)):
        raise InputError(
            "The tree has a branch whose length is missing or negative, so there is nothing to hold fixed. "
            "Give every branch a length, or leave out --fixed."
        )
    zero = (tree.lengths == 0) & ~added
    if zero.any():
        message = f"{np.count_nonzero(zero)} branch(es) of length zero were given the least length, {MIN_LENGTH:g}."
        warn(message)
    return tree.with_lengths(np.where(zero, MIN_LENGTH, tree.lengths))


def _usable_start(likelihood: Likelihood, space: TreeSpace, tree: BinaryTree, zero: Bools | None = None) -> BinaryTree:
    """Keep the user's lengths unless those from parsimony fit better, since theirs may be missing or in years."""
    options = [space.with_lengths(tree.topology).lengths]
    if np.all(np.isfinite(tree.lengths)):
        options.insert(0, np.clip(tree.lengths, MIN_LENGTH, MAX_LENGTH))
    trees = [tree.with_lengths(lengths if zero is None else np.where(zero, 0.0, lengths)) for lengths in options]
    n_sites = likelihood.alignment.n_sites
    few = likelihood.of_sites(np.arange(0, n_sites, -(-n_sites // _TRIAL_SITES)))
    return max(trees, key=few.log_likelihood)


def _made_to_obey(likelihood: Likelihood, space: TreeSpace, tree: Tree, rng: np.random.Generator) -> BinaryTree:
    """Keep the branches that the constraint can spare, with their lengths, and build the rest of the tree anew."""
    near, given = space.near(tree), to_binary(tree, likelihood.alignment.names).tree
    known = dict(zip(hash_arcs(given.topology).tolist(), given.lengths.repeat(2).tolist(), strict=True))
    options = []
    for built in near.starts(rng):
        edges = zip(hash_arcs(built.topology)[::2].tolist(), built.lengths.tolist(), strict=True)
        lengths = np.array([known.get(split, length) for split, length in edges])
        options.append(_usable_start(likelihood, space, built.with_lengths(lengths)))
    return max(options, key=likelihood.log_likelihood)


def _finish(
    likelihood: Likelihood,
    tree: BinaryTree,
    frozen: Bools | None,
    progress: Progress,
    checkpoint: Checkpoint,
    *,
    rough: bool,
    tolerance: float | None = None,
) -> Estimate:
    fitted = fit_all(
        likelihood,
        tree,
        tolerance=tolerance or _FINAL_TOLERANCE,
        frozen=frozen,
        rough=rough,
        exact=True,
        on_step=lambda fitted: progress(update_on("Optimising lengths and parameters", fitted, collapsed=frozen)),
        checkpoint=checkpoint,
    )
    _warn_of_bounds(fitted)
    return _estimate(fitted, frozen)


def _warn_of_bounds(fitted: Fitted) -> None:
    model = fitted.likelihood.model
    if n := np.count_nonzero(fitted.tree.lengths > 0.99 * MAX_LENGTH):
        message = (
            f"{n} branch(es) reached the greatest length, {MAX_LENGTH:g}. "
            "The sequences on their two sides look unrelated, or share few sites."
        )
        warn(message)
    if isinstance(model, PartitionedModel) and model.has_free_rates:
        rates = np.array([each.rate for each in model.models])
        if (odd := np.flatnonzero((rates > _ODD_RATE) & (rates * model.shares > 1 / 3))).size:
            warn(
                f"Partition {odd[0] + 1} has a rate of {rates[odd[0]]:.3g}, and so much of all change that it inflates "
                "the tree's lengths. Check that its sequences are related and aligned."
            )
    at_bound = [each.site_rates for each in models_of(model) if "alpha" in each.free and each.site_rates.alpha_at_bound]
    if at_bound and isinstance(model, PartitionedModel):
        warn(f"Alpha reached a bound in {len(at_bound)} partition(s), whose data do not determine it.")
    elif at_bound:
        warn(f"Alpha reached its bound, {at_bound[0].alpha:.3g}, so the data do not determine it.")


def _estimate(fitted: Fitted, collapsed: Bools | None) -> Estimate:
    tree = from_binary(fitted.tree, fitted.likelihood.alignment.names, collapsed)
    return Estimate(tree, fitted.likelihood.model, fitted.log_likelihood, len(tree.labels) - 1)
