"""Which columns of an alignment are in contact, from a structure or from a list."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlmix._types import Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING, STATES, decode
from mlmix.data.contact_list import parse_contact_list
from mlmix.data.lines import count, list_names, quoted
from mlmix.data.structure import Residue, find_contacts, has_side_chains, is_structure, parse_chains
from mlmix.data.text import FilePath, name_of, read_text
from mlmix.errors import InputError, warn

# These are the Karlin-Altschul parameters of local alignments under BLOSUM62 with gaps that cost 11 + length
# (Altschul et al. 1997).
_LAMBDA, _K = 0.267, 0.041
# A chain is refused if a match as good as its best is expected by chance more often than this.
_MOST_CHANCE = 1e-5
# A short peptide cannot match significantly, so it passes if this proportion of it is identical.
_NEARLY_ALL = 0.9
# A match of lower identity draws a warning.
_LOW_IDENTITY = 0.4
# A local alignment drops ends that differ. Ends up to this long are put back.
_LONGEST_END = 5
# A local alignment also drops what lies beyond a long insertion. That is put back if the chance of its match is below
# this.
_MOST_CHANCE_OF_END = 0.01


@dataclass(frozen=True, eq=False)
class ContactMap:
    """Holds the pairs of columns in contact. The other fields are None if they came from a list, not a structure."""

    pairs: Ints  # (contacts, 2): columns from 0, the lower first
    chain: str | None = None
    taxon: str | None = None  # the taxon whose sequence is nearest to the chain
    identity: float | None = None  # between the chain and that sequence, among the mapped residues
    numbers: Sequence[str] | None = None  # of the residue in each column; empty where there is none
    letters: str | None = None  # of the residue in each column; a dash where there is none


def describe_contacts(fields: Mapping[str, Any]) -> str:
    """Describe a contact map in a phrase, given the fields of a `ContactMap`."""
    if fields["chain"] is None:
        return f"{count(len(fields['pairs']), 'contact')} from a list"
    chain = f"chain {fields['chain']}" if fields["chain"] else "the unnamed chain"
    numbers = fields["numbers"]
    return (
        f"{count(len(fields['pairs']), 'contact')} from {chain}, which has a residue in {sum(map(bool, numbers))} of "
        f"{len(numbers)} columns, and is {fields['identity']:.0%} identical to {fields['taxon']}"
    )


class _Match(NamedTuple):
    score: float
    chain: str
    taxon: int


def structure_file(text: FilePath) -> tuple[FilePath, str | None]:
    """Split FILE:CHAIN into the path and the chain."""
    path, colon, chain = os.fspath(text).rpartition(":")
    return (path, chain.strip()) if colon and os.path.isfile(path) and not os.path.exists(text) else (text, None)


def _chains(text: str, name: str, wanted: str | None) -> dict[str, list[Residue]]:
    chains = parse_chains(text, name)
    if wanted is not None and wanted not in chains:
        raise InputError(f"{name} has no protein chain {quoted(wanted)}. It has {list_names(list(chains))}.")
    return chains if wanted is None else {wanted: chains[wanted]}


def read_contacts(source: FilePath, rules: Sequence[str], alignment: Alignment | int | None) -> list[ContactMap]:
    """Read a contact map for each rule.

    Without an alignment, the columns are the chain's residues, and `alignment` may give their number.
    """
    path, wanted = structure_file(source)
    name = name_of(path)
    text = read_text(path)
    n_sites = alignment.n_sites if isinstance(alignment, Alignment) else alignment
    if not is_structure(text):
        if wanted is not None or n_sites is None:
            cure = "give --sites" if wanted is None else f"leave out :{wanted}"
            raise InputError(f"{name} is not a PDB or mmCIF file. If it is a list of contacts, {cure}.")
        return [ContactMap(parse_contact_list(text, name, n_sites))] * len(rules)
    chains = _chains(text, name, wanted)
    if isinstance(alignment, Alignment):
        chain, columns, found = _place(chains, alignment, name)
    else:
        chain = max(chains, key=lambda each: len(chains[each]))
        columns = np.arange(len(chains[chain]))
        found = {}
        if n_sites not in (None, len(columns)):
            raise InputError(f"{name}: chain {quoted(chain)} has {len(columns)} residues. Leave out --sites.")
    residues = dict(zip(columns.tolist(), chains[chain], strict=True))
    held = [residues.get(column) for column in range(n_sites or len(columns))]
    found["numbers"] = [each.number if each else "" for each in held]
    found["letters"] = "".join(each.letter if each else "-" for each in held)
    if not has_side_chains(chains[chain]):
        raise InputError(f"{name}: chain {quoted(chain)} has few side chains or none. Give a structure with all atoms.")
    maps = [columns[find_contacts(chains[chain], rule)] for rule in rules]
    maps = [pairs[pairs.min(axis=1) >= 0] for pairs in maps]
    if not all(map(len, maps)):
        raise InputError(f"{name}: no residues of chain {quoted(chain)} that have a column are in contact.")
    return [ContactMap(pairs, chain, **found) for pairs in maps]


def _aligner() -> Any:
    from Bio.Align import PairwiseAligner, substitution_matrices

    matrix = substitution_matrices.load("BLOSUM62").select(STATES + "X")
    matrix["X", :] = matrix[:, "X"] = 0
    return PairwiseAligner(mode="local", substitution_matrix=matrix, open_gap_score=-12, extend_gap_score=-1)


def _spelled(chain: Sequence[Residue]) -> str:
    """Spell a chain's sequence, with an X for each residue without coordinates so that the others keep their places."""
    letters = {each.place: each.letter for each in chain}
    return "".join(letters.get(at, "X") for at in range(1, chain[-1].place + 1))


