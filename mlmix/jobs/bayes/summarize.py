"""`bayes summarize`: a new summary of a run's chains, which may still be growing."""

from __future__ import annotations

from mlmix.data.lines import count
from mlmix.errors import InputError
from mlmix.jobs.base.journal import Journal
from mlmix.jobs.bayes.chain_files import chain_suffixes, reading_chains
from mlmix.jobs.bayes.posterior import Posterior
from mlmix.jobs.bayes.posterior_files import posterior_texts, summary_suffixes
from mlmix.run.checks import whole_number
from mlmix.run.prefix import LOG, Prefix
from mlmix.run.record import Request


def summarize_run(prefix: str, burn_in: int | None, report: bool, refresh: bool, journal: Journal) -> Posterior:
    """The summary replaces the run's own, and a run that goes on replaces it in turn.

    This is no `Job`: it has no identity or checkpoint of its own, and must not wait for the run's lock.
    """
    burn_in = None if burn_in is None else whole_number(burn_in, 0, "burn-in")
    files = Prefix(prefix, [], [])
    with reading_chains(files) as chains, files.summarizing():
        description = chains[0].description or {}
        n_cycles = min(chain.n_cycles for chain in chains)
        if burn_in is not None and burn_in >= n_cycles:
            raise InputError(f"The burn-in is {burn_in}, but the chains have {count(n_cycles, 'cycle')}. Give less.")
        run, suffixes = description["run"], summary_suffixes(description, report)
        request = Request(run["command"], run["model"], run["seed"], run["inputs"], run["options"])
        own = _claim(files, request, suffixes, refresh)
        posterior = Posterior._from_chains(chains, n_cycles, burn_in)
        record = request.record(run["seed"], posterior._record())
        texts = posterior_texts(posterior, record, description)
        for suffix in suffixes:
            files.write(suffix, texts(suffix))
        files.remove(
            suffix for suffix in summary_suffixes(description, True) if suffix in own and suffix not in suffixes
        )
        files.finish(record, [*suffixes, *chain_suffixes(len(chains)), LOG])
    summary = Posterior._summarize(record)
    journal.summary(summary._replace(values=[*summary.values, files.listing(suffixes)]))
    return posterior


def _claim(files: Prefix, request: Request, suffixes: list[str], refresh: bool) -> list[str]:
    """Refuse to replace what is not this run's, unless `refresh` allows it. Returns the files that are the run's."""
    try:
        if not refresh:
            files.finished_run(request)
        return files.claim(suffixes, force=refresh)
    except InputError as error:
        # The usual cure names -o and --force, which this command lacks.
        cause, _, cure = str(error).partition(" Choose another prefix with -o, or replace")
        raise InputError(f"{cause} Move it away, or replace it with --refresh." if cure else cause) from None
