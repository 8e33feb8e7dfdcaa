"""The measures of branch support, and their spelling as a tree's labels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mlmix._types import Bools, Floats
from mlmix.data.tree import Tree


@dataclass(frozen=True, eq=False)
class BranchSupport:
    """Proportions for the branch above each node of a tree. They are NaN where that is not an inner branch."""

    sh_alrt: Floats | None = None
    abayes: Floats | None = None
    bootstrap: Floats | None = None
    transfer: Floats | None = None
    bootstrap_trees: tuple[Tree, ...] = field(default=(), repr=False)
    fast_bootstrap: Floats | None = None
    fast_transfer: Floats | None = None
    fast_bootstrap_trees: tuple[Tree, ...] = field(default=(), repr=False)
    fast_settled: bool | None = None  # None without a fast bootstrap
    # Of the fast bootstrap's trees, or else of the standard bootstrap's. Its labels are percentages.
    consensus: Tree | None = field(default=None, repr=False)


FORCED = "forced"
# In the order of a label's values.
SUPPORT_NAMES = {
    "sh_alrt": "SH-aLRT",
    "abayes": "aBayes",
    "bootstrap": "bootstrap",
    "transfer": "transfer",
    "fast_bootstrap": "fast bootstrap",
    "fast_transfer": "fast transfer",
}


def measures(support: BranchSupport | None) -> dict[str, Floats]:
    """The measures that were computed, by their fields' names."""
    return {name: values for name in SUPPORT_NAMES if (values := getattr(support, name, None)) is not None}


def with_one_support(tree: Tree, support: BranchSupport | None, name: str) -> Tree:
    """The tree with plain numbers as labels, which tree viewers read as supports."""
    return with_support_labels(tree, BranchSupport(**{name: getattr(support, name)}))


def with_support_labels(tree: Tree, support: BranchSupport, forced: Bools | None = None) -> Tree:
    """Values are joined by slashes, as in IQ-TREE: aBayes as a probability, and the others in percent.

    The word "forced" stands for each value that one of the `forced` branches lacks.
    """
    labels = [label if is_tip else "" for label, is_tip in zip(tree.labels, tree.is_tip.tolist(), strict=True)]
    found = measures(support)
    has_value = np.isfinite(list(found.values())).any(axis=0)
    for node in np.flatnonzero(has_value if forced is None else has_value | forced):
        rounded = (round(x[node], 3) if name == "abayes" else round(100 * x[node], 1) for name, x in found.items())
        labels[node] = "/".join(FORCED if np.isnan(value) else f"{value:g}" for value in rounded)
    return replace(tree, labels=tuple(labels))
