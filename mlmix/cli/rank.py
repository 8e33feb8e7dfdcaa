"""`mlmix rank`."""

from typing import Annotated

from typer import Option

from mlmix._defaults import RANKED_MODELS, REFERENCE_MODEL
from mlmix.cli import options


def rank(
    alignments: options.Alignments,
    models: Annotated[
        list[str] | None,
        Option(
            "-m",
            "--models",
            "--model",
            metavar="M1,M2,...",
            help=f"The models to rank. Default: {RANKED_MODELS.replace(',', ', ')}.",
        ),
    ] = None,
    reference: Annotated[
        str, Option("--reference", metavar="MODEL", help="The model that the others are measured against.")
    ] = REFERENCE_MODEL,
    fixed_topology: Annotated[
        bool, Option("--fixed-topology", help="Fit every model on the reference's topology. Much quicker.")
    ] = False,
    tree: Annotated[str | None, Option("--tree", metavar="TREE", help="Fit every model on this topology.")] = None,
    effort: Annotated[
        options.Effort | None, Option("--effort", help="How hard each search is. Default: default.")
    ] = None,
    # Named so that they can be refused with the reason.
    pmsf: Annotated[bool, Option("--pmsf", hidden=True)] = False,
    by_site: Annotated[str | None, Option("--site-labels", "--sitefreq", "--guide-tree", hidden=True)] = None,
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
    """Rank models by AIC, and test each against a reference."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.errors import InputError
    from mlmix.jobs.rank import RankJob
    from mlmix.jobs.trees.loading import NOT_COMPARABLE

    if given.pop("pmsf") or given.pop("by_site") is not None:
        raise InputError(NOT_COMPARABLE)
    run_job(RankJob, given | {"models": ",".join(models) if models else RANKED_MODELS})
