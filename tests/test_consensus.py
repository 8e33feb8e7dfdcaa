"""Supports and the consensus of many trees, against plain versions on sets of names."""

from collections import Counter

import numpy as np
import pytest
import reference
from test_data_splits import clades

from mlmix._native.topology import Topology
from mlmix.compare.bootstrap import bootstrap_supports
from mlmix.compare.consensus import greedy_consensus
from mlmix.data.newick import parse_newick
from mlmix.data.rooting import root_on_outgroup
from mlmix.likelihood.binary_tree import BinaryTree, from_binary

NAMES = tuple("abcdefghijk")
ALL = frozenset(NAMES)


def random_trees(rng):
    """Some have polytomies, some are rooted, and some are repeated."""
    trees = []
    for _ in range(8):
        topology = Topology(reference.random_edges(len(NAMES), rng))
        inner = topology.ends.reshape(-1, 2).min(axis=1) >= len(NAMES)
        for _ in range(3):
            collapsed = inner & (rng.random(len(inner)) < 0.3)
            tree = from_binary(BinaryTree(topology, np.ones(len(inner))), NAMES, collapsed)
            if rng.random() < 0.3:
                tree = root_on_outgroup(tree, [str(rng.choice(NAMES))])
            trees += [tree, parse_newick(tree.newick())] * int(rng.integers(1, 3))
    return trees


def without_first(clade):
    return ALL - clade if "a" in clade else frozenset(clade)


def is_compatible(first, second):
    return first <= second or second <= first or not first & second


@pytest.mark.parametrize("seed", range(5))
def test_the_consensus_takes_each_split_that_no_more_frequent_one_contradicts(seed):
    trees = random_trees(np.random.default_rng(seed))
    counts = Counter(split for tree in trees for split in tree.splits())
    consensus, proportions = greedy_consensus(trees, NAMES)
    taken = {without_first(clade): x for clade, x in zip(clades(consensus), proportions, strict=True) if x > 0}
    assert taken == {split: counts[split] / len(trees) for split in consensus.splits()}
    assert sorted(consensus.tip_names) == list(NAMES)
    for split in counts.keys() - taken.keys():
        assert any(counts[other] >= counts[split] and not is_compatible(split, other) for other in taken)


def test_a_consensus_by_hand():
    texts = ["((a,b),c,(d,e));", "((a,b),d,(c,e));", "((a,c),b,(d,e));", "(((a,b),c),(d,e));", "(a,b,c,d,e);"]
    tree, proportions = greedy_consensus([parse_newick(text) for text in texts], "abcde")
    assert tree.newick() == "(a,b,(c,(d,e)));"
    assert proportions[np.isfinite(proportions)].tolist() == [0.6, 0.6]
    assert greedy_consensus([parse_newick(texts[-1])], "abcde")[0].newick() == texts[-1]


@pytest.mark.parametrize("seed", range(3))
def test_supports_against_a_loop_over_all_pairs_of_branches(seed):
    tree, *_ = trees = [*random_trees(np.random.default_rng(seed)), parse_newick(f"({','.join(NAMES)});")]
    found = np.transpose(bootstrap_supports(tree, trees))
    for clade, values in zip(clades(tree), found, strict=True):
        smaller = min(len(clade), len(ALL - clade))
        moved = np.array([min(min(len(clade ^ x), len(clade ^ (ALL - x))) for x in clades(each)) for each in trees])
        expected = [np.mean(moved == 0), 1 - moved.mean() / (smaller - 1)] if smaller > 1 else [np.nan] * 2
        np.testing.assert_allclose(values, expected, atol=1e-12)
