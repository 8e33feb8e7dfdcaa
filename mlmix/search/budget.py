"""Gathers the memory that the parts of a search or a fit report, for the budget in `run` to add up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from mlmix.likelihood.dataset import MANY_TAXA, AnyDataset
from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.sites import ancestors_need, site_summary_need
from mlmix.likelihood.subtrees import subtrees_need
from mlmix.models.partitioned import AnyModel
from mlmix.run.budget import Need, StageNeeds, Workload, choose_pool, choose_threads
from mlmix.run.pool import Pool
from mlmix.run.resources import Resources
from mlmix.search.fast_bootstrap.memory import fast_bootstrap_needs
from mlmix.search.fitting import ENGINES_IN_A_FIT, fit_needs
from mlmix.search.local_branches import local_supports_need
from mlmix.search.strategy import ENGINES_IN_A_SEARCH, SearchSettings, climbs_at_once, search_needs, simultaneous_climbs

# Each thread within a task needs this many sites to work on.
_SITES_A_THREAD = 4096


@dataclass(frozen=True)
class Stage:
    """One search or fit, and what is computed from its result."""

    model: AnyModel
    search: SearchSettings | None  # None for a fit
    optimises: bool = True
    by_site: bool = False  # each site has its own profile
    sites: bool = False
    ancestors: bool = False
    nodes_at_once: int = 1  # the ancestors that one sweep serves
    subtrees: bool = False  # their conditional likelihoods, for site concordance factors
    tests_branches: bool = False
    shared_replicates: int = 0  # of a fast bootstrap in which they share the gains of moves
    kept: float = 0  # the bytes of many tasks' results, which the main process holds together


class Budget(NamedTuple):
    threads: int
    cache_bytes: float  # for the eigenvectors of site profiles
    peak: float  # predicted, for the process and its local workers
    nodes_at_once: int = 1


def make_budget(dataset: AnyDataset, stages: list[Stage], threads: int, cap: int | None) -> Budget:
    """As many of the threads as fit, and then as large a cache as fits."""
    return Budget(*choose_threads(_workload(dataset, stages), threads, cap))


def make_pool(
    dataset: AnyDataset, stages: list[Stage], resources: Resources, *, one_thread_each: bool = False
) -> tuple[Pool, Budget]:
    """As many processes as fit, for tasks with any of these stages, and a budget with the peak of all together."""
    threads_a_task = 1 if one_thread_each else max(1, dataset.alignment.n_sites // _SITES_A_THREAD)
    pool, allowance = choose_pool(_workload(dataset, stages), resources, threads_a_task)
    return pool, Budget(*allowance)


def stage_bytes(dataset: AnyDataset, stage: Stage, threads: int = 1) -> float:
    """The most that a stage adds to the process."""
    return _needs(dataset, stage, threads).most


def _workload(dataset: AnyDataset, stages: list[Stage]) -> Workload:
    return lambda threads: [_needs(dataset, stage, threads) for stage in stages]


def _needs(dataset: AnyDataset, stage: Stage, threads: int) -> StageNeeds:
    engine = EngineMemory(dataset, stage.model, by_site=stage.by_site, threads=threads)
    # Any thread may come to help with the parts of a sweep.
    busy_threads = threads if engine.n_parts > 1 else min(threads, engine.n_blocks)
    if stage.search:
        n_climbs = simultaneous_climbs(stage.search, engine.n_taxa, engine.n_blocks, threads)
        busy_threads = threads if engine.n_taxa > MANY_TAXA else max(busy_threads, n_climbs)
        n_engines, work = ENGINES_IN_A_SEARCH, search_needs(engine, stage.search, n_climbs)
    elif stage.optimises:
        n_engines, work = ENGINES_IN_A_FIT, fit_needs(engine)
    else:
        n_engines, work = 2, [engine.log_likelihood()]
    if stage.tests_branches:
        work.append(local_supports_need(engine))
    outputs: list[Need] = []
    remedy = "use fewer sites"
    if stage.sites:
        outputs.append(site_summary_need(engine))
        remedy = "use fewer sites or --no-report"
    if stage.ancestors:
        outputs.append(ancestors_need(engine, stage.nodes_at_once))
        remedy = "leave out --ancestral"
    if stage.subtrees:
        outputs.append(subtrees_need(engine))
    if stage.shared_replicates:
        busy_threads = max(busy_threads, climbs_at_once(engine.n_blocks, threads))
        work += fast_bootstrap_needs(engine, stage.shared_replicates)
        remedy = "ask -B for fewer replicates"
    data = engine.data_bytes(n_engines, copied=bool(outputs))
    return StageNeeds(busy_threads, data, work, outputs, stage.kept, engine.cache_bytes, remedy)
