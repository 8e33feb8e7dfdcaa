"""The Newick parser. It keeps its own stack, since trees can be deeper than Python's."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlmix.data.limits import MAX_CLADES, MAX_TAXA, MAX_TREES, too_many
from mlmix.data.lines import line_at, quoted
from mlmix.data.nexus import comment_end
from mlmix.data.tree import NamedTree, Tree
from mlmix.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?: (?P<mark>[(),:;])
            | (?P<comment>\[)
            | (?P<quoted>'[^']*(?:''[^']*)*')
            | (?P<word>[^()\[\],:;'\s][^()\[\],:;]*)
            | (?P<stray>\S))""",
    re.VERBOSE,
)
# PHYLIP and PAML may put the numbers of taxa and trees first.
_COUNTS = re.compile(r"\s*[0-9]+(?:\s+[0-9]+)?\s*(?=\()")
_COMMENT_OR_QUOTED = re.compile(r"\[[^\[\]]*\]|'[^'\n]*'")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r":\s*(-?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?)\s*(?=[,);]|\Z)")
_OTHER_LENGTH = re.compile(r":\s*-?[0-9]*\.[0-9]")
# A comment that stands before a tree on its line, unless it is a command such as [&U] or a weight.
_NAMING_COMMENT = re.compile(r"\[(?!\s*[&%!])([^\[\]\n]*)\][ \t]*(?:\[&[^\[\]\n]*\][ \t]*)?\Z")
_LONGEST_COMMENT = 100
_STRAYS = {"'": "a quote is not closed", "]": "a ']' closes no comment"}


class _Token(NamedTuple):
    kind: str  # a punctuation mark, "text" or "end"
    text: str
    offset: int


def parse_newick(text: str, source: str = "tree", start: int = 0, end: int | None = None) -> Tree:
    """Read one tree. Comments and line breaks are dropped, and underscores stay. `source` is for messages."""
    return _Parser(text, source, start, len(text) if end is None else end).parse_one()


def parse_newicks(text: str, source: str) -> list[NamedTree]:
    """Read several trees. A name is the text or the comment before a tree, or else its root's label.

    Many programs give all roots the same label, or a support. Those are no names.
    """
    trees = _Parser(text, source, 0, len(text)).parse_all()
    roots = Counter(tree.labels[-1] for _, tree in trees)
    labels = {label for label, n in roots.items() if n == 1 and not all(map(_NUMBER.fullmatch, label.split("/")))}
    return [NamedTree(name or (tree.labels[-1] if tree.labels[-1] in labels else ""), tree) for name, tree in trees]


def _check_size(text: str, source: str, start: int, end: int) -> None:
    """Refuse a first tree that is too large, by counting its punctuation, which is far quicker than parsing."""
    if text.count("(", start, end) > MAX_CLADES or text.count(",", start, end) >= MAX_TAXA:
        bare = _COMMENT_OR_QUOTED.sub("", text[start:end]).partition(";")[0]
        if bare.count(",") >= MAX_TAXA:
            raise too_many("tips", MAX_TAXA, source)
        if bare.count("(") > MAX_CLADES:
            raise too_many("clades or levels of nesting", MAX_CLADES, source)


def _check_decimal_commas(text: str, source: str, start: int, end: int) -> None:
    """Refuse lengths with decimal commas, whose digits after the comma would be read as a tip.

    Real tips that are named by numbers are told apart by having lengths of their own.
    """
    if first := _DECIMAL_COMMA.search(text, start, end):
        bare = _COMMENT_OR_QUOTED.sub("", text[start:end])
        if len(_DECIMAL_COMMA.findall(bare)) > len(_OTHER_LENGTH.findall(bare)):
            raise InputError(
                f"{source}, line {line_at(text, first.start())}: the branch lengths have decimal commas, as in "
                f"{quoted(first[1])}. Newick needs decimal points, so write the tree again under an English locale."
            )


