"""`draw` and `methods` prepare finished runs for a paper, and say only what those runs did."""

import itertools
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import record
from small_runs import TREE, write_inputs

import mlmix
from mlmix import InputError, InputWarning
from mlmix.data.newick import parse_newick
from mlmix.data.renaming import as_renaming
from mlmix.data.rooting import root_on_outgroup
from mlmix.report.methods import Methods
from mlmix.report.paper_figure import latin_runs
from mlmix.report.tree_figure import draw_tree

pytestmark = pytest.mark.filterwarnings("ignore::mlmix.InputWarning")

SVG = "{http://www.w3.org/2000/svg}"
TAXA = frozenset(f"t{n}" for n in range(7))
FIT = "fit gene.fasta -m LG --seed 1 --threads 1"


@pytest.fixture
def fitted(run):
    write_inputs()
    run(f"{FIT} --tree gene.tree --alrt 100 -B 100 -o first")
    return run


def labels_by_split(tree):
    """Plain sets stand for the branches: each is the side without t0."""
    below, found = [], {}
    for node, children in enumerate(tree.children()):
        below.append(frozenset().union(*(below[child] for child in children)) or frozenset([tree.labels[node]]))
        if children and tree.labels[node]:
            found[TAXA - below[node] if "t0" in below[node] else below[node]] = tree.labels[node].split("/")
    return found


def texts_of(svg):
    return {"".join(each.itertext()): each for each in ElementTree.fromstring(svg).iter(f"{SVG}text")}


@pytest.mark.parametrize("outgroup", ["t0", "t5,t6", "t4,t5,t6", "t0,t1,t2,t3", "t3"])
def test_a_new_root_leaves_each_support_with_its_branch(fitted, outgroup):
    fitted(f"draw first --outgroup {outgroup}")
    stored, drawn = mlmix.read_tree("first.tree"), mlmix.read_tree("first.draw.tree")
    assert labels_by_split(drawn) == {side: [x[0], x[2]] for side, x in labels_by_split(stored).items()}
    assert len(labels_by_split(drawn)) == 4 and drawn.length == pytest.approx(stored.length)
    sides = [set(re.findall(r"t\d", each)) for each in _halves(drawn)]
    assert set(outgroup.split(",")) in sides
    assert record("first.draw")["measures"] == ["SH-aLRT", "fast bootstrap"]


def _halves(tree):
    first, _ = tree.children()[-1]
    return " ".join(tree.labels[: first + 1]), " ".join(tree.labels[first + 1 :])


def test_later_runs_add_their_values_and_a_dash_where_they_lack_the_branch(fitted):
    Path("other.tree").write_text("((t0,t2),(t1,t3),(t4,(t5,t6)));")
    fitted(f"{FIT} --tree other.tree --alrt 100 -m WAG -o second")
    fitted("concordance --tree gene.tree --genes rivals.tree -o factors")
    fitted("bayes run gene.fasta -m LG --cycles 12 --seed 1 --threads 1 -o chains")
    drawn = mlmix.draw(["first.tree", "second", "factors.json", "chains"])
    assert drawn.measures == ("SH-aLRT", "fast bootstrap", "SH-aLRT under WAG", "gCF", "posterior probability under LG")
    second, posterior = (labels_by_split(mlmix.read_tree(f"{name}.tree")) for name in ("second", "chains"))
    for side, values in labels_by_split(drawn.tree).items():
        assert values[2] == second.get(side, "-")[0] and values[3] == ("100" if side in second else "50")
        assert (
            values[4] == "-"
            if side not in posterior
            else float(values[4]) == pytest.approx(100 * float(posterior[side][0]), abs=0.06)
        )
    assert sum(values[2] == "-" for values in labels_by_split(drawn.tree).values()) == 2
    assert "A dash marks" in drawn.caption and "An asterisk" in drawn.caption and "A dot" not in drawn.caption
    numbers = sorted(text.split("/")[3] for text in texts_of(drawn.svg) if "/" in text)
    assert numbers == ["*", "*", "50", "50"]


def test_the_outgroup_of_a_run_is_the_default_root(fitted):
    fitted("test-trees gene.fasta --trees rivals.tree -m LG --replicates 1000 --outgroup t5,t6 -o test")
    assert "rooted on t5 and t6" in mlmix.draw("test").caption and "at its midpoint" in mlmix.draw("first").caption


