"""Plain, slow versions of the core's algorithms. Nothing here imports mlmix.

A tree is an array of edges, each a pair of nodes, in which tip i is the alignment's row i. Of a model, only
the stored numbers are read. Equations are those of Le, Lartillot and Gascuel (2008).
"""

import itertools
from collections import defaultdict
from functools import cache, cached_property

import numpy as np
from scipy import linalg, special

RESIDUES = "ARNDCQEGHILKMFPSTWYV"
LETTERS = RESIDUES + "BZJ-"
ALLOWED = np.array([[r in letter for r in RESIDUES] for letter in (*RESIDUES, "ND", "QE", "IL", RESIDUES)])


def allowed_groups(groups):
    """(letters, groups): whether a letter of the amino acids can stand for a member of the group."""
    return np.array([ALLOWED[:, [RESIDUES.index(r) for r in group]].any(axis=1) for group in groups]).T


# Models


def gamma_means(alpha, n):
    """Yang (1994), equation 10."""
    cuts = special.gammaincinv(alpha, np.arange(n + 1) / n)
    return n * np.diff(special.gammainc(alpha + 1, cuts))


def rate_matrix(triangle, profile):
    """Equation 3.1, at rate one."""
    matrix = np.zeros((len(profile), len(profile)))
    matrix[np.tril_indices(len(profile), -1)] = triangle
    matrix = (matrix + matrix.T) * profile
    matrix -= np.diag(matrix.sum(axis=1))
    return matrix / -(profile @ np.diag(matrix))


def uniformised_expm(matrices):
    """Sums of non-negative terms only, so that even the smallest probability has full relative precision."""
    leaving = np.max(-np.einsum("kii->ki", matrices), axis=1)[:, None, None]
    n_squarings = int(np.log2(max(leaving.max(), 1.0)))
    total = term = np.eye(matrices.shape[1])
    step = (matrices + leaving * term) / 2**n_squarings
    for k in range(1, 30):
        term = term @ step / k
        total = total + term
    for _ in range(n_squarings):
        total = total / total.sum(axis=2, keepdims=True)
        total = total @ total
    return total / total.sum(axis=2, keepdims=True)


def rate_categories(site_rates):
    n = site_rates.n_categories
    if site_rates.kind == "free":
        return np.array(site_rates.free_weights) / sum(site_rates.free_weights), np.array(site_rates.free_rates)
    return np.full(n, 1 / n), gamma_means(site_rates.alpha, n) if site_rates.alpha else np.ones(n)


def class_priors(weights, labels):
    """(classes, sites): certainty where a site has a label, and the weights elsewhere."""
    return np.array([weights if label < 0 else np.eye(len(weights))[label] for label in labels]).T


class Mixture:
    """The terms of equation 3.5, scaled so that a branch's length is its substitutions per site."""

    def __init__(self, model, exponential=linalg.expm, labels=None):
        self.allowed = allowed_groups(model.alphabet.groups)
        shares, speeds = rate_categories(model.site_rates)
        pairs = itertools.product(range(len(model.profiles)), range(len(shares)))
        self.classes, self.categories = np.array([(k, c) for k, c in pairs if k == c or not model.paired]).T
        self.class_weights = shares if model.paired else model.weights
        self.class_profiles, self.profiles = model.profiles, model.profiles[self.classes]
        self.invariant = model.site_rates.invariant or 0.0
        self.given_class = (1 - self.invariant) * (np.ones_like(shares) if model.paired else shares[self.categories])
        rates = model.class_rates[self.classes] * speeds[self.categories]
        mean_prior = self.class_weights if labels is None else class_priors(self.class_weights, labels).mean(axis=1)
        self.rates = rates / np.sum(mean_prior[self.classes] * self.given_class * rates)
        matrices = np.array(list(map(rate_matrix, model.exchangeabilities, model.profiles)))
        self.generators = matrices[self.classes] * self.rates[:, None, None]
        self.transitions = cache(lambda length: exponential(self.generators * length))


# Likelihoods


def log(values):
    with np.errstate(divide="ignore"):
        return np.log(values)


def peak(logs):
    return np.maximum(logs.max(axis=-1, keepdims=True), -1e300)


def log_product(logs, matrices):
    top = peak(logs)
    return log(np.maximum(np.exp(logs - top) @ matrices, 0)) + top


def neighbours(edges):
    around = defaultdict(list)
    for edge, (a, b) in enumerate(np.asarray(edges).tolist()):
        around[a].append((b, edge))
        around[b].append((a, edge))
    return around


