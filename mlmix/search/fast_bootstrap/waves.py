"""Sends scouts out in waves, until the table of moves is good enough for all replicates to climb by it alone.

A scout is a replicate that may ask for new scores. It climbs by the table, has the moves of the tree that it reaches
scored, and climbs on. Each starts where a scout of the wave before has ended, as in the rapid bootstrap of Stamatakis,
Hoover and Rougemont (2008). A climb that stops short then leans towards another replicate's tree. From the best tree,
it would inflate that tree's supports.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.data.alignment import Alignment
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.protocol import Likelihood
from mlmix.likelihood.resampling import Replicates
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.search.fast_bootstrap import BETTER
from mlmix.search.fast_bootstrap.fitted_trees import FittedTrees, topology_key
from mlmix.search.fast_bootstrap.move_table import MoveTable
from mlmix.search.fast_bootstrap.scorer import MOST_SCOUTS, Scores, Visit
from mlmix.search.fast_bootstrap.survey import Survey
from mlmix.search.hashing import hash_arcs
from mlmix.search.optimize import optimize
from mlmix.search.strategy import LONG_ALIGNMENT
from mlmix.search.tree_space import TreeSpace

SCOUTS_A_WAVE = 32
_FEWEST_WAVES, _MOST_WAVES = 3, MOST_SCOUTS // SCOUTS_A_WAVE
_VISITS_A_SCOUT = 3
CHAIN = ()
# The longest SPR move, and how many of them parsimony lists for each edge: on the best tree, and for a scout.
_RADIUS, FIRST_SHORTLIST, _SHORTLIST = 12, 6, 1
# The table has settled if new scores changed the supports among the scouts of the last two waves by no more than this:
# in the mean over the best tree's branches, and at any one of them.
_MEAN_CHANGE, _LARGEST_CHANGE = 0.015, 0.125

# It scores the visits of one round, perhaps at once and elsewhere.
ScoreVisits = Callable[[Sequence[Visit]], Sequence[Scores]]


class ReplicateTree(NamedTuple):
    tree: BinaryTree
    unresolved: Bools  # for each edge


class Waves:
    """Its course depends on the scores that it is given alone. To resume it, run it again with the stored scores."""

    def __init__(
        self,
        likelihood: Likelihood,
        space: TreeSpace,
        best_tree: BinaryTree,
        replicates: Replicates,
        score: ScoreVisits,
        progress: Progress,
    ) -> None:
        self._likelihood, self._space, self._best_tree = likelihood, space, best_tree
        self._replicates, self._score, self._progress = replicates, score, progress
        self._table = MoveTable(space, replicates.n_rows)
        self._survey = Survey(self._table)
        self._fitted = FittedTrees(best_tree, replicates.n_rows)
        self._ends: list[list[BinaryTree]] = []  # of each wave's scouts
        self._changes: list[Ints] = []  # in each wave, the net number of scouts in which new scores removed each edge
        self._to_beat = BETTER
        self._rival: BinaryTree | None = None

    @property
    def settled(self) -> bool:
        if len(self._changes) < _FEWEST_WAVES or self._table.is_full:
            return False
        is_inner = self._best_tree.is_inner
        changes = np.sum(self._changes[-2:], axis=0) * is_inner / (2 * SCOUTS_A_WAVE)
        n_inner = max(is_inner.sum(), 1)
        return bool(abs(changes.sum()) / n_inner <= _MEAN_CHANGE and abs(changes).max() <= _LARGEST_CHANGE)

    def run(self) -> Iterator[None]:
        """Fill the table, and yield after the best tree's moves are scored and after each wave."""
        self._report()
        best = self._best_tree
        spr = self._space.spr_moves(best.topology, _RADIUS, FIRST_SHORTLIST * best.topology.n_edges)
        moves = np.concatenate([self._space.nni_moves(best.topology), spr])
        self._visit([self._survey.plan(best, np.arange(1 + MOST_SCOUTS), moves, set())])
        yield
        while len(self._ends) < _MOST_WAVES and not self.settled and not self._table.is_full:
            self._report()
            self._wave()
            yield

    def better_tree(self) -> BinaryTree | None:
        """Return a tree that was met since the last call, and that beats the best under the whole model."""
        rival, self._rival = self._rival, None
        if rival is None:
            return None
        fitted = optimize(self._likelihood.with_precision(single=True), rival, tolerance=BETTER / 10).tree
        exact = self._likelihood.with_precision(single=False)
        return fitted if exact.log_likelihood(fitted) > exact.log_likelihood(self._best_tree) + BETTER else None

    def trees(self, n_replicates: int, seed: int) -> Iterator[ReplicateTree]:
        """Let every replicate climb by the table as it is."""
        rng = np.random.default_rng([seed, 6])
        for replicate in range(1, 1 + n_replicates):
            yield ReplicateTree(*self._table.without_ties(self._climb(replicate), replicate, rng))

    def _climb(self, replicate: int) -> BinaryTree:
        return self._fitted.checked(self._table.climb(self._fitted.favourite(replicate), replicate), replicate)

    def _report(self) -> None:
        n_waves = max(_FEWEST_WAVES, len(self._ends) + 1)
        self._progress(ProgressUpdate("Fast bootstrap: scoring moves, wave", done=len(self._ends), total=n_waves))

    def _wave(self) -> None:
        first = 1 + SCOUTS_A_WAVE * len(self._ends)
        scouts = range(first, first + SCOUTS_A_WAVE)
        # The alignment itself climbs too, in search of a better tree.
        trees = {scout: self._climb(scout) for scout in [0, *scouts]}
        before = self._n_keeping([trees[scout] for scout in scouts])
        if len(self._ends) in CHAIN:
            trees |= {scout: self._table.climb(tree, scout) for scout, tree in zip(scouts, self._ends[-1])}
        moving = list(trees)
        for i in range(_VISITS_A_SCOUT):
            self._explore({scout: trees[scout] for scout in moving})
            left = {scout: topology_key(trees[scout]) for scout in moving}
            if len(self._ends) in CHAIN and i < _VISITS_A_SCOUT - 1:
                trees |= {scout: self._table.climb(self._fitted.fitted(trees[scout]), scout) for scout in moving}
            else:
                trees |= {scout: self._climb(scout) for scout in moving}
            moving = [scout for scout in moving if topology_key(trees[scout]) != left[scout]]
        self._ends.append([trees[scout] for scout in scouts])
        self._changes.append(before - self._n_keeping(self._ends[-1]))

    def _n_keeping(self, trees: Sequence[BinaryTree]) -> Ints:
        """Count for each edge of the best tree the trees in which it has some length."""
        splits, shortest = hash_arcs(self._best_tree.topology)[::2], 0.3 / self._space.alignment.n_sites
        kept = [np.isin(splits, hash_arcs(tree.topology).reshape(-1, 2)[tree.lengths > shortest]) for tree in trees]
        return np.sum(kept, axis=0)

    def _explore(self, trees: dict[int, BinaryTree]) -> None:
        """Score what the scouts need on the trees where they stand."""
        groups: dict[int, list[int]] = {}
        for scout, tree in trees.items():
            groups.setdefault(topology_key(tree), []).append(scout)
        taken: set[int] = set()
        visits = []
        for scouts in groups.values():
            tree = self._fitted.fitted(trees[scouts[0]])
            moves = self._moves(tree, scouts)
            visits.append(self._survey.plan(tree, np.array(scouts), moves, taken, again=tree not in self._fitted))
        self._visit(visits)

    def _moves(self, tree: BinaryTree, scouts: Sequence[int]) -> Ints:
        """List the NNIs, and the SPR moves that are cheap in parsimony on the scouts' own sites.

        A list from the whole alignment would lack the moves that lead away from its best tree. On a long alignment the
        lists hardly differ, and one serves all.
        """
        alignment, topology = self._space.alignment, tree.topology
        spaces = [self._space] if alignment.n_sites > LONG_ALIGNMENT else map(self._space_of, scouts)
        lists = [space.spr_moves(topology, _RADIUS, round(_SHORTLIST * topology.n_edges)) for space in spaces]
        spr = lists[0] if len(lists) == 1 else np.unique(np.concatenate(lists), axis=0)
        return np.concatenate([self._space.nni_moves(topology), spr])

    def _space_of(self, scout: int) -> TreeSpace:
        alignment = self._space.alignment
        sites = np.repeat(self._likelihood.pattern_sites, self._replicates.counts(scout))
        return self._space.on(Alignment(alignment.names, alignment.codes[:, sites]))

    def _visit(self, planned: Sequence[Visit | None]) -> None:
        visits = [visit for visit in planned if visit]
        for visit, scores in zip(visits, self._score(visits), strict=True):
            self._survey.file(visit, scores)
            fitted = visit.tree.with_lengths(scores.lengths)
            self._fitted.add(fitted, scores.leads)
            self._note_rival(fitted, scores)

    def _note_rival(self, tree: BinaryTree, scores: Scores) -> None:
        """Remember a visited tree, or its best neighbour, if it seems the best so far on the alignment itself."""
        lead, gains = float(scores.leads[0]), scores.gains[:, 0]
        if gains.size and gains.max() > 0:
            move = slice(gains.argmax(), gains.argmax() + 1)
            tree = self._space.apply(tree, scores.moves[move], scores.local_lengths[move])[0]
            lead += float(gains.max())
        if lead > self._to_beat:
            self._to_beat, self._rival = lead, tree