def test_names_clades_and_width_reach_the_figure_as_text(fitted):
    Path("names.csv").write_text('tip,name\nt0,Homo sapiens\nt1,"Mus sp. <K&12>"\nabsent,Nobody\n')
    Path("clades.txt").write_text("Pair: t5, t6\n<b>Three: t4, t5, t6\nLone: t2\nFalse: t0, t3\n")
    said = fitted("draw first --outgroup t4,t5,t6 --rename names.csv --clades clades.txt --italic --width 120").err
    assert "'False' is not a clade of the figure" in said and "'Pair'" not in said and "new name" not in said
    svg = Path("first.draw.svg").read_text()
    assert ElementTree.fromstring(svg).get("width") == "120mm"
    texts = texts_of(svg)
    assert [(span.text, span.get("font-style")) for span in texts["Mus sp. <K&12>"]] == [
        ("Mus ", "italic"),
        ("sp. <K&12>", None),
    ]
    x, y = ({name: float(each.get(axis)) for name, each in texts.items()} for axis in "xy")
    assert y["Pair"] == pytest.approx((y["t5"] + y["t6"]) / 2) and y["Lone"] == pytest.approx(y["t2"])
    assert max(x["t5"], x["t6"]) < x["Pair"] < x["<b>Three"] < 120 * 4
    assert "Homo sapiens" in mlmix.read_tree("first.draw.tree").tip_names
    assert "<b>" not in Path("first.draw.html").read_text()
    assert svg.count('stroke-dasharray="3 2"') == 2 and "A dashed bar" in record("first.draw")["caption"]


def test_two_taxa_can_stand_for_their_whole_clade(fitted):
    whole, brief = {"Three": ["t4", "t5", "t6"]}, {"Three": ["t4", "t6"]}
    completed = mlmix.draw("first", outgroup="t0", clades=brief, complete_clades=True)
    assert completed.svg == mlmix.draw("first", outgroup="t0", clades=whole).svg
    assert completed.svg != mlmix.draw("first", outgroup="t0", clades=brief).svg


def test_a_cladogram_has_level_tips_and_no_scale(fitted):
    Path("bare.nwk").write_text(re.sub(r":[\d.]+", "", TREE))
    fitted("concordance --tree bare.nwk --genes rivals.tree -o bare")
    for drawn in mlmix.draw("first", cladogram=True), mlmix.draw("bare"):
        texts = texts_of(drawn.svg)
        assert len({texts[name].get("x") for name in TAXA}) == 1 and "not to scale" in drawn.caption
        assert not any("site" in text or "unit" in text for text in texts)
    assert np.isnan(drawn.tree.lengths).all()


def test_a_figure_is_drawn_again_unasked_but_no_other_run_is_replaced(fitted):
    fitted("draw first --outgroup t0")
    assert "rooted on t5 and t6" in fitted("draw first --outgroup t5,t6").out
    fitted("inspect gene.fasta -o look")
    assert "holds results of `mlmix inspect`" in fitted("draw first -o look", 2).err
    assert "would replace an input" in fitted("draw first -o first --force", 2).err
    assert "`mlmix draw first --outgroup A,B`" in fitted(f"{FIT} --tree gene.tree --outgroup t0 -o first", 2).err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent", "There is no absent.json"),
        ("look", "has no tree to draw"),
        ("loci", "many gene trees"),
        ("first small", "have different taxa"),
        ("first plain", "plain has no supports"),
        ("first --width 5", "--width is 5"),
        ("first --outgroup nobody", "'nobody'"),
        ("first --rename gene.tree", "renames none of the taxa"),
    ],
)
def test_draw_names_what_it_cannot_use(fitted, arguments, cause):
    needed = {
        "look": "inspect gene.fasta",
        "loci": "infer genes -m LG --effort fast --threads 1",
        "small": "fit small.fasta --tree given.tree -m LG",
        "plain": f"{FIT} --tree gene.tree",
    }
    if (last := arguments.split()[-1]) in needed:
        fitted(f"{needed[last]} -o {last}")
    assert cause in fitted(f"draw {arguments}", 2).err and not list(Path().glob("*.draw.*"))