def hang(edges, root):
    """The nodes with parents before children, and each node's (child, edge) pairs."""
    around, order, children = neighbours(edges), [root], {}
    for node in order:
        children[node] = [(other, edge) for other, edge in around[node] if other not in children]
        order += [child for child, _ in children[node]]
    return order, children


class Pruning:
    """Felsenstein's algorithm on nodes of any degree, in logarithms, so that no state ever underflows.

    `terms` (components, sites) replaces the prior probabilities of the variable components.
    """

    def __init__(self, mixture, edges, lengths, codes, labels=None, terms=None):
        self.mixture, self.lengths, self.codes = mixture, lengths, codes
        priors = class_priors(mixture.class_weights, np.full(codes.shape[1], -1) if labels is None else labels)
        self.terms = priors[mixture.classes] * mixture.given_class[:, None] if terms is None else terms
        constant = mixture.allowed[codes].all(axis=0)
        # (classes, sites, states)
        self.still = mixture.invariant * priors[:, :, None] * mixture.class_profiles[:, None] * constant

        self.order, self.children = hang(edges, int(np.max(edges)))
        self.inside = {}
        for node in reversed(self.order):
            messages = [self.message(child, edge) for child, edge in self.children[node]]
            self.inside[node] = sum(messages) if messages else log(mixture.allowed[codes[node]].astype(float))
        self.at_root = log(mixture.profiles)[:, None, :] + log(self.terms)[:, :, None]
        self.joint = special.logsumexp(self.at_root + self.inside[self.order[0]], axis=2)
        self.sites = np.logaddexp(special.logsumexp(self.joint, axis=0), log(self.still.sum(axis=(0, 2))))
        self.total = self.sites.sum()

    def message(self, node, edge):
        return log_product(self.inside[node], self.mixture.transitions(self.lengths[edge]).swapaxes(1, 2))

    def descend(self):
        """Each node and the edge above it, with the joint probability of its state and the data elsewhere."""
        outside = {self.order[0]: self.at_root}
        yield self.order[0], None, self.at_root
        for node in self.order:
            above = outside.pop(node, None)
            messages = [self.message(child, edge) for child, edge in self.children[node]]
            for i, (child, edge) in enumerate(self.children[node]):
                rest = above + sum(messages[:i] + messages[i + 1 :])
                outside[child] = log_product(rest, self.mixture.transitions(self.lengths[edge]))
                yield child, edge, outside[child]

    @cached_property
    def slopes(self):
        """(edges, sites): the derivative of the log-likelihood in each length, from dP/dt = P Q."""
        slopes = np.empty((len(self.lengths), len(self.sites)))
        for node, edge, outside in self.descend():
            if edge is not None:
                inside = self.inside[node]
                a, b = peak(outside), peak(inside)
                terms = (np.exp(outside - a) @ self.mixture.generators * np.exp(inside - b)).sum(axis=2)
                slopes[edge] = (terms * np.exp((a + b)[:, :, 0] - self.sites)).sum(axis=0)
        return slopes

    @cached_property
    def posteriors(self):
        """(components, sites)."""
        return np.exp(self.joint - self.sites)

    @cached_property
    def still_posteriors(self):
        return np.exp(log(self.still) - self.sites[:, None])

    @cached_property
    def states(self):
        """For each node, (sites, states): the marginal posterior of its residue."""
        still = self.still_posteriors.sum(axis=0)
        return {
            node: np.exp(outside + self.inside[node] - self.sites[:, None]).sum(axis=0) + still
            for node, _, outside in self.descend()
        }


def enumerate_states(mixture, edges, lengths, column):
    """The joint probability of one column and the inner nodes' states, with an axis for each inner node.

    Every edge is given as (parent, child), and the last node is the root.
    """
    n_tips, root = len(column), int(np.max(edges))
    grid = np.indices((20,) * (root + 1 - n_tips))
    joint = np.zeros(grid.shape[1:])
    for i, k in enumerate(mixture.classes):
        term = mixture.class_weights[k] * mixture.given_class[i] * mixture.profiles[i][grid[-1]]
        for (parent, child), length in zip(edges, lengths, strict=True):
            rows = linalg.expm(mixture.generators[i] * length)[grid[parent - n_tips]]
            if child < n_tips:
                term = term * (rows @ ALLOWED[column[child]])
            else:
                term = term * np.take_along_axis(rows, grid[child - n_tips][..., None], -1)[..., 0]
        joint += term
    for state in np.flatnonzero(ALLOWED[column].all(axis=0)):
        joint[(state,) * joint.ndim] += mixture.invariant * mixture.class_weights @ mixture.class_profiles[:, state]
    return joint


