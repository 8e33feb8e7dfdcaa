"""Runs one chain for some cycles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmix._native.topology import Topology
from mlmix._types import Floats
from mlmix.bayes.chain import Chain
from mlmix.bayes.chain_file import Draws, format_block, keeps_state
from mlmix.bayes.model import AVERAGED, BayesianModel
from mlmix.bayes.moves import Move, closing_moves, contacts, draws_rates_with_classes, round_moves, tree
from mlmix.bayes.state import ChainState, rates_with, starting_state
from mlmix.bayes.texts import format_rows, format_trees
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.run.checkpoint import Checkpoint, State

# The bounds on the number of rounds in a cycle. Classes mix slowly, so a small alignment gets enough rounds to cover
# _CELLS_A_CYCLE cells. A few rounds of a large alignment are already worth recording.
_FEWEST_ROUNDS = 2
_MOST_ROUNDS = 6
_CELLS_A_CYCLE = 400_000
# The closing moves compute a likelihood for each component, and should not outweigh the rounds. One round costs about
# this many likelihoods.
_LIKELIHOODS_A_ROUND = 8
_MOST_WEIGHTS_TRACED = 10


@dataclass(frozen=True, eq=False)
class Sampler:
    """What all chains of a run share."""

    model: BayesianModel
    alignment: Alignment
    topology: Topology | None  # if it is fixed
    prior_only: bool = False
    start: Topology | None = None  # from which a free topology starts
    # Whether the run has one chain. Its seed then picks its kind of start, so that pooled runs have both kinds.
    is_alone: bool = False

    @cached_property
    def _closing_rounds(self) -> int:
        """The number of rounds that cost as much as the closing moves of a cycle."""
        n_matrices = len(AVERAGED) if self.model.matrix == "average" else 1
        return len(self.model.base.components.rates) * n_matrices // _LIKELIHOODS_A_ROUND

    @cached_property
    def cycle(self) -> list[Move]:
        n_rounds = _CELLS_A_CYCLE // self.alignment.codes.size if self.model.mixes else self._closing_rounds
        n_rounds = min(max(n_rounds, _FEWEST_ROUNDS), _MOST_ROUNDS)
        moves, closing = round_moves(self.model, self.topology is None), closing_moves(self.model)
        if not draws_rates_with_classes(self.model):
            return moves * n_rounds + closing
        # With a free topology, such a round has two sweeps and is twice as long.
        return (moves + closing) * (n_rounds if self.topology else n_rounds // 2)

    @cached_property
    def step(self) -> list[Move]:
        """The moves between two places on a path of thermodynamic integration: a short cycle without its last move."""
        n_rounds = min(max(self._closing_rounds, 1), _MOST_ROUNDS)
        rounds = round_moves(self.model, self.topology is None) * n_rounds
        scaling = [tree.scale] if self.model.priors.has_mean_length else []
        return [*scaling, *rounds, *closing_moves(self.model)[:-1]]

    def chain(self, seed: int, number: int, packed: State | None, threads: int = 1) -> Chain:
        """Resume a chain from its packed state, or start the chain of this number if there is none."""
        rng = np.random.default_rng([seed, number])
        data = self.alignment
        if self.prior_only:
            data = replace(data, codes=np.full_like(data.codes, MISSING))
        if packed:
            rng.bit_generator.state = packed["rng"]
            return Chain(self.model, data, ChainState.unpack(packed), rng, threads)
        kind = seed if self.is_alone else number
        state = starting_state(self.model, self.alignment, self.topology or self.start, kind, rng)
        chain = Chain(self.model, data, state, rng, threads)
        first_move = contacts.start if self.model.potential else closing_moves(self.model)[-1]
        first_move(chain)
        return chain

    def move(self, chain: Chain) -> None:
        """Move the chain by one cycle."""
        for move in self.cycle:
            move(chain)
        chain.state.cycle += 1

    def advance(self, chain: Chain) -> Draws:
        """Move the chain by one cycle, and return what is recorded of that cycle."""
        self.move(chain)
        state = chain.state
        if state.breaks:
            mapping = chain.mapping()
            lengths = mapping.by_edge / len(mapping.by_site)
            chain.substitutions = mapping.by_site
        elif state.history:
            lengths = state.history.by_edge(state.tree) / len(state.history.root)
        else:
            lengths = state.tree.lengths * (1 if self.model.normalised else chain.class_rates[state.classes].mean())
        values = {"log_likelihood": 0.0 if self.prior_only else chain.log_likelihood, "tree_length": lengths.sum()}
        values |= _parameters(chain)
        if state.breaks:
            values["root_depth"] = state.breaks.root_depth(state.tree.with_lengths(lengths))
        rows = np.array([list(values.values())], dtype=float), state.tree.topology.ends[None], lengths[None]
        return Draws(tuple(values), *rows, chain.matrix_log_probabilities[None])


def pack_chain(chain: Chain) -> State:
    packed = chain.state.pack() | {"rng": chain.rng.bit_generator.state}
    if chain.substitutions is not None:
        packed |= {"substitutions": chain.substitutions.astype(np.int32), "n_classes": chain.model.n_classes}
    return packed


def _entropies(shares: Floats) -> Floats:
    return -np.sum(shares * np.log(np.maximum(shares, 1e-300)), axis=-1)


def _parameters(chain: Chain) -> dict[str, float]:
    model = chain.model
    state = chain.state
    free = chain.model.base.free
    rates = rates_with(model.base.site_rates, state.rate_values)
    values = dict[str, float]()
    if "alpha" in free:
        values["alpha"] = state.rate_values["alpha"]
    if "invariant" in free:
        values["invariant"] = rates.invariant or 0.0
    if "free_rates" in free or model.priors.dirichlet_rates:
        values["rate_variance"] = float(state.site_rates.var())
    if "weights" in free and len(state.weights) <= _MOST_WEIGHTS_TRACED:
        values |= {f"weight_{k}": weight for k, weight in enumerate(state.weights.tolist(), start=1)}
    elif "weights" in free:
        values["weight_entropy"] = float(_entropies(state.weights))
    if model.mixes:
        values["n_classes"] = len(state.log_profiles)
    if model.classes == "process":
        values["concentration"] = state.concentration
    if model.has_free_base:
        values["base_concentration"] = float(state.base.sum())
    if model.classes != "given" or "frequencies" in free:
        entropies = _entropies(chain.processes.profiles)
        values["profile_entropy"] = float(entropies[0 if model.classes == "given" else state.classes].mean())
    if state.breaks:
        values |= {"n_break_points": state.breaks.n_break_points, "modulator_concentration": state.breaks.base.sum()}
    if model.potential and model.potential.beta is None:
        values["beta"] = state.beta
    if state.groups is not None:
        values["n_groups"] = len(np.unique(state.groups))
    if state.log_exchangeabilities is not None:
        exchangeabilities = chain.processes.exchangeabilities[0]
        values["exchangeability_entropy"] = float(_entropies(exchangeabilities / exchangeabilities.sum()))
    return values


@dataclass(frozen=True, eq=False)
class Stretch:
    """A task that runs a chain from its last state up to the cycle `stop`. Where a stretch ends changes no draw."""

    sampler: Sampler
    seed: int
    number: int
    start: State | None
    stop: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        chain = self.sampler.chain(self.seed, self.number, self.start, threads)
        first = chain.state.cycle
        blocks = []
        pending = []
        finished = []
        while chain.state.cycle < self.stop:
            pending.append(self.sampler.advance(chain))
            if keeps_state(chain.state.cycle) or chain.state.cycle == self.stop:
                finished.append(Draws.joined(pending))
                blocks.append(format_block(finished[-1], pack_chain(chain)))
                pending = []
        draws = Draws.joined(finished)
        return {
            "blocks": b"".join(blocks),
            "trace": "".join(format_rows(draws, first)),
            "trees": "".join(format_trees(draws, self.sampler.alignment.names)),
        }
