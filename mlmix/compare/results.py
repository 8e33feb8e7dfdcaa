"""The rows of results: of models, trees, genes, branches, taxa and steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from mlmix.data.tree import Tree

# Where a tested tree comes from: a search without a constraint, a search under one, or the user.
Origin = Literal["unconstrained", "constrained", "given"]


@dataclass(frozen=True, eq=False)
class RankedFit:
    """One model on one alignment. Gains, ratios and tests are against the reference model."""

    alignment: str
    model: str
    n_taxa: int
    n_sites: int
    saturation: float  # convergences and reversions per site
    log_likelihood: float
    n_parameters: int
    aic: float
    aicc: float | None  # None unless the sites outnumber the parameters by two
    bic: float
    aic_gain: float
    aic_gain_per_site: float
    p_kh: float | None  # None for the reference
    tree_length: float
    tree_length_ratio: float
    alpha: float | None
    alpha_ratio: float | None
    rf_distance: float | None  # None on a fixed topology
    p_topology: float | None  # of its tree against the reference's, both under this model; None if they are alike
    fitted_model: str = field(repr=False)
    tree: Tree = field(repr=False)


@dataclass(frozen=True, eq=False)
class RankedModel:
    """One model over all alignments: sums, gains over the reference, counts of alignments, and means of ratios."""

    model: str
    aic_gain_per_site: float
    aicc_gain_per_site: float | None
    bic_gain_per_site: float
    saturated_gain_per_site: float | None  # of AIC, on the alignments whose saturation is above two
    unsaturated_gain_per_site: float | None
    log_likelihood: float
    n_parameters: int
    aic: float
    aicc: float | None
    bic: float
    n_best: int
    n_better: int
    n_worse: int
    n_significantly_better: int
    n_significantly_worse: int
    tree_length_ratio: float
    alpha_ratio: float | None
    rf_distance: float | None
    n_different_trees: int | None
    n_different_trees_and_fits: int | None  # of those, where p_kh is significant: Table 4 of Le et al. 2008
    n_significantly_different_trees: int | None  # where p_topology is


@dataclass(frozen=True, eq=False)
class RankedModels:
    """The values of a ranking. The public `Ranking` adds what every result can do."""

    models: tuple[RankedModel, ...]  # best first
    fits: tuple[RankedFit, ...] = field(repr=False)  # by alignment, and best first within each
    reference: str
    seed: int
    failures: Mapping[str, str]  # why each file that was left out could not be used
    notes: tuple[str, ...] = field(repr=False)  # the warnings about single alignments and fits


@dataclass(frozen=True, eq=False)
class FittedPartition:
    """One partition of a fitted model. Its branch lengths are the tree's, times its rate."""

    name: str
    n_sites: int
    model: str  # as asked for
    rate: float
    log_likelihood: float
    alpha: float | None
    invariant: float | None
    sites: str = field(repr=False)  # as in "1-100, 201-250", in the columns of the alignment as it was given
    fitted_model: str = field(repr=False)


@dataclass(frozen=True, eq=False)
class ComparedTree:
    """A topology with its lengths and model fitted. A small p-value rejects it."""

    log_likelihood: float
    delta: float  # below the best
    rell: float
    p_kh: float
    p_sh: float
    p_au: float
    same_as: int | None  # the number, from 1, of an earlier tree that the data cannot tell from this one
    fitted_model: str = field(repr=False)
    tree: Tree = field(repr=False)
    name: str = ""
    origin: Origin = "given"
    partitions: tuple[FittedPartition, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class BranchConcordance:
    """One inner branch, which parts the subtrees A and B from C and D. A value that cannot be known is None."""

    gcf: float | None  # the proportion of the decisive gene trees that have AB|CD
    gdf1: float | None  # AC|BD
    gdf2: float | None  # AD|BC
    gdfp: float | None  # none of the three
    n_decisive: int | None
    scf: float | None  # the proportion of the informative sites that have AB|CD
    sdf1: float | None
    sdf2: float | None
    n_informative: float | None  # expected
    label: str  # that the tree had
    length: float | None
    quartet: tuple[str, ...]  # one taxon of each of A, B, C and D; none at a polytomy
    taxa: tuple[str, ...]  # on the smaller side, which is that of A and B


@dataclass(frozen=True, eq=False)
class GeneTree:
    """The tree of one gene among many."""

    alignment: str  # its name
    model: str  # as asked for, or as "auto" chose it
    n_taxa: int
    n_sites: int
    log_likelihood: float
    aic: float
    tree_length: float
    alpha: float | None
    mean_support: float | None  # of its inner branches, by the measure in its labels
    fitted_model: str = field(repr=False)
    tree: Tree = field(repr=False)


@dataclass(frozen=True, eq=False)
class InspectedTaxon:
    """One row of an alignment. A value that it has no data for is None."""

    name: str
    missing: float  # the proportion of gaps and missing data
    n_residues: int  # without the ambiguous ones, which no test counts
    composition_chi2: float  # against the whole alignment
    composition_p: float | None
    composition_distance: float | None  # the proportion of its residues that must change to give the mean composition
    marginal_rejected: float | None  # the proportion of its pairs that fail the test of marginal symmetry
    identical_to: str | None  # the first taxon with the same sequence
    frequencies: Mapping[str, float] = field(repr=False)


@dataclass(frozen=True, eq=False)
class SymmetryTest:
    """One matched-pairs test, over the pairs of taxa that give it a degree of freedom."""

    n_tested: int
    n_rejected: int  # at p < 0.05
    least_p: float | None
    most_divergent_p: float | None
    histogram: tuple[int, ...] = field(repr=False)  # of the p-values, in twenty equal bins


@dataclass(frozen=True, eq=False)
class StripStep:
    """One step of removing sites. If none of its sites varies, its tree is a star and the fit's values are None."""

    step: int
    n_sites: int
    n_informative: int
    composition_chi2: float  # summed over the taxa
    log_likelihood: float | None
    tree_length: float
    alpha: float | None
    rf_distance: float  # from the tree of step 0
    mean_support: float | None  # of its tree's inner branches
    clades: Mapping[str, float]  # the fast bootstrap support of each that is followed
    settled: bool = field(repr=False)  # whether the fast bootstrap had
    fitted_model: str | None = field(repr=False)
    tree: Tree = field(repr=False)  # with its supports as labels
