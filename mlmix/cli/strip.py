"""`mlmix strip`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from mlmix._defaults import DEFAULT_MODEL, STRIP_REPLICATES, STRIP_STEPS
from mlmix.cli import options


class By(StrEnum):
    rate = "rate"
    composition = "composition"


def strip(
    alignment: options.AlignmentFile,
    by: Annotated[By, Option("--by", help="Remove the fastest sites first, or the most biased.")] = By.rate,
    steps: Annotated[
        int, Option("--steps", metavar="N", help="The steps after step 0. Step k lacks k/(N+1) of the sites.")
    ] = STRIP_STEPS,
    clades: Annotated[
        str | None,
        Option(
            "--clades",
            metavar="FILE",
            help="The clades to follow, one a line, as in `bees: Apis, Bombus`. Default: those that change.",
        ),
    ] = None,
    model: options.Model = DEFAULT_MODEL,
    fast_bootstrap: Annotated[
        int, Option("-B", "--fast-bootstrap", metavar="N", help="The fast bootstrap replicates of each step.")
    ] = STRIP_REPLICATES,
    no_control: Annotated[
        bool, Option("--no-control", help="Leave out the control, which removes as many sites at random.")
    ] = False,
    start: Annotated[
        str | None, Option("--start", metavar="TREE", help="Start the first search from this tree.")
    ] = None,
    effort: Annotated[options.Effort, Option("--effort", help="How hard to search.")] = options.Effort.default,
    outgroup: options.Outgroup = None,
    fit_weights: options.FitWeights = False,
    sitefreq: options.Sitefreq = None,
    format: options.Format = None,
    protein: options.Protein = False,
    names: options.Names = None,
    drop_excluded: options.DropExcluded = False,
    prune: options.Prune = False,
    prefix: options.Prefix = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    dry_run: options.DryRun = False,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Remove the fastest or the most biased sites in steps, and follow the clades' support."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.strip.job import StripJob

    run_job(StripJob, given)
