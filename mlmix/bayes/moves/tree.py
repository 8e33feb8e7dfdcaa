"""Moves of the topology and the branch lengths: NNI, SPR, and the scaling of the whole tree."""

from __future__ import annotations

import math

from mlmix.bayes.breaks import Breaks
from mlmix.bayes.chain import Chain
from mlmix.likelihood.binary_tree import BinaryTree

# The chance of an SPR at each arc of a sweep of the tree. SPR then takes about as long as the rest of the sweep.
_SPR_CHANCE = 0.12
# The step sizes of `scale`, in the logarithm of the tree's length.
_SCALE_STEPS = 1.5, 0.4


def tree_sweep(chain: Chain, *, lengths: bool = True, nni: bool = True, spr: bool = True, root: bool = True) -> None:
    """Walk once around the tree, and try a new length, an NNI and sometimes an SPR at each arc.

    A free root is moved first. csrc/mcmc/tree_sweep.h has the method, and the flags switch kinds of moves off.
    """
    state = chain.state
    priors = chain.model.priors
    sites = chain.sites()
    step = state.steps.get("lengths", chain.alignment.n_sites**-0.5)
    topology, moved, result = chain.conditional.store(sites).tree_sweep(
        state.tree.topology,
        state.tree.lengths,
        sites.rates,
        chain.seed(),
        length_rate=chain.length_rate,
        max_length=priors.max_length,
        step=step if lengths else 0.0,
        nni=nni,
        spr_chance=_SPR_CHANCE if spr else 0.0,
        reroots=root and not chain.model.outgroup,
        keeps_root=bool(chain.model.outgroup),
        points=sites.points,
    )
    state.tree = BinaryTree(topology, moved)
    chain.known_statistics = None
    if old := state.breaks:
        state.breaks = Breaks(result["edges"], result["fractions"], old.log_modulators[result["areas"] - 1], old.base)
    if lengths:
        chain.tune("lengths", step, result["n_lengths"] / (2 * len(moved)))


def forget_histories(chain: Chain) -> None:
    """Drop the histories' statistics, so that the next move that needs them draws new histories."""
    chain.known_statistics = None


def mean_length(chain: Chain) -> None:
    """Update the mean of the exponential prior on branch lengths."""
    n = chain.n_branches
    total = float(chain.state.tree.lengths.sum())

    def log_density(mean: float) -> float:
        return -mean - n * math.log(mean) - total / mean

    chain.state.mean_length = chain.random_walk("mean_length", chain.state.mean_length, log_density, n=3)[0]


def scale(chain: Chain) -> None:
    """Multiply all lengths and their prior's mean by one factor, with the histories summed out.

    It is needed where the data say little, as on the path to a marginal likelihood.
    """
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
