"""`bayes summarize`: a new summary of the chains of one run or several, which may still be growing."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mlmix.bayes.precision import check_precision, stored_precision
from mlmix.data.lines import count
from mlmix.errors import InputError, warn
from mlmix.jobs.base.journal import Journal
from mlmix.jobs.bayes.chain_files import chain_suffixes
from mlmix.jobs.bayes.pooling import POOLED, pooled_record, reading_runs
from mlmix.jobs.bayes.posterior import Posterior
from mlmix.jobs.bayes.posterior_files import posterior_texts, summary_suffixes
from mlmix.run.checks import whole_number
from mlmix.run.prefix import CHECKPOINT, LOG, RECORD, Prefix
from mlmix.run.record import Request, read_record

# Chains are cut to the shortest. A warning says so if that leaves out more than this share of their cycles.
_QUIET_CUT = 0.1


class SummaryOptions(NamedTuple):
    output: str | None  # the summary's prefix
    burn_in: int | None
    precision: str | None
    report: bool
    refresh: bool


def summarize_runs(prefixes: Sequence[str], options: SummaryOptions, journal: Journal) -> Posterior:
    """The summary of one run replaces the run's own, and a run that goes on replaces it in turn.

    This is no `Job`: it has no identity or checkpoint of its own, and must not wait for the runs' locks.
    """
    if not prefixes:
        raise InputError("There is no run to summarise. Give the prefix of one or more.")
    burn_in = None if options.burn_in is None else whole_number(options.burn_in, 0, "burn-in")
    files = Prefix(options.output or prefixes[0] + ".pooled" * (len(prefixes) > 1), [], [])
    is_own = len(prefixes) == 1 and os.path.abspath(files.text) == os.path.abspath(prefixes[0])
    with reading_runs(prefixes) as runs, files.summarizing():
        chains = [chain for run in runs for chain in run.chains]
        description, asked = chains[0].description or {}, runs[0].asked
        n_cycles = min(chain.n_cycles for chain in chains)
        if burn_in is not None and burn_in >= n_cycles:
            raise InputError(f"The burn-in is {burn_in}, but the chains have {count(n_cycles, 'cycle')}. Give less.")
        last = stored_precision(read_record(runs[0].files.path(RECORD)))
        precision = last if options.precision is None else check_precision(options.precision)
        suffixes = summary_suffixes(description, options.report)
        request = Request(asked["command"], asked["model"], asked["seed"], asked["inputs"], asked["options"])
        own = _claim(files, request if is_own else None, suffixes, options.refresh)
        if len(runs) > 1 and len(chains) * n_cycles < (1 - _QUIET_CUT) * sum(chain.n_cycles for chain in chains):
            warn(f"The chains differ in length, so only the first {count(n_cycles, 'cycle')} of each are summarised.")
        posterior = Posterior._from_chains(chains, n_cycles, burn_in, precision)
        results = posterior._record() | ({} if is_own else pooled_record(runs, files))
        record = replace(request, options=request.options | {"chains": len(chains)}).record(asked["seed"], results)
        texts = posterior_texts(posterior, record, description)
        for suffix in suffixes:
            files.write(suffix, texts(suffix))
        possible = summary_suffixes(description, True) if is_own else own
        files.remove(suffix for suffix in possible if suffix in own and suffix not in suffixes)
        files.finish(record, [*suffixes, *chain_suffixes(len(chains)), LOG] if is_own else suffixes)
    summary = Posterior._summarize(record)
    journal.summary(summary._replace(values=[*summary.values, files.listing(suffixes)]))
    return posterior


def _claim(files: Prefix, request: Request | None, suffixes: list[str], refresh: bool) -> list[str]:
    """Refuse to replace what is not this summary's, unless `refresh` allows it. Returns the files that it may replace.

    `request` is the run whose own summary this is, if there is one.
    """
    if request is None:
        _check_holds_no_run(files)
    try:
        if request and not refresh:
            files.finished_run(request)
        return files.claim(suffixes, force=refresh)
    except InputError as error:
        # The usual cure names --force, which this command lacks.
        cause, _, cure = str(error).partition(" Choose another prefix with -o, or replace")
        raise InputError(f"{cause} Move it away, or replace it with --refresh." if cure else cause) from None


def _check_holds_no_run(files: Prefix) -> None:
    """A pooled summary replaces only another such, since it could always go under another prefix."""
    is_other = files.path(RECORD).exists() and POOLED not in (read_record(files.path(RECORD)) or {})
    if is_other or any(files.path(suffix).exists() for suffix in (CHECKPOINT, *chain_suffixes(1))):
        raise InputError(f"{files.text} is the prefix of a run. Choose another for the summary with -o.")
