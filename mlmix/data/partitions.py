"""Partitions of an alignment's sites, in RAxML's format or as the sets of a NEXUS file."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mlmix._types import Ints
from mlmix.data import nexus
from mlmix.data.lines import count, filled_lines, place, quoted
from mlmix.data.nexus_sets import DEFINITION, SiteSets, set_key
from mlmix.data.text import FilePath, name_of, read_text
from mlmix.errors import InputError, warn

# A file, or a mapping from each partition's name to its sites, as in "1-100, 201-250".
PartitionSource: TypeAlias = "FilePath | Mapping[str, str]"

_DATA_TYPE = "AA|PROT|PROTEIN"
_BEGIN = re.compile(r"^\s*begin\s+\w+\s*;", re.IGNORECASE | re.MULTILINE)
_LINE = re.compile(r"\s*(?:charset\s+)?(?:(?P<model>.*),)?(?P<name>[^,={}]*)=(?P<sites>[^=]*)", re.IGNORECASE)
# In a charset, IQ-TREE allows a file and a type of data before the sites.
_QUALIFIER = re.compile(rf"\s*(?:(?P<file>[^:]*):)?\s*(?:(?:{_DATA_TYPE})\s*,)?", re.IGNORECASE)
_SUBSET = re.compile(r"(?P<label>.*):(?P<sites>[^:{}]*)(?:\{(?P<rate>[^{}]*)\})?\s*", re.DOTALL)
# RAxML-NG writes a partition's rate as a term of its model.
_SCALER = re.compile(r"\+B[OU]?(?:\{(?P<rate>[^{}]*)\})?(?=\+|\s*$)", re.IGNORECASE)
_MOST_RANGES_SHOWN = 5


class Partition(NamedTuple):
    name: str
    sites: Ints  # in order, counted from 0
    place: str  # where it is defined, for messages
    model: str | None = None  # as it is written
    rate: float | None = None


def as_partitions(source: PartitionSource, n_sites: int) -> list[Partition]:
    """Read partitions that do not overlap. Warn of the sites that are in none."""
    if isinstance(source, str | os.PathLike):
        name, text = name_of(source), read_text(source)
        read = _read_nexus if nexus.is_nexus(text) or _BEGIN.search(text) else _read_raxml
        found = read(text, n_sites, name)
    elif isinstance(source, Mapping) and all(isinstance(sites, str) for sites in source.values()):
        name = "partitions"
        found = (Partition(str(key), _listed(sites, n_sites, name, None), name) for key, sites in source.items())
    else:
        raise TypeError('Partitions must be a path, or a mapping from names to sites such as "1-100".')
    return _checked(found, n_sites, name)


def format_sites(sites: Ints, separator: str = ", ") -> str:
    """Spell sites that are counted from 0 as ranges that are counted from 1."""
    return separator.join(_ranges(sites))


def _ranges(sites: Ints) -> list[str]:
    runs = np.split(sites + 1, np.flatnonzero(np.diff(sites) != 1) + 1)
    return [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]


def _some_sites(sites: Ints) -> str:
    ranges = _ranges(sites)
    return ", ".join(ranges[:_MOST_RANGES_SHOWN]) + (", ..." if len(ranges) > _MOST_RANGES_SHOWN else "")


def _checked(found: Iterator[Partition], n_sites: int, source: str) -> list[Partition]:
    partitions, owners, names = list[Partition](), np.full(n_sites, -1), set()
    for each in found:
        if not each.name or not each.name.isprintable():
            raise InputError(f"{each.place}: a partition has no name that can be printed. Give it one.")
        if each.name in names:
            raise InputError(f"{each.place}: a second partition is called {quoted(each.name)}. Give each its own name.")
        if not each.sites.size:
            raise InputError(f"{each.place}: the partition {quoted(each.name)} has no sites. List them, as in 1-100.")
        if (other := owners[each.sites].max()) >= 0:
            shared = _some_sites(each.sites[owners[each.sites] == other])
            raise InputError(
                f"{each.place}: the partitions {quoted(partitions[other].name)} and {quoted(each.name)} overlap, at "
                f"sites {shared}. Put each site in one."
            )
        owners[each.sites] = len(partitions)
        partitions.append(each)
        names.add(each.name)
    if not partitions:
        raise InputError(
            f"{source}: there is no partition. Write lines such as `LG, gene1 = 1-100`, or NEXUS charsets."
        )
    if (unused := np.flatnonzero(owners < 0)).size:
        warn(f"{source}: {count(unused.size, 'site')} in no partition, and so left out: {_some_sites(unused)}.")
    return partitions


def _listed(text: str, n_sites: int, source: str, line: int | None) -> Ints:
    return np.flatnonzero(SiteSets(n_sites, source).listed(text.replace("/", "\\"), line))


def _model(text: str) -> str | None:
    return None if re.fullmatch(f"|{_DATA_TYPE}", text.strip(), re.IGNORECASE) else text.strip()


def _read_raxml(text: str, n_sites: int, source: str) -> Iterator[Partition]:
    """The model may be left out, and a line may be written as a lone NEXUS charset."""
    for number, line in filled_lines(text):
        if line.lstrip().startswith("#"):
            continue
        if not (found := _LINE.fullmatch(line)):
            raise InputError(
                f"{place(source, number)}: cannot read {quoted(line.strip())}. Write it like `LG, gene1 = 1-100`."
            )
        sites = _listed(found["sites"].partition("#")[0].strip().removesuffix(";"), n_sites, source, number)
        model, where = found["model"] or "", place(source, number)
        rate = scaler["rate"] if (scaler := _SCALER.search(model)) else None
        yield Partition(found["name"].strip(), sites, where, _model(_SCALER.sub("", model)), _rate(rate, where))


def _read_nexus(text: str, n_sites: int, source: str) -> Iterator[Partition]:
    """A charpartition, or MrBayes's partition, says which sets are meant. Without one, all charsets are."""
    sets, charsets, schemes = SiteSets(n_sites, source), dict[str, tuple[str, int]](), []
    chosen = ""
    for command in nexus.commands(text, source):
        if command.keyword == "set":
            chosen = nexus.settings(command.body).get("partition", chosen)
        if command.keyword not in ("charset", "charpartition", "partition"):
            continue
        where = place(source, command.line)
        if not (found := DEFINITION.match(command.body)):
            raise InputError(f"{where}: cannot read this {command.keyword}. Write its name, then =, then its sites.")
        name, body = next(nexus.words(found["name"])), command.body[found.end() :]
        if command.keyword != "charset":
            body = body.partition(":")[2] if command.keyword == "partition" else body
            schemes.append((command.line, name, body))
            chosen = name if found["default"] else chosen
        elif set_key(name) in charsets:
            raise InputError(f"{where}: a second charset is called {quoted(name)}. Give each its own name.")
        else:
            is_vector = "vector" in f"{found['options']} {found['format']}".lower()
            sets.define(name, _without_qualifiers(body, where), is_vector, command.line)
            charsets[set_key(name)] = name, command.line
    if not schemes:
        yield from (Partition(name, sets.sites(name, n), place(source, n)) for name, n in charsets.values())
        return
    line, name, body = next((each for each in schemes if set_key(each[1]) == set_key(chosen)), schemes[0])
    if len(schemes) > 1 and set_key(name) != set_key(chosen):
        warn(f"{source}: of its {len(schemes)} ways to partition the sites, the first is used, {quoted(name)}.")
    for number, item in enumerate(_items(body), start=1):
        yield _subset(number, item, sets, charsets, place(source, line), line)


