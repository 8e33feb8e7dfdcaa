"""The published models in mlmix.matrices, and the names by which they go."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from functools import cache
from importlib.resources import files

import numpy as np

from mlmix._types import Floats
from mlmix.models.definition import Definition, Potential
from mlmix.models.model_file import parse_model_file

_PACKAGE = "mlmix.matrices"
_SUFFIX = ".model"

_PROFILE_COUNTS = (10, 20, 30, 40, 50, 60)
_ALIASES = {
    "GTR": "GTR20",
    "GTR20": "GTR20",
    "LG4": "LG4M",
    "mtREV24": "mtREV",
    "JTT-DCMut": "JTTDCMut",
    **{f"CAT{count}": f"C{count}" for count in _PROFILE_COUNTS},
    **{f"C{count}Opt": f"C{count}" for count in _PROFILE_COUNTS},
}

# Earlier versions lacked these models, so their users have files of these names. Such a file hides the model.
_HIDDEN_BY_FILES = ("CF4", "EAL", "ELM", "MX32", "Q.LG", "Q.PFAM_GB")

# IQ-TREE's names for the classes of the matrix mixtures, which MIX{...} may use.
_CLASS_MATRICES = {
    "EX2": ("BurEX2", "ExpEX2"),
    "EX3": ("BurEX3", "IntEX3", "HExEX3"),
    "EHO": ("ExtEHO", "HelEHO", "OthEHO"),
    "UL2": ("M1_UL2", "M2_UL2"),
    "UL3": ("Q1_UL3", "Q2_UL3", "Q3_UL3"),
    "EX_EHO": ("BUR_EXT", "BUR_HEL", "BUR_OTH", "EXP_EXT", "EXP_HEL", "EXP_OTH"),
    "LG4M": ("LG4M1", "LG4M2", "LG4M3", "LG4M4"),
    "LG4X": ("LG4X1", "LG4X2", "LG4X3", "LG4X4"),
}


@cache
def published_names() -> tuple[str, ...]:
    entries = (entry.name for entry in files(_PACKAGE).iterdir())
    return tuple(sorted((name[: -len(_SUFFIX)] for name in entries if name.endswith(_SUFFIX)), key=str.lower))


@cache
def known_names() -> dict[str, str]:
    """Map each upper-case spelling to its canonical name."""
    own = (*published_names(), *(name for names in _CLASS_MATRICES.values() for name in names))
    return {name.upper(): name for name in own} | {alias.upper(): name for alias, name in _ALIASES.items()}


def is_hidden_by_file(name: str) -> bool:
    return name.upper() in _HIDDEN_BY_FILES and os.path.isfile(name)


def is_published(name: str) -> bool:
    """Whether the name stands for a published model in a model string."""
    return name.upper() in known_names() and not is_hidden_by_file(name)


@cache
def load_published(name: str) -> Definition | Potential:
    """Load the model that has this canonical name. Its arrays are shared, so callers must copy them."""
    if name == "GTR20":
        start = load_definition("LG")
        return Definition(
            name,
            start.frequencies,
            start.exchangeabilities,
            estimate_exchangeabilities=True,
            description="General time-reversible model: exchangeabilities estimated from the alignment",
        )
    for mixture, names in _CLASS_MATRICES.items():
        if name in names:
            return replace(_single_class(load_definition(mixture), names.index(name)), name=name)
    return parse_model_file((files(_PACKAGE) / f"{name}{_SUFFIX}").read_text(encoding="utf-8"))


def load_definition(name: str) -> Definition:
    entry = load_published(name)
    assert isinstance(entry, Definition)
    return entry


def _single_class(mixture: Definition, index: int) -> Definition:
    assert mixture.exchangeabilities is not None
    return Definition(
        mixture.name,
        mixture.frequencies[[index]],
        mixture.exchangeabilities[[index]],
        description=f"Class {index + 1} of {mixture.name}",
        source=mixture.source,
    )


def published_profile(name: str) -> Floats | None:
    """Return the profile that IQ-TREE calls C20pi7 or the like. Fclass1 to Fclass4 are the profiles of CF4."""
    if match := re.fullmatch("FCLASS([1-4])", name.upper()):
        return np.array(load_definition("CF4").frequencies[int(match[1]) - 1])
    match = re.fullmatch(r"C([1-6]0)PI([1-9][0-9]?)", name.upper())
    if match is None or int(match[2]) > int(match[1]):
        return None
    return np.array(load_definition(f"C{match[1]}").frequencies[int(match[2]) - 1])
