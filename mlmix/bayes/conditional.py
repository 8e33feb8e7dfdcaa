"""The likelihood given each site's class and rate, on partials that are kept for local moves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmix._native.history import Mapper
from mlmix._native.store import Store
from mlmix._native.team import Team
from mlmix._types import Bools, Codes, Events, Floats, Ints
from mlmix.bayes.substitution_history import SubstitutionHistory
from mlmix.data.alphabet import AMINO_ACIDS, MISSING, N_STATES, Alphabet
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import residue_sets
from mlmix.likelihood.spectra import Spectra, decompose, poisson_eigenvalues
from mlmix.models.mixture import symmetric_matrix
from mlmix.run.instruction_set import instruction_set


@dataclass(frozen=True, eq=False)
class Processes:
    """The substitution processes of the classes. The rate from a to b is exchangeability x profile[b], unscaled."""

    exchangeabilities: Floats  # (classes, pairs), or (1, pairs) for all
    profiles: Floats  # (areas x classes, states), area by area, as in csrc/store.h
    poisson: bool  # all exchangeabilities are one
    n_areas: int = 1
    team: Team | None = None  # which decomposes them

    @cached_property
    def matrices(self) -> Floats:
        return symmetric_matrix(self.exchangeabilities)

    @cached_property
    def rates(self) -> Floats:
        """Each class's substitutions in a unit of time, in area 0."""
        profiles = self.in_area(0)
        return np.sum(profiles * (1 - profiles if self.poisson else self._leaving_rates[: len(profiles)]), axis=1)

    @cached_property
    def _leaving_rates(self) -> Floats:
        if len(self.matrices) == 1:
            return np.asarray(self.profiles @ self.matrices[0])
        return (self.matrices @ self.profiles[:, :, None])[:, :, 0]

    @cached_property
    def event_rates(self) -> Floats:
        """The events expected in a unit of waiting time, for each class and each column of a history's `waits`."""
        return self.in_area(0) if self.poisson else np.hstack(np.split(self._leaving_rates, self.n_areas))

    def in_area(self, area: int) -> Floats:
        return self.profiles.reshape(self.n_areas, -1, self.profiles.shape[1])[area]

    @cached_property
    def eigenvalues(self) -> Floats:
        """The eigenvalues of all processes, with each class scaled so that its rate in area 0 is one."""
        if self.poisson:
            return np.concatenate([poisson_eigenvalues(self.in_area(0))] * self.n_areas)
        if self.n_areas == 1:
            return self.spectra.eigenvalues
        rates = np.sum(self.profiles * self._leaving_rates, axis=1).reshape(self.n_areas, -1)
        return self.spectra.eigenvalues * (rates / rates[0]).reshape(-1, 1)

    @cached_property
    def spectra(self) -> Spectra:
        """The eigendecompositions of the processes, each scaled to rate one."""
        return decompose(self.exchangeabilities, self.profiles, self.team)


class HistoryStatistics(NamedTuple):
    """The sufficient statistics of the sites' substitution histories, as csrc/mcmc/history.h describes them."""

    counts: Floats  # (sites, states)
    waits: Floats  # (sites, states), or with a matrix (sites, areas x states)
    events: Floats  # (sites,)
    pairs: Floats  # (states, states)
    area_counts: Floats | None = None  # (areas, states)
    area_sizes: Floats | None = None  # (sites, areas)
    draws: Events | None = None  # under equal exchangeabilities, on a tree with points


class StochasticMapping(NamedTuple):
    """The residues at all nodes, and the counts of the real substitutions, in one whole history."""

    residues: Codes  # (sites, nodes and points); the tips come first, and none is missing
    by_site: Floats
    by_edge: Floats
    pairs: Floats  # (from, to)

    @staticmethod
    def of(history: SubstitutionHistory, tree: BinaryTree) -> StochasticMapping:
        return StochasticMapping(history.residues(tree), history.by_site(tree), history.by_edge(tree), history.pairs())


class SiteProcesses(NamedTuple):
    """The process of each site. Its arrays are cached by identity, so none may change once it has been used."""

    processes: Processes
    classes: Ints
    speeds: Floats  # the factor on each site's process
    points: tuple[Ints, Floats] | None = None  # the edges and fractions of the root and the break points

    @property
    def rates(self) -> Floats:
        return self.speeds * self.processes.rates[self.classes]


def store_bytes(n_taxa: int, n_sites: int) -> int:
    """An upper bound on the memory of a store, as csrc/kernel/stored_sites.h lays it out."""
    return 4 * n_sites * ((2 * n_taxa + 15) * (N_STATES + 1) + 3 * n_taxa + 26 * N_STATES)


