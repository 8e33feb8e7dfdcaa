"""What `infer` and `fit` share: their options, their budget of memory, PMSF, the order of their work, and files."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from mlmix._defaults import Effort
from mlmix.compare.support import SUPPORT_NAMES
from mlmix.data.lines import quoted
from mlmix.data.partitions import PartitionSource
from mlmix.data.recoding import RECODED, Scheme
from mlmix.data.sitefreq import ProfileSource
from mlmix.data.sources import AlignmentSource, LabelSource, TreeSource
from mlmix.data.text import FilePath, name_of
from mlmix.data.tree import Tree
from mlmix.errors import InputError, collecting_warnings, warn
from mlmix.jobs.base.digests import files_read_for, tree_digest
from mlmix.jobs.base.job import Context, Job, Texts
from mlmix.jobs.base.options import MODEL, ReadingOptions, not_a_setting, output, replicates, setting, source
from mlmix.jobs.trees import stored_work
from mlmix.jobs.trees.ancestor_files import ANCESTRAL
from mlmix.jobs.trees.basis import Basis, Setup
from mlmix.jobs.trees.consensus import with_consensus
from mlmix.jobs.trees.files import CONSENSUS, PAML, REPORT, SITEFREQ, FitFiles, stored_profiles, written_profiles
from mlmix.jobs.trees.learning import with_learnt_model
from mlmix.jobs.trees.loading import SiteInputs, load_problem
from mlmix.jobs.trees.memory import tree_bytes
from mlmix.jobs.trees.partial_files import partial_suffixes, write_partial
from mlmix.jobs.trees.partitioning import FITTED, TABLE
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.result import FitResult
from mlmix.jobs.trees.stages import main_stage, outputs_budget
from mlmix.jobs.trees.supports import Replicates, SupportStage
from mlmix.models.partitioned import AnyModel
from mlmix.run.checkpoint import State
from mlmix.run.checks import check_effort, check_replicates
from mlmix.run.pool import Pool
from mlmix.run.prefix import Prefix, Unfinished
from mlmix.run.progress import ProgressUpdate
from mlmix.run.record import Record
from mlmix.run.resources import Resources, format_size
from mlmix.search.analysis import Estimate
from mlmix.search.budget import Budget, Stage, make_pool
from mlmix.search.fast_bootstrap import FEWEST_REPLICATES, shares_moves
from mlmix.search.strategy import EFFORTS

_FEWEST_FOR_ALRT = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class TreeOptions(ReadingOptions):
    alignment: AlignmentSource = source(digest="alignment")
    model: FilePath | None = not_a_setting(MODEL)
    partitions: PartitionSource | None = source(digest="partitions")
    site_labels: LabelSource | None = source(digest="site_labels")
    sitefreq: ProfileSource | None = source(digest="sitefreq")
    guide_tree: TreeSource | None = source(digest="guide_tree")
    alrt: int | None = replicates()
    bootstrap: int | None = replicates()
    fast_bootstrap: int | None = replicates()
    recode: Scheme | None = setting(omitted_at=None)
    fit_weights: bool
    pmsf: bool
    outgroup: str | Sequence[str] | None
    site_lnl: bool = output()
    site_classes: bool = output()
    site_rates: bool = output()
    site_profiles: bool = output()
    ancestral: bool = output()

    @property
    def needs_sites(self) -> bool:
        """Whether some file needs the posteriors of each site."""
        return self.site_lnl or self.site_classes or self.site_rates or self.site_profiles or self.report


TreeOptionsT = TypeVar("TreeOptionsT", bound=TreeOptions)


class TreeJob(Job[TreeOptionsT, Budget, FitResult]):
    result_class = FitResult
    tree: Tree | None  # the one that the user gave

    def __init__(
        self,
        options: TreeOptionsT,
        resources: Resources,
        stack: ExitStack,
        effort: Effort,
        constraint: TreeSource | None = None,
    ) -> None:
        self.replicates = wanted = Replicates(
            alrt=_checked(options.alrt, _FEWEST_FOR_ALRT, "--alrt"),
            bootstrap=_checked(options.bootstrap, 1, "--bootstrap"),
            fast=_checked(options.fast_bootstrap, FEWEST_REPLICATES, "-B (--fast-bootstrap)"),
            effort=check_effort(effort),
        )
        self._supports: SupportStage | None = None  # once the run has its tree
        sites = SiteInputs(options.site_labels, options.sitefreq, options.guide_tree, options.pmsf, options.partitions)
        self.problem = problem = load_problem(
            options.alignment,
            options.model,
            options.reading,
            sites,
            resources,
            fit_weights=options.fit_weights,
            outgroup=options.outgroup,
            constraint=constraint,
            recode=options.recode,
        )
        if problem.pmsf and options.site_classes:
            raise InputError("Under PMSF the sites have no classes. Drop --site-classes, or fit the mixture itself.")
        checked = replace(options, alrt=wanted.alrt, bootstrap=wanted.bootstrap, fast_bootstrap=wanted.fast)
        checked = replace(checked, pmsf=problem.pmsf, outgroup=problem.outgroup, recode=problem.recoding)
        super().__init__(checked, resources, stack)

    def describe(self, plan: Budget) -> list[str]:
        paths = (f"{name.replace('_', ' ').capitalize()}: {name_of(path)}" for name, path in self.options.input_paths())
        resources = f"Model: {self._model_in_words}; threads: {plan.threads}; memory: about {format_size(plan.peak)}"
        return [line for line in ("; ".join(paths), resources) if line]

    def forecast(self, plan: Budget) -> list[tuple[str, object]]:
        alignment = self.problem.alignment
        return [
            ("Alignment", f"{alignment.n_taxa} taxa, {alignment.n_sites} sites"),
            ("Model", self._model_in_words),
            ("Threads", plan.threads),
            ("Peak memory", f"{format_size(plan.peak)} (predicted)"),
        ]

    def run(self, plan: Budget, context: Context) -> FitResult:
        problem, self._supports = self.problem.within(plan), None
        Pool(1, scheduler=self.resources.scheduler).check()
        # The pool is planned before the search, whose freed memory would count as held.
        pool = self._pool(problem)[0] if self.replicates.need_pool(problem.alignment.n_sites) else None
        part = context.checkpoint.part(stored_work.BASIS)
        if part.state:
            basis = Basis.unpack(part.state, problem)
        else:
            with collecting_warnings() as warnings:
                setup, estimate = self._estimate(problem, context)
            basis = Basis(setup, estimate, tuple(dict.fromkeys(warnings)))
            if part.active:
                part.keep(basis.pack())
        for message in basis.warnings:
            warn(message)
        self._supports = SupportStage(basis, self.replicates, context)
        return self._supports.run(pool)

    @abstractmethod
    def _estimate(self, problem: Problem, context: Context) -> tuple[Setup, Estimate]:
        """The work that does not depend on any number of replicates."""

    def _models(self) -> list[AnyModel]:
        """Those that the result may have."""
        return [self.problem.model_to_fit()]

    def _search_stage(self, model: AnyModel) -> Stage:
        wanted = self.replicates
        kept = (wanted.bootstrap + wanted.fast) * tree_bytes(self.problem.alignment.names)
        return Stage(model, EFFORTS[wanted.effort], kept=kept)

    def _with_outputs(self, stage: Stage) -> Stage:
        """The stage with what is computed from its result in this process."""
        options, wanted = self.options, self.replicates
        return replace(
            stage,
            sites=options.needs_sites,
            ancestors=options.ancestral,
            tests_branches=wanted.alrt > 0,
            shared_replicates=wanted.fast if shares_moves(self.problem.alignment.n_sites) else 0,
        )

    def _pool(self, problem: Problem) -> tuple[Pool, Budget]:
        """For independent searches."""
        stages = [main_stage(problem, self._search_stage(model)) for model in self._models()]
        return make_pool(problem.dataset(), stages, problem.resources)

    def _with_pool(self, budget: Budget) -> Budget:
        return budget._replace(peak=max(budget.peak, self._pool(self.problem)[1].peak))

    @property
    def model_name(self) -> str:
        return self.problem.model_name

    @property
    def _model_in_words(self) -> str:
        return self.model_name

    def digests(self) -> dict[str, str]:
        return self.problem.digests() | tree_digest(self.tree)

    def other_inputs(self) -> Iterable[str]:
        return files_read_for(*self.problem.distinct_models)

    def check_prefix(self, prefix: str) -> None:
        # In IQ-TREE and RAxML, -o names the outgroup.
        taxa = set(self.problem.alignment.names)
        if not self.problem.outgroup and (prefix in taxa or taxa.issuperset(prefix.split(","))):
            warn(
                f"-o gives the prefix of the output files, so the tree is not rooted on {quoted(prefix)}. "
                "To root it there, use --outgroup."
            )

    def suffixes(self) -> list[str]:
        return [suffix for suffix, is_wanted in self._wanted_files().items() if is_wanted]

    def optional_suffixes(self) -> Iterable[str]:
        return self._wanted_files()

    def _wanted_files(self) -> dict[str, bool]:
        options, wanted, sampled = self.options, self.replicates, self.problem.sampled
        return {
            ".tree": True,
            **dict.fromkeys((TABLE, FITTED), self.problem.partitioning is not None),
            RECODED: options.recode is not None,
            ".sitelh": options.site_lnl,
            ".classes.tsv": options.site_classes,
            ".rates.tsv": options.site_rates,
            # Profiles that a run estimates are part of its model, so they are always kept.
            SITEFREQ: options.site_profiles or self.problem.needs_guide,
            PAML: sampled is not None and sampled.matrix == "free" and options.recode is None,
            **dict.fromkeys(ANCESTRAL, options.ancestral),
            **dict.fromkeys(REPORT, options.report),
            **{f".{name}.tree": name in wanted.measures for name in SUPPORT_NAMES},
            ".boottrees": wanted.bootstrap > 0,
            ".fastboot.trees": wanted.fast > 0,
            CONSENSUS: wanted.resample_trees,
        }

    def interim_suffixes(self) -> list[str]:
        return partial_suffixes(self.replicates)

    def lasting_suffixes(self) -> list[str]:
        return [".tree", SITEFREQ]

    def record(self, result: FitResult) -> Record:
        note = self.problem.partitioning.note_record() if self.problem.partitioning else {}
        asked = {"requested_model": self.model_name} if result.learning else {}
        return result._record() | note | asked | {"work": result._inputs.work}

    def texts(self, result: FitResult, record: Record, notes: Sequence[str]) -> Texts:
        return FitFiles(result, self._problem_of(record).model, record, self.title, list(notes)).text

    def _problem_of(self, record: Record) -> Problem:
        """The problem under the model that a run chose or learnt."""
        if "learning" in record:
            return with_learnt_model(self.problem, record["learning"])
        return self.problem.under_candidate(record["model"]) if self.problem.auto else self.problem

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> FitResult:
        problem = self._problem_of(record)
        if problem.needs_guide:
            problem = replace(problem, site_profiles=stored_profiles(record, files))
        if lacking:
            problem = problem.within(outputs_budget(problem, self.options.needs_sites, self.options.ancestral))
        result = problem.stored_result(record)
        return with_consensus(result, problem) if CONSENSUS in lacking else result

    def to_write(self, lacking: Sequence[str]) -> Sequence[str]:
        # The files about ancestors must agree, and an earlier version may have named or rooted its own otherwise.
        if set(lacking).isdisjoint(ANCESTRAL):
            return lacking
        return [suffix for suffix in self.suffixes() if suffix in lacking or suffix in ANCESTRAL]

    def reopen(self, record: Record, files: Prefix) -> State:
        profiles = written_profiles(record, files) if self.problem.needs_guide else None
        return stored_work.as_snapshot(record, Basis.from_record(record, self.problem, profiles))

    def still_valid(self, stored: Unfinished) -> State:
        return stored_work.without_changed(stored.snapshot, self.request.changes(stored.run))

    def interrupted(self, files: Prefix, best: ProgressUpdate | None) -> str:
        # A disk that is too full for the tree is too full for the checkpoint, whose error is then reported.
        with suppress(InputError):
            if self._supports:
                result = self._supports.so_far()
                partial = write_partial(files, result, self.replicates)
                return (
                    f" The tree, of log-likelihood {result.log_likelihood:.3f}, is in {files.path('.tree')}.{partial}"
                )
            if best and best.tree:
                files.write(".tree", self.problem.rooted(best.tree()).newick() + "\n")
                return (
                    f" The best tree so far, of log-likelihood {best.log_likelihood:.3f}, is in {files.path('.tree')}."
                )
        return ""


def _checked(n_replicates: int | None, least: int, option: str) -> int:
    return 0 if n_replicates is None else check_replicates(n_replicates, least, option)
