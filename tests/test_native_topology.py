"""Topologies, moves on them, and the checks that keep bad arguments out of the C."""

import itertools
import pickle

import numpy as np
import pytest
import reference
from conftest import make_case
from numpy.testing import assert_array_equal

from mlmix._native import sweep as native
from mlmix._native.sample import list_terms
from mlmix._native.topology import Topology


def edges_of(topology):
    return topology.ends.reshape(-1, 2)


@pytest.mark.parametrize("n_tips", [3, 4, 5, 17])
def test_feeds_order_and_hashes(n_tips):
    edges = reference.random_edges(n_tips, np.random.default_rng(n_tips))
    topology = pickle.loads(pickle.dumps(Topology(edges)))
    assert (topology.n_tips, topology.n_edges) == (n_tips, len(edges))
    assert_array_equal(np.sort(topology.order), np.arange(edges.size))
    hashes, places = topology.hash_arcs(2 ** np.arange(n_tips, dtype=np.uint64)), np.argsort(topology.order)
    for arc in range(edges.size):
        source, target = reference.arc_ends(edges, arc)
        behind = reference.tips_beyond(edges, source, target, n_tips)
        feeds = [other for other in np.flatnonzero(edges.ravel() == source) if other != arc ^ 1]
        assert sorted(topology.feeds[arc]) == (feeds or [-1, -1])
        assert np.all(places[feeds] < places[arc])
        assert (places[arc] < len(edges)) == (0 not in behind)
        assert hashes[arc] == sum(2**tip for tip in behind)


@pytest.mark.parametrize(
    "edges",
    [
        pytest.param([], id="empty"),
        pytest.param([(0, 1)], id="two tips"),
        pytest.param([(0, 3), (1, 3)], id="even number of edges"),
        pytest.param([(0, 3), (1, 3), (2, 4)], id="node too large"),
        pytest.param([(0, 3), (1, 3), (-1, 3)], id="negative node"),
        pytest.param([(0, 3), (1, 3), (1, 3)], id="tip twice"),
        pytest.param([(0, 1), (2, 3), (3, 3)], id="tips joined, and a loop"),
        pytest.param([(0, 4), (1, 4), (2, 4), (3, 5), (5, 5)], id="loop apart"),
        pytest.param([(0, 4), (4, 4), (1, 5), (2, 5), (3, 5)], id="loop at tip 0"),
        pytest.param([(0, 4), (1, 5), (4, 5), (4, 5), (2, 3)], id="double edge"),
        pytest.param([(0, 5), (1, 6), (2, 7), (5, 6), (6, 7), (7, 5), (3, 4)], id="cycle"),
        pytest.param([(0, 4), (1, 4), (2, 4), (3, 5), (4, 5)], id="four branches"),
    ],
)
def test_bad_trees_are_refused(edges):
    with pytest.raises(ValueError, match="binary tree"):
        Topology(edges)


def test_random_graphs_are_accepted_exactly_if_they_are_trees():
    rng, n_trees = np.random.default_rng(12), 0
    for _ in range(500):
        edges = rng.permutation([*range(6), *[6, 7, 8, 9] * 3]).reshape(-1, 2)
        if len(reference.beyond(edges, 0, None)) == 10:
            n_trees += Topology(edges).n_tips == 6
        else:
            with pytest.raises(ValueError, match="binary tree"):
                Topology(edges)
    assert 0 < n_trees < 500


