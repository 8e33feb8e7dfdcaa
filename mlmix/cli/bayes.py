"""`mlmix bayes run` and `mlmix bayes summarize`."""

from typing import Annotated

import typer
from typer import Argument, Option

from mlmix._defaults import BAYESIAN_MODEL, DEFAULT_PRIORS
from mlmix.cli import options

app = typer.Typer(help="Sample trees and models from their posterior.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def run(
    alignment: options.AlignmentFile,
    model: Annotated[
        str,
        Option("-m", "--model", metavar="MODEL", help="CAT, CAT-GTR, MAX, AVERAGE, DPGTR, or any model of `infer`."),
    ] = BAYESIAN_MODEL,
    tree: Annotated[str | None, Option("--tree", metavar="TREE", help="Keep this topology fixed.")] = None,
    chains: Annotated[int, Option("--chains", metavar="N", help="The number of independent chains.")] = 2,
    cycles: Annotated[
        int | None,
        Option(
            "--cycles", metavar="N", help="Each chain's total; raise it to extend a run. Default: until they agree."
        ),
    ] = None,
    max_hours: Annotated[
        float | None, Option("--max-hours", metavar="H", help="Stop and summarise after this time at the latest.")
    ] = None,
    priors: Annotated[
        str, Option("--priors", metavar="PRESET", help=f"{DEFAULT_PRIORS} or lartillot2004.")
    ] = DEFAULT_PRIORS,
    prior_only: Annotated[bool, Option("--prior-only", help="Ignore the data.")] = False,
    format: options.Format = None,
    protein: options.Protein = False,
    prefix: options.Prefix = None,
    seed: options.Seed = None,
    threads: Annotated[
        int | None,
        Option("--threads", metavar="N", help="Chains to run at once. Default: the CPUs this process may use."),
    ] = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
) -> None:
    """Run Markov chains until they agree, and summarise them."""
    from mlmix.budget import Resources
    from mlmix.cli.reporter import Reporter
    from mlmix.cli.sampling import SampleCourse
    from mlmix.data.sources import Reading
    from mlmix.jobs.sampling import SampleJob, load_limits

    with Reporter(quiet) as reporter:
        limits, resources = load_limits(cycles, max_hours, chains), Resources.load(threads, memory, scheduler)
        reading = Reading(format, protein)
        job = SampleJob.load(alignment, model, priors, tree, prior_only, chains, limits, seed, reading, resources)
        SampleCourse(job, alignment, tree, not no_report, prefix, reporter).carry_out(force)


@app.command()
def summarize(
    prefix: Annotated[str, Argument(metavar="PREFIX", help="That of a run, which may still be going on.")],
    burn_in: Annotated[
        int | None, Option("--burn-in", metavar="N", help="The cycles to discard. Default: a quarter, and 100 or more.")
    ] = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
) -> None:
    """Judge a run's convergence, and write its consensus, classes and report anew."""
    from mlmix.cli.reporter import Reporter
    from mlmix.cli.sampling import summarize_prefix

    with Reporter(quiet) as reporter:
        summarize_prefix(prefix, burn_in, not no_report, reporter)
