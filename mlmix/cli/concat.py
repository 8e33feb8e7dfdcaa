"""`mlmix concat`."""

from typing import Annotated

from typer import Option

from mlmix.cli import options


def concat(
    alignments: options.Alignments,
    taxon: options.Taxon = None,
    min_occupancy: Annotated[
        float,
        Option("--min-occupancy", metavar="PERCENT", help="Leave out the genes with a smaller share of the taxa."),
    ] = 0.0,
    exclude_taxa: Annotated[str | None, Option("--exclude-taxa", metavar="A,B", help="Leave out these taxa.")] = None,
    max_missing: Annotated[
        float | None,
        Option("--max-missing", metavar="PERCENT", help="Leave out the taxa with more gaps and missing data."),
    ] = None,
    format: options.Format = None,
    protein: options.Protein = False,
    names: options.Names = None,
    drop_excluded: options.DropExcluded = False,
    prefix: options.Prefix = None,
    seed: options.SeedAnyway = None,
    threads: Annotated[
        int | None, Option("--threads", metavar="N", help="Accepted for scripts; this command needs one thread.")
    ] = None,
    memory: options.Memory = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Join genes into a supermatrix, with a partition file and a table of occupancy."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.concat import ConcatJob

    run_job(ConcatJob, given)
