"""The state of a chain, which with its random generator decides all that it will draw, and the state it starts in."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np

from mlmix._native.topology import Topology
from mlmix._types import Floats, Ints
from mlmix.bayes.breaks import Breaks
from mlmix.bayes.model import AVERAGED, BayesianModel
from mlmix.bayes.outgroup import edge_of, with_outgroup
from mlmix.bayes.substitution_history import SubstitutionHistory
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import N_STATES
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.models.mixture import N_EXCHANGEABILITIES
from mlmix.models.published import load_definition
from mlmix.models.rates import SiteRates
from mlmix.run.checkpoint import State
from mlmix.search.tree_space import TreeSpace

# Even chains start with a class for each site, up to this many. More would only slow their first cycles.
_MOST_STARTING_CLASSES = 1000
_SHUFFLED_BRANCHES = 0.2
_CONSERVED_SHARE = 0.8
_STARTING_MATRIX = "LG"
_STARTING_BREAK_POINTS = 6
_STARTING_MODULATOR_SHAPE = 10.0
_COMPOUND = "tree", "breaks", "beta", "history"
# The key under which chain files hold the substitution history. It is part of their format.
_STORED_HISTORY = "course"


@dataclass(eq=False)
class ChainState:
    """Moves replace these arrays and never change them in place, so anything derived from an array can be cached."""

    tree: BinaryTree  # with lengths in the model's own unit
    classes: Ints  # the class of each site
    site_rates: Floats
    log_profiles: Floats  # (classes, states)
    weights: Floats  # of the base model's classes
    # The free parameters of the rates: alpha, the odds of being invariant, and under +R each category's weight and its
    # proportion of the mean rate.
    rate_values: dict[str, float]
    mean_length: float = 0.1
    concentration: float = 1.0
    base: Floats = field(default_factory=lambda: np.ones(N_STATES))  # the shapes of the profiles' prior
    log_exchangeabilities: Floats | None = None  # if they are free
    groups: Ints | None = None  # the group of each exchangeability
    matrix: int = 0  # an index into AVERAGED
    breaks: Breaks | None = None
    beta: float = 0.0
    history: SubstitutionHistory | None = None  # under a contact potential
    cycle: int = 0
    steps: dict[str, float] = field(default_factory=dict)  # the step size of each tuned proposal

    def pack(self) -> State:
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _COMPOUND}
        if self.breaks:
            values["breaks"] = vars(self.breaks)
        if self.history:
            values |= {"beta": self.beta, _STORED_HISTORY: self.history.pack()}
        return values | {"steps": dict(self.steps), "ends": self.tree.topology.ends, "lengths": self.tree.lengths}

    @staticmethod
    def unpack(packed: State) -> ChainState:
        values = {each.name: packed[each.name] for each in fields(ChainState) if each.name not in _COMPOUND}
        values["steps"] = dict(packed["steps"])  # tuning changes them in place, and a checkpoint may hold the original
        breaks = (
            Breaks(**{name: np.array(each) for name, each in packed["breaks"].items()}) if "breaks" in packed else None
        )
        if _STORED_HISTORY in packed:
            values |= {"beta": packed["beta"], "history": SubstitutionHistory.unpack(packed[_STORED_HISTORY])}
        return ChainState(BinaryTree(Topology(packed["ends"]), packed["lengths"]), breaks=breaks, **values)


def rates_with(given: SiteRates, values: dict[str, float]) -> SiteRates:
    if "alpha" in values:
        given = replace(given, alpha=values["alpha"])
    if "odds" in values:
        given = replace(given, invariant=values["odds"] / (1 + values["odds"]))
    if "weight0" in values:
        weights = tuple(values[f"weight{c}"] for c in range(given.n_categories))
        rates = tuple(values[f"share{c}"] / weight for c, weight in enumerate(weights))
        given = replace(given, free_weights=weights, free_rates=rates)
    return given


def log_gamma_variates(rng: np.random.Generator, shapes: Floats) -> Floats:
    """Draw the logarithms of gamma variates, which stay finite where the variates themselves would underflow."""
    return np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes


def log_sum(logs: Floats, axis: int = -1) -> Floats:
    most = logs.max(axis=axis, keepdims=True)
    return np.log(np.exp(logs - most).sum(axis=axis)) + most.squeeze(axis)


def log_dirichlet(rng: np.random.Generator, shapes: Floats) -> Floats:
    logs = log_gamma_variates(rng, shapes)
    return logs - log_sum(logs)[..., None]


def _gather_conserved_sites(
    state: ChainState, alignment: Alignment, most_classes: int, rng: np.random.Generator
) -> None:
    """Give the sites that conserve one residue a class of their own, in up to half of a finite mixture's classes.

    A chain soon drops such a class if it is not needed, but can take thousands of cycles to find one that is.
    """
    counts = np.array([np.sum(alignment.codes == each, axis=0) for each in range(alignment.alphabet.n_states)])
    is_conserved = counts > _CONSERVED_SHARE * counts.sum(axis=0)
    residues = np.argsort(-is_conserved.sum(axis=1), kind="stable")[: most_classes // 2]
    classes, profiles = state.classes % (most_classes - len(residues)), list(state.log_profiles)
    for residue in residues:
        classes[is_conserved[residue]] = len(profiles)
        profiles.append(log_dirichlet(rng, 0.2 + 100 * (np.arange(len(counts)) == residue)))
    used, classes = np.unique(classes, return_inverse=True)
    state.classes, state.log_profiles = classes.astype(np.int32), np.array(profiles)[used]


def starting_state(
    model: BayesianModel, alignment: Alignment, topology: Topology | None, number: int, rng: np.random.Generator
) -> ChainState:
    """Draw a chain's first state. Chains start far apart, so that their agreement means something.

    Chains with odd numbers start simple, as with one class or no break points. Those with even numbers start complex.
    """
    base = model.base
    n_sites = alignment.n_sites
    tree = _starting_tree(alignment, topology, model.outgroup, rng)
    tree = tree.with_lengths(np.minimum(tree.lengths, model.priors.max_length))
    state = ChainState(tree, np.zeros(n_sites, np.int32), np.ones(n_sites), np.log(base.profiles), base.weights, {})
    state.base = np.ones(alignment.alphabet.n_states)
    state.rate_values = _starting_rates(model, rng)
    if model.classes != "given":
        many = min(n_sites, model.n_classes or _MOST_STARTING_CLASSES)
        n_classes = n_sites if model.classes == "sites" else 1 if number % 2 else many
        state.classes = np.arange(n_sites, dtype=np.int32) % n_classes
        state.log_profiles = log_dirichlet(rng, np.full((n_classes, alignment.alphabet.n_states), 5.0))
        if model.break_points and model.n_classes:
            _gather_conserved_sites(state, alignment, model.n_classes, rng)
    elif "frequencies" in base.free:
        state.log_profiles[0] = log_dirichlet(rng, 1 + 200 * base.profiles[0])
    if model.matrix == "free":
        state.log_exchangeabilities = rng.normal(0, 0.5, alignment.alphabet.n_pairs)
        if model.mixes and not alignment.alphabet.is_recoded:
            # From even exchangeabilities, classes keep apart the residues that seldom replace each other, and then no
            # longer show how seldom. On a supermatrix that lasts for hundreds of cycles.
            state.log_exchangeabilities += np.log(np.asarray(load_definition(_STARTING_MATRIX).exchangeabilities)[0])
    if model.matrix == "grouped":
        state.groups = rng.integers(1 if number % 2 else 20, size=N_EXCHANGEABILITIES, dtype=np.int32)
        state.log_exchangeabilities = rng.normal(0, 0.5, N_EXCHANGEABILITIES)[state.groups]
    if model.matrix == "average":
        state.matrix = int(rng.integers(len(AVERAGED)))
    if model.break_points:
        n_points = 1 if number % 2 else 1 + _STARTING_BREAK_POINTS
        shapes = np.full(N_STATES, _STARTING_MODULATOR_SHAPE)
        logs = log_dirichlet(rng, np.tile(shapes, (n_points, 1)))
        # Edges are drawn with equal chances, and not by length, because a root that starts on a saturated branch seldom
        # leaves it.
        edges = rng.integers(len(tree.lengths), size=n_points, dtype=np.int32)
        if (held := edge_of(tree.topology, model.outgroup)) is not None:
            edges[0] = held
        state.breaks = Breaks(edges, rng.random(n_points), logs, shapes)
    if term := model.potential:
        state.beta = (0.0 if number % 2 else term.beta_unit * rng.uniform(0.5, 1.5)) if term.beta is None else term.beta
    return state


def _starting_tree(
    alignment: Alignment, topology: Topology | None, outgroup: int, rng: np.random.Generator
) -> BinaryTree:
    space = TreeSpace(alignment)
    if topology is None:
        tree = space.random_parsimony(rng, resample=True)
        topology = space.perturb(tree, rng, _SHUFFLED_BRANCHES) if alignment.n_taxa > 3 else tree.topology
        topology = with_outgroup(topology, outgroup) if outgroup else topology
    tree = space.with_lengths(topology)
    return tree.with_lengths(tree.lengths * rng.lognormal(0, 0.3) * rng.lognormal(0, 0.3, topology.n_edges))


def _starting_rates(model: BayesianModel, rng: np.random.Generator) -> dict[str, float]:
    free = model.base.free
    values = {}
    if "alpha" in free:
        values["alpha"] = rng.uniform(0.3, 2)
    if "invariant" in free:
        values["odds"] = rng.uniform(0.02, 0.4)
    if "free_rates" in free:
        for c, rate in enumerate(model.base.site_rates.free_rates):
            values |= {f"weight{c}": 1.0, f"share{c}": rate}
    return values
