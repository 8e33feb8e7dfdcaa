"""`bayes run`: Markov chains over trees and models."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial

from mlmix._native.topology import Topology
from mlmix.bayes.chain_file import ChainFile
from mlmix.bayes.class_count import counted, needs_count, with_count
from mlmix.bayes.memory import ChainPlan, Extra, plan_chains
from mlmix.bayes.precision import check_precision, stored_precision
from mlmix.bayes.prior_settings import read_settings
from mlmix.bayes.runner import AppendTexts, Limits, Runner
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.sources import sources_of
from mlmix.bayes.strings import parse_bayesian
from mlmix.bayes.topology import needs_topology, with_topology
from mlmix.data.lines import count
from mlmix.data.recoding import Scheme, alphabet_of, recoding_record, scheme_name
from mlmix.data.sources import TreeSource
from mlmix.data.text import FilePath
from mlmix.errors import InputError, warn
from mlmix.jobs.base.job import Context, Job, Texts
from mlmix.jobs.base.options import MODEL, not_a_setting, setting, source
from mlmix.jobs.bayes import chain_files
from mlmix.jobs.bayes.pooling import POOLED
from mlmix.jobs.bayes.posterior import Posterior
from mlmix.jobs.bayes.posterior_files import posterior_texts, summary_suffixes
from mlmix.jobs.bayes.samplers import SamplerOptions, contact_lines, digests_of, files_read, outgroup_of
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State
from mlmix.run.checks import real_number, whole_number
from mlmix.run.deadline import Deadline, OutOfTime
from mlmix.run.pool import Pool
from mlmix.run.prefix import CHECKPOINT, RECORD, Prefix, default_prefix
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.run.record import Record, read_record
from mlmix.run.resources import Resources

_MOST_CHAINS = 64
_EXTENDS = "a higher limit extends the same run"


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleOptions(SamplerOptions):
    model: FilePath = not_a_setting(MODEL)
    cycles: int | None = not_a_setting(_EXTENDS)
    max_hours: float | None = not_a_setting(_EXTENDS)
    precision: str = not_a_setting("it decides only when the chains have run enough")
    start: TreeSource | None = source(digest="start")
    recode: Scheme | None = setting(omitted_at=None)
    chains: int
    prior_only: bool


def _limits(cycles: int | None, max_hours: float | None, chains: int) -> Limits:
    """The time is counted from this call."""
    if cycles is None and max_hours is None and chains == 1:
        raise InputError("One chain cannot show convergence, so it would never end. Give --cycles or --max-hours.")
    n_cycles = None if cycles is None else whole_number(cycles, 1, "number of cycles")
    if max_hours is None:
        return Limits(n_cycles)
    return Limits(n_cycles, Deadline.after(3600 * real_number(max_hours, 1e-6, 1e6, "--max-hours")))


class SampleJob(Job[SampleOptions, ChainPlan, Posterior]):
    """The chains' files hold their work. The checkpoint holds what precedes them, and says that the run goes on."""

    command = "bayes run"
    options_class = SampleOptions
    result_class = Posterior

    def __init__(self, options: SampleOptions, resources: Resources, stack: ExitStack) -> None:
        self.limits = _limits(options.cycles, options.max_hours, options.chains)
        options = replace(options, precision=check_precision(options.precision), prior=read_settings(options.prior))
        model = parse_bayesian(options.model, options.priors, alphabet_of(options.recode))
        if whole_number(options.chains, 1, "number of chains") > _MOST_CHAINS:
            raise InputError(f"The number of chains is {options.chains}. Give at most {_MOST_CHAINS}.")
        (sampler,) = options.load_samplers([model], bool(options.prior_only), options.start)
        self.sampler = replace(sampler, is_alone=options.chains == 1)
        checked = replace(
            options,
            recode=scheme_name(model.base.alphabet),
            chains=int(options.chains),
            prior_only=bool(options.prior_only),
            outgroup=outgroup_of([self.sampler]),
        )
        super().__init__(checked, resources, stack)

    def plan(self) -> ChainPlan:
        n_chains = self.options.chains
        plan = plan_chains([self.sampler], n_chains, self.resources, Extra(), n_summarised=n_chains)
        plan.pool.check()
        return plan

    def describe(self, plan: ChainPlan) -> list[str]:
        alignment, cycles = self.sampler.alignment, self.limits.cycles
        length = f"of {count(cycles, 'cycle')}" if cycles else "until they agree"
        data = f"{count(alignment.n_taxa, 'taxon', 'taxa')} and {count(alignment.n_sites, 'site')}"
        chains = count(self.options.chains, "chain")
        return [*contact_lines(self.sampler), f"{self.model_name} on {data}: {chains} {length}"]

    def run(self, plan: ChainPlan, context: Context) -> Posterior:
        description = self._description | {"run": self.request.record(context.seed, {})}
        if context.files is None:
            with chain_files.scratch_chains(description) as chains:
                return self._extend(chains, context.seed, plan, context.progress)
        with chain_files.extending_chains(context.files, description) as chains:
            texts = partial(chain_files.append_texts, context.files)
            return self._extend(chains, context.seed, plan, context.progress, texts, context.checkpoint)

    @cached_property
    def _description(self) -> State:
        """What a chain's file says of the run, so that the file can be summarised on its own."""
        model, alignment = self.sampler.model, self.sampler.alignment
        description = {
            "run": {},
            "names": list(alignment.names),
            "codes": alignment.codes,
            "classes": model.classes,
            "break_points": model.break_points,
            "averaged_profiles": model.averaged_profiles,
            "exchange_prior": model.group_concentration or model.shapes,
        }
        if model.contacts:
            description["contacts"] = asdict(model.contacts)
        return description | recoding_record(alignment.alphabet) | {"title": self.title, "sources": sources_of(model)}

    def _extend(
        self,
        chains: Sequence[ChainFile],
        seed: int,
        plan: ChainPlan,
        progress: Progress,
        texts: AppendTexts | None = None,
        checkpoint: Checkpoint = NO_CHECKPOINT,
    ) -> Posterior:
        """Run the chains up to the limits, and summarise them. The checkpoint holds the work that precedes them."""
        saved = " The work so far is saved: repeat the command, without --force, to go on." if checkpoint.active else ""

        def agree(n_cycles: int) -> bool:
            plan.check_traces(chains, n_cycles, saved)
            plan.make_room(pool, chains, n_cycles)
            from mlmix.bayes.summary.posterior import agree

            return agree(chains, n_cycles, self.options.precision)

        try:
            with plan.pool.connected() as pool:
                sampler = self._prepared_sampler(chains, seed, pool, progress, checkpoint)
                runner = Runner(sampler, seed, chains, pool, texts)
                runner.run(self.limits, agree, progress, lambda stop: plan.check_traces(chains, stop, saved))
        except OutOfTime as doing:
            message = f"The time of --max-hours ran out while the run was {doing}."
            if not all(chain.n_cycles for chain in chains):
                raise InputError(
                    f"{message} There are no cycles to summarise yet.{saved or ' Allow more time.'}"
                ) from None
            warn(message)
        n_cycles = min(chain.n_cycles for chain in chains)
        plan.check_traces(chains, n_cycles, saved)
        progress(ProgressUpdate("Summarising"))
        return Posterior._from_chains(chains, n_cycles, None, self.options.precision)

    def _prepared_sampler(
        self, chains: Sequence[ChainFile], seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint
    ) -> Sampler:
        """Give the sampler any topology or number of classes that it needs, from a chain or else from a first run."""
        sampler, begun = self.sampler, next((chain for chain in chains if chain.n_cycles), None)
        if begun and needs_count(sampler):
            sampler = with_count(sampler, begun.state(begun.n_cycles)["n_classes"])
        if begun and needs_topology([sampler]):
            sampler = replace(sampler, topology=Topology(next(begun.batches(0, 1)).ends[0]))
        (sampler,) = with_topology([sampler], seed, pool, progress, checkpoint, self.limits.deadline)
        return counted(sampler, seed, pool, progress, checkpoint, self.limits.deadline)

    @property
    def model_name(self) -> str:
        return self.sampler.model.text

    def digests(self) -> dict[str, str]:
        return digests_of(self.sampler)

    def other_inputs(self) -> Iterable[str]:
        return files_read(self.options, self.sampler)

    @property
    def default_prefix(self) -> str:
        return default_prefix(self._main_paths[0], "bayes")

    def suffixes(self) -> list[str]:
        return summary_suffixes(self._description, self.options.report)

    def growing_suffixes(self) -> list[str]:
        return chain_files.chain_suffixes(self.options.chains)

    def texts(self, result: Posterior, record: Record, notes: Sequence[str]) -> Texts:
        return posterior_texts(result, record, self._description)

    def look_at(self, files: Prefix, *, force: bool, refresh: bool) -> None:
        if not (force or refresh) and POOLED in (read_record(files.path(RECORD)) or {}):
            raise InputError(
                f"{files.path(RECORD)} summarises other runs. Extend those under their own prefixes, choose another "
                "prefix with -o, or replace it with --force."
            )

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> Posterior:
        return Posterior._from_files(record, files)

    def goes_on(self, record: Record, files: Prefix) -> bool:
        n_cycles = record.get("n_cycles")
        if not isinstance(n_cycles, int):
            raise files.damaged()
        wants_more = n_cycles < self.limits.cycles if self.limits.cycles else not record.get("converged")
        wants_more |= stored_precision(record) != self.options.precision
        was_stopped = files.path(CHECKPOINT).exists()
        return wants_more or was_stopped or not chain_files.is_whole(files, self.options.chains, n_cycles)

    def writing(self, files: Prefix) -> AbstractContextManager[None]:
        return files.summarizing()
