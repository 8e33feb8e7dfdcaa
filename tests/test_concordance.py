"""Concordance factors against their plain definitions."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import plain_concordance
import pytest
import reference
from commands import record
from conftest import make_case
from numpy.testing import assert_allclose

import mlmix
from mlmix._native.topology import Topology
from mlmix.compare import concordance
from mlmix.data.alphabet import MISSING
from mlmix.data.newick import parse_newick
from mlmix.data.pruning import pruned
from mlmix.data.rooting import root_at_midpoint
from mlmix.likelihood.binary_tree import BinaryTree, from_binary

pytestmark = pytest.mark.filterwarnings("ignore::mlmix.InputWarning")


def by_taxa(prefix, *keys):
    return {"".join(each["taxa"]): tuple(each[key] for key in keys) for each in record(prefix)["branches"]}


@pytest.mark.parametrize("tree", ["sp", "spr"])
def test_gene_trees_with_missing_taxa_on_a_rooted_or_unrooted_tree(faults, tree):
    faults(f"concordance --tree studies/{tree}.nwk --genes studies/gt.nwk")
    found = by_taxa(f"{tree}.concordance", "gcf", "gdf1", "gdf2", "n_decisive", "scf")
    assert found == {"AB": (0.5, 0.5, 0, 2, None), "ABC": (1, 0, 0, 3, None), "EF": (1, 0, 0, 4, None)}
    assert "((A,B)50,C" in Path(f"{tree}.concordance.tree").read_text()


def test_a_polytomy_has_a_gene_factor_but_no_alternatives(faults):
    faults("concordance --tree studies/spp.nwk --genes studies/gt.nwk -o x")
    assert by_taxa("x", "gcf", "gdf1", "n_decisive") == {"AB": (2 / 3, None, 3), "EF": (1, None, 4)}


def test_gene_factors_are_counts_of_splits():
    rng, names = np.random.default_rng(1), [f"t{n}" for n in range(7)]

    def random_tree(collapsed=0.0):
        binary = BinaryTree(Topology(reference.random_edges(7, rng)), rng.random(11))
        return from_binary(binary, names, binary.is_inner & (rng.random(11) < collapsed))

    genes = [pruned(random_tree(0.2), rng.choice(names, rng.integers(3, 8), replace=False)) for _ in range(300)]
    for species in random_tree(), root_at_midpoint(random_tree()):
        expected, found = plain_concordance.gene_counts(species, genes), mlmix.concordance(tree=species, genes=genes)
        assert len(found.branches) == 4 and min(map(min, expected.values())) > 0
        for each in found.branches:
            shares = np.array([each.gcf, each.gdf1, each.gdf2, each.gcf + each.gdf1 + each.gdf2 + each.gdfp])
            assert_allclose(shares * each.n_decisive, expected[each.taxa])


def assert_site_factors(found, expected):
    assert {each.taxa for each in found.branches} == expected.keys()
    for each in found.branches:
        counts = expected[each.taxa]
        assert each.scf == pytest.approx(counts[0] / counts.sum(), abs=1e-5)
        if each.quartet:
            assert_allclose(np.multiply([each.sdf1, each.sdf2], each.n_informative), counts[1:], rtol=1e-4)


@pytest.mark.parametrize("text", ["LG", "UL3+I{0.2}+G2{0.6}", "C10+G2{1}"])
@pytest.mark.parametrize("shape", ["binary", "rooted", "polytomies"])
def test_site_factors_are_expected_counts(text, shape, simd, monkeypatch):
    monkeypatch.setattr(concordance, "CELLS_AT_ONCE", 600)
    case = make_case("LG+G4", n_taxa=9, n_sites=50)
    codes = case.codes.copy()
    codes[:5, :15] = MISSING
    case = replace(case, codes=codes)
    collapsed = case.tree.is_inner & (np.cumsum(case.tree.is_inner) % 3 == 1) & (shape == "polytomies")
    tree = from_binary(case.tree, case.names, collapsed)
    tree = root_at_midpoint(tree) if shape == "rooted" else tree
    found = mlmix.concordance(case.alignment, tree, model=text, fixed=True, threads=2)
    assert all(each.quartet for each in found.branches) == (shape != "polytomies")
    assert_site_factors(found, plain_concordance.site_counts(case.alignment, tree, text))


def test_subtrees_too_unlikely_for_float_are_scaled():
    case = make_case("LG+G4", n_taxa=120, n_sites=12)
    tree, text = from_binary(case.tree, case.names), "LG+I{0.1}+G4{0.3}"
    found = mlmix.concordance(case.alignment, tree, model=text, fixed=True)
    assert case.expected.sites.min() < -120
    assert_site_factors(found, plain_concordance.site_counts(case.alignment, tree, text))


def test_each_partition_has_its_own_model_and_rate(run):
    case = make_case("LG+G4", n_sites=60, awkward=False)
    tree = from_binary(case.tree, case.names)
    Path("p").write_text(
        "begin sets; charset a=1-20; charset b=21-60; charpartition p = LG+G1:a{2}, EX2+G1:b{0.5}; end;"
    )
    found = mlmix.concordance(case.alignment, tree, model=None, partitions="p", fixed=True)
    first, second = (
        plain_concordance.site_counts(mlmix.Alignment(case.names, case.codes[:, sites]), tree, text, rate)
        for sites, text, rate in ((slice(20), "LG", 2), (slice(20, 60), "EX2", 0.5))
    )
    assert_site_factors(found, {side: counts + second[side] for side, counts in first.items()})


def test_sites_from_a_star_tree_give_a_third(trial):
    star = "(" + ",".join(f"{name}:0.3" for name in "ABCDEF") + ");"
    data = mlmix.simulate(star, model="LG+G4{1}", sites=trial.size(20_000), seed=trial.seed()).alignment
    found = mlmix.concordance(data, "((A,B),(C,D),(E,F));", model="LG+G4")
    trial.expect("a third", [abs(each.scf - 1 / 3) < 0.05 for each in found.branches])


def test_both_factors_are_added_to_the_trees_labels(faults):
    Path("species").write_text(newick := "(('A',B)95/1,(C,D)<b>,((E,F),(G,H)));")
    Path("trees").write_text(f"{newick}\n((A,C),(B,D),E);".replace("(A", "(a"))
    assert "another spelling" in faults("concordance studies/b8.fa --tree species --genes trees -m LG").err
    branches = record("b8.concordance")["branches"]
    labels = parse_newick(Path("b8.concordance.tree").read_text()).labels
    assert f"95/1/50/{round(100 * branches[0]['scf'], 1):g}" in labels and branches[0]["label"] == "95/1"
    assert sum(label.startswith("NA/NA/") for label in labels) == 3
    assert ")<b>" not in Path("b8.concordance.html").read_text()
    assert ">50/" in Path("b8.concordance.tree.svg").read_text()


def test_a_branch_that_no_gene_decides_has_no_factor():
    found = mlmix.concordance(tree="((A,B),C,(D,E));", genes="((A,B),C,D);")
    assert [(each.gcf, each.n_decisive) for each in found.branches] == [(1, 1), (None, 0)]
    assert found.tree.newick() == "((A,B)100,C,(D,E)NA);" and "<svg" in found._repr_html_()


def test_other_tips_are_refused_or_pruned(faults):
    Path("trees").write_text("((A,X),B,(C,D));")
    assert "'X', which the species tree lacks" in faults("concordance --tree studies/sp.nwk --genes trees", 2).err
    faults("concordance --tree studies/sp.nwk --genes trees --prune -o x")
    assert by_taxa("x", "gcf")["AB"] == (1,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--tree studies/sp.nwk", "nothing to compare"),
        ("--tree studies/sp.nwk --genes studies/gt.nwk -m LG", "--model serves the site factors"),
        ("--tree studies/sp.nwk --genes base.nwk", "no gene tree has a taxon"),
        ("--tree '(A,B,C,D,E,F);' --genes studies/gt.nwk", "no inner branch"),
        ("studies/b8.fa --tree studies/b8.nwk --fixed", "has no value for alpha"),
        ("studies/b8.fa --tree studies/b8.nwk -m auto", "does not choose a model"),
        ("studies/b8.fa --tree studies/b8.nwk --memory 1M", "more than the cap"),
    ],
)
def test_refusals(faults, options, message):
    Path("base.nwk").write_text("((x,y),z,w);")
    assert message in faults(f"concordance {options} -o x", 2).err and not Path("x.log").exists()
