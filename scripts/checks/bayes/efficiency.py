"""The checks of benchmark.py on the sampler's speed: against the first release, and on two threads."""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits

import mlmix
from checks.harness import programs
from checks.harness.verdicts import verdict
from mlmix.bayes.chain_file import format_block
from mlmix.bayes.sampler import Sampler, pack_chain
from mlmix.bayes.strings import parse_bayesian
from mlmix.bayes.summary.posterior import judge
from mlmix.jobs.bayes.chain_files import reading_chains
from mlmix.models.mixture import pair_names
from mlmix.run.prefix import Prefix

_TABLE = programs.REFERENCE / "first_release_ess.tsv"
_COLUMNS = "model", "seed", "cycles", "ess_a_cycle", "slowest"
_OURS, _RELEASE = [sys.executable, "-m", "mlmix"], [programs.FIRST_RELEASE]
_BURN_IN = 200
_SEEDS = 1, 2


class _Case(NamedTuple):
    alignment: Path
    model: str
    n_cycles: int  # of each of two chains
    n_timed: int
    options: tuple[str, ...] = ()

    def command(self, program: list[str], seed: int, n_cycles: int, n_chains: int) -> list[object]:
        sizes = "--cycles", n_cycles, "--chains", n_chains, "--threads", n_chains, "--seed", seed
        return [*program, "bayes", "run", self.alignment, "-m", self.model, *self.options, *sizes, "-o", "run"]


def _least_ess(case: _Case, program: list[str], seed: int) -> tuple[float, str]:
    """The least ESS a cycle among the parameters, the exchangeabilities and the doubtful splits, and what has it."""
    with tempfile.TemporaryDirectory() as scratch:
        programs.measure([*case.command(program, seed, case.n_cycles, 2), "--no-report"], scratch, {"PYTHONPATH": ""})
        with reading_chains(Prefix(f"{scratch}/run", [], [])) as chains:
            convergence, splits, _, pairs = judge(chains, case.n_cycles, _BURN_IN)
            sizes = [(array_stats.ess(each, method="mean"), "a split") for each in splits.doubtful_presences()]
    sizes += [(each.ess, name) for name, each in convergence.parameters.items() if each.ess]
    sizes += [
        (each.ess, name)
        for name, each in zip(pair_names(mlmix.read_alignment(case.alignment).alphabet), pairs, strict=False)
    ]
    ess, slowest = min(sizes)
    return ess / (2 * (case.n_cycles - _BURN_IN)), slowest


def _stored_ess(case: _Case, seed: int) -> float:
    rows, key = programs.read_table(_TABLE), (case.model, str(seed), str(case.n_cycles))
    if row := next((row for row in rows if tuple(row.values())[:3] == key), None):
        return float(row["ess_a_cycle"])
    ess, slowest = _least_ess(case, _RELEASE, seed)
    lines = [_COLUMNS, *(row.values() for row in rows), (*key, f"{ess:.3g}", slowest)]
    _TABLE.write_text("".join("\t".join(line) + "\n" for line in lines))
    return ess


def _cycle_seconds(case: _Case) -> np.ndarray:
    """The CPU time of our cycle and of the release's. They extend a tuned chain in turn, less the cost of starting."""
    totals = 100 + np.cumsum([0, 1, case.n_timed + 1, 1, case.n_timed + 1])
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        runs = (_OURS, ours), (_RELEASE, theirs)
        seconds = np.array(
            [
                [programs.cpu_seconds([*case.command(program, 1, n, 1), "--no-report"], at) for program, at in runs]
                for n in totals
            ]
        )
    return (seconds[2::2] - seconds[1::2]).mean(axis=0) / case.n_timed


def _gains(case: _Case, least: float) -> bool:
    ours, theirs = [], [_stored_ess(case, seed) for seed in _SEEDS]
    for seed, stored in zip(_SEEDS, theirs, strict=True):
        ess, slowest = _least_ess(case, _OURS, seed)
        print(f"      seed {seed}: an ESS of {ess:.4f} a cycle, for {slowest}, against {stored:.4f}", flush=True)
        ours.append(ess)
    new, old = _cycle_seconds(case)
    ratio = np.mean(ours) / np.mean(theirs) * old / new
    claim = (
        f"{case.model}: {ratio:.2f}x the least ESS a CPU-second; {1000 * new:.0f} ms a cycle against {1000 * old:.0f}"
    )
    return verdict(ratio >= least, f"{claim} (at least {least}x wanted)")


def gtr_efficiency(folder: Path) -> bool:
    """The least ESS a CPU-second under CAT-GTR on ef2 with a free topology, against the first release."""
    return _gains(_Case(folder / "bayes/ef2.ali", "CAT-GTR", 1600, 40), 4)


def cat_efficiency(folder: Path) -> bool:
    """The same under CAT."""
    return _gains(_Case(folder / "bayes/ef2.ali", "CAT", 1600, 100), 1)


def bp_efficiency(folder: Path) -> bool:
    """The same under CAT{50}+BP on arthropod20."""
    return _gains(
        _Case(folder / "bayes/arthropod20.fasta", "CAT{50}+BP", 2000, 100, ("--outgroup", "Daphnia_pulex")), 1
    )


def chain_threads(folder: Path) -> bool:
    """The same cycles of a CAT-GTR chain on microsporidia, on one thread and on two in turn."""
    alignment = mlmix.read_alignment(folder / "large/microsporidia.phy")
    sampler, seconds, shared, is_same = (
        Sampler(parse_bayesian("CAT-GTR", "hierarchical"), alignment, None),
        [],
        0.0,
        True,
    )
    with threadpool_limits(1, "blas"):
        first = sampler.chain(1, 2, None, 2)
        for _ in range(20):
            sampler.move(first)
        chains = [sampler.chain(1, 2, pack_chain(first), threads) for threads in (1, 2)]
        for _ in range(12):
            blocks, before = set(), chains[0].team.shared_seconds
            for chain in chains:
                start = time.perf_counter()
                blocks.add(format_block(sampler.advance(chain), pack_chain(chain)))
                seconds.append(time.perf_counter() - start)
            shared += chains[0].team.shared_seconds - before
            is_same &= len(blocks) == 1
    one, two = np.reshape(seconds, (-1, 2)).sum(axis=0)
    claim = f"{one / two:.2f}x: {one / 12:.2f} s a cycle on one thread, and {two / 12:.2f} s on two"
    passed = verdict(one >= 1.7 * two, claim), verdict(is_same, "the draws are the same")
    return verdict(shared > 0.95 * one, f"{1 - shared / one:.1%} of one thread's time is outside shared work") and all(
        passed
    )
