"""`test-trees`: topologies tested against each other, each with its own lengths and model parameters."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmix._defaults import Effort
from mlmix._types import Floats
from mlmix.compare.results import ComparedTree
from mlmix.compare.significance import REJECTED, SCALES, compare_sites
from mlmix.data.alignment import fasta_records
from mlmix.data.lines import count
from mlmix.data.newick import parse_newick
from mlmix.data.partitions import PartitionSource
from mlmix.data.recoding import RECODED, Scheme, alphabet_of, recoding_record, recoding_values
from mlmix.data.sitefreq import ProfileSource
from mlmix.data.sources import AlignmentSource, LabelSource, TreesSource
from mlmix.data.splits import topology_key
from mlmix.data.taxa import match_outgroup
from mlmix.data.text import FilePath
from mlmix.errors import InputError
from mlmix.jobs.base.digests import files_read_for
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import MODEL, ReadingOptions, not_a_setting, output, setting, source
from mlmix.jobs.base.result import Result, Summary, as_rows
from mlmix.jobs.trees.files import site_likelihoods
from mlmix.jobs.trees.hypotheses import HypothesisSearches
from mlmix.jobs.trees.loading import SiteInputs, load_problem
from mlmix.jobs.trees.memory import tree_tests_bytes
from mlmix.jobs.trees.partitioning import TABLE, as_records, from_records, partition_values
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.rivals import load_rivals, warn_once
from mlmix.jobs.trees.stages import outputs_budget
from mlmix.jobs.trees.tasks import TreeFit, unpack_estimate
from mlmix.likelihood.sites import SiteSummary, summarize_sites
from mlmix.run.checkpoint import State
from mlmix.run.checks import check_effort, check_replicates
from mlmix.run.pool import Pool
from mlmix.run.prefix import Prefix
from mlmix.run.progress import ProgressUpdate
from mlmix.run.record import Record
from mlmix.run.resources import Resources
from mlmix.run.tables import table
from mlmix.search.analysis import with_label_weights
from mlmix.search.budget import Stage, make_pool
from mlmix.search.strategy import EFFORTS

_FEWEST_REPLICATES = 1000
_PARTITIONS_FIGURE = ".partitions.svg"


@dataclass(frozen=True, kw_only=True, eq=False)
class CompareTreesOptions(ReadingOptions):
    alignment: AlignmentSource = source(digest="alignment")
    trees: TreesSource | None = source(digest="trees")
    constraints: TreesSource | None = source(digest="constraints")
    site_labels: LabelSource | None = source(digest="site_labels")
    sitefreq: ProfileSource | None = source(digest="sitefreq")
    partitions: PartitionSource | None = source(digest="partitions")
    model: FilePath | None = not_a_setting(MODEL)
    recode: Scheme | None = setting(omitted_at=None)
    outgroup: str | Sequence[str] | None = setting(omitted_at=None)
    effort: Effort | None
    replicates: int
    fit_weights: bool
    site_lnl: bool = output()


@dataclass(frozen=True, eq=False)
class TreeComparison(Result):
    """Topologies tested against each other."""

    trees: tuple[ComparedTree, ...]  # under constraints, the unconstrained tree and theirs; then the given trees
    model: str
    n_replicates: int
    seed: int
    recoding: str | None = None  # the scheme of recoded data

    def _record(self) -> Record:
        rows = [{key: value for key, value in row.items() if key != "partitions"} for row in as_rows(self.trees)]
        best = min(self.trees, key=lambda each: each.delta)
        recoding = recoding_record(alphabet_of(self.recoding))
        if not best.partitions:
            return recoding | {"trees": rows}
        values = np.array([[part.log_likelihood for part in each.partitions] for each in (best, *self.trees)])
        deltas = (values[0] - values[1:]).T.tolist()
        return recoding | {
            "trees": [row | {"partitions": as_records(e.partitions)} for row, e in zip(rows, self.trees, strict=True)],
            "partitions": [row | {"deltas": own} for row, own in zip(as_records(best.partitions), deltas, strict=True)],
        }

    @staticmethod
    def _from_record(record: Record) -> TreeComparison:
        def compared(number: int, row: Record) -> ComparedTree:
            parsed = {"tree": parse_newick(row["tree"]), "partitions": from_records(row.get("partitions", ()))}
            values: Record = {"name": f"tree {number}", **row, **parsed}
            return ComparedTree(**values)

        trees = tuple(compared(number, row) for number, row in enumerate(record["trees"], start=1))
        options = record["options"]
        return TreeComparison(trees, record["model"], options["replicates"], record["seed"], options.get("recode"))

    @staticmethod
    def _summarize(record: Record) -> Summary:
        trees = record["trees"]
        named = any(tree.get("name") not in (None, f"tree {number}") for number, tree in enumerate(trees, start=1))
        rows = [["Tree", "Log-likelihood", "Delta", "RELL", "p KH", "p SH", "p AU", ""]]
        for number, tree in enumerate(trees, start=1):
            remark = "rejected" if tree["p_au"] < REJECTED else ""
            scores = [f"{tree[key]:.3f}" for key in ("log_likelihood", "delta")]
            tests = [f"{tree[key]:.4f}" for key in ("rell", "p_kh", "p_sh", "p_au")]
            label = f"{number} {tree['name']}" if named else str(number)
            rows.append([label, *scores, *tests, f"as tree {tree['same_as']}" if tree["same_as"] else remark])
        values: list[tuple[str, object]] = [("Rejected", f"where p AU < {REJECTED:g}"), ("Model", record["model"])]
        values += [*recoding_values(record), *partition_values(record), ("Seed", record["seed"])]
        if trees[0].get("origin") == "unconstrained":
            values.insert(1, ("p KH", "not valid for trees that were chosen on the same data, as these were"))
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
        sites = SiteInputs(options.site_labels, options.sitefreq, partitions=options.partitions)
        self._problem = problem = load_problem(
            options.alignment,
            options.model,
            options.reading,
            sites,
            resources,
            fit_weights=options.fit_weights,
            recode=options.recode,
        )
        problem.refuse_auto("test-trees")
        self._rivals = load_rivals(problem, options.trees, options.constraints)
        if options.constraints is None and options.effort is not None:
            raise InputError("Without --constraints nothing is searched, so --effort has no use. Drop it.")
        effort = None if options.constraints is None else check_effort(options.effort or "default")
        if problem.dataset().n_patterns < 2:
            raise InputError("All the alignment's columns are the same, so there is nothing to resample. Add sites.")
        replicates = check_replicates(options.replicates, _FEWEST_REPLICATES, "--replicates")
        outgroup = None if options.outgroup is None else match_outgroup(options.outgroup, problem.alignment.names)
        checked = replace(options, replicates=replicates, effort=effort, recode=problem.recoding, outgroup=outgroup)
        super().__init__(checked, resources, stack)

    def plan(self) -> _Plan:
        problem = self._problem
        model, dataset = problem.model_to_fit(), problem.dataset()
        # A search that goes on from another's tree leaves a second tree.
        n_trees = len(self._rivals.names) + 2 * len(self._rivals.constraints)
        kept = tree_tests_bytes(problem.alignment.names, model, n_trees, dataset.n_patterns)
        search = self.options.effort and EFFORTS[self.options.effort]
        stage = Stage(model, search, by_site=problem.pmsf, sites=self.options.site_lnl, kept=kept)
        stages = [stage, replace(stage, search=None)] if search else [stage]
        pool, budget = make_pool(dataset, stages, problem.resources)
        return _Plan(pool, budget.cache_bytes)

    def describe(self, plan: _Plan) -> list[str]:
        numbers = {"constraint": len(self._rivals.constraints), "tree": len(self._rivals.trees)}
        return [f"{' and '.join(count(n, noun) for noun, n in numbers.items() if n)} under {self.model_name}"]

    def _fit_given(self, problem: Problem, pool: Pool, context: Context) -> list[State]:
        """A topology that is given twice is fitted once."""
        trees, firsts = self._rivals.trees, dict[frozenset[int], int]()
        originals = [firsts.setdefault(topology_key(tree), index) for index, tree in enumerate(trees)]
        tasks = {f"tree {index + 1}": TreeFit(problem, trees[index]) for index in firsts.values()}
        found = pool.run("Fitting the trees", tasks, context.progress, context.checkpoint) if tasks else []
        fitted = dict(zip(firsts.values(), found, strict=True))
        return [fitted[index] for index in originals]

    def _outcomes(self, problem: Problem, pool: Pool, context: Context) -> list[State]:
        """The fit of each row's tree."""
        if not self.options.effort:
            return self._fit_given(problem, pool, context)
        with pool.connected() as pool:
            fits = self._fit_given(problem, pool, context)
            part = context.checkpoint.part("searches")
            searches = HypothesisSearches(problem, self.options.effort, context.seed, pool, context.progress, part)
            return [*searches.run(self._rivals.constraints, fits), *fits]

    def run(self, plan: _Plan, context: Context) -> TreeComparison:
        problem, progress = replace(self._problem, cache_bytes=plan.cache_bytes), context.progress
        self._problem = self._problem.on_threads(plan.pool.threads)  # for the sites' likelihoods in `texts`
        outcomes = self._outcomes(problem, plan.pool, context)
        # Rows that share a fit share its warnings.
        firsts = {outcome["tree"]: number for number, outcome in reversed(list(enumerate(outcomes, start=1)))}
        warn_once([f"Tree {n}: {said}" for n in sorted(firsts.values()) for said in outcomes[n - 1]["warnings"]])
        dataset = problem.dataset()
        tests = compare_sites(
            np.array([outcome["patterns"] for outcome in outcomes]),
            dataset.counts,
            self.options.replicates,
            context.seed,
            lambda done: progress(ProgressUpdate("Resampling sites at each scale", done=done, total=len(SCALES))),
            problem.partitioning.sizes if problem.partitioning else None,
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
                name=name,
                origin=origin,
                partitions=fit.partitions,
            )
            for index, (fit, name, origin) in enumerate(
                zip(fits, self._rivals.names, self._rivals.origins, strict=True)
            )
        )
        return TreeComparison(trees, self.model_name, self.options.replicates, context.seed, problem.recoding)

    @property
    def model_name(self) -> str:
        return self._problem.model_name

    def digests(self) -> dict[str, str]:
        return self._problem.digests() | self._rivals.digests()

    def goes_on(self, record: Record, files: Prefix) -> bool:
        """The trees' names are no part of a run's identity, so a run whose trees were renamed is made again."""
        rows = record.get("trees")
        stored = [row["name"] for row in rows if "name" in row] if isinstance(rows, list) else []
        return bool(stored) and stored != self._rivals.names

    def other_inputs(self) -> Iterable[str]:
        yield from files_read_for(*self._problem.distinct_models)
        for named in self.options.trees, self.options.constraints:
            if isinstance(named, Mapping):
                yield from (os.fspath(each) for each in named.values() if isinstance(each, str | os.PathLike))

    def suffixes(self) -> list[str]:
        wanted = {".tsv": True, ".trees": True, ".sitelh": self.options.site_lnl, ".html": self.options.report}
        wanted[RECODED] = self.options.recode is not None
        if self._problem.partitioning:
            wanted |= {TABLE: True, _PARTITIONS_FIGURE: self.options.report}
        return [suffix for suffix, is_wanted in wanted.items() if is_wanted]

    def record(self, result: TreeComparison) -> Record:
        alignment, partitioning = self._problem.alignment, self._problem.partitioning
        note = partitioning.note_record() if partitioning else {}
        return {"n_taxa": alignment.n_taxa, "n_sites": alignment.n_sites, **result._record(), **note}

    def texts(self, result: TreeComparison, record: Record, notes: Sequence[str]) -> Texts:
        trees = record["trees"]
        names = [f"Tree{number}" for number in range(1, len(trees) + 1)]
        numbered = [tree | {"tree": number} for number, tree in enumerate(trees, start=1)]
        cheap: dict[str, Iterable[str]] = {
            ".tsv": table(numbered, first="tree", without=["partitions"]),
            TABLE: _partitions_table(record),
            ".trees": [tree["tree"] + "\n" for tree in trees],
            RECODED: fasta_records(self._problem.alignment),
            ".sitelh": site_likelihoods(names, record["n_sites"], map(self._sites, result.trees)),
        }
        return lazily(cheap, lambda: self._report(record, notes))

    def _report(self, record: Record, notes: Sequence[str]) -> Mapping[str, str]:
        """It is made from the record, so that it is the same when it is added to a finished run."""
        from mlmix.report.tree_tests_methods import tree_tests_methods
        from mlmix.report.tree_tests_page import tree_tests_report

        problem, trees = replace(self._problem, cache_bytes=0), self._stored(record).trees
        numbers = problem.partitioning.site_numbers if problem.partitioning else np.arange(problem.alignment.n_sites)

        def site_values(row: ComparedTree) -> Floats:
            model = problem.stored_model(row.fitted_model, row.partitions)
            return problem.site_log_likelihoods(model, problem.load_tree(row.tree))

        methods = tree_tests_methods(trees, problem.model, problem.site_labels, record)
        return tree_tests_report(trees, problem.alignment, numbers + 1, site_values, methods, record, self.title, notes)

    def _sites(self, row: ComparedTree) -> SiteSummary:
        """It takes the tree as its record has it, so that the file is the same when it is added to a finished run."""
        problem = replace(self._problem, cache_bytes=0)
        model = problem.stored_model(row.fitted_model, row.partitions)
        return summarize_sites(problem.dataset(), model, problem.load_tree(parse_newick(row.tree.newick())))

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> TreeComparison:
        if ".sitelh" in lacking or ".html" in lacking:
            budget = outputs_budget(self._problem, sites=".sitelh" in lacking, ancestors=False)
            self._problem = self._problem.within(budget)
        return self._stored(record)

    def _stored(self, record: Record) -> TreeComparison:
        """The first release's records have no names."""
        result = TreeComparison._from_record(record)
        rows = zip(result.trees, self._rivals.names, strict=True)
        return replace(result, trees=tuple(replace(row, name=name) for row, name in rows))


def _partitions_table(record: Record) -> Iterator[str]:
    """Each partition under the best tree, and how far its log-likelihood under each tree is below that."""
    rows = [each | {f"delta_{n}": x for n, x in enumerate(each["deltas"], start=1)} for each in record["partitions"]]
    yield from table(rows, without=["deltas", "fitted_model"])
