"""The order in which sites are removed, and the sites that each step keeps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.compare.composition import site_biases
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.data.site_kinds import constant_sites
from mlmix.data.tree import Tree
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.sites import summarize_sites
from mlmix.search.analysis import Estimate
from mlmix.search.optimize import MIN_LENGTH

# Scores that agree to so many decimals are tied.
_DECIMALS = 6
# The factor on the tree's lengths under which the sites of the fastest category are told apart.
_STRETCH = 3.0
# An inner branch is short if it has less than this proportion of the depth of its clade.
_SHORT = 0.5
# In an alignment with this many constant sites, one column stands for up to so many of them.
_MANY_CONSTANT, _SITES_A_COLUMN = 1000, 8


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


def with_few_constant_columns(alignment: Alignment) -> Ints:
    """Return the sites, with each constant one replaced by a like one, so that they have far fewer patterns.

    Slow sites are mostly constant, and differ in little but their gaps. They say almost nothing of the topology.
    """
    sites, constant = np.arange(alignment.n_sites), np.flatnonzero(constant_sites(alignment))
    if len(constant) < _MANY_CONSTANT:
        return sites
    codes = alignment.codes[:, constant]
    residues = codes.min(axis=0)
    constant = constant[np.lexsort([*np.packbits(codes == MISSING, axis=0), residues])]
    for group in np.split(constant, np.flatnonzero(np.diff(np.sort(residues))) + 1):
        for lot in np.array_split(group, -(-len(group) // _SITES_A_COLUMN)):
            sites[lot] = lot[len(lot) // 2]
    return sites


def at_random(n_sites: int, n_steps: int, seed: int) -> Removal:
    return Removal.in_order(np.random.default_rng([seed, 9]).permutation(n_sites), n_steps)


def by_composition(alignment: Alignment, n_steps: int, seed: int) -> tuple[Removal, Floats]:
    """Also return the sites' biases."""
    biases = site_biases(alignment).round(_DECIMALS)
    return _highest_first([biases], n_steps, seed), biases


def by_rate(problem: Problem, fit: Estimate, n_steps: int, seed: int) -> tuple[Removal, Floats]:
    """Also return the sites' posterior mean rates, on the tree without its short branches.

    With many taxa, all sites of the fastest category have its rate. On a longer tree they fall in different ones.
    """
    dataset, neutral = problem.dataset(), without_short_branches(fit.tree)
    trees = neutral, replace(neutral, lengths=_STRETCH * neutral.lengths)
    rates = [summarize_sites(dataset, fit.model, tree).rates.round(_DECIMALS) for tree in trees]
    return _highest_first(rates, n_steps, seed), rates[0]


def without_short_branches(tree: Tree) -> Tree:
    """Take the length from each inner branch that is short beside the mean distance to the tips of its smaller side.

    An artefact could have made such a branch. The sites that agree with it would look slow on the whole tree, and those
    that contradict it fast, so that removing the fastest would only strengthen it.
    """
    parents, lengths, n_tips = tree.parents.tolist(), tree.lengths.tolist(), tree.n_tips
    # For each node, its tips and its summed distance to them, and then its summed distance to all tips.
    sizes, below = tree.is_tip.astype(float), np.zeros(len(parents))
    for node, parent in enumerate(parents[:-1]):
        sizes[parent] += sizes[node]
        below[parent] += below[node] + sizes[node] * lengths[node]
    to_all = below.copy()
    for node in reversed(range(len(parents) - 1)):
        to_all[node] = to_all[parents[node]] + (n_tips - 2 * sizes[node]) * lengths[node]
    beyond = (to_all - below) / np.maximum(n_tips - sizes, 1) - tree.lengths
    # If the two sides have equally many tips, the deeper counts.
    depths = np.maximum(np.where(2 * sizes <= n_tips, below / sizes, 0), np.where(2 * sizes >= n_tips, beyond, 0))
    is_short = ~tree.is_tip & (tree.lengths < _SHORT * depths)
    return replace(tree, lengths=np.where(is_short, MIN_LENGTH, tree.lengths))


def _highest_first(scores: list[Floats], n_steps: int, seed: int) -> Removal:
    """Each score breaks the ties of the one before. Chance breaks the rest, so that no gene goes first as a whole."""
    chance = np.random.default_rng([seed, 10]).permutation(len(scores[0]))
    return Removal.in_order(np.lexsort([chance, *(-each for each in reversed(scores))]), n_steps)
