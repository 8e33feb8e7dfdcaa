"""`mlmix simulate`."""

from typing import Annotated

from typer import Option

from mlmix.cli import options


def simulate(
    tree: Annotated[str, Option("--tree", metavar="TREE", help="A Newick or NEXUS tree with branch lengths.")],
    model: Annotated[
        str, Option("-m", "--model", metavar="MODEL", help="A model with its values, such as 'UL3+G4{0.7}'.")
    ],
    sites: Annotated[
        int | None, Option("--sites", metavar="N", help="The number of sites, unless a structure sets it.")
    ] = None,
    structure: options.Structure = None,
    prefix: options.Prefix = None,
    seed: options.Seed = None,
    quiet: options.Quiet = False,
    no_report: options.NoReportAnyway = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Simulate an alignment along a tree."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.simulate import SimulateJob

    run_job(SimulateJob, given)
