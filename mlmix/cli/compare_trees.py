"""`mlmix test-trees`."""

from typing import Annotated

from typer import Option

from mlmix._defaults import DEFAULT_MODEL, TEST_REPLICATES
from mlmix.cli import options


def compare_trees(
    alignment: options.AlignmentFile,
    trees: Annotated[str, Option("--trees", metavar="FILE", help="Two or more trees, in Newick or NEXUS format.")],
    model: options.Model = DEFAULT_MODEL,
    replicates: Annotated[
        int, Option("--replicates", metavar="N", help="RELL replicates at each of the ten scales.")
    ] = TEST_REPLICATES,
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
    no_report: options.NoReportAnyway = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Test topologies against each other: RELL, KH, SH and AU."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.compare_trees import CompareTreesJob

    run_job(CompareTreesJob, given)
