"""The topology search and its parts."""

import itertools

import numpy as np
import pytest

import mlmix
from mlmix._native.topology import Topology
from mlmix.data.newick import parse_newick
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.likelihood.dataset import MANY_TAXA, Dataset
from mlmix.likelihood.engine import Engine
from mlmix.models.strings import parse_model
from mlmix.search import ties, tree_space
from mlmix.search.climb import Climber
from mlmix.search.hashing import hash_moves, hash_topology
from mlmix.search.local_branches import estimate_gains, first_lengths, fit_local_branches, may_gain
from mlmix.search.memo import Memo
from mlmix.search.moves import nni_moves
from mlmix.search.optimize import optimize
from mlmix.search.recombine import Clades, recombine, score_regions
from mlmix.search.stand_ins import LONG_ALIGNMENT, even_sample
from mlmix.search.strategy import EFFORTS, Search
from mlmix.search.ties import has_many_ties
from mlmix.search.tree_space import TreeSpace


def names(n):
    return [f"t{i}" for i in range(n)]


def random_newick(n, rng, shortest=0.03, longest=0.3):
    parts = [f"{name}:{rng.uniform(shortest, longest)}" for name in names(n)]
    while len(parts) > 3:
        first, second = (parts.pop(rng.integers(len(parts))) for _ in range(2))
        parts.append(f"({first},{second}):{rng.uniform(shortest, longest)}")
    return f"({','.join(parts)});"


def simulated(n, sites, model, seed, **lengths):
    tree = parse_newick(random_newick(n, np.random.default_rng(seed), **lengths))
    return tree, mlmix.simulate(tree, model=model, sites=sites, seed=seed).alignment


def binary(newick, n):
    return to_binary(parse_newick(newick), names(n)).tree


def splits(tree):
    return from_binary(tree, names(tree.topology.n_tips)).splits()


def all_topologies(n):
    trees = [[(0, n), (1, n), (2, n)]]
    for tip in range(3, n):
        node = n + tip - 2
        trees = [
            [*edges[:i], *edges[i + 1 :], (a, node), (b, node), (tip, node)]
            for edges in trees
            for i, (a, b) in enumerate(edges)
        ]
    return [Topology(edges) for edges in trees]


@pytest.mark.parametrize(("model", "seed"), [("UL3{0.3,0.3,0.4}+G4{0.8}", 1), ("C10+G4{1}", 2), ("LG+I{0.2}", 3)])
def test_the_search_finds_the_best_of_all_topologies(trial, model, seed):
    _, alignment = simulated(6, 60, model, seed, shortest=0.005, longest=0.6)
    engine = Engine(Dataset(alignment), parse_model(model))
    scores = [
        optimize(engine, BinaryTree(topology, np.full(9, 0.1)), tolerance=1e-3).log_likelihood
        for topology in all_topologies(6)
    ]
    assert len(scores) == 105
    assert max(scores) > np.median(scores) + 3
    found = mlmix.infer(alignment, model=model, seed=trial.seed()).log_likelihood
    trial.expect(f"{found:.3f} is the best, {max(scores):.3f}", abs(found - max(scores)) < 0.03)


@pytest.mark.parametrize("effort", ["fast", "default", "thorough"])
def test_every_effort_leaves_a_random_start_for_the_true_tree(trial, effort):
    truth = parse_newick(random_newick(14, np.random.default_rng(4), shortest=0.06))
    alignment = mlmix.simulate(truth, model="LG+G4{1}", sites=trial.size(400), seed=trial.seed()).alignment
    start = random_newick(14, np.random.default_rng(5))
    assert len(parse_newick(start).splits() & truth.splits()) < 3
    result = mlmix.infer(alignment, model="LG+G4", start=start, effort=effort, seed=trial.seed())
    trial.expect("the tree is true", result.tree.splits() == truth.splits())


def test_the_reported_likelihood_is_that_of_the_reported_tree_and_model():
    _, alignment = simulated(12, 150, "UL3+G4{0.6}", 6)
    result = mlmix.infer(alignment, seed=1)
    again = mlmix.fit(alignment, result.tree.newick(), model=result.fitted_model, fixed=True)
    assert again.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-6)


@pytest.mark.parametrize(("n", "sites"), [(25, 60), (7, 5000)])
def test_threads_do_not_change_a_search(n, sites):
    _, alignment = simulated(n, sites, "LG+G4{1}", 7, longest=1.0)
    one, three = (mlmix.infer(alignment, model="LG+G4", seed=2, threads=threads) for threads in (1, 3))
    assert (one.log_likelihood, one.tree.newick()) == (three.log_likelihood, three.tree.newick())


