"""`test-trees`: topologies tested against each other, each with its own lengths and model parameters."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmix.compare.results import ComparedTree
from mlmix.compare.significance import SCALES, compare_sites
from mlmix.data.lines import count
from mlmix.data.newick import parse_newick
from mlmix.data.sitefreq import ProfileSource
from mlmix.data.sources import AlignmentSource, LabelSource, TreeSource, as_trees, source_name
from mlmix.data.splits import topology_key
from mlmix.data.taxa import with_matched_taxa
from mlmix.data.text import FilePath
from mlmix.errors import InputError, collecting_warnings, warn
from mlmix.jobs.base.digests import files_read_for
from mlmix.jobs.base.job import Context, Job, Texts
from mlmix.jobs.base.options import MODEL, ReadingOptions, not_a_setting, output, source
from mlmix.jobs.base.result import Result, Summary, as_rows
from mlmix.jobs.trees.files import site_likelihoods
from mlmix.jobs.trees.memory import tree_tests_bytes
from mlmix.jobs.trees.problem import SiteInputs, load_problem
from mlmix.jobs.trees.stages import outputs_budget
from mlmix.jobs.trees.tasks import TreeFit, unpack_estimate
from mlmix.likelihood.sites import SiteSummary, summarize_sites
from mlmix.models.strings import format_model
from mlmix.run.checks import check_replicates
from mlmix.run.pool import Pool
from mlmix.run.prefix import Prefix
from mlmix.run.progress import ProgressUpdate
from mlmix.run.record import Record, digest_all
from mlmix.run.resources import Resources
from mlmix.run.tables import table
from mlmix.search.analysis import with_label_weights
from mlmix.search.budget import Stage, make_pool

_FEWEST_REPLICATES = 1000
_REJECTED = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class CompareTreesOptions(ReadingOptions):
    alignment: AlignmentSource = source(digest="alignment")
    trees: FilePath | Iterable[TreeSource] = source(digest="trees")
    site_labels: LabelSource | None = source(digest="site_labels")
    sitefreq: ProfileSource | None = source(digest="sitefreq")
    model: FilePath = not_a_setting(MODEL)
    replicates: int
    fit_weights: bool
    site_lnl: bool = output()


@dataclass(frozen=True, eq=False)
class TreeComparison(Result):
    """Topologies tested against each other."""

    trees: tuple[ComparedTree, ...]  # in the order given
    model: str
    n_replicates: int
    seed: int

    def _record(self) -> Record:
        return {"trees": as_rows(self.trees)}

    @staticmethod
    def _from_record(record: Record) -> TreeComparison:
        trees = tuple(ComparedTree(**row | {"tree": parse_newick(row["tree"])}) for row in record["trees"])
        return TreeComparison(trees, record["model"], record["options"]["replicates"], record["seed"])

    @staticmethod
    def _summarize(record: Record) -> Summary:
        rows = [["Tree", "Log-likelihood", "Delta", "RELL", "p KH", "p SH", "p AU", ""]]
        for number, tree in enumerate(record["trees"], start=1):
            remark = "rejected" if tree["p_au"] < _REJECTED else ""
            scores = [f"{tree[key]:.3f}" for key in ("log_likelihood", "delta")]
            tests = [f"{tree[key]:.4f}" for key in ("rell", "p_kh", "p_sh", "p_au")]
            rows.append([str(number), *scores, *tests, f"as tree {tree['same_as']}" if tree["same_as"] else remark])
        values = [("Rejected", f"where p AU < {_REJECTED:g}"), ("Model", record["model"]), ("Seed", record["seed"])]
        return Summary(values, [rows])

    def _figures(self) -> dict[str, str]:
        from mlmix.report.tree_figure import draw_tree

        return {"best tree": draw_tree(min(self.trees, key=lambda each: each.delta).tree, {})}


class _Plan(NamedTuple):
    pool: Pool
    cache_bytes: float  # that each fit may use


class CompareTreesJob(Job[CompareTreesOptions, _Plan, TreeComparison]):
    command = "test-trees"
    options_class = CompareTreesOptions
    result_class = TreeComparison

    def __init__(self, options: CompareTreesOptions, resources: Resources, stack: ExitStack) -> None:
        sites = SiteInputs(options.site_labels, options.sitefreq)
        self._problem = problem = load_problem(
            options.alignment, options.model, options.reading, sites, resources, fit_weights=options.fit_weights
        )
        problem.refuse_auto("test-trees")
        given, name = as_trees(options.trees), source_name(options.trees, "trees")
        if len(given) < 2:
            raise InputError(f"{name}: a test needs at least two trees, but got {len(given)}. Add the rivals.")
        with collecting_warnings() as said:
            self._trees = [
                with_matched_taxa(tree, problem.alignment.names, f"{name}, tree {number}", prune=problem.prune)
                for number, tree in enumerate(given, start=1)
            ]
        _warn_once(said)
        if problem.dataset().n_patterns < 2:
            raise InputError("All the alignment's columns are the same, so there is nothing to resample. Add sites.")
        replicates = check_replicates(options.replicates, _FEWEST_REPLICATES, "--replicates")
        super().__init__(replace(options, replicates=replicates), resources, stack)

    def plan(self) -> _Plan:
        problem = self._problem
        model, dataset = problem.model_to_fit(), problem.dataset()
        kept = tree_tests_bytes(problem.alignment.names, model, len(self._trees), dataset.n_patterns)
        stage = Stage(model, None, by_site=problem.pmsf, sites=self.options.site_lnl, kept=kept)
        pool, budget = make_pool(dataset, [stage], problem.resources)
        return _Plan(pool, budget.cache_bytes)

    def describe(self, plan: _Plan) -> list[str]:
        return [f"{len(self._trees)} trees under {self.model_name}"]

    def run(self, plan: _Plan, context: Context) -> TreeComparison:
        problem, progress = replace(self._problem, cache_bytes=plan.cache_bytes), context.progress
        self._problem = self._problem.on_threads(plan.pool.threads)  # for the sites' likelihoods in `texts`
        # A topology that is given twice is fitted once.
        firsts: dict[frozenset[int], int] = {}
        originals = [firsts.setdefault(topology_key(tree), index) for index, tree in enumerate(self._trees)]
        tasks = {f"tree {index + 1}": TreeFit(problem, self._trees[index]) for index in firsts.values()}
        found = plan.pool.run("Fitting the trees", tasks, progress, context.checkpoint)
        fitted = dict(zip(firsts.values(), found, strict=True))
        _warn_once([f"Tree {index + 1}: {said}" for index, each in fitted.items() for said in each["warnings"]])
        outcomes = [fitted[index] for index in originals]
        dataset = problem.dataset()
        tests = compare_sites(
            np.array([outcome["patterns"] for outcome in outcomes]),
            dataset.counts,
            self.options.replicates,
            context.seed,
            lambda done: progress(ProgressUpdate("Resampling sites at each scale", done=done, total=len(SCALES))),
        )
        model = with_label_weights(problem.model_to_fit(), dataset)
        fits = [problem.result(unpack_estimate(model, outcome), context.seed) for outcome in outcomes]
        best = max(fit.log_likelihood for fit in fits)
        trees = tuple(
            ComparedTree(
                log_likelihood=fit.log_likelihood,
                delta=best - fit.log_likelihood,
                rell=float(tests.rell[index]),
                p_kh=float(tests.kh[index]),
                p_sh=float(tests.sh[index]),
                p_au=float(tests.au[index]),
                same_as=None if tests.same_as[index] == index else int(tests.same_as[index]) + 1,
                fitted_model=fit.fitted_model,
                tree=fit.tree,
            )
            for index, fit in enumerate(fits)
        )
        return TreeComparison(trees, self.model_name, self.options.replicates, context.seed)

    @property
    def model_name(self) -> str:
        return format_model(self._problem.model)

    def digests(self) -> dict[str, str]:
        return self._problem.digests() | {"trees": digest_all(tree.newick() for tree in self._trees)}

    def other_inputs(self) -> Iterable[str]:
        return files_read_for(self._problem.model)

    def suffixes(self) -> list[str]:
        return [".tsv", ".trees", ".sitelh"] if self.options.site_lnl else [".tsv", ".trees"]

    def record(self, result: TreeComparison) -> Record:
        alignment = self._problem.alignment
        return {"n_taxa": alignment.n_taxa, "n_sites": alignment.n_sites, **result._record()}

    def texts(self, result: TreeComparison, record: Record, notes: Sequence[str]) -> Texts:
        trees = record["trees"]
        names = [f"Tree{number}" for number in range(1, len(trees) + 1)]
        return {
            ".tsv": table([tree | {"tree": number} for number, tree in enumerate(trees, start=1)], first="tree"),
            ".trees": [tree["tree"] + "\n" for tree in trees],
            ".sitelh": site_likelihoods(names, record["n_sites"], map(self._sites, trees)),
        }.__getitem__

    def _sites(self, row: Record) -> SiteSummary:
        problem = replace(self._problem, cache_bytes=0)
        model = problem.stored_model(row["fitted_model"])
        return summarize_sites(problem.dataset(), model, problem.load_tree(parse_newick(row["tree"])))

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> TreeComparison:
        if ".sitelh" in lacking:
            self._problem = self._problem.within(outputs_budget(self._problem, sites=True, ancestors=False))
        return TreeComparison._from_record(record)


def _warn_once(notes: list[str]) -> None:
    if len(notes) > 1:
        warn(f"{notes[0]} The trees drew {count(len(notes) - 1, 'more warning')}.")
    elif notes:
        warn(notes[0])
