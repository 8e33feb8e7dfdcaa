"""Summarises the break points, and the shifts in composition, on each branch of the consensus tree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.breaks import modulated
from mlmix.bayes.results import BreakPoints
from mlmix.bayes.state import ChainState
from mlmix.data.alphabet import N_STATES
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import tips_behind
from mlmix.run.checkpoint import State


class Areas(NamedTuple):
    lengths: Floats  # (edges, areas)
    profiles: Floats  # (areas, classes, states)

    @staticmethod
    def of(state: ChainState) -> Areas:
        assert state.breaks is not None
        tree = state.tree
        profiles = modulated(state.log_profiles, state.breaks.log_modulators)
        table = tree.segments(state.breaks.points).table
        lengths = np.zeros((len(tree.lengths), len(profiles)))
        np.add.at(lengths, (table["arc"] // 2, table["area"]), table["length"])
        return Areas(lengths, profiles)

    @property
    def mean_profiles(self) -> Floats:
        """Each class's profile averaged over the tree. These are far better determined than the root's profiles."""
        return np.tensordot(self.lengths.sum(axis=0) / self.lengths.sum(), self.profiles, 1)


class BranchSums:
    """Sums over the samples for each branch of the consensus. A branch counts in the samples that have its split."""

    def __init__(self, consensus: Tree, names: Sequence[str]) -> None:
        rows = {name: row for row, name in enumerate(names)}
        below = [0] * len(consensus.labels)
        for node, parent in enumerate(consensus.parents[:-1].tolist()):
            below[node] |= 1 << rows[consensus.labels[node]] if consensus.is_tip[node] else 0
            below[parent] |= below[node]
        self._nodes = {tips: node for node, tips in enumerate(below[:-1])}
        self._sums = np.zeros((len(below), 3 + N_STATES))
        self._substitutions = np.zeros(1)
        self._n_samples = 0

    def add(self, packed: State) -> None:
        state = ChainState.unpack(packed)
        assert state.breaks is not None
        areas = Areas.of(state)
        edges = state.breaks.edges.tolist()
        behind = tips_behind(state.tree.topology)
        shares = np.bincount(state.classes) / len(state.classes)
        shifts = (areas.lengths / areas.lengths.sum(axis=1, keepdims=True)) @ (shares @ areas.profiles)
        shifts -= shares @ areas.mean_profiles
        for arc, tips in enumerate(behind):
            if (node := self._nodes.get(tips)) is not None:
                self._sums[node] += [1, arc // 2 in edges[1:], arc // 2 == edges[0], *shifts[arc // 2]]
        self._substitutions = self._substitutions + packed["substitutions"]
        self._n_samples = self._n_samples + 1

    def summary(self, n_classes: int) -> BreakPoints:
        means = self._sums / np.maximum(self._sums[:, :1], 1)
        return BreakPoints(means[:, 1], means[:, 2], means[:, 3:], self._substitutions / self._n_samples, n_classes)
