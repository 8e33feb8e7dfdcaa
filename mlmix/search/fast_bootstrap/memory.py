"""Predicts the memory of the fast bootstrap."""

from __future__ import annotations

from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.protocol import N_LOCAL_BRANCHES
from mlmix.run.budget import Need
from mlmix.run.resources import MB
from mlmix.search.fast_bootstrap.move_table import table_size
from mlmix.search.fast_bootstrap.scorer import MOST_SCOUTS
from mlmix.search.fast_bootstrap.waves import FIRST_SHORTLIST
from mlmix.search.tiers import tiers_bytes
from mlmix.search.tree_space import tree_space_bytes

# Besides its gains, a move has its key, clades and lengths, and stands for a few others that were only screened.
_MOVE_BYTES = 700


def fast_bootstrap_needs(engine: EngineMemory, n_replicates: int) -> list[Need]:
    """The table is counted as full, although only data with little signal fill it."""
    n_rows = 1 + max(n_replicates, MOST_SCOUTS)
    # The table has two bytes for each gain, and the checkpoint keeps the scores that went into it.
    table = table_size(engine.n_taxa) * (2 * 2 * n_rows + _MOVE_BYTES)
    # Counts take one byte, but for those of blocks with very common patterns.
    counts = n_rows * (engine.dataset.n_patterns + 2 * engine.block_size)
    shared = table + counts + tiers_bytes(engine) + tree_space_bytes(engine.dataset, 2)
    n_moves = 2 * engine.n_taxa * (1 + FIRST_SHORTLIST)
    # A visit holds the gains of its moves, and of one batch the sums of a block and their total.
    at_once = engine.moves_program(n_moves * (1 + N_LOCAL_BRANCHES)).n_outputs / (1 + N_LOCAL_BRANCHES)
    sums = n_rows * (16 * n_moves + 20 * at_once) + MB
    scoring = engine.move_scores(n_moves * (1 + N_LOCAL_BRANCHES))
    return [scoring._replace(shared=shared, arrays=scoring.arrays + 12 * engine.block_size * at_once + sums)]
