from typing import final

from mlmix._types import Codes, Floats, Ints

@final
class PairTester:
    def __new__(cls, codes: Codes, n_states: int) -> PairTester: ...
    def test(self, pairs: Ints) -> Floats:
        """For each pair of rows, return the fields of mlx_symmetry."""
