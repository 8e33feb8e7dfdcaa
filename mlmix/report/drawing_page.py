"""The caption of a figure that `draw` makes, and its page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.data.tree import Tree
from mlmix.report.methods import Methods, named_taxa, root_taxa
from mlmix.report.paper_figure import size_on_paper
from mlmix.report.tree_layout import ABSENT, STARRED, is_rooted, name_of_measure, weakness
from mlmix.run.record import Record


def rooting(given: Tree, rooted: Tree, outgroup: Sequence[str] | None, names: Mapping[str, str]) -> str:
    if not (outgroup or is_rooted(given)):
        return "at its midpoint"
    return "on " + named_taxa([names.get(taxon, taxon) for taxon in root_taxa(rooted, outgroup)])


def caption(
    what: str, root: str, supports: Mapping[str, Floats], *, has_forced: bool, has_lengths: bool, has_broken: bool
) -> str:
    sentences, is_full = [f"{what}, rooted {root}."], np.equal(list(supports.values()), 1)
    if supports:
        sentences.append(f"Numbers are {' / '.join(map(name_of_measure, supports))}, in percent and rounded down.")
    if len(supports) >= STARRED and is_full.any():
        sentences.append("An asterisk stands for 100.")
    if supports and is_full.all(axis=0).any():
        sentences.append(f"A dot stands for 100{' in all' if len(supports) > 1 else ''}.")
    if weak := weakness(supports):
        sentences.append(f"Bold numbers have {weak}.")
    if any((values == ABSENT).any() for values in supports.values()):
        sentences.append("A dash marks a branch that the tree of that analysis lacks.")
    if has_forced:
        sentences.append("Thick orange branches were forced by a constraint.")
    if has_broken:
        sentences.append("A dashed bar marks a group that is not a clade.")
    return " ".join(sentences if has_lengths else [*sentences, "Branch lengths are not to scale."])


def drawing_report(svg: str, root: str, run: Record, title: str, notes: Sequence[str]) -> Mapping[str, str]:
    from mlmix.report.pages import render

    methods = Methods()
    methods.say(f"For the figure, the tree was rooted {root}, and drawn with mlmix {run['mlmix_version']}.")
    return render(
        "drawing.html", {"tree": svg}, title=title, size=size_on_paper(svg), run=run, notes=notes, methods=methods
    )
