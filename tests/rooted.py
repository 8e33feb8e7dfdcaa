"""A tree cut at its root and its break points, in plain Python."""

from itertools import pairwise

import numpy as np
import reference


def cut(edges, lengths, point_edges, fractions):
    """The nodes with parents first, each one's (child, segment) pairs, and the segments' lengths and areas.

    A fraction counts from an edge's second node. The points are numbered after the nodes, and the first is the root.
    """
    n_nodes, segments, sizes = len(edges) + 1, [], []
    for edge, (end, start) in enumerate(edges):
        stops = sorted((fractions[point], n_nodes + point) for point in np.flatnonzero(np.equal(point_edges, edge)))
        for (before, near), (after, far) in pairwise([(0, start), *stops, (1, end)]):
            segments.append((near, far))
            sizes.append((after - before) * lengths[edge])
    order, children = reference.hang(np.array(segments), n_nodes)
    areas, below = np.zeros(len(segments), int), {}
    for node in order:
        for child, segment in children[node]:
            areas[segment] = below[child] = node - n_nodes + 1 if node >= n_nodes else below[node]
    return order, children, np.array(sizes), areas


def converging_lineages(n_sites, seed):
    """On ((a,b),(c,d),(e,f)), under eight Poisson profiles. Both a and c gain F, I and K.

    They lose different residues. If their shifts were alike, one shared break point would rival the true tree.
    """
    rng, letters = np.random.default_rng(seed), np.array(list("ARNDCQEGHILKMFPSTWYV"))
    profiles = rng.dirichlet(np.full(20, 0.6), 8)[rng.integers(8, size=n_sites)]
    rates, favoured = rng.gamma(4, 0.25, n_sites), np.isin(letters, list("FIK"))
    factors = {"a": np.where(favoured, 20, [1, 0.03] * 10), "c": np.where(favoured, 20, [0.03, 1] * 10)}

    def draw(weights):
        sums = weights.cumsum(axis=1)
        return np.sum(sums < sums[:, -1:] * rng.random((n_sites, 1)), axis=1)

    def evolve(states, length, factors=1):
        return np.where(rng.random(n_sites) < np.exp(-rates * length), states, draw(profiles * factors))

    centre, tips = draw(profiles), {}
    for first, second in "ab", "cd", "ef":
        node = evolve(centre, 0.07)
        tips[first], tips[second] = (
            evolve(node, 1 if first in factors else 0.2, factors.get(first, 1)),
            evolve(node, 0.2),
        )
    return {name: "".join(letters[states]) for name, states in tips.items()}
