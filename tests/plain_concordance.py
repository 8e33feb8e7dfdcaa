"""Concordance factors by their definitions, on sets of names and by plain pruning."""

from functools import cache
from itertools import combinations, product

import numpy as np
import reference
from scipy.linalg import expm

from mlmix.models.mixture import rate_matrices
from mlmix.models.strings import parse_model


def neighbours(tree):
    """Each node's neighbours with the lengths to them, in the unrooted tree."""
    around = {node: {} for node in range(len(tree.labels))}
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        around[node][parent] = around[parent][node] = tree.lengths[node]
    if len(around[root := len(around) - 1]) == 2:
        (first, one), (second, other) = around.pop(root).items()
        del around[first][root], around[second][root]
        around[first][second] = around[second][first] = one + other
    return around


def taxa_behind(tree, around, node, towards):
    others = [taxa_behind(tree, around, each, node) for each in around[node] if each != towards]
    return frozenset().union(*others) if others else frozenset([tree.labels[node]])


def inner_branches(tree):
    """For each, the names on its smaller side, and at both ends its subtrees as (root, the branch's end) by name."""
    around = neighbours(tree)
    for first, second in ((a, b) for a in around for b in around[a] if a < b):
        if len(around[first]) > 1 and len(around[second]) > 1:
            ends = [
                sorted(((n, a) for n in around[a] if n != b), key=lambda arc: min(taxa_behind(tree, around, *arc)))
                for a, b in ((first, second), (second, first))
            ]
            sides = [sorted(taxa_behind(tree, around, *arc)) for arc in ((first, second), (second, first))]
            near, far = sorted(range(2), key=lambda end: (len(sides[end]), sides[end]))
            yield tuple(sides[near]), ends[near], ends[far]


def gene_counts(tree, genes):
    """By smaller side: the genes with AB|CD, AC|BD and AD|BC, and the decisive ones. The tree must be binary."""
    around, counts = neighbours(tree), {}
    for side, near, far in inner_branches(tree):
        counts[side] = np.zeros(4, dtype=int)
        for gene in genes:
            a, b, c, d = (taxa_behind(tree, around, *arc) & set(gene.tip_names) for arc in (*near, *far))
            if a and b and c and d:
                pairs = (a | b, c | d), (a | c, b | d), (a | d, b | c)
                counts[side] += [*(not gene.splits().isdisjoint(pair) for pair in pairs), 1]
    return counts


def site_counts(alignment, tree, text, rate=1.0):
    """By smaller side: the expected sites with xxyy, xyxy and xyyx, summed over all choices of four subtrees."""
    model, around, rows = parse_model(text), neighbours(tree), dict(zip(alignment.names, alignment.codes, strict=True))
    matrices, (classes, _, weights, rates) = rate_matrices(model.exchangeabilities, model.profiles), model.components
    generators = [matrices[k] * speed * rate for k, speed in zip(classes, rates, strict=True)]

    def pruning(generator):
        @cache
        def conditional(node, towards):
            if len(around[node]) == 1:
                return reference.ALLOWED[rows[tree.labels[node]]].astype(float)
            parts = (conditional(n, node) @ expm(generator * t).T for n, t in around[node].items() if n != towards)
            return np.prod(list(parts), axis=0)

        return conditional

    arcs = {arc for _, near, far in inner_branches(tree) for arc in (*near, *far)}
    vectors = dict.fromkeys(arcs, 0.0)
    invariant = [(0 * matrices[0], model.site_rates.invariant)] if model.site_rates.invariant else []
    for generator, weight in [*zip(generators, weights, strict=True), *invariant]:
        conditional = pruning(generator)
        vectors = {arc: total + weight * conditional(*arc) for arc, total in vectors.items()}
    for arc, total in vectors.items():
        has_data = np.any([~reference.ALLOWED[rows[name]].all(axis=1) for name in taxa_behind(tree, around, *arc)], 0)
        vectors[arc] = total / total.sum(axis=1, keepdims=True) * has_data[:, None]
    differ, counts = 1 - np.eye(20), {}
    for side, near, far in inner_branches(tree):
        counts[side] = np.zeros(3)
        for first, second in product(combinations(near, 2), combinations(far, 2)):
            a, b, c, d = (vectors[arc] for arc in (*first, *second))
            counts[side] += [np.sum((x @ differ) * y) for x, y in ((a * b, c * d), (a * c, b * d), (a * d, b * c))]
    return counts
