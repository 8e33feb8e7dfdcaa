"""Predicts the memory that an analysis takes, and fits it under a cap by means that change no result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlmix.data.alphabet import N_STATES
from mlmix.errors import InputError
from mlmix.likelihood.dataset import MANY_COMPONENTS, Dataset, split_patterns
from mlmix.likelihood.engine import outputs_at_once
from mlmix.likelihood.protocol import N_LOCAL_BRANCHES
from mlmix.likelihood.spectra import SPECTRUM_BYTES, is_poisson
from mlmix.likelihood.surrogate import MOST_TERMS
from mlmix.models.mixture import Model
from mlmix.run.machine import address_limits, available_memory, resident_memory
from mlmix.run.pool import Pool
from mlmix.run.resources import MB, Resources, format_size
from mlmix.search.climb import MOVES_A_CLIMB
from mlmix.search.fitting import FITTING_THRESHOLD
from mlmix.search.memo import ENTRY_BYTES, table_size
from mlmix.search.strategy import (
    CLIMBS_A_ROUND,
    FIRST_SITES,
    LONG_ALIGNMENT,
    MOVES_A_SEARCH,
    SearchSettings,
    climbs_at_once,
)

# Library code that is first touched during the work, and each further thread's stack and heap.
_CODE, _THREAD = 3 * MB, MB
# The two processes that track the resources of local workers, and the library that runs them all.
HELPER_BYTES = 50 * MB
_DASK_BYTES = 40 * MB
# The heap's holes, as a share of what is asked of it, and of what an earlier phase has freed.
_WASTE, _STRANDED = 0.1, 0.3
# Even a small run may load the report's libraries, and touch more of those for linear algebra.
_LEAST_MARGIN = 7 * MB
# malloc maps a larger block by itself, and gives it back when it is freed.
_LARGEST_IN_HEAP = 32 * MB
# A cap must hold if all needs peak at once. In most runs they do not, and this share is taken.
_TYPICAL = 0.8
# Each thread within a task needs this many sites to work on.
_SITES_A_THREAD = 4096
# Beside its main thread, a process that has local workers runs two that feed and manage them.
_POOL_THREADS = 2
_DECOMPOSING = 3 * SPECTRUM_BYTES
# As csrc/kernel/state.h lays them out: a slot of the widest block, a matrix's entries, and a listed term.
_SLOT_BYTES, _MATRIX_ENTRIES, _TERM_BYTES = 4 * 21 * 64, 480, 10


@dataclass(frozen=True)
class Stage:
    """One search or fit, and what is computed from its result."""

    model: Model
    plan: SearchSettings | None  # None for a fit
    optimises: bool = True
    by_site: bool = False  # each site has its own profile
    sites: bool = False
    ancestors: bool = False
    nodes_at_once: int = 1  # the ancestors that one sweep serves
    tests_branches: bool = False
    kept: float = 0  # the bytes of many tasks' results, which the main process holds together


class Budget(NamedTuple):
    threads: int
    cache_bytes: float  # for the eigenvectors of site profiles
    peak: float  # predicted, for the whole process
    nodes_at_once: int = 1


def stage_bytes(dataset: Dataset, stage: Stage, threads: int = 1) -> float:
    """The most that a stage adds to the process."""
    total = _Needs(dataset, stage, threads).total(_STRANDED)
    return _CODE + stage.kept + total + max(_WASTE * total, _LEAST_MARGIN)


def _usual_bytes(dataset: Dataset, stage: Stage, threads: int) -> float:
    """What the work frees usually serves the outputs, although a cap cannot count on all of it."""
    return _TYPICAL * (_CODE + stage.kept + (1 + _WASTE) * _Needs(dataset, stage, threads).total(0.0))


def _address_space(n_threads: int) -> float:
    """The bytes that the shell's limits leave for arrays, once so many threads have reserved theirs."""
    return min((limit.room(n_threads) for limit in address_limits()), default=math.inf)


