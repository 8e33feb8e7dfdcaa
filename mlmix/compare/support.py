"""The measures of branch support, and their spelling as a tree's labels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mlmix._types import Floats
from mlmix.data.tree import Tree


@dataclass(frozen=True, eq=False)
class BranchSupport:
    """Proportions for the branch above each node of a tree. They are NaN where that is not an inner branch."""

    sh_alrt: Floats | None = None
    abayes: Floats | None = None
    bootstrap: Floats | None = None
    transfer: Floats | None = None
    bootstrap_trees: tuple[Tree, ...] = field(default=(), repr=False)


# In the order of a label's values.
SUPPORT_NAMES = {"sh_alrt": "SH-aLRT", "abayes": "aBayes", "bootstrap": "bootstrap", "transfer": "transfer"}


def measures(support: BranchSupport | None) -> dict[str, Floats]:
    """The measures that were computed, by their fields' names."""
    return {name: values for name in SUPPORT_NAMES if (values := getattr(support, name, None)) is not None}


def with_one_support(tree: Tree, support: BranchSupport | None, name: str) -> Tree:
    """The tree with plain numbers as labels, which tree viewers read as supports."""
    return with_support_labels(tree, BranchSupport(**{name: getattr(support, name)}))


def with_support_labels(tree: Tree, support: BranchSupport) -> Tree:
    """Values are joined by slashes, as in IQ-TREE: aBayes as a probability, and the others in percent."""
    labels, found = list(tree.labels), measures(support)
    for node in np.flatnonzero(np.isfinite(next(iter(found.values())))):
        rounded = (round(x[node], 3) if name == "abayes" else round(100 * x[node], 1) for name, x in found.items())
        labels[node] = "/".join(f"{value:g}" for value in rounded)
    return replace(tree, labels=tuple(labels))
