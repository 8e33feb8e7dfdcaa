"""Simulations of alignments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlmix.bayes.coupling import ContactParameters, Coupling
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import N_STATES
from mlmix.data.contacts import ContactMap, read_contacts
from mlmix.data.limits import check_size
from mlmix.data.sources import TreeSource, as_tree, source_name
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree, check_lengths
from mlmix.errors import InputError, warn
from mlmix.likelihood.binary_tree import to_binary
from mlmix.models.assembly import assemble
from mlmix.models.mixture import Model, symmetric_matrix
from mlmix.models.potentials import PotentialTerm, check_single_matrix, check_structure_given, take_potential
from mlmix.models.simulation import Simulated, simulate_alignment, site_kinds
from mlmix.models.strings import format_model, model_terms, require_values
from mlmix.results import SimulationResult
from mlmix.run.checks import check_seed, given_or_drawn, whole_number

# Under a contact potential each is drawn and kept.
_MOST_EVENTS = 2_000_000
# Of the mean rate, between quarters of the draws.
_MOST_DRIFT = 0.15


@dataclass(frozen=True, eq=False)
class SimulateJob:
    command: ClassVar[str] = "simulate"
    tree: Tree
    model: Model
    n_sites: int
    seed: int | None
    potential: PotentialTerm | None = None
    contacts: ContactMap | None = None

    @staticmethod
    def load(
        tree: TreeSource, model: FilePath, n_sites: int | None, structure: FilePath | None, seed: int | None
    ) -> SimulateJob:
        (potential, terms), contacts = take_potential(model_terms(model)), None
        parsed, loaded = require_values(assemble(terms), have_alignment=False), as_tree(tree)
        check_lengths(loaded, source_name(tree, "tree"), "for example from `mlmix fit`")
        check_structure_given(potential is not None, structure is not None)
        n_sites = None if n_sites is None else whole_number(n_sites, 1, "number of sites")
        if potential and structure is not None:
            check_single_matrix(parsed, format_model(parsed))
            if potential.beta is None:
                raise InputError(
                    f"nothing is estimated here, and beta has no value. Write it as in {potential}{{0.3}}."
                )
            (contacts,) = read_contacts(structure, [potential.potential.contacts], n_sites)
            n_sites = n_sites or len(contacts.numbers or ())
            if loaded.n_tips < 3 or loaded.length * n_sites > _MOST_EVENTS:
                raise InputError(
                    f"A contact potential needs 3 taxa or more, and at most {_MOST_EVENTS:,} substitutions."
                )
        if n_sites is None:
            raise InputError("Give the number of sites, with --sites.")
        check_size(loaded.n_tips, n_sites, "The alignment to simulate")
        return SimulateJob(loaded, parsed, n_sites, check_seed(seed), potential, contacts)

    @property
    def text(self) -> str:
        return f"{format_model(self.model, values=True)}{self.potential or ''}"

    def _simulate(self, rng: np.random.Generator) -> Simulated:
        if not (self.potential and self.contacts):
            return simulate_alignment(self.tree, self.model, self.n_sites, rng)
        model, names, (_, rates, weights) = self.model, self.tree.tip_names, site_kinds(self.model)
        given = ContactParameters(
            self.potential.beta or 0.0, symmetric_matrix(model.exchangeabilities[0]), model.profiles[0]
        )
        start = rng.choice(N_STATES, self.n_sites, p=given.frequencies).astype(np.uint8)
        coupling, tree = (
            Coupling(self.potential.energies, self.contacts.pairs, start[None]),
            to_binary(self.tree, names).tree,
        )
        speeds, start = coupling.mean_rates(given, tree, start, rng)
        if np.ptp([each.mean() for each in np.array_split(speeds, 4)]) > _MOST_DRIFT * speeds.mean():
            warn("Sequences settle slowly under so strong a potential, so lengths are rough. Lower beta.")
        tree = tree.with_lengths(tree.lengths / speeds.mean())
        rates = rng.choice(rates, self.n_sites, p=weights)
        codes = coupling.simulate(given, tree, rates, start, rng).residues(tree)[:, : len(names)].T.copy()
        return Simulated(Alignment(names, codes), np.zeros(self.n_sites, int), rates)

    def run(self) -> SimulationResult:
        seed = given_or_drawn(self.seed)
        simulated = self._simulate(np.random.default_rng(seed))
        return SimulationResult(
            alignment=simulated.alignment,
            tree=self.tree,
            model=self.text,
            seed=seed,
            class_names=self.model.class_names,
            classes=simulated.classes,
            rates=simulated.rates,
        )
