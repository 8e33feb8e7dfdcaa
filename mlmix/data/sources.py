"""Converts whatever users hand over to an Alignment, a Tree or site labels.

Biopython's objects are recognised by their attributes, so that users without them do not wait for its import.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from mlmix._types import Ints
from mlmix.data.alignment import Alignment, Row, from_rows
from mlmix.data.labels import parse_site_labels, resolve_site_labels
from mlmix.data.naming import check_naming, chosen_names
from mlmix.data.newick import parse_newick, parse_newicks
from mlmix.data.readers import FileAlignment, only_alignment, read_alignments, read_named_trees, read_tree
from mlmix.data.text import FilePath, name_of, read_text
from mlmix.data.tree import NamedTree, Tree, check_tip_names
from mlmix.errors import InputError

if TYPE_CHECKING:
    from Bio import Align, Phylo

AlignmentSource: TypeAlias = "FilePath | Alignment | Mapping[str, str] | Align.MultipleSeqAlignment | Align.Alignment"
TreeSource: TypeAlias = "FilePath | Tree | Phylo.BaseTree.Tree | Phylo.BaseTree.Clade"
TreesSource: TypeAlias = "TreeSource | Iterable[TreeSource] | Mapping[str, TreeSource]"
LabelSource: TypeAlias = "FilePath | Sequence[str | int | None]"


class Reading(NamedTuple):
    """How alignments are read, and whether trees lose the tips that an alignment lacks."""

    format: str | None = None
    protein: bool = False
    names: str | None = None  # None acts as "header", with a warning if other programs would cut the names
    drop_excluded: bool = False
    prune: bool = False

    def check_prune(self, *trees: object) -> None:
        """Refuse --prune if none of the command's trees is given."""
        if self.prune and all(tree is None for tree in trees):
            raise InputError("--prune drops tips from a tree that you give, but there is none. Leave it out.")


def as_alignment(source: AlignmentSource, reading: Reading) -> Alignment:
    return only_alignment(as_alignments(source, reading), source_name(source, "alignment"))


def as_alignments(source: AlignmentSource, reading: Reading) -> list[FileAlignment]:
    """Return a list of one alignment, or of one for each chain of an HSSP file."""
    if isinstance(source, str | os.PathLike):
        return read_alignments(source, reading.format, reading.protein, reading.names, reading.drop_excluded)
    if reading.format is not None:
        raise InputError("A format applies only to an alignment that is read from a file. Leave it out.")
    if reading.drop_excluded:
        raise InputError("Only a file can mark columns as excluded. Give drop_excluded to read_alignment instead.")
    check_naming(reading.names)
    if isinstance(source, Alignment):
        alignment = source
        if alignment.alphabet.is_recoded:
            raise InputError(
                f"This alignment is recoded as {alignment.alphabet.name}, and its likelihoods cannot be compared with "
                "those of amino acids. Give the original one, and `recode` where the function takes it."
            )
    elif isinstance(source, Mapping):
        alignment = Alignment.from_sequences(source, protein=reading.protein)
    else:
        alignment = from_rows(_biopython_rows(source), "alignment", protein=reading.protein)
    if reading.names == "first-word":
        alignment = Alignment(tuple(chosen_names(alignment.names, reading.names, "alignment")), alignment.codes)
    return [FileAlignment(alignment, alignment.n_sites)]


def as_tree(source: TreeSource) -> Tree:
    if isinstance(source, Tree):
        return source
    if _is_newick(source):
        return parse_newick(str(source))
    if isinstance(source, str | os.PathLike):
        return read_tree(source)
    if hasattr(getattr(source, "root", None), "clades"):
        return _biopython_tree(source.root)
    raise TypeError(f"A tree must be a path, a Newick string or a tree object, not {type(source).__name__}.")


def as_named_trees(source: TreesSource, role: str) -> list[NamedTree]:
    """Return the trees of a file, a string, a list or a mapping from names. Messages call a string by its `role`."""
    if isinstance(source, str | os.PathLike):
        trees = parse_newicks(str(source), role) if _is_newick(source) else read_named_trees(source)
    elif isinstance(source, Mapping):
        trees = [NamedTree(str(name), as_tree(each)) for name, each in source.items()]
    else:
        listed: Iterable[Any] = source if isinstance(source, Iterable) and not hasattr(source, "root") else [source]
        trees = [NamedTree(_biopython_name(each), as_tree(each)) for each in listed]
    return [NamedTree(_on_one_line(name), tree) for name, tree in trees]


def as_site_labels(source: LabelSource, class_names: Sequence[str], n_sites: int) -> Ints:
    if isinstance(source, str | os.PathLike):
        return parse_site_labels(read_text(source), class_names, n_sites, name_of(source))
    return resolve_site_labels(source, class_names, n_sites)


def source_name(source: object, otherwise: str) -> str:
    """Return what messages call an input: its path if it has one, or else `otherwise`."""
    return name_of(source) if isinstance(source, str | os.PathLike) and not _is_newick(source) else otherwise


def _on_one_line(name: str) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in name).split())


def _is_newick(source: object) -> bool:
    return isinstance(source, str) and source.lstrip().startswith(("(", "[")) and not os.path.exists(source)


def _biopython_rows(source: Any) -> list[Row]:
    if hasattr(source, "coordinates"):
        # The records of a Bio.Align.Alignment lack the gaps, which only indexing puts in.
        return [Row(_identifier(record), source[index]) for index, record in enumerate(source.sequences)]
    records: list[Any] = list(source) if isinstance(source, Iterable) else [None]
    if not all(hasattr(record, "seq") for record in records):
        raise TypeError(
            "An alignment must be a path, a mapping of names to sequences or an alignment object, "
            f"not {type(source).__name__}."
        )
    return [Row(_identifier(record), str(record.seq)) for record in records]


def _identifier(record: object) -> str:
    return getattr(record, "id", None) or ""


def _biopython_name(source: Any) -> str:
    return (source.name or "") if hasattr(source, "clade") else ""


def _biopython_tree(root: Any) -> Tree:
    clades: list[Any] = []
    parents = []
    pending = [(root, -1)]
    while pending:
        clade, parent = pending.pop()
        pending += [(child, len(clades)) for child in clade.clades]
        clades.append(clade)
        parents.append(parent)
    # Nodes were met parent first and right to left, which is postorder backwards.
    tree = Tree(
        np.array([-1 if parent < 0 else len(clades) - 1 - parent for parent in reversed(parents)]),
        np.array([math.nan if c.branch_length is None else float(c.branch_length) for c in reversed(clades)]),
        tuple(clade.name or "" for clade in reversed(clades)),
    )
    check_tip_names(tree.tip_names, "tree")
    return tree
