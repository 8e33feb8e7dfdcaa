"""Reads alignments and trees from files. Formats are recognised by content."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mlmix._defaults import FORMATS
from mlmix._types import Ints
from mlmix.data import blocks
from mlmix.data.alignment import Alignment, Row, from_rows
from mlmix.data.alphabet import MISSING
from mlmix.data.dssp import hssp_chains, is_hssp, parse_hssp
from mlmix.data.excluded import Excluded, inserts_by_case, inserts_by_reference, kept_columns
from mlmix.data.fasta import is_fasta, parse_fasta
from mlmix.data.lines import count, list_names, quoted, skip_space
from mlmix.data.match_characters import resolve_matches, warn_of_dots
from mlmix.data.mega import is_mega, parse_mega
from mlmix.data.naming import check_naming, named_rows, warn_of_descriptions
from mlmix.data.newick import parse_newick, parse_newicks
from mlmix.data.nexus import is_nexus
from mlmix.data.nexus_matrix import parse_nexus_matrix
from mlmix.data.nexus_tree import parse_nexus_trees
from mlmix.data.phylip import is_phylip, parse_phylip
from mlmix.data.pir import is_pir, parse_pir
from mlmix.data.text import FilePath, fitting_in_memory, name_of, read_text
from mlmix.data.tree import NamedTree, Tree
from mlmix.errors import InputError

# The formats are tried in this order, since the later tests are the weaker ones.
_SIGNS: dict[str, Callable[[str], bool]] = {
    "nexus": is_nexus,
    "stockholm": blocks.is_stockholm,
    "hssp": is_hssp,
    "mega": is_mega,
    "pir": is_pir,
    "fasta": is_fasta,
    "phylip": is_phylip,
    "msf": blocks.is_msf,
    "clustal": blocks.is_clustal,
}
_PLAIN_PARSERS = {"clustal": blocks.parse_clustal, "msf": blocks.parse_msf, "hssp": parse_hssp, "pir": parse_pir}


class FileAlignment(NamedTuple):
    """An alignment, and which part of its file it is."""

    alignment: Alignment
    n_columns: int  # of the file
    columns: Ints | None = None  # the file's columns that the alignment has; None for all
    chain: str | None = None  # if the file has several


def read_alignment(
    path: FilePath,
    *,
    format: str | None = None,
    protein: bool = False,
    names: str = "header",
    drop_excluded: bool = False,
) -> Alignment:
    """Read a protein alignment in FASTA, PHYLIP, NEXUS, Clustal, Stockholm, MSF, MEGA, PIR, HSSP, A2M or A3M format.

    Args:
        path: The file, which may be compressed with gzip, or "-" for standard input.
        format: Settles a file that can be read in two ways, as in "a3m" or "phylip-sequential".
        protein: Read the letters as amino acids even if they look like nucleotides.
        names: Name each sequence by its whole "header", or by its "first-word".
        drop_excluded: Leave out the columns that a NEXUS file excludes, and a profile's insert columns.
    """
    return only_alignment(read_alignments(path, format, protein, names, drop_excluded), name_of(path))


def only_alignment(found: Sequence[FileAlignment], source: str) -> Alignment:
    if len(found) > 1:
        raise InputError(
            f"{source}: the file has {count(len(found), 'chain')} ({list_names([str(each.chain) for each in found])}), "
            "and each is an alignment of its own. Only `mlmix train` takes them all. Give a file with one chain."
        )
    return found[0].alignment


def read_alignments(
    path: FilePath, format: str | None, protein: bool, names: str | None, drop_excluded: bool
) -> list[FileAlignment]:
    """Read the file's alignment, or one for each chain of an HSSP file.

    Without `names`, FASTA headers with spaces draw a warning.
    """
    if format is not None and (format := str(format).lower()) not in FORMATS:
        raise InputError(f"Unknown format {quoted(format)}. Choose from {', '.join(FORMATS)}.")
    check_naming(names)
    source = name_of(path)
    with fitting_in_memory(source):
        text = read_text(path)
        kind = _kind(text, source, format)
        rows, excluded = _parse(text, source, kind, format, protein, drop_excluded)
        chains = hssp_chains(text, source) if kind == "hssp" else {}
        del text
        whole = from_rows(named_rows(rows, names, source), source, protein=protein)
    if kind == "fasta" and names is None:
        warn_of_descriptions(whole.names, source)
    if len(chains) > 1:
        return [FileAlignment(_chain_of(whole, sites), whole.n_sites, sites, chain) for chain, sites in chains.items()]
    if (columns := kept_columns(excluded, drop_excluded, source)) is None:
        return [FileAlignment(whole, whole.n_sites)]
    return [FileAlignment(Alignment(whole.names, whole.codes.take(columns, axis=1)), whole.n_sites, columns)]


def _chain_of(whole: Alignment, sites: Ints) -> Alignment:
    """Cut these sites from an alignment, and keep the sequences that have a residue among them."""
    codes = whole.codes.take(sites, axis=1)
    rows = np.flatnonzero(codes.min(axis=1) < MISSING)
    return Alignment(tuple(whole.names[row] for row in rows), codes[rows])


def _kind(text: str, source: str, chosen: str | None) -> str:
    """Return the name of the parser that the text needs."""
    if chosen == "paml":
        return "fasta" if is_fasta(text) else "clustal" if blocks.is_clustal(text) else "phylip"
    if chosen:
        return "fasta" if chosen in ("a2m", "a3m") else chosen.partition("-")[0]
    if kind := next((name for name, shows in _SIGNS.items() if shows(text)), None):
        return kind
    first = skip_space(text)
    start = text[first : first + 30].partition("\n")[0]
    if start.startswith("("):
        raise InputError(f"{source}: this looks like a tree, not an alignment. Give the file of sequences.")
    raise InputError(
        f"{source}: the file starts with {start!r}, so it is not FASTA, PHYLIP, NEXUS, Clustal, Stockholm, MSF, MEGA "
        "or PIR. Convert it to one of them, or name its format with --format."
    )


def _parse(
    text: str, source: str, kind: str, chosen: str | None, protein: bool, drop_excluded: bool
) -> tuple[list[Row], Excluded | None]:
    if kind == "nexus":
        return parse_nexus_matrix(text, source, protein, drop_excluded)
    if kind == "mega":
        return parse_mega(text, source, protein), None
    if kind == "stockholm":
        rows = blocks.parse_stockholm(text, source)
        return rows, inserts_by_reference(blocks.column_annotation(text, "RF"), rows)
    if kind == "phylip":
        rows = parse_phylip(text, source, chosen or "")
    elif kind == "fasta":
        rows = parse_fasta(text, source, "fasta" if chosen == "paml" else chosen)
    else:
        rows = _PLAIN_PARSERS[kind](text, source)
    if chosen == "paml" and rows:
        return resolve_matches(rows, ".", source), None
    # With --format fasta, the user has said that every letter counts.
    inserts = inserts_by_case(rows) if kind == "fasta" and (chosen != "fasta" or drop_excluded) else None
    if not chosen and not inserts and kind in ("phylip", "fasta", "clustal"):
        warn_of_dots(rows, source)
    return rows, inserts


def read_tree(path: FilePath) -> Tree:
    """Read one tree in Newick or NEXUS format. The file may be compressed with gzip, or "-" for standard input."""
    source = name_of(path)
    with fitting_in_memory(source):
        text = read_text(path)
        return parse_nexus_trees(text, source, one=True)[0].tree if is_nexus(text) else parse_newick(text, source)


def read_trees(path: FilePath) -> list[Tree]:
    return [each.tree for each in read_named_trees(path)]


def read_named_trees(path: FilePath) -> list[NamedTree]:
    source = name_of(path)
    with fitting_in_memory(source):
        text = read_text(path)
        return parse_nexus_trees(text, source, one=False) if is_nexus(text) else parse_newicks(text, source)
