"""MEGA's alignments, which may be sequential or interleaved."""

from __future__ import annotations

import re
from collections.abc import Iterator

from mlmix.data.alignment import Row, nucleotides
from mlmix.data.blocks import join_blocks
from mlmix.data.lines import filled_lines, place, without_space
from mlmix.data.match_characters import resolve_matches
from mlmix.data.nexus import comment_end, settings
from mlmix.errors import InputError

_HEADER = re.compile(r"\s*#\s?mega\b(?=\s*(?:!|title|\[|\n\s*#))", re.IGNORECASE)
_COMMAND = re.compile(r"^[ \t]*!(?P<keyword>[A-Za-z]+)(?P<body>[^;]*)(?:;|\Z)|^[ \t]*title:.*", re.I | re.MULTILINE)
_OLD_COMMENT = re.compile(r'"[^"\n]*"')
# A name may end with its group, as in Homo_{Mammal}.
_GROUP = re.compile(r"_?\{[^{}]*\}$")


def is_mega(text: str) -> bool:
    return _HEADER.match(text) is not None


def parse_mega(text: str, source: str, protein: bool) -> list[Row]:
    header = _HEADER.match(text)
    text = _without_comments(text if header is None else _blank(header[0]) + text[header.end() :], source)
    formats = (each["body"] for each in _COMMAND.finditer(text) if (each["keyword"] or "").lower() == "format")
    given = settings(next(formats, ""))
    datatype = given.get("datatype", "protein").lower()
    if datatype == "distance":
        raise InputError(f"{source}: this MEGA file holds distances. Give the file of aligned sequences.")
    if datatype in ("dna", "rna", "nucleotide") and not protein:
        raise nucleotides(source, f"the DataType is {given['datatype']}")
    rows = join_blocks(_pieces(_COMMAND.sub(lambda command: _blank(command[0]), text), source), source)
    usual = {"indel": "-", "missing": "?"}
    symbols = {ord(given[key][0]): symbol for key, symbol in usual.items() if given.get(key)}
    rows = [row._replace(sequence=row.sequence.translate(symbols)) for row in rows]
    match = (given.get("identical") or given.get("matchchar") or ".")[0]
    return resolve_matches(rows, match, source) if rows else rows


def _blank(text: str) -> str:
    """Keep only the text's line breaks, so that later lines keep their numbers."""
    return "\n" * text.count("\n")


def _without_comments(text: str, source: str) -> str:
    pieces = []
    at = 0
    while (start := text.find("[", at)) >= 0:
        pieces.append(text[at:start])
        at = comment_end(text, start, source)
        pieces.append(" " + _blank(text[start:at]))
    return _OLD_COMMENT.sub(" ", "".join([*pieces, text[at:]]))


def _pieces(text: str, source: str) -> Iterator[Row]:
    row = None
    letters: list[str] = []
    for line in filled_lines(text):
        content = line.text.lstrip()
        if content.startswith("#"):
            if row:
                yield row._replace(sequence="".join(letters))
            name, *letters = content[1:].split() or [""]
            row = Row(_GROUP.sub("", name), "", line.number)
        elif row:
            letters.append(without_space(content))
        else:
            raise InputError(f"{place(source, line.number)}: a sequence in MEGA's format starts with '#' and its name.")
    if row:
        yield row._replace(sequence="".join(letters))
