"""Moves of the topology and the branch lengths: NNI, SPR, and the scaling of the whole tree."""

from __future__ import annotations

import math

from mlmix.bayes.breaks import Breaks
from mlmix.bayes.chain import Chain
from mlmix.likelihood.binary_tree import BinaryTree

# The chance of a Gibbs SPR at each arc of a sweep of the tree. On a tree with points, it takes about as long as the
# rest of the sweep. Elsewhere nearby moves do most of its work, and it is left with the jumps across valleys.
_SPR_CHANCE_WITH_POINTS = 0.12
_SPR_CHANCE = 0.015
# The chance of a nearby SPR. Where the data allow so many places that these moves compute more than _NEARBY_MESSAGES
# for each edge, it is tuned down.
_NEARBY_CHANCE = 0.4
_NEARBY_MESSAGES = 6
_NEARBY_SLACK = 1.0
# The step sizes of `scale`, in the logarithm of the tree's length.
_SCALE_STEPS = 1.5, 0.4


def tree_sweep(
    chain: Chain,
    *,
    lengths: bool = True,
    nni: bool = True,
    spr: bool = True,
    nearby: bool = True,
    root: bool = True,
    quick: bool = False,
    spr_chance: float = _SPR_CHANCE,
) -> None:
    """Walk once around the tree, and try a new length, an NNI and sometimes an SPR at each arc.

    A free root is moved first. csrc/mcmc/tree_sweep.h has the method, and the flags switch kinds of moves off. A quick
    sweep proposes lengths only for inner branches, which are those that hold the topology.
    """
    state = chain.state
    priors = chain.model.priors
    sites = chain.sites()
    step = state.steps.get("lengths", chain.alignment.n_sites**-0.5)
    nearby_chance = min(state.steps.get("nearby", 1.0), _NEARBY_CHANCE) if nearby and not state.breaks else 0.0
    topology, moved, result = chain.conditional.store(sites).tree_sweep(
        state.tree.topology,
        state.tree.lengths,
        sites.rates,
        chain.seed(),
        length_rate=chain.length_rate,
        max_length=priors.max_length,
        step=step if lengths else 0.0,
        is_quick=quick,
        nni=nni,
        spr_chance=(_SPR_CHANCE_WITH_POINTS if state.breaks else spr_chance) if spr else 0.0,
        nearby_chance=nearby_chance,
        slack=_NEARBY_SLACK,
        reroots=root and not chain.model.outgroup,
        keeps_root=bool(chain.model.outgroup),
        points=sites.points,
    )
    state.tree = BinaryTree(topology, moved)
    chain.known_statistics = None
    if old := state.breaks:
        state.breaks = Breaks(result["edges"], result["fractions"], old.log_modulators[result["areas"] - 1], old.base)
    if lengths and not quick:
        chain.tune("lengths", step, result["n_lengths"] / (2 * len(moved)))
    if nearby_chance:
        chain.adjust(
            "nearby", nearby_chance, max(1 - result["n_nearby_messages"] / (_NEARBY_MESSAGES * len(moved)), -1)
        )


def forget_histories(chain: Chain) -> None:
    """Drop the histories' statistics, so that the next move that needs them draws new histories."""
    chain.known_statistics = None


def mean_length(chain: Chain) -> None:
    """Update the mean of the exponential prior on branch lengths."""
    n = chain.n_branches
    total = float(chain.state.tree.lengths.sum())

    def log_density(mean: float) -> float:
        return -mean / chain.model.priors.length_scale - n * math.log(mean) - total / mean

    chain.state.mean_length = chain.random_walk("mean_length", chain.state.mean_length, log_density, n=3)[0]


def scale(chain: Chain) -> None:
    """Multiply all lengths and their prior's mean by one factor, with the histories summed out.

    It is needed where the data say little, as on the path to a marginal likelihood.
    """
    state = chain.state
    sites = chain.sites()

    def log_density(tree: BinaryTree, mean: float) -> float:
        log_prior = math.log(mean) - mean / chain.model.priors.length_scale
        return float(chain.conditional.site_log_likelihoods(sites, tree).sum()) + log_prior

    known = log_density(state.tree, state.mean_length)
    chain.known_statistics = None
    for step in _SCALE_STEPS:
        factor = chain.rng.lognormal(0, step)
        moved = state.tree.with_lengths(state.tree.lengths * factor), state.mean_length * factor
        if chain.accepts((found := log_density(*moved)) - known):
            state.tree, state.mean_length = moved
            known = found
