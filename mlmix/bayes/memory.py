"""Predicts the memory that chains and their summaries take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from mlmix.bayes.chain_file import ChainFile
from mlmix.bayes.conditional import store_bytes
from mlmix.bayes.runner import STRETCH_BYTES
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.topology import needs_topology, search_bytes
from mlmix.errors import InputError
from mlmix.likelihood.spectra import SPECTRUM_BYTES
from mlmix.run.budget import LOCAL_POOL_BYTES, check_address_space, has_address_space
from mlmix.run.machine import available_memory, resident_memory
from mlmix.run.pool import Pool
from mlmix.run.resources import MB, Resources, format_size

# A worker's interpreter and libraries, with SciPy's special functions.
_PROCESS_BYTES = 65 * MB
# A site's substitution histories and tables.
_SITE_BYTES = 2500
# The libraries of the summaries, and those of their arrays whose sizes are bounded.
_SUMMARY_BYTES = 130 * MB
# The address space that those libraries reserve and never touch.
_SUMMARY_ADDRESSES = 130 * MB
# What each area between break points adds for each site. The prediction allows an area for each taxon, and some spare.
_AREA_BYTES, _SPARE_AREAS = 600, 10
# What a contact potential adds for each site and edge.
_CELL_BYTES = 100
# A stretch's draws exist as arrays, as compressed blocks and as text, and are copied when they are handed over.
_STRETCH_COPIES = 4
# For each cycle of each chain, a summary holds three copies of each number, and ranks and transforms one trace.
_NUMBER_BYTES, _DRAW_BYTES = 3 * 8, 160
# The prediction always allows this much for traces. Longer ones are checked as the chains grow.
_TRACE_BYTES = 16 * MB
# What a summary takes for each taxon, and for each chain's sampled exchangeabilities.
_TAXON_BYTES, _MATRIX_BYTES = 6000, 5 * MB


def chain_bytes(sampler: Sampler) -> int:
    model = sampler.model
    n_taxa, n_sites = sampler.alignment.codes.shape
    each_site = _SITE_BYTES + 6 * n_taxa + 32 * (len(model.base.components.rates) + model.base.n_classes)
    if model.classes == "sites" and not model.poisson:
        each_site += 5 * SPECTRUM_BYTES
    if model.break_points:
        each_site += _AREA_BYTES * (_SPARE_AREAS + n_taxa)
    if model.potential is not None:
        each_site += _CELL_BYTES * 2 * n_taxa
    return store_bytes(n_taxa, n_sites) + n_sites * each_site


def trace_bytes(chains: Sequence[ChainFile], n_cycles: int) -> int:
    """The only part of a summary that grows with the chains: ranks and autocorrelations need whole traces."""
    n_numbers = max(chain.numbers_a_cycle for chain in chains)
    return len(chains) * n_cycles * (_NUMBER_BYTES * n_numbers + _DRAW_BYTES)


class Extra(NamedTuple):
    """The bytes that a command needs beside those of its chains and their summary."""

    carried: int = 0  # by each task, from when it is made
    working: int = 0  # by each task, while it runs
    kept: int = 0  # for the outcomes of all tasks


class ChainPlan(NamedTuple):
    pool: Pool
    limit: int
    needed: int  # without local workers, and without the traces
    cure: str

    def check_traces(self, chains: Sequence[ChainFile], n_cycles: int, remark: str = "") -> None:
        """Refuse chains that are too long to be summarised."""
        if (needed := self.needed + trace_bytes(chains, n_cycles)) > self.limit:
            raise InputError(
                f"Summarising {len(chains)} x {n_cycles} cycles needs {format_size(needed)} of memory, but the run may "
                f"use only {format_size(self.limit)}. {self.cure}.{remark}"
            )

    def make_room(self, pool: Pool, chains: Sequence[ChainFile], n_cycles: int) -> None:
        """Stop local workers if long traces need their memory. They start again with their next task."""
        if trace_bytes(chains, n_cycles) > _TRACE_BYTES:
            pool.stop_processes()


def plan_chains(
    samplers: Sequence[Sampler], n_tasks: int, resources: Resources, extra: Extra, n_summarised: int = 0
) -> ChainPlan:
    """A pool with a process for each task, or with as many as the threads and the memory allow.

    The threads that are left over are shared among the processes.
    """
    threads, cap, scheduler = resources
    task_bytes = extra.carried
    each = max(map(chain_bytes, samplers)) + _STRETCH_COPIES * STRETCH_BYTES + task_bytes + extra.working
    if needs_topology(samplers):
        each = max(each, search_bytes(samplers[0].alignment))
    alone = task_bytes if scheduler is not None else each
    n_taxa = samplers[0].alignment.n_taxa
    summary = _SUMMARY_BYTES + n_taxa * (_TAXON_BYTES + n_taxa) + extra.kept
    if samplers[0].model.shapes is not None:
        summary += n_summarised * _MATRIX_BYTES
    limit = cap or available_memory()
    needed = resident_memory() + summary + alone
    cure = "Raise --memory" if cap else "Free some or insist with --memory"
    if (room := limit - needed - _TRACE_BYTES) < 0:
        raise InputError(
            f"With one chain at a time, this analysis needs {format_size(needed + _TRACE_BYTES)} of memory, but it "
            f"may use only {format_size(limit)}. {cure}, or use fewer sites."
        )
    growth = summary + _SUMMARY_ADDRESSES + alone + _TRACE_BYTES
    check_address_space(growth)
    if scheduler is not None:
        return ChainPlan(Pool(1, scheduler=scheduler), limit, needed, cure)
    # With workers, this process runs no chain, but holds the tasks that wait.
    processes = (room + each - LOCAL_POOL_BYTES - 4 * task_bytes) // (each + _PROCESS_BYTES + 2 * task_bytes)
    processes = min(threads, n_tasks, processes) if has_address_space(growth, with_workers=True) else 1
    processes = max(processes, 1)
    # The engine's threads, which sweep an empirical mixture, are not those of the chain's team.
    spare = threads if has_address_space(growth, 2 * threads, with_workers=processes > 1) else 1
    return ChainPlan(Pool(spare, processes, max(spare // processes, 1)), limit, needed, cure)
