"""The root, the names and the gaps of ancestors, and the trees that carry one measure of support."""

import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import reference
from Bio import Phylo
from commands import record
from conftest import make_case
from faults import BASE, FAULTS, has_likelihood
from scipy.linalg import expm

import mlmix
from mlmix import Alignment
from mlmix.data.alphabet import MISSING
from mlmix.data.ancestral_gaps import ancestral_gaps
from mlmix.data.newick import parse_newick
from mlmix.likelihood.binary_tree import from_binary
from mlmix.likelihood.sites import node_states
from mlmix.models.strings import parse_model
from mlmix.run.resources import MB

ROOTED = (FAULTS / "rooted_named.nwk").read_text()
NAMES = "AncAB", "AncCD", "AncIn", "AncOut", "Root"
ALIGNMENT = mlmix.read_alignment(FAULTS / "base.fa")


def ancestors_on(text, fixed=True, **options):
    return mlmix.fit(ALIGNMENT, parse_newick(text), model="LG", fixed=fixed, threads=1, **options).ancestors()


def relabelled(*labels):
    text = ROOTED
    for name, label in zip(NAMES, labels, strict=True):
        text = text.replace(f"){name}", f"){label}")
    return text


def length_above(tree, name):
    return tree.lengths[tree.labels.index(name)]


def test_a_rooted_tree_keeps_its_root_and_names(faults):
    faults("fit base.fa --tree rooted_named.nwk -m LG --fixed --ancestral -o x --no-report")
    faults("fit base.fa --tree base.nwk -m LG --fixed -o y --no-report")
    assert Path("x.ancestral.tree").read_text().strip() == ROOTED.strip()
    assert mlmix.read_alignment("x.ancestral.fasta").names == mlmix.read_alignment("x.ancestral.gapped.fasta").names
    assert mlmix.read_alignment("x.ancestral.fasta").names == NAMES
    assert has_likelihood("x", BASE) and record("x")["n_parameters"] == record("y")["n_parameters"]
    assert Path("x.tree").read_text() == Path("y.tree").read_text()


def test_the_root_has_the_probabilities_of_a_plain_pruning():
    tree, model = parse_newick(ROOTED), parse_model("LG")
    frequencies = model.profiles[0]
    rates = reference.rate_matrix(model.exchangeabilities.ravel(), frequencies)
    rates /= -frequencies @ np.diag(rates)
    partials = np.ones((len(tree.labels), ALIGNMENT.n_sites, 20))
    for node, parent in enumerate(tree.parents[:-1]):
        if tree.is_tip[node]:
            codes = ALIGNMENT.codes[ALIGNMENT.names.index(tree.labels[node])]
            partials[node] = (codes[:, None] == np.arange(20)) | (codes[:, None] == MISSING)
        partials[parent] *= partials[node] @ expm(rates * tree.lengths[node]).T
    joint = partials[-1] * frequencies
    assert np.log(joint.sum(axis=1)).sum() == pytest.approx(BASE, abs=1e-4)
    np.testing.assert_allclose(ancestors_on(ROOTED).probabilities[-1], joint / joint.sum(axis=1)[:, None], atol=1e-6)


def test_the_branches_at_the_root_share_their_fitted_length_as_they_were_given():
    result = mlmix.fit(ALIGNMENT, parse_newick(ROOTED), model="LG", threads=1)
    tree = result.ancestors().tree
    assert tree.length == pytest.approx(result.tree_length) != parse_newick(ROOTED).length
    assert length_above(tree, "AncOut") == pytest.approx(4 * length_above(tree, "AncIn"))
    halved = ancestors_on(ROOTED.replace("AncIn:0.02", "AncIn"), fixed=False).tree
    assert length_above(halved, "AncOut") == length_above(halved, "AncIn") > 0


@pytest.mark.parametrize(
    "labels",
    [
        ["", "", "", "", ""],
        ["95", "0.98", "80.5/0.99/100", "1e-3", "-/100"],
        ["same", "same", "Zeta_six", "'[q1=0.9;q2=0.1]'", "#1"],
    ],
)
def test_nodes_without_names_keep_the_numbers_of_the_unrooted_tree(labels):
    unrooted, rooted = ancestors_on((FAULTS / "base.nwk").read_text()), ancestors_on(relabelled(*labels))
    assert unrooted.names == ("Node1", "Node2", "Node3", "Node4") and rooted.names[-1] == "Node5"
    order = [rooted.names.index(name) for name in unrooted.names]
    np.testing.assert_allclose(rooted.probabilities[order], unrooted.probabilities, atol=1e-6)


def test_numbers_give_way_to_names():
    assert ancestors_on(relabelled("", "Node5", "", "", "")).names == ("Node_4", "Node5", "Node_3", "Node_2", "Node_5")


def test_names_stay_with_their_nodes_under_another_root():
    given, rerooted = ancestors_on(ROOTED), ancestors_on(ROOTED, outgroup="Beta_two")
    assert set(rerooted.names) == {*NAMES[:4], "Node5"} and rerooted.names[-1] == "Node5"
    order = [rerooted.names.index(name) for name in NAMES[:4]]
    np.testing.assert_allclose(rerooted.probabilities[order], given.probabilities[:4], atol=1e-6)
    assert ancestors_on(ROOTED, outgroup="Epsilon_five,Zeta_six").names[-1] == "Root"


