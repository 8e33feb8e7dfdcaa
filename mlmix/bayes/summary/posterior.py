"""Builds the `PosteriorSummary` of some chains, from nothing but their files."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mlmix._defaults import DEFAULT_PRECISION
from mlmix._types import Floats
from mlmix.bayes.chain_file import ChainFile, StoredDraws
from mlmix.bayes.model import AVERAGED
from mlmix.bayes.results import ParameterSummary, PosteriorSummary
from mlmix.bayes.state import ChainState, log_sum
from mlmix.bayes.summary.branches import Areas, BranchSums
from mlmix.bayes.summary.convergence import Context, Convergence, assess, default_burn_in, summarize_parameter
from mlmix.bayes.summary.exchanges import summarize_exchangeabilities
from mlmix.bayes.summary.splits import Splits
from mlmix.bayes.summary.stable import stable_classes
from mlmix.data.contacts import ContactMap
from mlmix.data.recoding import stored_alphabet
from mlmix.models.mixture import pair_names
from mlmix.run.checkpoint import State

# Single linkage joins more clusters as more profiles are pooled, so their number must not grow with the chains' length.
_SAMPLES_CLUSTERED = 200
_MOST_PROFILES = 30_000


def _description(chains: Sequence[ChainFile]) -> State:
    assert chains[0].description is not None
    return chains[0].description


class Judged(NamedTuple):
    convergence: Convergence
    splits: Splits
    kept: list[StoredDraws]
    pairs: list[ParameterSummary]  # of the logarithms of the exchangeabilities' proportions, if they are sampled


def _pair_summaries(chains: Sequence[ChainFile], n_cycles: int, burn_in: int) -> list[ParameterSummary]:
    """Exchangeabilities are kept only in the whole states, so they are judged on the cycles that have one."""
    if _description(chains)["exchange_prior"] is None:
        return []
    logs = np.array(
        [
            [chain.state(cycle)["log_exchangeabilities"] for cycle in chain.even_cycles(burn_in, n_cycles)]
            for chain in chains
        ]
    )
    return [summarize_parameter(trace) for trace in np.moveaxis(logs - log_sum(logs)[..., None], 2, 0)]


def judge(
    chains: Sequence[ChainFile],
    n_cycles: int,
    burn_in: int,
    precision: str = DEFAULT_PRECISION,
    *,
    with_pairs: bool = True,
) -> Judged:
    description = _description(chains)
    kept = [chain.draws(burn_in, n_cycles) for chain in chains]
    constant = ["log_likelihood"] if description["run"]["options"]["prior_only"] else []
    if description["classes"] == "fixed":
        constant.append("n_classes")
    splits, pairs = Splits(kept), _pair_summaries(chains, n_cycles, burn_in) if with_pairs else []
    # Two states have a single exchangeability, whose proportion is always one.
    named = dict(zip(pair_names(stored_alphabet(description)), pairs, strict=True)) if len(pairs) > 1 else {}
    n_states = len(chains[0].even_cycles(burn_in, n_cycles))
    n_thinned = len(chains) * n_states if n_states < n_cycles - burn_in else None
    convergence = assess(kept, splits, burn_in, Context(description["names"], precision, constant, named, n_thinned))
    return Judged(convergence, splits, kept, pairs)


def agree(chains: Sequence[ChainFile], n_cycles: int, precision: str = DEFAULT_PRECISION) -> bool:
    """The stored states take long to read, so the exchangeabilities are judged only once all else agrees."""
    stages = (False, True) if _description(chains)["exchange_prior"] is not None else (False,)
    burn_in = default_burn_in(n_cycles)
    return all(judge(chains, n_cycles, burn_in, precision, with_pairs=each).convergence.converged for each in stages)


def summarize(
    chains: Sequence[ChainFile], n_cycles: int, burn_in: int | None = None, precision: str = DEFAULT_PRECISION
) -> PosteriorSummary:
    """Summarise the first `n_cycles` of each chain."""
    description = _description(chains)
    burn_in = default_burn_in(n_cycles) if burn_in is None else burn_in
    convergence, splits, kept, pairs = judge(chains, n_cycles, burn_in, precision)
    probabilities, factors = _matrix_odds(np.vstack([draws.matrices for draws in kept]))
    values = np.transpose([chain.draws(0, n_cycles).values for chain in chains], (2, 0, 1))
    posterior = PosteriorSummary(
        model=description["run"]["model"],
        seed=description["run"]["seed"],
        n_chains=len(chains),
        n_cycles=n_cycles,
        burn_in=burn_in,
        precision=precision,
        **convergence._asdict(),
        traces=dict(zip(kept[0].names, values, strict=True)),
        consensus=splits.consensus(description["names"]),
        site_profiles=np.empty(0),
        stable_classes=(),
        exchangeabilities=None,
        model_probabilities=probabilities,
        log_bayes_factors=factors,
        contacts=ContactMap(**description["contacts"]) if "contacts" in description else None,
    )
    found = _from_states(chains, posterior)
    if pairs:
        ess, rhat = np.array([(each.ess, each.rhat) for each in pairs], dtype=float).T
        found["exchangeabilities"] = replace(found["exchangeabilities"], ess=ess, rhat=rhat)
    return replace(posterior, **found)


def _matrix_odds(logs: Floats) -> tuple[dict[str, float], dict[str, float]]:
    """Each averaged matrix's posterior probability, and its log Bayes factor against all the others.

    Averaging the conditional probabilities also measures small ones, which counting the chain's visits would not.
    """
    if not logs.size:
        return {}, {}
    means = np.logaddexp.reduce(np.maximum(logs, -1e300)) - math.log(len(logs))
    others = [np.logaddexp.reduce(np.delete(means, k)) for k in range(len(means))]
    factors = means - others + math.log(len(means) - 1)
    return dict(zip(AVERAGED, np.exp(means).tolist(), strict=True)), dict(zip(AVERAGED, factors.tolist(), strict=True))


def _profiles(state: State, averaged: Floats | None) -> Floats:
    if "breaks" in state:
        return Areas.of(ChainState.unpack(state)).mean_profiles
    return np.exp(state["log_profiles"]) if averaged is None else averaged[[state["matrix"]]]


def _from_states(chains: Sequence[ChainFile], posterior: PosteriorSummary) -> dict[str, Any]:
    description = _description(chains)
    branches = BranchSums(posterior.consensus, description["names"])
    samples = [(chain, cycle) for chain in chains for cycle in chain.even_cycles(posterior.burn_in, posterior.n_cycles)]
    total = np.zeros(1)
    logs = []
    groups = []
    for chain, cycle in samples:
        state = chain.state(cycle)
        profiles = _profiles(state, description["averaged_profiles"])
        if "breaks" in state:
            branches.add(state)
        total = total + profiles[state["classes"]]
        logs.append(state["log_exchangeabilities"])
        groups.append(state["groups"])
    found: dict[str, Any] = {"site_profiles": total / len(samples)}
    if "breaks" in state:
        found["break_points"] = branches.summary(state["n_classes"])
    if (prior := description["exchange_prior"]) is not None:
        partitions = None if groups[0] is None else np.array(groups)
        found["exchangeabilities"] = summarize_exchangeabilities(np.array(logs), prior, partitions)
    if description["classes"] in ("process", "fixed"):
        n = max(min(_SAMPLES_CLUSTERED, _MOST_PROFILES // len(profiles), len(samples)), 1)
        pooled, sizes = [], []
        for chain, cycle in (samples[i * len(samples) // n] for i in range(n)):
            state = chain.state(cycle)
            pooled.append(_profiles(state, None))
            sizes.append(np.bincount(state["classes"]))
        found["stable_classes"] = stable_classes(pooled, sizes, stored_alphabet(description))
        found["_pooled_profiles"] = np.vstack(pooled)
    return found
