"""What tree searches and fits have in common: the data, the model and the options, read and checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlmix._defaults import REFERENCE_MODEL
from mlmix._types import Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.oddities import check_for_analysis
from mlmix.data.rooting import root_on_outgroup
from mlmix.data.sitefreq import ProfileSource, as_site_profiles
from mlmix.data.sources import (
    AlignmentSource,
    LabelSource,
    Reading,
    TreeSource,
    as_alignment,
    as_site_labels,
    as_tree,
    source_name,
)
from mlmix.data.taxa import match_outgroup, with_known_taxa, with_matched_taxa
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn
from mlmix.jobs.base.digests import model_digest
from mlmix.jobs.trees.result import FitData, FitResult
from mlmix.likelihood.dataset import Dataset
from mlmix.models.frequencies import warn_if_frequencies_are_placeholders, with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.models.pmsf import check_for_pmsf, without_profiles
from mlmix.models.strings import format_model, parse_model
from mlmix.models.values import as_profiles
from mlmix.run.record import Record, digest
from mlmix.run.resources import Resources
from mlmix.search.analysis import Estimate
from mlmix.search.budget import Budget
from mlmix.search.constraint import Constraint

NOT_COMPARABLE = (
    "Models cannot be ranked under PMSF or with site labels: those likelihoods are conditional on each site's given "
    "class or profile, and are not comparable with a mixture's. Rank the mixtures themselves."
)


class SiteInputs(NamedTuple):
    """What a user says of single sites."""

    site_labels: LabelSource | None = None
    sitefreq: ProfileSource | None = None
    guide_tree: TreeSource | None = None
    pmsf: bool = False

    def given(self) -> dict[str, Any]:
        """The sources, by role."""
        return {role: source for role, source in self._asdict().items() if role != "pmsf" and source is not None}


@dataclass(frozen=True, eq=False)
class Problem:
    alignment: Alignment
    model: Model  # as asked for
    fit_weights: bool
    site_labels: Ints | None
    outgroup: tuple[str, ...] | None
    resources: Resources
    pmsf: bool = False  # sites get profiles of their own: those below, or else from the model on a guide tree
    site_profiles: Floats | None = None
    guide_tree: Tree | None = None
    cache_bytes: float = np.inf
    auto: bool = False  # the model is yet to be chosen; until then it is the reference
    prune: bool = False  # trees lose the tips that the alignment lacks
    given_tree: Tree | None = None  # that of `fit`, whose root and names the ancestors keep
    nodes_at_once: int = 1  # the ancestors that one sweep serves
    constraint: Constraint | None = None  # every search obeys it

    def dataset(self) -> Dataset:
        return Dataset(self.alignment, self.site_labels, self.resources.threads, self.site_profiles, self.cache_bytes)

    def on_threads(self, threads: int) -> Problem:
        return replace(self, resources=self.resources._replace(threads=threads))

    def within(self, budget: Budget) -> Problem:
        on_threads = self.on_threads(budget.threads)
        return replace(on_threads, cache_bytes=budget.cache_bytes, nodes_at_once=budget.nodes_at_once)

    @property
    def needs_guide(self) -> bool:
        return self.pmsf and self.site_profiles is None

    @property
    def fully_labelled(self) -> bool:
        return self.site_labels is not None and self.site_labels.min() >= 0

    def model_to_fit(self) -> Model:
        """The model without what the sites' labels or profiles replace."""
        if self.site_profiles is not None:
            return without_profiles(self.model)
        return replace(self.model, free=self.model.free - {"weights"}) if self.fully_labelled else self.model

    def refuse_auto(self, command: str) -> None:
        if self.auto:
            raise InputError(f"`mlmix {command}` does not choose a model. Find one with `mlmix rank`, and name it.")

    def load_tree(self, source: TreeSource) -> Tree:
        return with_matched_taxa(as_tree(source), self.alignment.names, source_name(source, "tree"), prune=self.prune)

    def load_constraint(self, source: TreeSource, name: str | None = None) -> Constraint:
        """Read a constraint, which messages call `name` or else by its file."""
        name, taxa = name or source_name(source, "constraint"), self.alignment.names
        constraint = Constraint(with_known_taxa(as_tree(source), taxa, name, prune=self.prune), taxa)
        if not constraint.n_splits:
            warn(
                f"{name}: this constraint constrains nothing, since no branch of it has two taxa on each side. "
                "Taxa that it lacks may go anywhere, so list those outside a group too, as in ((A,B),C,D,E);"
            )
        return constraint

    def check_obeys(self, tree: Tree, name: str) -> None:
        """Refuse a user's tree that contradicts the constraint. A polytomy that can be resolved to obey it passes."""
        if self.constraint and (group := self.constraint.violation(tree)):
            raise InputError(
                f"{name}: this tree conflicts with the constraint, for it breaks up {group}. "
                "Give a tree that obeys the constraint, or leave one of the two out."
            )

    def rooted(self, tree: Tree) -> Tree:
        return root_on_outgroup(tree, self.outgroup) if self.outgroup else tree

    def result(self, estimate: Estimate, seed: int | None) -> FitResult:
        fitted = estimate.model
        if self.fully_labelled:
            # The labels' proportions are not the published weights, so the fitted model must spell them.
            fitted = replace(fitted, given=fitted.given | {"weights"})
        # Counted on the model as it was asked for, so that --fixed does not change AIC.
        counted = self.model_to_fit()
        if self.pmsf:
            counted = replace(counted, free=counted.free | (self.model.free & {"exchangeabilities"}))
        rates = fitted.site_rates
        return FitResult(
            log_likelihood=float(estimate.log_likelihood),
            tree=self.rooted(estimate.tree),
            model=format_model(self.model),
            n_parameters=int(estimate.n_branches) + counted.n_parameters,
            seed=seed,
            alignment=self.alignment,
            fitted_model=format_model(fitted, values=True),
            class_names=fitted.class_names,
            weights=tuple(fitted.class_weights.tolist()),
            alpha=None if rates.alpha is None else float(rates.alpha),
            invariant=None if rates.invariant is None else float(rates.invariant),
            site_profiles=self.site_profiles,
            _data=self._data(fitted),
        )

    def stored_model(self, text: str) -> Model:
        """The model that a record's `fitted_model` spells."""
        fitted = with_counted_frequencies(parse_model(text), self.alignment)
        return without_profiles(fitted) if self.pmsf else fitted

    def stored_result(self, record: Record) -> FitResult:
        """The result of a finished run of this problem."""
        data = self._data(self.stored_model(record["fitted_model"]))
        result = FitResult._from_record(record, self.site_profiles)
        return replace(result, tree=self.load_tree(result.tree), alignment=self.alignment, _data=data)

    def _data(self, fitted: Model) -> FitData:
        threads, has_outgroup = self.resources.threads, bool(self.outgroup)
        return FitData(fitted, self.site_labels, threads, has_outgroup, self.given_tree, self.nodes_at_once)

    def digests(self) -> dict[str, str]:
        found = {"alignment": digest(self.alignment.fasta()), **model_digest(self.model)}
        if self.site_labels is not None:
            found["site_labels"] = digest(self.site_labels.astype("<i4").tobytes())
        if self.guide_tree is not None:
            found["guide_tree"] = digest(self.guide_tree.newick())
        if self.site_profiles is not None:
            found["sitefreq"] = digest(self.site_profiles.astype("<f4").tobytes())
        if self.constraint is not None:
            found["constraint"] = self.constraint.digest()
        return found


