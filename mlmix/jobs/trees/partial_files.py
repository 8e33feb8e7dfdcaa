"""The supports of a run that was stopped. Their files have names of their own, and say that they are not final."""

from __future__ import annotations

from mlmix.compare.support import measures, with_one_support
from mlmix.jobs.trees.result import FitResult
from mlmix.jobs.trees.supports import Replicates
from mlmix.run.prefix import Prefix

_TREE = ".partial.tree"


def partial_suffixes(wanted: Replicates) -> list[str]:
    return [_TREE, *(f".partial.{name}.tree" for name in wanted.measures)] if wanted.measures else []


def write_partial(files: Prefix, result: FitResult, wanted: Replicates) -> str:
    """Returns a sentence on what was written."""
    support = result.support
    if not support:
        return ""
    done = []
    if support.sh_alrt is not None:
        done.append("SH-aLRT and aBayes in full")
    if support.bootstrap_trees:
        done.append(f"{len(support.bootstrap_trees)} of {wanted.bootstrap} bootstrap replicates")
    if support.fast_bootstrap_trees:
        state = "in full" if support.fast_settled else "before it had settled"
        n_done = len(support.fast_bootstrap_trees)
        done.append(
            f"{n_done} of {wanted.fast} fast replicates" if n_done < wanted.fast else f"the fast bootstrap {state}"
        )
    extent = "; ".join(done)
    trees = {f".partial.{name}.tree": with_one_support(result.tree, support, name) for name in measures(support)}
    # An earlier stop may have left others, which could be for another tree.
    files.remove(suffix for suffix in partial_suffixes(wanted) if suffix not in (*trees, _TREE))
    for suffix, tree in ({_TREE: result.tree} | trees).items():
        files.write(suffix, f"[Partial supports of a stopped run: {extent}]{tree.newick()}\n")
    return f" The supports so far ({extent}) are in {files.path(_TREE)}. They are not final."
