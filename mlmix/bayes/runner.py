"""Runs chains side by side until they agree, or until a limit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mlmix.bayes.chain import TUNING_CYCLES
from mlmix.bayes.chain_file import ChainFile, stride_at
from mlmix.bayes.sampler import Sampler, Stretch
from mlmix.run.checkpoint import NO_CHECKPOINT
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress, Update, silent

# A quarter of the cycles is burn-in, which from here on holds all the tuning.
FEWEST_CYCLES = 4 * TUNING_CYCLES
# A stretch takes a tenth of the time so far, but within these bounds, in seconds.
_LEAST_STRETCH, _MOST_STRETCH = 1.0, 30.0

# From a chain's index, and the lines to add to its trace and to its trees.
Texts = Callable[[int, str, str], None]
# From a number of cycles.
Agree = Callable[[int], bool]


class Limits(NamedTuple):
    cycles: int | None = None  # a total; without it, chains run until they agree
    hours: float | None = None


def _with_state(cycle: int) -> int:
    """The first from this one on."""
    return -(-cycle // stride_at(cycle)) * stride_at(cycle)


def next_check(cycle: int) -> int:
    """Agreement is checked at cycles that do not depend on time, so that a seed decides where a run ends."""
    check = FEWEST_CYCLES
    while check < cycle:
        check = _with_state(math.ceil(1.2 * check))
    return check


class Runner(NamedTuple):
    sampler: Sampler
    seed: int
    chains: Sequence[ChainFile]
    pool: Pool
    texts: Texts | None = None

    @property
    def n_cycles(self) -> int:
        return min(chain.n_cycles for chain in self.chains)

    def run(self, limits: Limits, agree: Agree, progress: Progress) -> None:
        started, n_at_once, n_before = time.monotonic(), 1, self.n_cycles
        deadline = started + 3600 * (limits.hours or math.inf)
        goal = limits.cycles or next_check(n_before)
        while True:
            if self.n_cycles >= goal:
                if limits.cycles or agree(goal):
                    return
                goal = next_check(goal + 1)
            progress(Update("Sampling", done=self.n_cycles, total=goal))
            seconds_a_cycle = self._advance(min(goal, _with_state(self.n_cycles + n_at_once)))
            if (now := time.monotonic()) >= deadline:
                return
            seconds = min(max((now - started) / 10, _LEAST_STRETCH), _MOST_STRETCH, deadline - now)
            n_at_once = min(max(round(seconds / seconds_a_cycle), 1), 10 * (self.n_cycles - n_before))

    def _advance(self, stop: int) -> float:
        """Returns the seconds that a cycle took."""
        behind = {index: chain for index, chain in enumerate(self.chains) if chain.n_cycles < stop}
        tasks = {
            chain.name: Stretch(
                self.sampler, self.seed, index + 1, chain.state(chain.n_cycles) if chain.n_cycles else None, stop
            )
            for index, chain in behind.items()
        }
        outcomes = self.pool.run("Sampling", tasks, silent, NO_CHECKPOINT)
        for (index, chain), outcome in zip(behind.items(), outcomes, strict=True):
            chain.append(outcome["blocks"])
            if self.texts:
                self.texts(index, outcome["trace"], outcome["trees"])
        return max(outcome["seconds_a_cycle"] for outcome in outcomes)
