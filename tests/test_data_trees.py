import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlmix.data.newick import parse_newick
from mlmix.data.nexus_tree import parse_nexus_trees
from mlmix.data.readers import read_tree
from mlmix.data.rooting import root_on_outgroup
from mlmix.data.tree import Tree
from mlmix.errors import InputError, InputWarning

UNROOTED = "(a:1,b:2,(c:3,(d:4,e:5):6):8);"
seeded = settings(derandomize=True, deadline=None, database=None)


def parse_nexus_tree(text, source):
    return parse_nexus_trees(text, source, one=True)[0].tree


def distances(tree):
    paths = {}
    for tip in np.flatnonzero(tree.is_tip):
        path = paths[tree.labels[tip]] = [tip]
        while tree.parents[path[-1]] >= 0:
            path.append(tree.parents[path[-1]])
    pairs = itertools.combinations(sorted(paths), 2)
    return [tree.lengths[list(set(paths[a]) ^ set(paths[b]))].sum() for a, b in pairs]


@st.composite
def trees(draw):
    """Trees with any names, polytomies and one-child nodes."""
    label = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\n\r"), min_size=1)
    names = draw(st.lists(label, min_size=3, max_size=9, unique=True))
    parents, labels, loose = [], [], []

    def add(label, n_children):
        for _ in range(n_children):
            parents[loose.pop()] = len(parents)
        loose.append(len(parents))
        parents.append(-1)
        labels.append(label)

    for name in names:
        add(name, 0)
        for _ in range(draw(st.integers(0, 2))):
            add(draw(st.just("") | label), draw(st.integers(1, len(loose))))
    add("", len(loose))
    lengths = [draw(st.floats(1e-9, 100)) for _ in parents[:-1]]
    return Tree(np.array(parents), np.array([*lengths, math.nan]), tuple(labels))


def test_arrays_and_helpers():
    tree = parse_newick(UNROOTED)
    assert tree.parents.tolist() == [7, 7, 6, 5, 5, 6, 7, -1]
    assert tree.children()[5:] == [[3, 4], [2, 5], [0, 1, 6]]
    assert (tree.n_tips, tree.tip_names, tree.length) == (5, tuple("abcde"), 29)
    assert tree.splits() == {frozenset("de"), frozenset("cde")}
    assert parse_newick("((a,b),(c,(d,e)));").splits() == tree.splits()


@pytest.mark.parametrize(
    ("text", "written"),
    [
        (
            "[&R] (a_b[x, 'y]:1e-3,\n 'c d' : [z] .5,'it''s')95/100:0 ;",
            "(a_b:0.001,'c d':0.5,'it''s')95/100:0;",
        ),
        ("3 1\n(Gink\ngo:0.1\n5,'Rangifer \ntarandus':,c[a[b]c]:0);", "(Ginkgo:0.15,'Rangifer tarandus',c:0);"),
        ("(a:1[&&NHX:S=x],b[&&NHX:S=y]:2,(c,d):3[100]);", "(a:1,b:2,(c,d):3);"),
        ("(((a)),002,1e5:-1)", "(((a)),002,1e5:-1);"),
        ("(Homo sapiens,O'Brien,'a[1]');", "('Homo sapiens','O''Brien','a[1]');"),
        ("(a:0.123456789012,b:1234.56789012);", "(a:0.123456789,b:1234.56789);"),
    ],
)
def test_dialects(text, written):
    assert parse_newick(text).newick() == written


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (">a\nAC", "starts with '\\('"),
        ("((a,b),c", "found the end of the text"),
        ("(a,b));", "expected the end of the tree"),
        ("(a,\n,b);", "line 2, column 1: expected the name of a tip"),
        ("(a,b,a);", "duplicate name 'a'"),
        ("(a:x,b);", "expected a branch length but found 'x'"),
        ("(a:nan,b);", "branch length"),
        ("(a:1e999,b);", "branch length"),
        ("('a,b);", "quote is not closed"),
        ("(a[,b);", "comment is not closed"),
        ("(a,b);\n(a,b);", "line 2, column 1: a second tree"),
    ],
)
def test_bad_trees_are_refused(tmp_path, text, message):
    (tmp_path / "bad.nwk").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.nwk.*{message}"):
        read_tree(tmp_path / "bad.nwk")


