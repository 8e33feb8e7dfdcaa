"""Runs the fast bootstrap of a short alignment, in batches of replicates that a pool spreads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from mlmix.data.tree import Tree
from mlmix.jobs.trees.fast.replicates import FastInputs, FastReplicates, OnRound, plain_tree
from mlmix.jobs.trees.tree_lists import parse_trees
from mlmix.likelihood.binary_tree import from_binary
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.search.fast_bootstrap import BETTER
from mlmix.search.fast_bootstrap.own_climbs import OwnClimbs
from mlmix.search.states import pack_tree, unpack_tree
from mlmix.search.tree_space import TreeSpace

_REPLICATES_A_BATCH = 50
# The run has not settled if more than this proportion of the climbs were cut short.
_MOST_CUT_SHORT = 0.05


@dataclass(frozen=True, eq=False)
class _Batch:
    inputs: FastInputs
    numbers: range

    def __call__(self, threads: int, checkpoint: Checkpoint) -> State:
        problem, best_tree, model, _, seed = self.inputs
        likelihood = problem.on_threads(threads).likelihood(model)
        climbs = OwnClimbs(likelihood, TreeSpace(problem.alignment, problem.constraint), best_tree)
        done = checkpoint.state or {"trees": [], "n_cut_short": 0, "starts": []}
        for number in self.numbers[len(done["trees"]) :]:
            end = climbs.replicate(number, *problem.resampled_sites(seed, number))
            done = {
                "trees": [*done["trees"], plain_tree(problem, end.tree, end.unresolved).newick()],
                "n_cut_short": done["n_cut_short"] + (not end.has_ended),
                "starts": [*done["starts"], pack_tree(end.tree)],
            }
            checkpoint.keep(done)
        rival = climbs.rival([unpack_tree(start) for start in done["starts"]])
        lead = likelihood.log_likelihood(rival) - likelihood.log_likelihood(best_tree)
        return {"trees": done["trees"], "n_cut_short": done["n_cut_short"], "rival": pack_tree(rival), "lead": lead}


def own_replicates(
    inputs: FastInputs, pool: Pool, progress: Progress, checkpoint: Checkpoint, on_round: OnRound
) -> FastReplicates:
    """The replicates hardly depend on the best tree, so they are all found even if one leads to a better tree."""
    n = inputs.n_replicates
    batches = [range(1, n + 1)[start : start + _REPLICATES_A_BATCH] for start in range(0, n, _REPLICATES_A_BATCH)]
    tasks = {f"from {batch.start}": _Batch(inputs, batch) for batch in batches}

    def report(update: ProgressUpdate) -> None:
        progress(ProgressUpdate(update.stage, done=min((update.done or 0) * _REPLICATES_A_BATCH, n), total=n))
        if update.done:
            on_round(partial(_finished_trees, checkpoint, list(tasks)))

    outcomes = pool.run("Fast bootstrap replicates", tasks, report, checkpoint)
    trees = parse_trees([tree for outcome in outcomes for tree in outcome["trees"]])
    settled = sum(outcome["n_cut_short"] for outcome in outcomes) <= _MOST_CUT_SHORT * n
    best = outcomes[int(np.argmax([outcome["lead"] for outcome in outcomes]))]
    better = from_binary(unpack_tree(best["rival"]), inputs.problem.alignment.names) if best["lead"] > BETTER else None
    return FastReplicates(trees, settled, better)


def _finished_trees(checkpoint: Checkpoint, names: list[str]) -> tuple[Tree, ...]:
    copy = Checkpoint(checkpoint.snapshot(), lambda: None)
    return parse_trees([tree for name in names if (state := copy.part(name).state) for tree in state["trees"]])
