"""Bit-parallel parsimony against Fitch's algorithm on plain sets."""

import numpy as np
import p_values
import pytest
import reference
from conftest import make_case
from numpy.testing import assert_array_equal

from mlmix._native.parsimony import Parsimony
from mlmix._native.topology import Topology

# Sites are packed into two words of 64.
SITES = [1, 63, 64, 65, 127, 128, 129, 300]


def codes_of(n_tips, n_sites):
    return make_case("LG+G4", n_taxa=n_tips, n_sites=300).codes[:, -n_sites:]


@pytest.mark.parametrize("n_sites", SITES)
@pytest.mark.parametrize("n_tips", [3, 4, 22])
def test_scores(n_tips, n_sites):
    codes, rng = codes_of(n_tips, n_sites), np.random.default_rng(n_sites)
    parsimony = Parsimony(codes)
    for _ in range(2):
        edges = reference.random_edges(n_tips, rng)
        totals, on_edges = zip(*(reference.fitch(edges, codes, edge) for edge in range(len(edges))), strict=True)
        score, changes = parsimony.score(Topology(edges))
        assert set(totals) == {score}
        assert_array_equal(changes, on_edges)


def test_every_site_of_a_word_can_change():
    codes = np.repeat(np.array([[0], [1], [2]], dtype=np.uint8), 256, axis=1)
    assert Parsimony(codes).score(Topology(reference.caterpillar_edges(3)))[0] == 512


@pytest.mark.parametrize("n_sites", SITES)
def test_pairwise_counts(n_sites):
    codes = codes_of(9, n_sites)
    sets, known = reference.ALLOWED[codes], codes != reference.LETTERS.index("-")
    shared, different = Parsimony(codes).compare()
    assert_array_equal(shared, (known[:, None] & known).sum(axis=2))
    assert_array_equal(different, (~(sets[:, None] & sets).any(axis=3)).sum(axis=2))


@pytest.mark.parametrize(("n_tips", "n_sites"), [(3, 20), (4, 20), (11, 20), (11, 300)])
def test_scans(n_tips, n_sites):
    codes, edges = codes_of(n_tips, n_sites), reference.random_edges(n_tips, np.random.default_rng(14))
    parsimony, before, lengths = Parsimony(codes), reference.fitch(edges, codes)[0], np.ones(len(edges))
    rises = {
        (*move, len(reference.way(edges, move)) - 1): reference.fitch(
            reference.regraft(edges, lengths, move)[0], codes
        )[0]
        - before
        for move in reference.all_moves(edges).tolist()
    }
    for nearest, farthest, n_best in (1, 20, 30), (1, 1, 1), (2, 4, 3), (1, 6, 1), (3, 2, 2):
        targets, costs = parsimony.scan(Topology(edges), nearest, farthest, n_best)
        for arc in range(edges.size):
            reach = {t: rise for (p, t, steps), rise in rises.items() if p == arc and nearest <= steps <= farthest}
            n = min(n_best, len(reach))
            assert costs[arc, :n].tolist() == sorted(reach.values())[:n] == [reach[t] for t in targets[arc, :n]]
            assert len(set(targets[arc, :n])) == n
            assert np.all(targets[arc, n:] == -1)


def test_a_scan_that_may_pass_every_node_finds_what_a_full_scan_does():
    parsimony, topology = Parsimony(codes_of(22, 300)), Topology(reference.random_edges(22, np.random.default_rng(3)))
    full, cheapest_first = (parsimony.scan(topology, 2, 7, 5, n_nodes=n_nodes)[1] for n_nodes in (0, 20))
    assert_array_equal(cheapest_first, full)


@pytest.mark.parametrize("n_nodes", [2, 3, 6])
def test_a_scan_of_few_nodes_goes_on_from_the_cheapest_edge(n_nodes):
    edges, parsimony = reference.random_edges(22, np.random.default_rng(4)), Parsimony(codes_of(22, 300))

    def rises(n_nodes):
        targets, costs = (values.tolist() for values in parsimony.scan(Topology(edges), 1, 50, 50, n_nodes=n_nodes))
        return [{t: cost for t, cost in zip(*row, strict=True) if t >= 0} for row in zip(targets, costs, strict=True)]

    for everywhere, found, further in zip(rises(0), rises(n_nodes), rises(n_nodes + 1), strict=True):
        assert found.items() <= further.items() <= everywhere.items()
        assert len(found) == min(2 * n_nodes, len(everywhere))
        done = {*range(22), *(edges.flat[target ^ 1] for target in found)}
        ahead = {edges.flat[target]: rise for target, rise in found.items() if edges.flat[target] not in done}
        for target in further.keys() - found.keys():
            assert ahead[edges.flat[target ^ 1]] == min(ahead.values())


def without_tip(edges, tip):
    """The tree without a tip, and the edge from which that hung."""
    around = reference.neighbours(edges)
    ((node, _),) = around[tip]
    joined = tuple(other for other, _ in around[node] if other != tip)
    return [edge for edge in edges if node not in edge] + [joined], node


@pytest.mark.parametrize("n_sites", [5, 40, 300])
@pytest.mark.parametrize("n_tips", [3, 4, 16])
def test_stepwise_addition_takes_a_cheapest_edge_at_every_step(n_tips, n_sites):
    codes, rng = codes_of(n_tips, n_sites), np.random.default_rng(15)
    # One object serves every tree, so that sets left from the last would show.
    parsimony = Parsimony(codes)
    for seed in range(3):
        order = rng.permutation(n_tips)
        topology = parsimony.build(order, seed)
        assert_array_equal(topology.ends, Parsimony(codes).build(order, seed).ends)
        edges = list(map(tuple, topology.ends.reshape(-1, 2).tolist()))
        for tip in order[:2:-1].tolist():
            score = reference.fitch(edges, codes)[0]
            edges, node = without_tip(edges, tip)
            options = [
                [*edges[:i], *edges[i + 1 :], (a, node), (b, node), (tip, node)] for i, (a, b) in enumerate(edges)
            ]
            assert score == min(reference.fitch(option, codes)[0] for option in options)


def test_ties_are_broken_evenly(trial):
    parsimony = Parsimony(np.zeros((5, 3), np.uint8))
    trees = [parsimony.build(np.arange(5), trial.seed()).ends.tobytes() for _ in range(trial.size(1500))]
    trial.compare("trees", p_values.multinomial(np.unique(trees, return_inverse=True)[1], np.full(15, 1 / 15)))


def test_bad_arguments_are_refused():
    codes, other = np.zeros((4, 3), np.uint8), Topology(reference.caterpillar_edges(5))
    parsimony, topology = Parsimony(codes), Topology(reference.caterpillar_edges(4))
    for message, call in [
        ("three or more", lambda: Parsimony(codes[:2])),
        ("below 24", lambda: Parsimony(codes + 24)),
        ("once", lambda: parsimony.build(np.array([0, 1, 2, 2]), 1)),
        ("once", lambda: parsimony.build(np.arange(3), 1)),
        ("other taxa", lambda: parsimony.score(other)),
        ("other taxa", lambda: parsimony.scan(other, 1, 2, 1)),
        ("positive", lambda: parsimony.scan(topology, 1, 0, 1)),
        ("positive", lambda: parsimony.scan(topology, 1, 2, 0)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
