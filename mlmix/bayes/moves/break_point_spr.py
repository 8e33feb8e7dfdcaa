"""SPR moves for models with break points.

Each moves a subtree together with something that would otherwise hold it back: a break point, the length of its branch,
or the sites' rates.

Lineages that converge in composition share a break point while they are joined, and need one each to be parted. Neither
the SPR nor the birth of a break point is likely to be accepted alone. So a birth or a death is judged with the
subtree's place summed out, and the place is then drawn by the Gibbs step of csrc/mcmc/spr.h. Without a break point of
its own, the subtree can only take places within one area, whose point is called its host.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.breaks import Breaks, draw_places
from mlmix.bayes.chain import Chain
from mlmix.bayes.moves import allocation
from mlmix.bayes.moves.proposals import propose, weigh
from mlmix.likelihood.binary_tree import BinaryTree

# A subtree that leaves a shared stem needs a longer branch. The factor on its length is log-normal, with these
# parameters.
_GROWTH_MEAN = 0.1
_GROWTH_SD = 0.2
# The branches that `spr_marginal_rates` draws in one round.
_LONG_BRANCH_TRIES = 2
# A drawn branch always moves if it is this many times as long as the mean, and otherwise with a chance in proportion.
_LONG = 8


class _Placement(NamedTuple):
    tree: BinaryTree
    breaks: Breaks
    log_total_weight: float = 0.0
    moved: bool = False


def _gibbs_spr(
    chain: Chain, start: _Placement, arc: int, seed: int, area: int = 0, *, sums_rates: bool = False
) -> _Placement:
    """Draw a new place for the subtree behind `arc`, within `area` unless that is zero.

    Two calls with the same seed consider the same candidate places.
    """
    chain.state.breaks = start.breaks
    tree = start.tree
    sites = chain.sites(1.0 if sums_rates else None)
    held = bool(chain.model.outgroup)
    categories = chain.categories(chain.state.rate_values) if sums_rates else None
    topology, lengths, result = chain.conditional.store(sites).tree_sweep(
        tree.topology,
        tree.lengths,
        sites.rates,
        seed,
        keeps_root=held,
        points=sites.points,
        only_arc=arc,
        only_area=area,
        categories=categories and (categories[0][:, 0], categories[1][:, 0]),
    )
    breaks = replace(start.breaks, edges=result["edges"], fractions=result["fractions"])
    return _Placement(BinaryTree(topology, lengths), breaks, result["log_total_weight"], result["n_spr"] > 0)


def _rising(tree: BinaryTree, breaks: Breaks, edge: int) -> tuple[int, int]:
    """The edge's arc that points towards the root, and the point in whose area the edge's upper end lies."""
    table = tree.segments(breaks.points).table
    top = table[table["arc"] // 2 == edge][-1]
    return int(top["arc"]) ^ 1, int(top["area"]) - 1


def _host_chances(breaks: Breaks, point: int) -> Floats:
    """The chance that each point is proposed as the host of the subtree below `point`.

    The chances fall with the rank of the distance between the two modulators.
    """
    distances = np.sum((np.exp(breaks.log_modulators / 2) - np.exp(breaks.log_modulators[point] / 2)) ** 2, axis=1)
    distances[point] = math.inf
    weights = (1 + np.sum(distances[:, None] > distances, axis=1)) ** -2.0 * np.isfinite(distances)
    return weights / weights.sum()


def _with_growth(tree: BinaryTree, edge: int, factor: float) -> BinaryTree:
    return tree.with_lengths(tree.lengths * np.where(np.arange(len(tree.lengths)) == edge, factor, 1))


def _log_of_birth(chain: Chain, short: BinaryTree, factor: float, breaks: Breaks, point: int, arc: int) -> float:
    """The terms of a birth's log acceptance ratio that come from the priors, the Jacobian and the proposed place.

    The birth leads from the tree `short`, which lacks the point, to a tree with these `breaks`.
    """
    n = breaks.n_break_points
    total = float(short.lengths.sum())
    gain = (factor - 1) * short.lengths[arc // 2]
    of_count = chain.log_count_prior[n] - chain.log_count_prior[n - 1]
    of_lengths = 2 * math.log(factor) - n * math.log1p(gain / total) - chain.length_rate * gain
    from_top = abs(breaks.fractions[point] - (arc ^ 1) % 2)
    return float(of_count + of_lengths + math.log(2 * math.sqrt(max(from_top, 1e-300))))


def _part(chain: Chain, old: _Placement, factor: float) -> tuple[_Placement, float]:
    """Propose a break point on a subtree's branch, and a place in any area. Also return the log acceptance ratio."""
    (edge,), (root,) = draw_places(old.tree.lengths, 1, chain.rng)
    if edge in old.breaks.edges:
        return old, 0.0
    arc, host = _rising(old.tree, old.breaks, edge)
    point = len(old.breaks.edges)
    seed = chain.seed()
    fraction = min(abs(root**2 - (arc ^ 1) % 2), 1 - 2**-53)
    neutral = old.breaks.with_point(edge, fraction, old.breaks.log_modulators[host])
    before = _gibbs_spr(chain, _Placement(old.tree, neutral), arc, seed, host + 1)
    breaks, weight = propose(chain, neutral, point, True)
    after = _gibbs_spr(chain, _Placement(_with_growth(old.tree, edge, factor), breaks), arc, seed)
    weight += _log_of_birth(chain, old.tree, factor, breaks, point, arc) + math.log(_host_chances(breaks, point)[host])
    return after, after.log_total_weight - before.log_total_weight + weight


