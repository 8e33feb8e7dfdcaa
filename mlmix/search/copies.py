"""Identical sequences in a large alignment. A search takes one of each, and the others join it at the end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mlmix._native.topology import Topology
from mlmix.data.alignment import Alignment
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.likelihood.dataset import distinct_rows
from mlmix.run.progress import Progress
from mlmix.search.optimize import MIN_LENGTH


class Copies:
    def __init__(self, alignment: Alignment) -> None:
        firsts, kinds = distinct_rows(alignment.codes)
        self._names, self._rows = alignment.names, np.sort(firsts)
        # For each row, the first that has the same sequence.
        self._originals = firsts[kinds]
        names = tuple(alignment.names[row] for row in self._rows)
        self.distinct = Alignment(names, alignment.codes[self._rows], alignment.alphabet)

    def added_to(self, tree: BinaryTree) -> BinaryTree:
        """Hang each copy next to its original in a tree of the distinct sequences, on branches of the least length."""
        n_all, n_distinct = len(self._names), len(self._rows)
        nodes = np.append(self._rows, n_all + np.arange(n_distinct - 2))
        ends, lengths = nodes[tree.topology.ends].tolist(), tree.lengths.tolist()
        arcs = {node: arc for arc, node in enumerate(ends) if node < n_all}
        copies = np.flatnonzero(self._originals != np.arange(n_all)).tolist()
        for node, copy in enumerate(copies, start=n_all + n_distinct - 2):
            original = int(self._originals[copy])
            ends[arcs[original]], arcs[original] = node, len(ends) + 1
            ends += node, original, node, copy
            lengths += MIN_LENGTH, MIN_LENGTH
        return BinaryTree(Topology(np.array(ends, dtype=np.int32).reshape(-1, 2)), np.array(lengths))

    def in_updates(self, progress: Progress) -> Progress:
        """Pass updates on with the copies in their trees."""

        def whole(make: Callable[[], Tree]) -> Tree:
            return from_binary(self.added_to(to_binary(make(), self.distinct.names).tree), self._names)

        return lambda update: progress(replace(update, tree=update.tree and partial(whole, update.tree)))