def load_problem(
    alignment: AlignmentSource,
    model: FilePath,
    reading: Reading,
    sites: SiteInputs,
    resources: Resources,
    *,
    fit_weights: bool = False,
    outgroup: str | Sequence[str] | None = None,
    constraint: TreeSource | None = None,
) -> Problem:
    site_labels, sitefreq, guide_tree, pmsf = sites
    if auto := isinstance(model, str) and model.strip().lower() == "auto":
        if pmsf or sites.given():
            raise InputError(NOT_COMPARABLE)
        if fit_weights:
            raise InputError("-m auto ranks profile mixtures with their published weights. Drop --fit-weights.")
        model = REFERENCE_MODEL
    parsed, given = parse_model(model, fit_weights=fit_weights), sitefreq is not None
    if pmsf := bool(pmsf or given or guide_tree is not None):
        if site_labels is not None:
            raise InputError("Site labels and site profiles exclude each other. Drop one of them.")
        if given and (fit_weights or guide_tree is not None):
            option = "--fit-weights" if fit_weights else "--guide-tree"
            raise InputError(f"{option} serves to estimate site profiles, which --sitefreq gives. Drop one of them.")
        check_for_pmsf(parsed, profiles_given=given)
    if not given:
        warn_if_frequencies_are_placeholders(parsed)
    loaded = as_alignment(alignment, reading)
    check_for_analysis(loaded, source_name(alignment, "alignment"))
    problem = Problem(
        alignment=loaded,
        model=with_counted_frequencies(parsed, loaded),
        fit_weights=fit_weights,
        site_labels=None if site_labels is None else _load_labels(site_labels, parsed, loaded, fit_weights),
        outgroup=None if outgroup is None else match_outgroup(outgroup, loaded.names),
        resources=resources,
        pmsf=pmsf,
        auto=auto,
        prune=bool(reading.prune),
        site_profiles=None if sitefreq is None else load_site_profiles(sitefreq, loaded),
    )
    if constraint is not None:
        problem = replace(problem, constraint=problem.load_constraint(constraint))
    return problem if guide_tree is None else replace(problem, guide_tree=problem.load_tree(guide_tree))


def load_site_profiles(source: ProfileSource, alignment: Alignment) -> Floats:
    return as_profiles(as_site_profiles(source, alignment.n_sites))


def _load_labels(source: LabelSource, model: Model, alignment: Alignment, fit_weights: bool) -> Ints:
    if model.n_classes == 1 or model.paired:
        reason = "ties its classes to rate categories" if model.paired else "has one class"
        raise InputError(
            f"Site labels cannot be used with {format_model(model)}, which {reason}. "
            "Choose a mixture such as EX2 or EHO, or leave the labels out."
        )
    labels = as_site_labels(source, model.class_names, alignment.n_sites)
    if fit_weights and labels.min() >= 0:
        raise InputError("Labels at every site set the class weights, so they exclude --fit-weights. Drop one of them.")
    return labels
