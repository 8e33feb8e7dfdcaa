"""`methods`: the methods paragraphs of several finished runs as one text, with one list of references."""

from __future__ import annotations

from collections.abc import Sequence

from mlmix.data.text import FilePath, read_text
from mlmix.errors import InputError
from mlmix.run.prefix import stored_run

_PROGRAM = "protein phylogenetics under mixture models (software)"


def joined_methods(prefixes: Sequence[FilePath]) -> str:
    """The paragraphs are taken from the reports, since they need models and data that a record lacks."""
    from mlmix.report.methods import ROOTED, methods_in_page

    if not prefixes:
        raise InputError("There is no run to describe. Give the prefixes of finished runs.")
    paragraphs, references = list[str](), set[str]()
    runs = [stored_run(prefix, also=".html") for prefix in prefixes]
    has_figure = any(record["command"] == "draw" for _, record in runs)
    for files, record in runs:
        path = files.path(".html")
        if record["command"] == "simulate":
            raise InputError(f"{files.text} is a simulation, which has no methods text. Leave it out.")
        if not (path.exists() and (found := methods_in_page(read_text(path)))):
            raise InputError(
                f"{path} is missing, or has no methods text. Remove any such file, and repeat the run's command "
                "without --no-report. That writes the report, and repeats no work."
            )
        # A root changes no result, so only that of the figure is worth stating.
        paragraphs += [text.partition(f" {ROOTED}")[0] if has_figure else text for text in found.sentences]
        references |= found.references | {f"mlmix {record['mlmix_version']}, {_PROGRAM}"}
    return (
        "\n\n".join([*dict.fromkeys(paragraphs), "References", "\n".join(sorted(references, key=str.casefold))]) + "\n"
    )
