from typing import final

from mlmix._native.segments import Segments
from mlmix._types import Codes, Events, Floats, Ints

@final
class Contacts:
    def __new__(cls, n_sites: int, pairs: Ints, energies: Floats) -> Contacts: ...
    def energy(self, sequence: Codes) -> float: ...
    def bridge(
        self,
        sequence: Codes,
        start: tuple[float, Floats],
        stop: tuple[float, Floats],
        n_sweeps: int,
        n_bridges: int,
        seed: int,
    ) -> tuple[float, Codes]: ...

@final
class Process:
    def __new__(cls, contacts: Contacts, beta: float, matrix: Floats, rates: Floats, cut: Segments) -> Process: ...
    def exposures(self, history: tuple[Codes, Events]) -> tuple[Floats, Floats, Floats, float]: ...
    def update_history(
        self, history: tuple[Codes, Events], proposal: tuple[Codes, Events], field_weights: Floats, seed: int
    ) -> tuple[Codes, Events]: ...
    def simulate(self, root: Codes, seed: int) -> tuple[Codes, Events]: ...
