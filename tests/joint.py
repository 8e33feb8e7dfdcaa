"""The joint-distribution test of MCMC moves (Geweke 2004), on independent replicates.

A state comes from the prior and data from the state, both by the plain code here. Moves that keep the posterior then
leave the pair's distribution as it was, so no statistic of the pair changes on average.
"""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import p_values
import reference
import rooted

from mlmix._native.topology import Topology
from mlmix.bayes.breaks import Breaks
from mlmix.bayes.chain import TUNING_CYCLES, Chain
from mlmix.bayes.model import AVERAGED
from mlmix.bayes.moves import (
    allocation,
    break_point_spr,
    classes,
    closing_moves,
    matrix,
    modulators,
    points,
    rates,
    round_moves,
    tree,
)
from mlmix.bayes.outgroup import edge_of
from mlmix.bayes.prior_settings import read_settings, with_settings
from mlmix.bayes.state import ChainState
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.alignment import Alignment
from mlmix.data.recoding import alphabet_of
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.models.strings import parse_model

N_TAXA, N_SITES = 5, 7
N_REPLICATES = 80  # at a test's first look
MOST_Z = 4.5  # for a check that takes only one look
PAPER, ROOTED = " 2004", " on a,b"
# A model that ends in "/4" is for the recoding with that many states. Those of 3 and 9 leave a kernel's states unused.
_SCHEMES = None, "SR4", "SR6", "ADEGNPST,CHKQRW,FILMVY", "AST,CW,DE,FY,GN,HQ,ILV,KR,MP"
ALPHABETS = {alphabet.n_states: alphabet for alphabet in map(alphabet_of, _SCHEMES)}

MODELS = [
    *("WAG+G4", "JTT+FO+I+G4", "Poisson+FO+Gc", "LG+R3", "UL3+G4", "EX2+I", "UL2+Gc", "LG4X+I", "LG4M", "C10+FO"),
    *("GTR20+C10", "GTR+G4", "GTR{centre=Dayhoff,chi=20}", "AVERAGE+G4", "DPGTR{groups=3}+G4"),
    *("CAT", "CAT+I", "CAT-JTT+Gc", "CAT-GTR", "CAT{3}", "CAT-GTR{2}", "MAX", "MAX-LG"),
    *("BP", "CAT{3}+BP", "JTT+BP+I", "Poisson+FO+BP+Gc", "CAT{3}+BP" + ROOTED),
    *(name + PAPER for name in ("CAT", "CAT-JTT", "CAT-GTR", "CAT{3}", "MAX", "JTT", "GTR")),
    *("CAT/4", "CAT-GTR/4", "GTR+C10+I/4", "CAT-GTR/6", "CAT{3}/6", "GTR+G4/6", "CAT/3", "CAT-GTR/3", "CAT-LG/9"),
    *(f"CAT{PAPER}/4", f"CAT-GTR{PAPER}/6"),
]
CAT_KINDS = "CAT", "CAT-GTR", "CAT-JTT{3}", "CAT" + PAPER, "CAT-JTT" + PAPER, "CAT-GTR/6"
BP_KINDS, HELD = ("CAT{3}+BP", "BP"), "Poisson+BP" + ROOTED


def sweep_with(*kinds):
    """A sweep of the tree with only these kinds of moves. Its Gibbs SPRs are made often enough to show."""
    flags = {kind: kind in kinds for kind in ("lengths", "nni", "spr", "nearby", "root", "quick")}
    return partial(tree.tree_sweep, **flags, spr_chance=0.12)


