"""From structures and lists to contacts between columns."""

import gzip
import io
from pathlib import Path

import numpy as np
import pytest
import structures
from Bio.PDB import MMCIFIO, PDBParser
from Bio.PDB.MMCIF2Dict import MMCIF2Dict
from structures import SEQUENCE, line, pdb

from mlmix import Alignment, InputError, InputWarning
from mlmix.data.contacts import read_contacts

RULES = "atoms", "centres"
FAMILY = Alignment.from_sequences({"far": structures.relatives()["t4"], "near": SEQUENCE})
OTHER = "GSSGSSGPPTEETAKAQIDNLLSSNGRTVEEIKRKLGIDP"
OPTIONAL_COLUMNS = (
    *("occupancy", "B_iso_or_equiv", "pdbx_PDB_ins_code", "group_PDB", "pdbx_PDB_model_num", "label_alt_id"),
    *("auth_seq_id", "auth_asym_id"),
)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, alignment=FAMILY, suffix=""):
        Path("given").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_contacts("given" + suffix, RULES, alignment)

    return read


def as_mmcif(text):
    writer, written = MMCIFIO(), io.StringIO()
    writer.set_structure(PDBParser(QUIET=True).get_structure("made", io.StringIO(text)))
    writer.save(written)
    return written.getvalue()


def without_columns(mmcif, names):
    columns = MMCIF2Dict(io.StringIO(mmcif))
    for name in names:
        del columns[f"_atom_site.{name}"]
    writer, written = MMCIFIO(), io.StringIO()
    writer.set_dict(columns)
    writer.save(written)
    return written.getvalue()


def with_extra(*lines, number=5):
    """After the atoms of that residue."""
    text = pdb()
    place = text.index("\n", text.rindex(f" A{number:4} ")) + 1
    return text[:place] + "".join(lines) + text[place:]


FAR_CORNER = structures.atoms_of()[-1]["CA"]
MODIFIED = {0: {"residue": "MSE", "kind": "HETATM"}, 17: {"residue": "SEP", "kind": "HETATM"}}
SAME_CONTACTS = {
    "plain": pdb(),
    "mmCIF": as_mmcif(pdb()),
    "blank chain": pdb(chain=" "),
    "no elements": "".join(each[:66] + "\n" for each in with_extra(line("HA", FAR_CORNER, "ALA", 5)).splitlines()),
    "windows, gzip": gzip.compress(("\ufeffHEADER    x\n" + pdb()).replace("\n", "\r\n").encode()),
    "hydrogen": with_extra(line("HA", FAR_CORNER, "ALA", 5), line("DB", FAR_CORNER, "ALA", 5)),
    "alternate": with_extra(line("CD", FAR_CORNER, "ALA", 5, location="B", occupancy=0.3)).replace(
        " CD  ALA A   5", " CD AALA A   5"
    ),
    "modified": pdb(changed=MODIFIED),
    "insertion codes": pdb(changed={n: {"number": max(n - 1, 9), "code": "AB "[min(n - 9, 2)]} for n in range(9, 40)}),
    "ligands": pdb()
    + line("CA", FAR_CORNER + 2, "CA", 101, kind="HETATM", element="CA")
    + line("CA", (0, 0, 3), "GLY", 102, kind="HETATM")
    + line("O", (0, 0, 2), "HOH", 103, kind="HETATM"),
    "modified, listed last": "".join(sorted(pdb(changed=MODIFIED).splitlines(True), key=lambda each: each[0])),
    "modified, as an alternative": pdb() + pdb(changed=MODIFIED, without=range(1, 40)),
    "no occupancies": "".join(each[:54] + "\n" for each in pdb().splitlines()),
    "blank chain, and another": pdb(chain=" ") + "TER\n" + pdb(OTHER, " "),
    "models": f"MODEL        1\n{pdb()}ENDMDL\nMODEL        2\n{pdb(OTHER)}ENDMDL\n",
    "no-break spaces": pdb().replace("  ", " \xa0"),
    "two proteins": pdb(OTHER, "C") + pdb(),
    "overflowing water numbers": pdb()
    + "".join(
        line("O", (0, 0, 2), "HOH", 9999, kind="HETATM").replace("9999 ", n) for n in ("A000 ", "**** ", "10000")
    ),
    **{
        f"mmCIF without {names[0]}": without_columns(as_mmcif(pdb()), names)
        for names in [*((name,) for name in OPTIONAL_COLUMNS), ("id", *OPTIONAL_COLUMNS)]
    },
}


