"""Partition files as RAxML, IQ-TREE, PAUP*, MrBayes and the tools that join genes write them."""

import re

import numpy as np
import pytest

from mlmix import InputError, InputWarning
from mlmix.data.partitions import as_partitions, format_sites, plain_names

NEXUS = "#NEXUS\nbegin sets;\n{}\nend;\n"
SETS = "charset a = 1-4; charset b = 5-10;"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "parts").write_bytes(text.encode())
        return [(each.name, format_sites(each.sites), each.model, each.rate) for each in as_partitions(path, 10)]

    return read


@pytest.mark.parametrize(
    ("text", "models"),
    [
        ("LG, a = 1-4\nWAGF, b = 5-10\n", ("LG", "WAGF")),
        ("\ufeffLG,a=1 - 4\r\n\r\n# a note\r\n  AA , b=5-10;  # another", ("LG", None)),
        ("a = 1-4\nb\t=\t5-7, 8, 9-.\n", (None, None)),
        ("charset a = 1-4;\nCHARSET b = 5-10;\n", (None, None)),
        ("LG+R2{0.5,0.2,0.5,2}, a = 1-4\nMIX{LG,WAG}+G4, b = 5-10", ("LG+R2{0.5,0.2,0.5,2}", "MIX{LG,WAG}+G4")),
        (NEXUS.format(SETS), (None, None)),
        ("begin sets;\n[a note] charset a = AA, 1-4; charset 'b' = 5 6 7-10;\nend;", (None, None)),
        (
            NEXUS.format(f"{SETS} charset c = 1-10; charpartition p = LG+G4: a, MIX{{LG,WAG}}:b;"),
            ("LG+G4", "MIX{LG,WAG}"),
        ),
        (NEXUS.format(f"{SETS} charpartition p = 1:a, 2:B;"), (None, None)),
        (NEXUS.format(f"{SETS} charpartition PartitionFinder = Group1:a, Group2:b;"), (None, None)),
        (f"begin mrbayes; {SETS} partition one = 1: all; partition p = 2: a, b; set partition=p; end;", (None, None)),
        (NEXUS.format("charpartition genes = a: 1-4, b: 5-10;"), (None, None)),
        (NEXUS.format(f"{SETS} charpartition p = all: 1-10; charpartition * q = a:a, b:b;"), (None, None)),
        (f"#NEXUS\nbegin mrbayes; {SETS} partition p = 2: a, b; set partition = p; end;", (None, None)),
    ],
)
def test_spellings(read, text, models):
    assert read(text) == [("a", "1-4", models[0], None), ("b", "5-10", models[1], None)]


@pytest.mark.parametrize("stride", ["\\", "/"])
def test_strides(read, stride):
    found = read(f"LG, a = 1-10{stride}3, 2-10{stride}3\nLG, b = 3-10{stride}3")
    assert [sites for _, sites, _, _ in found] == ["1-2, 4-5, 7-8, 10", "3, 6, 9"]


def test_rates_follow_the_names(read):
    found = read(NEXUS.format(f"{SETS} charpartition p = LG+G4{{0.5}}: a{{1.5}}, WAG: b{{2e-1}};"))
    assert [each[2:] for each in found] == [("LG+G4{0.5}", 1.5), ("WAG", 0.2)]


def test_raxml_ng_has_the_rate_in_the_model(read):
    found = read("LG+G4m{0.8}+BU{1.2}, a = 1-4\nWAG+B+FC, b = 5-10")
    assert [each[2:] for each in found] == [("LG+G4m{0.8}", 1.2), ("WAG+FC", None)]


def test_a_model_may_stand_before_plain_ranges(read):
    assert read(NEXUS.format("charpartition p = WAG+G4: 1-4, x: 5-10;"))[0] == ("part1", "1-4", "WAG+G4", None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("LG, a = 1-6\nLG, b = 5-10", "line 2: the partitions 'a' and 'b' overlap, at sites 5-6"),
        ("LG, a = 1-11", "line 1: '1-11' is not among the sites, 1 to 10"),
        ("LG, a = 0-10", "is not among the sites"),
        ("LG, a = 7-3", "is not among the sites"),
        ("LG, a = 1-4\nLG, a = 5-10", "line 2: a second partition is called 'a'"),
        ("LG, a = \nLG, b = 1-10", "the partition 'a' has no sites"),
        ("LG, = 1-10", "has no name"),
        ("LG, a 1-10", "line 1: cannot read"),
        ("LG, a = 1\u201310", "is neither a site nor a set"),
        ("# nothing", "there is no partition"),
        (NEXUS.format("charset a = a.phy: 1-10;"), "is in another file, 'a.phy'"),
        (NEXUS.format("charset a = 1-4; charset A = 5-10;"), "a second charset"),
        (NEXUS.format("charset a = a;"), "is neither a site nor a set"),
        (NEXUS.format(f"{SETS} charpartition p = LG: a, LG: c;"), "'c' is neither a site nor a set"),
        (NEXUS.format(f"{SETS} charpartition p = LG: a{{0}}, LG: b{{1}};"), "'0' is not a partition's rate"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


def test_sites_in_no_partition_are_named(read):
    with pytest.warns(InputWarning, match="4 sites in no partition, and so left out: 1, 4-5, 10"):
        read("a = 2-3\nb = 6-9")


def test_the_first_of_several_schemes_is_used_with_a_warning(read):
    with pytest.warns(InputWarning, match="the first is used, 'p'"):
        assert len(read(NEXUS.format(f"{SETS} charpartition p = x: 1-10; charpartition q = a:a, b:b;"))) == 1


def test_a_mapping_gives_names_and_sites():
    np.testing.assert_array_equal(as_partitions({"a b": "1-3, 5", "c": "4"}, 5)[0].sites, [0, 1, 2, 4])
    with pytest.raises(TypeError, match="mapping from names"):
        as_partitions({"a": range(5)}, 5)


def test_plain_names_stay_distinct():
    names = ["a b", "a_b", "A,B", "12", "1-5", "all", "rps4.aln"]
    assert plain_names(names) == ["a_b", "a_b_2", "A_B_3", "gene_12", "gene_1-5", "gene_all", "rps4.aln"]
