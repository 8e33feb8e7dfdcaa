"""The two methods of the fast bootstrap, against plain pruning and against a fit of every topology."""

import itertools
from functools import cache
from pathlib import Path

import artefacts
import numpy as np
import p_values
import pytest
from conftest import make_case
from test_seams import OnlyTheProtocol
from test_search import all_topologies

import mlmix
from mlmix.compare import alrt
from mlmix.data.newick import parse_newick
from mlmix.jobs import infer
from mlmix.likelihood import blocks
from mlmix.likelihood.binary_tree import BinaryTree, to_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.resampling import Replicates
from mlmix.models.strings import parse_model
from mlmix.run.progress import silent
from mlmix.search import fast_bootstrap
from mlmix.search.analysis import fit_tree
from mlmix.search.fast_bootstrap import move_table, own_climbs, waves
from mlmix.search.fast_bootstrap.move_table import MoveTable, move_keys
from mlmix.search.fast_bootstrap.scorer import MOST_SCOUTS, Scorer, Scores, Visit
from mlmix.search.fast_bootstrap.survey import Survey
from mlmix.search.hashing import hash_arcs, hash_splits
from mlmix.search.moves import nni_moves
from mlmix.search.optimize import optimize
from mlmix.search.tree_space import TreeSpace

B8 = Path(__file__).parent / "samples/faults/studies/b8.fa"
QUICK = {"effort": "fast", "seed": 1, "threads": 1}


@pytest.fixture(params=["own", "shared"])
def method(request, monkeypatch):
    if request.param == "shared":
        monkeypatch.setattr(fast_bootstrap, "_MOST_SITES_FOR_OWN_CLIMBS", 0)
    return request.param


def inner_splits(tree):
    return frozenset(hash_splits(tree.topology)[tree.is_inner].tolist())


def newicks(result):
    return [tree.newick() for tree in result.support.fast_bootstrap_trees]


def test_replicates_are_multinomial_across_blocks_and_their_sums_are_products(trial):
    blocks, n = [np.array([300.0, 2, 1]), np.array([5.0, 1, 40])], trial.size(2000)
    replicates, counts = Replicates(blocks, [len(blocks)], n, trial.seed()), np.concatenate(blocks)
    drawn = np.array([replicates.counts(row) for row in range(1 + n)], dtype=float)
    assert drawn[0].tolist() == counts.tolist() and (drawn.sum(axis=1) == counts.sum()).all()
    for pattern in 0, 2, 5:
        chance, errors = counts[pattern] / counts.sum(), drawn[1:, pattern] - counts[pattern]
        trial.compare("mean", p_values.equal(p_values.mean(errors), 0))
        trial.compare("variance", p_values.equal(p_values.mean(errors**2), counts.sum() * chance * (1 - chance)))
    values = trial.rng.normal(size=(2, 3))
    np.testing.assert_allclose(replicates.sums(1, values, 7), values @ drawn[:7, 3:].T, atol=1e-4)


@pytest.mark.parametrize("text", ["UL3+I+G2", "C10+G2"])
def test_the_pattern_gains_of_unfitted_spr_moves_add_up_to_their_scores(text):
    case = make_case(text, n_taxa=8)
    engine, tree = case.engine(), case.tree
    moves = TreeSpace(case.alignment).spr_moves(tree.topology, 5, 12)
    (gains,) = engine.sum_over_pattern_gains(tree, moves, None, lambda _, gains: [gains])
    assert gains.shape == (12, engine.dataset.n_patterns)
    np.testing.assert_allclose(gains @ engine.dataset.counts, engine.score_spr_moves(tree, moves), atol=1e-8)


