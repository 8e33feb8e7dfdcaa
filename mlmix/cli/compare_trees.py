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
) -> None:
    """Test topologies against each other: RELL, KH, SH and AU."""
    from mlmix.cli.reporter import Reporter
    from mlmix.cli.tree_tests import TreeTests
    from mlmix.compare.topologies import CompareJob
    from mlmix.data.sources import Reading
    from mlmix.problem import SiteInputs, load_problem
    from mlmix.run.resources import Resources

    with Reporter(quiet) as reporter:
        sites, resources = SiteInputs(site_labels, sitefreq), Resources.load(threads, memory, scheduler)
        reading = Reading(format, protein, names, drop_excluded, prune)
        problem = load_problem(alignment, model, reading, sites, resources, fit_weights=fit_weights)
        job = CompareJob.load(problem, trees, replicates, seed)
        TreeTests(job, [alignment, trees, *sites.given().values()], site_lnl, prefix, reporter).carry_out(force)