def test_deep_caterpillar():
    text = "(" * 9999 + "t0:1" + "".join(f",t{tip}:1):1" for tip in range(1, 10000)) + ";"
    tree = parse_newick(text)
    assert tree.newick() == text
    assert root_on_outgroup(tree, ["t0", "t1"]).length == tree.length == 19998


@seeded
@given(trees())
def test_newick_round_trip(tree):
    again = parse_newick(tree.newick())
    assert again.labels == tree.labels
    assert np.array_equal(again.parents, tree.parents)
    np.testing.assert_allclose(again.lengths, tree.lengths, rtol=1e-9)


@seeded
@given(trees(), st.data())
def test_rooting_keeps_the_unrooted_tree(tree, data):
    names = frozenset(tree.tip_names)
    sides = sorted(map(sorted, tree.splits())) + [[name] for name in tree.tip_names]
    outgroup = data.draw(st.sampled_from(sides + [sorted(names.difference(side)) for side in sides]))
    rooted = root_on_outgroup(tree, outgroup)
    assert rooted.splits() == tree.splits()
    np.testing.assert_allclose(distances(rooted), distances(tree))
    left, right = rooted.children()[-1]
    assert rooted.lengths[left] == rooted.lengths[right]
    assert {rooted.labels[node] for node in range(left + 1)} - {""} == set(outgroup)


def test_an_outgroup_that_is_no_clade_falls_back_on_its_first_name():
    with pytest.warns(InputWarning, match="not a clade.*'d' alone"):
        rooted = root_on_outgroup(parse_newick(UNROOTED), ["d", "a"])
    assert rooted.newick().startswith("(d:2,(")


@pytest.mark.parametrize(("outgroup", "message"), [("z", "names 'z'"), ("abcde", "leave"), ("", "at least")])
def test_impossible_outgroups_are_refused(outgroup, message):
    with pytest.raises(InputError, match=message):
        root_on_outgroup(parse_newick(UNROOTED), list(outgroup))


NEXUS = "#NEXUS\nbegin taxa; taxlabels a 'b c' d; end;\nbegin trees; {} end;"


@pytest.mark.parametrize(
    ("commands", "written"),
    [
        ("tree t = (a,'b c',d);", "(a,'b c',d);"),
        ("utree 'x = (y)' [&p=1] = [&R] ((3:1,1:2)2:3,2:4);", "((d:1,a:2)2:3,'b c':4);"),
        ("translate 1 'it''s', 2 \"x[;]y\", 3 002; tree t=(1,2,3)3;", "('it''s','x[;]y',002)3;"),
        ("translate 1 2, 2 1; tree t=(1:1,2:2,z:3);", "(2:1,1:2,z:3);"),
    ],
)
def test_nexus_trees(tmp_path, commands, written):
    (tmp_path / "t").write_text(NEXUS.format(commands))
    assert read_tree(tmp_path / "t").newick() == written


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("", "no TREES block with a tree"),
        ("tree t=(a,b,c);\ntree u=(a,b,c);", "line 4: a second tree"),
        ("[x\ny] tree t=(a,b:x,c);", "line 4, column 16: expected a branch length"),
        ("tree (a,b,c);", "TREE name ="),
        ("translate 1 a, 1 b; tree t=(1,2,3);", "'1' comes twice"),
        ("translate 1 a b, 2 c d; tree t=(1,2,3);", "'1' has several names"),
        ("translate 1 a, 2; tree t=(1,2,3);", "'2' has no name"),
        ("translate 1 a, 2 a; tree t=(1,2,3);", "duplicate name 'a'"),
    ],
)
def test_bad_nexus_trees_are_refused(tmp_path, commands, message):
    (tmp_path / "t").write_text(NEXUS.format(commands))
    with pytest.raises(InputError, match=message):
        read_tree(tmp_path / "t")


@seeded
@given(trees(), st.booleans())
def test_nexus_round_trip(tree, translated):
    keys = {name: str(key) for key, name in enumerate(tree.tip_names, start=1)} if translated else {}
    table = ",".join(f"{key} '" + name.replace("'", "''") + "'" for name, key in keys.items())
    labels = tuple(
        keys.get(label, label) if tip else label for label, tip in zip(tree.labels, tree.is_tip, strict=True)
    )
    text = f"#NEXUS\nbegin trees; translate {table}; tree t = {replace(tree, labels=labels).newick()} end;"
    assert parse_nexus_tree(text, "text").newick() == tree.newick()
