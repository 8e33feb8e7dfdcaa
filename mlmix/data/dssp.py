"""DSSP files (Kabsch & Sander 1983), and HSSP alignments, whose lines start with DSSP's (Sander & Schneider 1991)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import dropwhile, groupby, islice
from typing import NamedTuple

import numpy as np

from mlmix._types import Ints
from mlmix.data.alignment import Row
from mlmix.data.alphabet import STATES
from mlmix.data.limits import check_size
from mlmix.data.lines import Line, filled_lines, place
from mlmix.errors import InputError

# The most surface that each residue can show, in square angstroms (Rost & Sander 1994).
_AREAS = (106, 248, 157, 163, 135, 198, 194, 84, 184, 169, 164, 205, 188, 197, 136, 130, 142, 227, 222, 142)
MOST_AREA = dict(zip(STATES, _AREAS, strict=True))

_HSSP = re.compile(r"\s*HSSP\s+HOMOLOGY")
_PROTEIN = re.compile(r"\s*\d+ : (\S+)")
_FIRST_COLUMN, _BLOCK_WIDTH = 51, 70


class Residue(NamedTuple):
    chain: str
    letter: str
    structure: str  # a dash for none
    accessibility: float  # in percent; NaN for an unknown residue


def _residue(line: Line, shift: int, source: str) -> Residue | None:
    """Read one line of DSSP's table, or return None if it marks a break in the chain."""
    text = line.text[shift:]
    if text[13:14] == "!":
        return None
    if not (text[13:14].isalpha() and re.fullmatch(r" *[0-9]+", text[34:38]) and len(text) >= 38):
        raise InputError(f"{place(source, line.number)}: this is not a residue in DSSP's columns. Restore the file.")
    letter = text[13] if text[13].isupper() else "C"  # lower case pairs the cysteines of a bridge
    return Residue(
        text[11], letter, text[16].replace(" ", "-"), 100 * int(text[34:38]) / MOST_AREA.get(letter, float("nan"))
    )


def parse_dssp(text: str, source: str) -> list[list[Residue]]:
    """Return the residues of each chain in a DSSP file."""
    lines = islice(dropwhile(lambda line: "#  RESIDUE AA" not in line.text, filled_lines(text)), 1, None)
    residues = [residue for line in lines if (residue := _residue(line, 0, source))]
    if not residues:
        raise InputError(f"{source}: there is no table of residues. Write it with mkdssp --output-format dssp.")
    return [list(chain) for _, chain in groupby(residues, lambda residue: residue.chain)]


def is_hssp(text: str) -> bool:
    return _HSSP.match(text) is not None


def _sections(text: str, source: str, title: str) -> Iterator[list[Line]]:
    """Yield the lines of each section with this title, without the line that names its columns."""
    lines: list[Line] | None = None
    for line in filled_lines(text):
        if line.text.startswith(("##", "//")):
            if lines:
                yield lines[1:]
            lines = [] if line.text.startswith(f"## {title}") else None
        elif lines is not None:
            lines.append(line)
    if lines is not None:
        raise InputError(f"{source}: the HSSP file ends within a section. Check that it is complete.")


def hssp_residues(text: str, source: str) -> list[Residue]:
    """Return the residues of the protein whose structure is known. They are the alignment's sites."""
    lines = next(_sections(text, source, "ALIGNMENTS"), [])
    if residues := [residue for line in lines if (residue := _residue(line, 1, source))]:
        return residues
    raise InputError(
        f"{source}: the HSSP file has no section '## ALIGNMENTS' with residues. Check that it is complete."
    )


def hssp_chains(text: str, source: str) -> dict[str, Ints]:
    """Return the sites of each chain. A break, where residues have no coordinates, does not end a chain."""
    chains = np.array([residue.chain for residue in hssp_residues(text, source)])
    return {chain: np.flatnonzero(chains == chain) for chain in dict.fromkeys(chains.tolist())}


def parse_hssp(text: str, source: str) -> list[Row]:
    """Parse an HSSP alignment. The protein of known structure comes first, and HSSP omits the others' insertions."""
    first = "".join(residue.letter for residue in hssp_residues(text, source))
    sequences: list[str] = []
    for lines in _sections(text, source, "ALIGNMENTS"):
        sites = [
            line.text[_FIRST_COLUMN:][:_BLOCK_WIDTH].ljust(_BLOCK_WIDTH) for line in lines if line.text[14:15] != "!"
        ]
        if len(sites) != len(first):
            raise InputError(f"{source}: the blocks of the HSSP file differ in length. Check that it is complete.")
        columns = map("".join, zip(*sites, strict=True))
        sequences += [column.upper().replace(" ", "-") for column in columns if not column.isspace()]
        check_size(len(sequences) + 1, len(first), source)
    listed = [
        found[1] for line in next(_sections(text, source, "PROTEINS"), []) if (found := _PROTEIN.match(line.text))
    ]
    own = found[1] if (found := re.search(r"(?m)^PDBID +(\S+)", text)) else "query"
    names = [own, *(listed if len(listed) == len(sequences) else (f"{own}_{n + 1}" for n in range(len(sequences))))]
    # A protein that matches in several places is listed for each.
    uses = Counter(names)
    names = [name if uses[name] == 1 or not number else f"{name}/{number}" for number, name in enumerate(names)]
    return [Row(name, sequence) for name, sequence in zip(names, [first, *sequences], strict=True)]
