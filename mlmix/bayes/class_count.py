"""The number of classes of CAT-BP, from a short run of CAT (Blanquart & Lartillot 2008)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mlmix.bayes.sampler import Sampler, pack_chain
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.deadline import NO_DEADLINE, Deadline
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.run.slices import run_until

_CYCLES = 200


@dataclass(frozen=True, eq=False)
class _Count:
    """A task that runs a chain under CAT. Its outcome has the `mean` number of classes in the second half."""

    sampler: Sampler
    seed: int
    number: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        stationary = replace(self.sampler.model, classes="process", break_points=False, outgroup=0)
        sampler = replace(self.sampler, model=stationary)
        chain = sampler.chain(self.seed, self.number, checkpoint.state, threads)
        counts = list(checkpoint.state["counts"]) if checkpoint.state else []
        while len(counts) < _CYCLES:
            sampler.advance(chain)
            counts.append(len(chain.state.log_profiles))
            checkpoint.keep(pack_chain(chain) | {"counts": counts.copy()})
        return {"mean": float(np.mean(counts[_CYCLES // 2 :]))}


def needs_count(sampler: Sampler) -> bool:
    return sampler.model.classes == "fixed" and not sampler.model.n_classes


def with_count(sampler: Sampler, n_classes: int) -> Sampler:
    return replace(sampler, model=replace(sampler.model, n_classes=n_classes))


def counted(
    sampler: Sampler,
    seed: int,
    pool: Pool,
    progress: Progress,
    checkpoint: Checkpoint,
    deadline: Deadline = NO_DEADLINE,
) -> Sampler:
    """Give a sampler of CAT-BP its number of classes, and return any other sampler as it is.

    Two chains count them. One starts from a single class, and the other from many.
    """
    if not needs_count(sampler):
        return sampler
    tasks = {f"count {number}": _Count(sampler, seed, number) for number in (101, 102)}
    outcomes = run_until(deadline, pool, "Counting classes under CAT", tasks, progress, checkpoint)
    return with_count(sampler, round(float(np.mean([outcome["mean"] for outcome in outcomes]))))
