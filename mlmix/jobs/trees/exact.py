"""Trees, models and estimates as plain JSON values, from which they come back the same to the last bit."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmix.data.tree import Tree
from mlmix.jobs.trees.problem import Problem
from mlmix.models.estimates import unpack_estimates
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel, PartitionedModel, changed, only
from mlmix.run.checkpoint import State
from mlmix.search.analysis import Estimate

# The arrays of a model that a fit may change.
FITTED_ARRAYS = "exchangeabilities", "profiles", "class_rates", "weights"


def pack_tree(tree: Tree, problem: Problem) -> State:
    rows = {name: row for row, name in enumerate(problem.alignment.names)}
    tips = np.array([rows[name] for name in tree.tip_names])
    return {"parents": spell_array(tree.parents), "lengths": spell_array(tree.lengths), "rows": spell_array(tips)}


def unpack_tree(state: State, problem: Problem) -> Tree:
    tree = Tree(read_array(state["parents"], int), read_array(state["lengths"], float), ())
    labels = [""] * len(tree.parents)
    for node, row in zip(np.flatnonzero(tree.is_tip), read_array(state["rows"], int), strict=True):
        labels[node] = problem.alignment.names[row]
    return replace(tree, labels=tuple(labels))


def pack_model(model: AnyModel, problem: Problem) -> State:
    """Only the arrays that differ from those of the problem's model are stored."""
    plain = problem.model_to_fit()
    if isinstance(model, PartitionedModel) and isinstance(plain, PartitionedModel):
        pairs = zip(model.models, plain.models, strict=True)
        return {"partitions": [_pack_one(own, base) | {"rate": own.rate} for own, base in pairs]}
    return _pack_one(only(model), only(plain))


def unpack_model(state: State, problem: Problem) -> AnyModel:
    plain = problem.model_to_fit()
    if isinstance(plain, PartitionedModel):
        pairs = zip(state["partitions"], plain.models, strict=True)
        return plain.with_models([replace(_unpack_one(own, base), rate=own["rate"]) for own, base in pairs])
    return _unpack_one(state, plain)


def _pack_one(model: Model, plain: Model) -> State:
    differing = [name for name in FITTED_ARRAYS if not np.array_equal(getattr(model, name), getattr(plain, name))]
    return {
        "arrays": {name: spell_array(getattr(model, name)) for name in differing},
        "site_rates": asdict(model.site_rates),
        "free": sorted(model.free),
        "given": sorted(model.given),
    }


def _unpack_one(state: State, plain: Model) -> Model:
    plain = replace(plain, free=frozenset(state["free"]), given=frozenset(state["given"]))
    arrays = {
        name: read_array(state["arrays"][name], float).reshape(getattr(plain, name).shape)
        for name in FITTED_ARRAYS
        if name in state["arrays"]
    }
    return unpack_estimates(plain, arrays | {"site_rates": state["site_rates"]})


def pack_estimate(estimate: Estimate, problem: Problem) -> State:
    return {
        "tree": pack_tree(estimate.tree, problem),
        "model": pack_model(estimate.model, problem),
        "log_likelihood": float(estimate.log_likelihood),
    }


def unpack_estimate(state: State, problem: Problem) -> Estimate:
    tree = unpack_tree(state["tree"], problem)
    model = changed(unpack_model(state["model"], problem), lambda each: each.for_labels(problem.site_labels))
    return Estimate(tree, model, float(state["log_likelihood"]), len(tree.labels) - 1)


def spell_array(values: NDArray[Any]) -> str:
    """One string, since a record would give each item of a list a line."""
    return " ".join(map(repr, values.ravel().tolist()))


def read_array(text: str, kind: type) -> NDArray[Any]:
    return np.array([kind(word) for word in str(text).split()], kind)
