"""Moves of the topology and the lengths."""

from __future__ import annotations

import math

from mlmix.bayes.breaks import Breaks
from mlmix.bayes.chain import Chain
from mlmix.likelihood.binary_tree import BinaryTree

# At each of a tree_sweep's arcs. Regrafts then take about as long as the rest of it.
_SPR_CHANCE = 0.12
# In the logarithm of the tree's length.
_SCALE_STEPS = 1.5, 0.4


def tree_sweep(chain: Chain, *, lengths: bool = True, nni: bool = True, spr: bool = True, root: bool = True) -> None:
    state = chain.state
    priors = chain.model.priors
    sites = chain.sites()
    step = state.steps.get("lengths", chain.alignment.n_sites**-0.5)
    topology, moved, counts = chain.conditional.store(sites).tree_sweep(
        state.tree.topology,
        state.tree.lengths,
        sites.rates,
        chain.seed(),
        length_rate=chain.length_rate,
        max_length=priors.max_length,
        step=step * lengths,
        nni=nni,
        spr_chance=_SPR_CHANCE * spr,
        reroots=root and not chain.model.outgroup,
        keeps_root=bool(chain.model.outgroup),
        points=sites.points,
    )
    state.tree = BinaryTree(topology, moved)
    chain.known_statistics = None
    if old := state.breaks:
        state.breaks = Breaks(counts["edges"], counts["fractions"], old.log_modulators[counts["areas"] - 1], old.base)
    if lengths:
        chain.tune("lengths", step, counts["n_lengths"] / (2 * len(moved)))


def forget_histories(chain: Chain) -> None:
    """The next move that needs them draws them anew."""
    chain.known_statistics = None


def mean_length(chain: Chain) -> None:
    n = chain.n_branches
    total = float(chain.state.tree.lengths.sum())

    def log_density(mean: float) -> float:
        return -mean - n * math.log(mean) - total / mean

    chain.state.mean_length = chain.random_walk("mean_length", chain.state.mean_length, log_density, n=3)[0]


def scale(chain: Chain) -> None:
    """All lengths with their prior's mean, and the histories summed out. It serves where the data say little."""
    state = chain.state
    sites = chain.sites()

    def log_density(tree: BinaryTree, mean: float) -> float:
        return float(chain.conditional.site_log_likelihoods(sites, tree).sum()) - mean + math.log(mean)

    known = log_density(state.tree, state.mean_length)
    chain.known_statistics = None
    for step in _SCALE_STEPS:
        factor = chain.rng.lognormal(0, step)
        moved = state.tree.with_lengths(state.tree.lengths * factor), state.mean_length * factor
        if chain.accepts((found := log_density(*moved)) - known):
            state.tree, state.mean_length = moved
            known = found
