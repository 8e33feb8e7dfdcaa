from typing import Protocol, type_check_only

@type_check_only
class Alphabet(Protocol):
    """What the bindings need of an alphabet."""

    @property
    def n_states(self) -> int: ...
    @property
    def ambiguities(self) -> tuple[tuple[int, ...], ...]: ...
