"""Marginal likelihoods, by quasi-static thermodynamic integration in both directions.

The path leads from the prior to the posterior by sharpening the data: a tip's other states have the likelihood `blur`,
which goes from one to zero. Each point on it is a model with missing data, so that all moves still apply, which a power
of the likelihood would not allow. A chain moves a little way along the path after each round, and the changes in its
log-likelihood add up to the logarithm of a ratio of marginal likelihoods, less the work that its lag wastes. The lag
has opposite effects in the two directions.

Uniform lengths saturate the tree until the data are nearly sharp, and then collapse at once. So the path gives them an
exponential prior, and a last section flattens that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.chain import TUNING_CYCLES, Chain
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.moves import closing_moves
from mlmix.bayes.sampler import Sampler, pack_chain
from mlmix.run.checkpoint import Checkpoint, State

N_SECTIONS = 8
FEWEST_STEPS = 10 * N_SECTIONS
_LENGTH_RATE = 10.0
# A surprising residue counts only once the blur is below its probability, so half of the path lies below 0.07.
_POWER = 3.2
_ODDS = 6.0
STEPS_A_SAVE = 100


def n_sections(model: BayesianModel) -> int:
    return N_SECTIONS + (not model.priors.has_mean_length)


def blur_at(place: float) -> float:
    """A place counts sections from the prior."""
    share = min(place / N_SECTIONS, 1)
    return float(np.float32((1 - share) ** _POWER / ((1 - share) ** _POWER + _ODDS * share**2)))


def _length_rate_at(place: float, max_length: float) -> float:
    return math.expm1(min(N_SECTIONS + 1 - place, 1) * math.log1p(_LENGTH_RATE * max_length)) / max_length


def _go_to(chain: Chain, place: float) -> None:
    chain.conditional.blur = blur_at(place)
    chain.known_statistics = None
    priors = chain.model.priors
    if not priors.has_mean_length and (rate := _length_rate_at(place, priors.max_length)) != priors.length_rate:
        chain.model = replace(chain.model, priors=replace(priors, length_rate=rate))


def _log_density(chain: Chain) -> float:
    """All of it that changes along the path. What it sums over is drawn anew."""
    closing_moves(chain.model)[-1](chain)
    state = chain.state
    priors = chain.model.priors
    found = chain.log_likelihood
    if chain.model.matrix == "average":
        found -= float(chain.matrix_log_probabilities[state.matrix])
    if rate := priors.length_rate:
        extent = rate * priors.max_length
        found += chain.n_branches * math.log(extent / -math.expm1(-extent)) - rate * float(state.tree.lengths.sum())
    return found


def route(index: int, n_in_all: int, melting: bool, n_steps: int) -> tuple[Floats, int]:
    """The places of all rounds of one section, and how many are burn-in.

    That starts from the end of the path which lies behind, so that a chain which cannot leave a mode shows as a
    difference between the directions.
    """
    behind = n_in_all * melting
    start, stop = (index + 1, index) if melting else (index, index + 1)
    n = max(n_steps // 6, min(TUNING_CYCLES, n_steps))
    burn_in = [np.full(n // 2, behind), np.linspace(behind, start, n), np.full(n, start)]
    return np.concatenate([*burn_in, np.linspace(start, stop, n_steps + 1)]), sum(map(len, burn_in))


def tune_at(chain: Chain, step: int, n_burn_in: int) -> None:
    """Proposals tune themselves throughout the burn-in."""
    chain.state.cycle = TUNING_CYCLES if step >= n_burn_in else min(step, TUNING_CYCLES // 4)


@dataclass(frozen=True, eq=False)
class PathSection:
    """A task: one part of the path in one direction. Its `work` estimates the gain from its start to its end."""

    sampler: Sampler
    seed: int
    index: int
    melting: bool  # towards the prior
    n_steps: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        saved = checkpoint.state
        places, n_burn_in = route(self.index, n_sections(self.sampler.model), self.melting, self.n_steps)
        chain = self.sampler.chain(self.seed, 1 + 2 * self.index + self.melting, saved)
        moves = self.sampler.step
        first, work = (saved["step"], saved["work"]) if saved else (0, 0.0)
        _go_to(chain, float(places[first]))
        for step in range(first, len(places) - 1):
            tune_at(chain, step, n_burn_in)
            for move in moves:
                move(chain)
            before = _log_density(chain) if step >= n_burn_in else None
            _go_to(chain, float(places[step + 1]))
            after = _log_density(chain)
            work += 0.0 if before is None else after - before
            if checkpoint.active and step % STEPS_A_SAVE == 0:
                checkpoint.keep(pack_chain(chain) | {"step": step + 1, "work": work})
        return {"work": work}


class Marginal(NamedTuple):
    """Each direction's estimates of the sections' gains, from the prior's end."""

    annealing: Sequence[float]
    melting: Sequence[float]

    @property
    def log_likelihood(self) -> float:
        return (sum(self.annealing) + sum(self.melting)) / 2

    @property
    def error(self) -> float:
        """The noise, as the sections' gaps show it, and the most that a lag in only one direction could cost."""
        gaps = np.subtract(self.melting, self.annealing)
        return math.hypot(*gaps, gaps.sum()) / 2
