"""The report on tests of trees."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from mlmix._types import Floats, Ints
from mlmix.compare.results import ComparedTree
from mlmix.compare.significance import REJECTED
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.data.splits import smaller_side
from mlmix.data.tree import Tree
from mlmix.report.embedding import embedded
from mlmix.report.methods import Methods
from mlmix.report.pages import render
from mlmix.report.site_figure import window
from mlmix.report.svg import BLUE, ORANGE
from mlmix.report.tree_tests_figures import (
    draw_differences,
    draw_marked,
    draw_partition_leads,
    lacking_in,
    rooted_alike,
)
from mlmix.run.record import Record

_MOST_RIVALS, _MOST_GROUPS, _MOST_NAMES, _SITES_A_SIDE = 8, 12, 12, 5
# A site whose log-likelihoods under two trees are closer than this favours neither.
_TIE = 0.001


class _Site(NamedTuple):
    number: int
    difference: float
    residues: str


class _Setting(NamedTuple):
    """What is the same for every rival."""

    alignment: Alignment
    site_numbers: Ints  # by which users know the sites
    root: str | None  # a taxon of the outgroup


class _PartitionLeads(NamedTuple):
    """How the partitions choose between the best tree and one rival."""

    number: int
    n_for_best: int
    n_for_rival: int
    deciding: list[str]  # the fewest without which the best tree would not lead


class _Rival(NamedTuple):
    """One tree set against the best."""

    number: int
    tested: ComparedTree
    tree_figure: Markup
    site_figure: Markup
    lost: list[str]  # the groups that only the best tree has
    gained: list[str]
    n_lost: int
    n_gained: int
    n_for_best: int
    n_for_rival: int
    n_deciding: int
    sites: list[_Site]


def tree_tests_report(
    trees: Sequence[ComparedTree],
    alignment: Alignment,
    site_numbers: Ints,
    site_values: Callable[[ComparedTree], Floats],
    methods: Methods,
    run: Record,
    title: str,
    notes: Sequence[str],
) -> dict[str, str]:
    """Return the files by suffix. `site_values` gives the sites' log-likelihoods on each tree that is drawn."""
    distinct = [index for index, each in enumerate(trees) if each.same_as is None]
    first, *others = sorted(distinct, key=lambda index: trees[index].delta)
    best, shown = trees[first], sorted(others[:_MOST_RIVALS])
    outgroup = run["options"].get("outgroup")
    rooted_best, *rooted = rooted_alike([trees[index].tree for index in [first, *shown]], outgroup)
    best_values = site_values(best) if shown else np.empty(0)
    setting = _Setting(alignment, site_numbers, outgroup[0] if outgroup else None)
    rivals = [
        _rival(index + 1, trees[index], hung, first + 1, best.tree, best_values - site_values(trees[index]), setting)
        for index, hung in zip(shown, rooted, strict=True)
    ]
    values = np.array([[part.log_likelihood for part in each.partitions] for each in trees])
    names, leads = [part.name for part in best.partitions], {n + 1: values[first] - values[n] for n in shown}
    lacked: dict[int, list[str]] = {}
    for rival in rivals:
        for node in lacking_in(best.tree, rival.tested.tree):
            lacked.setdefault(node, []).append(f"tree {rival.number}")
    marks = {node: f"Not in {', '.join(numbers)}" for node, numbers in lacked.items()}
    figures = {"best": draw_marked(best.tree, rooted_best, marks, BLUE, "A branch that a rival below lacks")}
    if names:
        figures["partitions"] = draw_partition_leads(names, first + 1, leads)
    return render(
        "tree_tests.html",
        figures,
        partition_leads=[_partition_leads(number, names, own) for number, own in leads.items() if names],
        outgroup=outgroup,
        title=title,
        run=run,
        notes=notes,
        methods=methods,
        trees=trees,
        best=best,
        best_number=first + 1,
        rivals=rivals,
        n_rivals=len(others),
        searched=trees[0].origin == "unconstrained",
        rejected=REJECTED,
        window=window(alignment.n_sites),
        tie=_TIE,
    )


def n_deciding_sites(differences: Floats) -> int:
    """Count the fewest sites without which the sum of the differences is no longer positive."""
    # What is left is summed from the other end, so that rounding cannot leave a lead once all sites are gone.
    return int(np.count_nonzero(np.sort(differences).cumsum() > 0))


def _partition_leads(number: int, names: Sequence[str], leads: Floats) -> _PartitionLeads:
    deciding = [names[index] for index in np.argsort(-leads, kind="stable")[: n_deciding_sites(leads)]]
    return _PartitionLeads(number, int(np.sum(leads > _TIE)), int(np.sum(leads < -_TIE)), deciding)


def _rival(
    number: int,
    tested: ComparedTree,
    rooted: Tree,
    best_number: int,
    best: Tree,
    differences: Floats,
    setting: _Setting,
) -> _Rival:
    lost, gained = lacking_in(best, tested.tree), lacking_in(tested.tree, best)
    legend = f"A branch that tree {best_number} lacks"
    order = np.argsort(-differences, kind="stable")
    for_best, for_rival = order[differences[order] > _TIE], order[differences[order] < -_TIE]
    listed = [*for_best[:_SITES_A_SIDE], *for_rival[-_SITES_A_SIDE:]]
    return _Rival(
        number=number,
        tested=tested,
        tree_figure=embedded(
            draw_marked(tested.tree, rooted, dict.fromkeys(gained, legend), ORANGE, legend), f"tree{number}.svg"
        ),
        site_figure=embedded(
            draw_differences(differences, f"tree {best_number}", f"tree {number}"), f"sites{number}.svg"
        ),
        lost=_groups(best, lost, setting.root),
        gained=_groups(tested.tree, gained, setting.root),
        n_lost=len(lost),
        n_gained=len(gained),
        n_for_best=len(for_best),
        n_for_rival=len(for_rival),
        n_deciding=n_deciding_sites(differences),
        sites=[
            _Site(int(setting.site_numbers[n]), float(differences[n]), _residues(setting.alignment, n)) for n in listed
        ],
    )


def _groups(tree: Tree, nodes: Sequence[int], root: str | None) -> list[str]:
    groups = []
    for node in nodes[:_MOST_GROUPS]:
        side = set(smaller_side(tree, node))
        taxa = sorted(set(tree.tip_names) - side if root in side else side)
        rest = f" and {len(taxa) - _MOST_NAMES:,} more" if len(taxa) > _MOST_NAMES else ""
        groups.append(", ".join(taxa[:_MOST_NAMES]) + rest)
    return groups


def _residues(alignment: Alignment, site: int) -> str:
    counts = np.bincount(alignment.codes[:, site], minlength=MISSING)[:MISSING]
    symbols = alignment.alphabet.symbols
    return ", ".join(f"{counts[code]} {symbols[code]}" for code in np.argsort(-counts, kind="stable") if counts[code])
