"""Joint optimisation of all branch lengths and model parameters.

Each step is a quasi-Newton one. It starts from the curvature that comes with the gradient, corrects
it by the last few steps (L-BFGS), and is taken only if it raises the likelihood.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmix._types import Bools, Floats
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.protocol import Likelihood
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint, State

MIN_LENGTH = 1e-6
MAX_LENGTH = 10.0

_MEMORY = 12
# After a gain larger than this, the curvature has changed too much for earlier steps to tell anything about it.
_NEAR_GAIN = 5.0
# As proportions of the log-likelihood, these are the least gain that is pursued and the error of float arithmetic.
_RESOLUTION = 1e-9
_FLOAT_ERROR = 1e-6
# The off-diagonal information on weights and rates is scaled down by this factor.
_COUPLING = 0.9
_MAX_PARAMETER_STEP = 1.5  # in a logarithm or logit


@dataclass(frozen=True, eq=False)
class Fitted:
    """A tree and a likelihood's parameters, with their log-likelihood."""

    likelihood: Likelihood
    tree: BinaryTree
    log_likelihood: float


OnStep = Callable[[Fitted], None]


class Point(NamedTuple):
    vector: Floats  # lengths, then parameters
    fitted: Fitted
    value: float
    gradient: Floats
    curvature: Floats
    information: Floats

    @property
    def n_coupled(self) -> int:
        """The information covers this many parameters."""
        return math.prod(self.information.shape[:-1])


