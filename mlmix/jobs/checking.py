"""Posterior predictive checks of a run's chains."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from mlmix.bayes.adequacy.predictive import Replicates, clade_bases, gather
from mlmix.bayes.adequacy.statistics import site_diversities
from mlmix.bayes.chain_file import ChainFile
from mlmix.bayes.memory import Extra, plan_chains
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.state import ChainState
from mlmix.bayes.strings import parse_bayesian
from mlmix.bayes.summary.convergence import default_burn_in
from mlmix.bayes.summary.posterior import judge
from mlmix.data.alignment import Alignment
from mlmix.data.clades import Clade, read_clades
from mlmix.data.contacts import ContactMap
from mlmix.data.lines import count
from mlmix.data.text import FilePath
from mlmix.errors import InputError, warn
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.checks import check_seed, whole_number
from mlmix.run.pool import Pool, TasksOnDemand
from mlmix.run.progress import Progress
from mlmix.run.record import Record, Request, digest
from mlmix.run.resources import Resources

_FEWEST_SAMPLES, _SAMPLES_A_TASK = 2, 25
# What a sample's three mappings and its replicate take for each cell of the alignment.
_MAPPING_BYTES = 20
_OUTCOME_COPIES = 3


def _sampler_of(description: State, name: str) -> Sampler:
    run, alignment = description["run"], Alignment(tuple(description["names"]), description["codes"])
    if run["options"]["prior_only"]:
        raise InputError(f"{name} is from --prior-only, so it has no posterior to check. Run the model with its data.")
    try:
        model = parse_bayesian(run["model"], run["options"]["priors"])
    except InputError as error:
        raise InputError(
            f"{name}: cannot load the run's model. Check it from the folder where it ran. {error}"
        ) from None
    if "contacts" in description:
        model = replace(model, contacts=ContactMap(**description["contacts"]))
    return Sampler(replace(model, base=with_counted_frequencies(model.base, alignment)), alignment, None)


@dataclass(frozen=True, eq=False)
class CheckJob:
    command: ClassVar[str] = "bayes check"
    chains: Sequence[ChainFile]
    description: State
    sampler: Sampler
    clades: Sequence[Clade]
    n_cycles: int
    burn_in: int
    most_samples: int
    seed: int
    resources: Resources

    @staticmethod
    def load(
        chains: Sequence[ChainFile],
        clades: FilePath | None,
        burn_in: int | None,
        samples: int,
        seed: int | None,
        resources: Resources,
    ) -> CheckJob:
        description, n_cycles = chains[0].description or {}, min(chain.n_cycles for chain in chains)
        burn_in = default_burn_in(n_cycles) if burn_in is None else whole_number(burn_in, 0, "burn-in")
        if (n_cycles - burn_in) * len(chains) < _FEWEST_SAMPLES:
            raise InputError(
                f"The burn-in is {burn_in}, and the chains have {count(n_cycles, 'cycle')}. Run them longer."
            )
        sampler, samples = (
            _sampler_of(description, chains[0].name),
            whole_number(samples, _FEWEST_SAMPLES, "number of samples"),
        )
        read = () if clades is None else read_clades(clades, sampler.alignment.names)
        seed = description["run"]["seed"] if seed is None else check_seed(seed)
        return CheckJob(chains, description, sampler, read, n_cycles, burn_in, samples, seed or 0, resources)

    def request(self) -> Request:
        run = self.description["run"]
        inputs = run["inputs"] | {
            "chains": digest(*(chain.draws(0, self.n_cycles).values.tobytes() for chain in self.chains))
        }
        inputs |= {"clades": digest(repr(self.clades))} if self.clades else {}
        options = {"priors": run["options"]["priors"], "burn_in": self.burn_in, "samples": self.most_samples}
        return Request(self.command, run["model"], self.seed, inputs, options)

    @cached_property
    def samples(self) -> list[tuple[ChainFile, int]]:
        """The chain and the cycle of each. Their states are read only when they are needed."""
        kept = [(chain, cycle) for chain in self.chains for cycle in chain.even_cycles(self.burn_in, self.n_cycles)]
        n = min(len(kept), self.most_samples)
        return [kept[i * len(kept) // n] for i in range(n)]

    @cached_property
    def _masks(self) -> list[int]:
        return [sum(1 << self.sampler.alignment.names.index(taxon) for taxon in clade.taxa) for clade in self.clades]

    def pool(self) -> Pool:
        """Refuses clades that the samples do not have."""
        if len(self.samples) < _FEWEST_SAMPLES:
            raise InputError("The chains keep only one state after the burn-in. Give a lower --burn-in.")
        n = state_bytes = 0
        for chain, cycle in self.samples:
            state = chain.state(cycle)
            n += clade_bases(ChainState.unpack(state), self._masks) is not None
            state_bytes = max(state_bytes, len(pickle.dumps(state)))
        if n < _FEWEST_SAMPLES:
            raise InputError(
                "The sampled trees do not have all four clades. Check them, or fix a topology with --tree."
            )
        if n < len(self.samples):
            warn(f"Only {n} of the {len(self.samples)} samples have all four clades. The others are not used for them.")
        n_taxa, n_sites = self.sampler.alignment.codes.shape
        # An outcome has a pair of numbers for each sample and taxon, and a number for each site.
        kept = _OUTCOME_COPIES * 8 * len(self.samples) * (2 * n_taxa + n_sites // _SAMPLES_A_TASK)
        extra = Extra(carried=_SAMPLES_A_TASK * state_bytes, working=_MAPPING_BYTES * n_taxa * n_sites, kept=kept)
        plan = plan_chains([self.sampler], self.resources.threads, self.resources, extra)
        plan.check_traces(self.chains, self.n_cycles)
        return plan.pool

    def _replicates(self, first: int) -> Replicates:
        numbered = enumerate(self.samples[first : first + _SAMPLES_A_TASK], start=first)
        states = {number: chain.state(cycle) for number, (chain, cycle) in numbered}
        return Replicates(self.sampler.model, self.sampler.alignment, self._masks, self.seed, states)

    def run(self, pool: Pool, progress: Progress, checkpoint: Checkpoint) -> Record:
        alignment, n_samples = self.sampler.alignment, len(self.samples)
        if not (converged := judge(self.chains, self.n_cycles, self.burn_in)[0].converged):
            warn("The chains have not converged, so these checks are provisional. `mlmix bayes summarize` says why.")
        tasks = TasksOnDemand({str(first): first for first in range(0, n_samples, _SAMPLES_A_TASK)}, self._replicates)
        outcomes = pool.run("Simulating", tasks, progress, checkpoint)
        statistics, taxa = gather(outcomes)
        return {
            "n_taxa": alignment.n_taxa,
            "n_sites": alignment.n_sites,
            "n_samples": n_samples,
            "converged": converged,
            "statistics": {name: each.summary() for name, each in statistics.items()},
            "composition_by_taxon": {name: each.summary() for name, each in zip(alignment.names, taxa, strict=True)},
            "clades": [clade._asdict() for clade in self.clades],
            "samples": {
                name: {"observed": each.observed.tolist(), "null": each.null.tolist()}
                for name, each in statistics.items()
            },
            "site_diversities": site_diversities(alignment.codes).tolist(),
            "site_substitutions": (np.sum([each["substitutions"] for each in outcomes], axis=0) / n_samples).tolist(),
        }
