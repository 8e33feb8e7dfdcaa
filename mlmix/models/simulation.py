"""Sequences evolved along a tree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmix._types import Codes, Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import N_STATES
from mlmix.data.tree import Tree
from mlmix.errors import InputError
from mlmix.models.mixture import Model, rate_matrices

_SEARCH_STEPS = (16, 8, 4, 2, 1)  # of a binary search among the states
_PADDED_STATES = 2 * _SEARCH_STEPS[0]


class Simulated(NamedTuple):
    alignment: Alignment
    classes: Ints  # of each site, as indices into the model's classes
    rates: Floats  # of each site: its class's rate times its category's, with expectation one; 0 if invariant


def simulate_alignment(tree: Tree, model: Model, n_sites: int, rng: np.random.Generator) -> Simulated:
    """Simulate independent sites, from equilibrium at the root. The rows are the tree's tips in postorder."""
    if n_sites < 1:
        raise InputError(f"cannot simulate {n_sites} sites. Ask for one or more.")
    _check_lengths(tree)
    classes, rates, weights = site_kinds(model)
    used, kinds = np.unique(rng.choice(len(weights), size=n_sites, p=weights), return_inverse=True)
    classes, rates = classes[used], rates[used]
    process = _Process(model, classes, rates)
    root = _draw(model.profiles[classes], kinds, rng)
    return Simulated(Alignment(tree.tip_names, _evolve(tree, process, root, kinds, rng)), classes[kinds], rates[kinds])


def _check_lengths(tree: Tree) -> None:
    lengths = tree.lengths[:-1]
    for node in np.flatnonzero(~(np.isfinite(lengths) & (lengths >= 0)))[:1]:
        place = repr(tree.labels[node]) if tree.is_tip[node] else "an inner node"
        problem = "no length" if np.isnan(lengths[node]) else f"the length {lengths[node]:g}"
        raise InputError(
            f"the branch above {place} has {problem}. To simulate, give every branch a finite length "
            "of zero or more, in substitutions per site."
        )


def site_kinds(model: Model) -> tuple[Ints, Floats, Floats]:
    """Return the class, rate and probability of each component, and then of each class's invariant sites."""
    parts = model.components
    invariant = (model.site_rates.invariant or 0.0) * model.class_weights
    weights = np.concatenate([parts.weights, invariant])
    classes = np.concatenate([parts.classes, np.arange(model.n_classes)])
    return classes, np.concatenate([parts.rates, np.zeros(model.n_classes)]), weights / weights.sum()


class _Process:
    """Transition probabilities for each kind of site."""

    def __init__(self, model: Model, classes: Ints, rates: Floats) -> None:
        roots = np.sqrt(model.profiles)[:, :, None]
        symmetric = roots * rate_matrices(model.exchangeabilities, model.profiles) / roots.swapaxes(1, 2)
        values, vectors = np.linalg.eigh(symmetric)
        values[:, -1] = 0.0  # rounding error in the equilibrium's eigenvalue would grow with the branch
        self._exponents = np.minimum(values, 0.0)[classes] * rates[:, None]
        self._left = (vectors / roots)[classes]
        self._right = (vectors * roots).swapaxes(1, 2)[classes]

    def transitions(self, length: float) -> Floats:
        """Return the transition probabilities, with a row for each kind of site and, within it, each starting state."""
        changes = (self._left * np.expm1(self._exponents * length)[:, None, :]) @ self._right
        return np.maximum(changes + np.eye(N_STATES), 0.0).reshape(-1, N_STATES)


def _evolve(tree: Tree, process: _Process, root: Codes, kinds: Ints, rng: np.random.Generator) -> Codes:
    children = tree.children()
    is_tip = tree.is_tip
    rows = np.cumsum(is_tip) - 1
    offsets = kinds * N_STATES
    codes = np.empty((tree.n_tips, len(root)), dtype=np.uint8)
    codes[-1] = root  # this is overwritten unless the tree is a single node
    # An inner node's states are dropped as soon as its children have theirs.
    pending = [(len(children) - 1, root)]
    while pending:
        node, states = pending.pop()
        starts = offsets + states
        for child in children[node]:
            below = _draw(process.transitions(tree.lengths[child]), starts, rng)
            if is_tip[child]:
                codes[rows[child]] = below
            else:
                pending.append((child, below))
    return codes


def _draw(probabilities: Floats, rows: Ints, rng: np.random.Generator) -> Codes:
    """Draw one state for each entry of `rows`, from that row of the probabilities."""
    cumulative = np.cumsum(probabilities, axis=1)
    table = np.ones((len(probabilities), _PADDED_STATES))
    table[:, :N_STATES] = cumulative / cumulative[:, -1:]
    bounds = table.ravel()
    uniform = rng.random(len(rows))
    positions = rows * _PADDED_STATES
    for step in _SEARCH_STEPS:
        positions += step * (bounds[positions + (step - 1)] <= uniform)
    return (positions % _PADDED_STATES).astype(np.uint8)
