"""Bayes factors under the priors of 2004, by routes that share no path and no estimator with `bayes factor`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import integrate, special, stats

from checks.harness.programs import from_tests
from mlmix.bayes.moves import classes
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.state import ChainState
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.sources import Reading
from mlmix.jobs.bayes.samplers import Given, load_samplers


def _sampler(alignment: Path, tree: Path, model: str) -> Sampler:
    return load_samplers(alignment, [parse_bayesian(model, "lartillot2004")], Given(tree), False, Reading())[0]


def _draws(sampler: Sampler, n: int = 1000) -> list[ChainState]:
    chain, states = sampler.chain(1, 1, None), []
    for _ in range(n + 200):
        sampler.move(chain)
        states.append(ChainState.unpack(chain.state.pack()))
    return states[200:]


def _log_likelihood(codes: np.ndarray, state: ChainState, triangle: np.ndarray, frequencies: np.ndarray) -> float:
    """The log-likelihood under a given matrix, in plain NumPy, with the state's branch lengths and site rates."""
    reference, symmetric, roots = from_tests("reference"), np.zeros((20, 20)), np.sqrt(frequencies)
    symmetric[np.tril_indices(20, -1)] = triangle
    symmetric = (symmetric + symmetric.T) / (2 * frequencies @ symmetric @ frequencies)
    values, vectors = np.linalg.eigh(symmetric * np.outer(roots, roots) - np.diag(symmetric @ frequencies))
    order, children = reference.hang(state.tree.topology.ends.reshape(-1, 2), len(codes))
    inside = dict(enumerate(reference.ALLOWED[codes].astype(float)))
    for node in reversed(order):
        for child, edge in children[node]:
            decay = np.exp(np.outer(state.site_rates * state.tree.lengths[edge], values))
            inside[node] = inside.get(node, 1) * ((inside[child] * roots @ vectors * decay) @ vectors.T / roots)
    return float(np.log(inside[order[0]] @ frequencies).sum())


def gtr_over(alignment: Path, tree: Path, model: str) -> tuple[float, float]:
    """A lower and an upper bound on the log Bayes factor, by Jensen's inequality.

    The fixed matrix's posterior is multiplied by a known density of GTR's parameters, so that both models have the same
    parameters. The mean log ratio of the two targets is a lower bound under that product, and an upper bound under
    GTR's posterior.
    """
    samplers, rng = [_sampler(alignment, tree, text) for text in (model, "GTR")], np.random.default_rng(1)
    fixed, free = Parallel(2)(delayed(_draws)(each) for each in samplers)
    triangles = np.exp([state.log_exchangeabilities for state in free])
    profiles, half = np.exp([state.log_profiles[0] for state in free]), len(free) // 2
    means, variances = triangles[:half].mean(axis=0), triangles[:half].var(axis=0)
    of_triangle, centre = stats.gamma(means**2 / variances, scale=variances / means), profiles[:half].mean(axis=0)
    of_profile = stats.dirichlet(centre * np.mean(centre * (1 - centre) / profiles[:half].var(axis=0)))
    base, codes = samplers[0].model.base, samplers[0].alignment.codes

    def log_ratio(state: ChainState, triangle: np.ndarray, profile: np.ndarray) -> float:
        gain = _log_likelihood(codes, state, triangle, profile)
        gain -= _log_likelihood(codes, state, base.exchangeabilities[0], base.profiles[0])
        prior = special.gammaln(20) - triangle.sum()
        return gain + prior - of_triangle.logpdf(triangle).sum() - of_profile.logpdf(profile / profile.sum())

    low = [log_ratio(state, of_triangle.rvs(random_state=rng), of_profile.rvs(1, rng)[0]) for state in fixed[::4]]
    high = [log_ratio(*each) for each in list(zip(free, triangles, profiles, strict=True))[half::2]]
    return float(np.mean(low)), float(np.mean(high))


def _along_concentration(sampler: Sampler, number: int, n_steps: int = 2500) -> float:
    """Integrate along the concentration: upwards from one class if the chain's number is odd, or else downwards."""
    logs, n_sites = np.linspace(0, np.log(1e8), n_steps), sampler.alignment.n_sites
    chain, counts, order = sampler.chain(1, number, None), np.zeros(n_steps), range(n_steps)[:: 1 if number % 2 else -1]
    for step in [order[0]] * 200 + list(order):
        chain.state.concentration = float(np.exp(logs[step]))
        for move in sampler.step:
            if move is not classes.concentration:
                move(chain)
        chain.state.cycle, counts[step] = chain.state.cycle + 1, len(chain.state.log_profiles)
    values = np.exp(logs)
    expected = values * (special.digamma(values + n_sites) - special.digamma(values))
    curve = integrate.cumulative_trapezoid(counts - expected, logs, initial=0)
    low, high = sampler.model.priors.concentration_bounds
    weights = values * (logs[1] - logs[0]) * (values <= high) / (high - low)
    return float(special.logsumexp(curve - curve[-1], b=weights))


def cat_over_max(alignment: Path, tree: Path) -> tuple[float, float]:
    """The log Bayes factor in each direction. MAX is CAT with an infinite concentration.

    The derivative of the log marginal likelihood with respect to the log concentration is the posterior's mean number
    of classes less the prior's.
    """
    sampler = _sampler(alignment, tree, "CAT")
    melting, annealing = Parallel(2)(delayed(_along_concentration)(sampler, number) for number in (1, 2))
    return annealing, melting
