"""The likelihood of one sector of a tree, around which all subtrees are frozen as their partial likelihoods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mlmix._native import sweep as native
from mlmix._types import Ints
from mlmix.data.alphabet import MISSING, N_STATES
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import PatternBlock
from mlmix.run.resources import MB

if TYPE_CHECKING:
    from mlmix.likelihood.engine import Engine

# The subtrees that are frozen at one time take about this much memory, unless one sector alone needs more.
FROZEN_BYTES = 64 * MB
# For each term, a subtree holds every state and a scale, in float.
FROZEN_TERM_BYTES = 4 * (N_STATES + 1)


def freeze_around(engine: Engine, tree: BinaryTree, leaves: Sequence[Ints]) -> list[list[PatternBlock]]:
    """Return each sector's blocks of patterns. One sweep freezes the subtrees of all."""
    topology = tree.topology
    sources = [topology.ends[arcs ^ 1] for arcs in leaves]
    subtrees = [arcs[nodes >= topology.n_tips] for arcs, nodes in zip(leaves, sources, strict=True)]
    program = native.plan_freezing(topology, tree.lengths, np.concatenate(subtrees).astype(np.int32))
    numbers = np.split(np.arange(sum(map(len, subtrees))), np.cumsum([len(arcs) for arcs in subtrees])[:-1])

    def freeze(block: PatternBlock) -> list[PatternBlock]:
        frozen, residues = engine.sweep(program, block).frozen, engine.dataset.residues[block.span]
        blocks = []
        for nodes, own in zip(sources, numbers, strict=True):
            codes = np.full((len(nodes), len(residues)), MISSING, dtype=np.uint8)
            codes[len(own) :] = block.codes[nodes[len(own) :]]
            blocks.append(block._replace(codes=codes, chunk=block.chunk.of_sector(codes, frozen, own, residues)))
        return blocks

    return [list(blocks) for blocks in zip(*engine.map(freeze), strict=True)]


def subtrees_at_once(engines: Sequence[Engine]) -> int:
    return int(FROZEN_BYTES // (FROZEN_TERM_BYTES * sum(map(_n_terms, engines))))


def _n_terms(engine: Engine) -> int:
    if engine.is_whole:
        return len(engine.model.components.rates) * engine.dataset.n_patterns
    return sum(len(block.sample.patterns) for block in engine.blocks if block.sample)
