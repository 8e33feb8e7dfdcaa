"""Files to alignments and trees. Formats are recognised by content."""

from __future__ import annotations

from collections.abc import Callable

from mlmix._defaults import FORMATS
from mlmix.data import blocks
from mlmix.data.alignment import Alignment, Row, from_rows
from mlmix.data.dssp import is_hssp, parse_hssp
from mlmix.data.fasta import is_fasta, parse_fasta
from mlmix.data.lines import quoted, skip_space
from mlmix.data.newick import parse_newick, parse_newicks
from mlmix.data.nexus import is_nexus
from mlmix.data.nexus_matrix import parse_nexus_matrix
from mlmix.data.nexus_tree import parse_nexus_trees
from mlmix.data.phylip import is_phylip, parse_phylip
from mlmix.data.text import FilePath, fitting_in_memory, name_of, read_text
from mlmix.data.tree import Tree
from mlmix.errors import InputError

# In order, since the later signs are the weaker ones.
_SIGNS: dict[str, Callable[[str], bool]] = {
    "nexus": is_nexus,
    "stockholm": blocks.is_stockholm,
    "hssp": is_hssp,
    "fasta": is_fasta,
    "phylip": is_phylip,
    "msf": blocks.is_msf,
    "clustal": blocks.is_clustal,
}
_BLOCK_PARSERS = {
    "clustal": blocks.parse_clustal,
    "stockholm": blocks.parse_stockholm,
    "msf": blocks.parse_msf,
    "hssp": parse_hssp,
}


def read_alignment(path: FilePath, *, format: str | None = None, protein: bool = False) -> Alignment:
    """Read a protein alignment in FASTA, PHYLIP, NEXUS, Clustal, Stockholm, MSF, HSSP, A2M or A3M format.

    Args:
        path: The file, which may be compressed with gzip, or "-" for standard input.
        format: Settles a file that can be read in two ways, as in "a3m" or "phylip-sequential".
        protein: Read the letters as amino acids even if they look like nucleotides.
    """
    if format is not None and (format := str(format).lower()) not in FORMATS:
        raise InputError(f"Unknown format {quoted(format)}. Choose from {', '.join(FORMATS)}.")
    source = name_of(path)
    with fitting_in_memory(source):
        return from_rows(_rows(read_text(path), source, format, protein), source, protein=protein)


def _rows(text: str, source: str, chosen: str | None, protein: bool) -> list[Row]:
    format = chosen or _recognise(text, source)
    if format in ("fasta", "a2m", "a3m"):
        return parse_fasta(text, source, chosen)
    if format == "nexus":
        return parse_nexus_matrix(text, source, protein)
    if format in _BLOCK_PARSERS:
        return _BLOCK_PARSERS[format](text, source)
    return parse_phylip(text, source, chosen or "")


def _recognise(text: str, source: str) -> str:
    if format := next((name for name, shows in _SIGNS.items() if shows(text)), None):
        return format
    first = skip_space(text)
    start = text[first : first + 30].partition("\n")[0]
    if start.startswith("("):
        raise InputError(f"{source}: this looks like a tree, not an alignment. Give the file of sequences.")
    raise InputError(
        f"{source}: the file starts with {start!r}, so it is not FASTA, PHYLIP, NEXUS, Clustal, Stockholm or MSF. "
        "Convert it to one of them, or name its format with --format."
    )


def read_tree(path: FilePath) -> Tree:
    """Read one tree in Newick or NEXUS format. The file may be compressed with gzip, or "-" for standard input."""
    source = name_of(path)
    with fitting_in_memory(source):
        text = read_text(path)
        return parse_nexus_trees(text, source, one=True)[0] if is_nexus(text) else parse_newick(text, source)


def read_trees(path: FilePath) -> list[Tree]:
    source = name_of(path)
    with fitting_in_memory(source):
        text = read_text(path)
        return parse_nexus_trees(text, source, one=False) if is_nexus(text) else parse_newicks(text, source)
