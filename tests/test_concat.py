"""`concat`."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import pytest
from commands import files_of, record

import mlmix
from mlmix import InputError, InputWarning

GENES = {
    "g1": {"Homo": "WKLM", "Mus": "WKIM", "Gallus": "YKL-", "Danio": "----"},
    "g10": {"Danio": "EF", "Homo": "EY"},
    "g2": {"Mus": "PQR", "Danio": "P-R", "Homo": "PQK", "Gallus": "PEK"},
}


def write(genes, folder="genes"):
    Path(folder).mkdir(exist_ok=True)
    for name, sequences in genes.items():
        Path(folder, f"{name}.fa").write_text("".join(f">{taxon}\n{text}\n" for taxon, text in sequences.items()))


def test_genes_are_joined_with_missing_data_for_absent_taxa(run):
    write(GENES)
    assert "1 sequence without data left out ('Danio')" in run("concat genes").err
    expected = ">Danio\n----EFP-R\n>Gallus\nYKL---PEK\n>Homo\nWKLMEYPQK\n>Mus\nWKIM--PQR\n"
    assert Path("genes.concat.fasta").read_text() == expected
    assert Path("genes.concat.partitions").read_text() == "LG, g1 = 1-4\nLG, g10 = 5-6\nLG, g2 = 7-9\n"
    found = record("genes.concat")
    assert (found["n_taxa"], found["n_sites"], found["n_genes"]) == (4, 9, 3)
    assert found["missing"] == pytest.approx(10 / 36) and [each["n_genes"] for each in found["taxa"]] == [2, 2, 3, 2]
    with open("genes.concat.occupancy.tsv") as file:
        first, *_ = csv.DictReader(file, delimiter="\t")
    assert [first[key] for key in ("alignment", "occupancy", "Danio", "Gallus", "Homo")] == [
        "g1",
        "0.75",
        "0",
        "0.75",
        "1",
    ]
    run("infer genes.concat.fasta --partitions genes.concat.partitions --effort fast -o x")
    assert [each["model"] for each in record("x")["partitions"]] == ["LG+G4"] * 3


@pytest.mark.parametrize(("least", "kept"), [(50, ["g1", "g10", "g2"]), (50.1, ["g1", "g2"]), (100, ["g2"])])
def test_genes_with_a_smaller_share_of_the_taxa_are_left_out(run, least, kept):
    write(GENES)
    run(f"concat genes --min-occupancy {least} -o x")
    loaded = mlmix.load("x")
    assert list(loaded.partitions) == kept and len(loaded.genes) == 3
    assert loaded.n_sites == sum(len(GENES[name]["Homo"]) for name in kept)
    assert len(Path("x.occupancy.tsv").read_text().splitlines()) == 4


def test_a_taxon_goes_with_its_last_gene(run):
    write({"a": {"A": "WK", "B": "WR", "C": "YK"}, "b": {"A": "EF", "Z": "EY"}})
    assert "lacks 1 taxon of genes left out ('Z')" in run("concat genes --min-occupancy 70 -o x").err
    assert "The fullest has 3" in run("concat genes --min-occupancy 80 -o y", 2).err


def test_genes_that_share_no_taxon_are_refused_until_the_taxa_are_taken_from_their_names(run):
    write({gene: {f"{gene}_{taxon}": "WKLE" for taxon in ("A", "B b")} for gene in ("g1", "g2")})
    said = run("concat genes", 2).err
    assert "--taxon" in said and "'g2_A' and 'g1_A'" in said and not files_of("genes.concat")
    assert "Warning: genes/g" not in run("concat genes --taxon '_(.+)' -o x").err
    assert mlmix.load("x").alignment.names == ("A", "B_b")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (">A@1\nWK\n>B@2\nWK\n>A@3\nWR\n", "--taxon '(.*)@'", "the taxon 'A' is there twice, as 'A@1' and 'A@3'"),
        (">A\nWK\n>A\nWR\n", "", "line 3: duplicate name 'A' (first on line 1)"),
        (">A@1\nWK\n>B\nWK\n", "--taxon '(.*)@'", "finds no taxon in the name 'B'"),
        (">A\nWK\n>B\nW\n", "", "Align the sequences first"),
        (">A\nWK\n", "--taxon '('", "is not a regular expression"),
        (">A\nWK\n", "--taxon A", "needs a group"),
        (">A\nWK\n", "--min-occupancy 101", "from 0 to 100"),
        (">A\nWK\n", "--memory 1M", "more than the cap"),
    ],
)
def test_refusals(run, text, options, message):
    write({"good": {"A@0" if "@" in text else "A": "EF"}})
    Path("genes/bad.fa").write_text(text)
    assert message in run(f"concat genes {options} -o x", 2).err and not files_of("x")


@pytest.mark.parametrize(
    ("other", "is_similar"),
    [
        *((name, True) for name in ("homo sapiens1", "Homo_sapeins1", "Homo_sapien1", "Homo_sapiems1")),
        *((name, False) for name in ("Homo_sapiens2", "Homo_sapiens12", "Homo_erectus1")),
    ],
)
def test_names_that_differ_only_slightly_draw_a_warning_unless_a_gene_has_both(run, other, is_similar):
    write({"a": {"Homo_sapiens1": "WK", "Mus": "WR"}, "b": {other: "EF", "Mus": "EY"}})
    assert ("similar names" in run("concat genes --names header -o x").err) == is_similar
    write({"c": {other: "PQ", "Homo_sapiens1": "PE"}})
    assert "similar names" not in run("concat genes --names header -o y").err


def test_its_outputs_in_the_folder_are_not_taken_for_genes_and_a_new_gene_is_another_run(run):
    write(GENES)
    run("concat genes -o genes/all")
    assert "already finished" in run("concat genes -o genes/all").err
    write({"g3": {"Homo": "CC"}})
    assert "for other input" in run("concat genes -o genes/all", 2).err
    run("concat genes -o genes/all --refresh")
    Path("genes/all.json").unlink()
    run("concat genes -o x")
    assert record("x")["n_genes"] == 4


def test_names_stay_text(run):
    write({"=a<b>": {"<i>&": "WK", "=B": "WR"}})
    assert "RAxML cannot read" in run("concat genes -o x").err
    assert "<i>" not in Path("x.html").read_text() and Path("x.partitions").read_text() == "LG, _a_b_ = 1-2\n"
    assert "<i>&" in "".join(ElementTree.parse("x.occupancy.svg").getroot().itertext())
    assert "\t'=B" in (table := Path("x.occupancy.tsv").read_text()) and "\n'=a<b>\t" in table


def test_python_joins_alignments_and_refuses_a_changed_file(run):
    with pytest.warns(InputWarning):
        joined = mlmix.concat(GENES, prefix="x")
    assert joined.partitions == {"g1": "1-4", "g10": "5-6", "g2": "7-9"}
    Path("x.fasta").write_text(">Homo\nWK\n")
    with pytest.raises(InputError, match="has changed"):
        mlmix.load("x")
