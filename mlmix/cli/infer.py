"""`mlmix infer`."""

import os
from typing import Annotated

from typer import Argument, Context, Option

from mlmix._defaults import DEFAULT_MODEL
from mlmix.cli import options


def infer(
    context: Context,
    alignment: Annotated[
        str, Argument(metavar="ALN", help=f"{options.ALIGNMENT_HELP} Given a folder, each gene in it gets a tree.")
    ],
    model: Annotated[
        str, Option("-m", "--model", metavar="MODEL", help="A model string or file, or auto to choose one.")
    ] = DEFAULT_MODEL,
    candidates: Annotated[
        str | None,
        Option("--candidates", metavar="M1,M2,...", help="The models that -m auto chooses among. Default: over 200."),
    ] = None,
    criterion: Annotated[
        str | None, Option("--criterion", metavar="aic|aicc|bic", help="What -m auto chooses by. Default: aic.")
    ] = None,
    learn: Annotated[
        bool, Option("--learn", help="Adapt a mixture to this alignment, from -m if given, and search under it.")
    ] = False,
    start: Annotated[str | None, Option("--start", metavar="TREE", help="Start the search from this tree.")] = None,
    constraint: Annotated[
        str | None,
        Option("--constraint", metavar="TREE", help="Keep this tree's branches. It may have polytomies and lack taxa."),
    ] = None,
    effort: Annotated[options.Effort, Option("--effort", help="How hard to search.")] = options.Effort.default,
    alrt: options.Alrt = None,
    fast_bootstrap: options.FastBootstrap = None,
    bootstrap: options.Bootstrap = None,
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
    taxon: options.Taxon = None,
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
    """Search for the maximum-likelihood tree of an alignment, or of each gene in a folder."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.errors import InputError
    from mlmix.jobs.infer import InferJob

    if os.path.isdir(alignment):
        from mlmix.jobs.genes.job import GenesJob

        return run_job(GenesJob, given)
    if given.pop("taxon") is not None:
        raise InputError("--taxon gives the genes of a folder the same names, but this is one alignment. Drop it.")
    return run_job(InferJob, given)
