"""Decides which moves to score on the trees that scouts reach, and files the scores in the table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.search.fast_bootstrap.move_table import UNKNOWN, MoveTable, is_nni, move_keys
from mlmix.search.fast_bootstrap.scorer import MOST_SCOUTS, Scores, Visit, is_wanted, reach
from mlmix.search.hashing import Hashes, hash_arcs
from mlmix.search.local_branches import CENTRE, FAR, PATH, PRUNED, SIDE

# A move that is about to be made, or nearly so, is scored again on another tree, up to this many times in all. Its gain
# on the first tree alone would lean towards that tree, whose other branches were chosen to suit it.
_MOST_SCORES, _NEARLY = 6, 1.0


class Survey:
    def __init__(self, table: MoveTable) -> None:
        self._table = table
        # For each SPR move that was screened, a bit for each scout in which it is promising.
        self._promising: dict[int, bytes] = {}
        # For each split, the scouts in which an NNI may remove it.
        self._doubting: dict[int, Bools] = {}

    def plan(
        self, tree: BinaryTree, scouts: Ints, moves: Ints, taken: set[int], *, again: bool = False
    ) -> Visit | None:
        """Choose among a tree's moves, leaving out the keys that other visits have `taken`, and add the chosen keys.

        With `again`, moves that were scored on other trees may be chosen too.
        """
        hashes = hash_arcs(tree.topology)
        arcs = tree.topology.routes(moves)[0]
        clades = hashes[arcs]
        keys = move_keys(clades)
        rows, nni = self._table.rows(keys), is_nni(clades)
        to_fit, to_screen = np.zeros((2, len(moves)), dtype=bool)

        known = np.flatnonzero((rows >= 0) & again)
        known = known[self._table.n_scores[rows[known]] < _MOST_SCORES]
        to_fit[known] = (self._table.gains[rows[known, None], scouts] > -_NEARLY).any(axis=1)
        splits = _splits(hashes, arcs[:, CENTRE])
        for move in np.flatnonzero(nni & (rows == UNKNOWN)):
            to_fit[move] = splits[move] not in self._doubting or self._doubting[splits[move]][scouts].any()
        # The two NNIs of an edge are scored together, which also gives the moves between them.
        to_fit |= nni & np.isin(arcs[:, CENTRE] // 2, arcs[to_fit & nni, CENTRE] // 2)

        spr = np.flatnonzero(~nni & (rows == UNKNOWN))
        to_screen[spr] = [keys[move] not in self._promising for move in spr]
        if (screened := spr[~to_screen[spr]]).size:
            bits = np.frombuffer(b"".join(self._promising[keys[move]] for move in screened), np.uint8)
            to_fit[screened] = is_wanted(np.unpackbits(bits.reshape(len(screened), -1), axis=1).view(bool), scouts)

        free = np.array([key not in taken for key in keys], dtype=bool)
        to_fit, to_screen = to_fit & free, to_screen & free
        taken.update(keys[move] for move in np.flatnonzero(to_fit | to_screen))
        return Visit(tree, scouts, moves[to_fit], moves[to_screen]) if to_fit.any() or to_screen.any() else None

    def file(self, visit: Visit, scores: Scores) -> None:
        topology = visit.tree.topology
        hashes = hash_arcs(topology)
        moves = np.concatenate([visit.to_screen, scores.hopeless, scores.moves])
        screened, hopeless, alive = np.split(
            topology.routes(moves)[0], np.cumsum([len(visit.to_screen), len(scores.hopeless)])
        )
        self._promising.update(zip(move_keys(hashes[screened]), map(bytes, scores.promising), strict=True))
        self._table.rule_out(move_keys(hashes[hopeless]))
        nobody = np.zeros(1 + MOST_SCOUTS, dtype=bool)
        for split in _splits(hashes, hopeless[is_nni(hashes[hopeless]), CENTRE]):
            self._doubting.setdefault(split, nobody)

        gains, nni = scores.gains.astype(float), is_nni(hashes[alive])
        self._table.add(hashes[alive[~nni]], scores.local_lengths[~nni], gains[~nni])
        if nni.any():
            clades, lengths, gains = _among_resolutions(
                hashes[alive[nni]], scores.lengths[alive[nni] // 2], scores.local_lengths[nni], gains[nni]
            )
            self._table.add(clades, lengths, gains)
            removed = np.minimum(clades[:, CENTRE], clades[:, FAR] + clades[:, SIDE]).tolist()
            for split, doubting in zip(removed, gains[:, : 1 + MOST_SCOUTS] > -reach(gains), strict=True):
                self._doubting[split] = self._doubting.get(split, nobody) | doubting


def _splits(hashes: Hashes, arcs: Ints) -> list[int]:
    return np.minimum(hashes[arcs], hashes[arcs ^ 1]).tolist()


def _among_resolutions(clades: Hashes, old_lengths: Floats, new_lengths: Floats, gains: Floats) -> Sequence[np.ndarray]:
    """From the NNIs of a tree, derive those that lead back to it, and those between the two NNIs of an edge.

    The NNIs of one edge must prune the same clade. A resolution of the edge is then named by that clade's partner.
    """
    edges: dict[int, list[int]] = defaultdict(list)
    for move, centre in enumerate(clades[:, CENTRE].tolist()):
        edges[centre].append(move)
    all_clades, all_lengths, all_gains = [], [], []
    for moves in edges.values():
        first = clades[moves[0]].tolist()
        pruned, others = first[PRUNED], {first[FAR], first[SIDE], first[PATH]}
        # A resolution is the partner, the five lengths, and the gains. Each length is filed under the clade that was
        # behind its branch on the visited tree, so the central one has the same key in all three resolutions.
        resolutions = [(first[PATH], dict(zip(first, old_lengths[moves[0]], strict=True)), 0 * gains[moves[0]])]
        for move in moves:
            own = clades[move].tolist()
            resolutions.append((own[FAR], dict(zip(own, new_lengths[move], strict=True)), gains[move]))
        for (path, _, before), (far, lengths, after) in permutations(resolutions, 2):
            (side,) = others - {path, far}
            all_clades.append([pruned, far, (pruned + path) % 2**64, side, path])
            all_lengths.append([lengths[clade] for clade in (pruned, far, first[CENTRE], side, path)])
            all_gains.append(after - before)
    return np.array(all_clades, dtype=np.uint64), np.array(all_lengths), np.array(all_gains)