def test_the_table_holds_the_rell_gains_of_its_moves_and_of_those_among_an_edges_resolutions(monkeypatch):
    monkeypatch.setattr(blocks, "PATTERNS_A_BLOCK", 64)
    case = make_case("EX2+G2", n_taxa=7, n_sites=100, awkward=False)
    engine, space = case.engine(), TreeSpace(case.alignment)
    tree = optimize(engine, case.tree, tolerance=1e-3).tree
    scorer, table = Scorer(engine, tree, 100, 1), MoveTable(space, 1 + MOST_SCOUTS)
    survey = Survey(table)
    moves = np.concatenate([space.nni_moves(tree.topology), space.spr_moves(tree.topology, 5, 40)])
    visit = survey.plan(tree, np.arange(1 + MOST_SCOUTS), moves, set())
    survey.file(visit, scores := Scores(**scorer(visit)))
    counts = np.array([scorer.replicates.counts(row) for row in range(1 + MOST_SCOUTS)])

    def rell(tree):
        return (
            counts @ case.pruning(tree.topology.ends.reshape(-1, 2), tree.lengths).sites[engine.dataset.pattern_sites]
        )

    checked, trees = set(), [tree.with_lengths(scores.lengths)]
    for start in trees:
        for row, arcs in zip(*table._find(start, np.arange(table.n_moves)), strict=True):
            # An SPR move was scored on the first tree alone, and an NNI on one whose other edges are that tree's.
            is_own = start is trees[0] or hash_splits(start.topology)[arcs[2] // 2] not in inner_splits(tree)
            if is_own and (start is trees[0] or table._is_nni[row]):
                moved = table._make(start, np.array([row]), arcs[None])[0]
                np.testing.assert_allclose(table.gains[row], rell(moved) - rell(start), rtol=2e-3, atol=0.05)
                checked.add(row)
                if start is trees[0] and table._is_nni[row]:
                    trees.append(moved)
    assert len(checked) == table.n_moves > 3 * (len(trees) - 1) > 6


def test_under_a_large_mixture_a_visited_tree_is_not_handicapped_by_its_lengths():
    truth, model = "((a:.9,b:.1):.03,(c:.9,d:.1):.004,((e:.6,f:.2):.008,g:.4):.004);", "C60+G4{.7}"
    alignment = mlmix.simulate(truth, model=model, sites=2500, seed=1).alignment
    engine = Engine(Dataset(alignment), parse_model(model), single=True)
    best = optimize(engine, to_binary(parse_newick(truth), alignment.names).tree, tolerance=0.01)
    scorer, no_moves = Scorer(engine, best.tree, 100, 1), np.empty((0, 2), dtype=np.int32)
    scores = Scores(**scorer(Visit(best.tree, np.arange(1), nni_moves(best.tree.topology)[:2], no_moves)))
    assert engine.log_likelihood(best.tree.with_lengths(scores.lengths)) > best.log_likelihood - 1
    assert abs(scores.leads).max() < move_table.TIE


def test_a_kept_spr_move_serves_only_trees_with_its_subtree_in_the_same_place():
    alignment = mlmix.simulate("(x:1,a:1,b:1,c:1,d:1,e:1,f:1,g:1);", model="LG", sites=5, seed=1).alignment
    scored, elsewhere, expected = (
        to_binary(parse_newick(text), alignment.names).tree
        for text in ("(((x,(a,b)),c),d,(e,(f,g)));", "((((x,a),b),c),d,(e,(f,g)));", "(((a,b),c),d,((e,x),(f,g)));")
    )
    space, lengths = TreeSpace(alignment), np.ones((1, 5))
    scored, elsewhere = (tree.with_lengths(np.ones(13)) for tree in (scored, elsewhere))
    (move,) = (
        move[None]
        for move in space.spr_moves(scored.topology, 8, 1000)
        if set(hash_splits(space.apply(scored, move[None], lengths)[0].topology)) == set(hash_splits(expected.topology))
    )
    table = MoveTable(space, 1)
    table.add(hash_arcs(scored.topology)[scored.topology.routes(move)[0]], lengths, np.ones((1, 1)))
    assert set(hash_splits(table.climb(scored, 0).topology)) == set(hash_splits(expected.topology))
    assert table.climb(elsewhere, 0) is elsewhere


def test_the_four_spellings_of_an_nni_share_a_key_that_no_other_move_has():
    case = make_case("LG", n_taxa=8)
    topology, space = case.tree.topology, TreeSpace(case.alignment)
    moves = np.concatenate([space.nni_moves(topology), space.spr_moves(topology, 9, 99)])
    clades = hash_arcs(topology)[topology.routes(moves)[0]]
    assert len(set(move_keys(clades))) == len(moves)
    a, b, _, c, d = clades[:10].T
    for pruned, far, side, path in (b, a, d, c), (c, d, a, b), (d, c, b, a):
        assert move_keys(np.column_stack([pruned, far, pruned + path, side, path])) == move_keys(clades[:10])
    assert not set(move_keys(np.column_stack([a, d, a + b, c, b]))) & set(move_keys(clades))


@cache
def five_taxa():
    truth = "((a:.2,b:.3):.02,(c:.3,d:.2):.015,e:.3);"
    alignment = mlmix.simulate(truth, model="LG+G4{1}", sites=400, seed=5).alignment
    engine = Engine(Dataset(alignment), parse_model("LG+G4{1}"))
    fits = [optimize(engine, BinaryTree(each, np.full(7, 0.1)), tolerance=1e-3) for each in all_topologies(5)]
    return engine, [fitted.tree for fitted in sorted(fits, key=lambda fitted: -fitted.log_likelihood)]


def test_replicates_that_share_moves_reach_the_best_of_all_topologies_by_rell():
    engine, trees = five_taxa()
    hidden = OnlyTheProtocol(engine, set())
    scorer = Scorer(hidden, trees[0], 400, 1)
    run = waves.Waves(
        hidden, TreeSpace(engine.alignment), trees[0], 401, lambda visits: [Scores(**scorer(v)) for v in visits], silent
    )
    assert not any(run.better_tree() for _ in run.run()) and run.settled
    values = np.array([engine.pattern_log_likelihoods(tree) for tree in trees])
    numbers = {inner_splits(tree): number for number, tree in enumerate(trees)}
    found, shortfalls = [], []
    for row, replicate in enumerate(run.trees(400, 1), start=1):
        scores = values @ scorer.replicates.counts(row)
        found.append(numbers[inner_splits(replicate.tree)])
        shortfalls.append(scores.max() - scores[found[-1]])
    assert len(set(found)) > 3 and found.count(0) < 300
    assert np.mean(np.array(shortfalls) < 0.2) > 0.93


def test_replicates_that_climb_alone_reach_the_best_of_all_topologies():
    engine, trees = five_taxa()
    climbs = own_climbs.OwnClimbs(OnlyTheProtocol(engine, set()), TreeSpace(engine.alignment), trees[0])
    numbers, rng = {inner_splits(tree): number for number, tree in enumerate(trees)}, np.random.default_rng(1)
    found, shortfalls = [], []
    for number, sites in enumerate(rng.integers(400, size=(40, 400))):
        end, replicate = climbs.replicate(number, sites, rng), engine.of_sites(sites)
        scores = [optimize(replicate, tree, tolerance=0.02).log_likelihood for tree in trees]
        found.append(numbers[inner_splits(end.tree)])
        shortfalls.append([max(scores) - scores[number] for number in (found[-1], 0)])
        assert end.has_ended
    # A climb makes no move that gains less than its tolerance. Staying on the best tree would lose far more.
    climbing, staying = np.mean(shortfalls, axis=0)
    assert len(set(found)) > 2 and climbing < own_climbs._SETTINGS.tolerance < staying / 2


@pytest.mark.filterwarnings("ignore::mlmix.InputWarning")
@pytest.mark.parametrize("method", ["own", "shared", "standard"], indirect=True)
def test_ties_give_no_support(method):
    truth = "((a:.2,b:.3):.2,(c:.2,d:.1):.2,(e:.3,p:.2):.2);"
    rows = mlmix.simulate(truth, model="LG", sites=150, seed=1).alignment.sequences
    # Three rows are identical. Three others have no site in common, so nothing says which two are closest.
    rows |= {"x": rows["a"], "y": rows["a"]}
    rows |= {
        name: "".join(residue if site % 3 == third else "-" for site, residue in enumerate(rows["p"]))
        for third, name in enumerate("pqr")
    }
    asked = {"bootstrap": 30} if method == "standard" else {"fast_bootstrap": 100}
    support = mlmix.infer(rows, model="LG", **asked, **QUICK).support
    trees = support.bootstrap_trees or support.fast_bootstrap_trees
    splits = [{min(side, frozenset(rows) - side, key=len) for side in tree.splits()} for tree in trees]
    assert np.mean([frozenset("axy") in each for each in splits]) > 0.95
    for pair in "ax", "ay", "xy", "pq", "pr", "qr":
        assert np.mean([frozenset(pair) in each for each in splits]) < 0.1, pair


@pytest.mark.parametrize(
    "options",
    [
        {"model": "C10+I+G4"},
        {"model": "LG+C10+G1", "pmsf": True},
        {"model": "EX2", "site_labels": [1, None, 2] * 50},
        {"model": "LG", "constraint": "((A,E),B,F);"},
    ],
    ids=["mixture", "pmsf", "labels", "constraint"],
)
def test_the_two_methods_agree_and_shared_moves_do_not_depend_on_threads(monkeypatch, options):
    alone = mlmix.infer(B8, fast_bootstrap=100, **QUICK | options)
    assert alone._record()["support"]["fast_method"] == "own"
    monkeypatch.setattr(fast_bootstrap, "_MOST_SITES_FOR_OWN_CLIMBS", 0)
    one, two = (mlmix.infer(B8, fast_bootstrap=100, **QUICK | options | {"threads": n}) for n in (1, 2))
    assert one._record() == two._record() and one._record()["support"]["fast_method"] == "shared"
    # Resampling alone gives a difference a standard error of at most 0.07.
    assert np.nanmean(abs(one.support.fast_bootstrap - alone.support.fast_bootstrap)) < 0.15
    if "constraint" in options:
        trees = one.support.fast_bootstrap_trees
        assert all(any(split & set("ABEF") == set("BF") for split in tree.splits()) for tree in trees)


def test_a_cluster_gives_the_same_replicates(method):
    distributed = pytest.importorskip("distributed")
    options = {"model": "LG", "fast_bootstrap": 100, **QUICK}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
    ) as cluster:
        spread = mlmix.infer(B8, scheduler=cluster.scheduler_address, **options)
    assert spread._record() == mlmix.infer(B8, **options)._record()


