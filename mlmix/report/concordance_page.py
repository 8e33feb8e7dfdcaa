"""The report on concordance factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mlmix._types import Floats
from mlmix.compare.results import BranchConcordance
from mlmix.data.lines import count
from mlmix.data.newick import parse_newick
from mlmix.data.splits import smaller_side, smaller_sides
from mlmix.data.tree import Tree
from mlmix.models.partitioned import AnyModel
from mlmix.report.methods import Methods, say_partitions, under_the_model
from mlmix.report.pages import render
from mlmix.report.tree_figure import draw_tree
from mlmix.report.tree_layout import has_lengths, is_rooted
from mlmix.run.record import Record

_GENES = "Minh, Hahn & Lanfear 2020, Molecular Biology and Evolution 37:2727-2733"
_SITES = "Mo, Lanfear, Hahn & Minh 2023, Bioinformatics 39:btac741"


def factors_by_node(tree: Tree, branches: Sequence[BranchConcordance]) -> dict[str, Floats]:
    by_side = {frozenset(each.taxa): each for each in branches}
    by_side |= {
        frozenset(tree.tip_names) - side: each for side, each in by_side.items() if 2 * len(side) == tree.n_tips
    }
    measures = {"gcf": any(each.n_decisive is not None for each in branches)}
    measures["scf"] = any(each.n_informative is not None for each in branches)
    values = {name: np.full(len(tree.labels), np.nan) for name, is_known in measures.items() if is_known}
    for node in np.flatnonzero(smaller_sides(tree) > 1).tolist():
        for name, own in values.items():
            own[node] = getattr(by_side[frozenset(smaller_side(tree, node))], name)
    return values


def draw_concordance(tree: Tree, branches: Sequence[BranchConcordance]) -> str:
    """A tree that lacks some lengths, as ASTRAL's do, is drawn with equal ones."""
    values = factors_by_node(tree, branches)
    if has_lengths(tree):
        return draw_tree(tree, values, unit="in the tree's units")
    return draw_tree(replace(tree, lengths=np.ones(len(tree.labels))), values, unit=None)


def concordance_report(
    figures: Mapping[str, str],
    branches: Sequence[BranchConcordance],
    model: AnyModel | None,
    run: Record,
    title: str,
    notes: Sequence[str],
    has_other_taxa: bool,
) -> Mapping[str, str]:
    methods, program = Methods(), f"mlmix {run['mlmix_version']}"
    if n := run["n_gene_trees"]:
        methods.say(
            f"Gene concordance factors{methods.cite(_GENES)} were computed from {count(n, 'gene tree')} with {program}."
        )
    if has_other_taxa:
        methods.say("Taxa of the gene trees that the species tree lacks were ignored.")
    if model:
        values = "held at given values" if run["options"]["fixed"] else "estimated on the species tree"
        methods.say(
            f"Site concordance factors by likelihood{methods.cite(_SITES)} were computed from "
            f"{count(run['n_sites'], 'amino-acid site')} with {program} {under_the_model(methods, model, run)}. They "
            f"came from expected counts of the sites' patterns. Branch lengths and parameters were {values}."
        )
        say_partitions(methods, model)
    facts = {"title": title, "run": run, "notes": notes, "methods": methods, "branches": branches}
    facts["is_rooted"] = is_rooted(parse_newick(run["tree"]))
    return render("concordance.html", dict(figures), **facts)
