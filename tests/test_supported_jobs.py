"""`-B`, the supports of `fit`, and `--constraint`, as a user of `infer` and `fit` meets them."""

from pathlib import Path

import numpy as np
import pytest
from commands import files_of, forbid_searching, record
from test_data_splits import clades

import mlmix
from mlmix.data.newick import parse_newick
from mlmix.data.readers import read_trees
from mlmix.jobs import infer
from mlmix.jobs.trees import bootstrap, supports, tasks
from mlmix.jobs.trees.fast import stage as fast_stage
from mlmix.jobs.trees.fast.replicates import FastReplicates
from mlmix.likelihood.binary_tree import from_binary
from mlmix.search.analysis import fit_tree

B8 = "studies/b8.fa --seed 1 --threads 1"
INFER = f"infer {B8} -m LG+G4 --effort fast"
BEST, CONSTRAINED = -1651.9356, -1668.5377
POOR = "((A,E),(B,F),((C,G),(D,H)));"
TAXA = frozenset("ABCDEFGH")


def by_split(tree, values):
    """The values of the inner branches, by their sides without A."""
    sides = (frozenset(TAXA - clade if "A" in clade else clade) for clade in clades(tree))
    return {side: value for side, value in zip(sides, values, strict=True) if 1 < len(side) < 7}


def labels_in(path):
    tree = mlmix.read_tree(path)
    return by_split(tree, tree.labels)


def proportions(splits, trees):
    return {split: np.mean([split in tree.splits() for tree in trees]) for split in splits}


def test_the_fast_bootstrap_has_its_keys_files_and_labels(faults):
    summary = faults(f"{INFER} -B 200 --bootstrap 2 --alrt 100 --outgroup H -o x").out
    assert "SH-aLRT/aBayes/bootstrap/transfer/fast bootstrap/fast transfer" in summary
    assert "200 replicates, settled" in summary and "climbed by NNI and SPR" in Path("x.html").read_text()
    result, trees = mlmix.load("x"), read_trees("x.fastboot.trees")
    support = result.support
    assert [tree.newick() for tree in support.fast_bootstrap_trees] == [tree.newick() for tree in trees]
    assert len(trees) == 200 and support.fast_settled is record("x")["support"]["fast_settled"] is True
    found = by_split(result.tree, support.fast_bootstrap)
    assert found == pytest.approx(proportions(result.tree.splits(), trees)) and min(found.values()) < 1
    assert not (support.fast_transfer < support.fast_bootstrap - 1e-12).any()
    for place, name in (4, "fast_bootstrap"), (5, "fast_transfer"):
        plain = labels_in(f"x.{name}.tree")
        assert plain == {split: label.split("/")[place] for split, label in labels_in("x.tree").items()}
        expected = by_split(result.tree, 100 * getattr(support, name))
        assert {split: float(label) for split, label in plain.items()} == pytest.approx(expected, abs=0.051)
    consensus = {split: float(label) / 100 for split, label in labels_in("x.consensus.tree").items()}
    assert len(consensus) == 5 and consensus == pytest.approx(proportions(consensus, trees))
    before = files_of("x")
    for suffix in ".fastboot.trees", ".consensus.tree", ".fast_transfer.tree":
        Path(f"x{suffix}").unlink()
    faults(f"{INFER} -B 200 --bootstrap 2 --alrt 100 --outgroup H -o x")
    assert files_of("x") == before


@pytest.mark.parametrize(
    "options",
    [
        {"model": "UL3"},
        {"model": "LG+C10+G1", "pmsf": True},
        {"model": "EX2", "site_labels": [1, None, 2] * 50},
        {"model": "auto", "candidates": "LG+G4,JTT+G4"},
    ],
    ids=["mixture", "pmsf", "labels", "auto"],
)
def test_the_fast_bootstrap_serves_every_kind_of_model_whatever_the_threads(faults, monkeypatch, options):
    monkeypatch.setattr("mlmix.run.budget.LOCAL_POOL_BYTES", 2**60)  # threads, and no processes
    one, two = (
        mlmix.infer("studies/b8.fa", fast_bootstrap=100, effort="fast", seed=1, threads=threads, **options)
        for threads in (1, 2)
    )
    assert one._record() == two._record()
    found = by_split(one.tree, one.support.fast_bootstrap)
    assert found == pytest.approx(proportions(one.tree.splits(), one.support.fast_bootstrap_trees))
    assert 0.5 < min(found.values()) < max(found.values())


