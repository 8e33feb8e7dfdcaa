from typing import final

from mlmix._types import Floats, Ints

@final
class Exchanges:
    """What the sites' histories say of exchangeabilities. The moves return new arrays."""

    def __new__(cls, changes: Floats, exposures: Floats, flows: Floats, events: Floats) -> Exchanges: ...
    def update(self, shapes: Floats, log_values: Floats, seed: int) -> Floats: ...
    def regroup(self, concentration: float, groups: Ints, log_values: Floats, seed: int) -> tuple[Ints, Floats]: ...
