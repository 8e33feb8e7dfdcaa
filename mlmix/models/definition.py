"""What a name or a file stands for, before the other terms of a model string act on it."""

from __future__ import annotations

from dataclasses import dataclass

from mlmix._types import Floats


@dataclass(frozen=True, eq=False)
class Definition:
    """Classes with their values as written: checked, but not yet normalised."""

    name: str
    frequencies: Floats  # (classes, 20)
    # (classes, 190); (1, 190) if the classes share them; None for profiles that go with any matrix
    exchangeabilities: Floats | None = None
    class_names: tuple[str, ...] = ()
    rates: Floats | None = None  # None if all are one
    weights: Floats | None = None  # None if there are no values, not even to start from
    estimate_weights: bool = False
    estimate_exchangeabilities: bool = False
    counted_classes: tuple[int, ...] = ()  # the classes of a matrix mixture that have +F, as in MIX{LG+F,WAG}
    paired: bool = False
    implies: str = ""  # terms that hold unless the model string has others of their kind, such as "+G4"
    files: tuple[str, ...] = ()  # the files that were read to make this definition
    description: str = ""
    source: str = ""
    notes: str = ""

    @property
    def n_classes(self) -> int:
        return len(self.frequencies)

    @property
    def is_profile_mixture(self) -> bool:
        return self.exchangeabilities is None or len(self.exchangeabilities) < self.n_classes

    @property
    def kind(self) -> str:
        if self.paired:
            return "one matrix per rate"
        if self.is_profile_mixture:
            return "profile mixture"
        return "matrix" if self.n_classes == 1 else "matrix mixture"


@dataclass(frozen=True, eq=False)
class Potential:
    """Energies of contacts between residues."""

    name: str
    energies: Floats  # the lower triangle with its diagonal
    contacts: str = "atoms"  # the rule that finds the contacts in a structure
    description: str = ""
    source: str = ""
    notes: str = ""

    @property
    def kind(self) -> str:
        return "contact potential"