def _join(chain: Chain, old: _Placement, factor: float) -> tuple[_Placement, float]:
    """Propose the reverse of `_part`: a subtree loses its break point, and moves into a host's area."""
    breaks = old.breaks
    point = int(chain.rng.integers(1, len(old.breaks.edges)))
    if np.count_nonzero(breaks.edges == (edge := int(breaks.edges[point]))) > 1:
        return old, 0.0
    chances = _host_chances(breaks, point)
    arc = _rising(old.tree, breaks, edge)[0]
    seed = chain.seed()
    host = int(chain.rng.choice(len(chances), p=chances))
    short = _with_growth(old.tree, edge, 1 / factor)
    before = _gibbs_spr(chain, old, arc, seed)
    after = _gibbs_spr(
        chain, _Placement(short, breaks.with_modulator(point, breaks.log_modulators[host])), arc, seed, host + 1
    )
    if after.log_total_weight == -math.inf:
        return old, 0.0
    chain.state.tree = after.tree
    weight = weigh(chain, after.breaks, point, breaks.log_modulators[point], True)
    weight += _log_of_birth(chain, short, factor, breaks, point, arc) + math.log(chances[host])
    return _Placement(
        after.tree, after.breaks.without(point)
    ), after.log_total_weight - before.log_total_weight - weight


def spr_birth_death(chain: Chain, *, chance: float = 1) -> None:
    """An SPR together with the birth or the death of a break point on the subtree's branch."""
    if chain.rng.random() > chance:
        return
    old = _Placement(chain.state.tree, chain.breaks)
    factor = chain.rng.lognormal(_GROWTH_MEAN, _GROWTH_SD)
    if (parts := chain.rng.random() < 0.5) or old.breaks.n_break_points:
        new, log_ratio = (_part if parts else _join)(chain, old, factor)
        kept = new if chain.accepts(log_ratio) else old
        chain.state.tree, chain.state.breaks = kept.tree, kept.breaks
        chain.known_statistics = None


def spr_new_length(chain: Chain, *, chance: float = 1) -> None:
    """An SPR in which the subtree keeps its break points, and its branch gets a new length.

    Branches are chosen in proportion to their lengths.
    """
    if chain.rng.random() > chance:
        return
    old = _Placement(chain.state.tree, chain.breaks)
    factor = chain.rng.lognormal(0, _GROWTH_SD)
    (edge,), _ = draw_places(old.tree.lengths, 1, chain.rng)
    if edge == old.breaks.edges[0]:
        return
    arc = _rising(old.tree, old.breaks, edge)[0]
    seed = chain.seed()
    gain = (factor - 1) * old.tree.lengths[edge]
    before = _gibbs_spr(chain, old, arc, seed)
    after = _gibbs_spr(chain, old._replace(tree=_with_growth(old.tree, edge, factor)), arc, seed)
    log_ratio = (2 + np.count_nonzero(old.breaks.edges == edge)) * math.log(factor) - chain.length_rate * gain
    log_ratio -= len(old.breaks.edges) * math.log1p(gain / old.tree.lengths.sum())
    accepted = chain.accepts(after.log_total_weight - before.log_total_weight + log_ratio)
    kept = after if accepted else before
    chain.state.tree, chain.state.breaks = kept.tree, kept.breaks
    chain.known_statistics = None


def spr_marginal_rates(chain: Chain) -> None:
    """SPR moves of long branches, with the sites' rate categories summed out if there are any.

    Rates that were drawn with the subtree in one place would otherwise rule out distant places.
    """
    state = chain.state
    moved = False
    for _ in range(_LONG_BRANCH_TRIES):
        old = _Placement(state.tree, chain.breaks)
        lengths = state.tree.lengths
        (edge,), (uniform,) = draw_places(lengths, 1, chain.rng)
        if edge != old.breaks.edges[0] and uniform * _LONG * lengths.mean() < lengths[edge]:
            arc = _rising(old.tree, old.breaks, edge)[0]
            new = _gibbs_spr(chain, old, arc, chain.seed(), sums_rates=not chain.model.continuous)
            state.tree = new.tree
            state.breaks = new.breaks
            chain.known_statistics = None
            moved = moved or new.moved
    if moved and not chain.model.continuous:
        allocation.categories(chain)
