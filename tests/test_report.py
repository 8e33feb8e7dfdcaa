"""Reports show what the results hold, need no other file, and keep users' text as text."""

import base64
import html
import itertools
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import SAMPLES, record

import mlmix
from mlmix.data.alphabet import STATES
from mlmix.data.newick import parse_newick
from mlmix.report.circle_figure import circle_of
from mlmix.report.class_figure import draw_classes
from mlmix.report.embedding import embedded
from mlmix.report.svg import COLOURS, ticks
from mlmix.report.tree_figure import draw_tree

SAVED = "data:image/svg+xml;base64,"
NAMES = ["<script>alert(1)</script>", "a & \"b\" 'c'", "{{ 7 * 7 }}", "</svg><img src=x>", "Émeu\x01 $x_1$"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts, self.saved = set(), set(), [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        saved = [value for name, value in attributes if name == "href" and value.startswith(SAVED)]
        self.saved += [base64.b64decode(value.removeprefix(SAVED)).decode() for value in saved]
        self.attributes |= {name for name, value in attributes if value not in saved}

    def handle_data(self, text):
        self.texts.append(text)

    def check(self):
        assert not self.tags & {"script", "img", "link", "iframe"}
        assert not self.attributes & {"src", "href"}
        return " ".join(self.texts)


def elements(svg, tag):
    return list(ElementTree.fromstring(svg).iter(f"{{http://www.w3.org/2000/svg}}{tag}"))


@pytest.fixture
def odd(run):
    rows = mlmix.read_alignment("small.fasta").sequences.values()
    Path("<img src=x>.fasta").write_text("".join(f">{name}\n{row}\n" for name, row in zip(NAMES, rows, strict=True)))
    return "'<img src=x>.fasta'"


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ("--alrt 100 --bootstrap 2", "SH-aLRT / bootstrap"),
        ("-m LG+F+I+R2", "2 free categories of rates (Yang 1995) and invariant sites"),
        ("-m C20", "(Le, Gascuel & Lartillot 2008)"),
        ("-m LG+C10 --pmsf", "posterior mean site profiles"),
        ("-m LG+I", "built by parsimony (Fitch 1971) and BioNJ (Gascuel 1997)"),
        ("-m LG4X", "Le, Dang & Gascuel 2012"),
    ],
)
def test_the_report_of_a_search(run, odd, options, phrase):
    run(f"infer {odd} {options} --effort fast --seed 1 --threads 1 -o x")
    page, names = Page("x.html"), {name.replace("\x01", "\ufffd") for name in NAMES}
    assert phrase in page.check()
    assert names <= set(page.texts)
    assert f"{-record('x')['log_likelihood']:.2f}" in page.check()
    for figure in "tree", "classes", "sites":
        svg = Path(f"x.{figure}.svg").read_text()
        assert elements(svg, "text")
        assert svg in Path("x.html").read_text() and svg in page.saved
        assert not re.search(r"\b(nan|inf)\b", svg)


@pytest.mark.parametrize("more", ["", "small.fasta '<img src=y>'"])
def test_the_report_of_a_ranking(run, odd, more):
    Path("<script>.dat").write_text((SAMPLES.parent / "models/matrix.dat").read_text())
    run(f"rank {odd} {more} -m '<script>.dat,EX2' --effort fast --seed 1 --threads 1 -o x")
    page = Page("x.html")
    assert "<img src=x>" in page.check()
    assert ("<img src=y>: no such file" in page.check()) == bool(more)
    for model in record("x")["models"]:
        assert model["model"] in page.texts
        assert f"{model['aic_gain_per_site']:.3f}".replace("-", "\u2212") in page.texts
    gains = [abs(model["aic_gain_per_site"]) for model in record("x")["models"]]
    widths = [float(bar.get("width")) for bar in elements(Path("x.gains.svg").read_text(), "rect")[-3:]]
    np.testing.assert_allclose(np.divide(widths, max(widths)), np.divide(gains, max(gains)), atol=1e-3)


