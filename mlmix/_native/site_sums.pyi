from typing import final

from mlmix._native.team import Team
from mlmix._types import Floats, Ints

@final
class SiteRows:
    """An array of (sites, width), with each row multiplied by its factor."""

    def __new__(cls, team: Team, values: Floats, factors: Floats | None = None) -> SiteRows: ...
    def sum_by_class(self, classes: Ints, n_classes: int) -> Floats: ...
    def dot_by_class(self, classes: Ints, by_class: Floats) -> Floats:
        """Each site's dot product with the row of its class."""

    def times(self, matrix: Floats) -> Floats: ...

@final
class RatedSites:
    """Sites whose likelihood at the rate r is r^events x exp(-r x exposure).

    Weights and rates are arrays of (categories, sites), or of (categories, 1) if they are the same for all sites.
    """

    def __new__(cls, team: Team, events: Floats, exposures: Floats) -> RatedSites: ...
    def log_likelihood(self, weights: Floats, rates: Floats) -> float: ...
    def draw_categories(self, weights: Floats, rates: Floats, seed: int) -> Ints: ...

def count_tables(team: Team, counts: Floats, base: Floats, seed: int) -> Floats:
    """See mlx_count_tables in csrc/mcmc/by_class.h."""
