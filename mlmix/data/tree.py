"""A tree as users see it: named tips, any degree, rooted or not."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.data.lines import quoted
from mlmix.errors import InputError

_NEEDS_QUOTES = re.compile(r"""[\s()\[\]':;,"={}\\]""")


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A tree in flat arrays. Nodes are in postorder, so the root is the last."""

    parents: Ints  # -1 for the root
    lengths: Floats  # of the branch above each node; NaN where there is none
    labels: tuple[str, ...]  # a tip's name; an inner node's label or ""

    @property
    def is_tip(self) -> Bools:
        """For each node, whether it has no children."""
        return np.bincount(self.parents[:-1], minlength=len(self.parents)) == 0

    @property
    def n_tips(self) -> int:
        return int(self.is_tip.sum())

    @property
    def tip_names(self) -> tuple[str, ...]:
        return tuple(self.labels[node] for node in np.flatnonzero(self.is_tip))

    @property
    def length(self) -> float:
        """The sum of the branch lengths that are known. A branch above the root does not count."""
        return float(np.nansum(self.lengths[:-1]))

    def children(self) -> list[list[int]]:
        """List each node's children from left to right."""
        children: list[list[int]] = [[] for _ in self.labels]
        for node, parent in enumerate(self.parents[:-1].tolist()):
            children[parent].append(node)
        return children

    def splits(self) -> set[frozenset[str]]:
        """Return the non-trivial bipartitions, each as the names on the side without the smallest name."""
        everything = frozenset(self.tip_names)
        smallest = min(everything)
        below: dict[int, frozenset[str]] = {}
        splits = set()
        for node, children in enumerate(self.children()):
            parts = [below.pop(child) for child in children] or [frozenset([self.labels[node]])]
            clade = below[node] = frozenset[str]().union(*parts)
            if 1 < len(clade) < len(everything) - 1:
                splits.add(everything - clade if smallest in clade else clade)
        return splits

    def newick(self) -> str:
        """Return the tree as one line of Newick, with lengths to ten significant digits."""
        children = self.children()
        pieces = []
        pending: list[int | str] = [";", len(children) - 1]
        while pending:
            item = pending.pop()
            if isinstance(item, str):
                pieces.append(item)
                continue
            pending.append(_spell_node(self.labels[item], self.lengths[item]))
            if children[item]:
                pending.append(")")
                for child in reversed(children[item]):
                    pending += [child, ","]
                pending[-1] = "("
        return "".join(pieces)

    def __repr__(self) -> str:
        return f"<Tree of {self.n_tips} tips and length {self.length:.6g}>"


class NamedTree(NamedTuple):
    name: str  # "" if it has none
    tree: Tree


def check_tip_names(names: Sequence[str], source: str) -> None:
    if "" in names:
        raise InputError(f"{source}: a tip has no name. Give it one.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{source}: duplicate name {quoted(name)}. Give each tip its own name.")


def needs_quotes(label: str) -> bool:
    return _NEEDS_QUOTES.search(label) is not None


def _spell_node(label: str, length: float) -> str:
    if needs_quotes(label):
        label = "'" + label.replace("'", "''") + "'"
    return label if math.isnan(length) else f"{label}:{length:.10g}"


def check_lengths(tree: Tree, source: str, cure: str) -> None:
    unusable = np.flatnonzero(~(tree.lengths[:-1] >= 0))
    if unusable.size:
        node = unusable[0]
        branch = f"the branch to {tree.labels[node]!r}" if tree.is_tip[node] else "an inner branch"
        fault = "no length" if np.isnan(tree.lengths[node]) else f"the negative length {tree.lengths[node]:g}"
        raise InputError(f"{source}: {branch} has {fault}. Give every branch a length of zero or more, {cure}.")