def _clip(values: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """Do what np.clip does, which takes several times as long on short arrays."""
    return np.minimum(np.maximum(values, lower), upper)


def float_error(log_likelihood: float) -> float:
    return _FLOAT_ERROR * abs(log_likelihood)


def for_size(tolerance: float, tree: BinaryTree) -> float:
    """Scale a tolerance in log-likelihood that suits up to a hundred taxa, so that each branch keeps its share."""
    return tolerance * max(1, tree.topology.n_tips / 100)


def damping(lengths: Floats, gradient: Floats) -> Floats:
    """Return the curvature to add, so that a growing branch takes a finite step and a shrinking one stays positive.

    A branch with k changes contributes about k log t - c t, for which the shrinking step is then exact.
    """
    return np.abs(gradient) / np.where(gradient < 0, np.maximum(lengths, MIN_LENGTH), 2 * lengths + 0.2) + 1e-6


def step_lengths(lengths: Floats, step: Floats) -> Floats:
    """Add a step to the lengths, limited to the range in which the quadratic model may hold."""
    return _clip(_clip(lengths + step, lengths / 100, 3 * lengths + 0.05), MIN_LENGTH, MAX_LENGTH)


class Ascent:
    """Takes the steps of one optimisation, and gives up once the log-likelihood `floor` is clearly out of reach."""

    def __init__(
        self,
        likelihood: Likelihood,
        tree: BinaryTree,
        *,
        with_model: bool = False,
        frozen: Bools | None = None,
        floor: float = -np.inf,
        on_step: OnStep | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.tree = tree
        self._floor = floor
        self._on_step = on_step
        self._n_edges = n = tree.topology.n_edges
        frozen = np.zeros(n, dtype=bool) if frozen is None else frozen
        self._lower, self._upper = (np.where(frozen, tree.lengths, bound) for bound in (MIN_LENGTH, MAX_LENGTH))
        self._start = tree.lengths
        if with_model:
            start, lower, upper = likelihood.parameter_range()
            self._lower = np.append(self._lower, lower)
            self._upper = np.append(self._upper, upper)
            self._start = np.append(self._start, start)
        self._has_parameters = len(self._start) > n
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
        self._tilt: tuple[float, Floats] | None = None

    def on(self, surrogate: Likelihood, matching: Point | None = None) -> Ascent:
        """Return a copy of this ascent that works on a surrogate. The two share their history of steps.

        With `matching`, a linear term gives the surrogate that point's value and gradient.
        """
        other = copy(self)
        other.likelihood = surrogate
        other._floor = -np.inf
        other._on_step = None
        if matching:
            own = other.evaluate(matching.vector)
            slopes = matching.gradient - own.gradient
            other._tilt = matching.value - own.value - float(slopes @ own.vector), slopes
        return other

    def at(self, vector: Floats) -> tuple[Likelihood, BinaryTree]:
        likelihood = self.likelihood
        if self._has_parameters:
            likelihood = likelihood.with_parameters(vector[self._n_edges :])
        return likelihood, self.tree.with_lengths(vector[: self._n_edges])

    def pack(self, point: Point) -> State:
        """Pack a point for a checkpoint, with the history of the steps that led to it."""
        fitted = {"log_likelihood": point.fitted.log_likelihood, "single": point.fitted.likelihood.single}
        return {
            "point": point._asdict() | {"fitted": fitted},
            "history": self.history,
            "single": self.likelihood.single,
        }

    def restore(self, state: State) -> Point:
        self.likelihood = self.likelihood.with_precision(single=state["single"])
        self.remember(state["history"])
        likelihood, tree = self.at(state["point"]["vector"])
        fitted = state["point"]["fitted"]
        fitted = Fitted(likelihood.with_precision(single=fitted["single"]), tree, fitted["log_likelihood"])
        return Point(**state["point"] | {"fitted": fitted})

    def evaluate(self, vector: Floats | None = None) -> Point:
        """Compute the value and the derivatives at a vector, by default the starting one."""
        # A step to a bound may be rounded past it.
        vector = _clip(self._start if vector is None else vector, self._lower, self._upper)
        likelihood, tree = self.at(vector)
        found = likelihood.derivatives(tree, in_parameters=self._has_parameters)
        value, gradient = found.log_likelihood, found.gradient
        if self._tilt:
            value, gradient = value + self._tilt[0] + float(self._tilt[1] @ vector), gradient + self._tilt[1]
        return Point(
            vector, Fitted(likelihood, tree, found.log_likelihood), value, gradient, found.curvature, found.information
        )

    def propose(self, point: Point, *, plain: bool = False) -> Floats:
        """Propose a step within the bounds. A `plain` step treats each coordinate alone, so it always leads uphill."""
        x = point.vector
        gradient = point.gradient
        n = self._n_edges
        free = np.where(gradient > 0, x < self._upper, x > self._lower)
        added = np.concatenate([damping(x[:n], gradient[:n]), np.abs(gradient[n:]) / _MAX_PARAMETER_STEP + 1e-6])
        curvature = point.curvature + added
        direction = gradient / curvature if plain else self._correct(point, free, curvature)
        target = _clip(x + _clip(direction, -_MAX_PARAMETER_STEP, _MAX_PARAMETER_STEP), self._lower, self._upper)
        target[:n] = step_lengths(x[:n], direction[:n])
        return np.where(free, target - x, 0.0)

    def _correct(self, point: Point, free: Bools, curvature: Floats) -> Floats:
        """Find the direction of a step by the two-loop recursion of L-BFGS, on the free coordinates."""
        gradient = point.gradient * free
        masked = [(step * free, change * free) for step, change in self._history]
        pairs = [(step, change, product) for step, change in masked if (product := step @ change) > 1e-12]
        alphas = []
        for step, change, product in reversed(pairs):
            alphas.append(step @ gradient / product)
            gradient = gradient - alphas[-1] * change
        direction = gradient / curvature
        if (width := point.information.shape[-1]) > 1:
            block = slice(self._n_edges, self._n_edges + point.n_coupled)
            columns = free[block].reshape(-1, width, 1)
            matrices = point.information * (columns & columns.swapaxes(1, 2)) * _COUPLING
            matrices[:, range(width), range(width)] = curvature[block].reshape(-1, width)
            direction[block] = np.linalg.solve(matrices, gradient[block].reshape(columns.shape)).ravel()
        for step, change, product in pairs:
            direction += (alphas.pop() - change @ direction / product) * step
        return direction

    def advance(self, point: Point, step: Floats, tolerance: float) -> Point | None:
        """Shorten the step until it gains, and return its end. Return None once too little is left to gain."""
        while (slope := float(point.gradient @ step)) > tolerance:
            trial = self.evaluate(point.vector + step)
            gain = trial.value - point.value
            if self.likelihood.single or point.fitted.likelihood.single:
                # A small gain drowns in the rounding of two large sums, but the slopes at both ends still tell it.
                from_slopes = (slope + float(trial.gradient @ step)) / 2
                error = float_error(point.value)
                gain = from_slopes if max(abs(gain), abs(from_slopes)) < error else gain
            if gain > 0:
                if gain > _NEAR_GAIN:
                    self._history.clear()
                else:
                    self._history.append((step, point.gradient - trial.gradient))
                return trial
            step = step * (max(0.1, slope / (2 * (slope - gain))) if np.isfinite(gain) else 0.1)
        return None

    def blind_steps(self, point: Point) -> Iterator[tuple[Likelihood, BinaryTree]]:
        """Yield the ends of ever shorter steps, and last the point itself. The caller evaluates them and picks one."""
        for step in self.propose(point), self.propose(point, plain=True) / 4, 0.0:
            yield self.at(point.vector + step)

    def _revive(self, point: Point, tolerance: float) -> Point | None:
        """Raise weights that fell too far: near zero, a logit's slope vanishes however much there is to gain.

        This is a Newton step in the weights themselves.
        """
        block = slice(self._n_edges, self._n_edges + point.n_coupled)
        gradient = point.gradient[block] * (point.vector[block] < self._upper[block])
        rises = gradient / (point.curvature[block] + 1e-300)
        step = np.zeros_like(point.vector)
        least = max(tolerance, self.rounding(point))
        rises = np.where((rises > 4) & (rises * gradient > 4 * least), rises, 0.0)
        for step_size in (1.0, 0.1) if rises.any() else ():
            step[block] = np.log1p(step_size * rises)
            trial = self.evaluate(point.vector + step)
            if trial.value > point.value + least / 4:
                self._history.clear()
                return trial
        return None

    @property
    def history(self) -> list[tuple[Floats, Floats]]:
        """These are the last few steps, each with the change in the gradient along it."""
        return [*self._history]

    def remember(self, history: Iterable[tuple[Floats, Floats]]) -> None:
        self._history.clear()
        self._history.extend((step, change) for step, change in history)

    def resolvable(self, point: Point, tolerance: float) -> float:
        return max(tolerance, abs(point.value) * _RESOLUTION)

    def rounding(self, point: Point) -> float:
        return float_error(point.value) if self.likelihood.single else 0.0

    def is_hopeless(self, point: Point, slope: float) -> bool:
        return point.value + 2 * abs(slope) + 0.1 < self._floor

    def run(
        self, point: Point, tolerance: float, max_steps: int = 2000, checkpoint: Checkpoint = NO_CHECKPOINT
    ) -> Point:
        """Step until a step is expected to gain less than `tolerance`."""
        tolerance = self.resolvable(point, tolerance)
        n_taken = 0
        if checkpoint.state:
            point, n_taken = self.restore(checkpoint.state), checkpoint.state["n_steps"]
        for n_steps in range(n_taken + 1, max_steps + 1):
            if self._on_step:
                self._on_step(point.fitted)
            step = self.propose(point)
            if self.is_hopeless(point, float(point.gradient @ step)):
                break
            better = self.advance(point, step, tolerance)
            if better is None and (self._history or self._has_parameters):
                better = self.advance(point, self.propose(point, plain=True), tolerance)
                while better and len(self._history) > 1:
                    self._history.popleft()
            if not (better := better or self._revive(point, tolerance)):
                break
            point = better
            if checkpoint.active:
                checkpoint.keep(self.pack(point) | {"n_steps": n_steps})
        return point


def optimize(likelihood: Likelihood, tree: BinaryTree, *, tolerance: float) -> Fitted:
    """Optimise the lengths alone."""
    ascent = Ascent(likelihood, tree)
    return ascent.run(ascent.evaluate(), tolerance).fitted