def test_nodes_with_one_child_are_ancestors_too():
    text = "(" + ROOTED.strip()[:-1].replace("Beta_two:0.2", "(Beta_two:0.05)Fossil:0.15") + ":0.3)Stem;"
    ancestors = ancestors_on(text)
    assert ancestors.tree.newick() == text and ancestors.names == ("Fossil", *NAMES, "Stem")
    np.testing.assert_allclose(ancestors.probabilities[1:-1], ancestors_on(ROOTED).probabilities, atol=1e-6)


def test_names_stay_text_in_the_table(faults):
    Path("odd.nwk").write_text(relabelled("'=A1'", "'two\twords'", "", "", ""))
    faults("fit base.fa --tree odd.nwk -m LG --fixed --ancestral -o x --no-report")
    with open("x.ancestral.tsv", newline="") as file:
        rows = list(csv.reader(file, delimiter="\t"))
    assert {len(row) for row in rows} == {23} and [rows[1][0], rows[71][0]] == ["'=A1", "two\twords"]


def test_one_tips_insertion_is_a_gap_in_every_ancestor(faults):
    faults("fit insertion.fa --tree base.nwk -m LG --ancestral -o x --no-report")
    full, gapped = (mlmix.read_alignment(f"x.ancestral{kind}.fasta").sequences for kind in ("", ".gapped"))
    assert len(full) == 4 and not any("-" in row for row in full.values())
    assert gapped == {name: row[:20] + "-" * 10 + row[30:] for name, row in full.items()}
    assert mlmix.fit("insertion.fa", "base.nwk", model="LG").ancestors().gapped_alignment.sequences == gapped


@pytest.mark.parametrize(
    "text",
    [
        ROOTED,
        "((a:1,b:1,c:1,d:1):1,((e:1):2,f:1):1,g:0);",
        "((a:1,b:1):1,(c:1,d:1):1);",
        "(a:3,(b:1,c:2):0);",
        "(a:.05,(b:.2,((c:.15,d:.1):.07,(e:.3,f:.1):.1):.05):.05);",
    ],
)
def test_gaps_are_the_best_of_all_assignments(text):
    tree = parse_newick(text)
    columns = np.array(list(itertools.product([False, True], repeat=tree.n_tips)))
    found = ancestral_gaps(tree, Alignment(tree.tip_names[::-1], (MISSING * columns.T[::-1]).astype(np.uint8)))

    def score(tips, inner):
        states = np.empty(len(tree.labels), dtype=bool)
        states[tree.is_tip], states[~tree.is_tip] = tips, inner
        changed = states[:-1] != states[tree.parents[:-1]]
        return changed.sum(), -round(tree.lengths[:-1][changed].sum(), 6), sum(inner)

    for tips, inner in zip(columns, found.T, strict=True):
        best = min(score(tips, each) for each in itertools.product([False, True], repeat=len(inner)))
        assert score(tips, inner) == best


def test_the_number_of_nodes_in_a_sweep_changes_nothing():
    case = make_case("LG+I{0.1}+G4{0.7}", n_taxa=9, n_sites=50)
    tree = from_binary(case.tree, case.names)
    one, three = (
        [by_pattern[patterns] for by_pattern, patterns in node_states(case.dataset(), case.model, tree, at_once)]
        for at_once in (1, 3)
    )
    np.testing.assert_array_equal(one, three)


def test_a_tight_cap_streams_ancestors_one_at_a_time(run, monkeypatch):
    case = make_case("LG", n_taxa=40, n_sites=50_000)
    Path("a.fasta").write_text(case.alignment.fasta())
    Path("a.tree").write_text(from_binary(case.tree, case.names).newick())
    monkeypatch.setattr("mlmix.run.budget.resident_memory", lambda peak=False: 100 * MB)
    forecast = "fit a.fasta --tree a.tree -m LG --fixed --ancestral --no-report --threads 1 --dry-run"
    # The probabilities of all ancestors would take 145 MB.
    free, capped = (int(run(f"{forecast} {cap}").out.split()[-3]) for cap in ("", "--memory 150M"))
    assert capped <= 150 < 200 < free


def test_ancestral_files_are_written_again_together(faults):
    command = "fit base.fa --tree rooted_named.nwk -m LG --fixed --ancestral -o x --no-report"
    faults(command)
    files = {path: path.read_text() for path in Path().glob("x.ancestral.*")}
    Path("x.ancestral.gapped.fasta").unlink()
    Path("x.ancestral.tree").write_text("of an earlier version")
    faults(command)
    assert len(files) == 4 and files == {path: path.read_text() for path in files}


def test_each_support_has_a_tree_of_plain_numbers(faults):
    faults("infer base.fa -m LG --effort fast --alrt 200 --bootstrap 4 --threads 1 -o x --no-report")
    stored = json.loads(Path("x.json").read_text())
    assert set(stored["support"]) == {"sh_alrt", "abayes", "bootstrap", "transfer", "bootstrap_trees", "consensus"}
    for key, scale in {"sh_alrt": 100, "abayes": 1, "bootstrap": 100, "transfer": 100}.items():
        clades = Phylo.read(f"x.{key}.tree", "newick").find_clades(order="postorder")
        expected = [None if x is None else pytest.approx(scale * x, abs=scale / 1999) for x in stored["support"][key]]
        assert [clade.confidence for clade in clades] == expected and f".{key}.tree" in stored["files"]
        np.testing.assert_array_equal(mlmix.read_tree(f"x.{key}.tree").lengths, mlmix.read_tree("x.tree").lengths)
    faults("infer base.fa -m LG --effort fast -o x --no-report --force")
    assert not list(Path().glob("x.*.tree"))
