"""`mlmix fit`."""

from typing import Annotated

from typer import Context, Option

from mlmix._defaults import DEFAULT_MODEL
from mlmix.cli import options


def fit(
    context: Context,
    alignment: options.AlignmentFile,
    tree: Annotated[str, Option("--tree", metavar="TREE", help="The tree to fit, in Newick or NEXUS format.")],
    model: options.Model = DEFAULT_MODEL,
    fixed: options.Fixed = False,
    alrt: options.Alrt = None,
    fast_bootstrap: options.FastBootstrap = None,
    bootstrap: options.Bootstrap = None,
    effort: Annotated[
        options.Effort | None, Option("--effort", help="How hard the searches of -B and --bootstrap are.")
    ] = None,
    outgroup: options.Outgroup = None,
    partitions: options.Partitions = None,
    recode: options.Recode = None,
    fit_weights: options.FitWeights = False,
    site_labels: options.SiteLabels = None,
    pmsf: options.Pmsf = False,
    guide_tree: options.GuideTree = None,
    sitefreq: options.Sitefreq = None,
    site_lnl: options.SiteLnl = False,
    site_classes: options.SiteClasses = False,
    site_rates: options.SiteRates = False,
    site_profiles: options.SiteProfiles = False,
    ancestral: options.Ancestral = False,
    format: options.Format = None,
    protein: options.Protein = False,
    names: options.Names = None,
    drop_excluded: options.DropExcluded = False,
    prune: options.Prune = False,
    prefix: options.Prefix = None,
    seed: Annotated[
        int | None, Option("--seed", metavar="N", help="The seed of the supports. Fitting draws no random numbers.")
    ] = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    dry_run: options.DryRun = False,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Fit branch lengths and model parameters on a given topology."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.fit import FitJob

    run_job(FitJob, given)
