"""Constraints on topologies, against sets of names and the enumeration of all moves and all trees."""

import itertools
import pickle

import numpy as np
import pytest
from faults import FAULTS
from test_search import all_topologies

import mlmix
from mlmix.data.alignment import Alignment
from mlmix.data.compatibility import conflicts
from mlmix.data.newick import parse_newick
from mlmix.data.pruning import pruned
from mlmix.data.sources import Reading
from mlmix.errors import InputError
from mlmix.jobs.trees.loading import SiteInputs, load_problem
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.models.strings import parse_model
from mlmix.run.resources import Resources
from mlmix.search.analysis import fit_tree, search_tree
from mlmix.search.constraint import Constraint
from mlmix.search.moves import nni_moves
from mlmix.search.recombine import Clades
from mlmix.search.tree_space import TreeSpace

STUDIES = FAULTS / "studies"


def random_tree(rng, names, collapse=0.0):
    parts = [f"{name}:0.1" for name in rng.permutation(names)]
    while len(parts) > 3 - (rng.random() < 0.3):
        first, second = (parts.pop(rng.integers(len(parts))) for _ in range(2))
        parts.append(f"{first},{second}" if rng.random() < collapse else f"({first},{second}):0.1")
    return parse_newick(f"({','.join(parts)});")


def random_case(seed, most=11):
    """A space of random sequences, under a random constraint that has polytomies, absent taxa, both or neither."""
    rng = np.random.default_rng(seed)
    names = tuple(f"t{n}" for n in rng.permutation(rng.integers(5, most)))
    alignment = Alignment(names, rng.integers(4, size=(len(names), 30), dtype=np.uint8))
    some = rng.choice(names, rng.integers(4, len(names) + 1) if seed % 3 else len(names), replace=False)
    constraint = Constraint(random_tree(rng, some, rng.choice([0, 0.4])), names)
    return rng, names, constraint, TreeSpace(alignment, constraint)


def obeys(tree, constraint, names=None):
    tree = from_binary(tree, names) if names else tree
    return constraint.tree.splits() <= pruned(tree, constraint.tree.tip_names).splits()


def crosses(first, second, taxa):
    first &= taxa
    return all([first & second, first - second, second - first, taxa - first - second])


def clades(tree):
    below = []
    for label, children in zip(tree.labels, tree.children(), strict=True):
        below.append(frozenset().union(*(below[child] for child in children)) if children else frozenset([label]))
    return below


def all_moves(topology):
    moves = []
    for prune in range(2 * topology.n_edges):
        ahead = [arc ^ 1 for arc in topology.feeds[prune ^ 1] if arc >= 0]
        while ahead := [arc ^ 1 for near in ahead for arc in topology.feeds[near ^ 1] if arc >= 0]:
            moves += [(prune, target) for target in ahead]
    return np.array(moves, dtype=np.int32)


def moved(tree, moves):
    return BinaryTree(*tree.topology.apply(tree.lengths, moves, np.ones((len(moves), 5)))[:2])


def as_set(moves):
    return set(map(tuple, moves.tolist()))


@pytest.mark.parametrize("seed", range(30))
def test_the_moves_that_are_offered_and_made_are_exactly_those_that_keep_the_constraint(seed):
    rng, names, constraint, space = random_case(seed)
    tree = space.with_lengths(space.perturb(space.bionj(), rng, 2.0))
    moves = all_moves(tree.topology)
    keeps = np.array([obeys(moved(tree, move[None]), constraint, names) for move in moves])
    assert [space.apply(tree, move[None], np.ones((1, 5)))[1][0] for move in moves] == keeps.tolist()
    assert [space.obeys(moved(tree, move[None]).topology) for move in moves] == keeps.tolist()
    assert as_set(space.nni_moves(tree.topology)) == as_set(nni_moves(tree.topology)) & as_set(moves[keeps])
    longer = as_set(moves[keeps & (tree.topology.routes(moves)[1] > 1)])
    assert as_set(space.spr_moves(tree.topology, 20, 1000)) == longer
    assert len(space.spr_moves(tree.topology, 20, 3)) == min(3, len(longer))


@pytest.mark.parametrize("seed", range(40))
def test_starts_perturbations_hybrids_and_moves_made_together_obey(seed):
    rng, names, constraint, space = random_case(seed, most=30)
    trees = [space.bionj(), space.random_parsimony(rng), space.random_parsimony(rng, resample=True)]
    trees.append(space.with_lengths(space.perturb(trees[1], rng, 0.3)))
    donor = Clades(trees[-1])
    trees += [space.recombine(trees[1], donor, [name for name in donor.children if rng.random() < 0.5]) for _ in "ab"]
    for _ in range(5):
        moves = rng.permutation(np.concatenate([nni_moves(trees[-1].topology)] * 9 + [all_moves(trees[-1].topology)]))
        trees.append(space.apply(trees[-1], moves, np.ones((len(moves), 5)))[0])
    assert all(obeys(tree, constraint, names) for tree in trees)


def test_stepwise_addition_can_reach_every_tree_that_obeys():
    names = tuple("ABCDEF")
    constraint = Constraint(parse_newick("((A,B,C),D,E);"), names)
    space, rng = TreeSpace(Alignment(names, np.zeros((6, 4), np.uint8)), constraint), np.random.default_rng(1)
    found = {frozenset(from_binary(space.random_parsimony(rng), names).splits()) for _ in range(300)}
    assert found == {frozenset(tree.splits()) for tree in all_trees(names) if obeys(tree, constraint)}