# Each with the models in which it takes different paths.
MOVES = {
    "lengths": (sweep_with("lengths"), ("WAG+G4", "CAT" + PAPER, "BP")),
    "quick_sweep": (sweep_with("lengths", "nni", "quick"), ("CAT-GTR",)),
    "nni": (sweep_with("nni"), ("WAG+G4", "CAT", "CAT{3}+BP")),
    "spr": (sweep_with("spr"), ("WAG+G4", "CAT" + PAPER, *BP_KINDS, HELD)),
    "nearby_spr": (sweep_with("nearby"), ("WAG+G4", "CAT", "CAT-GTR", "CAT" + PAPER)),
    "root": (sweep_with("root"), BP_KINDS),
    "mean_length": (tree.mean_length, ("Poisson", "Poisson+BP", "Poisson mean_length=0.1")),
    "category_rates": (rates.category_rates, ("CAT+I", "LG+R3", "LG4X", "BP")),
    "gamma_rates": (rates.gamma_rates, ("CAT-JTT+Gc",)),
    "dirichlet_rates": (rates.dirichlet_rates, ("CAT-JTT" + PAPER,)),
    "reallocate": (classes.reallocate, (*CAT_KINDS, "CAT{3}+BP")),
    "reallocate_with_rates": (classes.reallocate_with_rates, ("CAT-GTR", "CAT-JTT{3}", "CAT-GTR+I", "CAT-GTR/6")),
    "collapsed": (partial(classes.move_in_groups, fewest_counts=0, splits=False), CAT_KINDS),
    "split_merge": (partial(classes.move_in_groups, collapsed=False), CAT_KINDS),
    "two_groups": (partial(classes.move_in_groups, fewest_counts=0, n_groups=2), (*CAT_KINDS[:3], "CAT{3}+BP")),
    "profiles": (classes.profiles, ("CAT", "CAT-GTR", "CAT" + PAPER, "MAX-JTT" + PAPER, "CAT{3}+BP")),
    "frequencies": (classes.frequencies, ("JTT+FO",)),
    "concentration": (classes.concentration, ("CAT", "CAT" + PAPER)),
    "base_distribution": (classes.base_distribution, ("CAT", "CAT-GTR", "CAT{3}+BP")),
    "exchangeabilities": (matrix.exchangeabilities, ("GTR{centre=WAG,chi=10}", "CAT-GTR" + PAPER)),
    "groups": (matrix.groups, ("DPGTR{groups=3}",)),
    "unscaled_exchangeabilities": (matrix.unscaled_exchangeabilities, ("CAT-GTR", "BP")),
    "overrelaxed": (partial(matrix.unscaled_exchangeabilities, fewest_changes=1), ("CAT-GTR/4", "CAT-GTR")),
    "exchange_scale": (matrix.exchange_scale, ("CAT-GTR", "BP")),
    "categories": (allocation.categories, ("CAT+I",)),
    "matrices": (allocation.matrices, ("AVERAGE+G4",)),
    "classes": (allocation.classes, ("UL3+Gc",)),
    "components": (allocation.components, ("UL3+I+G4", "LG4X")),
    "weights": (allocation.weights, ("UL3",)),
    "modulators": (modulators.modulators, BP_KINDS),
    "rebalance": (modulators.rebalance, BP_KINDS),
    "modulator_base": (modulators.modulator_base, ("BP",)),
    "fitted_jumps": (partial(points.move, proposals=[points.fitted_jump] * 2), BP_KINDS),
    "prior_jumps": (partial(points.move, proposals=[points.prior_jump] * 3), BP_KINDS),
    "slide": (partial(points.move, proposals=[points.slide] * 3), (*BP_KINDS, HELD)),
    "jumps_given_histories": (
        points.jumps_given_histories,
        ("CAT{3}+BP", "Poisson+FO+BP+Gc", "Poisson+BP max_break_points=1.5"),
    ),
    "spr_birth_death": (break_point_spr.spr_birth_death, (*BP_KINDS, HELD)),
    "scale": (tree.scale, ("JTT+G4", "CAT{3}+BP", "Poisson mean_length=0.1")),
    "spr_new_length": (break_point_spr.spr_new_length, (*BP_KINDS, HELD)),
    "spr_marginal_rates": (break_point_spr.spr_marginal_rates, (*BP_KINDS, HELD, "JTT+BP+I", "Poisson+FO+BP+Gc")),
    "relocate": (partial(points.move, proposals=[points.relocation]), BP_KINDS),
}
_STEPS = (
    "mean_length",
    "alpha",
    "odds",
    "stretch",
    "concentration",
    *(f"{n}{c}" for n in ("weight", "share") for c in range(4)),
)
_BREAK_PRIORS = {"modulator_bounds": (10.0, 80.0), "most_breaks_a_branch": 0.5}
_PUBLISHED = [parse_model(name) for name in AVERAGED]


