"""`bayes check`: posterior predictive checks of a run's chains."""

from __future__ import annotations

import os
import pickle
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mlmix.bayes.adequacy.predictive import Replicates, clade_bases, gather
from mlmix.bayes.adequacy.statistics import site_diversities
from mlmix.bayes.chain_file import ChainFile
from mlmix.bayes.memory import Extra, plan_chains
from mlmix.bayes.precision import stored_precision
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.state import ChainState
from mlmix.bayes.strings import parse_bayesian
from mlmix.bayes.summary.convergence import default_burn_in
from mlmix.bayes.summary.posterior import judge
from mlmix.data.clades import read_clades
from mlmix.data.contacts import ContactMap
from mlmix.data.lines import count
from mlmix.data.text import FilePath
from mlmix.errors import InputError, warn
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import Options, source
from mlmix.jobs.bayes.adequacy_results import PredictiveCheck
from mlmix.jobs.bayes.chain_files import sampled_alignment
from mlmix.jobs.bayes.pooling import summarised_chains
from mlmix.jobs.bayes.samplers import digests_of
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.run.checkpoint import State
from mlmix.run.checks import whole_number
from mlmix.run.pool import Pool, TasksOnDemand
from mlmix.run.prefix import CHECKPOINT, RECORD, Prefix
from mlmix.run.record import Record, Request, digest, read_record
from mlmix.run.resources import Resources

_FEWEST_SAMPLES, _SAMPLES_A_TASK = 2, 25
# What a sample's three mappings and its replicate take for each cell of the alignment.
_MAPPING_BYTES = 20
_OUTCOME_COPIES = 3
_REPORT = ".html", ".statistics.svg", ".taxa.svg", ".saturation.svg"


def _sampler_of(description: State, name: str) -> Sampler:
    run, alignment = description["run"], sampled_alignment(description)
    if run["options"]["prior_only"]:
        raise InputError(f"{name} is from --prior-only, so it has no posterior to check. Run the model with its data.")
    try:
        model = parse_bayesian(run["model"], run["options"]["priors"], alignment.alphabet)
    except InputError as error:
        raise InputError(
            f"{name}: cannot load the run's model. Check it from the folder where it ran. {error}"
        ) from None
    if "contacts" in description:
        model = replace(model, contacts=ContactMap(**description["contacts"]))
    return Sampler(replace(model, base=with_counted_frequencies(model.base, alignment)), alignment, None)


@dataclass(frozen=True, kw_only=True, eq=False)
class CheckOptions(Options):
    run: FilePath = source(digest="chains")
    clades: FilePath | None = source(digest="clades")
    burn_in: int | None
    samples: int


