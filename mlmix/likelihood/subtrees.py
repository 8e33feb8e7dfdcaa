"""The conditional likelihoods of subtrees, summed over a model's components."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from mlmix._native import sweep as native
from mlmix._types import Floats, Ints
from mlmix.data.alphabet import MISSING, N_STATES
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import PatternBlock
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.memory import EngineMemory
from mlmix.run.budget import Need

# A caller should ask for about this many subtrees times patterns at once.
CELLS_AT_ONCE = 1 << 17
# For each, the kernel's values in float, and the normalised ones in double.
_CELL_BYTES = 12 * (N_STATES + 1)


def subtree_vectors(engine: Engine, tree: BinaryTree, block: PatternBlock, arcs: Collection[int]) -> dict[int, Floats]:
    """For the subtree behind each arc, return the probabilities (states, patterns) of its data given its root's state.

    They are scaled to sum to one, and are zero where the subtree has no data. The engine must be whole.
    """
    topology, invariant = tree.topology, engine.model.site_rates.invariant
    sources = topology.ends[np.arange(2 * topology.n_edges) ^ 1].tolist()
    sets, bits = engine.model.alphabet.state_sets, engine.model.alphabet.state_bits
    vectors = {arc: sets[block.codes[sources[arc]]].T * 1.0 for arc in arcs if sources[arc] < topology.n_tips}
    allowed = _states_allowed(tree, block, bits)
    if inner := [arc for arc in arcs if arc not in vectors]:
        program = native.plan_subtrees(topology, tree.lengths, np.array(inner, dtype=np.int32))
        frozen = engine.sweep(program, block, shared=False).frozen
        for number, arc in enumerate(inner):
            values, exponents = frozen.unpack(number)
            vectors[arc] = values.astype(float)
            if invariant:
                is_constant = allowed[arc] >> np.arange(len(values))[:, None] & 1
                vectors[arc] += invariant * is_constant * np.exp2(np.minimum(-exponents, 1000.0))
    for arc, vector in vectors.items():
        vector *= (allowed[arc] != bits[MISSING]) / np.maximum(vector.sum(axis=0), 1e-300)
    return vectors


def _states_allowed(tree: BinaryTree, block: PatternBlock, bits: Ints) -> Ints:
    """For each arc and pattern, return a bit for each state that all tips behind the arc allow."""
    topology = tree.topology
    allowed, feeds = np.empty((2 * topology.n_edges, block.codes.shape[1]), dtype=np.int32), topology.feeds.tolist()
    for arc in topology.order.tolist():
        left, right = feeds[arc]
        allowed[arc] = bits[block.codes[topology.ends[arc ^ 1]]] if left < 0 else allowed[left] & allowed[right]
    return allowed


def subtrees_need(engine: EngineMemory) -> Need:
    need = engine.sweep(engine.moves_program(0), 2 * engine.n_taxa + 8 * N_STATES, all_states=True)
    return need._replace(arrays=need.arrays + _CELL_BYTES * min(CELLS_AT_ONCE, 3 * engine.n_taxa * engine.block_size))