@pytest.mark.parametrize(
    ("command", "cited", "not_cited"),
    [
        ("infer genes -m auto --candidates WAG+G4,Poisson", ["Whelan & Goldman 2001", "Akaike", "Yang 1994"], "Le &"),
        ("infer small.fasta -m LG --start given.tree", ["Le & Gascuel 2008"], "Fitch"),
        ("bayes run small.fasta -m CAT+I --cycles 3", ["Yang 1994", "Gu, Fu & Li 1995", "Lartillot"], "Yang 1993"),
        ("bayes run small.fasta -m JTT+Gc --cycles 3", ["Yang 1993", "Jones, Taylor"], "Yang 1994"),
    ],
)
def test_the_references_are_those_of_what_the_run_used(run, command, cited, not_cited):
    Path("genes").mkdir()
    Path("genes/one.fasta").write_text(Path("small.fasta").read_text())
    run(f"{command} --seed 1 --threads 1 -o x")
    references = html.unescape(Path("x.html").read_text().partition('<ul class="references">')[2])
    assert all(each in references for each in cited) and not_cited not in references


def test_no_report_writes_none_and_a_later_run_adds_it(run):
    run("fit small.fasta --tree given.tree -m LG -o x --no-report")
    assert record("x")["files"] == [".tree", ".log"]
    run("fit small.fasta --tree given.tree -m LG -o x")
    assert "A given tree was evaluated" in Page("x.html").check()


def test_the_tree_is_drawn_to_its_scale_bar_with_supports_at_their_nodes():
    tree = parse_newick("((a:1,b:2):1,((c:0.5,d:1):1,e:1):0.5);")
    shares = np.array([np.nan, np.nan, 1, np.nan, np.nan, 0.799, np.nan, 1, np.nan])
    svg = draw_tree(tree, {"bootstrap": shares})
    texts = {text.text: (float(text.get("x")), float(text.get("y"))) for text in elements(svg, "text")}
    (length,) = [float(text.split()[0]) for text in texts if "substitutions" in text]
    scale = float(re.search(r"h([\d.]+)", elements(svg, "path")[-1].get("d"))[1]) / length
    depths = [(texts[name][0] - texts["a"][0]) / scale + 2 for name in ["b", "c", "d", "e", "79"]]
    np.testing.assert_allclose(depths, [3, 2, 2.5, 1.5, 1.5 - 7.5 / scale], atol=1e-3)
    assert texts["c"][1] < texts["79"][1] < texts["d"][1]
    assert len(elements(svg, "circle")) == 1


def random_tree(n_tips, seed=1):
    """A tree with short inner branches, and a support for each of them."""
    rng, parts = np.random.default_rng(seed), [f"taxon_{n}:{0.05 + n % 7 / 20}" for n in range(n_tips)]
    while len(parts) > 2:
        parts.append(f"({parts.pop(rng.integers(len(parts)))},{parts.pop(0)}):{rng.exponential(0.04)}")
    tree = parse_newick(f"({parts[0]},{parts[1]});")
    return tree, {
        name: np.where(tree.is_tip, np.nan, rng.random(len(tree.labels))) for name in ("sh_alrt", "bootstrap")
    }


def test_numbers_keep_apart_and_the_weak_ones_are_bold():
    svg = draw_tree(*random_tree(300))
    boxes = np.array(
        [[float(each.get(key)) for key in ("x", "y", "width", "height")] for each in elements(svg, "rect")]
    )
    corners, ends = boxes[:, :2] + 1, boxes[:, :2] + boxes[:, 2:] - 1
    overlap = (np.minimum(ends, ends[:, None]) > np.maximum(corners, corners[:, None])).all(axis=2)
    assert len(boxes) == 297 and (overlap.sum(axis=1) > 1).mean() < 0.02
    for text in elements(svg, "text"):
        if found := re.fullmatch(r"(\d+)/(\d+)", text.text):
            assert (text.get("font-weight") == "bold") == (int(found[1]) < 80 or int(found[2]) < 70)
    assert "Bold: SH-aLRT below 80 or bootstrap below 70" in svg


