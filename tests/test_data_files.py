"""Files as people save them, and files that are too large or are not text."""

import gzip
import json
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from commands import SAMPLES as RESULTS

import mlmix
from mlmix.data import limits, text
from mlmix.data.sitefreq import as_site_profiles
from mlmix.data.sources import as_site_labels
from mlmix.errors import InputError, InputWarning
from mlmix.models.strings import parse_model

SAMPLES = RESULTS.parent / "formats"
ALIGNMENTS = sorted(path.name for path in SAMPLES.iterdir() if path.suffix != ".nwk")
MODELS = sorted(path.name for path in (RESULTS.parent / "models").iterdir())
SEQUENCES = {"human": "MKVLEFGHIKLMNW", "mouse": "MKVLEFGHIKLM-B", "frog": "MRV-EYGHIKLMNW", "fly": "LRV-DYGHVKLPNW"}
SAVED = {
    "as it is": str.encode,
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-16, big end first": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "lower case": lambda text: text.lower().encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("\n", " \n\n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "a long line": lambda text: text.replace("\n", " " * 2_000_000 + "\n", 1).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in members": lambda text: b"".join(gzip.compress(part.encode()) for part in (text[:9], text[9:], "")),
}

pytestmark = pytest.mark.filterwarnings("ignore:.*(read as A3M|annotation left out|a profile's insertions)")


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "input"

    return write


@pytest.mark.parametrize(
    ("name", "way"),
    # In A3M the case has a meaning.
    [(name, way) for name in ALIGNMENTS for way in SAVED if (name, way) != ("inserts.a3m", "lower case")],
)
def test_alignments(file, name, way):
    alignment = mlmix.read_alignment(file(SAVED[way]((SAMPLES / name).read_text())))
    assert list(alignment.sequences.items()) == list(SEQUENCES.items())


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", ["commented.nwk", "sequential.nex"])
def test_trees(file, name, way):
    tree = mlmix.read_tree(file(SAVED[way]((SAMPLES / name).read_text())))
    assert tree.newick() == "((human:0.1,mouse:0.2)0.95:0.3,frog:0.4,fly:0.5);"


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", MODELS)
def test_models(file, name, way):
    path = RESULTS.parent / "models" / name
    # JSON allows no tab within a string.
    content = json.dumps(json.loads(path.read_text()), indent=1).replace(" ", "") if ".model" in name else None
    model, expected = parse_model(file(SAVED[way](content or path.read_text()))), parse_model(path)
    for field in "exchangeabilities", "profiles", "weights", "class_rates":
        np.testing.assert_array_equal(getattr(model, field), getattr(expected, field))


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("way", SAVED)
def test_labels_and_site_profiles(file, way):
    for content in "# Léa's\nExposed\n?\nBuried\n", "site class\n1 Exposed\n3 Buried\n2 ?\n":
        assert as_site_labels(file(SAVED[way](content)), ("Buried", "Exposed"), 3).tolist() == [1, -1, 0]
    profiles = as_site_profiles(file(SAVED[way]("2" + " 5E-2" * 20 + "\n1 1" + " 0" * 19 + "\n")), 2)
    assert profiles[:, 0].tolist() == [1, 0.05]


@pytest.mark.parametrize("way", ["as it is", "UTF-16", "UTF-16 without a mark", "Windows-1252"])
def test_accents(file, way):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        assert mlmix.read_alignment(file(SAVED[way](">a\nMK\n>Émeu\u2019s œuf\nML\n"))).names[1] == "Émeu\u2019s œuf"
    assert ["Windows-1252, which gives 'É' on line 3" in str(each.message) for each in caught] == [True] * (
        "1252" in way
    )


