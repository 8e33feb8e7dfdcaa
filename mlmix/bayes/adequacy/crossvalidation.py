"""The probability of held-out sites, averaged over the posterior from the others (Blanquart & Lartillot 2008)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from mlmix._types import Floats, Ints
from mlmix.bayes.chain import TUNING_CYCLES, Chain
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.moves.allocation import by_component
from mlmix.bayes.sampler import Sampler, pack_chain
from mlmix.bayes.state import ChainState, log_dirichlet, log_sum
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import N_STATES
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.run.checkpoint import Checkpoint, State

# A continuous gamma distribution is integrated with this many categories.
_GAMMA_CATEGORIES = 16
# The number of profiles drawn for a test site that is in none of the training sites' classes. Under MAX that holds for
# every site, so it gets many draws. Under CAT it is the exception, and gets few.
_OWN_PROFILES = 256
_NEW_PROFILES = 2
_CYCLES_A_SAVE = 20


def held_out(n_sites: int, n_folds: int, repeat: int, seed: int) -> Ints:
    """The test sites of one repeat. Repeats take the folds of one shuffle in turn, and then those of another."""
    shuffle, fold = divmod(repeat, n_folds)
    return np.sort(np.random.default_rng([seed, 0, shuffle]).permutation(n_sites)[fold::n_folds])


def n_copies(model: BayesianModel) -> int:
    """The number of copies of each test site that go through the tree at once.

    A model with sampled profiles has many classes to score, so it saves passes with one copy for each rate category.
    """
    rates = model.base.site_rates
    n_categories = _GAMMA_CATEGORIES if model.continuous else rates.n_categories
    return 1 if model.classes == "given" else n_categories + (rates.invariant is not None)


class Scorer:
    """Computes the log-likelihood of test sites, each summed over the classes and the rates that it may have."""

    def __init__(self, model: BayesianModel, sites: Alignment, state: ChainState, rng: np.random.Generator) -> None:
        self._n_copies = n_copies(model)
        if model.continuous:
            rates = replace(model.base.site_rates, n_categories=_GAMMA_CATEGORIES)
            model = replace(model, base=replace(model.base, site_rates=rates), continuous=False)
        self._model = model
        self._n_sites = sites.n_sites
        self._rng = rng
        self._shown = np.any(sites.codes[:, :, None] == np.arange(N_STATES), axis=0)
        self._chain = Chain(model, Alignment(sites.names, np.tile(sites.codes, self._n_copies)), state, rng)

    def score(self, state: ChainState) -> float:
        self._chain.state = replace(state)
        if self._model.classes == "given":
            return float(np.logaddexp.reduce(by_component(self._chain).reshape(-1, self._n_sites)).sum())
        weights = self._log_weights(state)
        rows = [weight + self._of_classes(np.full(self._n_sites, k)) for k, weight in enumerate(weights[:-1])]
        if weights[-1] > -math.inf:
            rows.append(weights[-1] + self._of_new_class(state.base, _NEW_PROFILES if rows else _OWN_PROFILES))
        return float(np.logaddexp.reduce(rows).sum())

    def _log_weights(self, state: ChainState) -> Floats:
        """Draw the log weights of the classes that hold a training site, followed by that of all other classes."""
        model = self._model
        sizes = np.bincount(state.classes)
        if model.classes == "sites":
            return np.zeros(1)
        shapes = (
            np.append(sizes, state.concentration)
            if model.classes == "process"
            else np.append(sizes + 1.0, model.n_classes - len(sizes))
        )
        drawn = log_dirichlet(self._rng, shapes[shapes > 0])
        return drawn if shapes[-1] else np.append(drawn, -math.inf)

    def _of_classes(self, classes: Ints) -> Floats:
        """Each test site's log-likelihood in its given class, summed over the rate categories."""
        chain = self._chain
        weights, rates = chain.categories(chain.state.rate_values)
        chain.state.classes = np.resize(classes.astype(np.int32), self._n_copies * self._n_sites)
        rates = np.repeat(np.append(rates, np.zeros(self._n_copies))[: self._n_copies], self._n_sites)
        found = chain.conditional.site_log_likelihoods(chain.sites(rates), chain.state.tree).reshape(self._n_copies, -1)
        return np.logaddexp.reduce(found[: len(weights)] + np.log(weights))

    def _of_new_class(self, base: Floats, n_draws: int) -> Floats:
        """Each test site's log-likelihood in a class of its own, by importance sampling of that class's profile.

        Profiles are drawn from the prior, updated with one count for each residue that the site shows.
        """
        shapes = base + self._shown
        rows = []
        constants = gammaln(base.sum()) - gammaln(shapes.sum(axis=1)) + self._shown @ np.log(base)
        for _ in range(n_draws):
            logs = self._chain.state.log_profiles = log_dirichlet(self._rng, shapes)
            rows.append(self._of_classes(np.arange(self._n_sites)) + constants - np.sum(logs * self._shown, axis=1))
        return np.logaddexp.reduce(rows) - math.log(n_draws)


def burn_in_of(n_cycles: int) -> int:
    return max(n_cycles // 3, min(TUNING_CYCLES, n_cycles // 2))


def log_mean(logs: Floats) -> float:
    return float(log_sum(logs)) - math.log(len(logs))


@dataclass(frozen=True, eq=False)
class Fold:
    """A task that runs one chain on the training sites.

    Its outcome has `scores`: the log-likelihood of the test sites at each cycle after the burn-in.
    """

    sampler: Sampler  # of all the sites
    test_sites: Ints
    seed: int
    repeat: int
    n_cycles: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        model, whole = self.sampler.model, self.sampler.alignment
        saved = checkpoint.state
        training = Alignment(whole.names, np.delete(whole.codes, self.test_sites, axis=1))
        model = replace(model, base=with_counted_frequencies(model.base, training))
        sampler = replace(self.sampler, model=model, alignment=training)
        chain = sampler.chain(self.seed, 1 + self.repeat, saved, threads)
        scorer = Scorer(model, Alignment(whole.names, whole.codes[:, self.test_sites]), chain.state, chain.rng)
        scores = list(saved["scores"]) if saved else []
        while chain.state.cycle < self.n_cycles:
            sampler.move(chain)
            if chain.state.cycle > burn_in_of(self.n_cycles):
                scores.append(scorer.score(chain.state))
            if checkpoint.active and chain.state.cycle % _CYCLES_A_SAVE == 0:
                checkpoint.keep(pack_chain(chain) | {"scores": np.array(scores)})
        return {"scores": np.array(scores)}
