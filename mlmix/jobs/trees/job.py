"""What `infer` and `fit` share: their options, their budget of memory, PMSF, local supports and files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from mlmix.compare.alrt import local_supports
from mlmix.compare.support import BranchSupport
from mlmix.data.lines import quoted
from mlmix.data.sitefreq import ProfileSource
from mlmix.data.sources import AlignmentSource, LabelSource, TreeSource
from mlmix.data.text import FilePath, name_of
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn
from mlmix.jobs.base.digests import files_read_for, tree_digest
from mlmix.jobs.base.job import Context, Job, Texts
from mlmix.jobs.base.options import MODEL, ReadingOptions, not_a_setting, output, source
from mlmix.jobs.trees.ancestor_files import ANCESTRAL
from mlmix.jobs.trees.files import REPORT, SITEFREQ, FitFiles, stored_profiles
from mlmix.jobs.trees.problem import Problem, SiteInputs, load_problem
from mlmix.jobs.trees.result import FitResult
from mlmix.jobs.trees.stages import outputs_budget
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.sites import summarize_sites
from mlmix.models.strings import format_model, parse_model
from mlmix.run.checks import check_replicates
from mlmix.run.prefix import Prefix
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.run.record import Record, digest
from mlmix.run.resources import Resources, format_size
from mlmix.search.analysis import Estimate
from mlmix.search.budget import Budget

_FEWEST_ALRT_REPLICATES = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class TreeOptions(ReadingOptions):
    alignment: AlignmentSource = source(digest="alignment")
    model: FilePath = not_a_setting(MODEL)
    site_labels: LabelSource | None = source(digest="site_labels")
    sitefreq: ProfileSource | None = source(digest="sitefreq")
    guide_tree: TreeSource | None = source(digest="guide_tree")
    alrt: int | None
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

    def __init__(self, options: TreeOptionsT, resources: Resources, stack: ExitStack) -> None:
        sites = SiteInputs(options.site_labels, options.sitefreq, options.guide_tree, options.pmsf)
        self.problem = problem = load_problem(
            options.alignment,
            options.model,
            options.reading,
            sites,
            resources,
            fit_weights=options.fit_weights,
            outgroup=options.outgroup,
        )
        if problem.pmsf and options.site_classes:
            raise InputError("Under PMSF the sites have no classes. Drop --site-classes, or fit the mixture itself.")
        self.n_alrt = 0 if options.alrt is None else check_replicates(options.alrt, _FEWEST_ALRT_REPLICATES, "--alrt")
        checked = replace(options, alrt=self.n_alrt, pmsf=problem.pmsf, outgroup=problem.outgroup)
        super().__init__(checked, resources, stack)

    def describe(self, plan: Budget) -> list[str]:
        paths = (f"{name.replace('_', ' ').capitalize()}: {name_of(path)}" for name, path in self.options.input_paths())
        resources = f"Model: {self.model_name}; threads: {plan.threads}; memory: about {format_size(plan.peak)}"
        return [line for line in ("; ".join(paths), resources) if line]

    def forecast(self, plan: Budget) -> list[tuple[str, object]]:
        alignment = self.problem.alignment
        return [
            ("Alignment", f"{alignment.n_taxa} taxa, {alignment.n_sites} sites"),
            ("Model", self.model_name),
            ("Threads", plan.threads),
            ("Peak memory", f"{format_size(plan.peak)} (predicted)"),
        ]

    def _with_local_supports(self, problem: Problem, estimate: Estimate, context: Context) -> FitResult:
        """The result of an estimate, with SH-aLRT and aBayes if they were asked for."""
        result = problem.result(estimate, context.given_seed)
        if not self.n_alrt:
            return result
        engine = Engine(problem.dataset(), estimate.model)
        checkpoint = context.checkpoint.part(f"alrt {digest(result.tree.newick())[:8]}")
        supports = local_supports(engine, result.tree, self.n_alrt, context.seed, context.progress, checkpoint)
        return result._with_support(BranchSupport(*supports))

    @property
    def model_name(self) -> str:
        return "auto" if self.problem.auto else format_model(self.problem.model)

    def digests(self) -> dict[str, str]:
        return self.problem.digests() | tree_digest(self.tree)

    def other_inputs(self) -> Iterable[str]:
        return files_read_for(self.problem.model)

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
        options = self.options
        return {
            ".tree": True,
            ".sitelh": options.site_lnl,
            ".classes.tsv": options.site_classes,
            ".rates.tsv": options.site_rates,
            # Profiles that a run estimates are part of its model, so they are always kept.
            SITEFREQ: options.site_profiles or self.problem.needs_guide,
            **dict.fromkeys(ANCESTRAL, options.ancestral),
            **dict.fromkeys(REPORT, options.report),
            **dict.fromkeys([".sh_alrt.tree", ".abayes.tree"], self.n_alrt > 0),
        }

    def texts(self, result: FitResult, record: Record, notes: Sequence[str]) -> Texts:
        asked = parse_model(result.model) if self.problem.auto else self.problem.model
        return FitFiles(result, asked, record, self.title, list(notes)).text

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> FitResult:
        problem = self.problem
        if problem.needs_guide:
            problem = replace(problem, site_profiles=stored_profiles(record, files))
        if lacking:
            problem = problem.within(outputs_budget(problem, self.options.needs_sites, self.options.ancestral))
        return problem.stored_result(record)

    def to_write(self, lacking: Sequence[str]) -> Sequence[str]:
        # The files about ancestors must agree, and an earlier version may have named or rooted its own otherwise.
        if set(lacking).isdisjoint(ANCESTRAL):
            return lacking
        return [suffix for suffix in self.suffixes() if suffix in lacking or suffix in ANCESTRAL]

    def interrupted(self, files: Prefix, best: ProgressUpdate | None) -> str:
        # A disk that is too full for the tree is too full for the checkpoint, whose error is then reported.
        with suppress(InputError):
            if best and best.tree:
                files.write(".tree", self.problem.rooted(best.tree()).newick() + "\n")
                return (
                    f" The best tree so far, of log-likelihood {best.log_likelihood:.3f}, is in {files.path('.tree')}."
                )
        return ""


def with_mean_profiles(
    problem: Problem, find_guide: Callable[[Dataset, Progress], Estimate], progress: Progress
) -> tuple[Problem, Estimate]:
    """The first phase of PMSF: each site's posterior mean profile under the mixture, on a guide tree."""
    dataset = problem.dataset()
    guide = find_guide(dataset, lambda update: progress(replace(update, stage=f"Guide tree: {update.stage.lower()}")))
    return replace(problem, site_profiles=summarize_sites(dataset, guide.model, guide.tree).profiles), guide