def test_files_that_were_joined_with_their_marks(file):
    assert mlmix.read_alignment(file(">a\nMK\n".encode("utf-8-sig") + ">b\nML\n\x1a".encode("utf-8-sig"))).n_taxa == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        (gzip.compress(b""), "empty"),
        (b"\x00\x01\x02", "binary"),
        (random.Random(1).randbytes(9000).replace(b"\0", b""), "binary"),
        (b">a\n" + b"M" * 9000 + b"\0\0", "binary"),
        (b"PK\x03\x04", "zip archive"),
        (b"BZh91AY&SY", "bzip2"),
        (b"{\\rtf1\\ansi >a", "rich-text"),
        (gzip.compress(b">a\nMKL\n")[:-3], "damaged or cut short"),
        (gzip.compress(b">a\nMKL\n")[:-8] + bytes(8), "damaged or cut short"),
        (b">a\nMK\n>\x81\nML\n", "line 3: this is neither UTF-8 nor Windows-1252"),
        (">a\nMK\n".encode("utf-16")[:-1], "starts as UTF-16"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("read", [mlmix.read_alignment, mlmix.read_tree, parse_model])
def test_what_is_not_text_is_refused(file, read, content, message):
    with pytest.raises(InputError, match=f"input.*{message}"):
        read(file(content))


def test_paths_that_are_not_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        mlmix.read_alignment(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        mlmix.read_alignment(tmp_path)


LAYOUTS = {
    "fasta": lambda rows: "".join(f">{name}\n{row}\n" for name, row in rows),
    "phylip": lambda rows: f"{len(rows)} {len(rows[0][1])}\n{lines(rows)}",
    "nexus": lambda rows: f"#NEXUS\nbegin data; dimensions nchar={len(rows[0][1])}; matrix\n{lines(rows)}; end;",
    "clustal": lambda rows: f"CLUSTAL\n\n{lines(rows)}",
    "stockholm": lambda rows: f"# STOCKHOLM 1.0\n{lines(rows)}//",
    "msf": lambda rows: f"MSF: 1 ..\n{lines((f'Name: {n} Len:', len(row)) for n, row in rows)}//\n{lines(rows)}",
}


def lines(rows):
    return "".join(f"{name} {row}\n" for name, row in rows)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n_taxa", "n_sites"), [(10_000, 10), (3, 2_000_000)])
def test_large_alignments_load(file, layout, n_taxa, n_sites):
    rows = [(f"t{taxon}", "MKVLE" * (n_sites // 5)) for taxon in range(n_taxa)]
    assert mlmix.read_alignment(file(LAYOUTS[layout](rows))).codes.shape == (n_taxa, n_sites)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n_taxa", "n_sites"), [(limits.MAX_TAXA + 1, 1), (1, limits.MAX_SITES + 1)])
def test_alignments_past_the_limits_are_refused(file, layout, n_taxa, n_sites):
    with pytest.raises(InputError, match=rf"input.*more than {max(n_taxa, n_sites) - 1:,} s"):
        mlmix.read_alignment(file(LAYOUTS[layout]([(f"t{taxon}", "M" * n_sites) for taxon in range(n_taxa)])))


@pytest.mark.parametrize(
    ("read", "make", "message"),
    [
        (mlmix.read_alignment, lambda: "999999999999 9\na MK\n", "header.*100,000 sequences"),
        (mlmix.read_alignment, lambda: "99999 9999999\na MK\n", "header.*residues and gaps"),
        (mlmix.read_alignment, lambda: "900 900000\n" + "a MK\n" * 300_000, "header says 900 sequences of 900000"),
        (mlmix.read_alignment, lambda: "3 2\n" + "a MK\n" * 300_000, "header says 3 sequences of 2"),
        (mlmix.read_alignment, lambda: "#NEXUS " + "[" * 10**6, "100 comments within each other"),
        (mlmix.read_tree, lambda: "(" * 10**6 + "a" + ")" * 10**6, "levels of nesting"),
        (mlmix.read_tree, lambda: "(" + ",".join(map(str, range(100_001))) + ");", "100,000 tips"),
        (parse_model, lambda: '{"a":' * 10**6, "not valid JSON"),
        (parse_model, lambda: json.dumps({"format_version": 1, "classes": [{}] * 10_001}), "10,000 classes"),
        (parse_model, lambda: "20 A C D E F G H I K L M N P Q R S T V W Y 999999999\n1", "10,000 classes"),
        (parse_model, lambda: "begin models; model A = FMIX{" + "C10pi1," * 10_000 + "C10pi2}; end;", "10,000 classes"),
        (parse_model, lambda: "begin models; model A = " + "MIX{" * 10**5 + "}" * 10**5 + "; end;", "20 braces"),
        (parse_model, lambda: "begin models; model A = LG" + "+I" * 10**5 + "; end;", "20 terms"),
        (parse_model, lambda: "begin models; model A = B; model B = A; end;", "more than 20 others"),
    ],
)
def test_other_input_past_the_limits_is_refused(file, read, make, message):
    with pytest.raises(InputError, match=f"input.*{message}"):
        read(file(make()))


def test_sizes_of_files_are_limited(file, monkeypatch):
    with open(file(""), "wb") as sparse:
        sparse.truncate(limits.MAX_MODEL_BYTES + 1)
    with pytest.raises(InputError, match="more than 64 MB"):
        parse_model(Path(sparse.name))
    with pytest.raises(InputError, match="more than 1 MB"):
        text.read_text(file(gzip.compress(b"M" * (limits.MB + 1))), limits.MB)
    monkeypatch.setattr(text, "FREELY_UNPACKED_BYTES", limits.MB)
    with pytest.raises(InputError, match="100 times its size"):
        text.read_text(file(gzip.compress(b"M" * 2 * limits.MB)))
    varied = random.Random(1).randbytes(limits.MB).hex()
    assert text.read_text(file(gzip.compress(varied.encode(), 1))) == varied


def test_commas_in_comments_do_not_count_as_tips(file):
    assert mlmix.read_tree(file("(a[" + "(," * 200_000 + "],b,c);")).n_tips == 3