class ConditionalLikelihood:
    """Computes likelihoods and draws histories for one alignment, given each site's class and rate."""

    def __init__(self, codes: Codes, poisson: bool, alphabet: Alphabet = AMINO_ACIDS, threads: int = 1) -> None:
        self.team = Team(instruction_set(), threads)
        self._codes = codes
        self._poisson = poisson
        self._alphabet = alphabet
        self._shown = residue_sets(codes, alphabet)[0]
        self._store = Store(self.team, codes, poisson, alphabet=alphabet)
        self._loaded: SiteProcesses | None = None
        # The likelihood of a tip's states other than the observed one. At one, the data say nothing.
        self.blur = 0.0

    def store(self, sites: SiteProcesses) -> Store:
        """The store of partial likelihoods, loaded with these processes."""
        processes = sites.processes
        loaded = self._loaded
        if processes.n_areas - 1 > self._store.most_points:
            self._store = Store(self.team, self._codes, self._poisson, processes.n_areas + 8, self._alphabet)
            loaded = None
        if loaded is None or processes is not loaded.processes or sites.classes is not loaded.classes:
            bases = None if processes.poisson else processes.spectra.bases
            same = _same_areas(processes, loaded.processes) if loaded and sites.classes is loaded.classes else None
            self._store.load(processes.profiles, processes.eigenvalues, bases, sites.classes, processes.n_areas, same)
            self._loaded = sites
        self._store.set_blur(self.blur)
        return self._store

    def site_log_likelihoods(self, sites: SiteProcesses, tree: BinaryTree) -> Floats:
        cut = tree.segments(sites.points) if sites.points else None
        return self.store(sites).site_log_likelihoods(tree.topology, tree.lengths, sites.rates, cut)

    def area_gradients(self, sites: SiteProcesses, tree: BinaryTree, area: int, step: float) -> Floats:
        """The derivatives of each site's log-likelihood in the log modulator of one area, as (sites, states).

        Under a matrix they are approximate, from one evaluation for about every `step` substitutions along a branch.
        """
        step = 0.0 if self._poisson else step / float(sites.processes.rates[0])
        gradients = self.store(sites).gradients(tree.segments(sites.points), sites.rates, area, step)
        return gradients * sites.processes.in_area(area)[sites.classes]

    def _mapper(
        self, sites: SiteProcesses, tree: BinaryTree, rng: np.random.Generator | None, conserved: Codes | None = None
    ) -> Mapper:
        """Prepare to draw histories. With `rng`, the nodes' states are first drawn from their posterior."""
        processes = sites.processes
        cut = tree.segments(sites.points)
        states = None
        if rng:
            states = self.store(sites).draw_states(tree.topology, tree.lengths, sites.rates, seed_from(rng), cut)
            if self.blur:
                self._hide_blurred(states[:, : len(self._codes)], rng)
        matrices = None if processes.poisson else processes.matrices
        given = sites.classes, processes.profiles, matrices, sites.speeds
        return Mapper(self.team, cut, states, self._shown, conserved, *given)

    def _hide_blurred(self, tips: Codes, rng: np.random.Generator) -> None:
        """Draw which cells count as missing. A blurred cell is missing with the weight `blur`, or else observed."""
        n_states = self._alphabet.n_states
        fits = (tips < n_states) & self._alphabet.state_sets[self._codes.T, np.minimum(tips, n_states - 1)]
        tips[~fits | (rng.random(tips.shape) < self.blur)] = MISSING

    def draw_statistics(
        self, sites: SiteProcesses, tree: BinaryTree, rng: np.random.Generator, conserved: Codes | None = None
    ) -> HistoryStatistics:
        return HistoryStatistics(*self._mapper(sites, tree, rng, conserved).draw_statistics(seed_from(rng)))

    def draw_mapping(
        self, sites: SiteProcesses, tree: BinaryTree, rng: np.random.Generator, *, with_data: bool = True
    ) -> StochasticMapping:
        return StochasticMapping(*self._mapper(sites, tree, rng if with_data else None).draw_mapping(seed_from(rng)))

    def draw_history(self, sites: SiteProcesses, tree: BinaryTree, rng: np.random.Generator) -> SubstitutionHistory:
        return SubstitutionHistory(*self._mapper(sites, tree, rng).draw_history(seed_from(rng)))


def _same_areas(new: Processes, old: Processes) -> Bools | None:
    """Flag the areas whose profiles have not changed, and so need not be loaded again."""
    if not (new.poisson and new.n_areas > 1 and np.array_equal(new.in_area(0), old.in_area(0))):
        return None
    n = min(new.n_areas, old.n_areas)
    size = len(new.in_area(0))
    same = np.zeros(new.n_areas, bool)
    same[:n] = (new.profiles[: n * size] == old.profiles[: n * size]).reshape(n, -1).all(axis=1)
    return same


def seed_from(rng: np.random.Generator) -> int:
    """Draw the seed for one call into C."""
    return rng.bit_generator.random_raw()
