"""The order in which sites are removed, and the sites that each step keeps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.compare.composition import site_biases
from mlmix.data.alignment import Alignment
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.sites import summarize_sites
from mlmix.search.analysis import Estimate

# Scores that agree to so many decimals are tied.
_DECIMALS = 6
# The factor on the tree's lengths under which the sites of the fastest category are told apart.
_STRETCH = 3.0


@dataclass(frozen=True, eq=False)
class Removal:
    last_steps: Ints  # for each site, the last step that has it

    @staticmethod
    def in_order(order: Ints, n_steps: int) -> Removal:
        """Step k lacks the first k / (n_steps + 1) of the sites in this order, to the nearest whole site."""
        n_removed = (2 * np.arange(1, n_steps + 1) * len(order) + n_steps + 1) // (2 * n_steps + 2)
        return Removal(np.searchsorted(n_removed, np.argsort(order), side="right"))

    def sites(self, step: int) -> Ints:
        return np.flatnonzero(self.last_steps >= step)


def at_random(n_sites: int, n_steps: int, seed: int) -> Removal:
    return Removal.in_order(np.random.default_rng([seed, 9]).permutation(n_sites), n_steps)


def by_composition(alignment: Alignment, n_steps: int, seed: int) -> tuple[Removal, Floats]:
    """Also return the sites' biases."""
    biases = site_biases(alignment).round(_DECIMALS)
    return _highest_first([biases], n_steps, seed), biases


def by_rate(problem: Problem, fit: Estimate, n_steps: int, seed: int) -> tuple[Removal, Floats]:
    """Also return the sites' posterior mean rates.

    With many taxa, all sites of the fastest category have its rate. On a longer tree they fall in different ones.
    """
    dataset = problem.dataset()
    trees = fit.tree, replace(fit.tree, lengths=_STRETCH * fit.tree.lengths)
    rates = [summarize_sites(dataset, fit.model, tree).rates.round(_DECIMALS) for tree in trees]
    return _highest_first(rates, n_steps, seed), rates[0]


def _highest_first(scores: list[Floats], n_steps: int, seed: int) -> Removal:
    """Each score breaks the ties of the one before. Chance breaks the rest, so that no gene goes first as a whole."""
    chance = np.random.default_rng([seed, 10]).permutation(len(scores[0]))
    return Removal.in_order(np.lexsort([chance, *(-each for each in reversed(scores))]), n_steps)