class CheckJob(Job[CheckOptions, Pool, PredictiveCheck]):
    command = "bayes check"
    options_class = CheckOptions
    result_class = PredictiveCheck

    def __init__(self, options: CheckOptions, resources: Resources, stack: ExitStack) -> None:
        self._run_files = Prefix(os.fspath(options.run), [], [])
        self._summary = read_record(self._run_files.path(RECORD)) or {}
        self.chains = chains = stack.enter_context(summarised_chains(self._summary, self._run_files))
        self.description = chains[0].description or {}
        self.n_cycles = min(chain.n_cycles for chain in chains)
        given = options.burn_in
        self.burn_in = default_burn_in(self.n_cycles) if given is None else whole_number(given, 0, "burn-in")
        if (self.n_cycles - self.burn_in) * len(chains) < _FEWEST_SAMPLES:
            raise InputError(
                f"The burn-in is {self.burn_in}, and the chains have {count(self.n_cycles, 'cycle')}. Run them longer."
            )
        self.sampler = _sampler_of(self.description, chains[0].name)
        samples = whole_number(options.samples, _FEWEST_SAMPLES, "number of samples")
        self.clades = () if options.clades is None else read_clades(options.clades, self.sampler.alignment.names)
        run, now = self.description["run"], digests_of(self.sampler)
        if any(now.get(role) != run["inputs"].get(role) for role in ("model_file", "potential")):
            raise InputError(f"A file of the model {run['model']} has changed since the run. Put it back as it was.")
        seed = (run["seed"] or 0) if options.seed is None else options.seed
        super().__init__(replace(options, burn_in=self.burn_in, samples=samples, seed=seed), resources, stack)

    @cached_property
    def samples(self) -> list[tuple[ChainFile, int]]:
        """The chain and the cycle of each sample. Their states are read only when they are needed."""
        kept = [(chain, cycle) for chain in self.chains for cycle in chain.even_cycles(self.burn_in, self.n_cycles)]
        n = min(len(kept), self.options.samples)
        return [kept[i * len(kept) // n] for i in range(n)]

    @cached_property
    def _masks(self) -> list[int]:
        return [sum(1 << self.sampler.alignment.names.index(taxon) for taxon in clade.taxa) for clade in self.clades]

    def plan(self) -> Pool:
        """It also refuses clades that the sampled trees do not have."""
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
        plan.pool.check()
        return plan.pool

    def describe(self, plan: Pool) -> list[str]:
        return [f"{self.model_name}: replicates from {count(len(self.samples), 'sample')}"]

    def _replicates(self, seed: int, first: int) -> Replicates:
        numbered = enumerate(self.samples[first : first + _SAMPLES_A_TASK], start=first)
        states = {number: chain.state(cycle) for number, (chain, cycle) in numbered}
        return Replicates(self.sampler.model, self.sampler.alignment, self._masks, seed, states)

    def run(self, plan: Pool, context: Context) -> PredictiveCheck:
        alignment, n_samples = self.sampler.alignment, len(self.samples)
        precision = stored_precision(self._summary)
        if not (converged := judge(self.chains, self.n_cycles, self.burn_in, precision).convergence.converged):
            warn("The chains have not converged, so these checks are provisional. `mlmix bayes summarize` says why.")
        firsts = {str(first): first for first in range(0, n_samples, _SAMPLES_A_TASK)}
        tasks = TasksOnDemand(firsts, partial(self._replicates, context.seed))
        outcomes = plan.run("Simulating", tasks, context.progress, context.checkpoint)
        statistics, taxa = gather(outcomes)
        return PredictiveCheck(
            model=self.model_name,
            seed=context.seed,
            n_taxa=alignment.n_taxa,
            n_sites=alignment.n_sites,
            n_samples=n_samples,
            converged=converged,
            statistics={name: each.summary() for name, each in statistics.items()},
            composition_by_taxon={name: each.summary() for name, each in zip(alignment.names, taxa, strict=True)},
            clades=[{"name": clade.name, "taxa": list(clade.taxa)} for clade in self.clades],
            samples={
                name: {"observed": each.observed.tolist(), "null": each.null.tolist()}
                for name, each in statistics.items()
            },
            site_diversities=site_diversities(alignment.codes).tolist(),
            site_substitutions=(np.sum([each["substitutions"] for each in outcomes], axis=0) / n_samples).tolist(),
        )

    @property
    def model_name(self) -> str:
        return self.description["run"]["model"]

    def digests(self) -> dict[str, str]:
        draws = (chain.draws(0, self.n_cycles).values.tobytes() for chain in self.chains)
        found = self.description["run"]["inputs"] | {"chains": digest(*draws)}
        return found | {"clades": digest(repr(self.clades))} if self.clades else found

    @cached_property
    def request(self) -> Request:
        """The priors are a setting of the run that is checked."""
        own = self.options.request(self.command, self.model_name, self.digests())
        options = self.description["run"]["options"]
        priors = {name: options[name] for name in ("priors", "prior") if name in options}
        return replace(own, options=priors | own.options)

    def other_inputs(self) -> Iterable[str]:
        # The run's record or checkpoint lists its chains, which would go with it if it were replaced.
        listings = (str(self._run_files.path(suffix)) for suffix in (RECORD, CHECKPOINT))
        return [*listings, *(chain.name for chain in self.chains)]

    @property
    def default_prefix(self) -> str:
        return f"{self._run_files.text}.check"

    def suffixes(self) -> list[str]:
        return list(_REPORT) if self.options.report else []

    def texts(self, result: PredictiveCheck, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.adequacy_pages import check_report

            return check_report(record, self.description["title"], self.description["sources"])

        return lazily({}, report)

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> PredictiveCheck:
        return PredictiveCheck._from_record(record)
