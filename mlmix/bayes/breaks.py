"""The root and the break points of a tree, with their modulators (Blanquart & Lartillot 2008)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.data.alphabet import N_STATES
from mlmix.likelihood.binary_tree import BinaryTree, tips_behind
from mlmix.models.mixture import MIN_FREQUENCY


@dataclass(frozen=True, eq=False)
class Breaks:
    """The root and the break points, which together are called points. The root is point 0.

    Points divide the tree into areas, as csrc/segments.h describes. Area p + 1 starts below point p, and its
    frequencies are multiplied by that point's modulator.
    """

    edges: Ints
    fractions: Floats
    log_modulators: Floats  # (points, states)
    base: Floats  # the shapes of the modulators' prior

    @property
    def n_break_points(self) -> int:
        return len(self.edges) - 1

    @property
    def points(self) -> tuple[Ints, Floats]:
        return self.edges, self.fractions

    def root_depth(self, tree: BinaryTree) -> float:
        """The mean distance from the root to a tip."""
        table = tree.segments(self.points).table
        n_behind = np.array([tips.bit_count() for tips in tips_behind(tree.topology)])
        return float(table["length"] @ n_behind[table["arc"] ^ 1]) / tree.topology.n_tips

    def with_point(self, edge: int, fraction: float, logs: Floats) -> Breaks:
        edges, fractions = np.append(self.edges, np.int32(edge)), np.append(self.fractions, fraction)
        return Breaks(edges, fractions, np.vstack([self.log_modulators, logs]), self.base)

    def without(self, point: int) -> Breaks:
        kept = np.arange(len(self.edges)) != point
        return Breaks(self.edges[kept], self.fractions[kept], self.log_modulators[kept], self.base)

    def with_place(self, point: int, edge: int, fraction: float) -> Breaks:
        edges, fractions = self.edges.copy(), self.fractions.copy()
        edges[point], fractions[point] = edge, fraction
        return replace(self, edges=edges, fractions=fractions)

    def with_modulator(self, point: int, logs: Floats) -> Breaks:
        log_modulators = self.log_modulators.copy()
        log_modulators[point] = logs
        return replace(self, log_modulators=log_modulators)


def floored_exp(logs: Floats) -> Floats:
    """The exponential, with a floor that keeps the product of two such values above zero."""
    return np.exp(np.maximum(logs, -300))


def modulated(log_profiles: Floats, log_modulators: Floats, known: dict[bytes, Floats] | None = None) -> Floats:
    """The profiles of each area, as (areas, classes, states) (equation 5).

    Area 0 lies above the root, and has the unmodulated profiles.

    `known` is a cache for calls with the same profiles. It maps a modulator's bytes to its area's profiles, and the
    empty key to the profiles themselves.
    """
    known = {} if known is None else known
    keys = [bytes(8 * N_STATES), *map(np.ndarray.tobytes, log_modulators)]
    if not known:
        known[b""] = floored_exp(log_profiles)
    for key in keys:
        if key not in known:
            products = known[b""] * floored_exp(np.frombuffer(key))
            known[key] = np.maximum(products / (products @ np.ones(N_STATES))[:, None], MIN_FREQUENCY)
    return np.array([known[key] for key in keys])


def draw_places(lengths: Floats, n: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Draw n places uniformly on a tree, as their edges and their fractions of those edges."""
    sums = np.cumsum(lengths)
    return np.searchsorted(sums, sums[-1] * rng.random(n)).astype(np.int32), rng.random(n)


@cache
def log_count_prior(greatest_mean: float) -> Floats:
    """The log prior of 0, 1, ... break points. Their number is Poisson, with a mean uniform up to `greatest_mean`.

    The probability of n is the chance that a Poisson number with the greatest mean exceeds n, divided by that mean. The
    table ends with a probability of zero, far out in the tail.
    """
    counts = np.arange(1, math.ceil(greatest_mean + 12 * math.sqrt(greatest_mean) + 30))
    logs = np.cumsum(np.log(greatest_mean / counts)) - greatest_mean
    return np.append(np.logaddexp.accumulate(logs[::-1])[::-1] - math.log(greatest_mean), -math.inf)
