"""The moves of a chain, and the order in which a cycle makes them.

Each move takes a chain and leaves its posterior invariant, so moves compose in any order. NNI and SPR are in `tree`,
and the further SPR moves of models with break points are in `break_point_spr`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from mlmix.bayes.chain import Chain
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.moves import allocation, break_point_spr, classes, contacts, matrix, modulators, points, rates, tree

Move = Callable[[Chain], None]

_HISTORIES_A_ROUND = 3
_POINT_PROPOSALS: list[points.Proposal] = [*[points.slide] * 3, partial(points.relocation, chance=0.2)]
_JUMPS: list[points.Proposal] = [points.fitted_jump, points.prior_jump, points.prior_jump]
# Under Poisson classes, `jumps_given_histories` makes thirty times as many births and deaths in the same time as the
# proposals above, so it replaces most of them.
_POISSON_JUMPS: list[points.Proposal] = [partial(points.fitted_jump, chance=0.3)]


def round_moves(model: BayesianModel, free_topology: bool) -> list[Move]:
    """The moves of one round: a sweep of the tree, and then the moves that are conditional on the histories.

    Classes and groups of exchangeabilities mix slowly. So the second part is repeated on new histories where the sweep
    of the tree costs more, or has less to do.
    """
    moves = moves_given_histories(model)
    sweep = partial(tree.tree_sweep, nni=free_topology, spr=free_topology, nearby=free_topology)
    if model.potential:
        return [contacts.histories, contacts.lengths, *moves]
    if draws_rates_with_classes(model):
        # The histories hold these the most, and the classes in turn hold the topology.
        held = classes.reallocate_with_rates, classes.profiles, matrix.unscaled_exchangeabilities
        moves += [tree.forget_histories, *filter(held.__contains__, moves)] * (_HISTORIES_A_ROUND - 1)
        moves += [partial(sweep, quick=True), *moves] if free_topology else []
    elif model.matrix == "grouped" or (model.mixes and not (model.poisson and free_topology)):
        moves += [tree.forget_histories, *moves] * (_HISTORIES_A_ROUND - 1)
    if model.break_points:
        jumps = _POISSON_JUMPS if model.poisson else _JUMPS
        moves.append(partial(points.move, proposals=[*_POINT_PROPOSALS, *jumps]))
        if free_topology:
            moves += [
                partial(break_point_spr.spr_birth_death, chance=0.5),
                partial(break_point_spr.spr_new_length, chance=0.25),
                break_point_spr.spr_marginal_rates,
            ]
    return [sweep, *moves]


def draws_rates_with_classes(model: BayesianModel) -> bool:
    """Whether the sites' rate categories and their classes hold each other, as they do under CAT-GTR."""
    return model.mixes and not (model.poisson or model.normalised or model.continuous or model.break_points)


def moves_given_histories(model: BayesianModel) -> list[Move]:
    """The moves that are conditional on one shared draw of the substitution histories."""
    mixes = model.mixes
    free = model.base.free
    wanted: list[tuple[Move, bool]] = [
        (tree.mean_length, model.priors.has_mean_length),
        (rates.dirichlet_rates, model.priors.dirichlet_rates),
        (rates.gamma_rates, model.continuous and not model.priors.dirichlet_rates),
        (rates.category_rates, not model.continuous),
        (classes.reallocate_with_rates if draws_rates_with_classes(model) else classes.reallocate, mixes),
        (classes.move_in_groups, mixes),
        (classes.concentration, model.classes == "process"),
        (classes.base_distribution, model.has_free_base),
        (
            classes.profiles,
            model.classes != "given" and not (model.has_free_base and model.poisson),
        ),
        (classes.profiles, mixes and model.break_points),
        (classes.frequencies, "frequencies" in free and not (model.break_points or model.potential)),
        (contacts.frequencies, "frequencies" in free and model.potential is not None),
        (contacts.beta, model.potential is not None and model.potential.beta is None),
        (modulators.modulators, model.break_points),
        (modulators.rebalance, model.break_points and (mixes or "frequencies" in free)),
        (modulators.modulator_base, model.break_points),
        (points.jumps_given_histories, model.break_points and model.poisson),
        (matrix.unscaled_exchangeabilities, model.matrix == "free" and not model.normalised),
        (matrix.exchange_scale, model.matrix == "free" and not model.normalised),
        (matrix.exchangeabilities, model.matrix == "free" and model.normalised),
        (matrix.groups, model.matrix == "grouped"),
    ]
    return [move for move, applies in wanted if applies]


def closing_moves(model: BayesianModel) -> list[Move]:
    """The moves that end a cycle.

    The last one sums the likelihood over the choices that it draws from, which gives the cycle's log-likelihood.
    """
    if model.potential:
        return [contacts.record]
    if model.matrix == "average":
        return [allocation.matrices]
    if model.base.n_classes == 1:
        return [allocation.categories]
    last = allocation.classes if model.continuous else allocation.components
    return [allocation.weights, last] if "weights" in model.base.free else [last]
