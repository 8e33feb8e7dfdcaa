"""Published models, model files and their export."""

import json
import shutil
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mlmix.data.alphabet import STATES
from mlmix.errors import InputError
from mlmix.models.export import export_model, iqtree_model_string
from mlmix.models.mixture import rate_matrices
from mlmix.models.model_file import format_model_file
from mlmix.models.published import load_published, published_names
from mlmix.models.strings import format_model, model_files, parse_model

SAMPLES = Path(__file__).parent / "samples" / "models"
EXCHANGEABILITIES = 1.0 + np.arange(190) % 7
LOW = np.repeat([0.02, 0.08], 10)


@pytest.fixture(autouse=True)
def in_copy_of_samples(tmp_path, monkeypatch):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def process(model):
    """Everything that a likelihood depends on."""
    parts = model.components
    matrices = rate_matrices(model.exchangeabilities, model.profiles)[parts.classes]
    return np.append(matrices * parts.rates[:, None, None], parts.weights)


def parse_file(text, terms=""):
    Path("written").write_text(text)
    return parse_model("written" + terms)


@pytest.mark.parametrize("name", published_names())
def test_published_files_are_credited_and_in_the_standard_layout(name):
    entry = load_published(name)
    assert entry.name == name
    assert entry.source
    assert format_model_file(entry) == (files("mlmix.matrices") / f"{name}.model").read_text()


def test_published_values():
    lg, ul3, c60 = parse_model("LG"), parse_model("UL3"), parse_model("C60")
    assert lg.exchangeabilities[0, [0, 1, 189]].tolist() == [0.425093, 0.276818, 0.249313]
    assert lg.profiles[0, STATES.index("W")] == pytest.approx(0.012066, abs=1e-6)
    assert_allclose(ul3.class_rates, [1.647, 0.702, 0.690], atol=1e-3)
    assert_allclose(ul3.weights, [0.320, 0.282, 0.398])
    assert_allclose(c60.profiles.sum(axis=1), np.ones(60), rtol=1e-14)


@pytest.mark.parametrize("n_classes", [4, 16])
def test_our_own_models_are_normalised_matrix_mixtures(n_classes):
    model = parse_model(f"mx{n_classes}")
    assert (model.n_classes, model.free, model.site_rates.n_categories) == (n_classes, {"weights"}, 1)
    assert model.weights @ model.class_rates == pytest.approx(1, abs=1e-5)
    assert len(np.unique(model.exchangeabilities, axis=0)) == n_classes and model.exchangeabilities.min() > 0


def test_a_model_shares_no_arrays_with_the_next():
    model = parse_model("UL3")
    before = process(model)
    for array in (model.exchangeabilities, model.profiles, model.class_rates, model.weights):
        array[0] *= 2
    assert_allclose(process(parse_model("UL3")), before)


def test_model_file_of_version_1():
    model = parse_model(Path("linked_v1.model"))
    assert model.class_names == ("rising", "falling")
    assert_allclose(model.exchangeabilities, [EXCHANGEABILITIES] * 2)
    assert_allclose(model.profiles[0], np.arange(1, 21) / 210)
    assert (model.weights.tolist(), model.class_rates.tolist()) == ([0.25, 0.75], [0.5, 2])
    assert model.free == {"weights", "alpha"}
    assert parse_model("linked_v1.model+F").n_classes == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2, "novelty": 1}, "Upgrade mlmix"),
        ({"format_version": "1"}, "not a .model file"),
        ({"wieghts": []}, 'unknown key "wieghts"'),
        ({"states": "".join(sorted(STATES))}, "in that order"),
        ({"paired": "no"}, "true or false"),
        ({"paired": True}, "Remove the weights"),
        ({"implies": "+LG"}, "cannot imply"),
        ({"exchangeabilities": [1] * 190}, "lower triangle"),
        ({"classes": []}, "at least one class"),
        ({"classes": [{"frequencies": [1] * 19}]}, "class 1: found 19"),
        ({"classes": [{"frequencies": [float("nan")] * 20}]}, "finite"),
        ({"classes": [{"frequencies": [1] * 20, "rate": 0}]}, "positive"),
        ({"classes": [{"frequencies": [1] * 20, "weight": 1}, {"frequencies": [1] * 20}]}, "only some"),
        ({"classes": [{"frequencies": [1] * 20}] * 2, "estimate_weights": False}, "give each class"),
    ],
)
def test_bad_model_files(change, message):
    record = json.loads(Path("linked_v1.model").read_text()) | change
    with pytest.raises(InputError, match=f"^written: .*{message}"):
        parse_file(json.dumps(record))


