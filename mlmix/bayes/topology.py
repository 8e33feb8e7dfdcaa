"""The topology of a model with a contact potential, if the user gives none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlmix._native.topology import Topology
from mlmix.bayes.sampler import Sampler
from mlmix.data.alignment import Alignment
from mlmix.likelihood.binary_tree import to_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.strings import parse_model
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.deadline import NO_DEADLINE, Deadline
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.run.slices import run_until
from mlmix.search.analysis import search_tree
from mlmix.search.budget import Stage, stage_bytes
from mlmix.search.strategy import EFFORTS

# The model under which Rodrigue et al. 2006 found their topology.
SEARCH_MODEL = "JTT+F+G4"


@dataclass(frozen=True, eq=False)
class _Search:
    alignment: Alignment
    seed: int

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        model = with_counted_frequencies(parse_model(SEARCH_MODEL), self.alignment)
        rng = np.random.default_rng(self.seed)
        found = search_tree(Dataset(self.alignment), model, effort="default", rng=rng, checkpoint=checkpoint)
        return {"ends": to_binary(found.tree, self.alignment.names).tree.topology.ends}


def search_bytes(alignment: Alignment) -> int:
    model = with_counted_frequencies(parse_model(SEARCH_MODEL), alignment)
    return round(stage_bytes(Dataset(alignment), Stage(model, EFFORTS["default"])))


def needs_topology(samplers: Sequence[Sampler]) -> bool:
    return samplers[0].topology is None and any(each.model.potential for each in samplers)


def with_topology(
    samplers: Sequence[Sampler],
    seed: int,
    pool: Pool,
    progress: Progress,
    checkpoint: Checkpoint,
    deadline: Deadline = NO_DEADLINE,
) -> list[Sampler]:
    """If any sampler needs a topology, give all of them the maximum-likelihood one, so that they can be compared."""
    if not needs_topology(samplers):
        return list(samplers)
    tasks = {"topology": _Search(samplers[0].alignment, seed)}
    (outcome,) = run_until(
        deadline, pool, f"Searching for a topology under {SEARCH_MODEL}", tasks, progress, checkpoint
    )
    return [replace(each, topology=Topology(outcome["ends"])) for each in samplers]