def small_model(text):
    """With priors under which a few sites say something: short branches, few classes and uneven profiles."""
    if "=" in text.partition(" ")[2]:
        text, _, setting = text.rpartition(" ")
        return with_settings([small_model(text)], read_settings(setting))[0]
    if text.endswith(ROOTED):
        return replace(small_model(text.removesuffix(ROOTED)), outgroup=0b11)
    text, _, n_states = text.partition("/")
    priors = "lartillot2004" if text.endswith(PAPER) else "hierarchical"
    model = parse_bayesian(text.removesuffix(PAPER), priors, ALPHABETS[int(n_states or 20)])
    if text.endswith(PAPER):
        return replace(model, priors=replace(model.priors, max_length=0.8, concentration_bounds=(0.2, 4.0)))
    return replace(model, priors=replace(model.priors, base_bounds=(1.0, 8.0), concentration_rate=0.5, **_BREAK_PRIORS))


def restaurant(n, concentration, rng):
    tables = np.zeros(n, dtype=np.int32)
    for i, point in enumerate(rng.random(n) * (np.arange(n) + concentration)):
        tables[i] = tables[int(point)] if point < i else i
    return np.unique(tables, return_inverse=True)[1].astype(np.int32)


def log_dirichlet(shapes, rng):
    logs = np.log(rng.gamma(shapes + 1)) + np.log(rng.random(shapes.shape)) / shapes
    return logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)


def draw_classes(model, state, rng):
    priors, base = model.priors, model.base
    state.base = flat = np.ones(base.alphabet.n_states)
    if model.classes == "given":
        state.weights = rng.dirichlet(np.ones(base.n_classes)) if "weights" in base.free else base.weights
        state.classes = rng.choice(base.n_classes, N_SITES, p=state.weights).astype(np.int32)
        if "frequencies" in base.free:
            state.log_profiles[0] = log_dirichlet(flat, rng)
        return
    rate, bounds = priors.concentration_rate, priors.concentration_bounds
    state.concentration = rng.exponential(1 / rate) if rate else rng.uniform(*bounds)
    if model.classes == "fixed":
        drawn = rng.choice(model.n_classes, N_SITES, p=rng.dirichlet(np.ones(model.n_classes)))
        state.classes = np.unique(drawn, return_inverse=True)[1].astype(np.int32)
    else:
        state.classes = restaurant(N_SITES, state.concentration if model.classes == "process" else 1e99, rng)
    if priors.base_bounds:
        state.base = rng.uniform(*priors.base_bounds) * rng.dirichlet(flat)
    state.log_profiles = log_dirichlet(np.tile(state.base, (state.classes.max() + 1, 1)), rng)


def draw_rates(model, state, rng):
    base, values = model.base, state.rate_values
    n, alpha, invariant = base.site_rates.n_categories, base.site_rates.alpha, 0.0
    if "alpha" in base.free:
        alpha = values["alpha"] = 0.02 + rng.exponential()
    if "invariant" in base.free:
        invariant = rng.random()
        values["odds"] = invariant / (1 - invariant)
    if model.continuous:
        flat = model.priors.dirichlet_rates
        state.site_rates = N_SITES * rng.dirichlet(np.ones(N_SITES)) if flat else rng.gamma(alpha, 1 / alpha, N_SITES)
        return
    weights, speeds = np.full(n, 1 / n), reference.gamma_means(alpha, n) if alpha else np.ones(n)
    if "free_rates" in base.free:
        weights, shares = rng.exponential(size=(2, n))
        values |= {f"{name}{c}": x[c] for c in range(n) for name, x in (("weight", weights), ("share", shares))}
        weights, speeds = weights / weights.sum(), shares / shares.sum() / (weights / weights.sum())
    categories = rng.choice(n, N_SITES, p=weights)
    state.site_rates = speeds[categories] * (rng.random(N_SITES) >= invariant) / (1 - invariant)
    state.classes = categories.astype(np.int32) if base.paired else state.classes


def draw_breaks(model, state, rng):
    """The root joins an edge of a rooted tree's two, whose lengths are exponential."""
    lengths, priors = state.tree.lengths.copy(), model.priors
    root, extra = rng.integers(len(lengths)), rng.exponential(state.mean_length)
    root = edge_of(state.tree.topology, model.outgroup) if model.outgroup else root
    lengths[root] += extra
    n = rng.poisson(rng.uniform(0, priors.most_breaks or priors.most_breaks_a_branch * (2 * N_TAXA - 2)))
    edges = np.append(root, rng.choice(len(lengths), n, p=lengths / lengths.sum())).astype(np.int32)
    base = rng.uniform(*priors.modulator_bounds) * rng.dirichlet(np.ones(20))
    logs = log_dirichlet(np.tile(base, (n + 1, 1)), rng)
    state.breaks = Breaks(edges, np.append(extra / lengths[root], rng.random(n)), logs, base)
    state.tree = state.tree.with_lengths(lengths)


