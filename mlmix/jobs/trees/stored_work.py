"""The parts of the checkpoint of `infer` and `fit`, and how they carry over to other numbers of replicates."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from mlmix._defaults import Effort
from mlmix.data.tree import Tree
from mlmix.jobs.trees.basis import Basis
from mlmix.jobs.trees.bootstrap import keep_trees
from mlmix.jobs.trees.exact import pack_estimate, unpack_estimate
from mlmix.jobs.trees.fast.stage import FastRun
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.result import FitResult
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.record import Record, digest

BASIS, FAST, _LOCAL = "basis", "fast bootstrap", "alrt"
# The keys that the fast bootstrap adds to a record's `work`.
FAST_KEY, SEARCH_KEY = "fast_bootstrap", "search"


def bootstrap_part(problem: Problem, effort: Effort) -> str:
    """A run of `fit` that has dropped its replicates may ask for others at another effort."""
    return f"bootstrap {effort}" if problem.given_tree else "bootstrap"


def search_part(effort: Effort) -> str:
    """The search of `fit` for the tree from which the fast bootstrap starts."""
    return f"best tree {effort}"


def local_part(tree: Tree) -> str:
    tips = tuple(label if is_tip else "" for label, is_tip in zip(tree.labels, tree.is_tip.tolist(), strict=True))
    return f"{_LOCAL} {digest(replace(tree, labels=tips).newick())[:8]}"


def local_values_part(tree: Tree) -> str:
    return f"{local_part(tree)} values"


def as_snapshot(record: Record, basis: Basis) -> State:
    """The checkpoint of a finished run. All that it takes from the record is read here, so that damage shows now."""
    root, problem = Checkpoint(None, lambda: None), basis.setup.problem
    result, work, effort = FitResult._from_record(record), record.get("work", {}), record["options"].get("effort")
    root.part(BASIS).keep(basis.pack())
    if support := result.support:
        keep_trees(root.part(bootstrap_part(problem, effort)), record["support"]["bootstrap_trees"])
        if support.sh_alrt is not None:
            root.part(local_values_part(result.tree)).keep({"sh_alrt": support.sh_alrt, "abayes": support.abayes})
        if support.fast_bootstrap_trees:
            best, warnings = unpack_estimate(work[FAST_KEY]["best"], problem), tuple(work[FAST_KEY]["warnings"])
            run = FastRun(best, warnings, trees=support.fast_bootstrap_trees, settled=bool(support.fast_settled))
            root.part(FAST).keep(run.pack(problem))
    if SEARCH_KEY in work:
        root.part(search_part(effort)).keep(pack_estimate(unpack_estimate(work[SEARCH_KEY], problem), problem))
    return root.snapshot()


def without_changed(snapshot: State, changed: Collection[str]) -> State:
    """Drop the work that depends on these options' numbers. No replicate of the standard bootstrap does."""
    stale = tuple(f"{name} " for option, name in (("alrt", _LOCAL), ("fast_bootstrap", FAST)) if option in changed)
    return snapshot | {"parts": {name: part for name, part in snapshot["parts"].items() if not name.startswith(stale)}}
