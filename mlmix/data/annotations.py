"""Classes of sites by secondary structure and exposure, with the cut-offs of Le et al. (2008, section 2)."""

from __future__ import annotations

from difflib import SequenceMatcher
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING, decode
from mlmix.data.blocks import column_annotation, is_stockholm
from mlmix.data.dssp import Residue, hssp_residues, is_hssp, parse_dssp
from mlmix.data.folders import companion
from mlmix.data.labels import UNKNOWN
from mlmix.data.readers import FileAlignment
from mlmix.data.text import FilePath, name_of, read_text
from mlmix.errors import InputError

_EXPOSURES = ("buried", "exposed")
_STRUCTURES = ("extended", "helix", "other")
SCHEMES = {
    "exposure2": _EXPOSURES,
    "exposure3": ("buried", "intermediate", "highly exposed"),
    "structure": _STRUCTURES,
    "both": tuple(f"{exposure} {structure}" for exposure in _EXPOSURES for structure in _STRUCTURES),
}

_STRUCTURE_OF = {"E": 0, "H": 1} | dict.fromkeys("BCGILPST-", 2)
# A digit stands for a tenth of the range of accessibilities, and is read as its midpoint.
_ACCESSIBILITY_OF = {str(digit): 10.0 * digit + 5 for digit in range(10)} | {"B": 0.0, "E": 100.0}
# A chain is matched to a sequence by their common runs of at least this many residues.
_RUN = 5


class Annotation(NamedTuple):
    """Holds each site's secondary structure and accessibility."""

    structures: Ints  # extended, helix, other, or UNKNOWN
    accessibilities: Floats  # in percent, or NaN
    two_states: bool = False  # accessibilities tell only buried from exposed


def read_labels(path: FilePath, found: FileAlignment, scheme: str) -> Ints:
    """Read the sites' classes from the alignment's own file, or else from a DSSP file beside it."""
    text = read_text(path)
    source = name_of(path)
    (alignment, n_columns, columns, _) = found
    own = _from_residues(hssp_residues(text, source)) if is_hssp(text) else _from_stockholm(text, source, n_columns)
    if (labels := classify(own, scheme, source)[slice(None) if columns is None else columns]).max() != UNKNOWN:
        return labels
    try:
        dssp = companion(Path(path).parent, "", path, [".dssp"])
    except InputError:
        raise InputError(
            f"{source}: nothing tells the sites' {scheme.rstrip('23').replace('both', 'exposure and structure')}. "
            "Give Stockholm with SS_cons and SA_cons, HSSP with its structure, or a .dssp file of the same stem."
        ) from None
    return classify(_from_chains(parse_dssp(read_text(dssp), str(dssp)), alignment, str(dssp)), scheme, source)


def classify(annotation: Annotation, scheme: str, source: str) -> Ints:
    structures, percents, two_states = annotation
    exposures = np.where(np.isnan(percents), UNKNOWN, percents >= 10)
    if scheme == "exposure3":
        if two_states:
            raise InputError(f"{source}: SA_cons tells only buried from exposed. Use --labels exposure2.")
        return np.where(np.isnan(percents), UNKNOWN, (percents >= 8).astype(int) + (percents > 45))
    if scheme == "both":
        return np.where(np.minimum(exposures, structures) == UNKNOWN, UNKNOWN, 3 * exposures + structures)
    return structures if scheme == "structure" else exposures


def _from_stockholm(text: str, source: str, n_columns: int) -> Annotation:
    """Read the lines SS_cons and SA_cons. A file that is not Stockholm leaves every site unknown."""

    def row(feature: str) -> str:
        found = column_annotation(text, feature) if is_stockholm(text) else ""
        if found and len(found) != n_columns:
            raise InputError(
                f"{source}: {feature} has {len(found)} columns but the alignment has {n_columns}. Repair it."
            )
        # Outside ASCII, a letter can become two in upper case, which would shift the columns.
        return found.encode("ascii", "replace").decode().upper() or "." * n_columns

    structures, exposures = row("SS_cons"), row("SA_cons")
    return Annotation(
        np.array([_STRUCTURE_OF.get(letter, UNKNOWN) for letter in structures]),
        np.array([_ACCESSIBILITY_OF.get(letter, np.nan) for letter in exposures]),
        two_states=not set(exposures).isdisjoint("BE"),
    )


def _from_residues(residues: list[Residue]) -> Annotation:
    structures = np.array([_STRUCTURE_OF.get(residue.structure, 2) for residue in residues])
    percents = np.array([residue.accessibility for residue in residues])
    if not (percents > 0).any():  # the blank columns of a file that was made without a structure
        return Annotation(np.full(len(residues), UNKNOWN), np.full(len(residues), np.nan))
    return Annotation(structures, percents)


def _runs(letters: str) -> set[str]:
    return {letters[start : start + _RUN] for start in range(len(letters) - _RUN + 1)}


def _from_chains(chains: list[list[Residue]], alignment: Alignment, source: str) -> Annotation:
    """Annotate the sites by matching the chain and the sequence that are most alike.

    Either may lack residues that the other has.
    """
    spelled = ["".join(residue.letter for residue in chain) for chain in chains]
    rows = [decode(row[row != MISSING]) for row in alignment.codes]
    runs = list(map(_runs, spelled))
    shared = np.array([[len(own & other) for other in runs] for own in map(_runs, rows)])
    row, chain = np.unravel_index(shared.argmax(), shared.shape)
    blocks = SequenceMatcher(None, rows[row], spelled[chain], autojunk=False).get_matching_blocks()
    pairs = [(a + step, b + step) for a, b, size in blocks if size >= _RUN for step in range(size)]
    if len(pairs) <= min(len(rows[row]), len(spelled[chain])) / 2:
        raise InputError(f"{source}: no chain is a sequence of the alignment. Add the structure's sequence to it.")
    known = _from_residues(chains[chain])
    (in_row, in_chain) = np.transpose(pairs)
    sites = np.flatnonzero(alignment.codes[row] != MISSING)[in_row]
    annotation = Annotation(np.full(alignment.n_sites, UNKNOWN), np.full(alignment.n_sites, np.nan))
    annotation.structures[sites], annotation.accessibilities[sites] = (values[in_chain] for values in known[:2])
    return annotation
