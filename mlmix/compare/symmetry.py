"""The matched-pairs tests of symmetry (Bowker 1948), of marginal symmetry (Stuart 1955) and of internal symmetry
(Ababneh, Jermiin, Ma & Robinson 2006), for pairs of sequences.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.compare.composition import chi_square_p

TESTS = "symmetry", "marginal", "internal"
# More taxa get a sample of their pairs, no larger than the pairs of this many.
MOST_TAXA = 500


def choose_pairs(n_taxa: int, seed: int | None) -> Ints:
    """Return pairs of rows. A sample has each taxon equally often, as the neighbours in a random circle of them."""
    if n_taxa <= MOST_TAXA:
        return np.column_stack(np.triu_indices(n_taxa, 1)).astype(np.int32)
    circle = np.random.default_rng(seed).permutation(n_taxa)
    reach = max(1, MOST_TAXA * (MOST_TAXA - 1) // 2 // n_taxa)
    pairs = np.concatenate([np.column_stack([circle, np.roll(circle, step)]) for step in range(1, reach + 1)])
    return np.unique(np.sort(pairs, axis=1), axis=0).astype(np.int32)


@dataclass(frozen=True, eq=False)
class PairTests:
    """Each array has a row for each pair. The last three have a column for each of TESTS."""

    pairs: Ints
    n_shared: Floats  # the sites at which both have a state
    divergences: Floats  # the proportion of those at which they differ; NaN without any
    statistics: Floats
    df: Floats
    p_values: Floats  # NaN without a degree of freedom

    @staticmethod
    def of(pairs: Ints, found: Floats) -> PairTests:
        """`found` is what `PairTester.test` returns for the pairs."""
        n_shared, n_different, bowker, bowker_df, stuart, stuart_df = found.T
        df = np.column_stack([bowker_df, stuart_df, bowker_df - stuart_df])
        statistics = np.column_stack([bowker, stuart, np.maximum(bowker - stuart, 0)]) * (df > 0)
        divergences = n_different / np.where(n_shared > 0, n_shared, np.nan)
        return PairTests(pairs, n_shared, divergences, statistics, df, chi_square_p(statistics, df))

    @property
    def most_divergent(self) -> int | None:
        """This pair's tests stand for the alignment in Naser-Khdour et al. 2019."""
        return int(np.nanargmax(self.divergences)) if self.df.any() else None

    def rejected_by_taxon(self, n_taxa: int, level: float) -> Floats:
        """Return the proportion of each taxon's pairs that fail the marginal test, or NaN if it has none."""
        p_values = self.p_values[:, TESTS.index("marginal")]
        tested, failed = (
            np.bincount(self.pairs[chosen].ravel(), minlength=n_taxa) for chosen in (p_values >= 0, p_values < level)
        )
        return failed / np.where(tested > 0, tested, np.nan)
