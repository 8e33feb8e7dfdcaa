"""Ranks models on alignments: the reference model's tree first, and then every other model from that tree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mlmix._defaults import Effort
from mlmix.compare import criteria
from mlmix.compare.results import RankedFit
from mlmix.data.collection import warn_of
from mlmix.data.lines import list_names
from mlmix.data.newick import parse_newick
from mlmix.data.pruning import pruned
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn
from mlmix.jobs.trees.entries import Candidate, Entries, Entry
from mlmix.jobs.trees.memory import ranking_bytes
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.tasks import ModelFit, unpack_estimate
from mlmix.likelihood.dataset import Dataset
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.partitioned import only
from mlmix.models.strings import format_model
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.run.resources import Resources
from mlmix.search.budget import Stage, make_pool
from mlmix.search.constraint import Constraint
from mlmix.search.strategy import EFFORTS


@dataclass(frozen=True, eq=False)
class Ranker:
    entries: Entries
    candidates: tuple[Candidate, ...]  # the reference first
    tree: Tree | None  # a fixed topology if `effort` is None; otherwise the start of the reference's search
    effort: Effort | None  # of the reference's search
    fixed_topology: bool
    resources: Resources
    constraint: Constraint | None = None  # for the searches; every alignment must have all of its taxa
    tolerance: float | None = None  # of the other models' fits on a fixed topology, if not the usual one

    def within_memory(self) -> Ranker:
        """Leave out the alignments that are too large for the memory, unless all are."""
        ranker = self
        while len(ranker.entries.loaded) > 1:
            try:
                ranker._pool(kept=0)
                break
            except InputError as error:
                loaded, failures, notes = ranker.entries
                largest = ranker._largest()
                rest = tuple(entry for entry in loaded if entry is not largest)
                ranker = replace(
                    ranker, entries=Entries(rest, failures | {largest.name: f"{largest.name}: {error}"}, notes)
                )
        ranker.pool()
        for name in sorted(ranker.entries.failures.keys() - self.entries.failures.keys()):
            warn(f"{name} is left out. {ranker.entries.failures[name]}")
        return ranker

    def _tree_of(self, entry: Entry) -> Tree | None:
        return self.tree and pruned(self.tree, entry.alignment.names)

    def _largest(self) -> Entry:
        return max(self.entries.loaded, key=lambda entry: entry.alignment.codes.size)

    def pool(self) -> Pool:
        models = [each.model for each in self.candidates]
        return self._pool(ranking_bytes((entry.alignment for entry in self.entries.loaded), models))

    def _pool(self, kept: int) -> Pool:
        """A pool that can fit the largest alignment under each model, beside `kept` bytes of results."""
        plans = [self.effort, *[None if self.fixed_topology else self.effort] * (len(self.candidates) - 1)]
        pairs = zip(self.candidates, plans, strict=True)
        stages = [Stage(each.model, plan and EFFORTS[plan], kept=kept) for each, plan in pairs]
        return make_pool(Dataset(self._largest().alignment), stages, self.resources)[0]

    def run(self, seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint) -> Ranking:
        with pool.connected() as pool:
            firsts, outcomes = self._fit_all(seed, progress, pool, checkpoint)
        return self._ranking(seed, firsts, outcomes)

    def _fit_all(
        self, seed: int, progress: Progress, pool: Pool, checkpoint: Checkpoint
    ) -> tuple[dict[int, State], dict[tuple[int, int], State]]:
        """The reference's outcomes by alignment, and the other models' by alignment and model."""
        (reference, *others), entries = self.candidates, self.entries.loaded
        order = sorted(range(len(entries)), key=lambda row: -entries[row].alignment.codes.size)
        tasks = {
            f"fit {row} 0": ModelFit(
                entries[row].alignment,
                reference.model,
                self._tree_of(entries[row]),
                self.effort,
                seed,
                constraint=self.constraint,
            )
            for row in order
        }
        stage = f"Fitting the reference, {reference.text}"
        firsts = dict(zip(order, pool.run(stage, tasks, progress, checkpoint), strict=True))
        trees = {row: parse_newick(first["tree"]) for row, first in firsts.items()}
        pairs = sorted(
            ((row, column) for row in order for column in range(1, 1 + len(others))),
            key=lambda pair: -entries[pair[0]].alignment.codes.size * self.candidates[pair[1]].model.n_classes ** 0.5,
        )
        tasks = {
            f"fit {row} {column}": ModelFit(
                entries[row].alignment,
                self.candidates[column].model,
                trees[row],
                None if self.fixed_topology else self.effort,
                seed,
                firsts[row]["patterns"],
                firsts[row]["n_parameters"],
                self.constraint,
                self.tolerance,
            )
            for row, column in pairs
        }
        return firsts, dict(zip(pairs, pool.run("Fitting the other models", tasks, progress, checkpoint), strict=True))

    def _ranking(self, seed: int, firsts: dict[int, State], outcomes: dict[tuple[int, int], State]) -> Ranking:
        (reference, *others), entries = self.candidates, self.entries.loaded
        fits, notes = list[RankedFit](), []
        for row, entry in enumerate(entries):
            own = [firsts[row], *(outcomes[row, column] for column in range(1, 1 + len(others)))]
            fits += sorted(self._fits(entry, own), key=lambda fit: fit.aic)
            for candidate, outcome in zip(self.candidates, own, strict=True):
                notes += [f"{entry.name} under {candidate.text}: {said}" for said in dict.fromkeys(outcome["warnings"])]
        warn_of(notes, "single fits")
        if too_short := criteria.without_aicc(fits):
            notes.append(f"Pooled AICc leaves out {list_names(sorted(too_short))}, for having too few sites.")
        models = criteria.summarize(fits, reference.text)
        return Ranking(models, tuple(fits), reference.text, seed, self.entries.failures, (*self.entries.notes, *notes))

    def _fits(self, entry: Entry, outcomes: list[State]) -> Iterator[RankedFit]:
        alignment, n_sites = entry.alignment, entry.alignment.n_sites
        estimates = [
            unpack_estimate(with_counted_frequencies(candidate.model, alignment), outcome)
            for candidate, outcome in zip(self.candidates, outcomes, strict=True)
        ]
        first, first_rates = estimates[0], only(estimates[0].model).site_rates
        first_alpha = first_rates.alpha
        first_aic = criteria.aic(first.log_likelihood, outcomes[0]["n_parameters"])
        for candidate, estimate, outcome in zip(self.candidates, estimates, outcomes, strict=True):
            score, model = (estimate.log_likelihood, outcome["n_parameters"]), only(estimate.model)
            alpha, at_bound = model.site_rates.alpha, first_rates.alpha_at_bound or model.site_rates.alpha_at_bound
            yield RankedFit(
                alignment=entry.name,
                model=candidate.text,
                n_taxa=alignment.n_taxa,
                n_sites=n_sites,
                saturation=outcomes[0]["saturation"],
                log_likelihood=estimate.log_likelihood,
                n_parameters=outcome["n_parameters"],
                aic=criteria.aic(*score),
                aicc=criteria.aicc(*score, n_sites),
                bic=criteria.bic(*score, n_sites),
                aic_gain=first_aic - criteria.aic(*score),
                aic_gain_per_site=(first_aic - criteria.aic(*score)) / n_sites,
                p_kh=outcome.get("p_kh"),
                tree_length=estimate.tree.length,
                tree_length_ratio=estimate.tree.length / first.tree.length,
                alpha=alpha and float(alpha),
                alpha_ratio=float(alpha / first_alpha) if alpha and first_alpha and not at_bound else None,
                rf_distance=None if self.fixed_topology else outcome.get("rf_distance", 0.0),
                p_topology=outcome.get("p_topology"),
                fitted_model=format_model(model, values=True),
                tree=estimate.tree,
            )