@pytest.mark.parametrize(
    "text",
    [
        "a\tAa b\nb\tCc\n",
        "name,tip\nAa b,a\nCc,b\n",
        "old new\na Aa b\nb Cc\n",
        '"","tip","name"\n"1","a","Aa b"\n"2","b","Cc"\n',
        "tip;name;note\r\na;Aa b;x\r\nb;Cc;y\r\nc;;z\r\n",
    ],
)
def test_tables_of_names_are_read_as_people_save_them(tmp_path, text):
    (path := tmp_path / "names").write_text(text)
    assert as_renaming(path, ["a", "b", "c"]) == {"a": "Aa b", "b": "Cc"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a,X\nb,X", "two taxa"), ("a,b", "two taxa"), ("a,X\na,Y", "two different"), ("a,X\nb", "line 2")],
)
def test_names_that_would_mislead_are_refused(tmp_path, text, cause):
    (path := tmp_path / "names").write_text(text)
    with pytest.raises(InputError, match=cause):
        as_renaming(path, ["a", "b", "c"])


@pytest.mark.parametrize(
    ("name", "latin"),
    [
        ("Homo sapiens", ["Homo sapiens"]),
        ("Cosmarium cf. botrytis", ["Cosmarium ", "botrytis"]),
        ("Escherichia coli K12 mutant", ["Escherichia coli "]),
        ("HIV1 isolate", []),
    ],
)
def test_only_latin_words_are_in_italics(name, latin):
    runs = latin_runs(name)
    assert "".join(text for text, _ in runs) == name and [text for text, is_latin in runs if is_latin] == latin


@pytest.mark.parametrize("seed", range(5))
def test_supports_on_crowded_branches_cover_neither_each_other_nor_a_name(seed):
    """Thirty taxa part within a fiftieth of the tree's depth."""
    rng = np.random.default_rng(seed)
    parts = [f"taxon_{n}:{rng.uniform(0.01, 0.1):.3f}" for n in range(30)]
    while len(parts) > 1:
        place = rng.integers(len(parts) - 1)
        parts[place : place + 2] = [f"({parts[place]},{parts[place + 1]}):0.002"]
    tree = parse_newick(f"(far:0.1,(near:0.1,{parts[0].removesuffix('0.002')}0.8):0.1);")
    values = {
        name: np.where(tree.is_tip, np.nan, rng.uniform(0.3, 0.99, len(tree.labels)))
        for name in ("sh_alrt", "bootstrap")
    }
    boxes = []
    for each in ElementTree.fromstring(draw_tree(tree, values, unit=None)).findall(f"{SVG}text")[:-1]:
        x, y, size = (float(each.get(name)) for name in ("x", "y", "font-size"))
        width = 0.5 * size * len(each.text)
        left = x - width * (each.get("text-anchor") == "end")
        boxes.append((left, y - 0.7 * size, left + width, y))
    assert len(boxes) == 32 + 30
    for first, second in itertools.combinations(boxes, 2):
        assert min(min(first[k + 2], second[k + 2]) - max(first[k], second[k]) for k in (0, 1)) <= 0


@pytest.mark.parametrize(("outgroup", "others"), [("t4,t5", "'t6'"), ("t0,t2,t3", "'t1'"), ("t0,t4,t5,t6", "'t1'")])
def test_an_outgroup_that_is_no_clade_is_told_what_it_lacks(outgroup, others):
    with pytest.warns(InputWarning, match=rf"also has {others}\. "):
        root_on_outgroup(parse_newick(TREE), outgroup.split(","))


def test_the_methods_of_a_study_are_one_text_with_each_reference_once(fitted):
    Path("clades.txt").write_text("A & <B>: t0, t2\n")
    fitted("concat genes --exclude-taxa t6 -o matrix")
    fitted("infer gene.fasta -m MX4+G4 --outgroup t5,t6 --effort fast --seed 1 -o tree")
    fitted("test-trees gene.fasta --constraints clades.txt -m LG+G4 --replicates 1000 --effort fast --seed 1 -o test")
    fitted("draw tree --outgroup t0")
    text = fitted("methods matrix tree test.html tree.draw test").out
    *paragraphs, heading, references = text.split("\n\n")
    assert (
        len(paragraphs) == 4
        and heading == "References"
        and text == mlmix.methods(["matrix", "tree", "test", "tree.draw"])
    )
    for paragraph, words in zip(
        paragraphs, ["t6 was excluded", "MX4+G4 (a mixture of 4 matrices", '("A & <B>")', "rooted on t0"], strict=True
    ):
        assert words in paragraph
    assert "Kishino-Hasegawa" not in text and text.count("rooted") == 1
    assert "The tree was rooted on t5 and t6." in mlmix.methods("tree")
    listed = references.splitlines()
    listed.remove(f"mlmix {mlmix.__version__}, protein phylogenetics under mixture models (software)")
    assert len(set(listed)) == len(listed) > 4
    cited = set(re.findall(r"[(;] ?([A-Z][a-z]+)[^();]* (\d{4})(?=[;)])", " ".join(paragraphs)))
    assert cited == {re.match(r"(\w+).*? (\d{4}),", each).groups() for each in listed}
    fitted("methods matrix tree test tree.draw -o methods.txt")
    assert Path("methods.txt").read_text() == text and "exists" in fitted("methods tree -o methods.txt", 2).err


