from typing import final

from mlmix._native.team import Team
from mlmix._types import Floats, Ints

@final
class SiteStatistics:
    """What the sites' histories say of profiles. The moves return new arrays.

    A `prior` on partitions is a strength and a discount, as csrc/wide.h defines them.
    """

    def __new__(
        cls, team: Team, counts: Floats, exposures: Floats | None, events: Floats, matrix: Floats | None, base: Floats
    ) -> SiteStatistics: ...
    def update_profiles(self, classes: Ints, log_profiles: Floats, seed: int) -> Floats:
        """Sites of the class -1 are passed over."""

    def reallocate(
        self, classes: Ints, log_profiles: Floats, prior: tuple[float, float], seed: int
    ) -> tuple[Ints, Floats]: ...
    def reallocate_with_rates(
        self,
        classes: Ints,
        log_profiles: Floats,
        prior: tuple[float, float],
        site_rates: Floats,
        categories: tuple[Floats, Floats],
        seed: int,
    ) -> tuple[Ints, Floats, Floats]:
        """Draw the sites' rates too, among categories of these weights and rates. Exposures must be at the rate one."""

    def move_in_groups(
        self,
        classes: Ints,
        log_profiles: Floats,
        prior: tuple[float, float],
        seed: int,
        *,
        n_groups: int = ...,
        fewest_counts: float = ...,
        chance: float = ...,
        n_split_merges: int = ...,
    ) -> tuple[Ints, Floats]:
        """The options are those of mlx_class_moves."""
