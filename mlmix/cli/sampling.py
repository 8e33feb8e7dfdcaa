"""The course of `bayes run`, and of `bayes summarize`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mlmix.bayes.model import BayesianModel
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.sources import sources_of
from mlmix.cli import chain_files, records
from mlmix.cli.course import Course, Texts, title_of
from mlmix.cli.posterior_files import posterior_results, posterior_summary, posterior_texts, summary_suffixes
from mlmix.cli.reporter import Reporter
from mlmix.data.contacts import describe_contacts, structure_file
from mlmix.data.lines import count
from mlmix.errors import InputError
from mlmix.jobs.sampling import Given, SampleJob
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.checks import whole_number
from mlmix.run.prefix import CHECKPOINT, LOG, Prefix, default_prefix
from mlmix.run.progress import Progress
from mlmix.run.record import Record, Request, digest

if TYPE_CHECKING:
    from mlmix.bayes.results import Posterior


def digests_of(*samplers: Sampler) -> dict[str, str]:
    """They share their data."""
    models, alignment, topology = [each.model for each in samplers], samplers[0].alignment, samplers[0].topology
    inputs = {"alignment": digest(alignment.fasta()), **records.model_digest(*(model.base for model in models))}
    if topology:
        inputs["tree"] = digest(from_binary(BinaryTree(topology, np.ones(topology.n_edges)), alignment.names).newick())
    if centres := [model.shapes.astype("<f4").tobytes() for model in models if model.shapes is not None]:
        inputs["centre"] = digest(*centres)
    if coupled := [(model.potential, model.contacts) for model in models if model.potential and model.contacts]:
        inputs |= records.contact_digests(coupled)
    return inputs


def files_given(given: Given) -> list[str]:
    paths = given.tree, None if given.structure is None else structure_file(given.structure)[0]
    return [path for path in paths if isinstance(path, str)]


def contact_lines(*samplers: Sampler) -> list[str]:
    """For a plan."""
    found = [(each.model.potential, each.model.contacts) for each in samplers]
    lines = (
        f"{term.potential.name}: {describe_contacts(vars(contacts))}" for term, contacts in found if term and contacts
    )
    return list(dict.fromkeys(lines))


def files_of(model: BayesianModel) -> list[str]:
    return [*records.files_read_for(model.base), *model.files]


class SampleCourse(Course):
    """The chains' files hold their work. The checkpoint holds what precedes them, and says that the run goes on."""

    def __init__(
        self, job: SampleJob, alignment: str, given: Given, report: bool, prefix: str | None, reporter: Reporter
    ) -> None:
        self._job, model = job, job.sampler.model
        self._description = job.description({}) | {"title": title_of([alignment]), "sources": sources_of(model)}
        inputs = [alignment, *files_given(given), *files_of(model)]
        prefix = default_prefix(alignment, "bayes") if prefix is None else prefix
        suffixes, growing = summary_suffixes(self._description, report), chain_files.chain_suffixes(job.n_chains)
        super().__init__(job.request(digests_of(job.sampler)), suffixes, inputs, prefix, reporter, growing)
        self._posterior: Posterior | None = None

    def goes_on(self, record: Record) -> bool:
        job, n_cycles = self._job, record.get("n_cycles")
        if not isinstance(n_cycles, int):
            raise self.files.damaged()
        wanted = n_cycles < job.limits.cycles if job.limits.cycles else not record.get("converged")
        return (
            wanted
            or self.files.path(CHECKPOINT).exists()
            or not chain_files.is_whole(self.files, job.n_chains, n_cycles)
        )

    def plan(self) -> list[str]:
        self._plan, job = self._job.plan(), self._job
        self._plan.pool.check()
        alignment, cycles = job.sampler.alignment, job.limits.cycles
        length = f"of {count(cycles, 'cycle')}" if cycles else "until they agree"
        data = f"{count(alignment.n_taxa, 'taxon', 'taxa')} and {count(alignment.n_sites, 'site')}"
        return [
            *contact_lines(job.sampler),
            f"{job.sampler.model.text} on {data}: {count(job.n_chains, 'chain')} {length}",
        ]

    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        with chain_files.extending_chains(self.files, self._description | {"run": run}) as chains:
            texts = partial(chain_files.append_texts, self.files)
            self._posterior = self._job.extend(chains, run["seed"], self._plan, progress, texts, checkpoint)
        return posterior_results(self._posterior)

    def writing(self) -> AbstractContextManager[None]:
        return self.files.summarizing()

    def prepare_for_files(self, record: Record) -> None:
        from mlmix.bayes.summary.posterior import summarize

        with chain_files.reading_chains(self.files) as chains:
            self._posterior = summarize(chains, record["n_cycles"], record["burn_in"])

    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        if self._posterior is None:
            return dict[str, str]().__getitem__
        return posterior_texts(self._posterior, record, self._description, suffixes)

    def summary(self, record: Record) -> Iterator[tuple[str, object]]:
        return posterior_summary(record, self.reporter)


def summarize_prefix(prefix: str, burn_in: int | None, report: bool, reporter: Reporter) -> None:
    """The summary replaces the run's, and a run that goes on replaces it in turn."""
    burn_in = None if burn_in is None else whole_number(burn_in, 0, "burn-in")
    files = Prefix(prefix, [], [])
    with chain_files.reading_chains(files) as chains, files.summarizing():
        description, n_cycles = chains[0].description or {}, min(chain.n_cycles for chain in chains)
        if burn_in is not None and burn_in >= n_cycles:
            raise InputError(f"The burn-in is {burn_in}, but the chains have {count(n_cycles, 'cycle')}. Give less.")
        run, suffixes = description["run"], summary_suffixes(description, report)
        request = Request(run["command"], run["model"], run["seed"], run["inputs"], run["options"])
        files.finished_run(request)
        own = files.claim(suffixes)
        from mlmix.bayes.summary.posterior import summarize

        posterior = summarize(chains, n_cycles, burn_in)
        record = request.record(run["seed"], posterior_results(posterior))
        texts = posterior_texts(posterior, record, description, suffixes)
        for suffix in suffixes:
            files.write(suffix, texts(suffix))
        stale = [suffix for suffix in summary_suffixes(description, True) if suffix in own and suffix not in suffixes]
        files.remove(stale)
        files.finish(record, [*suffixes, *chain_files.chain_suffixes(len(chains)), LOG])
    reporter.summary([*posterior_summary(record, reporter), files.listing(suffixes)])