def _place(chains: dict[str, list[Residue]], alignment: Alignment, name: str) -> tuple[str, Ints, dict[str, Any]]:
    """Map the chain that fits the alignment best onto its columns.

    Return the chain, the column of each of its residues or -1, and the nearest taxon with its identity.
    """
    aligner = _aligner()
    filled = [np.flatnonzero(row != MISSING) for row in alignment.codes]
    rows = [re.sub("[BZJ]", "X", decode(row[kept])) for row, kept in zip(alignment.codes, filled, strict=True)]
    spellings = {_spelled(residues): chain for chain, residues in reversed(chains.items())}
    matches = [
        _Match(aligner.score(spelling, row), chain, taxon)
        for chain in chains
        for spelling in [_spelled(chains[chain])]
        for taxon, row in enumerate(rows)
        if row and spellings[spelling] == chain
    ]
    best = max(matches, key=lambda match: match.score)
    residues = chains[best.chain]
    row = rows[best.taxon]
    spelling = _spelled(residues)
    partners = _partners(aligner, spelling, row) if best.score > 0 else {}
    n_same = sum(spelling[at] == row[other] for at, other in partners.items())
    chance = _chance(best.score, sum(map(len, spellings)), sum(map(len, rows)))
    if chance > _MOST_CHANCE and n_same < _NEARLY_ALL * max(len(residues), len(row)):
        raise InputError(
            f"{name} is a structure of another protein: no chain is more like a sequence of the alignment than chance "
            "would make it. Give a structure of a homologue."
        )
    columns = np.array([filled[best.taxon][partners[at]] if (at := r.place - 1) in partners else -1 for r in residues])
    n_mapped = np.count_nonzero(columns >= 0)
    taxon = alignment.names[best.taxon]
    identity = float(np.mean([r.letter == row[partners[r.place - 1]] for r in residues if r.place - 1 in partners]))
    ends = (
        min(min(partners), min(partners.values())),
        min(len(spelling) - max(partners), len(row) - max(partners.values())),
    )
    if identity < _LOW_IDENTITY or 2 * n_mapped < len(row) or max(ends) > 2 * _LONGEST_END:
        warn(
            f"Chain {quoted(best.chain)} of {name} covers {n_mapped} of the {len(row)} residues of {quoted(taxon)}"
            f", its nearest sequence, with {identity:.0%} identity. Check the mapping."
        )
    return best.chain, columns, {"taxon": taxon, "identity": identity}


def _chance(score: float, size: int, other_size: int) -> float:
    return _K * size * other_size * math.exp(-_LAMBDA * score)


def _partners(aligner: Any, first: str, second: str) -> dict[int, int]:
    """Align two sequences, and map positions in the first to positions in the second."""
    own, other = aligner.align(first, second)[0].aligned.tolist()
    found = {a: b for x, y in zip(own, other, strict=True) for a, b in zip(range(*x), range(*y), strict=True)}
    for start, offset, left, right in (
        (0, 0, first[: own[0][0]], second[: other[0][0]]),
        (own[-1][1], other[-1][1], first[own[-1][1] :], second[other[-1][1] :]),
    ):
        if (room := min(len(left), len(right))) <= _LONGEST_END:
            shifts = (start, offset) if start else (len(left) - room, len(right) - room)
            found |= {shifts[0] + n: shifts[1] + n for n in range(room)}
        elif _chance(aligner.score(left, right), len(left), len(right)) < _MOST_CHANCE_OF_END:
            found |= {start + a: offset + b for a, b in _partners(aligner, left, right).items()}
    return found
