"""The syntax of NEXUS (Maddison, Swofford & Maddison 1997): comments, words, commands and blocks."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from mlmix.data.limits import MAX_COMMENT_DEPTH, too_many
from mlmix.data.lines import line_at, place
from mlmix.errors import InputError

_HEADER = re.compile(r"\s*#nexus", re.IGNORECASE)
_BRACKET = re.compile(r"[\[\]]")
_MARK = re.compile(r"""[\[;']|(?<![^\s=,])"[^"\n]{0,1000}"(?![^\s,;])""")
_BEFORE_A_WORD = "(),:;=]"
_KEYWORD = re.compile(r"\s*([A-Za-z]*)")
_WORD = re.compile(r"""'(?P<single>[^']*(?:''[^']*)*)'|"(?P<double>[^"]*)"|[=,]|[^\s=,]+""")


class Command(NamedTuple):
    block: str  # in lower case, as is the keyword
    keyword: str
    body: str  # all after the keyword, with spaces in place of comments
    offset: int  # of the body
    line: int  # on which the body starts


def is_nexus(text: str) -> bool:
    return _HEADER.match(text) is not None


def comment_end(text: str, start: int, source: str) -> int:
    """Return the offset after the comment that opens at `start`. Comments nest."""
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        depth += 1 if bracket[0] == "[" else -1
        if depth == 0:
            return bracket.end()
        if depth > MAX_COMMENT_DEPTH:
            raise too_many("comments within each other", MAX_COMMENT_DEPTH, place(source, line_at(text, start)))
    raise InputError(f"{place(source, line_at(text, start))}: a comment is not closed. End it with ']'.")


def _quote_end(text: str, start: int, source: str) -> int:
    end = start
    while text.startswith("'", end):  # a doubled quote stands for itself
        end = text.find("'", end + 1) + 1
        if not end:
            raise InputError(f"{place(source, line_at(text, start))}: a quote is not closed. End it with '.")
    return end


def _statements(text: str, source: str) -> Iterator[tuple[str, int]]:
    """Yield the text between semicolons, with its offset. Comments are replaced by spaces."""
    header = _HEADER.match(text)
    start = copied = at = header.end() if header else 0
    pieces: list[str] = []
    while mark := _MARK.search(text, at):
        found, at = mark.span()
        if mark[0] == "[":
            at = comment_end(text, found, source)
            pieces += text[copied:found], "\n".join(" " * len(line) for line in text[found:at].split("\n"))
            copied = at
        elif mark[0] == ";":
            yield "".join([*pieces, text[copied:found]]), start
            pieces = []
            start = at
            copied = at
        elif mark[0] == "'" and (text[found - 1].isspace() or text[found - 1] in _BEFORE_A_WORD):
            at = _quote_end(text, found, source)
    yield "".join([*pieces, text[copied:]]), start


def commands(text: str, source: str) -> Iterator[Command]:
    """Yield the commands within blocks, including `begin` and `end`."""
    block = ""
    line = 1 + text.count("\n", 0, header.end() if (header := _HEADER.match(text)) else 0)
    for statement, offset in _statements(text, source):
        found = _KEYWORD.match(statement)
        if found and statement and not statement.isspace():
            keyword = found[1].lower().replace("endblock", "end")
            body = statement[found.end() :]
            block = body.strip().lower() if keyword == "begin" else block
            if block:
                yield Command(block, keyword, body, offset + found.end(), line + found[0].count("\n"))
            block = "" if keyword == "end" else block
        line += statement.count("\n")


def words(body: str) -> Iterator[str]:
    """Yield a command's words without their quotes. A comma and an equals sign are words too."""
    return map(unquoted, _WORD.finditer(body))


def entries(body: str) -> Iterator[list[str]]:
    """Yield the lists of words that stand between commas."""
    for is_comma, group in groupby(_WORD.finditer(body), lambda word: word[0] == ","):
        if not is_comma:
            yield list(map(unquoted, group))


def unquoted(word: re.Match[str]) -> str:
    """Return a word without its quotes. The match must have the groups `single` and `double`."""
    if word["single"] is not None:
        return word["single"].replace("''", "'").replace("\n", "")
    return word[0].strip() if word["double"] is None else word["double"]


def settings(body: str) -> dict[str, str]:
    """Read each `key=value`, and each bare `key` with an empty value. Keys are put in lower case."""
    found: dict[str, str] = {}
    key = ""
    tokens = words(body)
    for token in tokens:
        if token == "=":
            found[key] = next(tokens, "")
        else:
            found[key := token.lower()] = ""
    return found
