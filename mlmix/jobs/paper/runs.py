"""What `draw` takes from a finished run: its tree, and the measures on that tree's branches."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats
from mlmix.compare.support import SUPPORT_NAMES
from mlmix.data.newick import parse_newick
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree
from mlmix.errors import InputError
from mlmix.jobs.concordance import Concordance
from mlmix.run.prefix import RECORD, Prefix, stored_run
from mlmix.run.record import Record

_PER_SITE = "substitutions per site"


class RunTree(NamedTuple):
    files: Prefix
    what: str  # the tree, in words
    model: str
    tree: Tree
    measures: dict[str, Floats]
    unit: str = _PER_SITE
    forced: Bools | None = None
    outgroup: Sequence[str] | None = None  # that the run was given. Some runs store their tree unrooted all the same


def load_run_tree(prefix: FilePath) -> RunTree:
    files, record = stored_run(prefix, also=".tree")
    try:
        return _tree_of(files, record)._replace(outgroup=record["options"].get("outgroup"))
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError):
        raise files.unreadable() from None


def _tree_of(files: Prefix, record: Record) -> RunTree:
    command, model = record["command"], record["model"]
    if "sitefreq_digest" in record:
        model += " (PMSF)"
    if "learning" in record and record["learning"]["chosen"]:
        model = "a learnt mixture"
    if "recoding" in record:
        model += f", recoded as {record['recoding']['scheme']}"
    if command == "infer" and "genes" in record:
        example = files.path(".genes") / "NAME"
        raise InputError(f"{files.path(RECORD)} holds many gene trees. Give the prefix of one, as in {example}.")
    if command in ("infer", "fit"):
        stored, tree = record.get("support", {}), parse_newick(record["tree"])
        measures = {name: _by_node(stored[name], tree) for name in SUPPORT_NAMES if name in stored}
        forced = _by_node(record["forced"], tree) > 0 if "forced" in record else None
        what = "The maximum-likelihood tree" if command == "infer" else "The tree as it was fitted"
        return RunTree(files, what, model, tree, measures, forced=forced)
    if command == "test-trees":
        best = min(record["trees"], key=lambda each: each["delta"])
        return RunTree(files, "The best of the tested trees", model, parse_newick(best["tree"]), {})
    if command == "bayes run":
        tree = parse_newick(record["consensus"])
        if "tree" in record["inputs"]:
            return RunTree(files, "The given topology, with its posterior mean lengths", model, tree, {})
        labels = [None if is_tip else label or None for label, is_tip in zip(tree.labels, tree.is_tip, strict=True)]
        return RunTree(files, "The majority-rule consensus", model, tree, {"posterior": _by_node(labels, tree)})
    if command == "concordance":
        from mlmix.report.concordance_page import factors_by_node

        found = Concordance._from_record(record)
        factors = factors_by_node(found.tree, found.branches)
        return RunTree(files, "The species tree", "", found.tree, factors, "in the tree's units")
    raise InputError(
        f"{files.path(RECORD)} is a run of `mlmix {command}`, which has no tree to draw. Give a run of infer, fit, "
        "test-trees, concordance or bayes run."
    )


def _by_node(values: Sequence[object], tree: Tree) -> Floats:
    return np.array(values, dtype=float).reshape(len(tree.labels))
