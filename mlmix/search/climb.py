"""Hill climbing by NNI and SPR moves.

An SPR move passes three filters, each slower and more exact than the last: parsimony, the likelihood with no length
optimised, and the likelihood with its five local branches optimised. NNIs go straight to the third. All moves that
gain and do not cross each other are then made at once.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.protocol import N_LOCAL_BRANCHES, Likelihood
from mlmix.run.budget import Need
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State
from mlmix.search.hashing import Hashes, hash_topology, unresolved_length
from mlmix.search.local_branches import CENTRE, estimate_gains, may_gain
from mlmix.search.memo import Memo
from mlmix.search.moves import promising_spr_moves
from mlmix.search.optimize import Fitted, OnStep, optimize
from mlmix.search.states import pack_tree, unpack_tree, work_on
from mlmix.search.tree_space import TreeSpace

# While the moves of one step promise more than this gain, a rough surrogate ranks them well enough.
_STEEP = 3.0
# For each tip, the number of moves whose gains one climb can remember.
MOVES_A_CLIMB = 128
# What a climb holds for each move that it considers: its route, hash, local lengths and derivatives.
_MOVE_BYTES = 400
# This may be remembered in place of a gain, for an SPR move that failed the second filter without losing clearly.
_SCANNED = 2.0**100


@dataclass(frozen=True)
class SprSettings:
    """These settings control how widely and how exactly a climb looks for moves."""

    radius: int  # the longest SPR move, in branches
    scanned: float  # how many SPR moves pass the first filter, for each edge of the tree
    refined: float  # how many pass the second filter, for each edge
    threshold: float  # the posterior below which the surrogate only samples a site's components
    tolerance: float  # the least gain in log-likelihood that is pursued, by a move or by optimising lengths
    retry_above: float  # a move that was tried before is tried again only if it gained this much
    long_targets: float = 0  # how many more pass it, for each edge, because they go onto long branches
    newton_steps: int = 4  # the most that a move's local branches take
    longest_nni: float = np.inf  # in changes over all sites; a longer branch keeps its place
    notes_scanned: bool = False  # whether the moves that fail the second filter are marked as scanned
    retries_own: bool = True  # if not, a move that this climb has tried is tried again only if it gained


class ScoredMoves(NamedTuple):
    moves: Ints
    local_lengths: Floats
    gains: Floats


class Climber:
    """Climbs from a tree to a local optimum.

    The gains of moves are remembered by the moves' hashes: `known` holds those from earlier climbs, and `learnt` those
    from this one. A climb stops on reaching a topology whose hash is among the `local_optima`. The `screens`
    are the likelihoods of ever larger samples of a long alignment. A move is dropped by the first that rules it out.
    """

    def __init__(
        self,
        space: TreeSpace,
        settings: SprSettings,
        known: Sequence[Memo] = (),
        local_optima: Container[int] = (),
        screens: Sequence[Likelihood] = (),
    ) -> None:
        self._space, self._settings = space, settings
        self._known, self._screens = known, screens
        self.learnt = Memo(MOVES_A_CLIMB * space.n_tips)
        self._local_optima = local_optima

    def climb(
        self,
        likelihood: Likelihood,
        tree: BinaryTree,
        on_step: OnStep | None = None,
        checkpoint: Checkpoint = NO_CHECKPOINT,
    ) -> Fitted:
        """Climb from a tree with fitted lengths to one that no move improves. The model stays as it is."""
        checkpoint = checkpoint.part(work_on("climb", tree))
        if state := checkpoint.state:
            tree = self._restore(state)
            if state["finished"]:
                return Fitted(likelihood, tree, state["log_likelihood"])
        surrogate, score = likelihood.surrogate(tree, self._settings.threshold)
        while hash_topology(tree) not in self._local_optima:
            if on_step:
                on_step(Fitted(likelihood, tree, score))
            better = self._make(likelihood, surrogate, tree, score, self.improving_moves(surrogate, tree))
            if better is None:
                break
            tree, surrogate, score = better
            self._keep(checkpoint, tree, score)
        self._keep(checkpoint, tree, score, finished=True)
        return Fitted(likelihood, tree, score)

    def approach(self, surrogate: Likelihood, tree: BinaryTree, checkpoint: Checkpoint = NO_CHECKPOINT) -> BinaryTree:
        """Take the steep first steps of a climb, under a surrogate that was made for another tree."""
        if state := checkpoint.state:
            fitted = Fitted(surrogate, self._restore(state), state["log_likelihood"])
        else:
            fitted = optimize(surrogate, tree, tolerance=1.0)
        while hash_topology(fitted.tree) not in self._local_optima:
            found = self.improving_moves(surrogate, fitted.tree)
            moved, made = self._space.apply(fitted.tree, found.moves, found.local_lengths)
            expected = found.gains[made].sum()
            if expected < _STEEP:
                return moved
            trial = optimize(surrogate, moved, tolerance=max(0.2, 0.05 * expected))
            if trial.log_likelihood < fitted.log_likelihood + 1:
                break
            fitted = trial
            self._keep(checkpoint, fitted.tree, fitted.log_likelihood)
        return fitted.tree

    def _keep(self, checkpoint: Checkpoint, tree: BinaryTree, score: float, *, finished: bool = False) -> None:
        if checkpoint.active:
            checkpoint.keep(
                {"tree": pack_tree(tree), "log_likelihood": score, "learnt": self.learnt.pack(), "finished": finished}
            )

    def _restore(self, state: State) -> BinaryTree:
        self.learnt.restore(state["learnt"])
        return unpack_tree(state["tree"])

    def _make(
        self, likelihood: Likelihood, surrogate: Likelihood, tree: BinaryTree, score: float, found: ScoredMoves
    ) -> tuple[BinaryTree, Likelihood, float] | None:
        """Make the moves, or the better half of them, and so on, until the whole model confirms a gain."""
        while len(found.moves):
            moved, made = self._space.apply(tree, found.moves, found.local_lengths)
            tolerance = max(2 * self._settings.tolerance, 0.05 * found.gains[made].sum())
            trial = optimize(surrogate, moved, tolerance=tolerance).tree
            trial_surrogate, trial_score = likelihood.surrogate(trial, self._settings.threshold)
            if trial_score > score + self._settings.tolerance / 2:
                return trial, trial_surrogate, trial_score
            kept = np.flatnonzero(made)[: np.count_nonzero(made) // 2]
            found = ScoredMoves(found.moves[kept], found.local_lengths[kept], found.gains[kept])
        return None

    def improving_moves(self, likelihood: Likelihood, tree: BinaryTree) -> ScoredMoves:
        """Return the moves that are expected to gain, the best first."""
        moves, keys = self._candidates(self._screens[0] if self._screens else likelihood, tree)
        for screen in self._screens:
            kept = may_gain(screen, tree, moves)
            self.learnt.store(keys[~kept], -np.inf)
            moves, keys = moves[kept], keys[kept]
        gains, local_lengths = estimate_gains(
            likelihood, tree, moves, self._settings.tolerance, self._settings.newton_steps
        )
        self.learnt.store(keys, gains)
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > self._settings.tolerance)]
        return ScoredMoves(moves[order], local_lengths[order], gains[order])

    def _candidates(self, likelihood: Likelihood, tree: BinaryTree) -> tuple[Ints, Hashes]:
        """List the NNIs and the SPR moves that pass the first two filters, without those that are known to lose."""
        settings = self._settings
        n_edges = tree.topology.n_edges
        nni = self._space.nni_moves(tree.topology)
        if settings.longest_nni < np.inf:
            changes = tree.lengths[tree.topology.routes(nni)[0][:, CENTRE] // 2] * likelihood.alignment.n_sites
            nni = nni[changes < settings.longest_nni]
        # The branches of no length in a polytomy are all one place, and ties among them would fill the shortlist.
        # A move into one of the polytomy's other branches can reach that place too.
        ties = tree.lengths <= unresolved_length(self._space.alignment.n_sites)
        shortlist = self._space.spr_moves(tree.topology, settings.radius, round(settings.scanned * n_edges), ties)
        moves = np.concatenate([nni, shortlist])
        keys, recalled = self._space.hash_moves(tree.topology, moves), np.full(len(moves), np.inf)
        for memo in *self._known, self.learnt:
            recalled = memo.recall(keys, recalled)
        chosen = recalled > settings.retry_above
        if not settings.retries_own:
            own = self.learnt.recall(keys)
            chosen &= (own > settings.tolerance) & (own != _SCANNED)
        spr = len(nni) + np.flatnonzero(chosen[len(nni) :])
        if spr.size:
            gains = likelihood.score_spr_moves(tree, moves[spr])
            most = round(settings.refined * n_edges) + 1
            n_sites, n_long = likelihood.alignment.n_sites, round(settings.long_targets * n_edges)
            chosen[spr] = promising_spr_moves(tree, n_sites, moves[spr], gains, most, n_long)
            if settings.notes_scanned:
                self.learnt.store(keys[spr], _SCANNED)
            hopeless = ~chosen[spr] & (gains < -5)
            self.learnt.store(keys[spr[hopeless]], gains[hopeless])
        return moves[chosen], keys[chosen]


def climb_need(engine: EngineMemory, settings: SprSettings, n_climbs: int) -> Need:
    """Predict the memory with which `n_climbs` climbs at once list and score their moves."""
    n_edges = 2 * engine.n_taxa
    n_outputs = round(n_edges * max(settings.scanned, (1 + N_LOCAL_BRANCHES) * (1 + settings.refined)))
    return engine.move_scores(n_outputs)._replace(shared=n_climbs * n_edges * (settings.scanned + 3) * _MOVE_BYTES)
