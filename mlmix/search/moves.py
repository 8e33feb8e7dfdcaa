"""Lists of nearest-neighbour interchanges (NNI) and of subtree prune and regraft (SPR) moves.

A move is a row (pruned arc, target arc), as csrc/moves.h describes. An NNI is an SPR move of distance one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmix._native.parsimony import Parsimony
from mlmix._native.topology import Topology
from mlmix._types import Bools, Floats, Ints
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import MANY_TAXA
from mlmix.likelihood.workers import Workers

# A piece of a parsimony scan compares about this many words of bits, which takes a hundredth of a second.
_WORDS_A_PIECE = 2**22
# In a tree of many taxa a misplaced one may be far from its place, and the targets within any useful radius are too
# many to scan. So a subtree goes any distance, on from its cheapest targets, past this many nodes for each step of the
# radius.
NODES_A_STEP = 8

# An SPR move that gains near the end of a long target may lose this much in its middle, for each change on the target.
# Such moves are how long branches come together and part.
MOST_LOST_MIDWAY = 0.25


def nni_moves(topology: Topology) -> Ints:
    """List both NNIs of every inner edge."""
    arcs = topology.order[topology.n_edges :]
    arcs = arcs[(topology.feeds[arcs, 0] >= 0) & (topology.feeds[arcs ^ 1, 0] >= 0)]
    return np.column_stack([np.repeat(topology.feeds[arcs, 0], 2), topology.feeds[arcs ^ 1].ravel() ^ 1])


class Scan(NamedTuple):
    targets: Ints  # (arcs, n_best): each arc's cheapest SPR targets, or -1 where they run out
    costs: Ints  # the changes that they add
    changes: Ints  # for each edge, the number of sites that can have a change on it


def scan_spr_moves(
    parsimony: Parsimony,
    topology: Topology,
    nearest: int,
    farthest: int,
    n_best: int,
    gates: Ints | None = None,
    workers: Workers | None = None,
    avoided: Bools | None = None,
) -> Scan:
    """Find the cheapest targets of every subtree. The work comes in short pieces, for threads and for Ctrl-C."""
    changes, n_arcs = parsimony.score(topology)[1], 2 * topology.n_edges
    n_nodes, n_targets = 0, min(n_arcs, 2 ** min(farthest, 9))
    if topology.n_tips > MANY_TAXA:
        n_nodes = NODES_A_STEP * farthest
        farthest, n_targets = n_nodes, 2 * n_nodes
    size = max(1, _WORDS_A_PIECE // (parsimony.n_words * n_targets + 1))

    def scan(first: int) -> tuple[Ints, Ints]:
        end = min(first + size, n_arcs)
        return parsimony.scan(topology, nearest, farthest, n_best, gates, avoided, first, end, n_nodes)

    targets, costs = zip(*(workers.map if workers else map)(scan, range(0, n_arcs, size)), strict=True)
    return Scan(np.concatenate(targets), np.concatenate(costs), changes)


def shortlist_spr_moves(
    parsimony: Parsimony,
    topology: Topology,
    radius: int,
    n: int,
    gates: Ints | None = None,
    workers: Workers | None = None,
    avoided: Bools | None = None,
) -> Ints:
    """List the `n` SPR moves that cost the least in parsimony, subtree by subtree. NNIs are left out.

    So are the moves that the `gates` of a constraint stop, and those into an `avoided` edge.
    """
    n_targets = 3 + 2 * n // topology.n_edges
    targets, costs, changes = scan_spr_moves(parsimony, topology, 2, radius, n_targets, gates, workers, avoided)
    changes = np.repeat(changes, 2)
    # Parsimony's error grows as the square root of the changes on the subtree's branch, so costs are divided by that.
    # The last term keeps any one subtree from filling the list.
    ranks = (costs + 1.0) / np.sqrt(changes + 2.0)[:, None] + 0.05 * np.arange(n_targets)
    chosen = np.sort(np.argsort(ranks, axis=None, kind="stable")[: min(n, np.count_nonzero(targets >= 0))])
    return np.column_stack([chosen // n_targets, targets.ravel()[chosen]]).astype(np.int32)


def promising_spr_moves(tree: BinaryTree, n_sites: int, moves: Ints, gains: Floats, n: int, n_long: int = 0) -> Bools:
    """Mark at most `n` moves that may gain once their lengths are fitted, judged by their `gains` before fitting.

    Up to `n_long` more are marked whose targets are so long that they may gain near one end, and yet lose much midway.
    """
    # The longer the target branch, the more is lost by regrafting in its middle.
    changes = tree.lengths[moves[:, 1] // 2] * n_sites
    shortfalls = (0.5 - gains) / np.sqrt(changes + 2.0)
    promising = np.zeros(len(moves), dtype=bool)
    promising[np.argsort(shortfalls, kind="stable")[:n]] = True
    promising &= shortfalls < 3.0
    losses = np.where(promising, np.inf, -gains / (changes + 2.0))
    onto_long = np.argsort(losses, kind="stable")[:n_long]
    promising[onto_long[losses[onto_long] < MOST_LOST_MIDWAY]] = True
    return promising
