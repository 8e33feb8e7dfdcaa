"""Sites whose rates depend on each other through a contact potential.

Equations are numbered as in Rodrigue, Philippe & Lartillot 2006.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmix._native.contacts import Contacts, Process
from mlmix._types import Codes, Floats, Ints
from mlmix.bayes.conditional import ConditionalLikelihood, Processes, SiteProcesses, seed_from
from mlmix.bayes.substitution_history import SubstitutionHistory
from mlmix.data.alphabet import N_STATES
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.models.mixture import LOWER_TRIANGLE

# The Gibbs sweeps over a sequence that are taken to reach equilibrium from a chain's root, and those that bridge from
# that equilibrium to another.
_N_SWEEPS = 12
_N_BRIDGES = 12
# A short sequence gets enough sweeps for this many updates of a site. They cost little, and a rare residue needs as
# many tries as in a long sequence.
_FEWEST_UPDATES = 1500
# The Gibbs sweeps before a simulation, and the number of sequences from which the mean rate is estimated.
_SWEEPS_TO_SIMULATE = 200
_RATE_DRAWS = 500
# A bound on the mean field's log weights. Proposals are valid with any weights, and far greater ones would overflow
# floats.
_MOST_LOG_WEIGHT = 3.0


class ContactParameters(NamedTuple):
    """The parameters of the substitution rates in equation 7."""

    beta: float
    exchangeabilities: Floats  # (states, states), with a diagonal of zero
    frequencies: Floats

    @property
    def matrix(self) -> Floats:
        """The site-independent rate matrix of equations 3 and 5, without its diagonal."""
        rates = self.exchangeabilities * self.frequencies
        return rates / (self.frequencies @ rates).sum()

    @property
    def equilibrium(self) -> tuple[float, Floats]:
        return self.beta, np.log(self.frequencies)


class Exposures(NamedTuple):
    """What the density of a history depends on. mlx_exposures in csrc/contacts/contacts.h defines the fields."""

    pairs: Floats
    by_site: Floats
    by_edge: Floats
    log_weights: float


class Coupling:
    """Computes with the histories of sites in contact. The alignment's `codes` serve only to guide proposals."""

    def __init__(self, energies: Floats, pairs: Ints, codes: Codes) -> None:
        self._contacts = Contacts(codes.shape[1], pairs, energies)
        n_sites = codes.shape[1]
        counts = np.sum(codes[:, :, None] == np.arange(N_STATES), axis=0) + 0.01
        partners = np.bincount(pairs.ravel(), minlength=n_sites) @ (counts / counts.sum(axis=1, keepdims=True))
        field = energies @ partners / n_sites
        # The energy that each residue would have at a site, on average over the sites and the taxa.
        self.mean_field: Floats = field - field.mean()

    def field_weights(self, beta: float) -> Floats:
        """The weights of the residues in the mean field."""
        return np.exp(np.clip(-beta * self.mean_field, -_MOST_LOG_WEIGHT, _MOST_LOG_WEIGHT))

    def _process(self, given: ContactParameters, tree: BinaryTree, rates: Floats) -> Process:
        return Process(self._contacts, given.beta, given.matrix, rates, tree.segments())

    def exposures(
        self, given: ContactParameters, tree: BinaryTree, rates: Floats, history: SubstitutionHistory
    ) -> Exposures:
        return Exposures(*self._process(given, tree, rates).exposures(history))

    def log_density(
        self, given: ContactParameters, tree: BinaryTree, rates: Floats, history: SubstitutionHistory
    ) -> float:
        """The log density of a history given its root (equation 8), over all branches."""
        found = self.exposures(given, tree, rates, history)
        events = history.events
        at_events = given.matrix[events["before"], events["after"]] * rates[events["cell"] // len(tree.lengths)]
        return float(np.log(at_events).sum() + found.log_weights - rates @ found.by_site)

    def propose_history(
        self,
        given: ContactParameters,
        tree: BinaryTree,
        rates: Floats,
        data: ConditionalLikelihood,
        rng: np.random.Generator,
    ) -> SubstitutionHistory:
        """Draw a history given the data, as if the sites were independent and all lay in the mean field."""
        field_weights = self.field_weights(given.beta)
        profile = given.frequencies * field_weights**2
        exchangeabilities = (given.matrix / given.frequencies / np.outer(field_weights, field_weights) * profile.sum())[
            LOWER_TRIANGLE
        ]
        processes = Processes(exchangeabilities[None], profile[None] / profile.sum(), False)
        return data.draw_history(SiteProcesses(processes, np.zeros(len(rates), np.int32), rates), tree, rng)

    def update_history(
        self,
        given: ContactParameters,
        tree: BinaryTree,
        rates: Floats,
        history: SubstitutionHistory,
        proposal: SubstitutionHistory,
        rng: np.random.Generator,
    ) -> SubstitutionHistory:
        """Take parts of a proposal into a history, each by a Metropolis-Hastings step."""
        return SubstitutionHistory(
            *self._process(given, tree, rates).update_history(
                history, proposal, self.field_weights(given.beta), seed_from(rng)
            )
        )

    def log_root_ratio(
        self, old: ContactParameters, new: ContactParameters, root: Codes, rng: np.random.Generator
    ) -> float:
        """The log ratio of the root's probabilities (equation 9) under the new and the old parameters.

        The ratio of their normalising constants is estimated as in the exchange algorithm (Murray et al. 2006).
        """
        n_sweeps = max(_N_SWEEPS, _FEWEST_UPDATES // len(root))
        seed = seed_from(rng)
        constants, _ = self._contacts.bridge(root, new.equilibrium, old.equilibrium, n_sweeps, _N_BRIDGES, seed)
        of_frequencies = float(np.log(new.frequencies / old.frequencies)[root].sum())
        return of_frequencies - 2 * (new.beta - old.beta) * self._contacts.energy(root) + constants

    def equilibrate(self, given: ContactParameters, start: Codes, n_sweeps: int, rng: np.random.Generator) -> Codes:
        return self._contacts.bridge(start, given.equilibrium, given.equilibrium, n_sweeps, 0, seed_from(rng))[1]

    def simulate(
        self, given: ContactParameters, tree: BinaryTree, rates: Floats, start: Codes, rng: np.random.Generator
    ) -> SubstitutionHistory:
        """Simulate a history. Its root is drawn by Gibbs sweeps that begin at the sequence `start`."""
        root = self.equilibrate(given, start, _SWEEPS_TO_SIMULATE, rng)
        return SubstitutionHistory(*self._process(given, tree, rates).simulate(root, seed_from(rng)))

    def mean_rates(
        self, given: ContactParameters, tree: BinaryTree, start: Codes, rng: np.random.Generator
    ) -> tuple[Floats, Codes]:
        """Draw sequences at equilibrium. Return each one's substitutions per site and unit of length, and the last."""
        tree = tree.with_lengths(np.zeros(len(tree.lengths)))
        rates = np.ones(len(start))
        found = []
        history = self.simulate(given, tree, rates, start, rng)
        for _ in range(_RATE_DRAWS):
            history = history._replace(root=self.equilibrate(given, history.root, 2, rng))
            found.append(self.exposures(given, tree, rates, history).by_edge[0] / len(start))
        return np.array(found), history.root