def test_a_tall_figure_comes_in_strips_that_join_up_and_cut_no_name():
    svg = draw_tree(random_tree(300)[0], {})
    strips = [ElementTree.fromstring(each) for each in re.findall("<svg.*?</svg>", embedded(svg, "tree.svg"))]
    boxes = np.array([each.get("viewBox").split() for each in strips], dtype=float)
    assert list(boxes[:, 1] + boxes[:, 3]) == [*boxes[1:, 1], float(ElementTree.fromstring(svg).get("height"))]
    assert boxes[0, 1] == 0 and boxes[:, 3].max() < 400
    assert sorted(t.text for each in strips for t in each.iter("text")) == sorted(t.text for t in elements(svg, "text"))
    for strip, (_, top, _, height) in zip(strips, boxes, strict=True):
        drawn = {path.get("d") for path in strip.iter("path")}
        for stroke in re.findall("M[^M]*", elements(svg, "path")[0].get("d")):
            _, *ys, _ = map(float, re.findall(r"[\d.]+", stroke))
            assert stroke in drawn or max(ys) < top or min(ys) > top + height


def test_the_strips_of_a_wide_polytomy_are_no_larger_than_a_few_figures():
    svg = draw_tree(parse_newick(f"({','.join(f't{n}:0.2' for n in range(600))});"), {})
    assert len(embedded(svg, "tree.svg")) < 6 * len(svg)
    uprights = np.array(re.findall(r"M[\d.]+ ([\d.]+)V([\d.]+)", elements(svg, "path")[0].get("d")), dtype=float)
    covered = {row for ends in uprights for row in range(round(ends.min()), round(ends.max()))}
    assert len(covered) == np.ptp(uprights)


def test_a_large_tree_also_gets_a_circle_with_its_depths_names_and_weak_branches():
    assert not circle_of(*random_tree(80))
    tree, supports = random_tree(300)
    svg = circle_of(tree, supports)["circle"]
    assert {text.text for text in elements(svg, "text")} >= set(tree.tip_names)
    leaders = np.array(re.findall(r"M([\d.]+) ([\d.]+)L", elements(svg, "path")[0].get("d")), dtype=float)
    depths = np.zeros(len(tree.labels))
    for node in reversed(range(len(depths) - 1)):
        depths[node] = depths[tree.parents[node]] + tree.lengths[node]
    centre = float(ElementTree.fromstring(svg).get("width")) / 2
    assert np.corrcoef(np.hypot(*(leaders - centre).T), depths[tree.is_tip])[0, 1] > 0.9999
    n_weak = np.sum((supports["sh_alrt"] < 0.8) | (supports["bootstrap"] < 0.7))
    # The root and one of its branches have no dot, and the key has one.
    assert n_weak - 1 <= sum(dot.get("fill") == "white" for dot in elements(svg, "circle")) <= n_weak + 1


# Machado, Oliveira & Fernandes 2009: what readers without one kind of cone see, in linear RGB.
VISIONS = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def least_distance(colours, vision):
    """In CIELAB, where about 2 is just noticeable."""
    rgb = np.array([list(bytes.fromhex(each[1:])) for each in colours]) / 255
    seen = np.clip(np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92) @ np.transpose(vision), 0, 1)
    x, y, z = np.cbrt([[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]] @ seen.T)
    lab = np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])
    return min(np.linalg.norm(first - second) for first, second in itertools.combinations(lab, 2))


def test_colour_blind_readers_can_tell_the_colours_apart():
    assert min(least_distance(COLOURS, vision) for vision in VISIONS.values()) > 12
    assert least_distance(["#d1342f", "#6b7d00"], VISIONS["deuteranopia"]) < 12


def test_a_deep_tree_is_drawn():
    tree = parse_newick("(t:1,u:1," + "(" * 1499 + "t0:1" + "".join(f",t{tip}:1):1" for tip in range(1, 1500)) + ");")
    assert len(elements(draw_tree(tree, {}), "text")) == 1502 + 1


def test_letters_are_as_tall_as_their_frequencies():
    profile = np.arange(1, 21) / 210
    letters = [text for text in elements(draw_classes(["x"], profile[None], np.ones(1)), "text") if text.get("style")]
    heights = np.array([float(text.get("transform").split()[3]) for text in letters])
    assert "".join(text.text for text in letters) == STATES
    np.testing.assert_allclose(heights / heights.sum(), profile, atol=1e-4)


@pytest.mark.parametrize(("low", "high"), [(0, 0), (-0.31, 0.5), (0, 1e-7), (-3, 0), (0, 24294)])
def test_ticks_enclose_their_range(low, high):
    marks = ticks(low, high, 10)
    assert marks[0] <= low <= high <= marks[-1] * (1 + 1e-9)
    assert 0 in marks
    assert 2 <= len(marks) <= 13