def test_the_search_goes_on_from_a_better_tree_and_the_first_is_kept(faults, monkeypatch):
    def poor_search(dataset, model, **_):
        return fit_tree(dataset, model, parse_newick(POOR))

    monkeypatch.setattr(infer, "search_tree", poor_search)
    faults(f"{INFER} --alrt 100 -o first")
    written, local_supports = [], supports.local_supports
    monkeypatch.setattr(
        supports, "local_supports", lambda *a: written.append(mlmix.read_tree("x.tree")) or local_supports(*a)
    )
    output = faults(f"{INFER} --alrt 100 -B 100 -o x")
    assert "met a better tree" in output.err and "went on from a tree" in output.out
    assert "met a better tree" in Path("x.log").read_text() and "met a better tree" in Path("x.html").read_text()
    result = mlmix.load("x")
    assert result.log_likelihood == pytest.approx(BEST, abs=0.002) and written[0].splits() == result.tree.splits()
    assert result.first_log_likelihood == record("first")["log_likelihood"] < BEST - 10
    assert np.nanmin(result.support.abayes) > 1 / 3
    forbid_searching(monkeypatch)
    faults(f"{INFER} --alrt 100 -o x")
    assert files_of("x") == files_of("first")


def test_a_better_tree_that_leads_nowhere_is_followed_once_and_an_unsettled_run_is_marked(faults, monkeypatch):
    stops = []

    def restless(inputs, *_, stop_if_better):
        tree, n_replicates = from_binary(inputs.tree, inputs.problem.alignment.names), inputs.n_replicates
        stops.append(stop_if_better)
        return (
            FastReplicates((), False, tree) if stop_if_better else FastReplicates((tree,) * n_replicates, False, None)
        )

    monkeypatch.setattr(fast_stage, "fast_replicates", restless)
    output = faults(f"{INFER} -B 100 -o x")
    assert stops == [True, False] and "first_log_likelihood" not in record("x")
    assert "Warning: The fast bootstrap has not settled" in output.err and "NOT SETTLED" in output.out
    assert record("x")["support"]["fast_settled"] is False
    Path("x.html").unlink()
    assert "NOT SETTLED" in faults(f"{INFER} -B 100 -o x").out and "has not settled" in Path("x.html").read_text()


def test_a_stopped_fast_bootstrap_writes_its_supports_so_far_and_resumes(faults, monkeypatch):
    command, replicates = f"{INFER} -B 100 --no-report", fast_stage.fast_replicates

    def one_round(*given, **options):
        *given, on_round = given

        def stop(trees):
            on_round(trees)
            raise KeyboardInterrupt

        return replicates(*given, stop, **options)

    with monkeypatch.context() as patch:
        patch.setattr(fast_stage, "fast_replicates", one_round)
        assert "(50 of 100 fast replicates) are in x.partial.tree" in faults(f"{command} -o x", status=130).err
    partial = {".partial.tree", ".partial.fast_bootstrap.tree", ".partial.fast_transfer.tree"}
    assert files_of("x").keys() == {".checkpoint", ".tree", *partial}
    assert all(files_of("x")[suffix].startswith(b"[Partial supports") for suffix in partial)
    assert min(map(float, labels_in("x.partial.fast_bootstrap.tree").values())) > 50
    faults(f"{command} -o x")
    faults(f"{command} -o whole")
    assert files_of("x") == files_of("whole")


def test_fit_puts_supports_on_the_given_tree_with_its_root_and_polytomies(faults, monkeypatch):
    given = "((A:1,B:1,E:1)x:1,(F:1,((C:1,G:1):1,(D:1,H:1):1):1):3);"
    command = f"fit {B8} -m LG+G4 --tree '{given}' --effort fast --bootstrap 2 --ancestral -o x"
    output = faults(f"{command} -B 100")
    result = mlmix.load("x")
    assert result.tree.parents.tolist() == parse_newick(given).parents.tolist()
    assert result.tree.tip_names == parse_newick(given).tip_names and "x" in mlmix.read_tree("x.ancestral.tree").labels
    assert result.tree.lengths[-2] == pytest.approx(3 * result.tree.lengths[3])
    assert result.tree.labels[-2] == result.tree.labels[3] != ""
    plain = mlmix.fit("studies/b8.fa", given, model="LG+G4", threads=1)
    assert (result.log_likelihood, result.n_parameters) == (plain.log_likelihood, plain.n_parameters)
    assert result.tree_length == pytest.approx(plain.tree_length)
    support = result.support
    for values, trees in (
        (support.bootstrap, support.bootstrap_trees),
        (support.fast_bootstrap, support.fast_bootstrap_trees),
    ):
        assert by_split(result.tree, values) == pytest.approx(proportions(plain.tree.splits(), trees))
    assert by_split(result.tree, support.fast_bootstrap)[frozenset("CG")] < 0.05
    assert result.better_log_likelihood == pytest.approx(BEST, abs=0.002)
    assert "found another whose log-likelihood is higher" in output.err and "Better tree" in output.out
    monkeypatch.setattr(supports, "search_tree", None)
    faults(f"{command} -B 120")
    assert record("x")["better_tree"] == result.better_tree.newick()


