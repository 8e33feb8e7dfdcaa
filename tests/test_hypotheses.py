"""`test-trees --constraints`, the names of trees, and the report on tests of trees."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from Bio import Phylo
from commands import job_of, record
from faults import FAULTS
from test_constraints import obeys
from test_promises import RELEASES, lay_out, stored
from test_report import NAMES, Page

import mlmix
from mlmix.data.newick import parse_newick
from mlmix.data.sources import as_named_trees
from mlmix.errors import InputError
from mlmix.jobs.base.job import Context
from mlmix.jobs.compare_trees import CompareTreesJob
from mlmix.jobs.trees import tasks
from mlmix.report.tree_tests_page import n_deciding_sites
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.checkpoint_file import read_checkpoint, write_checkpoint
from mlmix.run.progress import silent
from mlmix.run.record import Request
from mlmix.search.constraint import Constraint

B8 = FAULTS / "studies" / "b8.fa"
BEST, UNDER_AE = -1651.9356, -1668.5377  # IQ-TREE's
TRUTH = "((A,B),(C,D),((E,F),(G,H)));"
HYPOTHESES = {"A with E": "((A,E),B,C,D,F,G,H);", "true": "((A,B),C,D);", "partial": "((A,H),(B,G),C);"}
COMMAND = "test-trees studies/b8.fa --constraints h.nwk -m LG+G4 --replicates 1000 --seed 1 --threads 1 -o x"
QUICK = {"model": "LG+G4", "effort": "fast", "replicates": 1000, "seed": 1, "threads": 1}


@pytest.fixture
def run(run):
    Path("studies").symlink_to(B8.parent)
    Path("h.nwk").write_text("".join(f"{name} = {tree}\n" for name, tree in HYPOTHESES.items()))
    return run


@pytest.fixture
def searches(monkeypatch):
    """The options of each search that is made."""
    made, search = [], tasks.search_tree
    monkeypatch.setattr(tasks, "search_tree", lambda *given, **more: made.append(more) or search(*given, **more))
    return made


def rows_of(result):
    return result._record()["trees"]


def is_under(tree, text):
    return obeys(tree, Constraint(parse_newick(text), "ABCDEFGH"))


def test_one_command_searches_without_a_constraint_and_under_each_and_tests_the_trees(run, searches):
    Path("given.nwk").write_text(TRUTH)
    summary = run(f"{COMMAND} --trees given.nwk").out
    rows = record("x")["trees"]
    assert [row["name"] for row in rows] == ["unconstrained", *HYPOTHESES, "given tree 1"]
    assert [row["origin"] for row in rows] == ["unconstrained", *["constrained"] * 3, "given"]
    assert [row["log_likelihood"] for row in rows[:3]] == pytest.approx([BEST, UNDER_AE, BEST], abs=0.002)
    assert [row["same_as"] for row in rows] == [None, None, 1, None, 1]
    assert all(
        is_under(parse_newick(row["tree"]), text) for row, text in zip(rows[1:4], HYPOTHESES.values(), strict=True)
    )
    assert len(searches) == 3  # the best tree obeys one constraint
    assert rows[0]["tree"] == mlmix.infer(B8, model="LG+G4", seed=1, threads=1).tree.newick()
    assert "2 A with E" in summary and "not valid" in summary

    again = mlmix.compare_trees(B8, [row["tree"] for row in rows], model="LG+G4", replicates=1000, seed=1, threads=1)
    for key in "log_likelihood", "p_kh", "p_sh", "p_au":
        assert [getattr(each, key) for each in again.trees] == pytest.approx([row[key] for row in rows], abs=0.01)
    assert rows_of(mlmix.load("x")) == rows


@pytest.mark.parametrize("rescuer", [{"constraints": ["((A,E),B,C);", "((A,H),B,C);"]}, {"trees": [TRUTH]}])
def test_a_poor_unconstrained_search_goes_on_from_a_better_tree(monkeypatch, rescuer):
    trap, search = Constraint(parse_newick("(((A,E),(B,H)),(C,F),(D,G));"), "ABCDEFGH"), tasks.search_tree

    def trapped_at_first(*given, **more):
        return search(*given, **more | ({} if more["start"] else {"constraint": trap}))

    monkeypatch.setattr(tasks, "search_tree", trapped_at_first)
    # The trapped tree obeys the last constraint and the best tree does not, so that search is needed only later.
    options = rescuer | {"constraints": [*rescuer.get("constraints", []), HYPOTHESES["A with E"]]}
    trees = [each for each in mlmix.compare_trees(B8, **options, **QUICK).trees if each.origin != "given"]
    assert [trees[0].log_likelihood, trees[-1].log_likelihood] == pytest.approx([BEST, UNDER_AE], abs=0.002)


def test_a_poor_constrained_search_goes_on_from_a_better_tree_that_obeys(monkeypatch):
    trap, search = Constraint(parse_newick("(((A,E),(B,H)),(C,F),(D,G));"), "ABCDEFGH"), tasks.search_tree

    def trapped_at_first(*given, **more):
        is_first = more["constraint"] and more["constraint"].violation(more["start"])
        return search(*given, **more | ({"constraint": trap} if is_first else {}))

    monkeypatch.setattr(tasks, "search_tree", trapped_at_first)
    found = mlmix.compare_trees(B8, "((A,E),B,(C,D),F,G,H);", constraints=HYPOTHESES["A with E"], **QUICK)
    assert found.trees[1].log_likelihood == pytest.approx(UNDER_AE, abs=0.002)


def test_a_constraint_that_is_given_twice_is_searched_once(searches):
    found = mlmix.compare_trees(B8, constraints="((A,E),B,C);((C,B),(E,A));", **QUICK).trees
    assert len(searches) == 2 and found[2].same_as == 2 and found[2].name == "constraint 2"


@pytest.mark.parametrize(
    "options",
    [
        {"model": "EX2", "site_labels": [1, 2] * 75},
        {"model": "LG+G2", "sitefreq": np.random.default_rng(1).dirichlet(np.full(20, 5), 150)},
        {"model": "C10+F+G1", "fit_weights": True},
    ],
)
def test_every_kind_of_model_is_searched_and_reported(run, options):
    found = mlmix.compare_trees(B8, constraints=HYPOTHESES["A with E"], prefix="x", **QUICK | options).trees[1]
    assert is_under(found.tree, HYPOTHESES["A with E"])
    assert found.log_likelihood == pytest.approx(mlmix.fit(B8, found.tree, **options).log_likelihood, abs=0.02)
    assert "against the best" in Page("x.html").check()


def test_processes_and_resuming_from_any_point_change_no_result(tmp_path, searches):
    options = QUICK | {"constraints": HYPOTHESES, "trees": [TRUTH]}
    job, points = job_of(CompareTreesJob, mlmix.compare_trees, alignment=B8, **options), []
    root = Checkpoint(None, lambda: points.append(root.snapshot()))
    expected = rows_of(job.run(job.plan(), Context(1, silent, root)))
    for index in np.linspace(0, len(points) - 1, 7).astype(int):
        searches.clear()
        write_checkpoint(tmp_path / "x", Request("test-trees", "LG", 1, {}, {}).record(1, {"files": []}), points[index])
        resumed = Checkpoint(read_checkpoint(tmp_path / "x")[1], lambda: None)
        assert rows_of(job.run(job.plan(), Context(1, silent, resumed))) == expected
    assert not searches
    plan = job.plan()
    two = plan._replace(pool=replace(plan.pool, threads=2, processes=2))
    assert rows_of(job.run(two, Context(1, silent))) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("--constraints h.nwk", ""), "nothing to test"),
        (("--constraints h.nwk", "--trees two.nwk --effort fast"), "--effort has no use"),
        (("h.nwk", "unknown.nwk"), "unknown.nwk, tree 2: the tree names 'Z', which the alignment lacks"),
        (("h.nwk", "studies/b8.fa"), "a Newick tree starts with '('"),
    ],
)
def test_refusals(run, change, message):
    Path("two.nwk").write_text(TRUTH * 2)
    Path("unknown.nwk").write_text("((A,B),C,D);((A,Z),C,D);")
    assert message in run(COMMAND.replace(*change), status=2).err
    with pytest.raises(InputError, match="no constraint"):
        mlmix.compare_trees(B8, constraints=[])


def test_another_constraint_or_effort_is_another_run_and_new_names_are_not_lost(run):
    run(f"{COMMAND} --effort fast")
    assert "--effort" in run(COMMAND, status=2).err
    before, text = record("x")["trees"], Path("h.nwk").read_text()
    Path("h.nwk").write_text(text.replace("(A,E)", "(E:1,A:1)"))
    assert "already finished" in run(f"{COMMAND} --effort fast").err
    Path("h.nwk").write_text(text.replace("(A,E),B", "(A,B),E"))
    assert "other input (constraints)" in run(f"{COMMAND} --effort fast", status=2).err
    Path("h.nwk").write_text(text.replace("partial", "renamed"))
    run(f"{COMMAND} --effort fast")
    assert record("x")["trees"] == [*before[:3], before[3] | {"name": "renamed"}]
    assert all("renamed" in Path(f"x.{suffix}").read_text() for suffix in ("tsv", "html"))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("H 1 = (a,b,c);\nH2\t(a,b,c);\nH3: (a,b,c);\n'it''s (4)' = (a,b,c);", ["H 1", "H2", "H3", "it's (4)"]),
        ("A title\n\n>first\n(a,b,c);\n# second\n(a,b,c);\n(a,b,c);", ["first", "second", ""]),
        ("[one] (a,b,c);[two][&U](a,b,c);[&R] (a,b,c);[0.5](a,b,c);[a note]\n(a,b,c);", ["one", "two", "", "", ""]),
        ("(a,b,c)x;(a,b,c)'y z':0;(a,b,c)Root;(a,b,c)Root;(a,b,c)90/1;", ["x", "y z", "", "", ""]),
        (
            "#NEXUS\nbegin trees; tree * one = (a,b,c); tree 'a = b' [&lnP=-1] = [&U] (a,b,c); tree c_d=(a,b,c); end;",
            ["one", "a = b", "c_d"],
        ),
    ],
)
def test_the_names_of_trees_are_read(tmp_path, text, names):
    (tmp_path / "x").write_text(text)
    found = as_named_trees(tmp_path / "x", "trees")
    assert [each.name for each in found] == names and all(each.tree.tip_names == tuple("abc") for each in found)


def test_objects_and_mappings_give_their_names(tmp_path):
    (path := tmp_path / "x").write_text("(a,b,c);")
    tree = Phylo.read(io.StringIO("(a,b,c);"), "newick")
    tree.name = "from Biopython"
    sources = [[tree, path, tree.root], tree, parse_newick("(a,b,c);"), {"my\tname": path}]
    names = [[each.name for each in as_named_trees(source, "trees")] for source in sources]
    assert names == [["from Biopython", "", ""], ["from Biopython"], [""], ["my name"]]


def test_the_report_names_the_groups_that_differ_and_the_sites_that_decide(run):
    run(f"{COMMAND} --effort fast --site-lnl")
    page = Page("x.html")
    text = " ".join(page.check().split())
    sites = np.loadtxt("x.sitelh", skiprows=1, usecols=range(1, 151))
    differences = sites[0] - sites[1]
    n_deciding = next(n for n in range(151) if np.sort(differences)[: 150 - n].sum() <= 0)
    n_for, n_against = np.count_nonzero(differences > 0.001), np.count_nonzero(differences < -0.001)
    assert f"favoured at {n_for} of the sites, and tree 2 at {n_against}." in text
    assert f"lead of {differences.sum():.2f} is gone without the {n_deciding} sites" in text
    assert f"{differences.argmax() + 1} tree 1 {differences.max():.3f}" in text
    groups = text.partition("Groups only in tree 2")[2].partition("Each group")[0]
    assert groups.index("(A, B)") < groups.index("(A, E)") and "Tree 3," not in text
    assert "KH test is not valid" in text and "each of 3 topological constraints" in text and "Shimodaira 2002" in text

    written = Path("x.html").read_text()
    Path("x.html").unlink()
    run(f"{COMMAND} --effort fast --no-report")
    assert not Path("x.html").exists()
    run(f"{COMMAND} --effort fast")
    assert Path("x.html").read_text() == written


def test_the_deciding_sites_are_the_fewest_that_undo_the_lead():
    cases = [3, 1, -2], [1, 1, 1, -0.5], [0.1, 0.2, 0], [-1, 1], [0, 0]
    assert [n_deciding_sites(np.array(case)) for case in cases] == [1, 3, 2, 0, 0]


def test_names_stay_text(run):
    rows = dict(zip(NAMES, mlmix.read_alignment("small.fasta").sequences.values(), strict=True))
    shapes = (0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)
    trees = [parse_newick("((0,1),2,3);") for _ in shapes]
    for index, (tree, shape) in enumerate(zip(trees, shapes, strict=True)):
        trees[index] = replace(tree, labels=tuple(label and NAMES[shape[int(label)]] for label in tree.labels))
    mlmix.compare_trees(
        rows, constraints=dict(zip([NAMES[0], NAMES[3], "=1+1"], trees, strict=True)), prefix="x", **QUICK
    )
    assert NAMES[0] in Page("x.html").check() and "\t'=1+1\t" in Path("x.tsv").read_text()


def test_trees_that_are_all_alike_have_a_report(run):
    mlmix.compare_trees(B8, [TRUTH, TRUTH], model="LG", replicates=1000, prefix="x", threads=1)
    assert "cannot tell the other trees from this one" in Page("x.html").check()


def test_a_run_of_the_first_release_gains_its_report(run):
    lay_out(RELEASES[0], "trees", "finished")
    assert ".html" not in record("trees")["files"]
    assert "already finished" in run(f"{stored(RELEASES[0], 'runs')['trees']} -o trees").err
    assert ".html" in record("trees")["files"] and "2 given trees were compared" in Page("trees.html").check()
    assert [each.name for each in mlmix.load("trees").trees] == ["tree 1", "tree 2"]
