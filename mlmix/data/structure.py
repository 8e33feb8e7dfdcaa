"""The protein chains of a PDB or mmCIF file, and the contacts within one."""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.data.alphabet import STATES
from mlmix.data.lines import place
from mlmix.errors import InputError

_MMCIF = re.compile(r"^\s*_atom_site\.", re.MULTILINE)
_PDB = re.compile("^(ATOM[ \xa0]{2}|HETATM)", re.MULTILINE)
_SHIFTED_ATOM = re.compile(r"^(?!REMARK).{1,10}(?:ATOM |HETATM) *[0-9]+ .{40}", re.MULTILINE)
_ATOMS = "_atom_site."
_MMCIF_DEFAULTS = {
    "label_alt_id": ".",
    "pdbx_PDB_ins_code": "?",
    "occupancy": "1",
    "B_iso_or_equiv": "0",
    "pdbx_PDB_model_num": "1",
}
_WATERS = frozenset({"HOH", "DOD", "H2O", "WAT", "SOL", "TIP", "TIP3", "TIP4", "SPC"})
_BACKBONE = "N", "CA", "C", "O", "OXT"
# These are the greatest distances in angstroms between the alpha carbons of neighbours, and across a peptide bond.
_LONGEST_LINK, _LONGEST_BOND = 4.3, 1.8
_MOST_MISSING = 100


class Rule(NamedTuple):
    """Residues are in contact within `distance` angstroms, unless they are at most `neighbours` places apart."""

    distance: float
    neighbours: int


# Distances are between any heavy atoms (Bastolla et al. 2001), or between the centres of side chains (Miyazawa &
# Jernigan 1985).
RULES = {"atoms": Rule(4.5, 2), "centres": Rule(6.5, 1)}


class Residue(NamedTuple):
    letter: str  # X if it is not known
    number: str  # with its insertion code
    place: int  # in the chain, counting those that have no coordinates
    atoms: Floats
    centre: Floats  # of the side chain; the alpha carbon if that has no atoms


def is_structure(text: str) -> bool:
    return bool(_PDB.search(text) or _MMCIF.search(text))


def parse_chains(text: str, name: str) -> dict[str, list[Residue]]:
    """Read the protein chains of the first model. An atom with alternate locations takes its most occupied one."""
    from Bio.PDB.MMCIFParser import MMCIFParser
    from Bio.PDB.PDBExceptions import PDBConstructionException
    from Bio.PDB.PDBParser import PDBParser

    text = text.replace("\xa0", " ")  # text copied from a web page has no-break spaces
    kind, parser = ("mmCIF", MMCIFParser) if _MMCIF.search(text) else ("PDB", PDBParser)
    if kind == "PDB" and (shifted := _SHIFTED_ATOM.search(text)):
        line = place(name, text.count("\n", 0, shifted.start()) + 1)
        raise InputError(f"{line}: this atom does not start in the first column, as PDB requires. Correct the line.")
    try:
        text = _completed_mmcif(text.lstrip()) if kind == "mmCIF" else "".join(_coordinate_records(text))
        model = next(iter(parser(QUIET=True).get_structure("", io.StringIO(text)) if text else ()), ())
    except (PDBConstructionException, ArithmeticError, ValueError, LookupError, TypeError) as error:
        reason = textwrap.shorten(str(error), 150, placeholder="...")
        raise InputError(f"{name}: cannot read this as {kind} ({reason}). Download or save it again.") from None
    chains = {chain.id.strip(): residues for chain in model if (residues := list(_residues(_linked(chain))))}
    if not chains:
        raise InputError(f"{name} has no protein chain. Give a structure with the coordinates of amino acids.")
    if not all(np.isfinite(residue.atoms).all() for chain in chains.values() for residue in chain):
        raise InputError(f"{name}: a coordinate is not a finite number. Download or save it again.")
    return chains


def _completed_mmcif(text: str) -> str:
    """Rewrite the table of atoms with every column that Biopython insists on, most of which are optional in mmCIF."""
    from Bio.PDB.MMCIF2Dict import MMCIF2Dict
    from Bio.PDB.mmcifio import MMCIFIO

    items = MMCIF2Dict(io.StringIO(text)).items()
    columns = {key.removeprefix(_ATOMS): cells for key, cells in items if key.startswith(_ATOMS)}
    n_atoms = len(columns["Cartn_x"])
    for kind in "atom_id", "comp_id", "asym_id", "seq_id":
        if given := columns.get(f"label_{kind}") or columns.get(f"auth_{kind}"):
            columns = {f"label_{kind}": given, f"auth_{kind}": given} | columns
    # Only the residues of a polymer have a place in its sequence.
    groups = ["HETATM" if number == "." else "ATOM" for number in columns["label_seq_id"]]
    columns = {"group_PDB": groups, "id": [str(n + 1) for n in range(n_atoms)]} | columns
    for name, default in _MMCIF_DEFAULTS.items():
        columns[name] = [default if cell in ("?", ".") else cell for cell in columns.get(name, "?" * n_atoms)]
    writer = MMCIFIO()
    written = io.StringIO()
    writer.set_dict({"data_": "structure"} | {_ATOMS + name: cells for name, cells in columns.items()})
    writer.save(written)
    return written.getvalue()


