"""Runs chains side by side until they agree, or until a limit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mlmix.bayes.chain import TUNING_CYCLES
from mlmix.bayes.chain_file import ChainFile, stride_at
from mlmix.bayes.sampler import Sampler, Stretch
from mlmix.run.deadline import LONGEST_TASK_SECONDS, NO_DEADLINE, Deadline
from mlmix.run.pool import Pool, TasksOnDemand
from mlmix.run.progress import Progress, ProgressUpdate

# A quarter of the cycles is burn-in. In a chain of this length or more, the burn-in covers all the tuning.
FEWEST_CYCLES = 4 * TUNING_CYCLES
# Chains run in stretches of cycles, each of which is one task. A stretch lasts a tenth of the time so far, but stays
# within these bounds, in seconds.
_LEAST_STRETCH = 1.0
_MOST_STRETCH = LONGEST_TASK_SECONDS
# The most that one chain's stretch should return, as blocks and as text.
STRETCH_BYTES = 1 << 22

# A callback that takes a chain's index, the lines to add to its trace, and the lines to add to its trees.
AppendTexts = Callable[[int, str, str], None]
# A callback that tells whether the chains agree after a given number of cycles.
Agree = Callable[[int], bool]


class Limits(NamedTuple):
    cycles: int | None = None  # a total; without it, chains run until they agree
    deadline: Deadline = NO_DEADLINE


class _Cost(NamedTuple):
    """The cost of one cycle."""

    seconds: float  # for all chains
    n_bytes: float  # that one chain returns


def _with_state(cycle: int) -> int:
    """The first cycle, from this one on, whose whole state is kept."""
    return -(-cycle // stride_at(cycle)) * stride_at(cycle)


def next_check(cycle: int) -> int:
    """The first cycle, from this one on, at which the chains' agreement is checked.

    These cycles do not depend on time, so the seed alone decides where a run ends.
    """
    check = FEWEST_CYCLES
    while check < cycle:
        check = _with_state(math.ceil(1.2 * check))
    return check


class Runner(NamedTuple):
    sampler: Sampler
    seed: int
    chains: Sequence[ChainFile]
    pool: Pool
    texts: AppendTexts | None = None

    @property
    def n_cycles(self) -> int:
        return min(chain.n_cycles for chain in self.chains)

    def run(self, limits: Limits, agree: Agree, progress: Progress, before_stretch: Callable[[int], None]) -> None:
        """Run the chains until they agree or reach a limit. Unless they are finished, they gain at least one cycle.

        `before_stretch` is called before each stretch, with the cycle at which that stretch will end.
        """
        started = time.monotonic()
        n_before = self.n_cycles
        goal = limits.cycles or next_check(n_before)
        stop = n_before + 1
        while True:
            if self.n_cycles >= goal:
                if limits.cycles or agree(goal):
                    return
                goal = next_check(goal + 1)
            progress(ProgressUpdate("Sampling", done=self.n_cycles, total=goal))
            before_stretch(min(goal, stop))
            cost = self._advance(min(goal, stop), limits.deadline)
            if limits.deadline.has_passed:
                return
            seconds = min(max((time.monotonic() - started) / 10, _LEAST_STRETCH), _MOST_STRETCH)
            wanted = min(max(round(seconds / cost.seconds), 1), 10 * (self.n_cycles - n_before))
            most = max(int(min(limits.deadline.seconds_left / cost.seconds, STRETCH_BYTES / cost.n_bytes)), 1)
            # A stretch ends with a whole state, so it is best ended where one is kept anyway.
            stop = min(_with_state(self.n_cycles + wanted), self.n_cycles + most)

    def _advance(self, stop: int, deadline: Deadline) -> _Cost:
        started = time.monotonic()
        n_cycles = stop - self.n_cycles
        n_bytes = 1.0
        behind = {chain.name: index for index, chain in enumerate(self.chains) if chain.n_cycles < stop}
        tasks = TasksOnDemand(behind, lambda index: self._stretch(index, stop))
        for name, outcome in self.pool.as_finished(tasks, deadline):
            chain = self.chains[behind[name]]
            texts = outcome["trace"], outcome["trees"]
            n_bytes = max(n_bytes, sum(map(len, [outcome["blocks"], *texts])) / (stop - chain.n_cycles))
            chain.append(outcome["blocks"])
            if self.texts:
                self.texts(behind[name], *texts)
        # Chains take turns if there are fewer workers than chains. The cost allows for those that were ahead and did
        # not run this time, because they will run in the next stretch.
        n_turns, all_turns = (-(-n // self.pool.processes) for n in (len(behind), len(self.chains)))
        return _Cost(max(time.monotonic() - started, 1e-6) / n_cycles * all_turns / n_turns, n_bytes)

    def _stretch(self, index: int, stop: int) -> Stretch:
        chain = self.chains[index]
        start = chain.state(chain.n_cycles) if chain.n_cycles else None
        return Stretch(self.sampler, self.seed, index + 1, start, stop)
