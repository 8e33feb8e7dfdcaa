"""The tasks of a comparison: one model on one alignment, with outcomes that a checkpoint can hold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mlmix._defaults import Effort
from mlmix._native.parsimony import Parsimony
from mlmix._types import Floats
from mlmix.compare.significance import paired_p_value
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING, N_STATES
from mlmix.data.newick import parse_newick
from mlmix.data.splits import robinson_foulds
from mlmix.data.tree import Tree
from mlmix.jobs.base.job import Context
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.binary_tree import to_binary
from mlmix.likelihood.dataset import AnyDataset, Dataset
from mlmix.likelihood.partitioned import make_likelihood
from mlmix.models.estimates import pack_estimates, unpack_estimates
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel
from mlmix.models.strings import format_model
from mlmix.models.values import shorten
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.progress import Progress, prefixed, silent
from mlmix.search.analysis import Estimate, fit_tree, search_tree
from mlmix.search.constraint import Constraint
from mlmix.search.hashing import unresolved_length


def _pack(estimate: Estimate) -> State:
    return {
        "tree": estimate.tree.newick(),
        "estimates": pack_estimates(estimate.model),
        "log_likelihood": float(estimate.log_likelihood),
        "n_branches": int(estimate.n_branches),
    }


def unpack_estimate(model: AnyModel, outcome: State) -> Estimate:
    fitted = unpack_estimates(model, outcome["estimates"])
    return Estimate(parse_newick(outcome["tree"]), fitted, outcome["log_likelihood"], outcome["n_branches"])


def _by_pattern(dataset: AnyDataset, estimate: Estimate) -> Floats:
    tree = to_binary(estimate.tree, dataset.alignment.names).tree
    return make_likelihood(dataset, estimate.model).pattern_log_likelihoods(tree)


def saturation(alignment: Alignment, tree: Tree) -> float:
    """Per site, the changes that parsimony needs beyond one for each further residue (Lartillot et al. 2007)."""
    codes = np.where(alignment.codes < N_STATES, alignment.codes, MISSING).astype(np.uint8)
    n_residues = sum(((codes == state).any(axis=0) for state in range(N_STATES)), np.zeros(alignment.n_sites))
    n_changes = Parsimony(codes).score(to_binary(tree, alignment.names).tree.topology)[0]
    return float(n_changes - np.maximum(n_residues - 1, 0).sum()) / alignment.n_sites


@dataclass(frozen=True, eq=False)
class TreeFit:
    problem: Problem
    tree: Tree

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        dataset = self.problem.on_threads(threads).dataset()
        estimate = fit_tree(dataset, self.problem.model_to_fit(), self.tree, checkpoint=checkpoint)
        return _pack(estimate) | {"patterns": _by_pattern(dataset, estimate)}


@dataclass(frozen=True, eq=False)
class TreeSearch:
    """A search under the problem's constraint, if it has one. It may go on from another's tree and `estimates`."""

    problem: Problem
    effort: Effort
    seed: list[int]
    start: Tree | None = None
    estimates: State | None = None
    progress: Progress = silent

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        dataset, model = self.problem.on_threads(threads).dataset(), self.problem.model_to_fit()
        estimate = search_tree(
            dataset,
            unpack_estimates(model, self.estimates) if self.estimates else model,
            start=self.start,
            constraint=self.problem.constraint,
            effort=self.effort,
            rng=np.random.default_rng(self.seed),
            progress=self.progress,
            checkpoint=checkpoint,
        )
        return _pack(estimate) | {"patterns": _by_pattern(dataset, estimate)}


def fast_tree(problem: Problem, model: Model, start: Tree | None, context: Context) -> Tree:
    """Search quickly in this process, under another model than the problem's, for a tree to compare models on."""
    progress = prefixed(context.progress, f"A tree under {shorten(format_model(model))}")
    problem = replace(problem, model=with_counted_frequencies(model, problem.alignment))

    def search(part: Checkpoint) -> State:
        task = TreeSearch(problem, "fast", [context.seed], start, progress=progress)
        return {"tree": task(problem.resources.threads, part)["tree"]}

    return parse_newick(context.checkpoint.state_of("fast tree", search)["tree"])


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A search from `tree`, or only a fit on it if `effort` is None.

    Without `reference_patterns`, this is the fit of the reference model.
    """

    alignment: Alignment
    model: Model
    tree: Tree | None
    effort: Effort | None
    seed: int
    reference_patterns: Floats | None = None
    reference_parameters: int = 0
    constraint: Constraint | None = None
    tolerance: float | None = None  # of a fit, if it may be less exact than usual

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        dataset, model = Dataset(self.alignment, threads=threads), with_counted_frequencies(self.model, self.alignment)
        if self.effort:
            rng = np.random.default_rng(self.seed)
            estimate = search_tree(
                dataset,
                model,
                start=self.tree,
                constraint=self.constraint,
                effort=self.effort,
                rng=rng,
                checkpoint=checkpoint,
            )
        else:
            assert self.tree
            estimate = fit_tree(dataset, model, self.tree, tolerance=self.tolerance, checkpoint=checkpoint)
        patterns, n_parameters = _by_pattern(dataset, estimate), int(estimate.n_branches) + model.n_parameters
        outcome = _pack(estimate) | {"n_parameters": n_parameters}
        if self.reference_patterns is None:
            return outcome | {"patterns": patterns, "saturation": saturation(self.alignment, estimate.tree)}
        extra = n_parameters - self.reference_parameters
        outcome["p_kh"] = paired_p_value(patterns, self.reference_patterns, dataset.counts, extra)
        if self.effort and self.tree:
            outcome["rf_distance"] = robinson_foulds(
                estimate.tree, self.tree, unresolved_length(self.alignment.n_sites)
            )
            if outcome["rf_distance"]:
                rival = fit_tree(dataset, estimate.model, self.tree, checkpoint=checkpoint.part("rival"))
                outcome["p_topology"] = paired_p_value(patterns, _by_pattern(dataset, rival), dataset.counts)
        return outcome
