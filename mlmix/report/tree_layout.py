"""What the rectangular and the circular drawing of a tree share: its layout, and how its supports are read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats, Ints
from mlmix.compare.support import FORCED, SUPPORT_NAMES
from mlmix.data.rooting import root_at_midpoint
from mlmix.data.tree import Tree
from mlmix.report.svg import INK, Sheet, round_step

# Those that are written out. All show under the pointer.
WRITTEN = ("sh_alrt", "bootstrap", "fast_bootstrap", "posterior", "gcf", "scf")
NAMES = SUPPORT_NAMES | {"posterior": "posterior probability", "gcf": "gCF", "scf": "sCF"}
# A branch is weak if it is below one of these customary bounds.
_STRONG = {"sh_alrt": 0.8, "bootstrap": 0.7, "fast_bootstrap": 0.7, "posterior": 0.95}
# It stands for the support of a branch that another analysis's tree lacks.
ABSENT = -1.0
# From this many numbers a branch, an asterisk stands for 100.
STARRED = 3


class Support(NamedTuple):
    node: int  # of the tree that is drawn
    text: str
    hint: str
    is_full: bool
    is_weak: bool


def is_rooted(tree: Tree) -> bool:
    return np.count_nonzero(tree.parents == len(tree.parents) - 1) == 2


def has_lengths(tree: Tree) -> bool:
    """Whether the tree can be drawn to scale."""
    return bool(np.all(tree.lengths[:-1] >= 0) and tree.length > 0)


def as_drawn(tree: Tree) -> Tree:
    return tree if is_rooted(tree) else root_at_midpoint(tree)


def layout(tree: Tree) -> tuple[Floats, Floats]:
    """Each node's distance from the root, and its row. Smaller clades come first."""
    children, n_nodes = tree.children(), len(tree.labels)
    sizes, depths, tops = np.ones(n_nodes), np.zeros(n_nodes), np.zeros(n_nodes)
    for node, below in enumerate(children):
        below.sort(key=sizes.__getitem__)
        sizes[node] = sum(sizes[child] for child in below) or 1
    for node in reversed(range(n_nodes)):
        top = tops[node]
        for child in children[node]:
            depths[child], tops[child], top = depths[node] + tree.lengths[child], top, top + sizes[child]
    rows = tops.copy()
    for node, below in enumerate(children):
        if below:
            rows[node] = (rows[below[0]] + rows[below[-1]]) / 2
    return depths, rows


def _kind(measure: str) -> str:
    """A measure is a key of NAMES, which words may follow to say whose it is."""
    return measure.partition(" ")[0]


def is_written(measure: str) -> bool:
    return _kind(measure) in WRITTEN


def name_of_measure(measure: str) -> str:
    return NAMES[_kind(measure)] + measure.removeprefix(_kind(measure))


def read_supports(supports: Mapping[str, Floats], nodes: Ints, is_forced: Bools) -> Iterator[Support]:
    """`nodes` has the place among the supports of each node that is drawn. The root's two branches are one."""
    for node in np.unique(nodes[:-1], return_index=True)[1].tolist() if supports else ():
        values = {name: float(each[nodes[node]]) for name, each in supports.items()}
        if not (is_forced[node] or np.isfinite(list(values.values())).any()):
            continue
        unknown, written = FORCED if is_forced[node] else "NA", [x for name, x in values.items() if is_written(name)]
        yield Support(
            node,
            text="/".join(_spelled(x, unknown, partial(_rounded, is_long=len(written) >= STARRED)) for x in written),
            hint=", ".join(f"{name_of_measure(k)} {_spelled(x, unknown, '{:.1f}%'.format)}" for k, x in values.items()),
            is_full=bool(np.min(written) == 1),
            is_weak=any(x + 1e-8 < _STRONG.get(_kind(name), ABSENT) for name, x in values.items()),
        )


def _rounded(percent: float, is_long: bool) -> str:
    """Round down, so that nothing looks as if it had reached a threshold."""
    return "*" if is_long and percent + 1e-6 >= 100 else str(int(percent + 1e-6))


def _spelled(value: float, unknown: str, percent: Callable[[float], str]) -> str:
    return unknown if np.isnan(value) else "-" if value == ABSENT else percent(100 * value)


def labelled(tree: Tree, supports: Mapping[str, Floats], names: Mapping[str, str]) -> Tree:
    """The tree with some tips renamed, and with its own nodes' supports in percent as labels."""
    labels = [names.get(label, label) if is_tip else "" for label, is_tip in zip(tree.labels, tree.is_tip, strict=True)]
    for node in np.flatnonzero(np.isfinite(list(supports.values())).any(axis=0)):
        labels[node] = "/".join(_spelled(each[node], "NA", lambda x: f"{round(x, 1):g}") for each in supports.values())
    return replace(tree, labels=tuple(labels))


def weakness(supports: Mapping[str, Floats]) -> str:
    """The bounds below which a branch is marked as weak, in words. It is empty if the measures have none."""
    kinds = set(map(_kind, supports))
    return " or ".join(f"{NAMES[name]} below {100 * bound:g}" for name, bound in _STRONG.items() if name in kinds)


def draw_scale(sheet: Sheet, left: float, y: float, depth: float, scale: float, unit: str) -> None:
    bar = round_step(depth, 10)
    sheet.add("path", d=f"M{left} {y - 4}v8m0 -4h{bar * scale:.2f}m0 -4v8", fill="none", stroke=INK)
    sheet.text(left + bar * scale + 8, y, f"{bar:g} {unit}")
