"""Each format of alignment, its dialects and its refusals."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest
from Bio import AlignIO
from Bio.Align import MultipleSeqAlignment
from Bio.Seq import Seq
from Bio.SeqRecord import SeqRecord
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import MISSING, SYMBOLS
from mlmix.data.readers import read_alignment
from mlmix.errors import InputError, InputWarning

SAMPLES = Path(__file__).parent / "samples" / "formats"
NEXUS = "#NEXUS\nbegin data; dimensions {}; format {};\nmatrix\n{};\nend;"
MSF = "MSF: 3 Type: P ..\nName: a Len: 3\nName: {} Len: {}\n//\na MKL\n{}\n"
seeded = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


def nexus(matrix, format="", dimensions="ntax=2 nchar=3"):
    return NEXUS.format(dimensions, format, matrix)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_alignment(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "2 6\nH. sapiensACDEFG\nMus mus   ACD EFH\n",
        "2 6\nH. sapiensACD\nMus mus   ACD\n\nEFG\nEFH\n",
        "2 6\nH. sapiensACD\nEFG\nMus mus   ACD\nEFH\n",
        "2 6\nH. sapiens\tACDEFG\nMus mus\tACD EFH\n",
        nexus("'H. sapiens'ACDEFG\n\"Mus mus\" ACDEFH", dimensions="nchar=6"),
        nexus("'H. sapiens' ACD EFG 'Mus mus' ACDEFH", dimensions="nchar=6"),
        nexus("ACDEFG\nACDEFH", "nolabels; taxlabels 'H. sapiens' 'Mus mus'", "nchar=6"),
    ],
)
def test_names_with_spaces(read, text):
    assert read(text).sequences == {"H. sapiens": "ACDEFG", "Mus mus": "ACDEFH"}


def test_long_phylip_names_with_spaces_end_at_two_spaces(read):
    assert read("2 3\nHomo sapiens sapiens  MKL\nMus musculus  MKV\n").names == ("Homo sapiens sapiens", "Mus musculus")


def test_ambiguities_are_kept_and_the_rest_is_missing():
    with pytest.warns(InputWarning) as caught:
        codes = Alignment.from_sequences({"a": "BzJXx?-.*UO", "b": "MMMMMMM**uo"}).codes[0]
    assert codes.tolist() == [SYMBOLS.index(letter) for letter in "BZJ"] + [MISSING] * 8
    stops, rare = (str(warning.message) for warning in caught)
    assert "3 stop codons" in stops
    assert "4 residues of selenocysteine" in rare


@pytest.mark.parametrize(
    ("text", "second", "warning"),
    [
        (nexus("a MKL\nb (E Q){il}{MK}"), "ZJ-", "1 set of residues"),
        (nexus("a MKL\nb .R."), "MRL", "2 dots read as the residue of the first"),
        (nexus("a MKL\nb .R.", "gap=."), "-R-", None),
        (nexus("a M.L\nb .R."), "-R-", None),
        (nexus("a MKL\nb NRn", "missing=N"), "-R-", None),
        (nexus("a MKL\nb :R-", "matchchar=: interleave=no"), "MR-", None),
        (nexus("a ACG\nb ACT", "datatype=dna") + nexus("a MKL\nb MRL", "datatype=protein")[6:], "MRL", None),
        ("2 3\na MKL\nb .R.\n", "-R-", "2 dots read as missing"),
        (MSF.format("b", 2, "b MR"), "MR-", None),
        (">a\nMKL\n>b\nMggRL\n", "MRL", "read as A3M: 2 inserted residues"),
        (">aa_dssp\nMKL\n>b\nMRL\n", "MRL", "1 row of annotation"),
        (">a\nmKl\n>b\nmRl\n", "MRL", "2 of its 3 columns in lower case"),
        (">P1;a\n\nMKL*\n>P1;b\n\nMRL*\n", "MRL", None),
    ],
)
def test_dialects(read, text, second, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read(text).sequences["b"] == second
    assert [warning in str(each.message) for each in caught] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("2 4\nA CD\nE F\nG H\nI KL\n", {"phylip-interleaved": "CDGH", "phylip-sequential": "CDEF"}),
        (">A\nMkLE\n>b\nMLeE\n", {"fasta": "MKLE", "a3m": "MLE"}),
    ],
)
def test_a_format_settles_a_file_with_two_readings(read, text, readings):
    for format, first in readings.items():
        with pytest.raises(InputError, match=f"--format {format}"):
            read(text)
        assert read(text, format=format).sequences["A"] == first


def test_a_wrong_header_that_fits_strict_names_gives_a_warning(read):
    with pytest.warns(InputWarning, match="correct the header to 11 sites"):
        read("2 3\na MKLVEFGHIKL\nb MRLVEFGHIKL\n")


def test_a_format_is_obeyed(read):
    assert read("2 3\na MKL\nb .R.\n", format="paml").sequences["b"] == "MRL"
    assert read("a MK\nb ML\n\na E\nb E\n", format="Clustal").sequences == {"a": "MKE", "b": "MLE"}
    assert read((SAMPLES / "dotted.a2m").read_text(), format="a3m").sequences["human"] == "MKVEFGHIKLMNW"
    assert read(">a\nMKL\n>b\nMggRL\n", format="a2m").n_sites == 3
    for text, format in [
        (">a\nMKL\n>b\nMggRL\n", "fasta"),
        ("2 3\na MKL\nb MRL\n", "phylip-strict"),
        ("2 3\na MKL\nb MRL\n", "fasta"),
        ("2 3\nH. sapiensMKL\nMus mus   MRL\n", "phylip-relaxed"),
        *((">a\nMKL\n", format) for format in ("phylip", "nexus", "stockholm", "msf")),
    ]:
        with pytest.raises(InputError, match="input"):
            read(text, format=format)


@pytest.mark.parametrize(
    "text",
    [
        ">a\nACGT-NACGT\n>b\nacgtnnac?t\n",
        ">a\nACGUACGU\n",
        ">a\n" + "ACGTRYACGTKM" * 9,
        nexus("a MKL\nb MRL", "datatype=DNA"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*selenocysteine")
def test_nucleotides_are_refused_unless_the_user_insists(read, text):
    with pytest.raises(InputError, match=r"input.*nucleotides.*--protein"):
        read(text)
    assert read(text, protein=True).names[0] == "a"


@pytest.mark.parametrize("sequence", ["X" * 95 + "MKLAE", "A" * 60, "GAGAGSGAGAGY" * 9 + "TV", "ACGTACGTEFIL"])
def test_odd_proteins_are_not_taken_for_nucleotides(read, sequence):
    assert read(f">a\n{sequence}\n").n_sites == len(sequence)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<html>", "'<html>'.*not FASTA.*--format"),
        (">a\nACD\n>b\nAC\n>c\nACD\n", "line 3: 'b' has 2 sites but 'a' has 3. Align"),
        (">a\nmkl\n>b\nmk\n>c\nmkl\n", "line 3: 'b' has 2 sites but 'a' has 3. Align"),
        (">a\nAC\n>a\nAC\n", r"line 3: duplicate name 'a' \(first on line 1\)"),
        (">a\nAC\n>\nAC\n", "line 3: a sequence has no name"),
        (">a\n>b\nAC\n", "'a' has no sequence"),
        (">a\n>b\n", "'a' has no sequence"),
        (">a\nAC\n>b\nA1\n", "'b' has the illegal character '1' at site 2"),
        (">a\nAC\n>b\nA\u2013\n", "illegal character '\u2013' at site 2"),
        ("3 2\na AC\nb AC\n", "header says 3 sequences but the file has 2"),
        ("2 2\na AC\nb AC\nc AC\n", "header says 2 sequences but the file has 3"),
        ("2 5\na AC\nb AC\n", "header says 5 sites but every sequence has 2"),
        ("2 5\na AC\nb AC\nDE\nDE\n", "header says 5 sites but every sequence has 4"),
        ("3 3\na ACD\nb AC\nc ACD\n", "line 3: 'b' has 2 sites but the header says 3"),
        ("2 2\na AC\nb A#\n", "line 3: 'b' has the illegal character '#'"),
        ("2 2\n", "header says 2 sequences but the file has 0"),
        (">P1;a\n\nMKL*\n>P1;b\n\nMRL\n", "'b' does not end with"),
        (">P1;a\nMKLMKLMKLMKL*\n>P1;b\nMRLMKLMKLMKL*\n", "look like residues"),
        ("#MEGA\n!Format DataType=Distance;\n#a\n#b\n0.1\n", "holds distances"),
        (nexus("a MKL\nb MRL", "gap=-; eliminate 2"), "ELIMINATE"),
        ("0 0\n", "no sequences"),
        ("2 2\na MK\nb ML\n2 2\na MK\nb MV\n", "line 4: a second alignment"),
        ("#NEXUS\nbegin sets; charset a = 1-9; end;", "not an alignment"),
        ("#NEXUS\n\n[ begin data;", "line 3: a comment is not closed"),
        (nexus("'a MKL\nb MRL"), "line 4: a quote is not closed"),
        (nexus("a MKL\nb MRL", dimensions="ntax=2"), "NCHAR"),
        (nexus("a MKL\nb MRL", dimensions="nchar=x"), "NCHAR is 'x'"),
        (nexus("a MKL"), "header says 2 sequences but the matrix has 1"),
        (nexus("a MK\nb MRL"), "line 4: 'a' has 2 sites but the header says 3"),
        (nexus("a MKL\n[x\n]\nb MRLE"), "line 7: 'b' has 4 sites"),
        (nexus("a MKL\na MRL"), "line 5: duplicate name 'a'"),
        (nexus("a M.L\nb MRL", "matchchar=."), "first sequence has the match character"),
        (nexus("1 MM\n2 KR\n3 LL", "transpose"), "TRANSPOSE"),
        (nexus("MKL\nMRL", "nolabels"), "no names"),
        (nexus("a 010\nb 011", "datatype=standard"), "DATATYPE is 'standard'"),
        (nexus("a MKL\nb MRL") + nexus("a MKL\nb MRL")[6:], "a second matrix"),
        ("CLUSTAL\n\na MK\nb MK\nb MK\n", "line 5: duplicate name 'b'"),
        ("CLUSTAL\n\na MK\na MK\nb MK\nb MK\n", "line 4: duplicate name 'a'"),
        ("CLUSTAL\n\na MK\nb MK\na MK\n", "line 5: duplicate name 'a'"),
        ("CLUSTAL\n\na MK\nb MK\n\na L\nB L\n", "line 7: 'B' is not a name of the first block"),
        ("CLUSTAL\n\na MK\nb MK\nc MK\n\na L\nb L\n", "line 5: 'c' has 2 sites"),
        ("CLUSTAL\n\na MK\nb MK\nCLUSTAL\n", "line 5: a second alignment"),
        ("# STOCKHOLM 1.0\na MK\nb MK\n", "does not end with '//'"),
        ("# STOCKHOLM 1.0\na MK\n//\n# STOCKHOLM 1.0\nb MK\n//\n", "line 4: a second alignment"),
        (MSF.format("b", 3, "b MR"), "'b' has 2 sites but the header says 3"),
        (MSF.format("b", 3, "c MRL"), "line 6: the header does not list 'c'"),
        (MSF.format("a", 3, "a MRL"), "line 3: duplicate name 'a'"),
    ],
)
def test_bad_files_are_refused(read, content, message):
    with pytest.raises(InputError, match=f"input.*{message}"):
        read(content)


@st.composite
def alignments(draw, names):
    n_sites = draw(st.integers(1, 130))
    rows = st.text(SYMBOLS, min_size=n_sites, max_size=n_sites)
    return Alignment.from_sequences(draw(st.dictionaries(names, rows, min_size=1, max_size=6)), protein=True)


ANY_NAME = st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1).map(str.strip).filter(bool)
WORD = st.text("abXY1_|.", max_size=8).map("t_".__add__)


@seeded
@given(alignment=alignments(ANY_NAME))
def test_fasta_round_trip(read, alignment):
    again = read(alignment.fasta(), protein=True)
    assert again.names == alignment.names
    assert np.array_equal(again.codes, alignment.codes)


@seeded
@given(alignment=alignments(WORD), width=st.integers(1, 50), interleaved=st.booleans())
def test_wrapped_phylip_round_trip(read, alignment, width, interleaved):
    rows = [
        [f"{name} " * (start == 0) + row[start : start + width] for start in range(0, len(row), width)]
        for name, row in alignment.sequences.items()
    ]
    lines = [line for group in (zip(*rows, strict=True) if interleaved else rows) for line in group]
    text = "\n".join([f"{alignment.n_taxa} {alignment.n_sites}", *lines])
    assert read(text, protein=True).sequences == alignment.sequences


@seeded
@given(alignment=alignments(ANY_NAME), width=st.integers(1, 200))
def test_nexus_round_trip(read, alignment, width):
    lines = [
        "'" + name.replace("'", "''") + "' " + row[start : start + width]
        for start in range(0, alignment.n_sites, width)
        for name, row in alignment.sequences.items()
    ]
    text = nexus("\n".join(lines), "interleave" * (width < alignment.n_sites), f"nchar={alignment.n_sites}")
    assert read(text, protein=True).sequences == alignment.sequences


@pytest.mark.parametrize(
    "format", ["fasta", "phylip", "phylip-sequential", "phylip-relaxed", "nexus", "clustal", "stockholm"]
)
@settings(seeded, max_examples=30)
@given(alignment=alignments(WORD))
def test_what_biopython_writes_is_read(read, format, alignment):
    records = [
        SeqRecord(Seq(row), name, description="", annotations={"molecule_type": "protein"})
        for name, row in alignment.sequences.items()
        if "J" not in row or format != "nexus"  # which its writer refuses
    ]
    if records:
        AlignIO.write(MultipleSeqAlignment(records), text := io.StringIO(), format)
        assert read(text.getvalue(), protein=True).sequences == {record.id: str(record.seq) for record in records}