def test_a_stopped_run_repeats_none_of_its_work(method, tmp_path, monkeypatch):
    owner, name, n_calls = (Scorer, "__call__", 9) if method == "shared" else (own_climbs.OwnClimbs, "replicate", 70)
    work, calls = getattr(owner, name), []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == n_calls:
            raise KeyboardInterrupt
        return work(*arguments)

    options = {"model": "LG", "fast_bootstrap": 100, "report": False, **QUICK}
    monkeypatch.setattr(owner, name, counted)
    with pytest.raises(KeyboardInterrupt):
        mlmix.infer(B8, prefix=tmp_path / "x", **options)
    assert (tmp_path / "x.partial.fast_bootstrap.tree").exists()
    resumed = mlmix.infer(B8, prefix=tmp_path / "x", **options)
    n_interrupted = len(calls)
    assert newicks(resumed) == newicks(mlmix.infer(B8, **options))
    assert n_interrupted - 1 == len(calls) - n_interrupted


def test_replicates_lead_the_search_out_of_a_poor_tree(method, monkeypatch):
    poor = parse_newick("((A,E),(B,F),((C,G),(D,H)));")
    monkeypatch.setattr(infer, "search_tree", lambda dataset, model, **_: fit_tree(dataset, model, poor))
    result = mlmix.infer(B8, model="LG+G4", fast_bootstrap=100, **QUICK)
    assert result.first_log_likelihood < result.log_likelihood == pytest.approx(-1651.9356, abs=0.002)
    assert np.nanmin(result.support.fast_bootstrap) > 0.5


