"""Bayesian sampling."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import ClassVar, NamedTuple

from mlmix._native.topology import Topology
from mlmix.bayes.chain_file import ChainFile
from mlmix.bayes.class_count import counted, needs_count, with_count
from mlmix.bayes.memory import ChainPlan, Extra, plan_chains
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.outgroup import edge_of
from mlmix.bayes.results import Posterior
from mlmix.bayes.runner import Limits, Runner, Texts
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.strings import parse_bayesian
from mlmix.bayes.topology import needs_topology, with_topology
from mlmix.data.contacts import read_contacts
from mlmix.data.lines import list_names
from mlmix.data.oddities import check_for_analysis
from mlmix.data.sources import AlignmentSource, Reading, TreeSource, as_alignment, as_tree, source_name
from mlmix.data.taxa import match_outgroup, with_matched_taxa
from mlmix.data.text import FilePath
from mlmix.errors import InputError, warn
from mlmix.likelihood.binary_tree import to_binary
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.potentials import check_structure_given
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State
from mlmix.run.checks import check_seed, given_or_drawn, real_number, whole_number
from mlmix.run.deadline import Deadline, OutOfTime
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress, Update, silent
from mlmix.run.record import Record, Request
from mlmix.run.resources import Resources

_MOST_CHAINS = 64


def load_limits(cycles: int | None, max_hours: float | None, chains: int) -> Limits:
    """The time is counted from this call."""
    if cycles is None and max_hours is None and chains == 1:
        raise InputError("One chain cannot show convergence, so it would never end. Give --cycles or --max-hours.")
    n_cycles = None if cycles is None else whole_number(cycles, 1, "number of cycles")
    if max_hours is None:
        return Limits(n_cycles)
    return Limits(n_cycles, Deadline.after(3600 * real_number(max_hours, 1e-6, 1e6, "--max-hours")))


class Given(NamedTuple):
    """What the user knows beside the alignment."""

    tree: TreeSource | None = None
    outgroup: str | Sequence[str] | None = None
    structure: FilePath | None = None


def load_samplers(
    alignment: AlignmentSource,
    models: Sequence[BayesianModel],
    given: Given,
    prior_only: bool,
    reading: Reading,
) -> list[Sampler]:
    (tree, outgroup, structure), potentials = given, [model.potential for model in models if model.potential]
    check_structure_given(bool(potentials), structure is not None)
    if potentials and prior_only:
        raise InputError(
            "--prior-only cannot go with a contact potential, which changes no prior of the model. Leave out either."
        )
    reading.check_prune(tree)
    loaded, topology = as_alignment(alignment, reading), None
    check_for_analysis(loaded, source_name(alignment, "alignment"))
    if tree is not None:
        name = source_name(tree, "tree")
        conversion = to_binary(with_matched_taxa(as_tree(tree), loaded.names, name, prune=reading.prune), loaded.names)
        if conversion.added.any():
            raise InputError(f"{name}: a fixed topology must be fully resolved. Resolve it, or leave out --tree.")
        topology = conversion.tree.topology
    if structure is not None:
        maps = iter(read_contacts(structure, [term.potential.contacts for term in potentials], loaded))
        models = [replace(model, contacts=next(maps)) if model.potential else model for model in models]
    counted_models = [replace(model, base=with_counted_frequencies(model.base, loaded)) for model in models]
    samplers = [Sampler(model, loaded, topology, prior_only) for model in counted_models]
    return samplers if outgroup is None else _rooted(samplers, match_outgroup(outgroup, loaded.names))


def _rooted(samplers: list[Sampler], outgroup: Sequence[str]) -> list[Sampler]:
    names, topology = samplers[0].alignment.names, samplers[0].topology
    tips, have_roots = sum(1 << names.index(name) for name in outgroup), [each.model.break_points for each in samplers]
    if not any(have_roots):
        raise InputError("Only models with break points have a root. Leave out --outgroup.")
    if needs_topology(samplers) and len(outgroup) > 1:
        raise InputError("With a contact potential, an outgroup of several taxa needs --tree.")
    if topology and edge_of(topology, tips) is None:
        raise InputError(f"The outgroup ({list_names(outgroup)}) is not a clade of the fixed tree. Give one that is.")
    if not (topology or all(have_roots) or len(outgroup) in (1, len(names) - 1)):
        raise InputError(
            "An outgroup of several taxa would limit the topologies of the models with break points alone, and so "
            "bias the comparison. Name one taxon, or give --tree."
        )
    return [replace(each, model=replace(each.model, outgroup=tips * each.model.break_points)) for each in samplers]


def outgroup_option(samplers: Iterable[Sampler]) -> Record:
    """For a request."""
    for sampler in samplers:
        if tips := sampler.model.outgroup:
            return {"outgroup": [name for row, name in enumerate(sampler.alignment.names) if tips >> row & 1]}
    return {}


@dataclass(frozen=True, eq=False)
class SampleJob:
    command: ClassVar[str] = "bayes run"
    sampler: Sampler
    priors: str
    n_chains: int
    limits: Limits
    seed: int | None
    resources: Resources

    @staticmethod
    def load(
        alignment: AlignmentSource,
        model: FilePath,
        priors: str,
        given: Given,
        prior_only: bool,
        chains: int,
        limits: Limits,
        seed: int | None,
        reading: Reading,
        resources: Resources,
    ) -> SampleJob:
        parsed, seed = parse_bayesian(model, priors), check_seed(seed)
        if whole_number(chains, 1, "number of chains") > _MOST_CHAINS:
            raise InputError(f"The number of chains is {chains}. Give at most {_MOST_CHAINS}.")
        (sampler,) = load_samplers(alignment, [parsed], given, bool(prior_only), reading)
        return SampleJob(sampler, priors, int(chains), limits, seed, resources)

    def request(self, inputs: dict[str, str]) -> Request:
        options = {"priors": self.priors, "chains": self.n_chains, "prior_only": self.sampler.prior_only}
        return Request(
            self.command, self.sampler.model.text, self.seed, inputs, options | outgroup_option([self.sampler])
        )

    def plan(self) -> ChainPlan:
        return plan_chains([self.sampler], self.n_chains, self.resources, Extra(), n_summarised=self.n_chains)

    def description(self, run: Record) -> State:
        """What a chain's file says of the run, so that the file can be summarised on its own."""
        model, alignment = self.sampler.model, self.sampler.alignment
        return {
            "run": run,
            "names": list(alignment.names),
            "codes": alignment.codes,
            "classes": model.classes,
            "break_points": model.break_points,
            "averaged_profiles": model.averaged_profiles,
            "exchange_prior": model.group_concentration or model.shapes,
        } | ({"contacts": asdict(model.contacts)} if model.contacts else {})

    def extend(
        self,
        chains: Sequence[ChainFile],
        seed: int,
        plan: ChainPlan,
        progress: Progress,
        texts: Texts | None = None,
        checkpoint: Checkpoint = NO_CHECKPOINT,
    ) -> Posterior:
        """Run the chains up to the limits, and summarise them. The checkpoint holds the work that precedes them."""
        saved = " The work so far is saved: repeat the command, without --force, to go on." * checkpoint.active

        def agree(n_cycles: int) -> bool:
            plan.check_traces(chains, n_cycles, saved)
            plan.make_room(pool, chains, n_cycles)
            from mlmix.bayes.summary.posterior import agree

            return agree(chains, n_cycles)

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
        progress(Update("Summarising"))
        from mlmix.bayes.summary.posterior import summarize

        return summarize(chains, n_cycles)

    def _prepared_sampler(
        self, chains: Sequence[ChainFile], seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint
    ) -> Sampler:
        """With the topology or the number of classes that its model needs: from a chain, or else from a first run."""
        sampler, begun = self.sampler, next((chain for chain in chains if chain.n_cycles), None)
        if begun and needs_count(sampler):
            sampler = with_count(sampler, begun.state(begun.n_cycles)["n_classes"])
        if begun and needs_topology([sampler]):
            sampler = replace(sampler, topology=Topology(next(begun.batches(0, 1)).ends[0]))
        (sampler,) = with_topology([sampler], seed, pool, progress, checkpoint, self.limits.deadline)
        return counted(sampler, seed, pool, progress, checkpoint, self.limits.deadline)

    def run(self) -> Posterior:
        """With the chains in scratch files."""
        seed, plan = given_or_drawn(self.seed), self.plan()
        with ExitStack() as stack:
            try:
                files = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(self.n_chains)]
            except OSError as error:
                raise InputError(f"Cannot make a scratch file ({error.strerror}). Set TMPDIR to a folder.") from None
            chains = [ChainFile(file, f"Scratch file {number}") for number, file in enumerate(files, start=1)]
            for chain in chains:
                chain.start(self.description(self.request({}).record(seed, {})))
            return self.extend(chains, seed, plan, silent)
