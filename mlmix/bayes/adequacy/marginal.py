"""Marginal likelihoods, by quasi-static thermodynamic integration in both directions.

The path leads from the prior to the posterior by sharpening the data. The states that were not observed at a tip have a
likelihood called the blur, which goes from one to zero. Each place on the path is then a model with missing data, so
all moves still apply, which a power of the likelihood would not allow. The path is cut into sections, and each section
is run once towards the posterior (annealing) and once towards the prior (melting).

A chain moves a little way along the path after each round. The changes in its log-likelihood add up to the logarithm of
a ratio of marginal likelihoods, with a bias because the chain lags behind its distribution. That bias has opposite
signs in the two directions.

Under a uniform prior on branch lengths, the tree is saturated until the data are nearly sharp, and then collapses at
once. So the path gives the lengths an exponential prior, and one last section turns it into the uniform one.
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
# These two shape the path. A surprising residue counts only once the blur is below its probability, so half of the path
# has a blur below 0.07.
_POWER = 3.2
_ODDS = 6.0
STEPS_A_SAVE = 100


def n_sections(model: BayesianModel) -> int:
    return N_SECTIONS + (not model.priors.has_mean_length)


def blur_at(place: float) -> float:
    """The blur at a place on the path. Places are measured in sections from the prior's end."""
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
    """The terms of the log posterior that change along the path. Variables that they sum over are drawn anew."""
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


def section_places(index: int, n_in_all: int, melting: bool, n_steps: int) -> tuple[Floats, int]:
    """The place on the path of each round of one section, and the number of those rounds that are burn-in.

    The burn-in starts from the end of the path that lies behind the section. A chain that cannot leave a mode then
    shows as a difference between the two directions.
    """
    behind = n_in_all * melting
    start, stop = (index + 1, index) if melting else (index, index + 1)
    n = max(n_steps // 6, min(TUNING_CYCLES, n_steps))
    burn_in = [np.full(n // 2, behind), np.linspace(behind, start, n), np.full(n, start)]
    return np.concatenate([*burn_in, np.linspace(start, stop, n_steps + 1)]), sum(map(len, burn_in))


def tune_at(chain: Chain, step: int, n_burn_in: int) -> None:
    """Set the chain's cycle so that proposals tune themselves throughout the burn-in, and not afterwards."""
    chain.state.cycle = TUNING_CYCLES if step >= n_burn_in else min(step, TUNING_CYCLES // 4)


@dataclass(frozen=True, eq=False)
class PathSection:
    """A task that runs one section of the path in one direction.

    Its outcome has `work`, which estimates the change in the log marginal likelihood from its start to its end.
    """

    sampler: Sampler
    seed: int
    index: int
    melting: bool  # towards the prior
    n_steps: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        saved = checkpoint.state
        places, n_burn_in = section_places(self.index, n_sections(self.sampler.model), self.melting, self.n_steps)
        chain = self.sampler.chain(self.seed, 1 + 2 * self.index + self.melting, saved, threads)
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
    """The gain in log marginal likelihood over each section, as each direction estimates it, from the prior's end."""

    annealing: Sequence[float]
    melting: Sequence[float]

    @property
    def log_likelihood(self) -> float:
        return (sum(self.annealing) + sum(self.melting)) / 2

    @property
    def error(self) -> float:
        """An error made of two parts: noise, and the most that a lag in only one direction could cost.

        Both come from the gaps between the two directions' estimates.
        """
        gaps = np.subtract(self.melting, self.annealing)
        return math.hypot(*gaps, gaps.sum()) / 2
