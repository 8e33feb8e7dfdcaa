"""Births, deaths and moves of break points, and moves of the root.

`move` judges proposals with the histories summed out, and `jumps_given_histories` is conditional on the histories.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mlmix._native.areas import move_areas
from mlmix.bayes.breaks import Breaks, draw_places, floored_exp
from mlmix.bayes.chain import Chain
from mlmix.bayes.moves.proposals import propose, weigh

# A proposal returns new break points and its log acceptance ratio without the likelihood, or None if it has none to
# offer.
Proposed = tuple[Breaks, float] | None
Proposal = Callable[[Chain, Breaks], Proposed]

_PROPOSALS_A_BRANCH = 10


def _log_likelihood(chain: Chain, breaks: Breaks) -> float:
    """Put these break points in the chain's state, and return the log-likelihood."""
    chain.state.breaks = breaks
    chain.known_statistics = None
    return float(chain.conditional.site_log_likelihoods(chain.sites(), chain.state.tree).sum())


def _point_above(chain: Chain, breaks: Breaks, point: int) -> int:
    """The point in whose area this break point lies."""
    tree = chain.state.tree
    table = tree.segments(breaks.points).table
    return int(table["area"][table["child"] == tree.topology.n_edges + 1 + point][0]) - 1


def _birth(chain: Chain, old: Breaks, fit: bool, upper: bool) -> tuple[Breaks, float]:
    """Propose a break point at a uniform place.

    The new modulator goes above the point if `upper` is true, and otherwise below it. The other side keeps the
    modulator that the area had.
    """
    (edge,), (fraction,) = draw_places(chain.state.tree.lengths, 1, chain.rng)
    point = len(old.edges)
    neutral = old.with_point(edge, fraction, old.log_modulators[0])
    above = _point_above(chain, neutral, point)
    return propose(chain, neutral.with_modulator(point, old.log_modulators[above]), above if upper else point, fit)


def _death(chain: Chain, old: Breaks, fit: bool, upper: bool) -> tuple[Breaks, float]:
    """Propose to remove a break point, as the reverse of `_birth`."""
    point = int(chain.rng.integers(1, len(old.edges)))
    above = _point_above(chain, old, point)
    lost, kept = (above, point) if upper else (point, above)
    neutral = old.with_modulator(lost, old.log_modulators[kept])
    return neutral.without(point), -weigh(chain, neutral, lost, old.log_modulators[lost], fit)


def _jump(chain: Chain, old: Breaks, fit: bool) -> Proposed:
    grows, upper = chain.rng.random(2) < (0.5, 0.25)
    if not (grows or old.n_break_points):
        return None
    new, weight = (_birth if grows else _death)(chain, old, fit, upper)
    return new, weight + chain.log_count_prior[new.n_break_points] - chain.log_count_prior[old.n_break_points]


def fitted_jump(chain: Chain, old: Breaks, *, chance: float = 1) -> Proposed:
    """A birth or a death, with a new modulator that is fitted to its area."""
    return _jump(chain, old, True) if chain.rng.random() < chance else None


def prior_jump(chain: Chain, old: Breaks) -> Proposed:
    """A birth or a death, with a new modulator from the prior. This serves where the data say little."""
    return _jump(chain, old, False)


def _walked(chain: Chain, breaks: Breaks, point: int) -> Breaks:
    """Move a point a random distance along the tree. It takes either branch at a node, and turns round at a tip."""
    rng = chain.rng
    lengths = chain.state.tree.lengths
    ends = chain.state.tree.topology.ends
    arc = 2 * int(breaks.edges[point]) + int(rng.integers(2))
    along = abs(breaks.fractions[point] - arc % 2) * lengths[arc // 2]
    along += lengths.mean() * rng.exponential((0.1, 0.4, 1.2)[rng.integers(3)])
    while along >= lengths[arc // 2]:
        along -= lengths[arc // 2]
        others = [other for other in np.flatnonzero(ends == ends[arc]).tolist() if other != arc]
        arc = (others[rng.integers(2)] if others else arc) ^ 1
    return breaks.with_place(point, arc // 2, min(abs(along / lengths[arc // 2] - arc % 2), 1 - 2**-53))


def slide(chain: Chain, old: Breaks) -> Proposed:
    """Propose that a break point or the root moves along the tree, and keeps its modulator."""
    new = _walked(chain, old, point := int(chain.rng.integers(len(old.edges))))
    if point and chain.model.poisson and new.edges[point] == old.edges[point]:
        return None  # `jumps_given_histories` makes many such moves, without a likelihood
    return None if chain.model.outgroup and new.edges[0] != old.edges[0] else (new, 0.0)


def relocation(chain: Chain, old: Breaks, *, chance: float = 1) -> Proposed:
    """Propose a new place nearby for a break point, with a new modulator that is fitted there."""
    if not old.n_break_points or chain.rng.random() > chance:
        return None
    point = int(chain.rng.integers(1, len(old.edges)))
    before, after = (
        each.with_modulator(point, old.log_modulators[_point_above(chain, each, point)])
        for each in (old, _walked(chain, old, point))
    )
    new, weight = propose(chain, after, point, True)
    return new, weight - weigh(chain, before, point, old.log_modulators[point], True)


def jumps_given_histories(chain: Chain) -> None:
    """Make many cheap births, deaths and slides, given the histories. Classes must be Poisson.

    The histories' statistics are out of date afterwards, and are dropped.
    """
    state = chain.state
    old = chain.breaks
    draws = chain.statistics.draws
    assert draws is not None
    tree = state.tree
    table = state.tree.segments(old.points).table
    sites, segments = np.divmod(draws["cell"], len(table))
    fractions = np.append(np.zeros(len(tree.lengths) + 1), old.fractions)
    tops, bottoms = (
        np.where(table[end] > len(tree.lengths), fractions[table[end]], (table["arc"] + side) % 2)
        for side, end in enumerate(("parent", "child"))
    )
    places = (table["arc"] // 2 + tops)[segments] + draws["fraction"] * (bottoms - tops)[segments]
    order = np.argsort(places)
    prior = old.base, chain.log_count_prior
    drawn = places[order], state.classes[sites[order]], draws["after"][order], floored_exp(state.log_profiles)
    n_proposals = _PROPOSALS_A_BRANCH * chain.n_branches
    moved = move_areas(
        tree.topology, tree.lengths, drawn, prior, (*old.points, old.log_modulators), n_proposals, chain.seed()
    )
    state.breaks = Breaks(*moved, old.base)
    chain.known_statistics = None


def move(chain: Chain, *, proposals: Sequence[Proposal]) -> None:
    """Make one Metropolis-Hastings step for each proposal, with the histories summed out."""
    known = _log_likelihood(chain, old := chain.breaks)
    for proposal in proposals:
        if proposed := proposal(chain, old):
            found = _log_likelihood(chain, proposed[0])
            if chain.accepts(found - known + proposed[1]):
                old, known = proposed[0], found
    chain.state.breaks = old
