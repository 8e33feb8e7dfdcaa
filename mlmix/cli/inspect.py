"""`mlmix inspect`."""

from typing import Annotated

from typer import Option

from mlmix.cli import options


def inspect(
    alignment: options.AlignmentFile,
    recode: options.Recode = None,
    format: options.Format = None,
    protein: options.Protein = False,
    names: options.Names = None,
    drop_excluded: options.DropExcluded = False,
    prefix: options.Prefix = None,
    seed: Annotated[
        int | None, Option("--seed", metavar="N", help="The seed of the sample of pairs, above 500 taxa.")
    ] = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Show an alignment's missing data, and test its compositions and its symmetry."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.inspect import InspectJob

    run_job(InspectJob, given)
