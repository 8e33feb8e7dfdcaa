"""Moves under a contact potential, where the histories are part of the state."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.chain import Chain
from mlmix.bayes.coupling import ContactParameters
from mlmix.bayes.moves import allocation
from mlmix.bayes.state import log_gamma_variates, log_sum
from mlmix.bayes.substitution_history import SubstitutionHistory
from mlmix.data.alphabet import N_STATES
from mlmix.models.mixture import MIN_FREQUENCY

_FREQUENCY_STEPS = 2
_BETA_STEPS = 2


def _propose_history(chain: Chain) -> SubstitutionHistory:
    state = chain.state
    return chain.coupling.propose_history(
        chain.contact_parameters, state.tree, state.site_rates, chain.conditional, chain.rng
    )


def start(chain: Chain) -> None:
    """Give a new chain its first substitution history, and adjust free frequencies for the mean field."""
    if "frequencies" in chain.model.base.free:
        chain.state.log_profiles = _as_logs(
            chain.contact_parameters.frequencies / chain.coupling.field_weights(chain.state.beta) ** 2
        )
    allocation.categories(chain)
    chain.state.history = _propose_history(chain)


def histories(chain: Chain) -> None:
    """Propose a new history from independent sites, and accept or refuse it part by part."""
    state = chain.state
    proposal = _propose_history(chain)
    state.history = chain.coupling.update_history(
        chain.contact_parameters, state.tree, state.site_rates, chain.history, proposal, chain.rng
    )


def lengths(chain: Chain) -> None:
    """Draw all branch lengths. Events keep their fractions of an edge, which makes the exponential prior conjugate."""
    tree = chain.state.tree
    drawn = chain.rng.standard_gamma(1 + chain.history.by_edge(tree)) / (chain.length_rate + chain.exposures().by_edge)
    chain.state.tree = tree.with_lengths(drawn)


def record(chain: Chain) -> None:
    """Set the cycle's log-likelihood, which is the density of the history given its root."""
    state = chain.state
    chain.log_likelihood = chain.coupling.log_density(
        chain.contact_parameters, state.tree, state.site_rates, chain.history
    )


class _Point(NamedTuple):
    """ContactParameters, and the exposures of the chain's histories under them."""

    given: ContactParameters
    pairs: Floats
    log_weights: float

    @staticmethod
    def at(chain: Chain, given: ContactParameters) -> _Point:
        found = chain.exposures(given)
        return _Point(given, found.pairs, found.log_weights)

    @property
    def expected(self) -> float:
        return float(np.sum(self.given.matrix * self.pairs))


def _as_logs(frequencies: Floats) -> Floats:
    return np.log(frequencies / frequencies.sum())[None]


def _frequencies(logs: Floats) -> Floats:
    floored = np.maximum(np.exp(logs - log_sum(logs)), MIN_FREQUENCY)
    return floored / floored.sum()


def is_floored(chain: Chain, given: ContactParameters) -> bool:
    """Whether a free frequency has reached its floor.

    A shift that ends at the floor cannot be reversed, so the prior is cut off there.
    """
    return "frequencies" in chain.model.base.free and bool(given.frequencies.min() < 2 * MIN_FREQUENCY)


def _weigh(chain: Chain, old: _Point, new: _Point) -> tuple[float, float]:
    """The log acceptance ratio of new parameters, and the factor by which the tree is scaled along with them.

    The ratio has the posteriors and the scaling's Jacobian. The factor keeps the expected number of substitutions the
    same, so that the tree's scale does not hold the parameters back.
    """
    history = chain.history
    factor = old.expected / new.expected if old.expected else 1.0
    if not 0 < factor < math.inf:
        return -math.inf, 1.0
    changes = history.events["before"], history.events["after"]
    gain = float(np.log(factor * new.given.matrix[changes] / old.given.matrix[changes]).sum())
    gain += new.log_weights - old.log_weights + chain.log_ratio_of_scaling(factor)
    return gain + chain.coupling.log_root_ratio(old.given, new.given, history.root, chain.rng), factor


