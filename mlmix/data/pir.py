"""PIR, or NBRF, alignments. A record has a line with the name, a line of description, and residues up to a star."""

from __future__ import annotations

import re

from mlmix.data.alignment import Row
from mlmix.data.limits import MAX_TAXA, too_many
from mlmix.data.lines import filled_lines, place, quoted, without_space
from mlmix.errors import InputError

_NAME = re.compile(r"\s*>(?:P1|F1|XX|D[LC1]|R[LC]|N[13]);(.*)")
# MODELLER's lines of comment.
_COMMENT_MARKS = "C;", "R;"
_RESIDUES = re.compile(r"[-.A-Z*]{10,}")


def is_pir(text: str) -> bool:
    starts = (line.text for line in filled_lines(text) if not line.text.lstrip().startswith(_COMMENT_MARKS))
    return _NAME.match(next(starts, "")) is not None


def parse_pir(text: str, source: str) -> list[Row]:
    records: list[tuple[Row, list[str]]] = []
    descriptions = []
    for line in filled_lines(text):
        if found := _NAME.match(line.text):
            if len(records) == MAX_TAXA:
                raise too_many("sequences", MAX_TAXA, source)
            records.append((Row(found[1].strip(), "", line.number), []))
        elif line.text.lstrip().startswith(_COMMENT_MARKS):
            continue
        elif not records or line.text.lstrip().startswith(">"):
            raise InputError(
                f"{place(source, line.number)}: a PIR record starts with '>P1;' and a name. Check --format."
            )
        elif line.number - 1 == records[-1][0].line:
            descriptions.append(without_space(line.text))
        else:
            records[-1][1].append(without_space(line.text))
    if descriptions and all(map(_RESIDUES.fullmatch, descriptions)) and len(set(map(len, descriptions))) == 1:
        raise InputError(
            f"{source}: in PIR, the line after each name is a description, but these look like residues. "
            "Add an empty line after each name, or read the file with --format fasta."
        )
    rows = [row._replace(sequence="".join(pieces)) for row, pieces in records]
    if open_ended := next((row for row in rows if not row.sequence.endswith("*")), None):
        raise InputError(
            f"{open_ended.place(source)}: {quoted(open_ended.name)} does not end with '*', as a PIR sequence does. "
            "Check that the file is complete, or read it with --format fasta."
        )
    return [row._replace(sequence=row.sequence[:-1]) for row in rows]