def simulate(mixture, edges, lengths, n_sites, rng):
    """Codes (tips, sites), with each site's class."""

    def draw(rows):
        return np.minimum((rows.cumsum(axis=1) < rng.random((n_sites, 1))).sum(axis=1), 19)

    weights = mixture.class_weights[mixture.classes] * mixture.given_class
    components = rng.choice(len(weights), n_sites, p=weights / weights.sum())
    still = rng.random(n_sites) < mixture.invariant
    order, children = hang(edges, int(np.max(edges)))
    states = {order[0]: draw(mixture.profiles[components])}
    for node in order:
        for child, edge in children[node]:
            rows = mixture.transitions(lengths[edge])[components, states[node]]
            states[child] = np.where(still, states[node], draw(rows))
    tips = sorted(node for node in order if not children[node])
    return np.array([states[tip] for tip in tips], dtype=np.uint8), mixture.classes[components]


# Trees


def random_edges(n_tips, rng):
    """A binary tree, with its edges and inner nodes in no particular order."""
    tips = rng.permutation(n_tips).tolist()
    edges = [(tips[0], tips[1])]
    for tip, node in zip(tips[2:], n_tips + rng.permutation(n_tips - 2), strict=True):
        a, b = edges.pop(rng.integers(len(edges)))
        edges += [(a, node), (b, node), (tip, node)]
    return rng.permuted(rng.permutation(edges), axis=1)


def caterpillar_edges(n_tips):
    spine = list(range(n_tips, 2 * n_tips - 2))
    return np.array([*enumerate([spine[0], *spine, spine[-1]]), *itertools.pairwise(spine)])


def graph_of(tree, names):
    """The edges and lengths of a tree given by parents and labels, and the new number of each node."""
    inner, parents = itertools.count(len(names)), set(tree.parents.tolist())
    numbers = [next(inner) if node in parents else names.index(label) for node, label in enumerate(tree.labels)]
    edges = [(numbers[parent], numbers[node]) for node, parent in enumerate(tree.parents[:-1])]
    return np.array(edges), tree.lengths[:-1], numbers


def beyond(edges, node, other):
    """The nodes that stay with `node` when its edge to `other` is cut."""
    around, found = neighbours(edges), [node]
    for reached in found:
        found += [nearby for nearby, _ in around[reached] if nearby != other and nearby not in found]
    return frozenset(found)


def split_of(tips, n_tips):
    """A bipartition, as its side without tip 0."""
    return frozenset(range(n_tips)) - tips if 0 in tips else frozenset(tips)


def tips_beyond(edges, node, other, n_tips):
    return frozenset(tip for tip in beyond(edges, node, other) if tip < n_tips)


def split_lengths(edges, lengths, n_tips):
    """The total length of the edges that make each bipartition."""
    splits = defaultdict(float)
    for (a, b), length in zip(edges, lengths, strict=True):
        splits[split_of(tips_beyond(edges, a, b, n_tips), n_tips)] += length
    splits.pop(frozenset(), None)
    return dict(splits)


def path(edges, start, end):
    order, children = hang(edges, end)
    parents = {child: node for node in order for child, _ in children[node]}
    nodes = [start]
    while nodes[-1] != end:
        nodes.append(parents[nodes[-1]])
    return nodes


def path_lengths(edges, lengths, n_tips):
    length = {frozenset(edge): value for edge, value in zip(edges.tolist(), lengths, strict=True)}
    distances = np.zeros((n_tips, n_tips))
    for a, b in itertools.combinations(range(n_tips), 2):
        distances[a, b] = sum(length[frozenset(step)] for step in itertools.pairwise(path(edges, a, b)))
    return distances + distances.T


# Moves. Arc a runs from edges.flat[a ^ 1] to edges.flat[a], and a move is a pruned arc and a target arc.


def arc_ends(edges, arc):
    return int(edges.flat[arc ^ 1]), int(edges.flat[arc])


def way(edges, move):
    """The nodes from where the subtree hangs to the near end of its target."""
    return path(edges, arc_ends(edges, move[0])[1], arc_ends(edges, move[1])[0])


def all_moves(edges):
    moves = []
    for move in itertools.product(range(edges.size), repeat=2):
        top, far, nodes = arc_ends(edges, move[0])[0], arc_ends(edges, move[1])[1], way(edges, move)
        if len(nodes) > 1 and top not in nodes and far not in nodes:
            moves.append(move)
    return np.array(moves, dtype=np.int32).reshape(-1, 2)