def _without_qualifiers(body: str, where: str) -> str:
    found = _QUALIFIER.match(body)
    assert found
    if found["file"]:
        raise InputError(
            f"{where}: this charset is in another file, {quoted(found['file'].strip())}. Join the genes with "
            "`mlmix concat`, and use the partitions that it writes."
        )
    return body[found.end() :]


def _items(body: str) -> list[str]:
    """Split a charpartition at the commas outside braces."""
    items, depth, start = [], 0, 0
    for mark in re.finditer("[{},]", body):
        depth += {"{": 1, "}": -1, ",": 0}[mark[0]]
        if mark[0] == "," and not depth:
            items.append(body[start : mark.start()])
            start = mark.end()
    return [item for item in (*items, body[start:]) if item.strip()]


def _subset(
    number: int, item: str, sets: SiteSets, charsets: Mapping[str, tuple[str, int]], where: str, line: int
) -> Partition:
    """Before one charset, the label is a model, as in IQ-TREE. Before other sites it is their name, as in PAUP*.

    A label with a plus sign is always a model, and one that only numbers the set never is.
    """
    found = _SUBSET.fullmatch(item)
    label, listed, rate = (found["label"].strip(), found["sites"].strip(), found["rate"]) if found else ("", item, None)
    if (key := set_key(listed.strip())) not in charsets:
        sites = np.flatnonzero(sets.listed(listed, line))
        name, model = (f"part{number}", label) if "+" in label else (next(nexus.words(label), ""), None)
        return Partition(name, sites, where, model, _rate(rate, where))
    name, own_line = charsets[key]
    model = None if re.fullmatch(r"(Group)?\d+", label) or set_key(label) == key else _model(label)
    return Partition(name, sets.sites(name, own_line), where, model, _rate(rate, where))


def _rate(text: str | None, where: str) -> float | None:
    if text is None:
        return None
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 1e-100 < rate < 1e100:
        raise InputError(f"{where}: {quoted(text)} is not a partition's rate. Write a positive number in the braces.")
    return rate


def format_raxml(ranges: Mapping[str, str], model: str) -> Iterator[str]:
    return (f"{model}, {name} = {sites}\n" for name, sites in ranges.items())


def format_nexus(names: Sequence[str], ranges: Sequence[str], scheme: str) -> Iterator[str]:
    """`scheme` is the body of the charpartition, from `format_scheme`."""
    yield "#nexus\nbegin sets;\n"
    for name, sites in zip(plain_names(names), ranges, strict=True):
        yield f"  charset {name} = {sites.replace(',', '')};\n"
    yield "  charpartition fitted =\n    " + ",\n    ".join(item.strip() for item in _items(scheme)) + ";\nend;\n"


def format_scheme(names: Sequence[str], models: Sequence[str], rates: Sequence[float]) -> str:
    return ", ".join(f"{m}: {name}{{{r:.10g}}}" for name, m, r in zip(plain_names(names), models, rates, strict=True))


def plain_names(names: Sequence[str]) -> list[str]:
    """Respell names so that every program's partition file can hold them, and so that they still differ."""
    plain: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9_.-]", "_", name)
        # NEXUS would take these for sites.
        stem = f"gene_{stem}" if re.fullmatch(r"[0-9.-]*|all", stem, re.IGNORECASE) else stem
        spelled, number = stem, 1
        while spelled.lower() in plain:
            spelled = f"{stem}_{(number := number + 1)}"
        plain[spelled.lower()] = spelled
    return list(plain.values())
