"""The likelihood with its derivatives in every branch length and free parameter, from one sweep."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmix._native import sweep as native
from mlmix._types import Floats
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.counts import matrix_terms
from mlmix.likelihood.dataset import Part
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.parameters import MatrixTerms, Parameters, SiteTerms


@dataclass(frozen=True, eq=False)
class Derivatives:
    """In the branch lengths, followed by the parameters."""

    log_likelihood: float
    gradient: Floats
    # The sites' squared derivatives, summed, estimate the negative second derivative (Berndt et al. 1974).
    curvature: Floats
    # The same for each pair of the parameters that come site by site. Weights and rates can stand in for each other.
    information: Floats


def differentiate(engine: Engine, tree: BinaryTree, parameters: Parameters | None = None) -> Derivatives:
    program = native.plan_gradient(tree.topology, tree.lengths)
    counting = native.plan_counts(tree.topology, tree.lengths) if parameters and parameters.has_matrix else None

    def sweep(part: Part) -> list[Any]:
        counts = engine.dataset.counts[part.span]
        result = engine.sweep(program, part, band=1, stretches=parameters is not None)
        gradient, curvature = result.sums[1:], result.products[1:, 0]
        information = np.empty((0, 0))
        if parameters:
            invariant = invariant_posteriors(engine, part, result.log_likelihoods)
            unlabelled = True if engine.dataset.labels is None else engine.dataset.labels[part.span] < 0
            terms = SiteTerms(result.posteriors, result.stretches, invariant, unlabelled)
            scores = parameters.site_scores(engine.model, terms)
            information = scores * counts @ scores.T
            gradient, curvature = np.append(gradient, scores @ counts), np.append(curvature, information.diagonal())
        counted = _count(engine, part, counting, result) if counting else ()
        return [result.log_likelihoods @ counts, gradient, curvature, information, *counted]

    log_likelihood, gradient, curvature, information, *counted = engine.total(sweep)
    if parameters and counted:
        more_gradient, more_curvature = parameters.matrix_scores(engine.model, MatrixTerms(*counted))
        gradient, curvature = np.append(gradient, more_gradient), np.append(curvature, more_curvature)
    return Derivatives(float(log_likelihood), gradient, curvature, information)


def invariant_posteriors(engine: Engine, part: Part, log_likelihoods: Floats) -> Floats | None:
    """(classes, patterns): the probability that a site is invariant and in that class."""
    if engine.model.site_rates.invariant is None:
        return None
    terms = engine.invariant_terms(part.span)
    return terms * np.exp(-np.where(terms.any(axis=0), log_likelihoods, 0.0))


def _count(engine: Engine, part: Part, program: native.Program, known: native.Result) -> MatrixTerms:
    (derivatives, draws), profiles = matrix_terms(engine, part, program, known.posteriors), engine.model.profiles
    invariant = invariant_posteriors(engine, part, known.log_likelihoods)
    if invariant is not None:
        constant = engine.dataset.constant_states(part.span)
        sites = invariant * engine.dataset.counts[part.span] / np.maximum(profiles @ constant.T, 1e-300)
        draws = draws + profiles * (sites @ constant)
    return MatrixTerms(derivatives, draws)
