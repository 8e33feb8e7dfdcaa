"""Sends scouts out in waves, until the table of moves is good enough for all replicates to climb by it alone.

A replicate climbs by the table, from the fitted tree that suits it best. A scout is a replicate that may then have the
tree that it reached fitted, and that tree's moves scored, and climb again. What this changes for the scouts shows what
the other replicates still lack.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Ints
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.protocol import Likelihood
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.search.fast_bootstrap import BETTER
from mlmix.search.fast_bootstrap.fitted_trees import FittedTrees, topology_key
from mlmix.search.fast_bootstrap.move_table import MoveTable
from mlmix.search.fast_bootstrap.scorer import MOST_SCOUTS, Scores, Visit
from mlmix.search.fast_bootstrap.survey import Survey
from mlmix.search.hashing import hash_arcs
from mlmix.search.missing_data import MissingData
from mlmix.search.optimize import optimize
from mlmix.search.tree_space import TreeSpace

SCOUTS_A_WAVE = 32
_FEWEST_WAVES, _MOST_WAVES = 3, MOST_SCOUTS // SCOUTS_A_WAVE
_VISITS_A_SCOUT = 3
# The longest SPR move, and how many of them parsimony lists for each edge: on the best tree, and on the others.
_RADIUS, FIRST_SHORTLIST, _SHORTLIST = 12, 6, 2
# The table has settled if new scores changed the supports among the scouts of the last two waves by no more than this:
# in the signed mean over the best tree's branches, and at any one of them.
_MEAN_CHANGE, _LARGEST_CHANGE = 0.015, 0.125

# It scores the visits of one round, perhaps at once and elsewhere.
ScoreVisits = Callable[[Sequence[Visit]], Iterable[Scores]]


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
        n_rows: int,
        score: ScoreVisits,
        progress: Progress,
    ) -> None:
        self._likelihood, self._space, self._best_tree = likelihood, space, best_tree
        self._score, self._progress = score, progress
        self._table = MoveTable(space, n_rows)
        self._survey = Survey(self._table)
        self._fitted = FittedTrees(best_tree, n_rows)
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
        self._progress(update := ProgressUpdate("Fast bootstrap: scoring the best tree's moves"))
        moves = self._moves(self._best_tree, FIRST_SHORTLIST)
        self._visit([self._survey.plan(self._best_tree, np.arange(1 + MOST_SCOUTS), moves, set())], update)
        yield
        while len(self._changes) < _MOST_WAVES and not self.settled and not self._table.is_full:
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
        rng, missing = np.random.default_rng([seed, 6]), MissingData(self._space.alignment)
        for replicate in range(1, 1 + n_replicates):
            tree, unresolved = self._table.without_ties(self._climb(replicate), replicate, rng)
            yield ReplicateTree(tree, unresolved | missing.unresolved(tree))

    def _climb(self, replicate: int) -> BinaryTree:
        return self._fitted.checked(self._table.climb(self._fitted.favourite(replicate), replicate), replicate)

    def _wave(self) -> None:
        first = 1 + SCOUTS_A_WAVE * len(self._changes)
        scouts = range(first, first + SCOUTS_A_WAVE)
        # The alignment itself climbs too, in search of a better tree.
        trees = {scout: self._climb(scout) for scout in [0, *scouts]}
        before = self._n_keeping([trees[scout] for scout in scouts])
        moving = dict(trees)
        for turn in range(_VISITS_A_SCOUT):
            self._explore(moving, _VISITS_A_SCOUT * len(self._changes) + turn)
            ends = {scout: self._climb(scout) for scout in moving}
            moving = {scout: end for scout, end in ends.items() if topology_key(end) != topology_key(trees[scout])}
            trees |= ends
        self._changes.append(before - self._n_keeping([trees[scout] for scout in scouts]))

    def _n_keeping(self, trees: Sequence[BinaryTree]) -> Ints:
        """Count for each edge of the best tree the trees in which it has some length."""
        splits, shortest = hash_arcs(self._best_tree.topology)[::2], 0.3 / self._space.alignment.n_sites
        kept = [np.isin(splits, hash_arcs(tree.topology).reshape(-1, 2)[tree.lengths > shortest]) for tree in trees]
        return np.sum(kept, axis=0)

    def _explore(self, trees: dict[int, BinaryTree], n_rounds: int) -> None:
        """Score what the scouts need on the trees where they stand."""
        groups: dict[int, list[int]] = {}
        for scout, tree in trees.items():
            groups.setdefault(topology_key(tree), []).append(scout)
        taken: set[int] = set()
        visits = []
        for scouts in groups.values():
            tree = self._fitted.fitted(trees[scouts[0]])
            moves = self._moves(tree, _SHORTLIST)
            visits.append(self._survey.plan(tree, np.array(scouts), moves, taken, again=tree not in self._fitted))
        # The total is the least that is needed. It grows by a wave for as long as the scouts have not settled.
        total = _VISITS_A_SCOUT * max(_FEWEST_WAVES, len(self._changes) + 1)
        self._visit(visits, ProgressUpdate("Fast bootstrap: rounds of trial replicates", done=n_rounds, total=total))

    def _moves(self, tree: BinaryTree, shortlist: int) -> Ints:
        topology = tree.topology
        spr = self._space.spr_moves(topology, _RADIUS, shortlist * topology.n_edges)
        return np.concatenate([self._space.nni_moves(topology), spr])

    def _visit(self, planned: Sequence[Visit | None], update: ProgressUpdate) -> None:
        visits = [visit for visit in planned if visit]
        self._progress(update)
        for visit, scores in zip(visits, self._score(visits), strict=True):
            self._progress(update)
            self._survey.file(visit, scores)
            if scores.leads.size:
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