def test_restarts_improve_on_a_single_climb_where_the_data_are_weak(trial):
    leads = []
    for _ in range(trial.size(2)):
        _, alignment = simulated(50, 25, "LG", seed := trial.seed(), shortest=0.2, longest=1.0)
        fast, default = (mlmix.infer(alignment, model="LG", effort=e, seed=seed) for e in ("fast", "default"))
        leads.append(default.log_likelihood - fast.log_likelihood)
    trial.expect(f"restarts do not lose: {np.round(leads, 2)}", np.mean(np.array(leads) > -0.01) > 0.6)
    trial.expect("they gain at least once", max(leads) > 0.5)


def test_a_climb_only_rises_and_ends_where_no_nni_gains():
    _, alignment = simulated(16, 200, "UL3+G4{1}", 8)
    engine, starts = Engine(Dataset(alignment), parse_model("UL3+G4{1}"), single=True), TreeSpace(alignment)
    start = optimize(engine, binary(random_newick(16, np.random.default_rng(9)), 16), tolerance=0.1).tree
    scores = []
    optimum = Climber(starts, EFFORTS["default"].polish).climb(
        engine, start, lambda step: scores.append(step.log_likelihood)
    )
    assert len(scores) > 2
    assert np.all(np.diff(scores) > 0)
    for move in nni_moves(optimum.tree.topology)[:, None]:
        topology, lengths, _ = optimum.tree.topology.apply(
            optimum.tree.lengths, move, first_lengths(optimum.tree, move, 0.01)
        )
        neighbour = optimize(engine, BinaryTree(topology, lengths), tolerance=0.01)
        assert neighbour.log_likelihood < optimum.log_likelihood + 0.2


def test_a_misplaced_taxon_is_shortlisted_and_its_expected_gain_is_real():
    right = "(t0:.1,t1:.1,(t2:.1,(t3:.1,(t4:.1,(t5:.1,(t6:.1,t7:.1):.1):.1):.1):.1):.1);"
    wrong = "(t0:.1,(t1:.1,t7:.1):.1,(t2:.1,(t3:.1,(t4:.1,(t5:.1,t6:.1):.1):.1):.1):.1);"
    alignment = mlmix.simulate(right, model="LG", sites=400, seed=1).alignment
    engine = Engine(Dataset(alignment), parse_model("LG"))
    before = optimize(engine, binary(wrong, 8), tolerance=1e-3)
    moves = TreeSpace(alignment).spr_moves(before.tree.topology, 8, 10)
    gains, local_lengths = estimate_gains(engine, before.tree, moves, 0.01)
    best = [gains.argmax()]
    after = BinaryTree(*before.tree.topology.apply(before.tree.lengths, moves[best], local_lengths[best])[:2])
    assert splits(after) == splits(binary(right, 8))
    assert engine.log_likelihood(after) - before.log_likelihood == pytest.approx(gains.max(), rel=0.15)


def test_nni_moves_are_all_the_trees_one_split_away():
    tree = binary(random_newick(6, np.random.default_rng(1)), 6)
    moves = nni_moves(tree.topology)
    made = [tree.topology.apply(tree.lengths, move, first_lengths(tree, move, 0.1))[:2] for move in moves[:, None]]
    everything = [splits(BinaryTree(topology, tree.lengths)) for topology in all_topologies(6)]
    expected = {frozenset(other) for other in everything if len(other - splits(tree)) == 1}
    assert {frozenset(splits(BinaryTree(*neighbour))) for neighbour in made} == expected
    assert len(set(hash_moves(tree.topology, moves))) == len(moves) == len(expected)


def test_hashes_tell_topologies_apart_but_not_their_spellings():
    assert len({hash_topology(BinaryTree(topology, np.ones(11))) for topology in all_topologies(7)}) == 945
    first = binary("((t0:1,t1:1):1,t2:1,(t3:1,t4:1):1);", 5)
    second = binary("(t4:2,t3:2,(t2:2,(t1:2,t0:2):2):2);", 5)
    assert hash_topology(first) == hash_topology(second)
    assert set(hash_moves(first.topology, nni_moves(first.topology))) == set(
        hash_moves(second.topology, nni_moves(second.topology))
    )
    flat = [binary(f"((t0:1,{a}:1):1e-6,{b}:1,(t3:1,t4:1):1);", 5) for a, b in [("t1", "t2"), ("t2", "t1")]]
    assert hash_topology(flat[0]) == hash_topology(flat[1]) != hash_topology(first)


