"""What analyses return."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mlmix._types import Bools, Floats, Ints
from mlmix.compare import criteria
from mlmix.compare.results import Ranking
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.data.ancestor_tree import ancestor_tree
from mlmix.data.ancestral_gaps import ancestral_gaps
from mlmix.data.tree import Tree
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.sites import NodeStates, SiteSummary, node_states, reconstruct_ancestors, summarize_sites
from mlmix.models.mixture import Model
from mlmix.models.strings import format_model


@dataclass(frozen=True, eq=False)
class AncestralSequences:
    """Marginal reconstructions at the inner nodes of a tree."""

    tree: Tree  # with `names` as its inner labels
    names: tuple[str, ...]
    probabilities: NDArray[np.float32] = field(repr=False)  # (names, sites, 20)
    gaps: Bools | None = field(default=None, repr=False)  # (names, sites), by parsimony

    @cached_property
    def alignment(self) -> Alignment:
        """The most probable residue at each node and site."""
        return Alignment(self.names, np.array([node.argmax(axis=1).astype(np.uint8) for node in self.probabilities]))

    @cached_property
    def gapped_alignment(self) -> Alignment:
        """The same, with gaps where the fewest insertions and deletions put them."""
        if self.gaps is None:
            return self.alignment
        return Alignment(self.names, np.where(self.gaps, np.uint8(MISSING), self.alignment.codes))


@dataclass(frozen=True, eq=False)
class BranchSupport:
    """Shares of one, for the branch above each node of a tree. They are NaN where that is not an inner branch."""

    sh_alrt: Floats | None = None
    abayes: Floats | None = None
    bootstrap: Floats | None = None
    transfer: Floats | None = None
    bootstrap_trees: tuple[Tree, ...] = field(default=(), repr=False)


# In the order of a label's values.
SUPPORT_NAMES = {"sh_alrt": "SH-aLRT", "abayes": "aBayes", "bootstrap": "bootstrap", "transfer": "transfer"}


def measures(support: BranchSupport | None) -> dict[str, Floats]:
    """Those that were computed, by field."""
    return {name: values for name in SUPPORT_NAMES if (values := getattr(support, name, None)) is not None}


def with_one_support(tree: Tree, support: BranchSupport | None, name: str) -> Tree:
    """With plain numbers as labels, which tree viewers read as supports."""
    return with_support_labels(tree, BranchSupport(**{name: getattr(support, name)}))


def with_support_labels(tree: Tree, support: BranchSupport) -> Tree:
    """Values are joined by slashes, as in IQ-TREE: aBayes as a probability, and the others in percent."""
    labels, found = list(tree.labels), measures(support)
    for node in np.flatnonzero(np.isfinite(next(iter(found.values())))):
        rounded = (round(x[node], 3) if name == "abayes" else round(100 * x[node], 1) for name, x in found.items())
        labels[node] = "/".join(f"{value:g}" for value in rounded)
    return replace(tree, labels=tuple(labels))


@dataclass(frozen=True, eq=False)
class FitResult:
    """A tree and a model fitted to an alignment."""

    log_likelihood: float
    tree: Tree
    model: str  # as asked for; `fitted_model` has the estimates
    n_parameters: int  # branch lengths included
    seed: int | None
    alignment: Alignment
    site_profiles: Floats | None = field(repr=False)  # (sites, 20) under PMSF
    _fitted: Model = field(repr=False)
    _site_labels: Ints | None = field(repr=False)
    _threads: int = field(repr=False)
    support: BranchSupport | None = field(default=None, repr=False)
    ranking: Ranking | None = field(default=None, repr=False)  # that chose the model, under "auto"
    _given_tree: Tree | None = field(default=None, repr=False)  # of a fit, whose root and names the ancestors keep
    _has_outgroup: bool = field(default=False, repr=False)

    @property
    def n_taxa(self) -> int:
        return self.alignment.n_taxa

    @property
    def n_sites(self) -> int:
        return self.alignment.n_sites

    @property
    def aic(self) -> float:
        return criteria.aic(self.log_likelihood, self.n_parameters)

    @property
    def bic(self) -> float:
        return criteria.bic(self.log_likelihood, self.n_parameters, self.n_sites)

    @property
    def tree_length(self) -> float:
        return self.tree.length

    @property
    def fitted_model(self) -> str:
        """A model string with every parameter fixed at its estimate."""
        return format_model(self._fitted, values=True)

    @property
    def class_names(self) -> tuple[str, ...]:
        return self._fitted.class_names

    @property
    def weights(self) -> tuple[float, ...]:
        """The share of each class among the variable sites."""
        return tuple(self._fitted.class_weights.tolist())

    @property
    def alpha(self) -> float | None:
        """The shape of the gamma distribution of rates; None without one."""
        return _optional_float(self._fitted.site_rates.alpha)

    @property
    def invariant(self) -> float | None:
        """The proportion of invariant sites; None without +I."""
        return _optional_float(self._fitted.site_rates.invariant)

    def sites(self) -> SiteSummary:
        """Compute each site's log-likelihood, class posteriors, rate and mean profile."""
        return summarize_sites(self._dataset(), self._fitted, self.tree)

    def ancestors(self) -> AncestralSequences:
        """Compute the posterior probabilities of residues at the tree's inner nodes."""
        tree = self._ancestor_tree()
        ancestors = reconstruct_ancestors(self._dataset(), self._fitted, tree)
        names = tuple(tree.labels[node] for node in ancestors.nodes)
        return AncestralSequences(tree, names, ancestors.probabilities, ancestral_gaps(tree, self.alignment))

    def _ancestor_tree(self) -> Tree:
        return ancestor_tree(self.tree, self._given_tree, keep_root=not self._has_outgroup)

    def _dataset(self) -> Dataset:
        # Not kept, so that a result stays small and can be sent to another process.
        return Dataset(self.alignment, self._site_labels, self._threads, self.site_profiles, cache_bytes=0)


def stream_ancestors(result: FitResult, nodes_at_once: int) -> tuple[Tree, Iterator[NodeStates]]:
    """The tree of `result.ancestors()`, and the probabilities for one of its inner nodes after another."""
    tree = result._ancestor_tree()
    return tree, node_states(result._dataset(), result._fitted, tree, nodes_at_once)


@dataclass(frozen=True, eq=False)
class SimulationResult:
    """A simulated alignment, with the truth about its sites."""

    alignment: Alignment
    tree: Tree
    model: str  # with the value of every parameter
    seed: int
    class_names: tuple[str, ...]
    classes: Ints = field(repr=False)  # each site's index into class_names
    rates: Floats = field(repr=False)  # each site's rate; zero if invariant


def _optional_float(value: float | None) -> float | None:
    return None if value is None else float(value)