def test_the_methods_of_concordance_say_whether_taxa_were_ignored(fitted):
    Path("fewer.tree").write_text("((t0,t1),(t2,t3),t4);")
    for tree, is_pruned in ("fewer.tree", True), ("gene.tree", False):
        fitted(f"concordance --tree {tree} --genes rivals.tree --prune --force -o factors")
        assert ("were ignored" in mlmix.methods("factors")) == is_pruned


def test_methods_asks_for_a_report_that_is_missing(fitted):
    fitted(f"{FIT} --tree gene.tree --no-report -o bare")
    assert "without --no-report" in fitted("methods bare", 2).err
    fitted(f"{FIT} --tree gene.tree -o bare")
    assert fitted("methods bare").out.startswith("A given tree was evaluated")


def test_four_authors_are_cut_to_one_in_the_text():
    sources = "A, B & C 2001, J 1:1", "D, E, F & G 2002, J 2:2; H et al. 2003, J 3:3"
    assert (methods := Methods()).cite(*sources) == " (A, B & C 2001; D et al. 2002; H et al. 2003)"
    assert len(methods.references) == 3


def test_a_list_of_clades_gives_the_tests_of_its_constraint_trees(fitted):
    Path("clades.txt").write_text("first: t0, t2\nsecond: t1, t4, t5\n")
    Path("trees.txt").write_text("first = ((t0,t2),t1,t3,t4,t5,t6);\nsecond = ((t1,t4,t5),t0,t2,t3,t6);\n")
    for name in "clades", "trees":
        fitted(
            f"test-trees gene.fasta --constraints {name}.txt -m LG --replicates 1000 --seed 1 --outgroup t6 -o {name}"
        )
    assert record("clades") == record("trees")
    groups = re.findall(r'<div style="margin-bottom: .4em">\((.*?)\)</div>', Path("clades.html").read_text())
    assert "t1, t4, t5" in groups and not any("t6" in group for group in groups)


def test_concat_leaves_out_the_taxa_that_are_named_or_nearly_empty(run):
    genes = {
        "one": {"a": "LKEFILKEFI", "b": "LKEFILKEFW", "c": "LKEFILKEWW", "d": "LK--------", "e": "LKEFIWWWWW"},
        "two": {"a": "PQEFILKEFI", "b": "PQEFILKEFW", "c": "PQEFILKEWW", "f": "P---------"},
        "three": {"e": "WWEFI", "f": "W----"},
    }
    whole = mlmix.concat(genes).alignment.sequences
    assert mlmix.concat(genes, exclude_taxa="d, e").alignment.sequences == {name: whole[name] for name in "abcf"}
    assert mlmix.concat(genes, max_missing=92).sparse_taxa == ()  # d and f lack 23 of 25 sites
    found = mlmix.concat(genes, exclude_taxa=["e"], max_missing=90, prefix="x")
    assert found.sparse_taxa == mlmix.load("x").sparse_taxa == ("d", "f")
    assert found.alignment.sequences == {name: whole[name][:20] for name in "abc"} and found.n_genes == 2
    assert "over 90% missing data were left out: d and f" in mlmix.methods("x")
    for options, cause in (
        ({"exclude_taxa": "z"}, "'z'"),
        ({"max_missing": 5}, "too few"),
        ({"max_missing": 101}, "0 to 100"),
    ):
        with pytest.raises(InputError, match=cause):
            mlmix.concat(genes, **options)


def test_the_command_that_inspect_advises_removes_the_nearly_empty_rows(run):
    rows = {
        "a": "LKEFILKEFI" * 2,
        "b": "LKEFILKEFW" * 2,
        "c": "LKEFILKEWW" * 2,
        "d": "LK" + "-" * 18,
        "e": "L" + "-" * 19,
    }
    Path("rows.fasta").write_text(mlmix.Alignment.from_sequences(rows).fasta())
    assert (
        "any earlier one still holds"
        in run(re.findall("Next: +mlmix (.*)", run("inspect rows.fasta -o look").out)[0]).err
    )
    assert "concatenated" not in mlmix.methods("fuller")
    assert record("look")["nearly_empty"] == record("fuller")["sparse_taxa"] == ["e"]