def has_address_space(growth: float, threads: int = 1, *, with_workers: bool = False) -> bool:
    return growth <= _address_space(threads + _POOL_THREADS * with_workers)


def check_address_space(growth: float) -> None:
    """Refuse work that the shell's limits would end even on one thread. No --memory can lift them."""
    for limit in address_limits():
        if (lack := growth - limit.room(1)) > 0:
            raise InputError(
                f"This analysis needs {format_size(limit.size + lack)} of address space on one thread, but "
                f"`{limit.name}` allows {limit.size // MB} MB. Raise that limit, or use fewer sites."
            )


def make_budget(dataset: Dataset, stages: list[Stage], threads: int, cap: int | None) -> Budget:
    """As many of the threads as fit, and then as large a cache as fits."""
    limit, held, past = cap or available_memory(), resident_memory(), resident_memory(peak=True)
    cached = any(stage.by_site and not is_poisson(stage.model.exchangeabilities) for stage in stages)
    for n in range(threads, 0, -1):
        needs = [held + stage_bytes(dataset, stage, n) for stage in stages]
        if max(needs) <= limit and has_address_space(max(needs) - held, n):
            # The last stage alone has site profiles, but what earlier ones freed may not have left the process.
            spare = min(limit, held + _address_space(n)) - max(needs)
            cache = min(cached * SPECTRUM_BYTES * dataset.n_patterns, spare / (1 + _WASTE))
            typical = [held + _usual_bytes(dataset, stage, n) for stage in stages]
            return Budget(n, cache, max(*typical, typical[-1] + cache, past))
    if max(needs) <= limit:
        check_address_space(max(needs) - held)
    needed = f"This analysis needs {format_size(max(needs))} of memory on one thread"
    cure = "leave out --ancestral" if stages[-1].ancestors else "use fewer sites" + " or --no-report" * stages[-1].sites
    if stages[-1].kept > (max(needs) - held) / 2:
        cure = "use fewer alignments, trees or replicates, whose results take most of it"
    if cap:
        raise InputError(f"{needed}, more than the cap of {format_size(cap)}. Raise --memory, or {cure}.")
    raise InputError(f"{needed}, but {format_size(limit)} are available. Free some, {cure}, or insist with --memory.")


