from typing import final

from mlmix._types import Floats, Ints

@final
class SiteStatistics:
    """What the sites' histories say of profiles. The moves return new arrays."""

    def __new__(
        cls, counts: Floats, exposures: Floats | None, events: Floats, matrix: Floats | None, base: Floats
    ) -> SiteStatistics: ...
    def update_profiles(self, classes: Ints, log_profiles: Floats, seed: int) -> Floats:
        """Sites of the class -1 are passed over."""

    def reallocate(
        self, classes: Ints, log_profiles: Floats, strength: float, discount: float, seed: int
    ) -> tuple[Ints, Floats]: ...
    def reallocate_collapsed(
        self, classes: Ints, log_profiles: Floats, strength: float, discount: float, fewest_counts: int, seed: int
    ) -> tuple[Ints, Floats]: ...
    def split_merge(
        self, classes: Ints, log_profiles: Floats, strength: float, discount: float, n_attempts: int, seed: int
    ) -> tuple[Ints, Floats]: ...

def count_tables(counts: Floats, base: Floats, seed: int) -> Floats: ...
