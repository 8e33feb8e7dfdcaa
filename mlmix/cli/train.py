"""`mlmix train`."""

from typing import Annotated

from typer import Option

from mlmix._defaults import TRAINING_ITERATIONS, TRAINING_PRIOR, TRAINING_TOLERANCE
from mlmix.cli import options


def train(
    alignments: options.Alignments,
    classes: Annotated[
        int | None,
        Option("--classes", metavar="K", help="The number of classes. Default: that of --labels or --start."),
    ] = None,
    strategy: Annotated[
        str | None,
        Option(
            "--strategy",
            metavar="S1,S2",
            help="supervised, mixed, map or em, or several in turn. Default: em, or with labels supervised.",
        ),
    ] = None,
    kind: Annotated[
        str, Option("--kind", metavar="KIND", help="matrices, Poisson profiles, or profiles linked by one matrix.")
    ] = "matrices",
    labels: Annotated[
        str | None,
        Option("--labels", metavar="LABELS", help="exposure2, exposure3, structure, both, or a folder of tables."),
    ] = None,
    start: Annotated[
        str | None, Option("--start", metavar="MODEL", help="A model, random or split. Default: random.")
    ] = None,
    restarts: Annotated[int, Option("--restarts", metavar="N", help="Try N starts, and go on from the best.")] = 1,
    validate: Annotated[
        str | None, Option("--validate", metavar="DIR", help="Stop when these alignments no longer gain.")
    ] = None,
    trees: Annotated[
        str | None, Option("--trees", metavar="DIR", help="Take each alignment's topology from here.")
    ] = None,
    searches: Annotated[
        int | None, Option("--searches", metavar="N", help="How often the trees are inferred. Default: 2.")
    ] = None,
    weights: Annotated[
        str | None,
        Option("--weights", metavar="HOW", help="fitted to each alignment, the default for matrices, or fixed."),
    ] = None,
    prior: Annotated[
        float, Option("--prior", metavar="X", help="The prior's worth, in changes of each pair of residues.")
    ] = TRAINING_PRIOR,
    iterations: Annotated[
        int, Option("--iterations", metavar="N", help="The most iterations of each strategy.")
    ] = TRAINING_ITERATIONS,
    tolerance: Annotated[
        float, Option("--tolerance", metavar="X", help="Stop at this gain in log-likelihood per site and iteration.")
    ] = TRAINING_TOLERANCE,
    min_taxa: Annotated[int, Option("--min-taxa", metavar="N", help="Leave out alignments of fewer sequences.")] = 2,
    max_taxa: Annotated[int | None, Option("--max-taxa", metavar="N", help="Keep only the first N sequences.")] = None,
    min_sites: Annotated[int, Option("--min-sites", metavar="N", help="Leave out alignments of fewer sites.")] = 1,
    identity: Annotated[
        str | None,
        Option("--identity", metavar="LOW,HIGH", help="Keep sequences within this range of each other, in percent."),
    ] = None,
    max_gaps: Annotated[
        float | None, Option("--max-gaps", metavar="PERCENT", help="Drop columns with more gaps.")
    ] = None,
    redundancy: Annotated[
        str | None, Option("--redundancy", metavar="BY", help="Leave out alignments that repeat names or sequences.")
    ] = None,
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
    """Learn a mixture from a database of alignments."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.train import TrainJob

    run_job(TrainJob, given)
