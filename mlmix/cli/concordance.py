"""`mlmix concordance`."""

from typing import Annotated

from typer import Argument, Context, Option

from mlmix._defaults import DEFAULT_MODEL
from mlmix.cli import options


def concordance(
    context: Context,
    tree: Annotated[str, Option("--tree", metavar="TREE", help="The species tree, in Newick or NEXUS format.")],
    alignment: Annotated[
        str | None, Argument(metavar="[ALN]", help="The alignment, for site concordance factors.", show_default=False)
    ] = None,
    genes: Annotated[
        str | None, Option("--genes", metavar="TREES", help="A file of gene trees, for gene concordance factors.")
    ] = None,
    model: options.Model = DEFAULT_MODEL,
    fixed: options.Fixed = False,
    partitions: options.Partitions = None,
    fit_weights: options.FitWeights = False,
    format: options.Format = None,
    protein: options.Protein = False,
    names: options.Names = None,
    drop_excluded: options.DropExcluded = False,
    prune: Annotated[
        bool, Option("--prune", help="Drop the tips that the alignment lacks, and those that the species tree lacks.")
    ] = False,
    prefix: options.Prefix = None,
    seed: options.SeedAnyway = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Count the gene trees and the sites that agree with each branch of a tree."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.concordance import ConcordanceJob

    run_job(ConcordanceJob, given)