def draw_state(model, rng):
    edges, mean = reference.random_edges(N_TAXA, rng), rng.exponential(model.priors.length_scale)
    while model.outgroup and edge_of(Topology(edges), model.outgroup) is None:
        edges = reference.random_edges(N_TAXA, rng)
    bound = model.priors.max_length
    lengths = rng.exponential(mean, len(edges)) if bound == np.inf else rng.uniform(0, bound, len(edges))
    state = ChainState(
        BinaryTree(Topology(edges), lengths), None, None, np.log(model.base.profiles), model.base.weights, {}
    )
    state.mean_length, state.cycle, state.steps = (
        mean,
        TUNING_CYCLES,
        dict.fromkeys(_STEPS, 1.0) | {"exchange_scale": 0.15},
    )
    draw_classes(model, state, rng)
    draw_rates(model, state, rng)
    if model.matrix == "free":
        state.log_exchangeabilities = log_dirichlet(model.shapes, rng) + np.log(rng.gamma(model.shapes.sum()))
    if model.matrix == "grouped":
        state.groups = restaurant(190, model.group_concentration, rng)
        state.log_exchangeabilities = np.log(rng.exponential(size=190))[state.groups]
    if model.matrix == "average":
        state.matrix = int(rng.integers(len(AVERAGED)))
    if model.break_points:
        draw_breaks(model, state, rng)
    return state


def hung(state):
    """The nodes with parents first, each one's (child, branch) pairs, and the branches' lengths and areas."""
    return _hung(state.tree, state.breaks)


@lru_cache(maxsize=1)
def _hung(tree, breaks):
    edges, lengths = tree.topology.ends.reshape(-1, 2), tree.lengths
    if breaks:
        return rooted.cut(edges, lengths, breaks.edges, breaks.fractions)
    return *reference.hang(edges, N_TAXA), lengths, np.zeros(len(lengths), int)


def transitions(model, state):
    """The sites' profiles at the root, and their matrices on each branch."""
    _, _, lengths, areas = hung(state)
    if not state.breaks:
        return stationary_transitions(model, state, state.log_profiles, lengths)
    matrices = np.empty((len(lengths), N_SITES, 20, 20))
    for area, logs in enumerate(state.log_profiles + state.breaks.log_modulators[:, None], start=1):
        logs = logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)
        matrices[areas == area] = stationary_transitions(model, state, logs, lengths[areas == area])[1]
    return np.maximum(np.exp(state.log_profiles), 1e-10)[state.classes], matrices


def stationary_transitions(model, state, log_profiles, lengths):
    base, profiles = model.base, np.maximum(np.exp(log_profiles), 1e-10)[state.classes]
    triangles = base.exchangeabilities[state.classes if model.classes == "given" else [0]]
    triangles = triangles / triangles.mean(axis=1, keepdims=True)
    if model.matrix == "average":
        triangles, profiles = (
            _PUBLISHED[state.matrix].exchangeabilities,
            _PUBLISHED[state.matrix].profiles[state.classes],
        )
    if state.log_exchangeabilities is not None:
        triangles = np.exp(state.log_exchangeabilities)[None]
    n = profiles.shape[1]
    roots, symmetric = np.sqrt(profiles), np.zeros((len(triangles), n, n))
    symmetric[:, *np.tril_indices(n, -1)] = triangles
    symmetric = symmetric + symmetric.swapaxes(1, 2)
    leaving = np.sum(symmetric * profiles[:, None], axis=2)
    values, vectors = np.linalg.eigh(symmetric * roots[:, None] * roots[:, :, None] - leaving[:, :, None] * np.eye(n))
    speeds = state.site_rates / (np.sum(leaving * profiles, axis=1) if model.normalised else 1)
    if model.classes == "given" and not base.paired:
        speeds = speeds * base.class_rates[state.classes] / (state.weights @ base.class_rates)
    changes = np.expm1(np.minimum(values, 0) * speeds[:, None] * lengths[:, None, None])
    left, right = vectors / roots[:, :, None], (vectors * roots[:, :, None]).swapaxes(1, 2)
    return profiles, np.maximum((left * changes[:, :, None]) @ right + np.eye(n), 0)