@pytest.mark.parametrize("n_tips", [3, 4, 5, 9])
def test_every_pair_of_arcs_is_made_as_a_move_or_refused(n_tips):
    rng = np.random.default_rng(n_tips)
    edges = reference.random_edges(n_tips, rng)
    topology, lengths = Topology(edges), rng.uniform(0.1, 1, len(edges))
    possible, neighbours = set(map(tuple, reference.all_moves(edges).tolist())), set()
    for move in itertools.product(range(-1, edges.size + 1), repeat=2):
        moves, five = np.array([move], dtype=np.int32), rng.uniform(0.1, 1, (1, 5))
        if move not in possible:
            with pytest.raises(ValueError, match="move"):
                topology.apply(lengths, moves, five)
            with pytest.raises(ValueError, match="move"):
                topology.routes(moves)
            continue
        moved, new_lengths, made = topology.apply(lengths, moves, five)
        expected_edges, expected_lengths = reference.regraft(edges, lengths, move)
        expected = reference.split_lengths(expected_edges, np.append(five, expected_lengths[5:]), n_tips)
        assert made.tolist() == [True]
        assert reference.split_lengths(edges_of(moved), new_lengths, n_tips) == pytest.approx(expected)
        assert reference.splits_after(edges, [move], n_tips) == set(expected)
        arcs, distances = topology.routes(moves)
        assert distances[0] == len(reference.way(edges, move)) - 1
        assert_array_equal(new_lengths[arcs // 2], five)
        neighbours.add(frozenset(expected))
    # The size of the SPR neighbourhood (Allen & Steel 2001).
    assert len(neighbours) == 2 * (n_tips - 3) * (2 * n_tips - 7)
    assert_array_equal(edges_of(topology), edges)


def test_several_moves_at_once():
    rng, n_tips, most = np.random.default_rng(13), 20, 0
    edges = reference.random_edges(n_tips, rng)
    topology, possible = Topology(edges), reference.all_moves(edges)
    short = possible[topology.routes(possible)[1] <= 3]
    for _ in range(30):
        moves, lengths = rng.permutation(short)[:25], rng.uniform(0.1, 1, len(edges))
        fives = rng.uniform(1e-6, 1, (len(moves), 5))
        moved, new_lengths, made = topology.apply(lengths, moves, fives)
        taken = set()
        for move, was_made in zip(moves, made, strict=True):
            nodes = reference.way(edges, move)
            assert was_made == taken.isdisjoint(nodes)
            taken.update(nodes if was_made else ())
        found = reference.split_lengths(edges_of(moved), new_lengths, n_tips)
        assert set(found) == reference.splits_after(edges, moves[made], n_tips)
        assert new_lengths.min() >= 1e-6
        # An edge that only one move touches gets that move's length, and one that none touches keeps its own.
        touches = np.array([np.isin(edges, reference.way(edges, move)).any(axis=1) for move in moves[made]])
        local_edges = topology.routes(moves[made])[0] // 2
        alone = touches.sum(axis=0)[local_edges] == 1
        assert_array_equal(new_lengths[local_edges][alone], fives[made][alone])
        assert_array_equal(new_lengths[~touches.any(axis=0)], lengths[~touches.any(axis=0)])
        most = max(most, made.sum())
    assert most >= 4


def test_no_moves_change_nothing():
    edges = reference.caterpillar_edges(5)
    moved, lengths, made = Topology(edges).apply(np.arange(7.0), np.empty((0, 2), np.int32), np.empty((0, 5)))
    assert_array_equal(edges_of(moved), edges)
    assert_array_equal(lengths, np.arange(7.0))
    assert made.size == 0


def test_arrays_of_the_wrong_shape_are_refused():
    case = make_case("EX2")
    topology, lengths, moves = case.tree.topology, case.lengths, reference.all_moves(case.edges)[:2]
    engine, program = case.engine(), native.plan_likelihood(topology, lengths)
    workspace, codes = native.Workspace("baseline"), np.zeros((7, 4), np.uint8)
    spectra = case.model.profiles, engine.spectra.eigenvalues, engine.spectra.bases
    for message, call in [
        ("one length", lambda: topology.apply(lengths[1:], moves, np.ones((2, 5)))),
        ("five lengths", lambda: topology.apply(lengths, moves, np.ones((1, 5)))),
        ("pair of arcs", lambda: topology.routes(np.zeros((2, 3), np.int32))),
        ("one key", lambda: topology.hash_arcs(np.zeros(6, np.uint64))),
        ("one length", lambda: native.plan_gradient(topology, lengths[1:])),
        ("five lengths", lambda: native.plan_local_branches(topology, lengths, moves, np.ones((2, 4)))),
        ("nodes", lambda: native.plan_states(topology, lengths, np.array([6], np.int32))),
        ("nodes", lambda: native.plan_states(topology, lengths, np.array([12], np.int32))),
        ("indices", lambda: native.Chunk(codes + 24, np.ones(4))),
        ("shape", lambda: native.Chunk(codes, np.ones(3))),
        ("indices", lambda: native.Chunk(codes, np.ones(4), None, list_terms(np.ones((2, 5))))),
        ("by component", lambda: native.Chunk(codes, np.ones(4), None, (np.array([0, 2, 1]), np.zeros(1), np.ones(1)))),
        ("indices", lambda: native.Mixture(*spectra, np.array([2]), np.ones(1), np.ones(1), False)),
        ("shape", lambda: native.Mixture(*spectra, np.array([1]), np.ones(2), np.ones(1), False)),
        ("together", lambda: workspace.sweep(program, engine.mixture, native.Chunk(codes[1:], np.ones(4)))),
        (
            "together",
            lambda: workspace.sweep(
                program, engine.mixture, native.Chunk(codes, np.ones(4), None, list_terms(np.ones((3, 4))))
            ),
        ),
        ("support", lambda: engine.sweep(native.plan_counts(topology, lengths), engine.blocks[0])),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