def _is_solvent(line: str) -> bool:
    """Whether a line holds water, or another small molecule whose number has overflowed its four columns."""
    has_overflowed = not re.fullmatch(r" *-?[0-9]+ *", line[22:26]) or line[26].isdigit()
    return line[17:21].strip() in _WATERS or (has_overflowed and line.startswith("HETATM"))


def _coordinate_records(text: str) -> Iterator[str]:
    """Yield only the records of coordinates, mended for Biopython.

    It fails on damaged headers and blank occupancies, and would merge unnamed chains.
    """
    lines = [line.ljust(80) for line in text.splitlines() if line.startswith(("ATOM  ", "HETATM", "MODEL ", "ENDMDL"))]
    lines = [line for line in lines if not _is_solvent(line)]
    spare = (each for each in "23456789" if each not in {line[21] for line in lines})
    unnamed = " "
    last = -math.inf
    for line in lines:
        if line.startswith(("ATOM", "HETATM")):
            if line[21] == " " and line.startswith("ATOM"):
                number = int(line[22:26])
                if number < last:
                    unnamed = next(spare, unnamed)
                last = number
            chain = line[21].strip() or unnamed
            occupancy = line[54:60] if line[54:60].strip() else "  1.00"
            line = line[:21] + chain + line[22:54] + occupancy + line[60:]
        yield line + "\n"


def _are_linked(first: Any, second: Any) -> bool:
    return bool(first["CA"] - second["CA"] < _LONGEST_LINK)


def _places_between(first: Any, second: Any) -> int:
    """Return how many places apart two consecutive residues are in the chain.

    Their numbers alone do not tell, since these may skip where the chain is whole and run on where it is broken.
    """
    if (skipped := second.id[1] - first.id[1]) <= 1:
        return 1 if _are_linked(first, second) else 2
    bonded = "C" in first and "N" in second and first["C"] - second["N"] < _LONGEST_BOND
    return 1 if bonded else int(min(skipped, _MOST_MISSING))


def _linked(chain: Any) -> list[Any]:
    """List a chain's residues. A hetero residue counts if it is linked in, as a modified one is and a ligand is not."""
    candidates = [each for each in chain if "CA" in each and each.get_resname().strip() != "CA"]
    found = [each for each in candidates if each.id[0] == " "]
    # Some files list modified residues after the chain, or as the alternative to a standard residue.
    for each in candidates:
        if each.id[0] != " " and each.id[1:] not in (numbers := [other.id[1:] for other in found]):
            before = [(number, n + 1) for n, number in enumerate(numbers) if number < each.id[1:]]
            found.insert(max(before)[1] if before else 0, each)
    links = [False, *(_are_linked(*pair) for pair in pairwise(found)), False]
    return [each for n, each in enumerate(found) if each.id[0] == " " or links[n] or links[n + 1]]


def _residues(found: Sequence[Any]) -> Iterator[Residue]:
    from Bio.Data.PDBData import protein_letters_3to1_extended as letters

    # The names that force fields give to protonation states.
    letters = letters | dict.fromkeys(("HID", "HIE", "HIP", "HSD", "HSE", "HSP"), "H") | {"CYX": "C", "ASH": "D"}
    place = 0
    for before, each in zip([None, *found], found, strict=False):
        _, number, code = each.id
        place += 1 if before is None else _places_between(before, each)
        heavy = {atom.id: atom.coord for atom in each if atom.element not in ("H", "D")}
        side = [point for atom, point in heavy.items() if atom not in _BACKBONE] or [each["CA"].coord]
        letter = letters.get(each.get_resname(), "X")
        atoms = np.array(list(heavy.values()) or side, float)
        centre = np.mean(side, axis=0, dtype=float)
        yield Residue(letter if letter in STATES else "X", f"{number}{code.strip()}", place, atoms, centre)


def has_side_chains(chain: Sequence[Residue]) -> bool:
    """Whether at least half of the residues that should have atoms beyond the beta carbon do have them."""
    whole = [len(each.atoms) > 5 for each in chain if each.letter not in "GA"]
    return 2 * sum(whole) >= len(whole)


def find_contacts(chain: Sequence[Residue], rule: str) -> Ints:
    """Return the pairs (contacts, 2) of indices into the chain that are in contact, with the lower first."""
    from scipy.spatial import KDTree

    points = [each.atoms if rule == "atoms" else each.centre[None] for each in chain]
    owners = np.repeat(np.arange(len(chain)), list(map(len, points)))
    pairs = np.unique(
        owners[KDTree(np.vstack(points)).query_pairs(RULES[rule].distance, output_type="ndarray")], axis=0
    )
    places = np.array([each.place for each in chain])[pairs]
    return np.asarray(pairs[places[:, 1] - places[:, 0] > RULES[rule].neighbours])