def simulate(state, profiles, matrices, rng):
    def draw(rows):
        sums = rows.cumsum(axis=1)
        return np.sum(sums < sums[:, -1:] * rng.random((len(rows), 1)), axis=1)

    order, children, *_ = hung(state)
    states = {order[0]: draw(profiles)}
    for node in order:
        for child, edge in children[node]:
            states[child] = draw(matrices[edge, np.arange(N_SITES), states[node]])
    return blurred(np.array([states[tip] for tip in range(N_TAXA)]), rng, profiles.shape[1])


def blurred(codes, rng, n_states=20):
    """With gaps, and with the last taxon's residues made ambiguous where they can be."""
    coarse, pairs = np.arange(n_states), ALPHABETS[n_states].ambiguities
    for code, pair in enumerate(pairs, 23 - len(pairs)):
        if coarse[list(pair)].max() < n_states:  # overlapping pairs would make a code say more than its states
            coarse[list(pair)] = code
    codes[-1] = coarse[codes[-1]]
    return np.where(rng.random(codes.shape) < 0.1, 23, codes).astype(np.uint8)


def pruned(state, profiles, matrices, tips):
    """Likelihoods by site and pattern, from the states that each tip allows, by site, state and pattern."""
    order, children, *_ = hung(state)
    inside = dict(enumerate(tips))
    for node in reversed(order):
        for child, edge in children[node]:
            inside[node] = inside.get(node, 1) * (matrices[edge] @ inside[child])
    return np.sum(inside[order[0]] * profiles[:, :, None], axis=1)


def with_noise(codes, blur, rng):
    """Data for tips with this blur: each residue is replaced by a random one with some chance. The last row is gaps."""
    replaced = (codes < 20) & (rng.random(codes.shape) < 20 * blur / (1 + 19 * blur))
    codes = np.where(replaced, rng.integers(20, size=codes.shape), codes).astype(np.uint8)
    codes[-1] = 23
    return codes


def site_likelihoods(state, profiles, matrices, codes, blur=0.0):
    n_states = profiles.shape[1]
    allowed = reference.ALLOWED if n_states == 20 else ALPHABETS[n_states].state_sets
    tips = np.where(allowed[codes[:N_TAXA]], 1.0, blur)
    return pruned(state, profiles, matrices, tips[..., None])[:, 0]


def log_likelihood(state, profiles, matrices, codes, blur=0.0):
    return np.log(site_likelihoods(state, profiles, matrices, codes, blur)).sum()


