"""Reads a database once into shards, which are scratch files of a few alignments each.

Tasks read one shard at a time, so memory stays small.
"""

from __future__ import annotations

import hashlib
import io
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmix._types import Codes, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING, N_STATES
from mlmix.data.annotations import SCHEMES, read_labels
from mlmix.data.collection import Collection, Gene, is_path
from mlmix.data.folders import companion
from mlmix.data.labels import UNKNOWN, parse_label_names
from mlmix.data.limits import MAX_CLASSES, too_many
from mlmix.data.readers import read_tree
from mlmix.data.sources import Reading
from mlmix.data.table import spelling_key
from mlmix.data.taxa import with_matched_taxa
from mlmix.data.text import STDIN, FilePath, read_text
from mlmix.errors import InputError
from mlmix.likelihood.binary_tree import to_binary
from mlmix.models.values import located
from mlmix.training.cleaning import Cleaning, Families

# The size of a shard, which is the work of one task. Shards depend on the data alone, so sums over them do not depend
# on the number of workers.
_SHARD_CELLS = 80_000
_ARRAY_HEADER = re.compile(rb"'descr': '(.+?)'.*'shape': \((.*)\)")
_LABEL_SUFFIXES = ".labels", ".tsv", ".csv", ".txt"
_TREE_SUFFIXES = ".tree", ".treefile", ".tre", ".nwk", ".newick"


class Member(NamedTuple):
    """One alignment. An array is empty where nothing was given."""

    codes: Codes
    labels: Ints
    ends: Ints  # of the given topology

    @property
    def alignment(self) -> Alignment:
        return Alignment(tuple(map(str, range(len(self.codes)))), self.codes)


def pack_members(members: Sequence[Member]) -> bytes:
    file = io.BytesIO()
    for member in members:
        for array in member:
            np.save(file, np.ascontiguousarray(array, array.dtype.newbyteorder("<")))
    return file.getvalue()


def write_shard(path: Path, members: Sequence[Member]) -> bytes:
    """Return what was written."""
    try:
        path.write_bytes(content := pack_members(members))
    except OSError as error:
        raise InputError(
            f"Cannot write to {path.parent} ({error.strerror}). Set TMPDIR to a folder with space."
        ) from None
    return content


def unpack_members(content: bytes) -> Iterator[Member]:
    file = io.BytesIO(content)

    def read() -> NDArray[Any]:
        # np.load would take a tenth of an E-step's time over the headers.
        ((kind, sizes),) = _ARRAY_HEADER.findall(file.readline())
        dtype, shape = np.dtype(kind.decode()), [int(size) for size in sizes.replace(b",", b" ").split()]
        return np.frombuffer(bytearray(file.read(math.prod(shape) * dtype.itemsize)), dtype).reshape(shape)

    while file.tell() < len(content):
        yield Member(*(read() for _ in Member._fields))


