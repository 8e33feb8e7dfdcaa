"""`mlmix infer`."""

from typing import Annotated

from typer import Option

from mlmix._defaults import DEFAULT_MODEL
from mlmix.cli import options


def infer(
    alignment: options.AlignmentFile,
    model: Annotated[
        str, Option("-m", "--model", metavar="MODEL", help="A model string or file, or auto to choose one by AIC.")
    ] = DEFAULT_MODEL,
    start: Annotated[str | None, Option("--start", metavar="TREE", help="Start the search from this tree.")] = None,
    effort: Annotated[options.Effort, Option("--effort", help="How hard to search.")] = options.Effort.default,
    alrt: options.Alrt = None,
    bootstrap: Annotated[
        int | None, Option("--bootstrap", metavar="N", help="Bootstrap and transfer supports from N more searches.")
    ] = None,
    outgroup: options.Outgroup = None,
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
    seed: options.Seed = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    dry_run: options.DryRun = False,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
) -> None:
    """Search for the maximum-likelihood tree."""
    from mlmix.cli.analysis import Analysis
    from mlmix.cli.extras import Extras
    from mlmix.cli.reporter import Reporter
    from mlmix.data.sources import Reading
    from mlmix.jobs.analysis import InferJob
    from mlmix.problem import SiteInputs, load_problem
    from mlmix.run.resources import Resources

    with Reporter(quiet) as reporter:
        reading = Reading(format, protein, names, drop_excluded, prune)
        sites = SiteInputs(site_labels, sitefreq, guide_tree, pmsf)
        resources = Resources.load(threads, memory, scheduler)
        problem = load_problem(alignment, model, reading, sites, resources, fit_weights=fit_weights, outgroup=outgroup)
        job = InferJob.load(problem, start, effort.value, seed, alrt=alrt, bootstrap=bootstrap)
        extras = Extras(site_lnl, site_classes, site_rates, site_profiles, ancestral, not no_report)
        analysis = Analysis(job, extras, {"alignment": alignment, "start": start, **sites.given()}, prefix, reporter)
        (analysis.forecast if dry_run else analysis.carry_out)(force)
