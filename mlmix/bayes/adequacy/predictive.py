"""Posterior predictive checks.

Each sampled state gives one stochastic mapping that is conditional on the data, and two replicates that are not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.adequacy.statistics import exchange_distance, quartet_patterns, site_diversities, taxon_biases
from mlmix.bayes.chain import Chain
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.state import ChainState
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING, N_STATES
from mlmix.likelihood.binary_tree import tips_behind
from mlmix.run.checkpoint import Checkpoint, State


class Comparison(NamedTuple):
    """A statistic's observed value and its value in a replicate, for each sample.

    The observed values differ between samples only if they come from stochastic mappings.
    """

    observed: Floats
    null: Floats

    def summary(self) -> dict[str, float | None]:
        observed, mean, sd = float(self.observed.mean()), float(self.null.mean()), float(self.null.std(ddof=1))
        tails = np.mean(self.null >= self.observed), np.mean(self.null <= self.observed)
        z = (observed - mean) / sd if np.ptp(self.null) else None
        return {"observed": observed, "mean": mean, "sd": sd, "z": z, "p": float(min(tails))}


def clade_bases(state: ChainState, clades: Sequence[int]) -> list[int] | None:
    """The ancestor of each clade, which is given as a bit mask of its tips. None if the tree lacks any of them."""
    ends = state.tree.topology.ends
    arcs = {tips: arc for arc, tips in enumerate(tips_behind(state.tree.topology))}
    return [int(ends[arcs[clade] ^ 1]) for clade in clades] if arcs.keys() >= set(clades) else None


@dataclass(frozen=True, eq=False)
class Replicates:
    """A task that simulates the replicates of some sampled states.

    Its outcome has `pairs`, which holds an (observed, null) pair for each statistic and sample, and `substitutions`,
    which is the number mapped at each site, summed over the samples.
    """

    model: BayesianModel
    alignment: Alignment
    clades: Sequence[int]
    seed: int
    states: dict[int, State]  # by the sample's number, on which its random numbers depend

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        codes = self.alignment.codes
        rows = dict[str, list[object]]()
        substitutions = np.zeros(self.alignment.n_sites)
        diversity = site_diversities(codes).mean()
        biases = taxon_biases(codes)
        for number, packed in self.states.items():
            chain = Chain(
                self.model, self.alignment, ChainState.unpack(packed), np.random.default_rng([self.seed, number])
            )
            given, free, second = (chain.mapping(with_data=with_data) for with_data in (True, False, False))
            replicate = np.where(codes < N_STATES, free.residues[:, : len(codes)].T, MISSING).astype(np.uint8)
            null_biases = taxon_biases(replicate)
            found: dict[str, object] = {
                "diversity": (diversity, site_diversities(replicate).mean()),
                "composition": (biases.max(), null_biases.max()),
                "substitution_variance": (given.by_site.var(), free.by_site.var()),
                "exchange_distance": [exchange_distance(each.pairs, free.pairs) for each in (given, second)],
                "taxa": (biases, null_biases),
            }
            if self.clades and (bases := clade_bases(chain.state, self.clades)):
                patterns = np.transpose([quartet_patterns(each.residues[:, bases]) for each in (given, free)])
                found["synapomorphies"], found["homoplasies"] = patterns
            for name, pair in found.items():
                rows.setdefault(name, []).append(pair)
            substitutions += given.by_site
        return {"pairs": {name: np.array(each, float) for name, each in rows.items()}, "substitutions": substitutions}


def gather(outcomes: Sequence[State]) -> tuple[dict[str, Comparison], list[Comparison]]:
    """Join the tasks' outcomes into a comparison for each statistic, and one for each taxon's compositional bias."""
    parts: dict[str, list[Floats]] = {}
    for outcome in outcomes:
        for name, pairs in outcome["pairs"].items():
            parts.setdefault(name, []).append(pairs)
    joined = {name: np.concatenate(each) for name, each in parts.items()}
    taxa = [Comparison(*pairs) for pairs in joined.pop("taxa").T]
    return {name: Comparison(*pairs.T) for name, pairs in joined.items()}, taxa
