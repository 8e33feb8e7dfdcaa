"""The trees that a search may visit.

Every tree that a search moves to is made here: as a starting tree, by moves, or by recombining two trees. So this is
where a constraint on topologies holds. Moves and recombination must be given trees that obey it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from copy import copy
from typing import Self

import numpy as np

from mlmix._native.bionj import bionj
from mlmix._native.parsimony import Parsimony
from mlmix._native.topology import Topology
from mlmix._types import Bools, Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import N_STATES
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import BinaryTree, to_binary
from mlmix.likelihood.dataset import AnyDataset
from mlmix.likelihood.protocol import N_LOCAL_BRANCHES
from mlmix.likelihood.workers import Workers
from mlmix.search.constraint import Constraint
from mlmix.search.gates import Gates, allowed_nnis
from mlmix.search.hashing import Hashes, hash_moves, tip_keys
from mlmix.search.local_branches import first_lengths
from mlmix.search.moves import nni_moves, scan_spr_moves, shortlist_spr_moves
from mlmix.search.recombine import Clades, recombine

# Longer SPR moves are rarely the cheapest, and their number doubles with each step.
PARSIMONY_RADIUS = 6
# BioNJ's memory is quadratic in the taxa and its time cubic, so larger trees start from parsimony alone.
MOST_TAXA_FOR_BIONJ = 1000


class TreeSpace:
    """Makes trees without the likelihood. It is for one thread at a time; `on` gives another thread its own."""

    def __init__(
        self, alignment: Alignment, constraint: Constraint | None = None, workers: Workers | None = None
    ) -> None:
        self.alignment, self._workers = alignment, workers
        self._keys = tip_keys(alignment.n_taxa)
        self._parsimony = Parsimony(alignment.codes, alignment.alphabet)
        self._constrain(constraint)

    def _constrain(self, constraint: Constraint | None) -> None:
        self._constraint = constraint if constraint and constraint.n_splits else None
        self._parents = self._constraint.parents(self.alignment.names) if self._constraint else None
        self._gates = None if self._parents is None else Gates(self._parents, self.alignment.n_taxa)
        self._last_gates: tuple[Topology, Ints] | None = None

    @property
    def n_tips(self) -> int:
        return self._parsimony.n_tips

    def obeys(self, topology: Topology) -> bool:
        return self._gates is None or self._gates.obeyed_by(topology)

    def on(self, alignment: Alignment) -> Self:
        """Return the same space of trees, with parsimony scored on another alignment of the same taxa."""
        other = copy(self)
        other.alignment, other._parsimony = alignment, Parsimony(alignment.codes, alignment.alphabet)
        return other

    def of_sectors(self, topology: Topology, leaves: Sequence[Ints]) -> list[Self]:
        """For each sector of a tree, return a space for moves on trees whose tips are the subtrees behind its arcs."""
        sectors, hashes = [], topology.hash_arcs(self._keys)
        for arcs, parsimony in zip(leaves, self._parsimony.of_subtrees(topology, leaves), strict=True):
            sector = copy(self)
            sector._parsimony, sector._keys, sector._last_gates = parsimony, hashes[arcs], None
            sector._gates = self._gates.of_sector(topology, arcs) if self._gates else None
            sectors.append(sector)
        return sectors

    # Starting trees.

    def starts(self, rng: np.random.Generator) -> list[BinaryTree]:
        """Build the trees among which a search chooses its first."""
        by_distances = [self.bionj()] if self.n_tips <= MOST_TAXA_FOR_BIONJ else []
        return [*by_distances, self.random_parsimony(rng)]

    def bionj(self) -> BinaryTree:
        shared, different = self._parsimony.compare()
        # A pair with no site in common gets the mean of the others.
        mean = (different.sum() + 0.5) / (shared.sum() - shared.trace() + 1)
        distances = _distances(
            np.where(shared > 0, different / np.maximum(shared, 1), mean), self.alignment.alphabet.n_states
        )
        np.fill_diagonal(distances, 0.0)
        return self.with_lengths(bionj(distances, self._parents)[0])

    def random_parsimony(self, rng: np.random.Generator, *, resample: bool = False) -> BinaryTree:
        """Add the taxa in random order, then make SPR moves while they save changes. It may `resample` sites."""
        codes, alphabet = self.alignment.codes, self.alignment.alphabet
        n_taxa, n_sites = codes.shape
        parsimony = Parsimony(codes[:, rng.integers(n_sites, size=n_sites)], alphabet) if resample else self._parsimony
        topology = parsimony.build(rng.permutation(n_taxa), int(rng.integers(2**63)), self._parents)
        topology = self._shorten(parsimony, topology)
        del parsimony  # this frees its memory, since finding the lengths takes as much again
        return self.with_lengths(topology)

    def shortened(self, topology: Topology) -> BinaryTree:
        """Make SPR moves while they save changes."""
        return self.with_lengths(self._shorten(self._parsimony, topology))

    def start_from(self, tree: Tree) -> BinaryTree:
        """Make a user's tree binary, in a way that obeys the constraint. Unknown lengths stay NaN."""
        start = to_binary(tree, self.alignment.names).tree
        if self._constraint is None or self.obeys(start.topology):
            return start
        return to_binary(self._constraint.imposed_on(tree), self.alignment.names).tree

    def near(self, tree: Tree) -> TreeSpace:
        """Return the part of this space that keeps every branch of the tree that the constraint can spare."""
        other = copy(self)
        kept = self._constraint.imposed_on(tree) if self._constraint else tree
        other._constrain(Constraint(kept, self.alignment.names))
        return other

    def with_lengths(self, topology: Topology) -> BinaryTree:
        """Give a topology rough lengths from parsimony. None is near zero, so that optimising them is quick."""
        _, changes = self._parsimony.score(topology)
        return BinaryTree(
            topology, _distances((changes + 0.3) / self.alignment.n_sites, self.alignment.alphabet.n_states)
        )

    def n_changes(self, topology: Topology) -> int:
        """Return the parsimony score."""
        return self._parsimony.score(topology)[0]

    # Moves.

    def nni_moves(self, topology: Topology) -> Ints:
        moves, gates = nni_moves(topology), self._gates_of(topology)
        return moves if gates is None else moves[allowed_nnis(topology, gates, moves)]

    def spr_moves(self, topology: Topology, radius: int, n: int, avoided: Bools | None = None) -> Ints:
        """Shortlist `n` SPR moves by parsimony, without the NNIs and the moves into an `avoided` edge."""
        return shortlist_spr_moves(
            self._parsimony, topology, radius, n, self._gates_of(topology), self._workers, avoided
        )

    def hash_moves(self, topology: Topology, moves: Ints) -> Hashes:
        """Hash moves. One within a sector has the hash that it has in the whole tree."""
        return hash_moves(topology, moves, self._keys)

    def apply(self, tree: BinaryTree, moves: Ints, local_lengths: Floats) -> tuple[BinaryTree, Bools]:
        """Make the allowed moves that do not cross an earlier one. Return the new tree, and which moves were made."""
        topology, lengths, made = tree.topology.apply(tree.lengths, moves, local_lengths, self._gates_of(tree.topology))
        return BinaryTree(topology, lengths), made

    def perturb(self, tree: BinaryTree, rng: np.random.Generator, proportion: float) -> Topology:
        """Make random NNIs, as many as `proportion` of the inner edges that have any."""
        n_inner = len(self.nni_moves(tree.topology)) // 2
        remaining = round(proportion * n_inner) + 1
        # Every NNI can be undone, so there is always one to make if there was one at first.
        while remaining > 0 and n_inner > 0:
            moves = self.nni_moves(tree.topology)
            local_lengths = first_lengths(tree, moves, 0.0)
            chosen = rng.permutation(len(moves))[: min(remaining, n_inner // 6 + 1)]
            tree, made = self.apply(tree, moves[chosen], local_lengths[chosen])
            remaining -= int(made.sum())
        return tree.topology

    def recombine(self, base: BinaryTree, donor: Clades, regions: Collection[int]) -> BinaryTree:
        """Build the base tree with these regions as the donor has them.

        If both trees obey the constraint, they keep each of its splits in the same region, so the new tree obeys too.
        """
        return recombine(Clades(base), donor, regions)

    def _gates_of(self, topology: Topology) -> Ints | None:
        if self._gates is None:
            return None
        last = self._last_gates
        if last is None or last[0] is not topology:
            last = self._last_gates = topology, self._gates.of(topology)
        return last[1]

    def _shorten(self, parsimony: Parsimony, topology: Topology) -> Topology:
        score = parsimony.score(topology)[0]
        lengths = np.ones(topology.n_edges)
        while True:
            scanned = scan_spr_moves(
                parsimony, topology, 1, PARSIMONY_RADIUS, 1, self._gates_of(topology), self._workers
            )
            targets, costs = scanned.targets[:, 0], scanned.costs[:, 0]
            pruned = np.argsort(costs, kind="stable")[: np.count_nonzero(costs < 0)]
            if not pruned.size:
                return topology
            moves = np.column_stack([pruned, targets[pruned]]).astype(np.int32)
            # Moves may spoil each other, but the best one alone always saves changes.
            while True:
                trial = self.apply(BinaryTree(topology, lengths), moves, np.ones((len(moves), N_LOCAL_BRANCHES)))[0]
                trial_score = parsimony.score(trial.topology)[0]
                if trial_score < score or len(moves) == 1:
                    break
                moves = moves[: len(moves) // 2]
            if trial_score >= score:
                return topology
            topology, score = trial.topology, trial_score


def tree_space_bytes(dataset: AnyDataset, n_spaces: int) -> float:
    """Parsimony takes a bit for each residue of each varying site, at every tip and arc, and copies the alignment."""
    n_taxa, n_sites = dataset.alignment.codes.shape
    residues = dataset.n_residues
    n_bits = float(dataset.counts @ (residues * (residues > 1))) + 128 * N_STATES
    return n_spaces * 4.5 * n_taxa * n_bits / 8 + n_taxa * n_sites


def bionj_bytes(n_taxa: int) -> float:
    """Count BioNJ's matrices of distances, and of the counts that they come from."""
    return 32 * n_taxa**2 if n_taxa <= MOST_TAXA_FOR_BIONJ else 0


def _distances(proportions: Floats, n_states: int) -> Floats:
    """Turn proportions of differences into substitutions per site, under a Poisson process with exponential rates."""
    capped = np.minimum(proportions, 0.85 if n_states == N_STATES else 0.9 * (1 - 1 / n_states))
    return capped / (1 - capped * n_states / (n_states - 1))
