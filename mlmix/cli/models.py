"""`mlmix models`: list, show and export substitution models."""

import os
from enum import StrEnum
from typing import Annotated

import typer

from mlmix.cli import options, streams
from mlmix.errors import InputError

app = typer.Typer(rich_markup_mode=None)

ModelName = Annotated[str, typer.Argument(metavar="NAME", help="A model's name, a model string or a model file.")]


class Format(StrEnum):
    nexus = "nexus"
    paml = "paml"
    phylobayes = "phylobayes"
    phylobayes4 = "phylobayes4"
    mlmix = "mlmix"


_FORMAT_HELP = (
    "nexus is for IQ-TREE's -mdef, phylobayes for PhyloBayes-MPI's -catfix, and phylobayes4 for PhyloBayes 4's."
)
# These files cannot hold a comment, and neither version reads the other's.
_READERS = {
    Format.phylobayes: "These profiles are for PhyloBayes-MPI. For PhyloBayes 4, use --format phylobayes4.",
    Format.phylobayes4: "These profiles are for PhyloBayes 4. For PhyloBayes-MPI, use --format phylobayes.",
}


@app.callback(invoke_without_command=True)
def models(context: typer.Context) -> None:
    """List the published models, or show or export one."""
    if context.invoked_subcommand is None:
        from mlmix.models.describe import describe_published

        streams.out(describe_published())


@app.command()
def show(name: ModelName) -> None:
    """Print a model's source, parameters and values."""
    from mlmix.models.describe import describe_model

    streams.out(describe_model(name))


@app.command()
def export(
    name: ModelName,
    format: Annotated[Format, typer.Option("--format", case_sensitive=False, help=_FORMAT_HELP)],
    output: options.OutputFile = None,
    force: options.ReplaceFile = False,
) -> None:
    """Write a model for another program, or as a .model file."""
    from mlmix.models.export import export_model
    from mlmix.models.strings import model_files, parse_model

    model = parse_model(name)
    text = export_model(model, format.value)
    if output and os.path.exists(output) and any(os.path.samefile(output, path) for path in model_files(model)):
        raise InputError(f"{output}: the model is read from this file. Give -o another path.")
    streams.deliver(text, output, force=force)
    if format in _READERS:
        streams.err(_READERS[format])
