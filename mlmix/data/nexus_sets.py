"""Sets of sites in a NEXUS file, and the sites that its EXSET and EXCLUDE commands leave out."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.data.excluded import Excluded
from mlmix.data.lines import place, quoted, without_space
from mlmix.data.nexus import Command, settings, words
from mlmix.errors import InputError

SET_COMMANDS = frozenset({"charset", "exset", "exclude", "include", "assume", "link"})

DEFINITION = re.compile(
    r"\s*(?P<default>\*?)\s*(?P<name>'[^']*'|[^\s(=]+)\s*(?:\((?P<options>[^()]*)\))?\s*(?P<format>[A-Za-z]*)\s*="
)
_ITEM = re.compile(
    r"""(?: (?P<first>[0-9]{1,12}|\.) (?:\s*-\s*(?P<last>[0-9]{1,12}|\.))? (?:\s*\\\s*(?P<step>[0-9]{1,12}))?
            (?![^\s,])
          | (?P<name>'[^']*'|[^\s,]+))""",
    re.VERBOSE,
)
_ONLY = re.compile(r"/\s*only\s*$", re.IGNORECASE)


def set_key(name: str) -> str:
    """Normalise a NEXUS name, in which case is ignored and an underscore stands for a space."""
    return name.strip("'").replace("_", " ").casefold()


class SiteSets:
    """The named sets of one matrix. A set is read only when it is used, so a faulty one does no harm otherwise."""

    def __init__(self, n_sites: int, source: str) -> None:
        self._n_sites, self._source = n_sites, source
        self._definitions: dict[str, tuple[str, bool, int]] = {}
        self._found: dict[str, Bools] = {"all": np.ones(n_sites, dtype=bool)}

    def define(self, name: str, text: str, is_vector: bool, line: int) -> None:
        self._definitions[set_key(name)] = text, is_vector, line
        self._found.pop(set_key(name), None)

    def named(self, name: str, line: int | None) -> Bools:
        if (key := set_key(name)) not in self._found:
            if key not in self._definitions:
                raise InputError(f"{place(self._source, line)}: {quoted(name)} is neither a site nor a set of them.")
            # The definition is taken away while it is read, so that a set cannot be defined through itself.
            text, is_vector, own_line = self._definitions.pop(key)
            self._found[key] = self._vector(text, own_line) if is_vector else self.listed(text, own_line)
            self._definitions[key] = text, is_vector, own_line
        return self._found[key]

    def sites(self, name: str, line: int) -> Ints:
        """List a set's sites. Nothing is remembered, since thousands of sets would fill the memory."""
        try:
            return np.flatnonzero(self.named(name, line))
        except RecursionError:
            raise _too_deep(self._source) from None
        finally:
            self._found = {"all": np.ones(self._n_sites, dtype=bool)}

    def listed(self, text: str, line: int | None) -> Bools:
        """Mark the sites in a list such as `1-10 15 20-.\\3 other_set`."""
        sites = np.zeros(self._n_sites, dtype=bool)
        for item in _ITEM.finditer(text):
            if item["name"]:
                sites |= self.named(item["name"], line)
                continue
            first, last = (
                self._n_sites if end == "." else int(end) for end in (item["first"], item["last"] or item["first"])
            )
            step = int(item["step"] or 1)
            if not (1 <= first <= last <= self._n_sites and step):
                raise InputError(
                    f"{place(self._source, line)}: {quoted(item[0].strip())} is not among the sites, "
                    f"1 to {self._n_sites}."
                )
            sites[first - 1 : last : step] = True
        return sites

    def _vector(self, text: str, line: int) -> Bools:
        digits = without_space(text)
        if len(digits) != self._n_sites or not set(digits) <= set("01"):
            raise InputError(f"{place(self._source, line)}: the vector does not have a 0 or a 1 for each site.")
        return np.frombuffer(digits.encode(), dtype=np.uint8) == ord("1")


def _too_deep(source: str) -> InputError:
    return InputError(f"{source}: its sets of sites are defined through too many others.")


def excluded_sites(commands: Iterable[Command], n_sites: int, title: str, source: str) -> Excluded:
    """Find the sites that are left out once all commands have run, for the matrix with this title.

    An EXSET holds only if it has a star or is assumed later, as in PAUP* and Mesquite.
    """
    sets = SiteSets(n_sites, source)
    excluded = np.zeros(n_sites, dtype=bool)
    linked = title
    try:
        for command in commands:
            keyword = command.keyword
            body = command.body
            line = command.line
            if keyword in ("begin", "link"):
                linked = settings(body).get("characters", title)
            elif keyword in ("exclude", "include"):
                sites = sets.listed(_ONLY.sub("", body), line)
                if _ONLY.search(body):
                    excluded = np.full(n_sites, keyword == "include")
                excluded = excluded | sites if keyword == "exclude" else excluded & ~sites
            elif keyword == "assume" and (name := settings(body).get("exset")):
                excluded = sets.named(f"exset {name}", line)
            elif keyword in ("charset", "exset") and (found := DEFINITION.match(body)):
                options = settings(f"{found['options'] or ''} {found['format']}")
                if title and set_key(options.get("characters", linked)) != set_key(title):
                    continue
                name = next(words(found["name"])) if keyword == "charset" else f"exset {next(words(found['name']))}"
                sets.define(name, body[found.end() :], "vector" in options, line)
                if keyword == "exset" and found["default"]:
                    excluded = sets.named(name, line)
    except RecursionError:
        raise _too_deep(source) from None
    return Excluded(excluded, "excludes {}")
