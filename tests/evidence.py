"""Marginal likelihoods of tiny alignments, by plain integration over the prior."""

import math

import joint
import numpy as np
import p_values
from scipy import integrate, special

from mlmix.bayes.sampler import Sampler
from mlmix.data.alignment import Alignment
from mlmix.jobs.base.job import Context
from mlmix.jobs.bayes.factor import marginal_likelihoods
from mlmix.run.pool import Pool
from mlmix.run.progress import silent

# Of 40 sites, 12 differ between the two taxa that have data.
PAIR = {"a": "MKVLDEFWHAGSTRIPNQCY" * 2, "b": "MKVLDEFWHAGSTRIPNQCYRILEEYWQAGAKTRIPNQCY", "c": "-" * 40}
FEW_CELLS = Alignment.from_sequences(
    {"a": "KI-----", "b": "KV-----", "c": "R-D----", "d": "-VD----", "e": "--B----"}, protein=True
)

# The standard deviation of `integrated`, with the numbers of steps and of seeds that measured it. The data are PAIR
# for Poisson, and otherwise FEW_CELLS. Measure them again if the path or the moves change.
_SPREADS = {"Poisson": (0.32, 2000, 24), "JTT" + joint.PAPER: (0.37, 1600, 16), "AVERAGE": (0.23, 240, 24)}

# Each of its three sites shows two residues, which no other does. Here they are each of the 380 ordered pairs in turn.
_LOW, _HIGH = np.triu_indices(20, 1)
_X, _Y, _GAP = np.eye(20)[:, np.r_[_LOW, _HIGH]], np.eye(20)[:, np.r_[_HIGH, _LOW]], np.ones((20, 380))
_RENAMED = np.array([(_X, _X, _GAP), (_X, _Y, _GAP), (_Y, _GAP, _X), (_GAP, _Y, _X), (_GAP, _GAP, _X + _Y)])
_DISJOINT = ((_X + _Y).T @ (_X + _Y) == 0)[:190, :190].astype(float)


def of_pair():
    """Under Poisson, which depends on the sum of two lengths."""
    n_same = sum(a == b for a, b in zip(PAIR["a"], PAIR["b"], strict=True))

    def density(total):
        kept = np.exp(-total * 20 / 19)
        # A sum of two exponential lengths, over an exponential mean.
        prior = 2 * np.sqrt(total) * special.k1(2 * np.sqrt(total))
        return prior * (1 + 19 * kept) ** n_same * (1 - kept) ** (40 - n_same)

    return np.log(integrate.quad(density, 0, 10, points=[0.2, 0.5, 1])[0]) - 80 * np.log(20)


def over_renamings(state, profiles, matrices):
    """The mean likelihood of FEW_CELLS over all permutations of the residues."""
    by_pair = joint.pruned(state, profiles[:3], matrices[:, :3], _RENAMED).reshape(3, 2, 190).sum(axis=1)
    return by_pair[0] @ ((_DISJOINT * by_pair[2]) @ _DISJOINT * _DISJOINT) @ by_pair[1] / math.perm(20, 6)


def from_the_prior(text, n_draws, seed=1, alike=False):
    """That of FEW_CELLS, and its standard error.

    Few uneven profiles fit the data, so that a plain mean falls short by more than its error shows. A prior that treats
    all residues `alike` gives each renaming of them the same marginal likelihood, and their mean has no such tail.
    """
    model, rng, values = joint.small_model(text), np.random.default_rng(seed), []
    for _ in range(n_draws):
        state = joint.draw_state(model, rng)
        drawn = state, *joint.transitions(model, state)
        values.append(over_renamings(*drawn) if alike else joint.site_likelihoods(*drawn, FEW_CELLS.codes).prod())
    return np.log(np.mean(values)), np.std(values) / np.mean(values) / np.sqrt(n_draws)


def integrated(text, alignment, n_steps, seed=1):
    """What `bayes factor` finds, and its error."""
    sampler = Sampler(joint.small_model(text), alignment, None)
    (marginal,) = marginal_likelihoods([sampler], n_steps, Pool(1), Context(seed, silent))
    return marginal.log_likelihood, marginal.error


def with_spread(found, text, n_steps):
    """A value from `integrated`, as an estimate whose error is the spread among seeds."""
    spread, measured_steps, n_seeds = _SPREADS[text]
    return p_values.Estimate(found, spread * math.sqrt(measured_steps / n_steps), n_seeds - 1)
