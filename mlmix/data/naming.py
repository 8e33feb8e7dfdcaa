"""How much of a sequence's header is its name."""

from __future__ import annotations

from collections.abc import Sequence

from mlmix.data.alignment import Row
from mlmix.data.lines import count, quoted
from mlmix.errors import InputError, warn


def check_naming(names: str | None) -> None:
    if names not in (None, "header", "first-word"):
        raise InputError(f"--names is {names!r}. Choose header or first-word.")


def _first_word(name: str) -> str:
    return "".join(name.split(maxsplit=1)[:1])


def chosen_names(headers: Sequence[str], names: str | None, source: str) -> Sequence[str]:
    if names != "first-word":
        return headers
    seen: dict[str, str] = {}
    for header in headers:
        if (earlier := seen.setdefault(_first_word(header), header)) != header:
            raise InputError(
                f"{source}: {quoted(earlier)} and {quoted(header)} have the same first word. "
                "Give each its own, or keep whole headers with --names header."
            )
    return [_first_word(header) for header in headers]


def named_rows(rows: Sequence[Row], names: str | None, source: str) -> list[Row]:
    chosen = chosen_names([row.name for row in rows], names, source)
    return [row._replace(name=name) for row, name in zip(rows, chosen, strict=True)]


def warn_of_descriptions(headers: Sequence[str], source: str) -> None:
    """Warn if other programs would cut these names.

    They end a name at its first space, unless that makes two names the same.
    """
    described = [header for header in headers if _first_word(header) != header]
    if described and len(set(map(_first_word, headers))) == len(headers):
        warn(
            f"{source}: {count(len(described), 'name')} with spaces kept whole, such as {quoted(described[0])}. "
            "IQ-TREE and FastTree keep only the first word, so they would refuse such a tree with this file. "
            "Give --names first-word to do as they do, or --names header to keep the names without this warning."
        )
