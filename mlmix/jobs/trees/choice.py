"""Chooses the model of `infer -m auto`. Rough fits on one tree drop the hopeless, and the others are ranked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.compare import criteria
from mlmix.data.alignment import Alignment, select_sites
from mlmix.data.lines import count
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree
from mlmix.errors import InputError
from mlmix.jobs.base.job import Context
from mlmix.jobs.trees.candidates import Family, load_families
from mlmix.jobs.trees.entries import Candidate, Entries, Entry
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.ranker import Ranker
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.tasks import fast_tree
from mlmix.likelihood.dataset import Dataset
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.checks import one_of
from mlmix.run.pool import Pool, TasksOnDemand
from mlmix.run.record import Record
from mlmix.search.analysis import fit_roughly

# If the user names no more candidates than this, all are ranked.
_FEW = 6
# The heats of a long alignment use about this many of its sites.
_HEAT_SITES = 2000
# A candidate is hopeless if it lies behind the best by more log-likelihood than these could explain: the roughness of
# the fits, its having a tree of its own, which counts for each taxon and each site, and standard errors of the sample.
_ROUGHNESS, _TREE_A_TAXON, _TREE_A_SITE, _ERRORS = 3.0, 0.5, 0.01, 3.0
# Other rates across sites may gain a family this many times what they gain the reference, and this much more.
_RATES_FACTOR, _RATES_MARGIN = 1.5, 10.0
# The finalists' fits end when they expect to gain less log-likelihood than this.
_FINAL_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class _RoughFit:
    alignment: Alignment
    model: Model
    tree: Tree

    def __call__(self, threads: int, _: Checkpoint) -> State:
        return {"sites": fit_roughly(Dataset(self.alignment, threads=threads), self.model, self.tree).astype("f4")}


class _Score(NamedTuple):
    value: float  # the log-likelihood that all sites would give, less half the criterion's penalty
    sites: Floats  # the log-likelihoods of those in the heat


@dataclass(frozen=True, eq=False)
class Choice:
    alignment: Alignment
    families: Sequence[Family]  # the reference first
    criterion: str
    given: Mapping[str, Model]  # the candidates by their spelling, if the user named them

    @staticmethod
    def load(problem: Problem, candidates: str | Iterable[FilePath] | None, criterion: str | None) -> Choice:
        alignment, families = problem.alignment, load_families(candidates)
        criterion = one_of("aic" if criterion is None else str(criterion).lower(), list(criteria.CRITERIA), "criterion")
        fewest = 2 * alignment.n_taxa - 3 + min(family[0].model.n_parameters for family in families)
        if criterion == "aicc" and alignment.n_sites <= fewest + 1:
            raise InputError(
                f"No candidate has an AICc, since {count(alignment.n_sites, 'site')} are too few for {fewest} "
                "parameters or more. Use --criterion aic or bic."
            )
        given = {} if candidates is None else {each.text: each.model for (each,) in families}
        return Choice(alignment, families, criterion, given)

    def record(self) -> Record:
        return {"criterion": self.criterion, "n_candidates": sum(map(len, self.families))}

    def run(self, problem: Problem, start: Tree | None, pool: Pool, context: Context) -> Ranking:
        """Return the ranking of the reference and the finalists, the best first by the criterion."""
        reference, entries = self.families[0][0], Entries((Entry("alignment", self.alignment),), {}, ())
        with pool.connected() as pool:
            tree = fast_tree(problem, reference.model, start, context)
            finalists = self._contenders(tree, pool, context)
            if finalists[0] is not reference:
                pool.stop_processes()
                tree = fast_tree(problem, finalists[0].model, tree, context)
            candidates = reference, *(each for each in finalists if each is not reference)
            ranker = Ranker(entries, candidates, tree, None, True, problem.resources, tolerance=_FINAL_TOLERANCE)
            ranking = ranker.run(context.seed, pool, context.progress, context.checkpoint.part("finalists"))
        values = {fit.model: getattr(fit, self.criterion) for fit in ranking.fits}
        order = sorted(values, key=lambda text: np.inf if values[text] is None else values[text]).index
        return replace(
            ranking,
            models=tuple(sorted(ranking.models, key=lambda each: order(each.model))),
            fits=tuple(sorted(ranking.fits, key=lambda each: order(each.model))),
        )

    def leader(self, tree: Tree, pool: Pool, context: Context) -> Candidate:
        """The best candidate by rough fits alone."""
        return self._contenders(tree, pool, context)[0]

    @property
    def _ranks_all(self) -> bool:
        return 0 < len(self.given) <= _FEW

    def _contenders(self, tree: Tree, pool: Pool, context: Context) -> list[Candidate]:
        """Those that could be the best on a tree of their own. The best on this tree comes first."""
        references, *others = self.families
        firsts = [*references, *(family[0] for family in others)]
        scores = self._heat("Rough fits of each kind of model", firsts, tree, pool, context)
        own_tree = _TREE_A_TAXON * self.alignment.n_taxa + _TREE_A_SITE * self.alignment.n_sites
        by_rates = max(scores[each.text].value for each in references) - scores[references[0].text].value
        other_rates = _RATES_FACTOR * by_rates + _RATES_MARGIN
        hopeful = {each.text for each in self._within(own_tree + other_rates, firsts, scores)}
        families = [family for family in self.families if any(each.text in hopeful for each in family)]
        if unscored := [each for family in families for each in family if each.text not in scores]:
            scores |= self._heat("Rough fits under other rates", unscored, tree, pool, context)
        # The members of a family would gain about as much from their own trees.
        return self._within(own_tree, [each for family in families for each in self._within(0, family, scores)], scores)

    def _within(self, slack: float, candidates: Sequence[Candidate], scores: Mapping[str, _Score]) -> list[Candidate]:
        """Drop those that lie further than this behind the best, and put the rest in order."""
        ordered = sorted(candidates, key=lambda each: -scores[each.text].value)
        best = scores[ordered[0].text]
        return [each for each in ordered if self._ranks_all or not self._shortfall(scores[each.text], best) > slack]

    def _heat(
        self, stage: str, candidates: Sequence[Candidate], tree: Tree, pool: Pool, context: Context
    ) -> dict[str, _Score]:
        alignment = self.alignment
        sample = select_sites(alignment, np.arange(0, alignment.n_sites, max(1, alignment.n_sites // _HEAT_SITES)))
        candidates = sorted(candidates, key=lambda each: -each.model.n_classes)

        def task(number: int) -> _RoughFit:
            return _RoughFit(sample, with_counted_frequencies(candidates[number].model, alignment), tree)

        def score(model: Model, sites: Floats) -> _Score:
            # A fit gains about a half for each parameter by chance, however many sites it has.
            chance = replace(model, counted_frequencies=False).n_parameters / 2
            scale = alignment.n_sites / sample.n_sites
            log_likelihood = scale * (sites.sum() - chance) + chance
            n_parameters = 2 * alignment.n_taxa - 3 + model.n_parameters
            value = criteria.by_name(self.criterion, log_likelihood, n_parameters, alignment.n_sites)
            return _Score(-np.inf if value is None else -value / 2, sites)

        tasks = TasksOnDemand({f"fit {number}": number for number in range(len(candidates))}, task)
        outcomes = pool.run(stage, tasks, context.progress, context.checkpoint.part("heat"))
        pairs = zip(candidates, outcomes, strict=True)
        return {each.text: score(each.model, outcome["sites"].astype(float)) for each, outcome in pairs}

    def _shortfall(self, score: _Score, best: _Score) -> float:
        """How far a candidate lies behind the best, beyond what the rough fits and the sample leave in doubt."""
        n_sites, n_sampled = self.alignment.n_sites, len(score.sites)
        error = np.std(score.sites - best.sites) * np.sqrt(n_sites * (n_sites / n_sampled - 1))
        return float(best.value - score.value - _ROUGHNESS - _ERRORS * error)
