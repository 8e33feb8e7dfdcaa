"""A chain as its moves see it: a state, the data, and the quantities that follow from both."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmix._types import Codes, Floats
from mlmix.bayes.breaks import Breaks, log_count_prior, modulated
from mlmix.bayes.conditional import (
    ConditionalLikelihood,
    HistoryStatistics,
    Processes,
    SiteProcesses,
    StochasticMapping,
    seed_from,
)
from mlmix.bayes.coupling import ContactParameters, Coupling, Exposures
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.state import ChainState, rates_with
from mlmix.bayes.substitution_history import SubstitutionHistory
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import N_STATES
from mlmix.likelihood.dataset import Dataset
from mlmix.models.mixture import MIN_FREQUENCY

# Proposals tune their step sizes during this many cycles, and never afterwards.
TUNING_CYCLES = 100
_ACCEPTANCE = 0.32
_STEP_BOUNDS = 1e-5, 3.0
# The least exchangeability, as a proportion of the largest. It keeps every pair of residues connected.
_MIN_EXCHANGEABILITY = 1e-9
# A site counts as conserved if two random draws from its residues are equal with a greater chance than this.
_CONSERVED = 0.5
_MOST_AREAS_KEPT = 500


class Chain:
    def __init__(
        self, model: BayesianModel, alignment: Alignment, state: ChainState, rng: np.random.Generator, threads: int = 1
    ) -> None:
        self.model = model
        self.alignment = alignment
        self.state = state
        self.rng = rng
        self.conditional = ConditionalLikelihood(alignment.codes, model.poisson, alignment.alphabet, threads)
        self.team = self.conditional.team
        # The closing moves of a cycle set these two.
        self.log_likelihood = math.nan
        self.matrix_log_probabilities = np.empty(0)
        self.substitutions: Floats | None = None  # at each site, in the last mapping
        # The statistics of the last draw of the substitution histories. A move must set this to None unless it is
        # conditional on those histories or updates their statistics.
        self.known_statistics: HistoryStatistics | None = None
        # A cache of the auxiliary exposures of modulated classes: the statistics and the log modulators for which they
        # were drawn, and then the exposures.
        self.known_exposures: tuple[HistoryStatistics, Floats, Floats] | None = None
        # A cache of the other exposures: the statistics, site rates and exchangeabilities, and then the exposures.
        self.known_site_exposures: tuple[tuple[object, ...], Floats] | None = None
        self._areas: dict[bytes, Floats] = {}
        self._processes: dict[int, tuple[tuple[Floats | None, ...], Processes]] = {}

    @cached_property
    def dataset(self) -> Dataset:
        return Dataset(self.alignment, threads=self.team.size)

    @cached_property
    def conserved(self) -> Codes | None:
        """Flags for the sites whose Poisson histories count only real substitutions (see csrc/mcmc/history.h).

        It is None unless classes are scaled to rate one, because unscaled classes mix better without such sites.
        """
        if not (self.model.poisson and self.model.normalised):
            return None
        counts = np.array([np.sum(self.alignment.codes == state, axis=0) for state in range(N_STATES)])
        return np.asarray(np.sum(counts**2, axis=0) > _CONSERVED * counts.sum(axis=0) ** 2, dtype=np.uint8)

    def seed(self) -> int:
        return seed_from(self.rng)

    @property
    def processes(self) -> Processes:
        """The substitution processes of the current state. They are built again only when their arrays change."""
        state = self.state
        kept = self._processes.get(self.state.matrix)
        sources = state.log_profiles, state.log_exchangeabilities, state.breaks.log_modulators if state.breaks else None
        if not (kept and all(map(operator.is_, kept[0], sources))):
            if not (kept and kept[0][0] is state.log_profiles and len(self._areas) < _MOST_AREAS_KEPT):
                self._areas = {}
            built = replace(processes_of(self.model, state, self._areas), team=self.team)
            kept = self._processes[state.matrix] = sources, built
        return kept[1]

    @property
    def breaks(self) -> Breaks:
        assert self.state.breaks is not None
        return self.state.breaks

    @cached_property
    def coupling(self) -> Coupling:
        assert self.model.potential is not None and self.model.contacts is not None
        return Coupling(self.model.potential.energies, self.model.contacts.pairs, self.alignment.codes)

    @property
    def history(self) -> SubstitutionHistory:
        """The substitution history that the state holds under a contact potential."""
        assert self.state.history is not None
        return self.state.history

    @property
    def contact_parameters(self) -> ContactParameters:
        return ContactParameters(self.state.beta, self.processes.matrices[0], self.processes.profiles[0])

    def exposures(self, given: ContactParameters | None = None) -> Exposures:
        return self.coupling.exposures(
            given or self.contact_parameters, self.state.tree, self.state.site_rates, self.history
        )

    def mapping(self, *, with_data: bool = True) -> StochasticMapping:
        """Draw a stochastic mapping given the data, or a replicate from the model alone."""
        state = self.state
        if not (history := state.history):
            return self.conditional.draw_mapping(self.sites(), state.tree, self.rng, with_data=with_data)
        if not with_data:
            history = self.coupling.simulate(
                self.contact_parameters, state.tree, state.site_rates, history.root, self.rng
            )
        return StochasticMapping.of(history, state.tree)

    @property
    def n_branches(self) -> int:
        """The number of branches. A root cuts one edge in two, and so adds one."""
        return len(self.state.tree.lengths) + self.model.break_points

    @property
    def log_count_prior(self) -> Floats:
        priors = self.model.priors
        return log_count_prior(priors.most_breaks or priors.most_breaks_a_branch * self.n_branches)

    @property
    def length_rate(self) -> float:
        """The rate of the exponential prior on branch lengths."""
        priors = self.model.priors
        return 1 / self.state.mean_length if priors.has_mean_length else priors.length_rate

    def log_ratio_of_scaling(self, factor: float) -> float:
        """The change in the log prior if all lengths are multiplied by a factor, plus the log Jacobian."""
        lengths = self.state.tree.lengths
        if factor * lengths.max() > self.model.priors.max_length:
            return -math.inf
        return self.n_branches * math.log(factor) - (factor - 1) * float(lengths.sum()) * self.length_rate

    @property
    def class_rates(self) -> Floats:
        """Each class's expected substitutions on a branch of length one.

        Where classes are paired with rate categories, as in LG4X, the sites' rates include this, so it is one here.
        """
        model = self.model
        base = self.model.base
        if not model.normalised:
            return self.processes.rates
        if model.classes != "given" or base.paired:
            return np.ones(len(self.state.log_profiles))
        return base.class_rates / (self.state.weights @ base.class_rates)

    @property
    def class_speeds(self) -> Floats:
        """The factor by which each class's unscaled process is multiplied to reach its rate."""
        return self.class_rates / self.processes.rates

    def sites(self, site_rates: Floats | float | None = None) -> SiteProcesses:
        """The process of each site, with the state's site rates or the given ones."""
        classes = self.state.classes
        rates = self.state.site_rates if site_rates is None else site_rates
        points = self.breaks.points if self.state.breaks else None
        return SiteProcesses(self.processes, classes, rates * self.class_speeds[classes], points)

    def categories(self, values: dict[str, float]) -> tuple[Floats, Floats]:
        """The weights and the rates of the categories that a site may have, given its class.

        Both are arrays of (categories, sites), or of (categories, 1) if they are the same for all sites.
        """
        base = self.model.base
        site_rates = rates_with(base.site_rates, values)
        weights, rates = site_rates.categories()
        invariant = site_rates.invariant or 0.0
        if base.paired:
            rates = rates * base.class_rates / (weights @ (rates * base.class_rates))
            weights, rates = weights[None, self.state.classes], rates[None, self.state.classes]
        else:
            weights, rates = weights[:, None], rates[:, None]
        if not invariant:
            return weights, rates
        still = invariant * weights.sum(axis=0)
        return np.vstack([weights * (1 - invariant), still]), np.vstack([rates / (1 - invariant), 0 * still])

    @property
    def statistics(self) -> HistoryStatistics:
        """The sufficient statistics of the substitution histories, which are drawn now if none are known."""
        if self.known_statistics is None:
            self.known_statistics = self.conditional.draw_statistics(
                self.sites(), self.state.tree, self.rng, self.conserved
            )
        return self.known_statistics

    def scale_tree(self, factor: float) -> None:
        """Multiply all branch lengths by a factor, and with them the waiting times in the histories."""
        self.state.tree = self.state.tree.with_lengths(self.state.tree.lengths * factor)
        if self.known_statistics:
            self.known_statistics = self.known_statistics._replace(waits=self.known_statistics.waits * factor)

    def accepts(self, log_ratio: float) -> bool:
        return log_ratio > -self.rng.standard_exponential()

    def tune(self, name: str, step: float, acceptance: float) -> None:
        self.adjust(name, step, acceptance - _ACCEPTANCE)

    def adjust(self, name: str, step: float, pull: float) -> None:
        """While proposals are tuned, raise the setting called `name` if `pull` is positive, and otherwise lower it."""
        if self.state.cycle < TUNING_CYCLES:
            step *= math.exp(pull / math.sqrt(1 + self.state.cycle))
            self.state.steps[name] = min(max(step, _STEP_BOUNDS[0]), _STEP_BOUNDS[1])

    def random_walk(
        self, name: str, value: float, log_density: Callable[[float], float], known: float | None = None, n: int = 2
    ) -> tuple[float, float]:
        """Make n Metropolis-Hastings steps on the logarithm of a positive value, with the step size called `name`.

        Return the new value and its log density. `known` is the log density at the start, if the caller has it.
        """
        density = log_density(value) if known is None else known
        for _ in range(n):
            step = self.state.steps.get(name, 0.3)
            offset = self.rng.uniform(-1, 1)
            moved = value * math.exp(step * (offset + math.copysign(0.5, offset)))
            found = log_density(moved)
            if accepted := self.accepts(found - density + log_hastings(value, moved)):
                value, density = moved, found
            self.tune(name, step, accepted)
        return value, density


def log_hastings(old: float, new: float) -> float:
    return math.log(new / old)


def processes_of(model: BayesianModel, state: ChainState, known_areas: dict[bytes, Floats]) -> Processes:
    if (logs := state.log_exchangeabilities) is not None:
        values = np.exp(logs - logs.max() * model.normalised)
        exchangeabilities = np.maximum(values, _MIN_EXCHANGEABILITY * values.max())[None]
    else:
        exchangeabilities = model.given_exchangeabilities
        exchangeabilities = exchangeabilities[[state.matrix]] if model.matrix == "average" else exchangeabilities
    if model.averaged_profiles is not None:
        return Processes(exchangeabilities, model.averaged_profiles[[state.matrix]], False)
    if state.breaks:
        by_area = modulated(state.log_profiles, state.breaks.log_modulators, known_areas)
        return Processes(exchangeabilities, by_area.reshape(-1, N_STATES), model.poisson, len(by_area))
    profiles = np.maximum(np.exp(state.log_profiles), MIN_FREQUENCY)
    return Processes(exchangeabilities, profiles / profiles.sum(axis=1, keepdims=True), model.poisson)
