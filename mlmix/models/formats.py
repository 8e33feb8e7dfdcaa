"""Tells the formats of model files apart by their content. `resolve` reads NEXUS, since that holds expressions."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from mlmix.data.lines import filled_lines, line_at, quoted
from mlmix.errors import InputError
from mlmix.models import paml, phylobayes, profile_table
from mlmix.models.definition import Definition, Potential
from mlmix.models.model_file import parse_model_file
from mlmix.models.values import NUMBER

# This matches two runs of digits around a comma, if they stand alone and not in a list of values or classes.
_DECIMAL_COMMA = re.compile(r"(?<![^\s;\"=])[0-9]+,[0-9]+(?![^\s;\"])")
_FEWEST_DECIMAL_COMMAS = 10  # half of the smallest file, which is one profile


def parse_by_content(text: str, path: str) -> Definition | Potential:
    if text.lstrip().startswith("{"):
        return parse_model_file(text)
    if profile_table.is_profile_table(text):
        return profile_table.parse_profile_table(text, path)
    if phylobayes.HEADER.match(text):
        return phylobayes.parse_phylobayes(text)
    if NUMBER.match(text.lstrip()):
        return paml.parse_paml(text)
    raise InputError(
        f"not a model file, since it begins with {quoted(next(filled_lines(text)).text.strip())}. Give a .model file, "
        "a PAML matrix, a NEXUS models block, a table of profiles, or PhyloBayes's profiles or .meanrr file, "
        "with no title above it."
    )


@contextmanager
def blaming_decimal_commas(text: str) -> Iterator[None]:
    """Report a failure to parse as decimal commas, if the text has many.

    Commas separate values, so decimal commas would otherwise show only as a wrong count or sum.
    """
    try:
        yield
    except InputError:
        matches = list(islice(_DECIMAL_COMMA.finditer(text), _FEWEST_DECIMAL_COMMAS))
        if len(matches) < _FEWEST_DECIMAL_COMMAS or re.search(r"[0-9]\.[0-9]", text):
            raise
        found = matches[0]
        raise InputError(
            f"line {line_at(text, found.start())}: {quoted(found[0])} has a decimal comma. Write decimal points."
        ) from None
