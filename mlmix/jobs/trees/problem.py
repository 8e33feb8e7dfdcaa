"""What tree searches and fits have in common: the data, the model and the options."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.compare.results import FittedPartition
from mlmix.data.alignment import Alignment, select_sites
from mlmix.data.alphabet import MISSING
from mlmix.data.recoding import scheme_name
from mlmix.data.rooting import root_on_outgroup
from mlmix.data.sources import (
    TreeSource,
    as_tree,
    source_name,
)
from mlmix.data.taxa import with_known_taxa, with_matched_taxa
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn
from mlmix.jobs.base.digests import alignment_digest, model_digest
from mlmix.jobs.trees.partitioning import Partitioning, fitted_scheme
from mlmix.jobs.trees.result import FitData, FitResult
from mlmix.likelihood.binary_tree import to_binary
from mlmix.likelihood.dataset import AnyDataset, Dataset, PartitionedDataset
from mlmix.likelihood.partitioned import make_likelihood
from mlmix.likelihood.protocol import Likelihood
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel, PartitionedModel, changed, models_of, only
from mlmix.models.pmsf import without_profiles
from mlmix.models.rate_terms import format_categories
from mlmix.models.strings import format_model, parse_model, require_values
from mlmix.run.record import Record, digest
from mlmix.run.resources import Resources
from mlmix.search.analysis import Estimate
from mlmix.search.budget import Budget
from mlmix.search.constraint import Constraint

if TYPE_CHECKING:
    from mlmix.bayes.model import BayesianModel

# The name of a mixture from `--learn`, which stands for its file.
LEARNT = "learnt"


@dataclass(frozen=True, eq=False)
class Problem:
    alignment: Alignment
    model: AnyModel  # as asked for
    fit_weights: bool
    site_labels: Ints | None
    outgroup: tuple[str, ...] | None
    resources: Resources
    pmsf: bool = False  # sites get profiles of their own: those below, or else from the model on a guide tree
    site_profiles: Floats | None = None
    guide_tree: Tree | None = None
    cache_bytes: float = np.inf
    auto: bool = False  # the model is yet to be chosen; until then it is the reference
    candidates: Mapping[str, Model] = field(default_factory=dict)  # those that the user named, by their spelling
    n_learnt: int = 0  # the parameters of the model that `--learn` took from this alignment
    prune: bool = False  # trees lose the tips that the alignment lacks
    given_tree: Tree | None = None  # that of `fit`, whose root and names the ancestors keep
    nodes_at_once: int = 1  # the ancestors that one sweep serves
    constraint: Constraint | None = None  # every search obeys it
    partitioning: Partitioning | None = None  # it goes with a partitioned model
    sampled: BayesianModel | None = None  # under CAT-PMSF, the model of the chain; `model` is then its base

    @property
    def model_name(self) -> str:
        if self.partitioning:
            return self.partitioning.model_name
        if self.sampled:
            return self.sampled.text
        return "auto" if self.auto else format_model(only(self.model))

    @property
    def recoding(self) -> str | None:
        """The canonical spelling of --recode."""
        return scheme_name(self.alignment.alphabet)

    def under_candidate(self, text: str) -> Problem:
        return replace(
            self, model=with_counted_frequencies(self.candidates.get(text) or parse_model(text), self.alignment)
        )

    def likelihood(self, model: AnyModel) -> Likelihood:
        return make_likelihood(self.dataset(), model)

    def site_log_likelihoods(self, model: AnyModel, tree: Tree) -> Floats:
        dataset, binary = self.dataset(), to_binary(tree, self.alignment.names).tree
        return make_likelihood(dataset, model).pattern_log_likelihoods(binary)[dataset.site_patterns]

    def resampled_sites(self, seed: int, number: int) -> tuple[Ints, np.random.Generator]:
        """Return a bootstrap replicate's sites, and the generator for its search."""
        rng, n_sites = np.random.default_rng([seed, 3, number]), self.alignment.n_sites
        return self.partitioning.resampled_sites(rng) if self.partitioning else rng.integers(n_sites, size=n_sites), rng

    def of_sites(self, sites: Ints) -> Problem:
        return replace(
            self,
            alignment=select_sites(self.alignment, sites),
            site_labels=None if self.site_labels is None else self.site_labels[sites],
            site_profiles=None if self.site_profiles is None else self.site_profiles[sites],
            partitioning=self.partitioning and self.partitioning.of_sites(sites),
        )

    def with_counted_frequencies(self, model: AnyModel) -> AnyModel:
        """Count the frequencies of +F in this alignment, unless it has no residue."""
        if self.partitioning and isinstance(model, PartitionedModel):
            return self.partitioning.with_counted_frequencies(model, self.alignment)
        return model if self.alignment.codes.min() == MISSING else with_counted_frequencies(only(model), self.alignment)

    def dataset(self) -> AnyDataset:
        if self.partitioning:
            return PartitionedDataset(self.alignment, self.partitioning.site_partitions, self.resources.threads)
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

    def model_to_fit(self) -> AnyModel:
        """The model without what the sites' labels or profiles replace."""
        if isinstance(self.model, PartitionedModel):
            return self.model
        if self.site_profiles is not None:
            return without_profiles(self.model)
        return replace(self.model, free=self.model.free - {"weights"}) if self.fully_labelled else self.model

    def fixed_model(self) -> AnyModel:
        """The model of --fixed, with every parameter at its given value. Partitions without a rate have one of 1."""
        if self.fit_weights:
            raise InputError("--fixed optimises nothing, so it excludes --fit-weights. Drop one of them.")
        return changed(self.model_to_fit(), lambda each: require_values(each, have_alignment=True))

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
        if isinstance(estimate.model, PartitionedModel):
            return self._partitioned_result(estimate, estimate.model, seed)
        fitted, asked = estimate.model, only(self.model)
        if self.fully_labelled:
            # The labels' proportions are not the published weights, so the fitted model must spell them.
            fitted = replace(fitted, given=fitted.given | {"weights"})
        # Counted on the model as it was asked for, so that --fixed does not change AIC.
        counted = only(self.model_to_fit())
        if self.pmsf:
            counted = replace(counted, free=counted.free | (asked.free & {"exchangeabilities"}))
        rates = fitted.site_rates
        name, spelling = self.sampled.text if self.sampled else format_model(asked), format_model(fitted, values=True)
        if self.n_learnt:
            name, spelling = (LEARNT + format_categories(fitted, values=values) for values in (False, True))
        return FitResult(
            log_likelihood=float(estimate.log_likelihood),
            tree=self.rooted(estimate.tree),
            model=name,
            n_parameters=int(estimate.n_branches) + counted.n_parameters + self.n_learnt,
            seed=seed,
            alignment=self.alignment,
            fitted_model=spelling,
            class_names=fitted.class_names,
            weights=tuple(fitted.class_weights.tolist()),
            alpha=None if rates.alpha is None else float(rates.alpha),
            invariant=None if rates.invariant is None else float(rates.invariant),
            site_profiles=self.site_profiles,
            _data=self._data(fitted),
        )

    def _partitioned_result(self, estimate: Estimate, fitted: PartitionedModel, seed: int | None) -> FitResult:
        assert self.partitioning
        partitions = self.partitioning.fitted(fitted, self.site_log_likelihoods(fitted, estimate.tree))
        return FitResult(
            log_likelihood=float(estimate.log_likelihood),
            tree=self.rooted(estimate.tree),
            model=self.model_name,
            n_parameters=int(estimate.n_branches) + self.model.n_parameters,
            seed=seed,
            alignment=self.alignment,
            fitted_model=fitted_scheme(partitions),
            class_names=fitted.class_names,
            weights=tuple(fitted.class_weights.tolist()),
            alpha=None,
            invariant=None,
            site_profiles=None,
            partitions=partitions,
            _data=self._data(fitted),
        )

    def stored_model(self, text: str, partitions: Sequence[FittedPartition] = ()) -> AnyModel:
        """The model that a result's `fitted_model` spells, or else its partitions."""
        if self.partitioning:
            return self.partitioning.stored_model(partitions, self.alignment)
        if self.n_learnt:
            return replace(only(self.model), site_rates=parse_model(text.replace(LEARNT, "LG")).site_rates)
        fitted = with_counted_frequencies(parse_model(text, alphabet=self.alignment.alphabet), self.alignment)
        return without_profiles(fitted) if self.pmsf else fitted

    def stored_result(self, record: Record) -> FitResult:
        """The result of a finished run of this problem."""
        result = FitResult._from_record(record, self.site_profiles)
        data = self._data(self.stored_model(result.fitted_model, result.partitions))
        return replace(result, tree=self.load_tree(result.tree), alignment=self.alignment, _data=data)

    def _data(self, fitted: AnyModel) -> FitData:
        threads, has_outgroup = self.resources.threads, bool(self.outgroup)
        data = FitData(fitted, self.site_labels, threads, has_outgroup, self.given_tree, self.nodes_at_once)
        return data._replace(partitioning=self.partitioning)

    @property
    def distinct_models(self) -> list[Model]:
        """These are the models as asked for, each once."""
        names = self.partitioning.model_names if self.partitioning else [""]
        return [*dict(zip(names, models_of(self.model), strict=True)).values(), *self.candidates.values()]

    def digests(self) -> dict[str, str]:
        found = {"alignment": alignment_digest(self.alignment), **model_digest(*self.distinct_models)}
        if self.partitioning and isinstance(self.model, PartitionedModel):
            found["partitions"] = self.partitioning.digest(self.model)
        if self.site_labels is not None:
            found["site_labels"] = digest(self.site_labels.astype("<i4").tobytes())
        if self.guide_tree is not None:
            found["guide_tree"] = digest(self.guide_tree.newick())
        if self.site_profiles is not None:
            found["sitefreq"] = digest(self.site_profiles.astype("<f4").tobytes())
        if self.constraint is not None:
            found["constraint"] = self.constraint.digest()
        return found
