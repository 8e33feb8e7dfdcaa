"""Labels from structures, and the cleaning of a database."""

import io
import re
from pathlib import Path

import numpy as np
import pytest
from Bio.Data.PDBData import protein_letters_3to1, residue_sasa_scales
from Bio.PDB.DSSP import _make_dssp_dict
from commands import SAMPLES

import mlmix
from mlmix.data.annotations import SCHEMES, read_labels
from mlmix.data.dssp import MOST_AREA, parse_dssp
from mlmix.data.sources import Reading, as_alignments
from mlmix.training.cleaning import Cleaning, Families

HSSP, DSSP = ((SAMPLES.parent / f"structures/small.{kind}").read_text() for kind in ("hssp", "dssp"))
# Both start with five alanines that show 7.5%, 8.5%, 10.4%, 44.3% and 45.3% of their objective.
WANTED = {
    "exposure2": [0, 0, 1, 1, 1, 0, 1, 1, 0, 1],
    "exposure3": [0, 1, 1, 1, 2, 0, 2, 2, 0, 1],
    "structure": [0, 1, 2, 2, 2, 2, 2, 2, 0, 1],
    "both": [0, 1, 5, 5, 5, 2, 5, 5, 0, 4],
}


def labels_of(path, text, scheme):
    Path(path).write_text(text)
    (found,) = as_alignments(path, Reading(protein=True))
    return read_labels(path, found, scheme).tolist()


def test_dssp_reads_as_in_biopython():
    areas = {protein_letters_3to1[name]: area for name, area in residue_sasa_scales["Sander"].items()}
    assert areas == MOST_AREA
    theirs = [
        (chain, (letter := row[0] if row[0].isupper() else "C"), row[1], 100 * row[2] / areas[letter])
        for (chain, _), row in _make_dssp_dict(io.StringIO(DSSP))[0].items()
    ]
    assert [tuple(residue) for chain in parse_dssp(DSSP, "") for residue in chain] == theirs


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_cut_offs_from_hssp_and_from_a_dssp_file_beside_the_alignment(tmp_path, scheme):
    assert labels_of(tmp_path / "a.hssp", HSSP, scheme) == WANTED[scheme]
    (tmp_path / "b.dssp").write_text(DSSP)
    found = labels_of(tmp_path / "b.fasta", ">other\nMMAASAWAWCRIE\n>solved\nMMAAA-AAWCKLE\n", scheme)
    assert found == [-1, -1, *WANTED[scheme][:3], -1, *WANTED[scheme][3:]]


def test_hssp_is_an_alignment(tmp_path):
    (path := tmp_path / "a").write_text(HSSP)
    wanted = {"1abc": "AAAAAWCKLE", "P1_A/1": "--AS-WCKIE", "P2_B": "AAGAAFC---", "P1_A/3": "SAAAAWCRLD"}
    assert mlmix.read_alignment(path).sequences == wanted
    path.write_text(HSSP.partition("## SEQUENCE")[0])
    with pytest.raises(mlmix.InputError, match="ends within a section"):
        mlmix.read_alignment(path)


def test_stockholm_in_blocks(tmp_path):
    text = "# STOCKHOLM 1.0\na MKL\n#=GR a SS HHH\n#=GC SS_cons E-H\n#=GC SA_cons {}\n\n"
    text += "a WFE\n#=GC SS_cons .XC\n#=GC SA_cons {}\n//"
    assert labels_of(tmp_path / "a", text.format("014", "5.X"), "structure") == [0, 2, 1, -1, -1, 2]
    assert labels_of(tmp_path / "a", text.format("014", "5.X"), "exposure3") == [0, 1, 1, 2, -1, -1]
    assert labels_of(tmp_path / "a", text.format("beb", "e.e"), "both") == [0, 5, 1, -1, -1, 5]
    assert labels_of(tmp_path / "a", text.format("beb", "eße"), "both") == [0, 5, 1, -1, -1, 5]
    for exposures, message in (("beb", "e.e"), "only buried from exposed"), (("01", "5.X"), "has 5 columns"):
        with pytest.raises(mlmix.InputError, match=message):
            labels_of(tmp_path / "a", text.format(*exposures), "exposure3")


def test_files_without_a_structure_are_refused(tmp_path):
    blank = re.sub(r"(?m)^(.{12}A .  ).{22}", r"\1            0   0    0", HSSP)
    with pytest.raises(mlmix.InputError, match="nothing tells the sites' structure"):
        labels_of(tmp_path / "a.hssp", blank, "structure")
    (tmp_path / "b.dssp").write_text(DSSP)
    with pytest.raises(mlmix.InputError, match="no chain is a sequence"):
        labels_of(tmp_path / "b.fasta", ">a\nMKLVFFAEDVGS\n", "structure")


ROWS = {
    "a": "MKLVFFAED-",
    "copy": "MKLVFFAED-",
    "empty": "-" * 10,
    "b": "MKIV--AEE-",
    "far": "WWWWWWAEW-",
    "c": "MRLV-YAED-",
}


@pytest.mark.parametrize(
    ("options", "names", "dropped"),
    [
        ({}, "a copy b far c", [9]),
        ({"identity": (40, 99)}, "a b c", [9]),
        ({"identity": (60, 100)}, "a copy b", [9]),
        ({"max_taxa": 3, "max_gaps": 33}, "a copy b", [4, 5, 9]),
        ({"max_gaps": 20}, "a copy b far c", [4, 9]),
    ],
)
def test_cleaning(options, names, dropped):
    rows, sites = Cleaning(**options).apply(mlmix.Alignment.from_sequences(ROWS), "")
    assert sites.tolist() == np.delete(range(10), dropped).tolist()
    assert [list(ROWS)[row] for row in rows] == names.split()


def test_families_go_by_names_or_by_sequences_without_their_gaps():
    first, renamed, changed = map(mlmix.Alignment.from_sequences, [{"a": "MK-LF"}, {"b": "M-KLF"}, {"a": "MKLFF"}])
    for by, overlapping, other in ("names", changed, renamed), ("sequences", renamed, changed):
        (families := Families(by)).add(first, "first")
        assert "also in first" in families.overlap(overlapping)
        assert families.overlap(other) is None


@pytest.mark.filterwarnings("ignore::mlmix.InputWarning")
def test_labels_follow_the_columns_that_cleaning_keeps(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.hssp").write_text(HSSP)
    (tmp_path / "c.hssp").write_text(HSSP.replace("1abc", "2abc").replace(" : P", " : Q"))
    (tmp_path / "d.hssp").write_text(HSSP.replace("1abc", "3abc").replace("1 : P", "1 : R").replace("2 : P", "2 : R"))
    found = mlmix.train(tmp_path, labels="exposure2", max_gaps=0, redundancy="names", iterations=2, threads=1)
    assert (found.n_sites, list(found.failures)) == (8, ["b", "d"])
    assert [each.weight for each in found.classes] == pytest.approx([0.25, 0.75])
