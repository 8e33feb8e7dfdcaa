"""`concordance`: how many gene trees and sites agree with each branch of a species tree."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix._defaults import DEFAULT_MODEL
from mlmix._types import Floats, Ints
from mlmix.compare.concordance import Branch, Branches
from mlmix.compare.results import BranchConcordance
from mlmix.data.gene_trees import as_gene_trees
from mlmix.data.lines import count
from mlmix.data.newick import parse_newick
from mlmix.data.partitions import PartitionSource
from mlmix.data.sources import AlignmentSource, TreeSource, TreesSource, as_tree, source_name
from mlmix.data.splits import match_branches, smaller_sides
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree, check_lengths
from mlmix.errors import InputError
from mlmix.jobs.base.digests import files_read_for, tree_digest
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import MODEL, ReadingOptions, not_a_setting, source
from mlmix.jobs.base.result import Result, Summary, as_rows
from mlmix.jobs.trees.loading import SiteInputs, load_problem
from mlmix.jobs.trees.partitioning import as_records, partition_values
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.partitioned import PartitionedLikelihood, make_likelihood
from mlmix.run.budget import StageNeeds, choose_threads
from mlmix.run.prefix import Prefix
from mlmix.run.progress import ProgressUpdate
from mlmix.run.record import Record, digest_all
from mlmix.run.resources import Resources
from mlmix.run.tables import table
from mlmix.search.analysis import Estimate, fit_tree
from mlmix.search.budget import Stage, make_budget

_REPORT = ".html", ".tree.svg"
# With fewer expected sites than this, a branch has no site factor.
_FEWEST_SITES = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class ConcordanceOptions(ReadingOptions):
    alignment: AlignmentSource | None = source(digest="alignment")
    tree: TreeSource = source(digest="tree")
    genes: TreesSource | None = source(digest="genes")
    partitions: PartitionSource | None = source(digest="partitions")
    model: FilePath | None = not_a_setting(MODEL)
    fixed: bool
    fit_weights: bool


@dataclass(frozen=True, eq=False)
class Concordance(Result):
    """The concordance factors of a tree's inner branches."""

    tree: Tree  # as it was given, with gCF and sCF in percent added to its labels
    branches: tuple[BranchConcordance, ...] = field(repr=False)
    n_gene_trees: int | None
    n_sites: int | None
    model: str  # of the site factors; empty without an alignment
    _fit: Record = field(repr=False)  # what the record says of the fit behind the site factors

    def _record(self) -> Record:
        rows = [row | {key: list(row[key]) for key in ("taxa", "quartet")} for row in as_rows(self.branches)]
        sizes = {"n_taxa": self.tree.n_tips, "n_gene_trees": self.n_gene_trees, "n_sites": self.n_sites}
        return sizes | {"tree": self.tree.newick(), "branches": rows} | self._fit

    @staticmethod
    def _from_record(record: Record) -> Concordance:
        rows = (row | {key: tuple(row[key]) for key in ("taxa", "quartet")} for row in record["branches"])
        branches = tuple(BranchConcordance(**row) for row in rows)
        fit = {key: record[key] for key in _FIT_KEYS if key in record}
        tree = parse_newick(record["tree"])
        return Concordance(tree, branches, record["n_gene_trees"], record["n_sites"], record["model"], fit)

    @staticmethod
    def _summarize(record: Record) -> Summary:
        values: list[tuple[str, object]] = [("Inner branches", len(record["branches"]))]
        if record["n_gene_trees"]:
            values += [("Gene trees", record["n_gene_trees"]), ("gCF", _spread(record, "gcf"))]
        if record["n_sites"]:
            values += [("Sites", record["n_sites"]), ("Model", record["model"]), *partition_values(record)]
            values.append(("sCF", _spread(record, "scf")))
        names = ["gCF"] * bool(record["n_gene_trees"]) + ["sCF"] * bool(record["n_sites"])
        return Summary([*values, ("Branch labels", f"{'/'.join(names)}, after any that the tree had")])

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.concordance_page import draw_concordance

        return {"tree": draw_concordance(self.tree, self.branches)}


_FIT_KEYS = "log_likelihood", "fitted_model", "fitted_tree", "partitions", "partition_note"


def _spread(record: Record, key: str) -> str:
    if not (values := [row[key] for row in record["branches"] if row[key] is not None]):
        return "unknown on every branch"
    return f"from {min(values):.1%} to {max(values):.1%}, with a median of {np.median(values):.1%}"


