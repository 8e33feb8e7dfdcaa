"""The trees of replicates as Newick. Many are the same, and each of those is written or read once."""

from __future__ import annotations

from collections.abc import Sequence

from mlmix.data.newick import parse_newick
from mlmix.data.tree import Tree


def format_trees(trees: Sequence[Tree]) -> list[str]:
    known: dict[tuple[bytes, bytes, tuple[str, ...]], str] = {}
    texts = []
    for tree in trees:
        key = tree.parents.tobytes(), tree.lengths.tobytes(), tree.labels
        if key not in known:
            known[key] = tree.newick()
        texts.append(known[key])
    return texts


def parse_trees(texts: Sequence[str]) -> tuple[Tree, ...]:
    trees = {text: parse_newick(text) for text in dict.fromkeys(texts)}
    return tuple(trees[text] for text in texts)