def make_pool(
    dataset: Dataset, stages: list[Stage], resources: Resources, *, one_thread_each: bool = False
) -> tuple[Pool, Budget]:
    """As many processes as fit, for tasks with any of these stages, and the budget with their peak together."""
    threads, cap, scheduler = resources
    kept = max(stage.kept for stage in stages)
    if scheduler is not None:
        if cap and (needed := resident_memory() + _DASK_BYTES + kept) > cap:
            raise InputError(
                f"Dask's client and the results need {format_size(needed)} of memory on this machine, more than the "
                f"cap of {format_size(cap)}. Raise --memory."
            )
        return Pool(threads, scheduler=scheduler), Budget(threads, float("inf"), resident_memory(peak=True) + kept)
    alone = make_budget(dataset, stages, threads, cap)
    useful = 1 if one_thread_each else max(1, dataset.alignment.n_sites // _SITES_A_THREAD)
    each = make_budget(dataset, [replace(stage, kept=0) for stage in stages], min(threads, useful), cap)
    room = (cap or available_memory()) * _TYPICAL - alone.peak - HELPER_BYTES
    processes = min(threads // each.threads, int(room // each.peak))
    # The shell's limits hold for each process apart, and a worker needs no more than this one.
    if not has_address_space(alone.peak / _TYPICAL - resident_memory(), alone.threads, with_workers=True):
        processes = 1
    if processes < 2:
        return Pool(alone.threads), alone
    peak = alone.peak + HELPER_BYTES + processes * each.peak
    return Pool(alone.threads, processes, each.threads), alone._replace(peak=peak)


class _Needs:
    """Bytes beyond those that the process holds once the input is read."""

    def __init__(self, dataset: Dataset, stage: Stage, threads: int) -> None:
        self.dataset, self.stage = dataset, stage
        self.n_taxa, self.n_sites = dataset.alignment.codes.shape
        self.n_components = len(stage.model.components.rates)
        spans = split_patterns(dataset.n_patterns, self.n_components)
        self.chunk = spans[0].stop + 16
        self.climbs = climbs_at_once(len(spans), threads) if stage.plan and stage.plan.patience else 1
        self.threads = max(min(threads, len(spans)), self.climbs)
        self.dense = not is_poisson(stage.model.exchangeabilities) or "exchangeabilities" in stage.model.free

    def total(self, stranded: float) -> float:
        working = self.threads * self._working_thread() + self._search()
        # A fit needs parsimony only before it draws a sample.
        working += self._samples() + self._starts() if self.stage.plan else max(self._samples(), self._starts())
        writing = self.threads * self._writing_thread() + self._outputs()
        both = max(working, writing) + stranded * min(working - self._returned(), writing)
        return self._data() + (self.threads - 1) * _THREAD + both

    def _returned(self) -> float:
        """What of the work's memory surely leaves the process: a workspace too large for the heap, even in float."""
        sweep = self._fitting_sweep() * self.stage.optimises
        return self.threads * sweep * (sweep / 2 > _LARGEST_IN_HEAP)

    def _fitting_sweep(self) -> float:
        n = self.n_taxa
        return self._sweep(8, outputs=2 * n, matrices=3 * n, slots=min(2 * n, n + 64))

    def _data(self) -> float:
        """Patterns, and the copies that finding them takes."""
        n_cells, n_patterns = self.n_taxa * self.n_sites, self.dataset.n_patterns
        again = self.stage.by_site or self.stage.sites or self.stage.ancestors
        profiles = 3 * 8 * N_STATES * self.n_sites * self.stage.by_site
        # Each model in hand lists the terms of labelled sites anew.
        n_models = 9 if self.stage.plan else 5 if self.stage.optimises else 2
        labelled = 0 if self.dataset.labels is None else n_models * _TERM_BYTES * n_patterns * self._labelled_terms()
        classes = 5 * SPECTRUM_BYTES * self.stage.model.n_classes
        return classes + self.n_taxa * n_patterns + 64 * n_patterns + again * 3 * n_cells + profiles + labelled

    def _labelled_terms(self) -> float:
        unknown = float(0 if self.dataset.labels is None else (self.dataset.labels < 0).mean())
        return unknown * self.n_components + (1 - unknown) * self.stage.model.site_rates.n_categories

    def _working_thread(self) -> float:
        """The largest of its sweeps, and the arrays that Python gets from it."""
        stage, model, n = self.stage, self.stage.model, self.n_taxa
        sweep, by_pattern = self._sweep(8, outputs=1, matrices=2 * n, slots=32), self._invariant_arrays()
        if stage.optimises:
            sweep = self._fitting_sweep()
            by_pattern += 2.5 * self.n_components + 4 * model.n_classes * ("weights" in model.free)
        if stage.plan:
            reach = stage.plan.polish
            outputs = round(2 * n * max(reach.scanned, (1 + N_LOCAL_BRANCHES) * (1 + reach.refined)))
            outputs = min(outputs, outputs_at_once(self.chunk))
            sweep = max(sweep, self._sweep(4, 2 * outputs, matrices=3 * n + outputs, slots=min(6 * n, n + 1024)))
        if stage.tests_branches:
            outputs = min(2 * n * (1 + N_LOCAL_BRANCHES), outputs_at_once(self.chunk))
            resampling = 8 * (self.chunk * outputs + 3 * MB // 2)
            sweep = max(sweep, resampling + self._sweep(8, outputs, 3 * n + outputs, slots=min(6 * n, n + 1024)))
        # The information on free weights: of the chunks that wait their turn, and of the optimiser's points.
        sweep += 8 * model.n_classes**2 * (3 + 6 / self.threads) * ("weights" in model.free and stage.optimises)
        return sweep + self.chunk * (8 * by_pattern + _DECOMPOSING * (stage.by_site and self.dense))

    def _writing_thread(self) -> float:
        stage, n = self.stage, self.n_taxa
        n_states = N_STATES * min(stage.nodes_at_once, n - 1) * stage.ancestors
        by_term = (1.5 * self.n_components + stage.model.n_classes + 2 * N_STATES) * stage.sites
        by_pattern = max(n_states, by_term) + self._invariant_arrays()
        decomposing = _DECOMPOSING * (stage.by_site and (self.dense or stage.ancestors))
        sweep = self._sweep(8, outputs=n_states, matrices=2 * n, slots=n if stage.ancestors else 32)
        return (stage.sites or stage.ancestors) * (sweep + self.chunk * (8 * by_pattern + decomposing))

    def _invariant_arrays(self) -> float:
        return 3 * self.stage.model.n_classes * (self.stage.model.site_rates.invariant is not None)

    def _sweep(self, real: int, outputs: int, matrices: int, slots: int) -> float:
        matrix_bytes = (19 * 64 if self.stage.by_site else _MATRIX_ENTRIES * real) if self.dense else 512
        slot_bytes = _SLOT_BYTES / (4 if self.stage.by_site and self.dense else 1)
        return real * self.chunk * (outputs + self.n_taxa + N_STATES) + matrices * matrix_bytes + slots * slot_bytes

    def _samples(self) -> float:
        """Those that exist at once: of the tree in hand and of its successor, and those that guide new climbs."""
        plan = self.stage.plan
        if self.n_components == 1 or not (plan or (self.stage.optimises and self.n_components >= MANY_COMPONENTS)):
            return 0

        def terms(threshold: float) -> float:
            return min(self.n_components, MOST_TERMS, 0.8 / threshold)

        n_terms = 1.5 * terms(FITTING_THRESHOLD)
        if plan:
            guides = 2 * terms(plan.explore.threshold) * (plan.patience > 0)
            n_terms = guides + 2 * max(terms(plan.polish.threshold), self.climbs * terms(plan.explore.threshold))
        return n_terms * _TERM_BYTES * self.dataset.n_patterns

    def _starts(self) -> float:
        """Parsimony takes a bit for each residue of each varying site, at every tip and arc."""
        residues = self.dataset.n_residues
        bits = float(self.dataset.counts @ (residues * (residues > 1))) + 128 * N_STATES
        n_copies = 1 + (self.climbs if self.stage.plan and self.stage.plan.patience else 0)
        return self.stage.optimises * (n_copies * 4.5 * self.n_taxa * bits / 8 + self.n_taxa * self.n_sites)

    def _search(self) -> float:
        plan, n = self.stage.plan, self.n_taxa
        if plan is None:
            return 0
        climbs = 1 + (CLIMBS_A_ROUND + self.climbs) * (plan.patience > 0)
        # A checkpoint holds a copy of the entries that are in use, which are about half.
        memos = 1.5 * ENTRY_BYTES * (table_size(MOVES_A_SEARCH * n) + climbs * table_size(MOVES_A_CLIMB * n))
        distances, moves = 32 * n * n, self.climbs * 2 * n * (plan.polish.scanned + 3) * 400
        few_sites = self.climbs * (plan.patience > 0 and self.n_sites > LONG_ALIGNMENT)
        return memos + distances + moves + few_sites * FIRST_SITES * (8 * n + SPECTRUM_BYTES * self.stage.by_site)

    def _outputs(self) -> float:
        model = self.stage.model
        columns = model.n_classes + model.site_rates.n_categories + N_STATES + 8
        # The probabilities of one sweep, each ancestor's residues and gaps, and a block of text or of parsimony scores.
        ancestors = 4 * N_STATES * min(self.stage.nodes_at_once, self.n_taxa - 1) * self.dataset.n_patterns
        ancestors += self.n_sites * (2 * self.n_taxa + 24) + max(4 * MB, 8192 * self.n_taxa)
        return 8 * columns * self.n_sites * self.stage.sites + ancestors * self.stage.ancestors