@pytest.mark.parametrize("seed", range(5))
def test_recombination_exchanges_whole_regions(seed):
    rng = np.random.default_rng(seed)
    base = binary(random_newick(40, rng), 40)
    _, alignment = simulated(40, 30, "LG", seed)
    donor = BinaryTree(TreeSpace(alignment).perturb(base, rng, 0.25), base.lengths * 1.1)
    engine = Engine(Dataset(alignment), parse_model(["UL3+I{0.1}+G4{1}", "C10+G4{1}"][seed % 2]))
    regions = score_regions(engine, base, donor)
    assert len(regions) > 1
    for region, gain in regions.items():
        hybrid = recombine(Clades(base), Clades(donor), [region])
        assert gain == pytest.approx(engine.log_likelihood(hybrid) - engine.log_likelihood(base), abs=1e-8)
    hybrids = [splits(recombine(Clades(base), Clades(donor), [region])) for region in regions]
    gained = [hybrid - splits(base) for hybrid in hybrids]
    assert all(gained)
    assert not any(first & second for first, second in itertools.combinations(gained, 2))
    assert set().union(*gained) == splits(donor) - splits(base)
    assert splits(recombine(Clades(base), Clades(donor), regions)) == splits(donor)
    unchanged = recombine(Clades(base), Clades(donor), [])
    assert from_binary(unchanged, names(40)).newick() == from_binary(base, names(40)).newick()


def test_starting_trees_are_near_the_truth_and_differ_by_seed(trial):
    truth, alignment = simulated(30, 100, "LG", 2, shortest=0.01, longest=0.15)
    starts, n = TreeSpace(alignment), trial.size(4)
    assert len(from_binary(starts.bionj(), alignment.names).splits() & truth.splits()) >= 20
    for resample in False, True:
        trees = [starts.random_parsimony(trial.rng, resample=resample) for _ in range(n)]
        found = [from_binary(tree, alignment.names).splits() for tree in trees]
        n_true = np.mean([len(each & truth.splits()) for each in found])
        trial.expect(f"most of the 27 splits are true: {n_true}", n_true >= 20)
    trial.expect("trees from resampled sites differ", len(set(map(frozenset, found))) > 1)


AWKWARD = {
    "identical": dict.fromkeys("abcdef", "ACDEFGHIKL"),
    "one site": dict(zip("abcde", "AACCD", strict=True)),
    "no overlap": {"a": "ACD---", "b": "ACE---", "c": "---KLM", "d": "---KLN", "e": "------"},
    "one residue": {"a": "A--", "b": "---", "c": "---", "d": "---"},
    "saturated": {"a": "AAAA", "b": "CCCC", "c": "DDDD", "d": "EEEE", "e": "WWWW"},
}


@pytest.mark.filterwarnings("ignore:.*(identical to an earlier|missing data alone)")
@pytest.mark.parametrize("model", ["UL3+G4", "C10", "LG+FO+I+R2"])
@pytest.mark.parametrize("case", AWKWARD)
def test_data_without_signal_still_give_a_tree(case, model):
    result = mlmix.infer(AWKWARD[case], model=model, seed=1)
    assert sorted(result.tree.tip_names) == sorted(AWKWARD[case])
    again = mlmix.fit(AWKWARD[case], result.tree, model=result.fitted_model, fixed=True)
    assert again.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-5)
    assert result.log_likelihood <= 1e-9


def test_a_long_alignment_is_searched_from_samples_of_its_sites(trial):
    truth = parse_newick(random_newick(8, np.random.default_rng(9), shortest=0.01))
    data = mlmix.simulate(truth, model="EX2+G2{1}", sites=trial.size(LONG_ALIGNMENT + 1), seed=trial.seed()).alignment
    found = mlmix.infer(data, model="EX2+G2", start=random_newick(8, trial.rng), seed=trial.seed())
    trial.expect("the tree is true", found.tree.splits() == truth.splits())


def test_a_sample_rules_out_most_moves_and_none_that_gains():
    truth, alignment = simulated(16, 8000, "LG+G2{1}", 4, shortest=0.0005, longest=0.2)
    engine, space = Engine(Dataset(alignment), parse_model("LG+G2{1}"), single=True), TreeSpace(alignment)
    wrong = space.perturb(to_binary(truth, alignment.names).tree, np.random.default_rng(1), 0.3)
    tree = optimize(engine, space.with_lengths(wrong), tolerance=0.1).tree
    moves = np.concatenate([space.nni_moves(wrong), space.spr_moves(wrong, 6, 60)])
    gaining = fit_local_branches(engine, tree, moves, 0.01)[0] > 0
    kept = may_gain(even_sample(engine, 1000), tree, moves)
    assert gaining.sum() > 3 and kept[gaining].all() and kept[~gaining].mean() < 0.5