def test_paml_matrix_with_notes():
    model = parse_model("matrix.dat")
    assert_allclose(model.exchangeabilities, [EXCHANGEABILITIES])
    assert_allclose(model.profiles, [LOW])
    assert parse_model("matrix.dat+C10").n_classes == 10


def test_phylobayes_profiles_are_reordered():
    model = parse_model("profiles.txt+LG")
    assert format_model(model) == "LG+profiles.txt+G4"
    assert_allclose(model.profiles[0] * 210, [sorted(STATES).index(state) + 1 for state in STATES])
    assert_allclose(model.weights, [0.75, 0.25])


def test_nexus_gives_its_last_model_by_default():
    model = parse_model("several.nex")
    assert format_model(model) == "several.nex:Pair"
    assert_allclose(model.exchangeabilities, [EXCHANGEABILITIES, parse_model("WAG").exchangeabilities[0]])
    assert_allclose(model.profiles, [LOW, LOW[::-1]])
    assert_allclose([model.class_rates, model.weights], [[0.5, 2], [0.2, 0.8]])


@pytest.mark.parametrize(
    ("text", "printed", "free"),
    [
        ("several.nex:r1+G", "several.nex:R1+G4", "alpha"),
        ("several.nex:profiles+LG", "LG+several.nex:Profiles+G4", "alpha"),
        ("several.nex:Profiles+FW+G1", "several.nex:Profiles+FW+G1", "weights"),
        ("several.nex:Linked", "several.nex:Linked", "weights"),
        ("several.nex:Linked{1,3}", "several.nex:Linked{0.25,0.75}", ""),
        ("several.nex:Paired+G2{0.5}", "several.nex:Paired+G2{0.5}", ""),
        ("several.nex:WithCounts", "several.nex:WithCounts+F+I", "weights invariant"),
        ("MIX{matrix.dat:2,several.nex:R1:1}", "MIX{matrix.dat:2,several.nex:R1:1}", "weights"),
    ],
)
def test_models_from_files_print_and_parse_back(text, printed, free):
    model, again = parse_model(text), parse_model(printed)
    assert format_model(model) == printed
    assert model.free == again.free == set(free.split())
    assert_allclose(process(model), process(again))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (">a\nARND\n", "not a model file"),
        ('{"format_version": 1', "not valid JSON"),
        ("1 " * 190 + "Ala Arg", "table of distances"),
        ("1 " * 230, "not frequencies"),
        ("1 " * 420, "reversible"),
        ("4 A C G T\n1\n1 1 1 1 1\n", "each amino acid"),
        (f"20 {' '.join(STATES)}\n2\n" + "1 " * 21, "need 42 numbers"),
        ("#nexus\nbegin data; end;", "defines no model"),
        ("#nexus\nbegin models; model A = LG; +G4; end;", "cannot read"),
        ("#nexus\nbegin models; model A = LG;", "no 'end;'"),
        ("#nexus\nbegin models; [ model A = LG; end;", "line 2: a comment is not closed"),
        ("#nexus\nbegin models; model A = LG\nmodel B = WAG; end;", "semicolon"),
        ("#nexus\nbegin models; model A = LG; model a = WAG; end;", "twice"),
        ("#nexus\nbegin models; model A = MIX{B,LG}; model B = A; end;", "in terms of itself"),
        ("#nexus\nbegin models; model A = written; end;", "in terms of itself"),
        ("#nexus\nbegin models; model A = FMIX{x}; end;", "no profile 'x'"),
    ],
)
def test_bad_files(text, message):
    with pytest.raises(InputError, match=f"^written: .*{message}"):
        parse_file(text)


def test_picking_a_model_that_is_not_there():
    with pytest.raises(InputError, match="nearest names in it are Linked"):
        parse_model("several.nex:Linkd")
    with pytest.raises(InputError, match="only a NEXUS file"):
        parse_model("matrix.dat:A")


