"""The files and the summary of `infer` and `fit`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mlmix._types import Floats
from mlmix.cli import records, streams
from mlmix.cli.ancestor_files import ANCESTRAL
from mlmix.cli.course import Course, Texts
from mlmix.cli.extras import SITEFREQ, Contents, Extras, support_suffixes
from mlmix.cli.reporter import Reporter
from mlmix.data.lines import quoted
from mlmix.data.text import name_of, read_text, stem_of
from mlmix.errors import InputError, warn
from mlmix.jobs.analysis import FitJob, InferJob, outputs_budget
from mlmix.models.strings import parse_model
from mlmix.problem import Problem, load_site_profiles
from mlmix.results import SUPPORT_NAMES, FitResult, measures
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.progress import Progress
from mlmix.run.record import Record, digest
from mlmix.run.resources import format_size
from mlmix.search.budget import Budget

_MOST_WEIGHTS_SHOWN = 6


class Analysis(Course):
    def __init__(
        self,
        job: InferJob | FitJob,
        extras: Extras,
        inputs: dict[str, str | None],
        prefix: str | None,
        reporter: Reporter,
    ) -> None:
        """`inputs` has the paths that the user gave, by role, and the alignment's first."""
        self._paths, problem = {role: path for role, path in inputs.items() if path is not None}, job.problem
        if problem.pmsf and extras.site_classes:
            raise InputError("Under PMSF the sites have no classes. Drop --site-classes, or fit the mixture itself.")
        _warn_if_outgroup(prefix, problem)
        # Profiles that a run estimates are part of its model, so they are always kept.
        suffixes = [".tree", *replace(extras, site_profiles=extras.site_profiles or problem.needs_guide).suffixes()]
        suffixes += support_suffixes(job.alrt > 0, isinstance(job, InferJob) and job.bootstrap > 0)
        read = [*self._paths.values(), *records.files_read_for(problem.model)]
        super().__init__(records.analysis_request(job), suffixes, read, prefix, reporter)
        self._job, self._problem, self._extras, self.is_random = job, problem, extras, job.is_random
        self._result: FitResult | None = None
        self._nodes_at_once = 1

    def _make_budget(self) -> Budget:
        return self._job.budget(sites=self._extras.about_sites, ancestors=self._extras.ancestral)

    def forecast(self, force: bool) -> None:
        """In place of `carry_out`. It refuses the same prefixes, and writes nothing."""
        if not force and not self.files.finished_run(self.request):
            self.files.unfinished_run(self.request)
        alignment, budget = self._problem.alignment, self._make_budget()
        rows = {
            "Alignment": f"{alignment.n_taxa} taxa, {alignment.n_sites} sites",
            "Model": self.request.model,
            "Threads": budget.threads,
            "Peak memory": f"{format_size(budget.peak)} (predicted)",
        }
        for name, value in rows.items():
            streams.out(f"{name + ':':<17}{value}")

    def plan(self) -> list[str]:
        self._budget = budget = self._make_budget()
        self._nodes_at_once = budget.nodes_at_once
        return [
            "; ".join(f"{role.replace('_', ' ').capitalize()}: {name_of(path)}" for role, path in self._paths.items()),
            f"Model: {self.request.model}; threads: {budget.threads}; memory: about {format_size(budget.peak)}",
        ]

    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        try:
            self._result = replace(self._job, seed=run["seed"]).run(progress, self._budget, checkpoint)
        except KeyboardInterrupt:
            self._leave_best_tree()
            raise
        return records.analysis_results(self._result)

    def _leave_best_tree(self) -> None:
        if (best := self.reporter.best) and best.tree:
            # A disk that is too full for the tree is too full for the checkpoint, whose error is then reported.
            with suppress(InputError):
                self.files.write(".tree", self._problem.rooted(best.tree()).newick() + "\n")
                self.reporter.farewell += (
                    f" The best tree so far, of log-likelihood {best.log_likelihood:.3f}, "
                    f"is in {self.files.path('.tree')}."
                )

    def to_write(self, lacking: Sequence[str]) -> Sequence[str]:
        # The files about ancestors must agree, and an earlier version may have named or rooted theirs otherwise.
        if set(lacking).isdisjoint(ANCESTRAL):
            return lacking
        return [suffix for suffix in self.suffixes if suffix in lacking or suffix in ANCESTRAL]

    def prepare_for_files(self, record: Record) -> None:
        problem, extras = self._problem, self._extras
        if problem.needs_guide:
            problem = replace(problem, site_profiles=_stored_profiles(problem, record, self.files.path(SITEFREQ)))
        budget = outputs_budget(problem, sites=extras.about_sites, ancestors=extras.ancestral)
        self._problem = problem.on_threads(budget.threads)
        self._nodes_at_once = budget.nodes_at_once

    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        given_tree = self._job.tree if isinstance(self._job, FitJob) else None
        self._result = result = self._result or records.restore_result(self._problem, record, given_tree)
        model = parse_model(result.model) if self._problem.auto else self._problem.model
        notes = list(dict.fromkeys(self.reporter.warnings))
        return Contents(result, model, record, stem_of(self._paths["alignment"]), notes, self._nodes_at_once).text

    def summary(self, record: Record) -> Iterator[tuple[str, object]]:
        assert self._result
        return _summary(self._result, self._problem.pmsf)


def _warn_if_outgroup(prefix: str | None, problem: Problem) -> None:
    """In IQ-TREE and RAxML, -o names the outgroup."""
    taxa = set(problem.alignment.names)
    if prefix and not problem.outgroup and (prefix in taxa or taxa.issuperset(prefix.split(","))):
        warn(
            f"-o gives the prefix of the output files, so the tree is not rooted on {quoted(prefix)}. "
            "To root it there, use --outgroup."
        )


def _stored_profiles(problem: Problem, record: Record, path: Path) -> Floats:
    if not path.exists() or digest(read_text(path)) != record.get("sitefreq_digest"):
        raise InputError(f"{path} has gone or changed since its run finished. Put it back, or use --force.")
    return load_site_profiles(path, problem.alignment)


def _summary(result: FitResult, pmsf: bool) -> Iterator[tuple[str, object]]:
    yield "Alignment", f"{result.n_taxa} taxa, {result.n_sites} sites"
    yield "Model", result.model + (f", the best of {len(result.ranking.models)} by AIC" if result.ranking else "")
    if pmsf:
        yield "Site profiles", "one a site (PMSF); AIC and BIC do not count them"
    yield "Log-likelihood", f"{result.log_likelihood:.4f}"
    yield "Parameters", result.n_parameters
    yield "AIC", f"{result.aic:.4f}"
    yield "BIC", f"{result.bic:.4f}"
    yield "Tree length", f"{result.tree_length:.4f}"
    if result.alpha is not None:
        yield "Gamma shape", f"{result.alpha:.4f}"
    if result.invariant is not None:
        yield "Invariant sites", f"{result.invariant:.4f}"
    if 1 < len(result.weights) <= _MOST_WEIGHTS_SHOWN:
        weights = zip(result.class_names, result.weights, strict=True)
        yield "Class weights", ", ".join(f"{name} {weight:.4f}" for name, weight in weights)
    if result.support:
        yield "Branch labels", "/".join(SUPPORT_NAMES[name] for name in measures(result.support))
    if result.seed is not None:
        yield "Seed", result.seed