def test_copies_among_many_taxa_join_their_originals_and_are_in_every_update():
    _, distinct = simulated(40, 200, "LG+G4{0.8}", 2, shortest=0.05, longest=0.2)
    rows = np.random.default_rng(1).permutation(np.arange(MANY_TAXA + 4) % 40)
    alignment = mlmix.Alignment(tuple(f"s{row}_{n}" for n, row in enumerate(rows)), distinct.codes[rows])
    trees, options = [], {"model": "LG+G4", "effort": "fast", "seed": 1}
    found = mlmix.infer(alignment, progress=lambda update: update.tree and trees.append(update.tree()), **options)
    assert found.log_likelihood == pytest.approx(mlmix.infer(distinct, **options).log_likelihood, abs=0.2)
    assert len(trees) > 3 and all(sorted(tree.tip_names) == sorted(alignment.names) for tree in trees)
    sides = found.tree.splits() | {frozenset(alignment.names) - side for side in found.tree.splits()}
    assert all(frozenset(name for name in alignment.names if name.startswith(f"s{row}_")) in sides for row in range(40))


def test_a_search_of_many_taxa_ends_above_the_true_tree_on_any_threads():
    truth, alignment = simulated(MANY_TAXA + 4, 60, "LG+G4{0.8}", 2, shortest=0.02, longest=0.15)
    one, two = (mlmix.infer(alignment, model="LG+G4", effort="fast", seed=1, threads=n) for n in (1, 2))
    assert one.log_likelihood > mlmix.fit(alignment, truth, model="LG+G4").log_likelihood
    assert (one.log_likelihood, one.tree.newick()) == (two.log_likelihood, two.tree.newick())
    again = mlmix.fit(alignment, one.tree, model="LG+G4")
    assert again.log_likelihood == pytest.approx(one.log_likelihood, abs=0.02)


def test_beyond_some_size_no_start_needs_a_matrix_of_distances(monkeypatch):
    space = TreeSpace(simulated(12, 50, "LG", 1)[1])
    assert len(space.starts(np.random.default_rng(1))) == 2
    monkeypatch.setattr(tree_space, "MOST_TAXA_FOR_BIONJ", 11)
    monkeypatch.setattr(tree_space, "bionj", None)
    assert len(space.starts(np.random.default_rng(1))) == 1


@pytest.mark.filterwarnings("ignore:.*identical to an earlier")
def test_a_search_among_ties_stops_sooner_and_loses_little(monkeypatch):
    alignment, rounds, play = simulated(24, 60, "LG", 3, shortest=0.0, longest=0.03)[1], [], Search._round
    monkeypatch.setattr(Search, "_round", lambda self: rounds.append(has_many_ties(self._best)) or play(self))
    found = mlmix.infer(alignment, model="LG", seed=1, threads=1)
    assert all(rounds) and len(rounds) <= 6
    monkeypatch.setattr(ties, "_MANY_TIES", 1)
    assert found.log_likelihood > mlmix.infer(alignment, model="LG", seed=1, threads=1).log_likelihood - 1


def test_no_move_is_shortlisted_into_an_avoided_branch():
    space = TreeSpace(simulated(20, 50, "LG", 1)[1])
    topology = space.bionj().topology
    avoided = np.arange(topology.n_edges) % 2 == 0
    assert avoided[space.spr_moves(topology, 8, 80)[:, 1] // 2].any()
    moves = space.spr_moves(topology, 8, 80, avoided)
    assert len(moves) == 80 and not avoided[moves[:, 1] // 2].any()


def test_a_memo_recalls_the_truth_or_nothing():
    rng = np.random.default_rng(1)
    keys, gains, first, second = rng.integers(1, 2**64, 400, np.uint64), np.arange(400.0), Memo(1000), Memo(500)
    first.store(keys[:100], gains[:100])
    second.store(keys[100:200], gains[100:200])
    first.absorb(second)
    found = first.recall(keys)
    assert np.all((found == gains) | np.isinf(found))
    assert np.isfinite(found[:200]).mean() > 0.8
    assert np.isinf(found[200:]).all()
