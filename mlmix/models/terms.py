"""The syntax of model strings: cutting one into terms, and telling their kinds apart."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from typing import Literal

from mlmix.data.limits import too_many
from mlmix.errors import InputError
from mlmix.models.published import is_published
from mlmix.models.values import shorten

Role = Literal["classes", "frequencies", "rates", "invariant", "weights", "unscaled"]

_ROLES: dict[Role, re.Pattern[str]] = {
    "frequencies": re.compile("F[OQU]?"),
    "rates": re.compile("[GR][0-9]{0,9}"),
    "invariant": re.compile("I"),
    "weights": re.compile("FW"),
    "unscaled": re.compile("UNSCALED"),
}
_BAYESIAN = re.compile(r"(CAT|MAX)(-[A-Z0-9]+)*|AVERAGE|DPGTR|BP|GC")
_VALUES = r"(?:\{([^{}]*)\})?\s*"
_TERM = re.compile(r"([^{}]*)" + _VALUES)
_MIXTURE_TERM = re.compile(r"(F?MIX)\s*\{(.*?)\}" + _VALUES, re.IGNORECASE | re.DOTALL)
_FREE_RATES_TERM = re.compile(r"(R[0-9]{0,9})\s*\{([^{}]*)\}" + _VALUES, re.IGNORECASE)
_MEMBER = re.compile(r":([^\s+*{}:/\\]+)")
_LONGEST_PATH = 4096
_MOST_TERMS = _DEEPEST_BRACES = 20


@dataclass(frozen=True)
class Term:
    """One term of a model string, such as `LG`, `+G4{0.7}` or `models.nex:NAME`."""

    name: str
    braces: str | None = None
    starred: bool = False  # joined by *, which pairs classes with rate categories
    is_file: bool = False
    is_local: bool = False  # named by a statement of the NEXUS file being read
    member: str | None = None  # the model picked from a NEXUS file
    second_braces: str | None = None  # the weights in MIX{classes}{weights}, or RAxML-NG's R4{rates}{weights}

    @property
    def key(self) -> str:
        """This is the name in upper case, or empty for a file or a name that a NEXUS file defines."""
        return "" if self.is_file or self.is_local else self.name.upper()

    @property
    def role(self) -> Role:
        return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(self.key)), "classes")

    @property
    def lists_classes(self) -> bool:
        return self.key in ("MIX", "FMIX")

    @property
    def values(self) -> str | None:
        """This is the text of the braces that fix values."""
        return self.second_braces if self.lists_classes else self.braces

    @property
    def spelling(self) -> str:
        """This spells a modifying term in full, without the sign that joins it."""
        return self.name if self.braces is None else f"{self.name}{{{self.braces}}}"

    @property
    def is_bayesian(self) -> bool:
        centred_prior = self.key in ("GTR", "GTR20") and "=" in (self.braces or "")
        return centred_prior or _BAYESIAN.fullmatch(self.key) is not None

    def __str__(self) -> str:
        name = self.name if self.is_file else shorten(self.name)
        name = name if self.member is None else f"{name}:{self.member}"
        return name + "".join(f"{{{shorten(text)}}}" for text in (self.braces, self.second_braces) if text is not None)


def split_terms(text: str) -> list[Term]:
    terms: list[Term] = []
    rest = text.strip()
    starred = False
    while True:
        path = _leading_path(rest)
        member = _MEMBER.match(rest, len(path)) if path else None
        start = member.end() if member else len(path)
        end = start + len(split_outside_braces(rest[start:], "+*")[0])
        term = _term(rest[start:end], rest[:end])
        if not (path or term.name):
            raise InputError("a term of the model is empty. Write one such as LG+G4, with no stray + or *.")
        if term.name:
            term = replace(term, name=rest[:start] + term.name)
        else:
            term = replace(term, name=path, is_file=True, member=member[1] if member else None)
        terms.append(replace(term, starred=starred))
        if end == len(rest):
            return terms
        if len(terms) == _MOST_TERMS:
            raise too_many("terms in a model", _MOST_TERMS, "")
        starred = rest[end] == "*"
        rest = rest[end + 1 :].lstrip()


def split_outside_braces(text: str, separators: str) -> list[str]:
    pieces = []
    depth = start = 0
    for match in re.finditer(f"[{{}}{re.escape(separators)}]", text):
        depth += {"{": 1, "}": -1}.get(match[0], 0)
        if depth > _DEEPEST_BRACES:
            raise too_many("braces within each other", _DEEPEST_BRACES, "")
        if depth == 0 and match[0] in separators:
            pieces.append(text[start : match.start()])
            start = match.end()
    return [*pieces, text[start:]]


def _term(text: str, whole: str) -> Term:
    if text.count("{") == text.count("}"):
        if match := _MIXTURE_TERM.fullmatch(text) or _FREE_RATES_TERM.fullmatch(text):
            return Term(match[1], match[2], second_braces=match[3])
        if match := _TERM.fullmatch(text):
            return Term(match[1].strip(), match[2])
    raise InputError(f"cannot read the braces in '{shorten(whole)}'. End a term with one pair, as in +G4{{0.7}}.")


def _leading_path(text: str) -> str:
    """Return the longest prefix of the text that names a file. A built-in name wins over a file of the same name."""
    ends = [match.start() for match in re.finditer(r"\s*[+*{:]|\Z", text[:_LONGEST_PATH])]
    for path in (text[:end] for end in reversed(ends)):
        if os.path.isfile(os.path.expanduser(path)) and not is_built_in(path):
            return path
    return ""


def is_built_in(text: str) -> bool:
    """Whether the text reads as a model string without any file."""
    terms = (Term(piece.partition("{")[0].strip()) for piece in split_outside_braces(text, "+*"))
    return all(
        term.role != "classes" or term.is_bayesian or term.lists_classes or is_published(term.name) for term in terms
    )


def by_role(terms: list[Term]) -> dict[Role, Term]:
    """Index the terms that modify the classes by their role. A model has at most one term in each role."""
    found: dict[Role, Term] = {}
    for term in terms:
        if term.starred and term.role != "rates":
            raise InputError(f"* pairs classes with rate categories, as in *G4. Write +{term}, not *{term}.")
        if term.role in found:
            raise InputError(f"+{found[term.role]} and +{term} set the same thing. Keep one of them.")
        if term.role != "classes":
            found[term.role] = term
    return found
