"""Runs the fast bootstrap of search/fast_bootstrap/, with its scores computed on threads or a cluster."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix.data.tree import Tree
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.likelihood.engine import Engine
from mlmix.models.mixture import Model
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.files import replacing
from mlmix.run.instruction_set import instruction_set
from mlmix.run.pool import OnFile, Pool
from mlmix.run.progress import Progress, ProgressUpdate, silent
from mlmix.run.scratch import scratch_folder
from mlmix.search.fast_bootstrap.scorer import Scorer, Scores, Visit
from mlmix.search.fast_bootstrap.waves import FastBootstrap, ReplicateTree, ScoreVisits
from mlmix.search.hashing import hash_arcs
from mlmix.search.states import work_on
from mlmix.search.strategy import climbs_at_once
from mlmix.search.tree_space import TreeSpace


class FastReplicates(NamedTuple):
    trees: tuple[Tree, ...]  # one for each replicate, without lengths or ties; none if there is a better tree
    settled: bool
    better: Tree | None


@dataclass(frozen=True, eq=False)
class _Inputs:
    """All that the scores depend on."""

    problem: Problem
    tree: BinaryTree
    model: Model
    n_replicates: int
    seed: int

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.problem.dataset(), self.model)

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.engine, self.tree, self.n_replicates, self.seed)


def fast_replicates(
    problem: Problem,
    tree: Tree,
    model: Model,
    n_replicates: int,
    seed: int,
    progress: Progress,
    checkpoint: Checkpoint,
    *,
    stop_if_better: bool,
    on_round: Callable[[Callable[[], tuple[Tree, ...]]], None],
) -> FastReplicates:
    """Find the replicates' trees, given the best tree and its model. `on_round` is given a way to get them so far."""
    names = problem.alignment.names
    inputs = _Inputs(problem, to_binary(tree, names).tree, model, n_replicates, seed)
    checkpoint = checkpoint.part(work_on(f"{n_replicates} replicates", inputs.tree))
    progress(ProgressUpdate("Fast bootstrap: resampling sites"))
    with threadpool_limits(1, "blas"), _scoring(inputs, checkpoint) as score:
        space = TreeSpace(problem.alignment, problem.constraint)
        bootstrap = FastBootstrap(inputs.engine, space, inputs.tree, inputs.scorer.replicates, score, progress)

        def trees(progress: Progress) -> tuple[Tree, ...]:
            found: list[Tree] = []
            plain: dict[bytes, Tree] = {}  # equal trees share one object
            for replicate in bootstrap.trees(n_replicates, seed):
                progress(ProgressUpdate("Fast bootstrap: replicates", done=len(found), total=n_replicates))
                if (key := _splits_key(replicate)) not in plain:
                    plain[key] = _plain_tree(problem, replicate)
                found.append(plain[key])
            return tuple(found)

        for _ in bootstrap.waves():
            if stop_if_better and (better := bootstrap.better_tree()):
                return FastReplicates((), False, from_binary(better, names))
            on_round(partial(trees, silent))
        return FastReplicates(trees(progress), bootstrap.settled, None)


def _splits_key(replicate: ReplicateTree) -> bytes:
    return np.sort(hash_arcs(replicate.tree.topology).reshape(-1, 2).min(axis=1)[~replicate.unresolved]).tobytes()


def _plain_tree(problem: Problem, replicate: ReplicateTree) -> Tree:
    tree = from_binary(replicate.tree, problem.alignment.names, replicate.unresolved)
    if problem.constraint and replicate.unresolved.any():
        # A branch that the constraint demands stays, even if it has no length.
        tree = problem.constraint.imposed_on(tree)
    return replace(tree, lengths=np.full(len(tree.labels), np.nan))


@contextmanager
def _scoring(inputs: _Inputs, checkpoint: Checkpoint) -> Iterator[ScoreVisits]:
    scheduler = inputs.problem.resources.scheduler
    if scheduler is None:
        yield partial(_score_here, inputs, checkpoint)
        return
    with ExitStack() as stack, Pool(1, scheduler=scheduler).connected() as pool:
        path = scratch_folder(stack) / "inputs"
        with replacing(path) as file:
            pickle.dump(replace(inputs, problem=inputs.problem.on_threads(1)), file)
        yield partial(_score_on_cluster, pool, path, checkpoint)


def _name(visit: Visit) -> str:
    """Name a visit by its content, since a run that resumes on another processor may ask for other scores."""
    arrays = visit.tree.topology.ends, visit.scouts, visit.to_fit, visit.to_screen
    return f"visit {zlib.crc32(np.concatenate([each.ravel() for each in arrays]).astype('<i4').tobytes()):08x}"


def _unpack(state: State) -> Scores:
    return Scores(*(state[name] for name in Scores._fields))


def _score_here(inputs: _Inputs, checkpoint: Checkpoint, visits: Sequence[Visit]) -> list[Scores]:
    def score(task: tuple[Visit, Checkpoint]) -> Scores:
        visit, part = task
        if (state := part.state) is None:
            part.keep(state := inputs.scorer(visit))
        return _unpack(state)

    workers, tasks = inputs.engine.workers, [(visit, checkpoint.part(_name(visit))) for visit in visits]
    in_turn = climbs_at_once(len(inputs.engine.pattern_counts), workers.threads) == 1
    return list(map(score, tasks) if in_turn else workers.map(score, tasks))


def _score_on_cluster(pool: Pool, path: Path, checkpoint: Checkpoint, visits: Sequence[Visit]) -> list[Scores]:
    tasks = {_name(visit): OnFile(path, partial(_score_on_worker, visit)) for visit in visits}
    return [_unpack(state) for state in pool.run("", tasks, silent, checkpoint)]


def _score_on_worker(visit: Visit, content: bytes, threads: int, checkpoint: Checkpoint) -> State:
    return _worker_inputs(content, instruction_set()).scorer(visit)


@lru_cache(maxsize=1)
def _worker_inputs(content: bytes, instruction_set: str) -> _Inputs:
    """A worker keeps its engine and its replicates from one visit to the next."""
    inputs: _Inputs = pickle.loads(content)
    return inputs