def test_paths_keep_their_signs_and_case():
    Path("LG+G4 {old}").mkdir()
    path = shutil.copy("profiles.txt", "LG+G4 {old}/My+Profiles.txt")
    model = parse_model(f"wag+{path}{{1,1}}+i")
    assert format_model(model) == f"WAG+{path}{{0.5,0.5}}+I+G4"
    assert model_files(model) == (path,)
    assert model_files("MIX{LG,matrix.dat:2}") == ("matrix.dat",)


def test_a_file_does_not_hide_a_published_name():
    shutil.copy("matrix.dat", "LG")
    assert parse_model("LG").exchangeabilities[0, 0] == 0.425093
    from_file = parse_model(format_model(parse_model(Path("LG"))))
    assert_allclose(from_file.exchangeabilities, [EXCHANGEABILITIES])


def test_a_model_still_prints_when_its_file_has_gone():
    model = parse_model("linked_v1.model+G1")
    Path("linked_v1.model").unlink()
    assert format_model(model) == "linked_v1.model+FW+G1"


@pytest.mark.parametrize("format", ["mlmix", "nexus"])
@pytest.mark.parametrize(
    "text",
    ["Poisson", "Dayhoff+I{0.2}+G4", "UL3", "LG4M", "LG4X+I", "C10", "LG+C10+FQ", "C10+Unscaled", "UL2{1,3}"],
)
def test_export_keeps_the_model(text, format):
    model = parse_model(text)
    again = parse_file(export_model(model, format))
    assert_allclose(process(again), process(model), rtol=1e-9)
    assert again.free == (model.free if format == "mlmix" else model.free - {"weights"})
    assert again.paired == model.paired


@pytest.mark.parametrize(("text", "format"), [("WAG", "paml"), ("C20", "phylobayes")])
def test_export_to_narrow_formats(text, format):
    model = parse_model(text)
    assert_allclose(process(parse_file(export_model(model, format))), process(model))


@pytest.mark.parametrize("format", ["mlmix", "nexus", "phylobayes"])
def test_exported_profiles_go_with_any_matrix(format):
    again = parse_file(export_model(parse_model("C10"), format), "+LG")
    assert_allclose(process(again), process(parse_model("LG+C10")))


@pytest.mark.parametrize(
    "text", ["GTR20+FO+I+G4", "UL3+F+G4", "LG4X", "LG4M+I", "UL2+I+R2", "LG+C10+F", "UL3*G3", "C60"]
)
def test_fitted_models_export_with_everything_fixed(text):
    model = parse_model(text)
    if model.site_rates.alpha is not None:
        model = replace(model, site_rates=replace(model.site_rates, alpha=0.6))
    terms = iqtree_model_string(model, "FITTED").removeprefix("FITTED")
    nexus = parse_file(export_model(model, "nexus", name="FITTED", values=True), ":FITTED" + terms)
    own = parse_file(export_model(model, "mlmix", values=True))
    for again in (nexus, own):
        assert again.n_parameters == 0
        assert_allclose(process(again), process(model), rtol=1e-8)


def test_small_fitted_weights_avoid_fmix():
    assert "FMIX" in export_model(parse_model("C10"), "nexus", values=True)
    assert "FMIX" not in export_model(parse_model("C60"), "nexus", values=True)


@pytest.mark.parametrize(
    ("text", "format", "message"),
    [
        ("UL3", "paml", "one matrix"),
        ("LG+G4{0.5}", "paml", "rates across sites"),
        ("LG+C10", "phylobayes", "only profiles"),
        ("LG+F", "nexus", "from an alignment"),
        ("GTR20+C10", "mlmix", "from an alignment"),
        ("UL3*G3", "nexus", "differently"),
        ("LG", "raxml", "not a model format"),
    ],
)
def test_export_refuses_what_a_format_cannot_hold(text, format, message):
    with pytest.raises(InputError, match=message):
        export_model(parse_model(text), format)


def test_nexus_names_are_ones_that_iqtree_accepts():
    assert "model Q_pfam_mlmix =" in export_model(parse_model("Q.pfam"), "nexus")
    with pytest.raises(InputError, match="would not accept"):
        export_model(parse_model("UL3"), "nexus", name="UL3")
