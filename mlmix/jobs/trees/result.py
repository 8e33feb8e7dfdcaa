"""The result of `infer` and `fit`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmix._types import Bools, Codes, Floats, Ints
from mlmix.compare import criteria
from mlmix.compare.results import FittedPartition
from mlmix.compare.support import SUPPORT_NAMES, BranchSupport, measures, with_support_labels
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import AMINO_ACIDS, MISSING, Alphabet
from mlmix.data.ancestor_tree import ancestor_tree
from mlmix.data.ancestral_gaps import ancestral_gaps
from mlmix.data.newick import parse_newick
from mlmix.data.recoding import recoding_record, stored_alphabet
from mlmix.data.sitefreq import format_sitefreq
from mlmix.data.splits import smaller_sides
from mlmix.data.tree import Tree
from mlmix.errors import InputError
from mlmix.jobs.base.result import Result, Summary
from mlmix.jobs.trees.partitioning import Partitioning, as_records, from_records
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.summary import summary_values
from mlmix.jobs.trees.tree_lists import format_trees, parse_trees
from mlmix.likelihood.dataset import AnyDataset, Dataset, PartitionedDataset
from mlmix.likelihood.sites import NodeStates, SiteSummary, node_states, reconstruct_ancestors, summarize_sites
from mlmix.models.export import export_model
from mlmix.models.partitioned import AnyModel, only
from mlmix.run.files import write_atomically
from mlmix.run.record import Record, digest_all
from mlmix.search.fast_bootstrap import shares_moves

if TYPE_CHECKING:
    from mlmix.report.fit_page import FitFacts

_NOT_STORED = (
    "A stored result does not hold its alignment. Call `infer` or `fit` as the run was made, with its prefix: that "
    "reads the finished run, and returns it with its data."
)


class UnstoredAlignment(Alignment):
    """What a record tells of its alignment: the taxa and the number of sites. Asking for residues is an error."""

    def __init__(self, names: tuple[str, ...], n_sites: int, alphabet: Alphabet) -> None:
        vars(self).update(names=names, _n_sites=n_sites, alphabet=alphabet)

    @property
    def codes(self) -> Codes:
        raise InputError(_NOT_STORED)

    @property
    def n_sites(self) -> int:
        return vars(self)["_n_sites"]


@dataclass(frozen=True, eq=False)
class AncestralSequences:
    """Marginal reconstructions at the inner nodes of a tree."""

    tree: Tree  # with `names` as its inner labels
    names: tuple[str, ...]
    probabilities: NDArray[np.float32] = field(repr=False)  # (names, sites, states)
    gaps: Bools | None = field(default=None, repr=False)  # (names, sites), by parsimony
    alphabet: Alphabet = field(default=AMINO_ACIDS, repr=False)

    @cached_property
    def alignment(self) -> Alignment:
        """The most probable residue at each node and site."""
        codes = np.array([node.argmax(axis=1).astype(np.uint8) for node in self.probabilities])
        return Alignment(self.names, codes, self.alphabet)

    @cached_property
    def gapped_alignment(self) -> Alignment:
        """The same, with gaps where the fewest insertions and deletions put them."""
        if self.gaps is None:
            return self.alignment
        return replace(self.alignment, codes=np.where(self.gaps, np.uint8(MISSING), self.alignment.codes))


class FitData(NamedTuple):
    """What a result needs, besides its record, to compute things about sites and ancestors."""

    model: AnyModel  # as it was fitted
    site_labels: Ints | None
    threads: int
    has_outgroup: bool
    given_tree: Tree | None = None  # that of `fit`, whose root and names the ancestors keep
    nodes_at_once: int = 1  # the ancestors that the memory allows in one sweep, when they are written to files
    written_profiles: Floats | None = None  # those that PMSF estimated, before they were scaled to sum to one again
    work: Record | None = None  # what a run with other numbers of replicates starts from
    partitioning: Partitioning | None = None


@dataclass(frozen=True, eq=False)
class FitResult(Result):
    """A tree and a model fitted to an alignment."""

    log_likelihood: float
    tree: Tree
    model: str  # as asked for
    n_parameters: int  # branch lengths included
    seed: int | None
    alignment: Alignment
    site_profiles: Floats | None = field(repr=False)  # (sites, states) under PMSF
    fitted_model: str = field(repr=False)  # a model string with every parameter fixed at its estimate
    class_names: tuple[str, ...] = field(repr=False)
    weights: tuple[float, ...] = field(repr=False)  # the share of each class among the variable sites
    alpha: float | None = field(repr=False)  # the shape of the gamma distribution of rates; None without one
    invariant: float | None = field(repr=False)  # the proportion of invariant sites; None without +I
    _data: FitData | None = field(repr=False)  # None in a result from `load`
    support: BranchSupport | None = field(default=None, repr=False)
    ranking: Ranking | None = field(default=None, repr=False)  # that chose the model, under "auto"
    constraint: Tree | None = field(default=None, repr=False)
    forced: Bools | None = field(default=None, repr=False)  # whether the constraint demands the branch above each node
    # That of the first search of `infer`, if the fast bootstrap then led to this better tree.
    first_log_likelihood: float | None = field(default=None, repr=False)
    # A tree that the fast bootstrap of `fit` found, if it contradicts the given one and is better.
    better_tree: Tree | None = field(default=None, repr=False)
    better_log_likelihood: float | None = field(default=None, repr=False)
    partitions: tuple[FittedPartition, ...] = field(default=(), repr=False)
    _origin: Record = field(default_factory=dict, repr=False)  # the record's keys about how the model was chosen

    @property
    def n_sites(self) -> int:
        return self.alignment.n_sites

    @property
    def n_taxa(self) -> int:
        return self.tree.n_tips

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
    def learning(self) -> Mapping[str, Any] | None:
        """How the mixture was learnt, with the keys of `learning` in PREFIX.json. It is None without `learn`."""
        learning = self._origin.get("learning")
        return learning and {key: value for key, value in learning.items() if key != "work"}

    @property
    def sampling(self) -> Mapping[str, Any] | None:
        """How the profiles of CAT-PMSF were sampled, with the keys of `sampling` in PREFIX.json, or else None."""
        return self._origin.get("sampling")

    def save_model(self, path: str | os.PathLike[str]) -> None:
        """Write a .model file with every fitted value. Its path then serves as a model."""
        write_atomically(path, self._model_text())

    def _model_text(self) -> str:
        if self.partitions or self.site_profiles is not None or self.alignment.alphabet.is_recoded:
            raise InputError("A model file cannot hold partitions, site profiles or a recoding. Use `fitted_model`.")
        source = "mlmix, a mixture learnt from the data" if self.learning and self.learning["chosen"] else ""
        return export_model(only(self._inputs.model), "mlmix", values=True, source=source)

    def sites(self) -> SiteSummary:
        """Compute each site's log-likelihood, class posteriors, rate and mean profile."""
        return summarize_sites(self._dataset(), self._inputs.model, self.tree)

    def ancestors(self) -> AncestralSequences:
        """Compute the posterior probabilities of residues at the tree's inner nodes."""
        tree = self._ancestor_tree()
        ancestors = reconstruct_ancestors(self._dataset(), self._inputs.model, tree)
        names = tuple(tree.labels[node] for node in ancestors.nodes)
        gaps = ancestral_gaps(tree, self.alignment)
        return AncestralSequences(tree, names, ancestors.probabilities, gaps, self.alignment.alphabet)

    @property
    def _inputs(self) -> FitData:
        if self._data is None:
            raise InputError(_NOT_STORED)
        return self._data

    @property
    def _written_profiles(self) -> Floats | None:
        written = self._data and self._data.written_profiles
        return self.site_profiles if written is None else written

    @property
    def _site_numbers(self) -> Ints:
        """The sites' numbers in files, which are those of the alignment's columns even if partitions leave some out."""
        partitioning = self._inputs.partitioning
        return 1 + (partitioning.site_numbers if partitioning else np.arange(self.n_sites))

    def _dataset(self) -> AnyDataset:
        # It is not kept, so that a result stays small and can be sent to another process.
        data = self._inputs
        if data.partitioning:
            return PartitionedDataset(self.alignment, data.partitioning.site_partitions, data.threads)
        return Dataset(self.alignment, data.site_labels, data.threads, self.site_profiles, cache_bytes=0)

    def _ancestor_tree(self) -> Tree:
        return ancestor_tree(self.tree, self._inputs.given_tree, keep_root=not self._inputs.has_outgroup)

    def _stream_ancestors(self) -> tuple[Tree, Iterator[NodeStates]]:
        """The tree of `ancestors()`, and the probabilities for one of its inner nodes after another."""
        tree = self._ancestor_tree()
        return tree, node_states(self._dataset(), self._inputs.model, tree, self._inputs.nodes_at_once)

    def _with_support(self, support: BranchSupport) -> FitResult:
        return replace(self, support=support, tree=with_support_labels(self.tree, support, self.forced))

    def _record(self) -> Record:
        record: Record = {
            "n_taxa": self.n_taxa,
            "n_sites": self.n_sites,
            "log_likelihood": self.log_likelihood,
            "n_parameters": self.n_parameters,
            "aic": self.aic,
            "bic": self.bic,
            "alpha": self.alpha,
            "invariant": self.invariant,
            "class_names": list(self.class_names),
            "weights": list(self.weights),
            "fitted_model": self.fitted_model,
            "tree": self.tree.newick(),
            "tree_length": self.tree_length,
            **recoding_record(self.alignment.alphabet),
        }
        if self.partitions:
            record["partitions"] = as_records(self.partitions)
        if (profiles := self._written_profiles) is not None:
            record["sitefreq_digest"] = digest_all(format_sitefreq(profiles))
        if self.constraint and self.forced is not None:
            is_inner = smaller_sides(self.tree) > 1
            record["constraint"] = self.constraint.newick()
            record["forced"] = [bool(x) if inner else None for x, inner in zip(self.forced, is_inner, strict=True)]
        if self.first_log_likelihood is not None:
            record["first_log_likelihood"] = self.first_log_likelihood
        if self.better_tree:
            record |= {"better_tree": self.better_tree.newick(), "better_log_likelihood": self.better_log_likelihood}
        if self.support:
            record["support"] = _support_record(self.support)
            if self.support.fast_bootstrap_trees:
                record["support"]["fast_method"] = "shared" if shares_moves(self.n_sites) else "own"
        if self.ranking:
            record |= {"model": self.model, "requested_model": "auto", "ranking": self.ranking._record()}
        if self.learning:
            record["model"] = self.model
        return record | self._origin

    @staticmethod
    def _from_record(record: Record, site_profiles: Floats | None = None) -> FitResult:
        """The result without its data."""
        tree = parse_newick(record["tree"])
        plain = "log_likelihood", "model", "n_parameters", "seed", "fitted_model", "alpha", "invariant"
        return FitResult(
            **{key: record[key] for key in plain},
            tree=tree,
            alignment=UnstoredAlignment(tree.tip_names, record["n_sites"], stored_alphabet(record)),
            class_names=tuple(record["class_names"]),
            weights=tuple(record["weights"]),
            site_profiles=site_profiles,
            _data=None,
            support=_stored_support(record["support"]) if "support" in record else None,
            ranking=Ranking._from_record(record["ranking"] | {"seed": record["seed"]}) if "ranking" in record else None,
            constraint=_stored_tree(record, "constraint"),
            forced=np.array([bool(x) for x in record["forced"]]) if "forced" in record else None,
            first_log_likelihood=record.get("first_log_likelihood"),
            better_tree=_stored_tree(record, "better_tree"),
            better_log_likelihood=record.get("better_log_likelihood"),
            partitions=from_records(record.get("partitions", ())),
            _origin=origin_of(record),
        )

    @staticmethod
    def _summarize(record: Record) -> Summary:
        return Summary(list(summary_values(record)))

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.fit_page import fit_figures
        from mlmix.report.tree_figure import draw_tree

        if self._data is None:
            return {"tree": draw_tree(self.tree, measures(self.support), forced=self.forced)}
        return fit_figures(self._facts(self.sites()))

    def _facts(self, sites: SiteSummary) -> FitFacts:
        """What the report draws."""
        from mlmix.report.fit_page import FitFacts

        data, pmsf = self._inputs, self.site_profiles is not None
        supports = measures(self.support)
        return FitFacts(self.tree, supports, data.model, data.site_labels, pmsf, sites, self.ranking, self.forced)


def origin_of(record: Record) -> Record:
    return {key: record[key] for key in ("criterion", "n_candidates", "learning", "sampling") if key in record}


def _support_record(support: BranchSupport) -> Record:
    values = {name: [None if np.isnan(x) else x for x in each.tolist()] for name, each in measures(support).items()}
    record: Record = values | {"bootstrap_trees": format_trees(support.bootstrap_trees)}
    if support.fast_bootstrap_trees:
        record["fast_settled"] = support.fast_settled
        record["fast_bootstrap_trees"] = format_trees(support.fast_bootstrap_trees)
    if support.consensus:
        record["consensus"] = support.consensus.newick()
    return record


def _stored_support(stored: Record) -> BranchSupport:
    values = {name: np.array(stored[name], dtype=float) for name in SUPPORT_NAMES if name in stored}
    return BranchSupport(
        **values,
        bootstrap_trees=parse_trees(stored["bootstrap_trees"]),
        fast_bootstrap_trees=parse_trees(stored.get("fast_bootstrap_trees", ())),
        fast_settled=stored.get("fast_settled"),
        consensus=_stored_tree(stored, "consensus"),
    )


def _stored_tree(record: Record, key: str) -> Tree | None:
    return parse_newick(record[key]) if key in record else None
