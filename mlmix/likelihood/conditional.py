"""The likelihood given each site's class and rate, on partials that are kept for local moves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmix._native.history import draw_history
from mlmix._native.store import Store
from mlmix._types import Codes, Floats, Ints
from mlmix.data.alphabet import N_STATES
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import residue_sets
from mlmix.likelihood.spectra import Spectra, decompose, poisson_eigenvalues
from mlmix.likelihood.workers import instruction_set
from mlmix.models.mixture import symmetric_matrix


@dataclass(frozen=True, eq=False)
class Processes:
    """Classes in which the rate from a to b is exchangeability x profile[b], with no scaling."""

    exchangeabilities: Floats  # (classes, 190), or (1, 190) for all
    profiles: Floats
    poisson: bool  # all exchangeabilities are one

    @cached_property
    def matrices(self) -> Floats:
        return symmetric_matrix(self.exchangeabilities)

    @cached_property
    def rates(self) -> Floats:
        """Each class's substitutions in a unit of time."""
        return np.sum(self.profiles * (1 - self.profiles if self.poisson else self.event_rates), axis=1)

    @cached_property
    def event_rates(self) -> Floats:
        """(classes, states): the events expected in a unit of each of a history's waits."""
        return self.profiles if self.poisson else (self.matrices @ self.profiles[:, :, None])[:, :, 0]

    @cached_property
    def spectra(self) -> Spectra:
        """Of the classes scaled to rate one."""
        return decompose(self.exchangeabilities, self.profiles)


class History(NamedTuple):
    """What the likelihood of substitution histories depends on, as csrc/mcmc/history.h describes it."""

    counts: Floats  # (sites, states)
    waits: Floats  # (sites, states)
    events: Floats  # (sites,)
    pairs: Floats  # (states, states)


class SiteProcesses(NamedTuple):
    """No array in it may change once it has been used."""

    processes: Processes
    classes: Ints
    speeds: Floats  # the factor on each site's process

    @property
    def rates(self) -> Floats:
        return self.speeds * self.processes.rates[self.classes]


def store_bytes(n_taxa: int, n_sites: int) -> int:
    """At most, as csrc/kernel/stored_sites.h lays a store out."""
    return 4 * n_sites * ((2 * n_taxa + 15) * (N_STATES + 1) + 3 * n_taxa + 26 * N_STATES)


class Conditional:
    def __init__(self, codes: Codes, poisson: bool) -> None:
        self._store, self._shown = Store(instruction_set(), codes, poisson), residue_sets(codes)[0]
        self._loaded: SiteProcesses | None = None

    def store(self, sites: SiteProcesses) -> Store:
        processes, loaded = sites.processes, self._loaded
        if loaded is None or processes is not loaded.processes or sites.classes is not loaded.classes:
            if processes.poisson:
                self._store.load(processes.profiles, poisson_eigenvalues(processes.profiles), None, sites.classes)
            else:
                spectra = processes.spectra
                self._store.load(processes.profiles, spectra.eigenvalues, spectra.bases, sites.classes)
            self._loaded = sites
        return self._store

    def site_log_likelihoods(self, sites: SiteProcesses, tree: BinaryTree) -> Floats:
        return self.store(sites).site_log_likelihoods(tree.topology, tree.lengths, sites.rates)

    def draw_history(
        self, sites: SiteProcesses, tree: BinaryTree, rng: np.random.Generator, conserved: Codes | None = None
    ) -> History:
        processes, on_tree = sites.processes, (tree.topology, tree.lengths)
        states = self.store(sites).draw_states(*on_tree, sites.rates, seed_from(rng))
        profiles, matrices = processes.profiles, None if processes.poisson else processes.matrices
        drawn = draw_history(
            *on_tree, states, self._shown, conserved, sites.classes, profiles, matrices, sites.speeds, seed_from(rng)
        )
        return History(*drawn)


def seed_from(rng: np.random.Generator) -> int:
    """For one call into C."""
    return rng.bit_generator.random_raw()