class ConcordanceJob(Job[ConcordanceOptions, int, Concordance]):
    """Its plan is the number of threads."""

    command = "concordance"
    options_class = ConcordanceOptions
    result_class = Concordance

    def __init__(self, options: ConcordanceOptions, resources: Resources, stack: ExitStack) -> None:
        name = source_name(options.tree, "tree")
        self._problem: Problem | None = None
        if options.alignment is None:
            _refuse_options_for_sites(options)
            self._tree = as_tree(options.tree)
        else:
            self._problem = _load_sites(options, options.alignment, resources)
            self._tree = self._problem.load_tree(options.tree)
        if options.fixed:
            check_lengths(self._tree, name, "or drop --fixed")
        if smaller_sides(self._tree).max() < 2:
            raise InputError(f"{name}: the tree has no inner branch, so there is nothing to agree with. Resolve it.")
        self._genes = None if options.genes is None else as_gene_trees(options.genes, self._tree, prune=options.prune)
        super().__init__(options, resources, stack)

    @property
    def is_random(self) -> bool:
        return False

    def plan(self) -> int:
        threads, cap, _ = self.resources
        # Each branch has its sets of taxa, and its row of the record names up to half of them.
        kept = self._tree.n_tips * (4000 + 40 * self._tree.n_tips**0.5)
        if not self._problem:
            return choose_threads(lambda _: [StageNeeds(1, 0, [], [], kept, 0, "use fewer trees")], 1, cap).threads
        stage = Stage(self._problem.model, None, optimises=not self.options.fixed, subtrees=True, kept=kept)
        return make_budget(self._problem.dataset(), [stage], threads, cap).threads

    def describe(self, plan: int) -> list[str]:
        sources = [count(len(self._genes), "gene tree")] if self._genes else []
        if self._problem:
            sources.append(f"{count(self._problem.alignment.n_sites, 'site')} under {self.model_name}")
        return [f"Concordance with {' and '.join(sources)}"]

    def run(self, plan: int, context: Context) -> Concordance:
        problem, tree, fit = self._problem and self._problem.on_threads(plan), self._tree, {}
        branches = Branches(tree, problem.alignment.names if problem else tree.tip_names)
        by_genes = by_sites = None
        if self._genes:
            context.progress(ProgressUpdate("Counting the gene trees"))
            by_genes = branches.count_genes(self._genes)
        if problem:
            estimate = self._fit(problem, context)
            by_sites, fit = _count_sites(problem, estimate, tree, context), _fit_record(problem, estimate)
        rows = [
            _row(branches, branch, tree, *(None if counts is None else counts[n] for counts in (by_genes, by_sites)))
            for n, branch in enumerate(branches.all)
        ]
        # A branch without a label gets as many values as the others have, so that the factors keep their places.
        labels, blank = list(tree.labels), ["NA"] * max(row.label.count("/") + bool(row.label) for row in rows)
        for branch, row in zip(branches.all, rows, strict=True):
            values = [value for value, counts in ((row.gcf, by_genes), (row.scf, by_sites)) if counts is not None]
            added = ["NA" if value is None else f"{round(100 * value, 1):g}" for value in values]
            for node in branch.nodes:
                labels[node] = "/".join([row.label, *added] if row.label else [*blank, *added])
        n_genes, n_sites = len(self._genes) if self._genes else None, problem.alignment.n_sites if problem else None
        return Concordance(replace(tree, labels=tuple(labels)), tuple(rows), n_genes, n_sites, self.model_name, fit)

    def _fit(self, problem: Problem, context: Context) -> Estimate:
        fixed = self.options.fixed
        model = problem.fixed_model() if fixed else problem.model
        progress, checkpoint = context.progress, context.checkpoint
        return fit_tree(problem.dataset(), model, self._tree, fixed=fixed, progress=progress, checkpoint=checkpoint)

    @property
    def model_name(self) -> str:
        return self._problem.model_name if self._problem else ""

    def digests(self) -> dict[str, str]:
        found = tree_digest(self._tree) | (self._problem.digests() if self._problem else {})
        return found | {"genes": digest_all(tree.newick() for tree in self._genes)} if self._genes else found

    @property
    def _main_paths(self) -> list[str]:
        return [path for option, path in self.options.input_paths() if option in ("alignment", "tree")][:1]

    def other_inputs(self) -> Iterable[str]:
        if self._problem:
            yield from files_read_for(*self._problem.distinct_models)
        if isinstance(genes := self.options.genes, Mapping):
            yield from (os.fspath(each) for each in genes.values() if isinstance(each, str | os.PathLike))

    def suffixes(self) -> list[str]:
        return [".tree", ".tsv", *(_REPORT if self.options.report else ())]

    def texts(self, result: Concordance, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.concordance_page import concordance_report

            model = self._problem.model if self._problem else None
            has_others = any("" in tree.tip_names for tree in self._genes or ())  # --prune leaves them no name
            return concordance_report(result._figures(), result.branches, model, record, self.title, notes, has_others)

        rows = [
            {"branch": number} | row | {key: ",".join(row[key]) or None for key in ("quartet", "taxa")}
            for number, row in enumerate(record["branches"], start=1)
        ]
        return lazily({".tree": [record["tree"], "\n"], ".tsv": table(rows)}, report)

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> Concordance:
        return Concordance._from_record(record)


def _refuse_options_for_sites(options: ConcordanceOptions) -> None:
    if options.genes is None:
        raise InputError(
            "There is nothing to compare the tree with. Give an alignment, gene trees with --genes, or both."
        )
    others = "partitions", "fixed", "fit_weights", "format", "protein", "names", "drop_excluded"
    given = ["model"] * (options.model not in (None, DEFAULT_MODEL)) + [
        name for name in others if getattr(options, name)
    ]
    if given:
        raise InputError(f"--{given[0].replace('_', '-')} serves the site factors, which need an alignment. Give one.")


def _load_sites(options: ConcordanceOptions, alignment: AlignmentSource, resources: Resources) -> Problem:
    sites = SiteInputs(partitions=options.partitions)
    problem = load_problem(alignment, options.model, options.reading, sites, resources, fit_weights=options.fit_weights)
    problem.refuse_auto("concordance")
    if options.fixed:
        problem.fixed_model()  # refuses a parameter that has no value
    return problem


def _count_sites(problem: Problem, estimate: Estimate, given: Tree, context: Context) -> Floats:
    """Count the sites on the fitted tree, for the branches in the given tree's order."""

    def report(done: int, total: int) -> None:
        context.progress(ProgressUpdate("Counting the sites", done=done, total=total))

    names, likelihood = problem.alignment.names, make_likelihood(problem.dataset(), estimate.model, single=True)
    engines = likelihood.engines if isinstance(likelihood, PartitionedLikelihood) else [likelihood]
    branches = Branches(estimate.tree, names)
    with threadpool_limits(1, "blas"):
        counts = branches.count_sites(engines, report)
    rows = {branch.nodes[0]: row for row, branch in enumerate(branches.all)}
    nodes = match_branches(given, estimate.tree)
    return counts[[rows[nodes[branch.nodes[0]]] for branch in Branches(given, names).all]]


def _fit_record(problem: Problem, estimate: Estimate) -> Record:
    fit = problem.result(estimate, None)
    record = {"log_likelihood": fit.log_likelihood, "fitted_model": fit.fitted_model, "fitted_tree": fit.tree.newick()}
    if problem.partitioning:
        record |= {"partitions": as_records(fit.partitions), **problem.partitioning.note_record()}
    return record


def _row(branches: Branches, branch: Branch, tree: Tree, genes: Ints | None, sites: Floats | None) -> BranchConcordance:
    def shares(counts: Ints | Floats | None, total: float) -> list[float | None]:
        if counts is None or total < _FEWEST_SITES:
            return [None] * 3
        return [float(n / total) if branch.is_resolved or not kind else None for kind, n in enumerate(counts[:3])]

    n_decisive = None if genes is None else int(genes[3])
    n_informative = None if sites is None else float(sites.sum())
    gcf, gdf1, gdf2 = shares(genes, n_decisive or 0)
    scf, sdf1, sdf2 = shares(sites, n_informative or 0)
    n_quartets = np.prod([len(end) * (len(end) - 1) / 2 for end in (branch.near, branch.far)])
    length = float(tree.lengths[branch.nodes].sum())
    return BranchConcordance(
        gcf=gcf,
        gdf1=gdf1,
        gdf2=gdf2,
        gdfp=None if genes is None or gdf1 is None else float(1 - genes[:3].sum() / genes[3]),
        n_decisive=n_decisive,
        scf=scf,
        sdf1=sdf1,
        sdf2=sdf2,
        n_informative=n_informative and float(n_informative / n_quartets),
        label=next((tree.labels[node] for node in branch.nodes if tree.labels[node]), ""),
        length=length if np.isfinite(length) else None,
        quartet=tuple(map(branches.first_taxon, (*branch.near, *branch.far))) if branch.is_resolved else (),
        taxa=tuple(branches.taxa(branch.near)),
    )