def statistics(state, fit):
    ends, lengths, logs = state.tree.topology.ends, state.tree.lengths, state.log_profiles[state.classes]
    tips = np.argsort(ends)[:N_TAXA]
    found = {
        "log likelihood": fit,
        "length": np.log(lengths.sum()),
        "shortest": np.log(lengths.min() / lengths.sum()),
        "tips' share": lengths[tips // 2].sum() / lengths.sum(),
        "cherry": float(ends[tips[0] ^ 1] == ends[tips[1] ^ 1]),
        "last cherry": float(ends[tips[-2] ^ 1] == ends[tips[-1] ^ 1]),
        "mean length": np.log(state.mean_length),
        "mean rate": np.log1p(state.site_rates).mean(),
        "fastest": np.log1p(state.site_rates.max()),
        "classes": len(set(state.classes.tolist())),
        "first class": np.mean(state.classes == state.classes[0]),
        "weight": state.weights[0] + state.weights[state.classes].mean() if len(state.weights) > 1 else 0,
        "peak": np.exp(logs).max(axis=1).mean(),
        "rare residues": np.log(-np.median(logs)),
        "concentration": np.log(state.concentration),
        "base": np.log(state.base.sum()),
        "base's peak": state.base.max() / state.base.sum(),
        "matrix": state.matrix,
        **{name: np.log(value) for name, value in state.rate_values.items()},
    }
    if state.log_exchangeabilities is not None:
        total = np.logaddexp.reduce(state.log_exchangeabilities)
        shares = np.exp(state.log_exchangeabilities - total)
        found |= {"scale": total, "largest exchange": np.log(shares.max()), "evenness": np.sqrt(shares).sum()}
        found["groups"] = len(set(shares.tolist()))
    if breaks := state.breaks:
        _, _, segments, areas = hung(state)
        shares, held = np.exp(breaks.log_modulators), np.bincount(areas, segments)[1:] / lengths.sum()
        found |= {
            "break points": len(breaks.edges),
            "root's edge": np.log(lengths[breaks.edges[0]] / lengths.sum()),
            "root on a tip's edge": float(breaks.edges[0] in tips // 2),
            "root's fraction": abs(breaks.fractions[0] - 0.5),
            "points' edges": np.log(lengths[breaks.edges] / lengths.sum()).mean(),
            "points' fractions": abs(breaks.fractions - 0.5).mean(),
            "root's area": held[0],
            "largest area": held.max(),
            "modulators' peak": held @ shares.max(axis=1),
            "modulators' distance": abs(shares - breaks.base / breaks.base.sum()).mean(),
            "modulated peak": held @ (shares @ np.exp(logs).T).mean(axis=1),
            "modulator base": np.log(breaks.base.sum()),
            "modulator base's peak": breaks.base.max() / breaks.base.sum(),
        }
    return found


def copy_of(state):
    """Moves replace a state's arrays and never change them, so only its dictionaries need copies."""
    return replace(state, rate_values=dict(state.rate_values), steps=dict(state.steps))


@lru_cache(maxsize=16)
def _replicates(text, n_replicates, blur, seed):
    """States from the prior, each with its data and its statistics. The tests of one model share them."""
    model, rng, found = small_model(text), np.random.default_rng([seed, 1]), []
    for _ in range(n_replicates):
        state = draw_state(model, rng)
        process = transitions(model, state)
        codes = simulate(state, *process, rng)
        codes = with_noise(codes, blur, rng) if blur else codes
        found.append((state, codes, statistics(state, log_likelihood(state, *process, codes, blur))))
    return found


def z_scores(text, moves=None, *, n_replicates, n_steps=4, with_data=True, blur=0.0, seed=1, threads=1):
    """For each statistic that the moves change, and for its spread. By default the moves are a model's own."""
    model, rng, rows = small_model(text), np.random.default_rng([seed, 2]), []
    moves, names = moves or round_moves(model, True) + closing_moves(model), tuple("abcde")
    for start, codes, before in _replicates(text, n_replicates, blur, seed):
        if not with_data:
            codes, before = np.full_like(codes, 23), before | {"log likelihood": 0.0}
        state = copy_of(start)
        chain = Chain(model, Alignment(names, codes, model.base.alphabet), state, rng, threads)
        chain.conditional.blur = blur
        for move in moves * n_steps:
            move(chain)
            if len(moves) == 1:
                chain.known_statistics = None
        fit = log_likelihood(state, *transitions(model, state), codes, blur) if with_data else 0.0
        rows.append([list(before.values()), list(statistics(state, fit).values())])
    return changes_in(before, rows)


def trial_scores(trial, text, moves=None, *, n_replicates=N_REPLICATES, **options):
    """The z scores for a trial's present look."""
    return z_scores(text, moves, n_replicates=trial.size(n_replicates), seed=trial.common_seed, **options)


def compare(trial, scores):
    """After reversible moves, each change is as likely as its opposite. A sequence of such moves is close to that."""
    trial.expect("the moves change something", bool(scores))
    for name, z in scores.items():
        trial.compare(f"{name} (z = {z:.1f})", p_values.symmetric(z))


def expect_rejection(trial, scores):
    trial.expect_rejection(f"the mistake, with {worst(scores)},", p_values.symmetric(list(scores.values())))


def changes_in(names, rows):
    """As z scores. Each row has the statistics before and after."""
    values = np.array(rows)
    assert np.isfinite(values).all()
    scores = {}
    for kind, each in ("", values), ("spread of ", abs(values - np.median(values, axis=(0, 1)))):
        for name, changes in zip(names, (each[:, 1] - each[:, 0]).T, strict=True):
            if abs(changes).max() > 1e-6:
                scores[kind + name] = changes.sum() / np.sqrt(changes @ changes)
    return scores


def worst(scores):
    """It fails if nothing moved."""
    return max((abs(z), name) for name, z in scores.items())
