"""Spreads the genes' searches over processes or a cluster, and reuses the genes that are finished."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from mlmix.compare.results import GeneTree
from mlmix.data.collection import warn_of
from mlmix.data.lines import count, list_names
from mlmix.errors import InputError, collecting_warnings, warn
from mlmix.jobs.base.digests import files_read_for, model_digest
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.genes.folder import GENES, GeneFolder
from mlmix.jobs.genes.loading import GENE, Genes, GenesOptions
from mlmix.jobs.genes.one_gene import GeneJob, GeneTask
from mlmix.jobs.genes.result import GeneTrees, gene_tree, genes_table, label_measure
from mlmix.jobs.trees.memory import estimates_bytes, tree_bytes
from mlmix.jobs.trees.stages import stages_of
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.deadline import NO_DEADLINE
from mlmix.run.pool import Pool, TasksOnDemand
from mlmix.run.prefix import CHECKPOINT, RECORD, Prefix, Unfinished
from mlmix.run.progress import ProgressUpdate
from mlmix.run.record import Record, Request
from mlmix.run.resources import Resources, format_size
from mlmix.search.budget import make_pool

_REPORT = ".html", ".lengths.svg"


class _Plan(NamedTuple):
    pool: Pool
    peak: float
    too_large: dict[str, str]  # the genes that the memory cannot hold, with the reasons


class _Finished(NamedTuple):
    gene: GeneTree
    warnings: Sequence[str]


class GenesJob(Job[GenesOptions, _Plan, GeneTrees]):
    """Each gene is a run of `infer` with this run's seed, so its result does not depend on the other genes."""

    command = "infer"
    options_class = GenesOptions
    result_class = GeneTrees

    def __init__(self, options: GenesOptions, resources: Resources, stack: ExitStack) -> None:
        self._genes = genes = Genes(options)
        # A cluster's workers have their own memory.
        self._gene_resources = Resources(1, resources.memory if resources.scheduler is None else None)
        self._requests: dict[str, Request] = {}
        with collecting_warnings() as said:
            for name in genes.loaded:
                self._example = genes.job(name, None, self._gene_resources)
                self._requests[name] = self._example.request
        for message in dict.fromkeys(each for each in said if not each.startswith("alignment: ")):
            warn(message)
        if genes.outgroup and (unrooted := [name for name in genes.loaded if not genes.outgroup_of(name)]):
            warn(f"The outgroup cannot root {count(len(unrooted), 'gene')}, left unrooted ({list_names(unrooted)}).")
        self._folder: GeneFolder | None = None
        self._starts_again = self._replaces = False
        self._stored_seed: int | None = None
        self._finished: dict[str, _Finished] = {}
        canonical = "alrt", "bootstrap", "fast_bootstrap", "pmsf", "recode", "candidates", "criterion"
        checked = {name: getattr(self._example.options, name) for name in canonical}
        super().__init__(replace(options, outgroup=genes.outgroup, **checked), resources, stack)

    def _job(self, name: str, seed: int | None) -> GeneJob:
        with collecting_warnings():  # they were given when the gene was first checked
            return self._genes.job(name, seed, self._gene_resources)

    def _largest_first(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=lambda name: -self._genes.loaded[name].alignment.codes.size)

    def plan(self) -> _Plan:
        """Every process must be able to hold the largest gene. Genes that not even one can hold are left out."""
        too_large, model = dict[str, str](), self._example.problem.model
        kept = sum(tree_bytes(each.alignment.names) + estimates_bytes(model) for each in self._genes.loaded.values())
        for name in self._largest_first(self._genes.loaded):
            job = self._job(name, None)
            stages = [replace(stage, kept=stage.kept + kept) for stage in stages_of(job.problem, *job.stages())]
            try:
                pool, budget = make_pool(job.problem.dataset(), stages, self.resources, one_thread_each=True)
            except InputError as error:
                if len(too_large) + 1 == len(self._genes.loaded):
                    raise
                too_large[name] = f"{name}: {error}"
            else:
                return _Plan(pool, budget.peak, too_large)
        raise AssertionError

    def describe(self, plan: _Plan) -> list[str]:
        return [f"{count(len(self._genes.loaded), 'gene')} under {self.model_name}"]

    def forecast(self, plan: _Plan) -> list[tuple[str, object]]:
        return [
            ("Genes", len(self._genes.loaded) - len(plan.too_large)),
            ("Model", self.model_name),
            ("Processes", plan.pool.processes),
            ("Peak memory", f"{format_size(plan.peak)} (predicted)"),
        ]

    def run(self, plan: _Plan, context: Context) -> GeneTrees:
        folder, seed, usable = self._folder, context.seed, set()
        plan.pool.check()
        if folder:
            folder.create()
            usable = set() if self._starts_again else self._look_up(folder, seed)
            if not self._replaces:
                folder.refuse_other_runs(name for name in self._requests if name not in usable)
            folder.keep_only(usable)
        failures = {name: reason for name, reason in plan.too_large.items() if name not in self._finished}
        pending = self._largest_first(name for name in self._requests if name not in self._finished | failures)
        sizes = {name: gene.alignment.codes.size for name, gene in self._genes.loaded.items()}

        def task(number: int) -> GeneTask:
            name = pending[number]
            stored = None if folder is None else folder.read(name) if name in usable else {}
            return GeneTask(self._job(name, seed), self._genes.loaded[name].notes, stored)

        def report() -> None:
            done = [sizes[name] for name in (*self._finished, *failures)]
            share = sum(done) / sum(sizes.values())
            context.progress(ProgressUpdate("Inferring the gene trees", done=len(done), total=len(sizes), share=share))

        report()
        tasks = TasksOnDemand({name: number for number, name in enumerate(pending)}, task)
        with closing(plan.pool.as_finished(tasks, NO_DEADLINE)) as outcomes:
            for name, outcome in outcomes:
                if "failure" in outcome:
                    failures[name] = f"{name}: {outcome['failure']}"
                else:
                    self._take(name, outcome)
                report()
        return self._result(dict(sorted(failures.items())), seed)

    def _take(self, name: str, outcome: State) -> None:
        if self._folder:
            self._folder.write(name, outcome["files"])
        record = json.loads(outcome["files"][RECORD]) if self._folder else outcome["record"]
        self._finished[name] = _Finished(gene_tree(name, record), record["warnings"])

    def _look_up(self, folder: GeneFolder, seed: int) -> set[str]:
        """Note the genes that are finished. Return them with those that lack only some files or replicates."""
        usable, suffixes = set(self._finished), self._example.suffixes()
        for name, request in self._requests.items():
            if name in usable or not (record := folder.record(name)):
                continue
            try:
                if replace(request, seed=seed).difference(record):
                    continue
                found = _Finished(gene_tree(name, record), record["warnings"])
            except (InputError, LookupError, TypeError, ValueError):
                continue  # a damaged gene is inferred again
            usable.add(name)
            if not request.changes(record) and folder.has_files(name, record, suffixes):
                self._finished[name] = found
        return usable

    def _result(self, failures: dict[str, str], seed: int) -> GeneTrees:
        if not self._finished:
            raise InputError(f"No gene could be analysed. {next(iter(failures.values()))}")
        warn_of([f"{reason} It is left out." for reason in failures.values()], "genes that failed")
        finished = {name: self._finished[name] for name in self._requests if name in self._finished}
        known = {name: self._genes.loaded[name].notes for name in finished}
        notes = [
            f"{name}: {said}" for name, each in finished.items() for said in each.warnings if said not in known[name]
        ]
        warn_of(notes, "single searches")
        collection, genes = self._genes.collection, tuple(each.gene for each in finished.values())
        support, notes = label_measure(self.request.options), [*collection.notes, *notes]
        return GeneTrees(genes, collection.failures | failures, self.model_name, seed, support, tuple(notes))

    # The run's identity.

    @property
    def model_name(self) -> str:
        return self._example.model_name

    def digests(self) -> dict[str, str]:
        genes = {GENE + name: request.inputs["alignment"] for name, request in self._requests.items()}
        return self._genes.tree_digests() | model_digest(*self._example.problem.distinct_models) | genes

    @cached_property
    def request(self) -> Request:
        return replace(self.options.request(self.command, self.model_name, self.digests()), may_add=GENE)

    def choose_seed(self, seed: int | None) -> int | None:
        return super().choose_seed(self._stored_seed if seed is None else seed)

    # Its files.

    def look_at(self, files: Prefix, *, force: bool, refresh: bool) -> None:
        self._folder = folder = GeneFolder(files, self._requests)
        self._starts_again, self._replaces = force, force or refresh
        if folder.path.is_dir() and any(folder.path.samefile(path) for path in self._main_paths if os.path.isdir(path)):
            raise InputError(f"The output {folder.path} is the folder of alignments. Choose another prefix with -o.")
        if refresh:
            self._stored_seed = folder.stored_seed()
        elif not force and folder.is_used and not files.existing_but_inputs([RECORD, CHECKPOINT]):
            raise InputError(
                f"{folder.path} exists already. Choose another prefix with -o, reuse its genes with --refresh, or "
                "replace them with --force."
            )

    def other_inputs(self) -> Iterable[str]:
        yield from self._genes.collection.paths
        yield from files_read_for(*self._example.problem.distinct_models)

    def suffixes(self) -> list[str]:
        return [".trees", ".tsv", *(_REPORT if self.options.report else ())]

    def folders(self) -> list[str]:
        return [GENES]

    def texts(self, result: GeneTrees, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.genes_page import genes_report

            assert self._folder
            links = {name: f"{self._folder.path.name}/{stem}.html" for name, stem in self._folder.stems.items()}
            return genes_report(result.genes, links, self._example.problem.model, record, self.title)

        return lazily(
            {".trees": (gene["tree"] + "\n" for gene in record["genes"]), ".tsv": genes_table(record)}, report
        )

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> GeneTrees:
        return GeneTrees._from_record(record)

    def goes_on(self, record: Record, files: Prefix) -> bool:
        """A run goes on if genes were added, or if some lack files that are now asked for."""
        assert self._folder
        if not isinstance(seed := record.get("seed"), int):
            raise files.damaged()
        self._look_up(self._folder, seed)
        has_all = len(self._finished) == len(self._requests) and record["inputs"] == self.request.inputs
        return not has_all or record.get("failures") != self._genes.collection.failures

    def reopen(self, record: Record, files: Prefix) -> State:
        """The work is in the genes' own files."""
        return Checkpoint().snapshot()

    def still_valid(self, stored: Unfinished) -> State:
        return stored.snapshot

    def interrupted(self, files: Prefix, best: ProgressUpdate | None) -> str:
        return f" {len(self._finished):,} of the {count(len(self._requests), 'gene')} are finished."