def regraft(edges, lengths, move):
    """The edges and lengths with the subtree in the middle of its target.

    The first five edges are the subtree's own, the far and near halves of the target, the edge beside the
    target, and the edge that leads back to where the subtree was.
    """
    (top, origin), (near, far) = arc_ends(edges, move[0]), arc_ends(edges, move[1])
    length = {frozenset(edge): value for edge, value in zip(edges.tolist(), lengths, strict=True)}
    around, nodes = neighbours(edges), way(edges, move)
    (left,) = (node for node, _ in around[origin] if node not in (top, nodes[1]))
    (side,) = (node for node, _ in around[near] if node not in (far, nodes[-2]))
    joined = length.pop(frozenset((origin, left))) + length.pop(frozenset((origin, nodes[1])))
    length[frozenset((left, nodes[1]))] = joined
    half = length.pop(frozenset((near, far))) / 2
    length[frozenset((origin, far))] = length[frozenset((origin, near))] = half
    back = left if len(nodes) == 2 else nodes[-2]
    first = list(map(frozenset, [(origin, top), (origin, far), (origin, near), (near, side), (near, back)]))
    listed = first + [edge for edge in length if edge not in first]
    return np.array([sorted(edge) for edge in listed]), np.array([length[edge] for edge in listed])


def splits_after(edges, moves, n_tips):
    """The splits after moves whose ways share no node: the subtree changes sides on each edge of its way."""
    splits = set(split_lengths(edges, np.ones(len(edges)), n_tips))
    for move in moves:
        pruned = tips_beyond(edges, *arc_ends(edges, move[0]), n_tips)
        sides = [tips_beyond(edges, a, b, n_tips) for a, b in itertools.pairwise(way(edges, move))]
        splits -= {split_of(side, n_tips) for side in sides}
        # The first edge's new split would repeat that of the edge left behind; the new edge makes up for it.
        splits |= {split_of(side - pruned, n_tips) for side in sides[1:]}
        splits.add(split_of(pruned | tips_beyond(edges, *arc_ends(edges, move[1])[::-1], n_tips), n_tips))
    return splits


# Starting trees


def fitch_sets(edges, codes, node, other):
    """The state sets (sites, states) of the subtree at `node` away from `other`, and its changes."""
    around = neighbours(edges)

    def visit(node, parent):
        if node < len(codes):
            return ALLOWED[codes[node]], 0
        (a, m), (b, n) = (visit(child, node) for child, _ in around[node] if child != parent)
        apart = ~(a & b).any(axis=1)
        return np.where(apart[:, None], a | b, a & b), m + n + int(apart.sum())

    return visit(node, other)


def fitch(edges, codes, edge=0):
    """The tree's changes, and those of them that fall on `edge` when it holds the root."""
    u, v = map(int, edges[edge])
    (a, m), (b, n) = fitch_sets(edges, codes, u, v), fitch_sets(edges, codes, v, u)
    apart = int((~(a & b).any(axis=1)).sum())
    return m + n + apart, apart


def bionj(distances, tie=0):
    """Gascuel (1997). With four clusters left two pairs always tie, and `tie` chooses between them."""
    n = len(distances)
    d = np.pad(distances, (0, n - 2))
    v, active, edges, lengths = d.copy(), list(range(n)), [], []
    for new in range(n, 2 * n - 2):
        r, sums = len(active), d[:, active].sum(axis=1)
        pairs = sorted(itertools.combinations(active, 2), key=lambda p: (r - 2) * d[p] - sums[p[0]] - sums[p[1]])
        i, j = pairs[tie if r == 4 else 0]
        to_i = d[i, j] / 2 + (sums[i] - sums[j]) / (2 * (r - 2))
        to_j = d[i, j] - to_i
        active = [k for k in active if k not in (i, j)]
        weight = 0.5 + sum(v[j, k] - v[i, k] for k in active) / (2 * (r - 2) * v[i, j]) if v[i, j] > 0 else 0.5
        weight = min(max(weight, 0), 1)
        for k in active:
            d[new, k] = d[k, new] = weight * (d[i, k] - to_i) + (1 - weight) * (d[j, k] - to_j)
            v[new, k] = v[k, new] = weight * v[i, k] + (1 - weight) * v[j, k] - weight * (1 - weight) * v[i, j]
        edges += [(new, i), (new, j)]
        lengths += [to_i, to_j]
        active.append(new)
    return np.array([*edges, active]), np.array([*lengths, d[tuple(active)]])