def test_fit_tells_of_no_better_tree_if_that_only_resolves_a_polytomy(faults):
    faults(f"fit {B8} -m LG --tree '(A,B,C,D,E,F,G,H);' -B 100 --effort fast --no-report -o x")
    assert "better_tree" not in record("x") and set(record("x")["support"]["fast_bootstrap"]) == {None}


def test_a_forced_branch_is_marked_and_gets_no_bootstrap_support(faults):
    command, pair = f"{INFER} --constraint studies/con2.nwk -o x", TAXA - set("AE")
    assert "1 of 5 inner ones, by the constraint: ('A', 'E')" in faults(command).out
    assert record("x")["log_likelihood"] == pytest.approx(CONSTRAINED, abs=0.002) and "support" not in record("x")
    assert record("x")["constraint"] == "((A,E),B,C,D,F,G,H);"
    assert Path("x.tree.svg").read_text().count("Forced by the constraint") == 1
    faults(f"{command} --alrt 100 --bootstrap 3 -B 100")
    result, stored = mlmix.load("x"), record("x")
    assert {split for split, forced in by_split(result.tree, result.forced).items() if forced} == {pair}
    assert [x is None for x in stored["forced"]] == [x is None for x in stored["support"]["sh_alrt"]]
    for name in "bootstrap", "transfer", "fast_bootstrap", "fast_transfer":
        assert [split for split, x in by_split(result.tree, stored["support"][name]).items() if x is None] == [pair]
        assert [split for split, label in labels_in(f"x.{name}.tree").items() if not label] == [pair]
    assert labels_in("x.tree")[pair].split("/")[2:] == ["forced"] * 4 and labels_in("x.sh_alrt.tree")[pair] == "0"
    assert labels_in("x.consensus.tree")[pair] == ""
    assert all(pair in tree.splits() for tree in read_trees("x.boottrees") + read_trees("x.fastboot.trees"))
    page = Path("x.html").read_text()
    assert "0/forced/forced<" in page and "topological constraint on all the taxa" in page
    assert "other input (constraint)" in faults(f"{INFER} -o x", status=2).err


def test_with_absent_taxa_a_forced_branch_keeps_its_numbers(faults):
    options = {"model": "LG", "effort": "fast", "seed": 1, "threads": 1}
    result = mlmix.infer("studies/b8.fa", constraint="((A,E),B,F);", bootstrap=4, fast_bootstrap=100, **options)
    assert result.forced.any() and result.constraint.n_tips == 4 and "forced" not in result.tree.newick()
    assert np.isfinite([result.support.bootstrap[result.forced], result.support.fast_bootstrap[result.forced]]).all()
    for tree in result.tree, *result.support.bootstrap_trees, *result.support.fast_bootstrap_trees:
        assert any(split & set("ABEF") == set("BF") for split in tree.splits())


@pytest.mark.parametrize(
    "options", ["-m auto --candidates JTT,LG+G2", "-m C10+G1 --pmsf --bootstrap 1", f"-m LG --start '{POOR}'"]
)
def test_every_search_obeys_the_constraint(faults, monkeypatch, options):
    found, search = [], infer.search_tree
    for owner in infer, tasks, bootstrap:
        monkeypatch.setattr(owner, "search_tree", lambda *a, **k: found.append(search(*a, **k)) or found[-1])
    faults(f"infer {B8} {options} --constraint studies/con2.nwk --effort fast --no-report")
    assert len(found) == (1 if "--start" in options else 3)
    assert all(TAXA - set("AE") in estimate.tree.splits() for estimate in found)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("infer -B 99", "-B (--fast-bootstrap) is 99"),
        ("infer --constraint '((A,Z),B,C);'", "'Z'"),
        (f"infer --constraint '((A,B),C,E);' --start '{POOR}'", "conflicts with the constraint"),
        (f"fit --tree '{POOR}' --fixed -B 100", "-B compares optimised trees"),
        (f"fit --tree '{POOR}' --fixed --bootstrap 5", "--bootstrap compares optimised trees"),
        (f"fit --tree '{POOR}' --alrt 100 --effort fast", "--effort serves only -B and --bootstrap"),
        (f"fit --tree '{POOR}' --scheduler tcp://127.0.0.1:1", "--scheduler serves only -B and --bootstrap"),
    ],
)
def test_refusals(faults, command, message):
    assert message in faults(f"{command} studies/b8.fa -o x", status=2).err
    assert not files_of("x")
