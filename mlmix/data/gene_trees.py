"""Reads gene trees, and matches their tips to a species tree's."""

from __future__ import annotations

import os
from dataclasses import replace

from mlmix.data.lines import count, list_names, quoted
from mlmix.data.sources import TreesSource, as_named_trees, source_name
from mlmix.data.taxa import match_names
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn


def as_gene_trees(given: TreesSource, species: Tree, *, prune: bool) -> list[Tree]:
    """Respell the gene trees' tips as the species tree's. With `prune`, other tips lose their names."""
    if isinstance(given, str | os.PathLike) and os.path.isdir(given):
        raise InputError(
            f"{given} is a folder. Give one file with all gene trees, such as PREFIX.trees of `mlmix infer`."
        )
    name, trees = source_name(given, "genes"), [tree for _, tree in as_named_trees(given, "genes")]
    tips = list({tip: None for tree in trees for tip in tree.tip_names})
    matches = match_names(tips, species.tip_names)
    for own in (tree.tip_names for tree in trees):
        # Another gene tree may spell the same taxon in another way.
        if left := [tip for tip in own if tip not in matches]:
            matches |= match_names(left, sorted(set(species.tip_names) - {matches.get(tip) for tip in own}))
    if not matches:
        raise InputError(
            f"{name}: no gene tree has a taxon of the species tree. Their tips are {list_names(tips) or 'none'}. If "
            "those names hold more than the taxon, infer the gene trees with --taxon."
        )
    if unknown := [tip for tip in tips if tip not in matches]:
        if not prune:
            raise InputError(
                f"{name}: the gene trees have {list_names(unknown)}, which the species tree lacks. Spell them as it "
                "does, or drop them with --prune (in Python, prune=True)."
            )
        warn(f"{name}: {count(len(unknown), 'name')} ignored, which the species tree lacks ({list_names(unknown)}).")
    if unseen := sorted(set(species.tip_names) - set(matches.values())):
        warn(f"{name}: no gene tree has {list_names(unseen)}.")
    if respelled := [(tip, taxon) for tip, taxon in matches.items() if tip != taxon]:
        example = " to ".join(map(quoted, respelled[0]))
        warn(f"{name}: {count(len(respelled), 'name')} matched in spite of another spelling, such as {example}.")
    return [replace(tree, labels=tuple(matches.get(label, "") for label in tree.labels)) for tree in trees]