def test_climbs_that_are_cut_short_and_a_full_table_have_not_settled(method, monkeypatch):
    monkeypatch.setattr(own_climbs, "_MOST_STEPS", 1)
    monkeypatch.setattr(move_table, "table_size", lambda n_taxa: 10)
    with pytest.warns(mlmix.InputWarning, match="has not settled"):
        assert mlmix.infer(B8, model="LG", fast_bootstrap=100, **QUICK).support.fast_settled is False


@pytest.mark.filterwarnings("ignore::mlmix.InputWarning")
@pytest.mark.parametrize("n_taxa", [3, 4])
def test_the_smallest_trees(method, n_taxa):
    rows = dict(list(mlmix.read_alignment(B8).sequences.items())[:n_taxa])
    support = mlmix.infer(rows, model="LG", fast_bootstrap=100, alrt=100, **QUICK).support
    assert support.fast_settled and np.isfinite(support.fast_bootstrap).sum() == n_taxa - 3


@pytest.mark.parametrize("model", ["LG+G4", "C10+G4"])
def test_sh_alrt_skips_only_branches_that_no_replicate_moves(monkeypatch, model):
    truth = "((a:.2,b:.3):.4,(c:.2,d:.1):.004,((e:.3,f:.2):.02,g:.4):.3);"
    alignment = mlmix.simulate(truth, model="LG+G4{1}", sites=1200, seed=1).alignment
    tested, test = [], alrt._test
    monkeypatch.setattr(alrt, "_test", lambda *given: tested.append(len(given[2]) // 2) or test(*given))
    quick = mlmix.fit(alignment, truth, model=model, alrt=1000, seed=1, threads=1).support
    for name, value in ("_SURE_ERRORS", np.inf), ("_CLOSE_GAIN", -np.inf), ("_RELATIVE_TOLERANCE", 0):
        monkeypatch.setattr(alrt, name, value)
    whole = mlmix.fit(alignment, truth, model=model, alrt=1000, seed=1, threads=1).support
    assert tested == [2, 4]
    np.testing.assert_allclose(quick.sh_alrt, whole.sh_alrt, atol=0.01)
    np.testing.assert_allclose(quick.abayes, whole.abayes, atol=1e-3)


def test_shared_moves_find_a_rival_that_joins_a_long_branch_near_its_end():
    """The rival is one SPR move away, but it loses much if it is scored in the middle of its target. The 15
    arrangements of four clades give the expected support.
    """
    alignment = artefacts.with_a_shared_shift(2, 12000, shift=8, inner=0.012)
    found = mlmix.infer(alignment, model="LG+G4", fast_bootstrap=1000, **QUICK)
    clades = "A", "B", "(a1,a2)", "(b1,b2)"
    pairs = [(f"({w},{x})", *(set(clades) - {w, x})) for w, x in itertools.combinations(clades, 2)]
    rivals = [f"(({pair},{y}),{z}" for pair, *rest in pairs for y, z in (sorted(rest), sorted(rest)[::-1])]
    rivals += [f"({pair},({','.join(sorted(rest))})" for pair, *rest in pairs[:3]]
    fits = (mlmix.fit(alignment, f"{each},((c1,c2),(d1,d2)));", model="LG+G4", threads=1) for each in rivals)
    values = np.array([fit.sites().log_likelihoods for fit in fits])
    sums = np.random.default_rng(1).multivariate_normal(values.sum(axis=1), 12000 * np.cov(values), 10000)
    expected = np.mean(["(A,B)" in rivals[best] for best in sums.argmax(axis=1)])
    pair, rest = frozenset("AB"), frozenset(alignment.names) - set("AB")
    support = np.mean([bool({pair, rest} & tree.splits()) for tree in found.support.fast_bootstrap_trees])
    assert 0.05 < expected < 0.95 and support == pytest.approx(expected, abs=0.07)