class _Parser:
    def __init__(self, text: str, source: str, start: int, end: int) -> None:
        _check_size(text, source, start, end)
        _check_decimal_commas(text, source, start, end)
        self.text = text
        self.source = source
        counts = _COUNTS.match(text, start, end)
        self.tokens = self._scan(counts.end() if counts else start, end)
        self.token = next(self.tokens)

    def parse_one(self) -> Tree:
        tree = self._parse()
        if self._accept(";") and self.token.kind == "(":
            raise self._error("a second tree starts here", "Give one tree.")
        if self.token.kind != "end":
            raise self._unexpected("the end of the tree")
        return tree

    def parse_all(self) -> list[NamedTree]:
        trees = [NamedTree(self._name(), self._parse())]
        while self._accept(";") and self.token.kind in ("(", "text"):
            if len(trees) == MAX_TREES:
                raise too_many("trees", MAX_TREES, self.source)
            trees.append(NamedTree(self._name(), self._parse()))
        if self.token.kind != "end":
            raise self._unexpected("the end of the tree")
        return trees

    def _name(self) -> str:
        """Read what names the next tree, as in `name (...)`, `name = (...)`, `name: (...)` or `[name] (...)`."""
        first = self.token
        if first.kind != "text":
            comment = _NAMING_COMMENT.search(self.text, max(first.offset - _LONGEST_COMMENT, 0), first.offset)
            return comment[1].strip() if comment and not _NUMBER.fullmatch(comment[1].strip()) else ""
        self._advance()
        if self.token.kind == ":" or (self.token.kind, self.token.text) == ("text", "="):
            self._advance()
        if self.token.kind != "(":
            self.token = first  # for the message that no tree starts here
            return ""
        if self.text[first.offset] == "'":
            return first.text
        # Of several lines before a tree, the last names it.
        lines = self.text[first.offset : self.token.offset].partition("[")[0].strip().splitlines()
        return lines[-1].strip(">#=: \t")

    def _parse(self) -> Tree:
        self.parents: list[int] = []
        self.lengths: list[float] = []
        self.labels: list[str] = []
        self.tip_names: set[str] = set()
        if self.token.kind != "(":
            raise self._error("a Newick tree starts with '('", "Give a tree in Newick or NEXUS format.")
        open_clades: list[list[int]] = []
        while True:
            while self._accept("("):
                open_clades.append([])
                if len(open_clades) > MAX_CLADES:
                    raise too_many("levels of nesting", MAX_CLADES, self.source)
            node = self._add_tip()
            while open_clades and self._accept(")"):
                node = self._add_node([*open_clades.pop(), node])
            if not open_clades:
                break
            if not self._accept(","):
                raise self._unexpected("',' or ')'")
            open_clades[-1].append(node)
        return Tree(np.array(self.parents), np.array(self.lengths), tuple(self.labels))

    def _add_tip(self) -> int:
        name = self.token.text
        if self.token.kind != "text" or not name:
            raise self._unexpected("the name of a tip")
        if name in self.tip_names:
            raise self._error(f"duplicate name {quoted(name)}", "Give each tip its own name.")
        if len(self.tip_names) == MAX_TAXA:
            raise too_many("tips", MAX_TAXA, self.source)
        self.tip_names.add(name)
        return self._add_node([])

    def _add_node(self, children: list[int]) -> int:
        node = len(self.parents)
        for child in children:
            self.parents[child] = node
        self.parents.append(-1)
        self.labels.append(self._advance().text if self.token.kind == "text" else "")
        self.lengths.append(self._length() if self._accept(":") else math.nan)
        return node

    def _length(self) -> float:
        if self.token.kind in (",", ")", ";"):
            return math.nan
        if not _NUMBER.fullmatch(self.token.text) or math.isinf(float(self.token.text)):
            raise self._unexpected("a branch length")
        return float(self._advance().text)

    def _advance(self) -> _Token:
        token, self.token = self.token, next(self.tokens)
        return token

    def _accept(self, kind: str) -> bool:
        found = self.token.kind == kind
        if found:
            self._advance()
        return found

    def _scan(self, at: int, end: int) -> Iterator[_Token]:
        while match := _TOKEN.match(self.text, at, end):
            kind = match.lastgroup or ""
            text = match[kind]
            start = match.start(kind)
            at = match.end()
            if kind == "mark":
                yield _Token(text, text, start)
            elif kind == "comment":
                at = comment_end(self.text, start, self.source)
            elif kind == "quoted":
                yield _Token("text", text[1:-1].replace("''", "'").replace("\n", ""), start)
            elif kind == "word":
                yield _Token("text", text.rstrip().replace("\n", ""), start)
            else:
                self.token = _Token("text", text, start)
                raise self._error(_STRAYS[text], "Check that quotes and brackets come in pairs.")
        yield _Token("end", "", at)

    def _unexpected(self, expected: str) -> InputError:
        found = "the end of the text" if self.token.kind == "end" else quoted(self.token.text)
        return self._error(
            f"expected {expected} but found {found}",
            "Check that parentheses are balanced, and put names with punctuation in single quotes.",
        )

    def _error(self, problem: str, cure: str) -> InputError:
        offset = self.token.offset
        line = line_at(self.text, offset)
        column = offset - self.text.rfind("\n", 0, offset)
        return InputError(f"{self.source}, line {line}, column {column}: {problem}. {cure}")