@pytest.mark.parametrize("seed", range(60))
def test_conflicts_forced_branches_and_trees_made_to_obey_agree_with_sets_of_names(seed):
    rng, names, constraint, space = random_case(seed, most=14)
    taxa, groups = frozenset(constraint.tree.tip_names), constraint.tree.splits()
    tree = random_tree(rng, names, rng.choice([0, 0.6, 0.9]))
    wanted = [any(crosses(clade, group, taxa) for group in groups) for clade in clades(tree)]
    assert conflicts(tree, constraint.tree).tolist() == wanted
    assert (constraint.violation(tree) is not None) == any(wanted)
    spared = {split for split in tree.splits() if not any(crosses(split, group, taxa) for group in groups)}
    for made in (space.start_from(tree), space.near(tree).bionj(), space.near(tree).random_parsimony(rng)):
        made = from_binary(made, names)
        assert obeys(made, constraint) and spared <= made.splits() and constraint.violation(made) is None
    forced = [clade & taxa in groups or taxa - clade in groups for clade in clades(made)]
    assert constraint.forced(made).tolist() == forced


def all_trees(names):
    return [from_binary(BinaryTree(each, np.full(each.n_edges, 0.1)), names) for each in all_topologies(len(names))]


@pytest.mark.parametrize("text", ["((A,E),B,C,D,F);", "((A,F),(B,D),C);", "((A,C),(B,F),(D,E));"])
def test_the_search_finds_the_best_of_all_trees_that_obey(text):
    whole = mlmix.read_alignment(STUDIES / "b8.fa")
    alignment = Alignment(whole.names[:6], whole.codes[:6])
    dataset, model = Dataset(alignment), parse_model("LG+G4{1}")
    constraint = pickle.loads(pickle.dumps(Constraint(parse_newick(text), alignment.names)))
    trees = [tree for tree in all_trees(alignment.names) if obeys(tree, constraint)]
    found = search_tree(dataset, model, constraint=constraint, rng=np.random.default_rng(1))
    assert obeys(found.tree, constraint)
    assert found.log_likelihood == pytest.approx(
        max(fit_tree(dataset, model, t).log_likelihood for t in trees), abs=0.01
    )


def problem_of(constraint, **reading):
    resources = Resources(1, None, None)
    return load_problem(STUDIES / "b8.fa", "LG+G4", Reading(**reading), SiteInputs(), resources, constraint=constraint)


@pytest.mark.parametrize("start", [None, "(A,B,C,D,E,F,G,H);", "((G,H),(A,B,E),C,D,F);"])
def test_a_constrained_search_reaches_the_likelihood_that_iqtree_finds(start):
    problem = problem_of(STUDIES / "con2.nwk")
    start = start and problem.load_tree(start)
    if start:
        problem.check_obeys(start, "start")
    rng = np.random.default_rng(1)
    found = search_tree(problem.dataset(), problem.model, start=start, constraint=problem.constraint, rng=rng)
    assert found.log_likelihood == pytest.approx(-1668.5377, abs=0.005)
    assert problem.constraint.complete and problem.constraint.forced(found.tree).sum() == 1


def test_both_branches_at_a_root_are_forced():
    constraint = Constraint(parse_newick("((A,B),C,D);"), "ABCDE")
    tree = parse_newick("(((A,B)x,E)y,(C,D)z);")
    assert not constraint.complete
    assert list(itertools.compress(tree.labels, constraint.forced(tree))) == ["x", "y", "z"]


def test_the_way_of_writing_a_constraint_changes_neither_its_digest_nor_its_layout():
    same = [problem_of(text) for text in ("((A,E),B,C);", "((C:1,B:2)x:3,((E,A)));", "(A,(E,(B,C)));")]
    assert len({problem.digests()["constraint"] for problem in same}) == 1
    assert len({problem.constraint.parents("ABCDEFGH").tobytes() for problem in same}) == 1
    others = [problem_of(text).digests()["constraint"] for text in ("((A,E),B,C,D);", "((A,B),E,C);", "((A,E),B,C);")]
    assert len(set(others)) == 3 and "constraint" not in problem_of(None).digests()


def test_unknown_taxa_conflicting_starts_and_empty_constraints_are_reported():
    with pytest.raises(InputError, match=r"names .?Zebra.?, which the alignment lacks.*--prune"):
        problem_of("((A,Zebra),B,C);")
    with pytest.raises(InputError, match="none of the tree's taxa"):
        problem_of("((w,x),y,z);", prune=True)
    problem = problem_of("((A,E),B,C);")
    with pytest.raises(InputError, match=r"start.nwk: this tree conflicts .* the group of .?(A.*E|B.*C)"):
        problem.check_obeys(parse_newick("((A,B),C,D,E,F,G,H);"), "start.nwk")
    for text in ("(A,B,C,D);", "((A,B),C);", "((A,Zebra),B,C);", "(A,Zebra);"):
        with pytest.warns(UserWarning) as caught:
            problem = problem_of(text, prune=True)
        assert any("constrains nothing" in str(each.message) for each in caught)
        assert problem.constraint.violation(parse_newick("((A,C),B,D,E,F,G,H);")) is None
    free, bound = (
        search_tree(problem.dataset(), problem.model, constraint=each, effort="fast", rng=np.random.default_rng(1))
        for each in (None, problem.constraint)
    )
    assert free.tree.newick() == bound.tree.newick()
