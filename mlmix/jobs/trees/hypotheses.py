"""Finds the best tree without a constraint, and the best under each of several.

The searches help each other. A constrained one starts from the unconstrained tree and its model, and is not needed if
that tree obeys. Whenever any tree is better than a search's own and obeys its constraint, the search goes on from it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlmix._defaults import Effort
from mlmix.data.newick import parse_newick
from mlmix.data.tree import Tree
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.tasks import TreeSearch
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.search.constraint import Constraint

# Two fits of one tree can differ by nearly this much, so a smaller lead does not start a search again.
_LEAD = 0.01


class _Found(NamedTuple):
    log_likelihood: float
    tree: Tree
    outcome: State


def _found(outcome: State) -> _Found:
    return _Found(outcome["log_likelihood"], parse_newick(outcome["tree"]), outcome)


def _best(trees: Sequence[_Found], constraint: Constraint | None = None) -> _Found | None:
    """The first of the best trees that obey the constraint, or that can be resolved so that they do."""
    ranked = sorted(trees, key=lambda each: -each.log_likelihood)
    return next((each for each in ranked if constraint is None or constraint.violation(each.tree) is None), None)


@dataclass(frozen=True, eq=False)
class HypothesisSearches:
    problem: Problem
    effort: Effort
    seed: int
    pool: Pool
    progress: Progress
    checkpoint: Checkpoint

    def run(self, constraints: Sequence[Constraint], fits: Sequence[State]) -> list[State]:
        """The outcome without a constraint, and then that under each. `fits` are other trees to go on from."""
        given = [_found(fit) for fit in fits]
        distinct = {constraint.digest(): constraint for constraint in constraints}
        found = [self._unconstrained(None)]
        # The log-likelihood that the unconstrained search has reached or started from, and that of each other search.
        top, reached = found[0].log_likelihood, dict[str, float]()
        while True:
            leader = _best([*found, *given])
            assert leader
            if leader.log_likelihood > top + _LEAD:
                found.append(self._unconstrained(leader))
                top = max(leader.log_likelihood, found[-1].log_likelihood)
            best = _best(found)
            assert best
            starts: dict[str, _Found] = {}
            for key, constraint in distinct.items():
                if constraint.violation(best.tree) is None:
                    continue
                obeying = _best([*found, *given], constraint)
                if key not in reached:
                    starts[key] = best
                elif obeying and obeying.log_likelihood > reached[key] + _LEAD:
                    starts[key], reached[key] = obeying, obeying.log_likelihood
            if not starts:
                break
            tasks = {f"constraint {key[:16]}": self._task(distinct[key], start) for key, start in starts.items()}
            outcomes = self.pool.run("Searching under the constraints", tasks, self.progress, self.checkpoint)
            for key, outcome in zip(starts, outcomes, strict=True):
                found.append(_found(outcome))
                reached[key] = max(found[-1].log_likelihood, reached.get(key, -math.inf))
        return [each.outcome for constraint in [None, *constraints] if (each := _best(found, constraint))]

    def _task(self, constraint: Constraint | None, start: _Found | None) -> TreeSearch:
        problem = replace(self.problem, constraint=constraint)
        # A constraint's random numbers do not depend on its place in the file.
        seed = [self.seed, int(constraint.digest()[:8], 16)] if constraint else [self.seed]
        if start is None:
            return TreeSearch(problem, self.effort, seed)
        return TreeSearch(problem, self.effort, seed, start.tree, start.outcome["estimates"])

    def _unconstrained(self, start: _Found | None) -> _Found:
        def report(update: ProgressUpdate) -> None:
            self.progress(replace(update, stage=f"Without a constraint: {update.stage.lower()}"))

        task = self._task(None, start)
        # A lone task runs in this process unless there is a cluster, so it can report its steps.
        tasks = {"unconstrained": task if self.pool.scheduler else replace(task, progress=report)}
        return _found(self.pool.run("Searching without a constraint", tasks, self.progress, self.checkpoint)[0])