def _take(chain: Chain, new: _Point, factor: float) -> _Point:
    chain.state.beta = new.given.beta
    if "frequencies" in chain.model.base.free:
        chain.state.log_profiles = _as_logs(new.given.frequencies)
    chain.scale_tree(factor)
    return new._replace(pairs=new.pairs * factor)


def frequencies(chain: Chain) -> None:
    """Update the frequencies. The proposal is a Gibbs step in a model whose root is drawn in the mean field."""
    history = chain.history
    rng = chain.rng
    old = _Point.at(chain, chain.contact_parameters)
    counts = np.bincount(np.concatenate([history.root, history.events["after"]]), minlength=N_STATES)
    # The proposal's density has a divisor for each row: (row @ frequencies) ** size.
    rows = np.array(
        [chain.coupling.field_weights(old.given.beta) ** 2, np.sum(old.given.exchangeabilities * old.pairs, axis=0)]
    )
    sizes = np.array([len(history.root), len(history.events)])
    rows, sizes = rows[sizes > 0], sizes[sizes > 0]

    def log_density(point: _Point) -> float:
        return float(counts @ np.log(point.given.frequencies) - sizes @ np.log(rows @ point.given.frequencies))

    for _ in range(_FREQUENCY_STEPS):
        variates = rng.standard_gamma(sizes) / (rng.standard_gamma(N_STATES) * rows @ old.given.frequencies)
        drawn = _frequencies(log_gamma_variates(rng, counts.astype(float) + 1) - np.log1p(variates @ rows))
        new = old._replace(given=old.given._replace(frequencies=drawn))
        gain, factor = _weigh(chain, old, new)
        if not is_floored(chain, new.given) and chain.accepts(gain - log_density(new) + log_density(old)):
            old = _take(chain, new, factor)


def _shifted(chain: Chain, old: _Point, beta: float) -> tuple[_Point, float, float]:
    """Change beta, and return the new point, its log acceptance ratio, and the factor on the tree.

    Free frequencies shift to make up for the change in the mean field, which counts once at each event and twice at the
    root.
    """
    given = old.given._replace(beta=beta)
    jacobian = 0.0
    history = chain.history
    if "frequencies" in chain.model.base.free:
        power = 1 + len(history.root) / (len(history.root) + len(history.events))
        shift = power * (beta - old.given.beta) * chain.coupling.mean_field
        given = given._replace(frequencies=_frequencies(np.log(given.frequencies) + shift))
        jacobian = float(np.log(given.frequencies / old.given.frequencies).sum())
    gain, factor = _weigh(chain, old, new := _Point.at(chain, given))
    return new, gain + jacobian, factor


def beta(chain: Chain) -> None:
    """Update beta by Metropolis-Hastings."""
    assert chain.model.potential is not None
    old = _Point.at(chain, chain.contact_parameters)
    for _ in range(_BETA_STEPS):
        step = chain.state.steps.get("beta", chain.model.potential.beta_unit / 5)
        offset = chain.rng.uniform(-1, 1)
        moved = old.given.beta + step * (offset + math.copysign(0.5, offset))
        if accepted := abs(moved) <= chain.model.priors.max_beta:
            new, gain, factor = _shifted(chain, old, moved)
            if accepted := not is_floored(chain, new.given) and chain.accepts(gain):
                old = _take(chain, new, factor)
        chain.tune("beta", step, accepted)


def force_beta(chain: Chain, value: float) -> float:
    """Move beta to a value as the move `beta` would, but always accept, and return the log acceptance ratio.

    The mean of its exponential is the ratio of the marginal likelihoods at the two values.
    """
    new, gain, factor = _shifted(chain, _Point.at(chain, chain.contact_parameters), value)
    _take(chain, new, factor)
    return gain
