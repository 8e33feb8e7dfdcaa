"""The options, the checks and the files of `strip`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlmix._defaults import Effort
from mlmix.data.alignment import fasta_records, select_sites
from mlmix.data.clades import CladesSource, as_named_clades
from mlmix.data.lines import count
from mlmix.data.site_kinds import constant_sites
from mlmix.data.sitefreq import ProfileSource
from mlmix.data.sources import AlignmentSource, TreeSource, source_name
from mlmix.data.text import FilePath
from mlmix.errors import InputError, warn
from mlmix.jobs.base.digests import files_read_for, tree_digest
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import MODEL, ReadingOptions, not_a_setting, source
from mlmix.jobs.strip.result import CHANGE, ORDERS, Stripping, as_steps, changing_clades
from mlmix.jobs.strip.steps import CONTROL, RANKED, Settings, Work, run_steps
from mlmix.jobs.trees.loading import SiteInputs, load_problem
from mlmix.jobs.trees.memory import estimates_bytes, tree_bytes
from mlmix.jobs.trees.stages import budget_for, main_stage
from mlmix.models.partitioned import only
from mlmix.run.checks import check_effort, check_replicates, one_of, whole_number
from mlmix.run.pool import Pool
from mlmix.run.prefix import Prefix
from mlmix.run.record import Record
from mlmix.run.resources import Resources, format_size
from mlmix.run.tables import header, table
from mlmix.search.budget import Budget, Stage, make_pool
from mlmix.search.fast_bootstrap import FEWEST_REPLICATES, shares_moves
from mlmix.search.strategy import EFFORTS

_MOST_STEPS = 100
_REPORT = ".html", ".support.svg", ".signal.svg", ".tree.svg"
# A site's score and steps, as arrays and as text.
_SITE_BYTES = 200


@dataclass(frozen=True, kw_only=True, eq=False)
class StripOptions(ReadingOptions):
    alignment: AlignmentSource = source(digest="alignment")
    start: TreeSource | None = source(digest="tree")
    sitefreq: ProfileSource | None = source(digest="sitefreq")
    model: FilePath = not_a_setting(MODEL)
    clades: CladesSource | None = not_a_setting("a finished run can follow other clades, and keeps its work")
    by: str
    steps: int
    fast_bootstrap: int
    no_control: bool
    effort: Effort
    fit_weights: bool
    outgroup: str | Sequence[str] | None


class _Plan(NamedTuple):
    budget: Budget  # of the searches
    pool: Pool  # for the fast bootstraps


class StripJob(Job[StripOptions, _Plan, Stripping]):
    command = "strip"
    options_class = StripOptions
    result_class = Stripping

    def __init__(self, options: StripOptions, resources: Resources, stack: ExitStack) -> None:
        self._settings = settings = Settings(
            by=one_of(options.by, list(ORDERS), "order of sites (--by)"),
            n_steps=whole_number(options.steps, 1, "number of steps"),
            n_replicates=check_replicates(options.fast_bootstrap, FEWEST_REPLICATES, "-B (--fast-bootstrap)"),
            effort=check_effort(options.effort),
            has_control=not options.no_control,
        )
        self._problem = problem = load_problem(
            options.alignment,
            options.model,
            options.reading,
            SiteInputs(sitefreq=options.sitefreq),
            resources,
            fit_weights=options.fit_weights,
            outgroup=options.outgroup,
        )
        problem.refuse_auto("strip")
        self._check(source_name(options.alignment, "alignment"))
        options.reading.check_prune(options.start)
        self._start = None if options.start is None else problem.load_tree(options.start)
        self._clades = None if options.clades is None else as_named_clades(options.clades, problem.alignment.names)
        self._work: Work | None = None
        checked = replace(options, by=settings.by, steps=settings.n_steps, fast_bootstrap=settings.n_replicates)
        checked = replace(checked, no_control=not settings.has_control, outgroup=problem.outgroup)
        super().__init__(checked, resources, stack)

    def _check(self, name: str) -> None:
        alignment, n_steps = self._problem.alignment, self._settings.n_steps
        if alignment.n_taxa < 4:
            raise InputError(f"{name}: three taxa have only one tree, so there is no clade to follow. Add more.")
        if constant_sites(alignment).all():
            raise InputError(f"{name}: no site varies, so there is no clade to follow. Check the alignment.")
        if n_steps > (most := min(_MOST_STEPS, alignment.n_sites - 1)):
            raise InputError(f"--steps is {n_steps}, for {count(alignment.n_sites, 'site')}. Give at most {most}.")
        model = only(self._problem.model_to_fit())
        if self._settings.by == "rate" and model.site_rates.n_categories == 1:
            raise InputError(f"--by rate needs rates that vary among sites, which {self.model_name} lacks. Add +G4.")

    def plan(self) -> _Plan:
        problem, settings = self._problem, self._settings
        alignment, model = problem.alignment, problem.model_to_fit()
        n_steps = 1 + settings.n_steps * (1 + settings.has_control)
        # The result keeps several forms of each step's tree and of its splits. A step's alignment is a copy.
        kept = n_steps * (8 * tree_bytes(alignment.names) + estimates_bytes(model))
        kept += (_SITE_BYTES + 2 * alignment.n_taxa) * alignment.n_sites
        search = Stage(model, EFFORTS[settings.effort], sites=settings.by == "rate", kept=kept)
        supports = replace(
            search,
            sites=False,
            shared_replicates=settings.n_replicates if shares_moves(alignment.n_sites) else 0,
            kept=kept + settings.n_replicates * tree_bytes(alignment.names),
        )
        budget = budget_for(problem, search, search)
        pool, of_pool = make_pool(problem.dataset(), [main_stage(problem, supports)], problem.resources)
        cache_bytes = min(budget.cache_bytes, of_pool.cache_bytes)
        return _Plan(budget._replace(peak=max(budget.peak, of_pool.peak), cache_bytes=cache_bytes), pool)

    def describe(self, plan: _Plan) -> list[str]:
        settings = self._settings
        control = ", and as many at random" if settings.has_control else ""
        return [
            f"Removing sites in {count(settings.n_steps, 'step')}, {ORDERS[settings.by]}{control}",
            f"Model: {self.model_name}; threads: {plan.budget.threads}; memory: about {format_size(plan.budget.peak)}",
        ]

    def forecast(self, plan: _Plan) -> list[tuple[str, object]]:
        alignment = self._problem.alignment
        return [
            ("Alignment", f"{alignment.n_taxa} taxa, {alignment.n_sites} sites"),
            ("Model", self.model_name),
            ("Threads", plan.budget.threads),
            ("Peak memory", f"{format_size(plan.budget.peak)} (predicted)"),
        ]

    def run(self, plan: _Plan, context: Context) -> Stripping:
        if self._work is None:
            plan.pool.check()
            self._work = run_steps(self._problem.within(plan.budget), self._start, self._settings, plan.pool, context)
        outcomes, names, n_replicates = self._work.outcomes, self._problem.alignment.names, self._settings.n_replicates
        _warn_of_steps(outcomes)
        clades = self._clades or changing_clades(outcomes[RANKED], names, n_replicates)
        steps, control = (
            as_steps(outcomes[series], clades, names, n_replicates) if series in outcomes else ()
            for series in (RANKED, CONTROL)
        )
        return Stripping(self._settings.by, steps, control, clades, bool(self._clades), self.model_name, context.seed)

    @property
    def model_name(self) -> str:
        return self._problem.model_name

    def digests(self) -> dict[str, str]:
        return self._problem.digests() | tree_digest(self._start)

    def other_inputs(self) -> Iterable[str]:
        yield from files_read_for(*self._problem.distinct_models)
        if isinstance(self.options.clades, str | os.PathLike):
            yield os.fspath(self.options.clades)

    def goes_on(self, record: Record, files: Prefix) -> bool:
        """A finished run is summed up again if other clades are asked for."""
        try:
            stored = [(name, tuple(taxa)) for name, taxa in record["clades"].items()] if record["clades_given"] else []
            self._work = Work.unpack(record["work"])
        except (AttributeError, KeyError, TypeError, ValueError):
            raise files.damaged() from None
        return stored != list((self._clades or {}).items())

    def suffixes(self) -> list[str]:
        control = [".control.trees"] if self._settings.has_control else []
        return [".tsv", ".trees", *control, ".sites.tsv", *self._alignments, *(_REPORT if self.options.report else ())]

    @property
    def _alignments(self) -> list[str]:
        return [f".step{step}.fasta" for step in range(self._settings.n_steps + 1)]

    def record(self, result: Stripping) -> Record:
        assert self._work
        return result._record() | {"work": self._work.pack()}

    def texts(self, result: Stripping, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.strip_page import strip_report

            first, model = result.steps[0].tree, self._problem.model
            return strip_report(result._figures(), first, model, record, self.title, notes, CHANGE)

        def alignment(step: int) -> Iterator[str]:
            yield from fasta_records(select_sites(self._problem.alignment, work.removals[RANKED].sites(step)))

        work = Work.unpack(record["work"])
        cheap: dict[str, Iterable[str]] = {
            ".tsv": _steps_table(record),
            ".trees": [step["tree"] + "\n" for step in record["steps"]],
            ".control.trees": [step["tree"] + "\n" for step in record["control"]],
            ".sites.tsv": _sites_table(work, record["by"]),
        }
        return lazily(cheap | {suffix: alignment(step) for step, suffix in enumerate(self._alignments)}, report)

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> Stripping:
        return Stripping._from_record(record)


def _warn_of_steps(outcomes: Mapping[str, Sequence[Record]]) -> None:
    """Each warning is given once, with the steps that it concerns."""
    steps: dict[tuple[str, str], list[str]] = {}
    for series, listed in outcomes.items():
        for step, outcome in list(enumerate(listed))[series == CONTROL :]:
            messages = [*outcome["notes"], *outcome["warnings"]]
            if outcome["log_likelihood"] is None:
                messages.append("No site varies, so the tree is a star and no clade has support.")
            if not outcome["settled"]:
                messages.append("The fast bootstrap has not settled, so its supports may be off.")
            for message in dict.fromkeys(messages):
                steps.setdefault((series, message), []).append(str(step))
    for (series, message), numbers in steps.items():
        noun = ("Control step" if series == CONTROL else "Step") + "s" * (len(numbers) > 1)
        warn(f"{noun} {', '.join(numbers)}: {message}")


def _steps_table(record: Record) -> Iterator[str]:
    """A row for each step of each series, with a column for each clade."""
    rows = [
        {"removed": removed} | step | {f"support_{name}": value for name, value in step["clades"].items()}
        for removed, series in ((record["by"], "steps"), ("random", "control"))
        for step in record[series]
    ]
    return table(rows, without=["clades", "tree", "fitted_model", "settled"])


def _sites_table(work: Work, by: str) -> Iterator[str]:
    names = {RANKED: "last_step", CONTROL: "last_control_step"}
    yield header(["site", "rate" if by == "rate" else "bias", *(names[series] for series in work.removals)])
    columns = (removal.last_steps.tolist() for removal in work.removals.values())
    for site, (score, *steps) in enumerate(zip(work.scores.tolist(), *columns, strict=True), start=1):
        yield "\t".join([str(site), f"{score + 0:.12g}", *map(str, steps)]) + "\n"
