"""The table of commands."""

from typing import Annotated

import typer

from mlmix._version import __version__
from mlmix.cli import (
    bayes,
    compare_trees,
    concat,
    concordance,
    fit,
    infer,
    inspect,
    models,
    paper,
    rank,
    simulate,
    streams,
    strip,
    train,
)

# Plain help, because importing Rich would take longer than all the rest.
app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(infer.infer)
app.command()(fit.fit)
app.command()(rank.rank)
app.command("test-trees")(compare_trees.compare_trees)
app.command()(concat.concat)
app.command()(concordance.concordance)
app.command()(inspect.inspect)
app.command()(strip.strip)
app.command()(paper.draw)
app.command()(paper.methods)
app.command()(train.train)
app.command()(simulate.simulate)
app.add_typer(bayes.app, name="bayes")
app.add_typer(models.app, name="models")


def _print_version(wanted: bool) -> None:
    if wanted:
        streams.out(f"mlmix {__version__}")
        raise typer.Exit


@app.callback()
def mlmix(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit."),
    ] = False,
) -> None:
    """Protein phylogenetics under mixture models."""
