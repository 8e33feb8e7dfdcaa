"""The Bayes factor of a contact potential, by annealing and melting along beta (Rodrigue et al. 2006, eqs. 16 to 23).

Each step in beta also shifts the frequencies and rescales the tree, as the chain's own move of beta does. That changes
no expectation, and keeps the chain much closer to its equilibrium.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.adequacy.marginal import N_SECTIONS, STEPS_A_SAVE, Marginal, section_places, tune_at
from mlmix.bayes.chain import TUNING_CYCLES
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.moves import contacts, round_moves
from mlmix.bayes.sampler import Sampler, pack_chain
from mlmix.bayes.state import log_sum
from mlmix.data.contacts import ContactMap
from mlmix.errors import warn
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.record import Record

# The path reaches this many posterior standard deviations beyond the mean of beta.
_REACH = 5.0
_POINTS_SHOWN = 200


def permuted(sampler: Sampler, share: float, seed: int) -> Sampler:
    """Shuffle a proportion of the columns among themselves.

    This shuffles their contacts and leaves the alignment alone, which has the same effect.
    """
    model = sampler.model
    n_sites = sampler.alignment.n_sites
    rng = np.random.default_rng([seed, 0])
    assert model.contacts is not None
    columns = np.arange(n_sites)
    chosen = rng.permutation(n_sites)[: round(share * n_sites)]
    columns[chosen] = rng.permutation(chosen)
    return replace(sampler, model=replace(model, contacts=ContactMap(np.sort(columns[model.contacts.pairs]))))


@dataclass(frozen=True, eq=False)
class Pilot:
    """A task that runs a short chain to locate beta. Its outcome has the path's `ends`, the one nearer zero first."""

    sampler: Sampler
    seed: int
    n_cycles: int  # that are kept, after as many cycles of burn-in

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        model = self.sampler.model
        betas = []
        assert model.potential is not None
        if model.potential.beta is not None:
            return {"ends": [0.0, model.potential.beta]}
        chain = self.sampler.chain(self.seed, 101, None)
        for _ in range(2 * self.n_cycles):
            self.sampler.move(chain)
            betas.append(chain.state.beta)
        kept = betas[self.n_cycles :]
        bound = model.priors.max_beta
        reach = _REACH * (np.std(kept) or model.potential.beta_unit)
        ends = np.clip(np.mean(kept) + np.array([-reach, reach]), [-bound, 0], [0, bound])
        return {"ends": sorted(ends.tolist(), key=abs)}


def pilot_cycles(n_steps: int) -> int:
    return min(n_steps // 4, 2 * TUNING_CYCLES)


@dataclass(frozen=True, eq=False)
class BetaSection:
    """A task that runs one section of the path in one direction. Its outcome has the `gains` of its steps."""

    sampler: Sampler
    seed: int
    ends: Sequence[float]
    index: int
    melting: bool
    n_steps: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        saved = checkpoint.state
        places, n_burn_in = section_places(self.index, N_SECTIONS, self.melting, self.n_steps)
        betas = (self.ends[0] + (self.ends[1] - self.ends[0]) * places / N_SECTIONS).tolist()
        sampler = replace(self.sampler, model=self.sampler.model.with_beta(betas[0]))
        chain = sampler.chain(self.seed, 201 + 2 * self.index + self.melting, saved)
        moves = round_moves(sampler.model, False)
        gains = list(saved["gains"]) if saved else []
        for step in range(len(gains), len(betas) - 1):
            tune_at(chain, step, n_burn_in)
            for move in moves:
                move(chain)
            gains.append(0.0 if betas[step + 1] == betas[step] else contacts.force_beta(chain, betas[step + 1]))
            if checkpoint.active and step % STEPS_A_SAVE == 0:
                checkpoint.keep(pack_chain(chain) | {"gains": np.array(gains)})
        if contacts.is_floored(chain, chain.contact_parameters):
            warn(f"Under {self.sampler.model.text}, beta drives a frequency to zero. Do not trust its factor.")
        return {"gains": np.array(gains[n_burn_in:])}


class Curve(NamedTuple):
    """The log marginal likelihood along beta. The gains are arrays of (sections, steps), in the order of annealing."""

    ends: Sequence[float]
    annealing: Floats
    melting: Floats
    max_beta: float | None  # None if beta is fixed, at the path's end

    @staticmethod
    def of(ends: Sequence[float], outcomes: Sequence[State], model: BayesianModel) -> Curve:
        """Build the curve from the tasks' outcomes, in which each section's annealing is followed by its melting."""
        gains = np.array([outcome["gains"] for outcome in outcomes])
        is_free = model.potential and model.potential.beta is None
        return Curve(ends, gains[::2], -gains[1::2, ::-1], model.priors.max_beta if is_free else None)

    @property
    def betas(self) -> Floats:
        return np.linspace(self.ends[0], self.ends[1], self.annealing.size + 1)

    @property
    def _zero(self) -> float:
        """The proportion of the path that lies before a beta of zero."""
        return self.ends[0] / (self.ends[0] - self.ends[1]) if self.ends[0] else 0.0

    def heights(self, gains: Floats) -> Floats:
        """The log marginal likelihood at each beta, less that at zero (equation 20)."""
        sums = np.append(0, np.cumsum(gains))
        return sums - np.interp(self._zero * gains.size, np.arange(len(sums)), sums)

    def log_factor(self, gains: Floats) -> float:
        """The log Bayes factor (equation 23), by the trapezoid rule."""
        heights = self.heights(gains)
        if self.max_beta is None:
            return float(heights[-1])
        heights[[0, -1]] -= math.log(2)
        return float(log_sum(heights)) + math.log(abs(self.ends[1] - self.ends[0]) / gains.size / (2 * self.max_beta))

    @property
    def error(self) -> float:
        """The error as `Marginal` defines it, with each step weighted by the posterior mass that lies beyond it."""
        shares = np.ones(self.annealing.size)
        if self.max_beta is not None:
            heights = self.heights(self.annealing + self.melting) / 2
            before = np.cumsum(np.exp(heights - log_sum(heights)))[:-1]
            shares = (np.arange(len(shares)) + 0.5 > self._zero * len(shares)) - before
        weighed = (np.sum(gains * shares.reshape(gains.shape), axis=1) for gains in (self.annealing, self.melting))
        return Marginal(*(each.tolist() for each in weighed)).error

    @property
    def is_cut_short(self) -> bool:
        """Whether the posterior may go on beyond an end of the path."""
        heights = self.heights(self.annealing + self.melting) / 2
        open_ends = np.abs(self.ends) < (self.max_beta or 0)
        return bool(np.any(heights[[0, -1]][open_ends] > heights.max() - 3))

    def summary(self) -> Record:
        both = {"annealing": self.annealing, "melting": self.melting}
        factors = {name: self.log_factor(gains) for name, gains in both.items()}
        shown = np.unique(np.linspace(0, self.annealing.size, _POINTS_SHOWN + 1).round().astype(int))
        curves = {"beta": self.betas, **{name: self.heights(gains) for name, gains in both.items()}}
        return {
            "log_bayes_factor": sum(factors.values()) / 2,
            "error": self.error,
            **factors,
            "curve": {name: each[shown].tolist() for name, each in curves.items()},
        }