@dataclass(eq=False)
class Database:
    shards: list[Path] = field(default_factory=list)
    n_alignments: int = 0
    n_sequences: int = 0
    n_sites: int = 0
    n_cells: int = 0
    n_changes: int = 0  # the fewest substitutions that could explain the columns
    n_labelled: Ints = field(default_factory=lambda: np.zeros(MAX_CLASSES, dtype=int))  # by class
    digest: str = ""
    failures: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Loader:
    """Reads the alignments to train on, and then those to validate on, which may share no sequence with the first."""

    def __init__(
        self, scratch: Path, reading: Reading, cleaning: Cleaning, check_memory: Callable[[Member, int], object]
    ) -> None:
        """`check_memory` raises if an alignment is too large, given the number of classes that labels have named."""
        self._scratch = scratch
        self._reading = reading
        self._cleaning = cleaning
        self._check_memory = check_memory
        self._families = Families(cleaning.redundancy) if cleaning.redundancy else None
        self._trained_on = Families("sequences")
        self.largest: dict[str, tuple[int, Member]] = {}  # the largest alignment by "cells", and by "taxa"
        self._n_shards = 0
        self.paths: list[str] = []  # of all the files that were read
        self.class_names: list[str] = []

    def training(self, sources: Any, labels: FilePath | None, trees: FilePath | None) -> Database:
        if labels is not None and labels not in SCHEMES and not os.path.isdir(labels):
            raise InputError(f"--labels is {os.fspath(labels)!r}. Choose from {', '.join(SCHEMES)}, or give a folder.")
        if trees is not None and not os.path.isdir(trees):
            raise InputError(f"{trees}: this is not a folder. Give --trees the folder that has each alignment's tree.")
        if trees is not None and self._cleaning.drops_taxa:
            raise InputError("--identity and --max-taxa drop sequences, so they exclude --trees. Drop one of them.")
        self._reading.check_prune(trees)
        self.class_names = list(SCHEMES.get(labels, ())) if isinstance(labels, str) else []

        def read(gene: Gene) -> Member:
            whole = gene.found.alignment
            kept, sites = self._clean(gene)
            ends = self._topology(trees, gene) if trees is not None and whole.n_taxa > 2 else None
            known = None if labels is None else self._labels(labels, gene, sites)
            # A given tree also has tips for the sequences without residues, so those are kept.
            member = self._admitted(gene, kept, _member((kept if ends is None else whole).codes[:, sites], known, ends))
            self._trained_on.add(kept, gene.name)
            return member

        return self._store(sources, read)

    def validation(self, sources: Any) -> Database:
        def read(gene: Gene) -> Member:
            kept, sites = self._clean(gene)
            if overlap := self._trained_on.overlap(kept):
                raise InputError(f"{gene.origin}: it cannot validate, since {overlap}, for training.")
            return self._admitted(gene, kept, _member(kept.codes[:, sites], None, None))

        return self._store(sources, read)

    def _clean(self, gene: Gene) -> tuple[Alignment, Ints]:
        """The whole sequences that cleaning keeps, and the sites that it keeps."""
        whole = gene.found.alignment
        rows, sites = self._cleaning.apply(whole, gene.origin)
        return Alignment(tuple(whole.names[row] for row in rows), whole.codes[rows]), sites

    def _admitted(self, gene: Gene, kept: Alignment, member: Member) -> Member:
        with located(gene.origin):
            if self._families and (overlap := self._families.overlap(kept)):
                raise InputError(f"it is redundant, since {overlap}.")
            sizes = {"cells": member.codes.size, "taxa": len(member.codes)}
            if records := [key for key, size in sizes.items() if size > self.largest.get(key, (0, member))[0]]:
                self._check_memory(member, len(self.class_names))
                self.largest |= {key: (sizes[key], member) for key in records}
        if self._families:
            self._families.add(kept, gene.name)
        return member

    def _companion(self, folder: FilePath, gene: Gene, suffixes: Sequence[str]) -> Path:
        self.paths.append(str(path := companion(folder, gene.name, gene.source, suffixes)))
        return path

    def _topology(self, folder: FilePath, gene: Gene) -> Ints:
        path = self._companion(folder, gene, _TREE_SUFFIXES)
        names = gene.found.alignment.names
        tree = with_matched_taxa(read_tree(path), names, str(path), prune=self._reading.prune)
        return to_binary(tree, names).tree.topology.ends

    def _named_labels(self, folder: FilePath, gene: Gene) -> NDArray[np.object_]:
        """Read each site's label from the folder. If a file has several chains, one table of labels covers them all."""
        path = self._companion(folder, gene, _LABEL_SUFFIXES)
        alignment, n_columns, columns, chain = gene.found
        names = parse_label_names(read_text(path), alignment.n_sites if chain is None else n_columns, str(path))
        return np.array(names, dtype=object)[slice(None) if chain is None else columns]

    def _labels(self, labels: FilePath, gene: Gene, sites: Ints) -> Ints:
        if isinstance(labels, str) and labels in SCHEMES:
            if not is_path(gene.source) or gene.source == STDIN:
                raise InputError(f"{gene.name}: only a file can tell the sites' structure. Give a folder of labels.")
            known = read_labels(gene.source, gene.found, labels)[sites]
        else:
            words = self._named_labels(labels, gene)[sites]
            spellings = {spelling_key(word): word for word in [*sorted(set(words) - {None}), *self.class_names]}
            if len(spellings) > MAX_CLASSES:
                raise too_many("classes", MAX_CLASSES, gene.origin)
            self.class_names += sorted(set(spellings.values()) - set(self.class_names))
            numbers = {spelling_key(word): number for number, word in enumerate(self.class_names)}
            known = np.array([numbers[spelling_key(word)] if word else UNKNOWN for word in words])
        if known.max() == UNKNOWN:
            raise InputError(f"{gene.origin}: no site that is kept has a label.")
        return known

    def _store(self, sources: Any, read: Callable[[Gene], Member]) -> Database:
        # Training writes no tree, so it does not matter whether other programs would cut the names.
        collection = Collection(sources, self._reading._replace(names=self._reading.names or "header"), by_chain=True)
        self.paths += collection.paths
        database = Database()
        total = hashlib.sha256()
        waiting: list[Member] = []

        def write() -> None:
            self._n_shards += 1
            database.shards.append(self._scratch / f"shard{self._n_shards}")
            total.update(write_shard(database.shards[-1], waiting))
            waiting.clear()

        for member in collection.load(read):
            database.n_alignments += 1
            database.n_sequences += len(member.codes)
            database.n_sites += member.codes.shape[1]
            database.n_labelled += np.bincount(member.labels[member.labels >= 0], minlength=MAX_CLASSES)
            database.n_cells += member.codes.size
            n_residues = sum((member.codes == state).any(axis=0) for state in range(N_STATES))
            database.n_changes += int(np.maximum(n_residues - 1, 0).sum())
            waiting.append(member)
            if sum(each.codes.size for each in waiting) >= _SHARD_CELLS:
                write()
        if waiting:
            write()
        database.digest = total.hexdigest()
        database.failures = collection.failures
        database.notes = collection.notes
        return database


def _member(codes: Codes, labels: Ints | None, ends: Ints | None) -> Member:
    """An alignment of two sequences gets a third of gaps, which changes no likelihood and allows an unrooted tree."""
    codes = np.pad(codes, ((0, max(3 - len(codes), 0)), (0, 0)), constant_values=MISSING)
    return Member(codes, *(np.array([] if array is None else array, dtype=np.int32) for array in (labels, ends)))
