"""`mlmix test-trees`."""

from typing import Annotated

from typer import Context, Option

from mlmix._defaults import DEFAULT_MODEL, TEST_REPLICATES
from mlmix.cli import options


def compare_trees(
    context: Context,
    alignment: options.AlignmentFile,
    trees: Annotated[
        str | None, Option("--trees", metavar="FILE", help="The trees to test, in Newick or NEXUS format.")
    ] = None,
    constraints: Annotated[
        str | None,
        Option(
            "--constraints",
            metavar="FILE",
            help="Hypotheses: trees that may have polytomies and lack taxa, or clades as in `Bees: Apis, Bombus`. The "
            "best tree under each is found, and tested with the best tree of all.",
        ),
    ] = None,
    effort: Annotated[
        options.Effort | None, Option("--effort", help="How hard each search of --constraints is. Default: default.")
    ] = None,
    outgroup: Annotated[
        str | None, Option("--outgroup", metavar="A,B", help="Root the trees of the report on these taxa.")
    ] = None,
    model: options.Model = DEFAULT_MODEL,
    replicates: Annotated[
        int, Option("--replicates", metavar="N", help="RELL replicates at each of the ten scales.")
    ] = TEST_REPLICATES,
    partitions: options.Partitions = None,
    recode: options.Recode = None,
    fit_weights: options.FitWeights = False,
    site_labels: options.SiteLabels = None,
    sitefreq: options.Sitefreq = None,
    site_lnl: options.SiteLnl = False,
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
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Test topologies or constraints against each other: RELL, KH, SH and AU."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.compare_trees import CompareTreesJob

    run_job(CompareTreesJob, given)
