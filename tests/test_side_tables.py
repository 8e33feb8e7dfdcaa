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


@pytest.mark.parametrize(
    "text",
    [
        "site\tclass\n1\t2\t0.9\n2\t1\t0.8\n3\t2\t0.7\n",
        "site class\n1 3 2\n2 2 1\n3 1 2\n",
        "class\n1 2\n2 1\n3 2\n",
        "site number  site class\n1 exposed\n2 buried\n3 exposed\n",
        "site number site class\n1 exposed\n2 buried\n3 exposed\n",
        "site\t\tclass\n1\texposed\n2\tburied\n3\texposed\n",
        "site\tclass\n1\t\texposed\n2\t\tburied\n3\texposed\n",
        "\t1\texposed\n\t2\tburied\n\t3\texposed\n",
        "#site\tchain\tclass\n1\t1\t2\n2\t1\t1\n3\t1\t2\n",
        "# class labels\n1 2\n2 1\n3 2\n",
        "position,site,label,class\n3,1,1,2\n1,2,1,1\n2,3,1,2\n",
        "\tclass\n0\t2\n1\t1\n2\t2\n",
    ],
)
def test_labels_with_loose_headers_and_typed_tabs(text):
    assert parse_site_labels(text, ["buried", "exposed"], 3, "given").tolist() == [1, 0, 1]


def test_an_empty_cell_stays_one_and_a_shifted_label_is_refused():
    assert parse_label_names("site\tclass\tp\n1\t\t0.5\n2\ta\t0.9\n", 2, "given") == [None, "a"]
    with pytest.raises(InputError, match="line 2: the label is empty"):
        parse_label_names("site\tclass\n1\t\ta\n2\ta\tremark\n3\tb\n", 3, "given")


def test_contacts_with_typed_tabs_are_read_and_an_unnamed_column_is_refused():
    assert parse_contact_list("1\t\t5\n\t2\t9\n", "given", 12).tolist() == [[0, 4], [1, 8]]
    with pytest.raises(InputError, match="one cell more than the header"):
        parse_contact_list("i j\n1 5 8\n2 9 8\n", "given", 12)


@pytest.mark.parametrize("start", ["#site ", "# site ", "# ", "row position "])
def test_site_profiles_under_a_commented_header_or_with_positions(start):
    profiles = np.random.default_rng(1).dirichlet(np.ones(20), size=2)
    by_letter = np.argsort(list("ARNDCQEGHILKMFPSTWYV"))
    rows = [[2 - site] * ("row" in start) + [site + 1, *profiles[site, by_letter].tolist()] for site in (1, 0)]
    text = start + " ".join("ACDEFGHIKLMNPQRSTVWY") + "\n" + joined(rows, " ")
    np.testing.assert_allclose(parse_sitefreq(text, 2, "given"), profiles, rtol=1e-6)


def test_clades_called_a_to_d_keep_their_places(tmp_path):
    (tmp_path / "clades").write_text("clade,taxon\nA,w\nC,x\nB,y\nD,z\n")
    assert [clade.taxa for clade in read_clades(tmp_path / "clades", "wxyz")] == [("w",), ("y",), ("x",), ("z",)]
