"""The schemes of --recode, which put the amino acids in groups."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import AMINO_ACIDS, N_STATES, STATES, Alphabet
from mlmix.data.lines import quoted
from mlmix.errors import InputError

Scheme = str | Sequence[str]

# The recoded alignment's file.
RECODED = ".recoded.fasta"

_SUSKO = "Susko & Roger 2007, Molecular Biology and Evolution 24:2139-2150"
_HRDY = "Hrdy et al. 2004, Nature 432:618-622"
_KOSIOL = "Kosiol, Goldman & Buttimore 2004, Journal of Theoretical Biology 228:97-106"
_PUBLISHED = {
    "SR4": ("AGNPST CHWY DEKQR FILMV", _SUSKO),
    "SR6": ("APST DENG QKR MIVL WC FYH", _SUSKO),
    "Dayhoff6": ("AGPST DENQ HKR ILMV FWY C", _HRDY),
    "KGB6": ("AGPS DENQHKRT MIL W FY CV", _KOSIOL),
}
_CURE = "Give SR4, SR6, Dayhoff6, KGB6, or groups such as AGNPST,CHWY,DEKQR,FILMV."


def alphabet_of(scheme: Scheme | None) -> Alphabet:
    """The alphabet of a published scheme or of the user's groups. None stands for the amino acids."""
    if scheme is None:
        return AMINO_ACIDS
    if not isinstance(scheme, str):
        if not isinstance(scheme, Sequence) or not all(isinstance(group, str) for group in scheme):
            raise InputError(f"--recode: {scheme!r} is neither a name nor a list of groups. {_CURE}")
        scheme = ",".join(scheme)
    for name, (groups, _) in _PUBLISHED.items():
        if re.sub(r"[-_\s]", "", scheme).upper() == name.upper():
            return Alphabet(name, tuple(groups.split()))
    own = tuple(filter(None, re.split(r"[,;/\s]+", scheme.upper())))
    _check_groups(own, scheme)
    return Alphabet(",".join(own), own)


def _check_groups(groups: Sequence[str], given: str) -> None:
    letters = Counter("".join(groups))
    if len(groups) < 2:
        raise InputError(f"--recode: {quoted(given)} is neither a known scheme nor two or more groups. {_CURE}")
    if others := [letter for letter in letters if letter not in STATES]:
        raise InputError(f"--recode: {others[0]!r} is not one of the twenty amino acids. Remove it from its group.")
    if repeated := [letter for letter, n in letters.items() if n > 1]:
        raise InputError(f"--recode: the groups have {', '.join(repeated)} more than once. List each amino acid once.")
    if lacking := [letter for letter in sorted(STATES) if letter not in letters]:
        raise InputError(f"--recode: no group has {', '.join(lacking)}. Put every amino acid in one.")
    if len(groups) == N_STATES:
        raise InputError("--recode: twenty groups are the amino acids themselves. Join some, or leave out --recode.")


def scheme_name(alphabet: Alphabet) -> str | None:
    """The inverse of `alphabet_of`."""
    return alphabet.name if alphabet.is_recoded else None


def scheme_sources(alphabet: Alphabet) -> list[str]:
    return [_PUBLISHED[alphabet.name][1]] if alphabet.name in _PUBLISHED else []


def recoded(alignment: Alignment, alphabet: Alphabet) -> Alignment:
    if not alphabet.is_recoded:
        return alignment
    return replace(alignment, codes=alphabet.recode(alignment.codes), alphabet=alphabet)


def recoding_record(alphabet: Alphabet) -> dict[str, Any]:
    """The keys that a record has for recoded data. Each group stands under its letter in the recoded alignment."""
    if not alphabet.is_recoded:
        return {}
    return {"recoding": {"scheme": alphabet.name, "groups": dict(zip(alphabet.symbols, alphabet.groups, strict=False))}}


def stored_alphabet(record: dict[str, Any]) -> Alphabet:
    return alphabet_of(record["recoding"]["scheme"] if "recoding" in record else None)


def recoding_values(record: dict[str, Any]) -> list[tuple[str, object]]:
    """The row of a summary that concerns recoding."""
    if not (recoding := record.get("recoding")):
        return []
    groups = " ".join(f"{letter}={group}" for letter, group in recoding["groups"].items())
    return [("Recoding", f"{recoding['scheme']}: {groups}" if recoding["scheme"] in _PUBLISHED else groups)]