@pytest.mark.parametrize("name", SAME_CONTACTS)
def test_contacts_follow_each_definition(read, name):
    for rule, found in zip(RULES, read(SAME_CONTACTS[name]), strict=True):
        assert found.pairs.tolist() == structures.contacts(rule)
        assert (found.letters, found.taxon, found.identity) == (SEQUENCE, "near", 1)
        assert found.chain == ("" if "blank" in name else "A")
        assert found.numbers[8:12] == (
            ["9", "9A", "9B", "10"] if name == "insertion codes" else ["9", "10", "11", "12"]
        )


def test_missing_residues_and_gaps_leave_the_others_in_their_columns(read):
    without = 0, 1, 7, 8, 20, 21, 22, 39
    rows = {"near": f"AA{SEQUENCE[:30]}---{SEQUENCE[30:]}", "far": f"--{OTHER[:30]}KKK{OTHER[30:]}"}
    columns = np.r_[2:32, 35:45]
    for rule, found in zip(RULES, read(pdb(without=without), Alignment.from_sequences(rows)), strict=True):
        assert found.pairs.tolist() == columns[structures.contacts(rule, without)].tolist()
        assert [found.numbers[column] for column in columns] == [str(n + 1) * (n not in without) for n in range(40)]


def test_residues_without_a_column_lose_their_contacts(read):
    rows = {"near": "A" + SEQUENCE[1:17] + SEQUENCE[20:-1] + "A", "far": OTHER[:37]}
    found, kept = read(pdb(), Alignment.from_sequences(rows))[0], np.r_[:17, 20:40]
    assert kept[found.pairs].tolist() == structures.contacts("atoms", (17, 18, 19))
    assert found.identity == 35 / 37


def test_an_end_is_mapped_beyond_a_jump_in_the_numbers_or_a_fused_protein(read):
    jumped = pdb(without=[28], changed={n: {"number": n + 1000} for n in range(29, 40)})
    assert read(jumped)[0].letters == f"{SEQUENCE[:28]}-{SEQUENCE[29:]}"
    assert read(pdb(SEQUENCE[:28] + 3 * OTHER + SEQUENCE[28:]))[0].numbers[26:30] == ["27", "28", "149", "150"]
    with pytest.warns(InputWarning, match="Check the mapping"):
        read(pdb(SEQUENCE[:26] + "G" * 14))
    assert read(pdb(OTHER, " ") + pdb(chain=" "))[0].chain == "2"


def test_a_chain_can_be_chosen_and_a_partial_one_draws_a_warning(read):
    text = pdb() + pdb(chain="B", without=range(18, 40))
    with pytest.warns(InputWarning, match="covers 18 of the 40 residues of 'near'"):
        assert read(text, suffix=":B")[0].chain == "B"
    assert [read(text, alignment)[0].chain for alignment in (FAMILY, None)] == ["A", "A"]


@pytest.mark.parametrize("text", ["1 5\n7 2\n5 1\n", "# note\nfirst\tsecond\n1\t5\n\n2\t7\n", '"i","j"\r\n1,5\r\n2;7'])
def test_lists_count_columns_from_one(read, text):
    assert read(text)[0].pairs.tolist() == [[0, 4], [1, 6]]


@pytest.mark.parametrize(
    ("text", "suffix", "cause"),
    [
        (pdb(OTHER), "", "another protein"),
        (pdb(OTHER, "C") + pdb(), ":C", "another protein"),
        (pdb(), ":Z", "no protein chain 'Z'. It has 'A'"),
        (line("O", (0, 0, 2), "HOH", 1, kind="HETATM"), "", "no protein chain"),
        ("".join(each for each in pdb().splitlines(True) if " CA " in each), "", "few side chains"),
        ("".join(each for each in pdb().splitlines(True) if each[13:15] not in ("CG", "CD")), "", "few side chains"),
        (pdb().replace("   3.800", "   3.8x0", 1), "", "cannot read this as PDB"),
        (pdb().replace("\nATOM", "\n ATOM", 1), "", "line 2: this atom does not start in the first column"),
        (pdb().replace("   3.800", "     nan", 1), "", "not a finite number"),
        (as_mmcif(pdb()).replace("_atom_site.Cartn_x", "_atom_site.other"), "", "cannot read this as mmCIF"),
        ("data_x\nloop_\n1 2\n_atom_site.id 1\n", "", "cannot read this as mmCIF"),
        (">a\nMKV\n", "", "line 1: cannot read"),
        ("1 2\n3 3\n", "", "line 2: a contact joins two different columns"),
        ("0 2\n", "", "from 1 to 40"),
        ("1 41\n", "", "from 1 to 40"),
        ("i j\n", "", "lists no contact"),
        ("1 2\n", ":A", "leave out :A"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_refusals_name_their_cause(read, text, suffix, cause):
    with pytest.raises(InputError, match=cause):
        read(text, suffix=suffix)
