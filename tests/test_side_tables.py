"""Site labels, site profiles, contacts and clades, as people, spreadsheets, R and pandas save them."""

import os
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from commands import record
from faults import FAULTS, FIX, has_likelihood

from mlmix import InputError
from mlmix.data.clades import read_clades
from mlmix.data.contact_list import parse_contact_list
from mlmix.data.labels import UNKNOWN, parse_label_names, parse_site_labels
from mlmix.data.sitefreq import as_site_profiles, parse_sitefreq


def joined(rows, separator, end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in rows)


def quoted(rows):
    return [[f'"{cell}"' for cell in row] for row in rows]


def numbered(rows, title, first):
    return [[title, *rows[0]], *([number, *row] for number, row in enumerate(rows[1:], start=first))]


# Each takes a header and rows.
SAVED = {
    "commas": lambda rows: joined(rows, ","),
    "semicolons": lambda rows: joined(rows, ";"),
    "tabs": lambda rows: joined(rows, "\t"),
    "spaces": lambda rows: joined(rows, "  "),
    "commas and spaces": lambda rows: joined(rows, ", "),
    "quotes": lambda rows: joined(quoted(rows), ","),
    "empty rows": lambda rows: joined(rows, ",", "\n,\n\n"),
    "empty columns": lambda rows: joined(rows, ";", ";;\n"),
    "a title": lambda rows: "Table 2,\n,\n" + joined(rows, ","),
    "a comment": lambda rows: "# made by hand\n" + joined(rows, ","),
    "Excel's separator": lambda rows: "sep=;\n" + joined(rows, ";"),
    "capitals": lambda rows: joined([[name.upper() for name in rows[0]], *rows[1:]], ","),
    "other order": lambda rows: joined([row[::-1] for row in rows], ","),
    "another column": lambda rows: joined([["note", *rows[0]], *(["x", *row] for row in rows[1:])], ","),
    "floats": lambda rows: joined([[float(x) if isinstance(x, int) else x for x in row] for row in rows], ","),
    "write.csv": lambda rows: joined(quoted(numbered(rows, "", 1)), ","),
    "write.table": lambda rows: joined(quoted([rows[0], *numbered(rows, "", 1)[1:]]), " "),
    "pandas": lambda rows: joined(numbered(rows, "", 0), ","),
    "decomposed accents": lambda rows: unicodedata.normalize("NFD", joined(rows, ",")),
}
saved = pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)


@saved
def test_labels(save):
    text = save([["site", "class"], [1, "exposé"], [3, "NA"], [2, "buried"], [4, "exposé"]])
    assert parse_site_labels(text, ["buried", "exposé"], 4, "given").tolist() == [1, 0, UNKNOWN, 1]
    assert parse_label_names(text, 4, "given") == ["exposé", "buried", None, "exposé"]


@saved
def test_labels_that_are_numbers(save):
    text = save([["site", "class"], [1, 3], [2, 1], [3, 1], [4, 2]])
    assert parse_site_labels(text, "1234", 4, "given").tolist() == [2, 0, 0, 1]
    assert parse_label_names(text, 4, "given") == ["3", "1", "1", "2"]


@saved
def test_contacts(save):
    text = save([["first", "second"], [1, 8], [11, 4], [2, 9]])
    assert parse_contact_list(text, "given", 12).tolist() == [[0, 7], [1, 8], [3, 10]]


@saved
def test_clades(save, tmp_path):
    rows = [["clade", "taxon"], ["bees", "Apis"], ["ants", "Atta"], ["bees", "Bombé"], ["C", "Vespa"], ["D", "Cephus"]]
    (tmp_path / "clades").write_text(save(rows), encoding="utf-8")
    clades = read_clades(tmp_path / "clades", ["Cephus", "Vespa", "Bombé", "Atta", "Apis"])
    assert dict(clades) == {"bees": ("Apis", "Bombé"), "ants": ("Atta",), "C": ("Vespa",), "D": ("Cephus",)}


@saved
def test_site_profiles(save):
    profiles = np.random.default_rng(1).dirichlet(np.ones(20), size=3)
    text = save([["site", *"ARNDCQEGHILKMFPSTWYV"], *([site + 1, *profiles[site].tolist()] for site in (2, 0, 1))])
    np.testing.assert_allclose(parse_sitefreq(text, 3, "given"), profiles, rtol=1e-6)


@pytest.mark.parametrize("name", ["r60.txt", "r60.csv"])
def test_row_numbers_do_not_shift_the_columns(faults, name):
    os.chdir("labels")
    faults(f"fit a.fasta --tree t.nwk -m C60 --site-labels {name} -o x --no-report")
    assert has_likelihood("x", -880.74, 0.01)


@pytest.mark.parametrize("folder", ["labels_R", "labels_semicolon", "labels_NA"])
def test_training_finds_the_two_classes(faults, folder):
    os.chdir("labels")
    output = faults(f"train genes --labels {folder} --trees trees --iterations 2 -o x --no-report --threads 1")
    assert [each["name"] for each in record("x")["classes"]] == [
        "buried",
        "exposed",
    ] and "Too few sites" not in output.err


def test_a_class_of_very_few_sites_draws_a_warning(faults):
    os.chdir("labels")
    path = Path("labels_semicolon/a.csv")
    path.write_text(path.read_text().replace("buried", "burried", 1))
    output = faults("train genes --labels labels_semicolon --trees trees --iterations 2 -o x --no-report --threads 1")
    assert "'burried' has 1 site" in " ".join(output.err.split())


@pytest.mark.parametrize("name", ["labels_semicolons.csv", "labels_blank_rows.csv"])
def test_tables_from_spreadsheets(name):
    text = (FAULTS / "labels" / name).read_text()
    expected = [line[-6:] != "buried" for line in text.splitlines() if line[:1].isdigit()]
    assert parse_site_labels(text, ["buried", "exposed"], len(expected), name).tolist() == expected


def test_an_error_cell_is_refused_with_its_line(faults):
    os.chdir("labels")
    output = faults("simulate --tree t.nwk -m JTT+BAS{0.3} --structure contacts_error_cell.csv --sites 60", 2)
    assert "line 2: the cell '#DIV/0!' is a spreadsheet's error" in " ".join(output.err.split())
    with pytest.raises(InputError, match="line 3: the cell '#N/A'"):
        parse_label_names("site,class\n1,a\n2,#N/A\n", 2, "given")


def test_row_numbers_without_a_header_are_ambiguous():
    with pytest.raises(InputError, match="two columns count the sites"):
        parse_site_labels("1,1,2\n2,2,1\n3,3,1\n", "123", 3, "given")


@pytest.mark.parametrize("name", ["pb.siteprofiles", "pb_equivalent.sitefreq"])
def test_profiles_of_phylobayes_are_in_alphabetical_order(faults, name):
    faults(f"fit base.fa {FIX} -m LG --sitefreq {name} -o x --no-report")
    assert has_likelihood("x", -574.7325)


def test_profiles_of_phylobayes_need_their_header(tmp_path):
    (tmp_path / "a.siteprofiles").write_text((FAULTS / "pb.siteprofiles").read_text().partition("\n")[2])
    with pytest.raises(InputError, match="no header gives the order"):
        as_site_profiles(tmp_path / "a.siteprofiles", 70)
