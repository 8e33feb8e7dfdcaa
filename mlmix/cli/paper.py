"""`mlmix draw` and `mlmix methods`."""

from typing import Annotated

from typer import Argument, Option

from mlmix._defaults import FIGURE_WIDTH
from mlmix.cli import options, streams


def draw(
    runs: Annotated[
        list[str],
        Argument(
            metavar="RUN...",
            help="The prefixes of finished runs. The first gives the tree, and the others add their supports or "
            "concordance factors to its branches.",
            show_default=False,
        ),
    ],
    outgroup: options.Outgroup = None,
    clades: Annotated[
        str | None, Option("--clades", metavar="FILE", help="Clades to name, one a line, as in `Bees: Apis, Bombus`.")
    ] = None,
    complete_clades: Annotated[
        bool, Option("--complete-clades", help="Count all descendants of its taxa's common ancestor into each clade.")
    ] = False,
    rename: Annotated[
        str | None, Option("--rename", metavar="FILE", help="A table with each taxon and then its name in the figure.")
    ] = None,
    italic: Annotated[bool, Option("--italic", help="Write the Latin parts of names in italics.")] = False,
    cladogram: Annotated[bool, Option("--cladogram", help="Ignore the branch lengths, and align the tips.")] = False,
    width: Annotated[float, Option("--width", metavar="MM", help="The figure's width on paper.")] = FIGURE_WIDTH,
    prefix: options.Prefix = None,
    seed: options.SeedAnyway = None,
    quiet: options.Quiet = False,
    no_report: Annotated[bool, Option("--no-report", help="Write no HTML page.")] = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Draw a finished run's tree for a paper, with any root."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.paper.draw import DrawJob

    run_job(DrawJob, given)


def methods(
    runs: Annotated[
        list[str],
        Argument(metavar="RUN...", help="The prefixes of finished runs, in the order of the text.", show_default=False),
    ],
    output: options.OutputFile = None,
    seed: options.SeedAnyway = None,
    quiet: Annotated[bool, Option("--quiet", help="Accepted for scripts; this command prints only its text.")] = False,
    force: options.ReplaceFile = False,
) -> None:
    """Print the methods of finished runs, with one list of references."""
    from mlmix.jobs.paper.methods import joined_methods

    streams.deliver(joined_methods(runs), output, force=force)
