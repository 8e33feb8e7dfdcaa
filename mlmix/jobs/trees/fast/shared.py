"""Runs the fast bootstrap of a long alignment, with the gains of moves computed on threads or a cluster."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix.data.tree import Tree
from mlmix.jobs.trees.fast.replicates import FastInputs, FastReplicates, OnRound, plain_tree
from mlmix.likelihood.binary_tree import from_binary
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.files import replacing
from mlmix.run.instruction_set import instruction_set
from mlmix.run.pool import OnFile, Pool
from mlmix.run.progress import Progress, ProgressUpdate, silent
from mlmix.run.scratch import scratch_folder
from mlmix.search.fast_bootstrap.scorer import Scorer, Scores, Visit
from mlmix.search.fast_bootstrap.waves import ScoreVisits, Waves
from mlmix.search.hashing import hash_splits
from mlmix.search.strategy import climbs_at_once
from mlmix.search.tree_space import TreeSpace


def shared_replicates(
    inputs: FastInputs, progress: Progress, checkpoint: Checkpoint, on_round: OnRound, *, stop_if_better: bool
) -> FastReplicates:
    problem, best_tree, _, n_replicates, seed = inputs
    progress(ProgressUpdate("Fast bootstrap: resampling sites"))
    with threadpool_limits(1, "blas"), ExitStack() as stack:
        scorer = _scorer(inputs)
        score: ScoreVisits = partial(_score_here, scorer, checkpoint)
        if problem.resources.scheduler is not None:
            pool = stack.enter_context(Pool(1, scheduler=problem.resources.scheduler).connected())
            score = partial(_score_on_cluster, pool, _on_file(inputs, stack), checkpoint)
        space = TreeSpace(problem.alignment, problem.constraint)
        waves = Waves(scorer.likelihood, space, best_tree, scorer.replicates.n_rows, score, progress)

        def trees(progress: Progress) -> tuple[Tree, ...]:
            found: list[Tree] = []
            plain: dict[bytes, Tree] = {}  # equal trees share one object
            for tree, unresolved in waves.trees(n_replicates, seed):
                progress(
                    ProgressUpdate("Fast bootstrap: finishing all replicates", done=len(found), total=n_replicates)
                )
                if (key := np.sort(hash_splits(tree.topology)[~unresolved]).tobytes()) not in plain:
                    plain[key] = plain_tree(problem, tree, unresolved)
                found.append(plain[key])
            return tuple(found)

        for _wave in waves.run():
            if stop_if_better and (better := waves.better_tree()):
                return FastReplicates((), False, from_binary(better, problem.alignment.names))
            on_round(partial(trees, silent))
        return FastReplicates(trees(progress), waves.settled, None)


def _scorer(inputs: FastInputs) -> Scorer:
    return Scorer(inputs.problem.likelihood(inputs.model), inputs.tree, inputs.n_replicates, inputs.seed)


def _on_file(inputs: FastInputs, stack: ExitStack) -> Path:
    path = scratch_folder(stack) / "inputs"
    with replacing(path) as file:
        pickle.dump(inputs._replace(problem=inputs.problem.on_threads(1)), file)
    return path


def _name(visit: Visit) -> str:
    """Name a visit by its content, since a run that resumes on another processor may ask for other scores."""
    arrays = visit.tree.topology.ends, visit.scouts, visit.to_fit, visit.to_screen
    return f"visit {zlib.crc32(np.concatenate([each.ravel() for each in arrays]).astype('<i4').tobytes()):08x}"


def _unpack(state: State) -> Scores:
    return Scores(*(state[name] for name in Scores._fields))


def _score_here(scorer: Scorer, checkpoint: Checkpoint, visits: Sequence[Visit]) -> Iterable[Scores]:
    def score(task: tuple[Visit, Checkpoint]) -> Scores:
        visit, part = task
        if (state := part.state) is None:
            part.keep(state := scorer(visit))
        return _unpack(state)

    workers, tasks = scorer.likelihood.workers, [(visit, checkpoint.part(_name(visit))) for visit in visits]
    in_turn = climbs_at_once(len(scorer.likelihood.pattern_counts), workers.threads) == 1
    return map(score, tasks) if in_turn else list(workers.map(score, tasks))


def _score_on_cluster(pool: Pool, path: Path, checkpoint: Checkpoint, visits: Sequence[Visit]) -> list[Scores]:
    tasks = {_name(visit): OnFile(path, partial(_score_on_worker, visit)) for visit in visits}
    return [_unpack(state) for state in pool.run("", tasks, silent, checkpoint)]


def _score_on_worker(visit: Visit, content: bytes, threads: int, checkpoint: Checkpoint) -> State:
    return _worker_scorer(content, instruction_set())(visit)


@lru_cache(maxsize=1)
def _worker_scorer(content: bytes, instruction_set: str) -> Scorer:
    """A worker keeps its engine and its replicates from one visit to the next."""
    return _scorer(pickle.loads(content))
