"""Ranks models on alignments: the reference model's tree first, and then every other model from that tree."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from mlmix._defaults import Effort
from mlmix.compare import criteria
from mlmix.compare.entries import Candidate, Entries, Entry, load_candidates, load_entries
from mlmix.compare.fits import ModelFit, unpack_estimate
from mlmix.compare.memory import ranking_bytes
from mlmix.compare.results import RankedFit, Ranking
from mlmix.data.collection import warn_of
from mlmix.data.lines import list_names
from mlmix.data.newick import parse_newick
from mlmix.data.pruning import pruned
from mlmix.data.sources import Reading, TreeSource, as_tree, source_name
from mlmix.data.taxa import with_matched_taxa
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn
from mlmix.likelihood.dataset import Dataset
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.strings import format_model
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State
from mlmix.run.checks import check_effort, check_seed, given_or_drawn
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.run.resources import Resources
from mlmix.search.budget import Stage, make_pool
from mlmix.search.strategy import EFFORTS


class Topologies(NamedTuple):
    """Where a user wants the models' trees to come from."""

    tree: TreeSource | None = None
    fixed: bool = False
    effort: Effort | None = None


@dataclass(frozen=True, eq=False)
class RankJob:
    command: ClassVar[str] = "rank"
    entries: Entries
    candidates: tuple[Candidate, ...]  # the reference first
    tree: Tree | None  # the reference's topology, or with an effort its start
    effort: Effort | None  # of the reference's search
    fixed_topology: bool
    seed: int | None
    resources: Resources

    @staticmethod
    def load(
        alignments: Any,
        models: str | Iterable[FilePath],
        reference: FilePath,
        topologies: Topologies,
        seed: int | None,
        reading: Reading,
        resources: Resources,
    ) -> RankJob:
        tree, fixed_topology, effort = topologies
        if tree is not None and effort is not None:
            raise InputError("With --tree nothing is searched, so --effort has no use. Drop one of them.")
        reading.check_prune(tree)
        candidates, effort = load_candidates(models, reference), check_effort(effort or "default")
        seed, entries = check_seed(seed), load_entries(alignments, reading)
        if tree is None:
            return RankJob(entries, candidates, None, effort, bool(fixed_topology), seed, resources)._within_memory()
        names, source = entries.loaded[0].alignment.names, source_name(tree, "tree")
        if reading.prune:
            names = tuple(dict.fromkeys(name for entry in entries.loaded for name in entry.alignment.names))
        elif other := next((entry for entry in entries.loaded if set(entry.alignment.names) != set(names)), None):
            raise InputError(
                f"{entries.loaded[0].name} and {other.name} have different taxa, so one tree cannot serve both. "
                "Add --prune to fit each on its part of the tree, or use --fixed-topology in place of --tree."
            )
        matched = with_matched_taxa(as_tree(tree), names, source, prune=reading.prune)
        return RankJob(entries, candidates, matched, None, True, seed, resources)

    def _within_memory(self) -> RankJob:
        """Without the alignments that are too large, unless all are."""
        job = self
        while len(job.entries.loaded) > 1:
            try:
                job._pool(kept=0)
                break
            except InputError as error:
                (loaded, failures, notes), largest = job.entries, job._largest()
                rest = tuple(entry for entry in loaded if entry is not largest)
                job = replace(job, entries=Entries(rest, failures | {largest.name: f"{largest.name}: {error}"}, notes))
        job.pool()
        for name in sorted(job.entries.failures.keys() - self.entries.failures.keys()):
            warn(f"{name} is left out. {job.entries.failures[name]}")
        return job

    def _tree_of(self, entry: Entry) -> Tree | None:
        return self.tree and pruned(self.tree, entry.alignment.names)

    def _largest(self) -> Entry:
        return max(self.entries.loaded, key=lambda entry: entry.alignment.codes.size)

    def pool(self) -> Pool:
        models = [each.model for each in self.candidates]
        return self._pool(ranking_bytes((entry.alignment for entry in self.entries.loaded), models))

    def _pool(self, kept: int) -> Pool:
        """For the largest alignment under each model, beside so many bytes of results."""
        plans = [self.effort, *[None if self.fixed_topology else self.effort] * (len(self.candidates) - 1)]
        pairs = zip(self.candidates, plans, strict=True)
        stages = [Stage(each.model, plan and EFFORTS[plan], kept=kept) for each, plan in pairs]
        return make_pool(Dataset(self._largest().alignment), stages, self.resources)[0]

    def run(self, progress: Progress, pool: Pool, checkpoint: Checkpoint = NO_CHECKPOINT) -> Ranking:
        seed = given_or_drawn(self.seed)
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
                entries[row].alignment, reference.model, self._tree_of(entries[row]), self.effort, seed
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
        first, first_alpha = estimates[0], estimates[0].model.site_rates.alpha
        first_aic = criteria.aic(first.log_likelihood, outcomes[0]["n_parameters"])
        for candidate, estimate, outcome in zip(self.candidates, estimates, outcomes, strict=True):
            score, alpha = (estimate.log_likelihood, outcome["n_parameters"]), estimate.model.site_rates.alpha
            at_bound = any(each.model.site_rates.alpha_at_bound for each in (first, estimate))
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
                fitted_model=format_model(estimate.model, values=True),
                tree=estimate.tree,
            )
