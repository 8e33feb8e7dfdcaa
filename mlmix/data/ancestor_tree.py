"""The tree on which ancestors are reconstructed, and the names of its inner nodes."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from mlmix._types import Floats
from mlmix.data.splits import split_keys
from mlmix.data.tree import Tree

_VALUE = r"(?:[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?%?|nan?|forced|[-*?]|)"
# These labels are not names: one or more supports, as in 95 or 0.98/100, ASTRAL's annotations, and PAML's marks.
_NO_NAME = re.compile(rf"{_VALUE}(?:\s*[/|:,]\s*{_VALUE})*|[\[&].*=.*|[#$] ?[0-9]+", re.IGNORECASE)

# A node is known by the splits of its branches, which do not depend on the root or on the order of children.
_Identity = frozenset[int]


def ancestor_tree(fitted: Tree, given: Tree | None, keep_root: bool) -> Tree:
    """Give each inner node of the fitted tree a name of its own.

    The names in the `given` tree are kept, and the other nodes are numbered in the fitted tree's order. With
    `keep_root`, the result has the layout of the given tree, if that has a root or names.
    """
    if given is None:
        return _labelled(fitted, {}, {})
    names = _names(given)
    if keep_root and (names or len(given.children()[-1]) < 3):
        numbers = {identity: n for n, identity in enumerate(_identities(fitted).values(), start=1)}
        kept = {node: numbers[identity] for node, identity in _identities(given).items() if identity in numbers}
        return _labelled(replace(given, lengths=_shared_lengths(fitted, given)), names, kept)
    # Of several nodes on one branch, the last is the nearest to the root.
    by_identity = {identity: names[node] for node, identity in _identities(given).items() if node in names}
    moved = {node: by_identity[identity] for node, identity in _identities(fitted).items() if identity in by_identity}
    return _labelled(fitted, moved, {})


def in_given_layout(fitted: Tree, given: Tree) -> Tree:
    """Return the given tree with its root, the fitted tree's lengths, and no inner labels."""
    n_children = np.bincount(given.parents[:-1])
    root = int(np.flatnonzero(n_children > 1)[-1])  # a branch above all taxa is dropped
    labels = tuple(label if tip else "" for label, tip in zip(given.labels, given.is_tip.tolist(), strict=True))
    tree = Tree(np.append(given.parents[:root], -1), given.lengths[: root + 1], labels[: root + 1])
    return replace(tree, lengths=_shared_lengths(fitted, tree))


def _names(tree: Tree) -> dict[int, str]:
    """Find the inner labels that are names: those that are not supports, and that no other node has."""
    uses = Counter(label.strip() for label in tree.labels)
    labels = {node: tree.labels[node].strip() for node in np.flatnonzero(~tree.is_tip).tolist()}
    return {node: label for node, label in labels.items() if uses[label] == 1 and not _NO_NAME.fullmatch(label)}


def _identities(tree: Tree) -> dict[int, _Identity]:
    """Return the identity of each inner node, in the tree's order."""
    keys = split_keys(tree)
    # The key is zero above the taxa's last common ancestor, where a branch splits nothing.
    return {
        node: frozenset(keys[end] for end in [node, *children]) - {0}
        for node, children in enumerate(tree.children())
        if children
    }


def _shared_lengths(fitted: Tree, given: Tree) -> Floats:
    """Transfer the fitted lengths to the given tree.

    Where several of its branches make up one fitted branch, they divide its length in their given proportions.
    """
    totals: defaultdict[int, float] = defaultdict(float)
    for key, length in zip(split_keys(fitted)[:-1], fitted.lengths[:-1].tolist(), strict=True):
        totals[key] += length
    parts: defaultdict[int, list[int]] = defaultdict(list)
    for node, key in enumerate(split_keys(given)[:-1]):
        parts[key].append(node)
    lengths = np.full(len(given.lengths), np.nan)
    for key, nodes in parts.items():
        own = given.lengths[nodes]
        is_usable = bool(np.all(np.isfinite(own) & (own >= 0)) and own.sum() > 0)
        if key:
            lengths[nodes] = totals[key] * (own / own.sum() if is_usable else 1 / len(nodes))
        else:  # the data say nothing of a branch above all taxa
            lengths[nodes] = own if is_usable else 0.0
    return lengths


def _labelled(tree: Tree, names: dict[int, str], numbers: dict[int, int]) -> Tree:
    """Label the inner nodes. A node that has neither a name nor a number gets the next free number."""
    inner = np.flatnonzero(~tree.is_tip).tolist()
    taxa = set(tree.tip_names)
    others = [node for node in inner if node not in numbers]
    numbers = numbers | {node: number for number, node in enumerate(others, start=len(numbers) + 1)}
    stem = "Node"
    taken = taxa | set(names.values())
    while any(f"{stem}{numbers[node]}" in taken for node in inner if node not in names):
        stem += "_"
    labels = {node: f"{stem}{number}" for node, number in numbers.items()} | names
    return replace(tree, labels=tuple(labels.get(node, label) for node, label in enumerate(tree.labels)))
