"""Models as other programs spell and store them. The likelihoods are those of IQ-TREE 2.0.7 or 3.0.1."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlmix
from mlmix.bayes.model import AVERAGED
from mlmix.bayes.sources import sources_of
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.alphabet import STATES
from mlmix.errors import InputError, InputWarning
from mlmix.models.export import export_model
from mlmix.models.mixture import symmetric_matrix
from mlmix.models.strings import format_model, parse_model
from mlmix.peers import RAXML_MATRICES

SAMPLES = Path(__file__).parent / "samples"
PROFILES = [row.split(",") for row in (SAMPLES / "models/profiles.csv").read_text().split()[1:]]
FMIX_LIKELIHOOD = -553.9032


@pytest.fixture(autouse=True)
def in_copy_of_samples(tmp_path, monkeypatch):
    shutil.copytree(SAMPLES / "models", tmp_path, dirs_exist_ok=True)
    for name in ("base.fa", "base.nwk"):
        shutil.copy(SAMPLES / "faults" / name, tmp_path)
    monkeypatch.chdir(tmp_path)


def fit(model, *, fixed=True):
    return mlmix.fit("base.fa", "base.nwk", model=model, fixed=fixed, threads=1)


def write_table(rows, separator=","):
    Path("table").write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("LG+fmix.nex:MINE+G4{0.8}", FMIX_LIKELIHOOD),
        ("LG+fmix.nex+G4{0.8}", FMIX_LIKELIHOOD),
        ("fmix_via_model.nex+G4{0.8}", FMIX_LIKELIHOOD),
        ("LG+profiles.csv{0.5,0.3,0.2}+G4{0.8}", FMIX_LIKELIHOOD),
        ("MIX{LG+F:1:0.5,WAG:1:0.5}", -534.8929),
        ("MIX{LG+FC60pi1:1:0.3,WAG+FC60pi2:1:0.7}", -619.0347),
        ("ELM+C20+G4{0.8}", -537.0834),
        ("EAL+C20+G4{0.8}", -542.1737),
        ("Q.LG", -537.4129),
        ("Q.pfam_gb", -537.4670),
        ("LG+G4m{0.8}", -530.7134),
        ("LG+FE", -552.7279),
        ("LG+IU{0.2}", -533.1371),
        ("LG+R2{0.5/1.5}{0.5/0.5}", -533.4072),
    ],
)
def test_likelihoods_with_nothing_estimated(model, expected):
    assert fit(model).log_likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "expected", "n_parameters"),
    [
        ("PROTGAMMALG", -529.1255, 10),
        ("PROTGAMMALGX", -523.4826, 29),  # from RAxML 8
        ("LG+CF4", -527.5710, 33),  # IQ-TREE's default tolerance stops at -527.5735
        ("MIX{LG+F,WAG}", -532.5457, 29),
    ],
)
def test_fitted_likelihoods(model, expected, n_parameters):
    result = fit(model, fixed=False)
    assert result.log_likelihood == pytest.approx(expected, abs=1e-3)
    assert result.n_parameters == n_parameters


def test_a_repeated_invariant_term_counts_once():
    result = fit("LG+I+I+R2", fixed=False)
    assert (result.model, result.n_parameters) == ("LG+I+R2", 12)
    assert result.log_likelihood >= -529.08


@pytest.mark.parametrize("model", ["LG+CF4", "MIX{LG+F,WAG}+G4", "MIX{WAG,LG+F,JTT+F}"])
def test_the_fitted_model_of_counted_classes_gives_the_same_likelihood(run, model):
    run(f"fit base.fa --tree base.nwk -m '{model}' -o fitted --no-report")
    record = json.loads(Path("fitted.json").read_text())
    again = mlmix.fit("base.fa", record["tree"], model=record["fitted_model"], fixed=True)
    assert again.log_likelihood == pytest.approx(record["log_likelihood"], abs=1e-4)
    assert parse_model(record["model"]).frequency_classes == parse_model(model).frequency_classes


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("LG+FC+IO+G8m", "LG+F+I+G8"),
        ("lg+gm", "LG+G4"),
        ("LG+R2{0.5/1.5}{0.25/0.75}", "LG+R2{0.25,0.5,0.75,1.5}"),
        ("PROTGAMMAIWAGF", "WAG+F+I+G4"),
        ("PROTGAMMAJTTDCMUTX", "JTTDCMut+FO+G4"),
        ("PROTGAMMALG4X", "LG4X+R4"),
        ("PROTGAMMAGTR", "GTR20+F+G4"),
        ("PROTGTR+G", "GTR20+FO+G4"),
        ("PROTGTR+FC", "GTR20+F"),
        ("JTTCF4G", "JTT+CF4+F+G4"),
    ],
)
def test_spellings(theirs, ours):
    assert format_model(parse_model(theirs)) == ours


@pytest.mark.parametrize("matrix", RAXML_MATRICES.split())
def test_raxml_names_keep_their_matrix(matrix):
    assert parse_model(f"PROTGAMMA{matrix}").matrix_name == parse_model(matrix).matrix_name


def test_raxml_ng_lists_exchangeabilities_as_the_upper_triangle():
    values = np.arange(1, 191)
    model = parse_model(f"PROTGTR{{{'/'.join(map(str, values))}}}+FE")
    assert_allclose(symmetric_matrix(model.exchangeabilities[0])[np.triu_indices(20, 1)], values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("LG+H4", "heterotachy, which is not offered"),
        ("LG+FO*H4", "heterotachy, which is not offered"),
        ("NQ.pfam", "non-reversible model, and those are not offered"),
        ("LG+FO*R2", "in each rate category, which is not offered"),
        ("LG+C60+PMSF", "Use --pmsf"),
        ("+ASC", "ascertainment bias, which is not offered"),
        ("LG+G4+ASC_LEWIS", "ascertainment bias, which is not offered"),
        ("LG+GA", "medians"),
        ("PROTCATLG", "CAT approximation"),
        ("PROTGAMMASTMTREV", "not among the models of RAxML"),
        ("HKY+G", "for nucleotides"),
        ("LG+UDM0064LCLR", "Give the NEXUS file"),
        ("LG+IU", "give the proportion"),
        ("LG+I+I{0.2}", "same thing"),
        ("LG+R2{0.5/1.5}{1}", "2 weights in the second braces"),
        ("PROTGAMMALG{0.5}", r"Write LG\+G4"),
    ],
)
def test_what_is_not_offered_is_named(text, message):
    with pytest.raises(InputError, match=message) as error:
        parse_model(text)
    assert "Did you mean" not in str(error.value)


@pytest.mark.parametrize("name", ["C70", "C06", "EX4", "UL4", "LG5", "Q.fish", "mtPAN", "CF5", "MX8", "WAG2"])
def test_a_suggestion_is_never_another_model(name):
    with pytest.raises(InputError, match=r"is not a model, a term or a file\. See"):
        parse_model(name)


@pytest.mark.parametrize(("typed", "meant"), [("Qpfam", "Q.pfam"), ("Dayhof", "Dayhoff"), ("WGA", "WAG")])
def test_slips_of_the_hand_get_a_suggestion(typed, meant):
    with pytest.raises(InputError, match=f"Did you mean {meant}[?]"):
        parse_model(typed)


@pytest.mark.parametrize(
    ("model", "citation"),
    [
        ("ELM+C10", "Banos et al. 2024"),
        ("EAL+C10", "Banos et al. 2024"),
        ("Q.LG", "Minh et al. 2021"),
        ("Q.pfam_gb", "Minh et al. 2021"),
        ("LG+CF4", "Wang et al. 2008"),
    ],
)
def test_the_methods_cite_the_model(run, model, citation):
    run(f"fit base.fa --tree base.nwk -m {model} -o cited")
    page = Path("cited.html").read_text().replace("&amp;", "&")
    assert re.search(rf"under the model \S+ \([^)]*{citation}[;)]", page)
    assert ("frequencies of 1 class were counted" in page) == (model == "LG+CF4")


def test_bayesian_models_take_the_matrices_and_average_does_not():
    model = parse_bayesian("cat-q.pfam_gb", "hierarchical")
    assert model.text == "CAT-Q.pfam_gb+G4"
    assert any(source.startswith("Minh") for source in sources_of(model))
    assert not {"ELM", "EAL", "Q.LG", "Q.pfam_gb"} & set(AVERAGED)


@pytest.mark.filterwarnings("error")
def test_a_matrix_without_frequencies_gets_a_warning_only_if_it_stands_alone():
    with pytest.warns(InputWarning, match="ELM gives all amino acids the same frequency"):
        parse_bayesian("ELM+G4", "hierarchical")
    for text in ("ELM+C10", "ELM+F", "ELM+FQ", "CAT-ELM", "Poisson"):
        parse_bayesian(text, "hierarchical")


def test_a_file_that_is_named_as_a_later_model_is_still_read():
    shutil.copy("matrix.dat", "ELM")
    with pytest.warns(InputWarning, match="read from the file"):
        model = parse_model("ELM+C10")
    assert_allclose(model.exchangeabilities[0], parse_model("matrix.dat").exchangeabilities[0])


def test_a_nexus_file_of_profiles_alone_is_their_mixture():
    Path("alone.nex").write_text(re.sub("frequency MINE.*", "", Path("fmix.nex").read_text()))
    assert parse_model("LG+alone.nex").free == {"weights"}
    assert fit("LG+alone.nex{5,3,2}+G4{0.8}").log_likelihood == pytest.approx(FMIX_LIKELIHOOD, abs=1e-4)
    with pytest.raises(InputError, match="only profiles"):
        parse_model("LG+alone.nex:P1")


def test_of_several_profile_mixtures_the_first_is_taken_with_a_warning():
    Path("udm.nex").write_text(Path("fmix.nex").read_text().replace("end;", "frequency Opt = FMIX{P1,P2,P3}; end;"))
    with pytest.warns(InputWarning, match="the first is used: MINE"):
        model = parse_model("LG+udm.nex")
    assert format_model(model) == "LG+udm.nex:MINE"
    assert_allclose(model.weights, [0.5, 0.3, 0.2])
    assert parse_model("LG+udm.nex:opt").free == {"weights"}


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.filterwarnings("error")
def test_a_table_is_read_by_its_header(separator):
    order = np.argsort(list(STATES))
    rows = [[weight, *np.array(row)[order]] for weight, row in zip((5, 3, 2), PROFILES, strict=True)]
    write_table([["My profiles"], ["Weight", *sorted(STATES)], *rows], separator)
    assert fit("LG+table+G4{0.8}").log_likelihood == pytest.approx(FMIX_LIKELIHOOD, abs=1e-4)


def test_a_column_that_is_not_read_gets_a_warning():
    write_table([["", *STATES, "rate"], *([number, *row, 2] for number, row in enumerate(PROFILES))])
    with pytest.warns(InputWarning, match="and not 'rate'"):
        assert_allclose(parse_model("table").profiles, parse_model("fmix.nex").profiles)


def test_a_table_without_a_header_is_not_taken_for_a_matrix():
    """Its numbers 191 to 210 sum to one, as a PAML file's frequencies do."""
    write_table([PROFILES[0]] * 12, " ")
    with pytest.warns(InputWarning, match=f"12 profiles with columns in the order {STATES}"):
        model = parse_model("table")
    assert_allclose(model.profiles, parse_model("fmix.nex").profiles[[0] * 12])


def test_a_matrix_in_rows_of_twenty_is_not_taken_for_a_table():
    numbers = [0.05] * 20 + [1] * 170 + [0.05] * 20
    write_table([*(numbers[start : start + 20] for start in range(0, 210, 20)), STATES, STATES], " ")
    assert_allclose(parse_model("table").exchangeabilities, [numbers[:190]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([STATES, PROFILES[0], PROFILES[1][:19]], "line 3: the row has 19 cells"),
        ([STATES, [0.5, *PROFILES[0]]], "line 2: the row has 21 cells"),
        ([STATES, [5] * 20], "line 2: the frequencies sum to 100"),
        ([STATES, ["#DIV/0!", *PROFILES[0][1:]]], "line 2: '#DIV/0!' is not a number"),
        ([[*STATES, "A"], [*PROFILES[0], 0]], "two columns are named A"),
        ([*PROFILES, PROFILES[0][:19]], "line 4: found 19 values"),
        ([row[:19] for row in PROFILES], "line 1: found 19 values"),
        ([STATES[:19], PROFILES[0][:19]], "line 1: no column is named V"),
        ([STATES], "no profiles follow"),
        (0.8 * np.eye(20) + 0.01, "substitution probabilities"),
    ],
)
def test_bad_tables(rows, message):
    write_table(rows)
    with pytest.raises(InputError, match=message):
        parse_model("table")


@pytest.mark.parametrize("name", ["matrix.dat", "fmix.nex", "pb41_profiles.txt", "chain.meanrr"])
def test_decimal_commas_are_named(name):
    Path(name).write_text(Path(name).read_text().replace(".", ","))
    with pytest.raises(InputError, match=r"line \d+: '\d,\d+' has a decimal comma"):
        parse_model(name)


def test_a_stray_word_before_a_matrix_is_named():
    Path("several.nex").write_text(Path("several.nex").read_text().replace("R1 =", "R1 = mine"))
    with pytest.raises(InputError, match="'mine' is not a finite number"):
        parse_model("several.nex")


def test_phylobayes_4_has_no_number_before_the_letters():
    expected = np.full((2, 20), 0.04)
    expected[0, STATES.index("A")] = expected[1, STATES.index("Y")] = 0.24
    model = parse_model("pb41_profiles.txt")
    assert_allclose(model.profiles, expected)
    assert format_model(model) == "pb41_profiles.txt+G4"


@pytest.mark.parametrize(
    ("format", "start", "reader"),
    [("phylobayes", "20 A C D", "PhyloBayes-MPI"), ("phylobayes4", "A C D", "PhyloBayes 4")],
)
def test_the_export_says_which_phylobayes_it_is_for(run, format, start, reader):
    printed = run(f"models export C10 --format {format}")
    assert printed.out.startswith(start)
    assert printed.err.startswith(f"These profiles are for {reader}.")
    Path("exported").write_text(printed.out)
    assert_allclose(parse_model("exported").profiles, parse_model("C10").profiles)


def test_a_meanrr_file_gives_each_pair_its_value():
    matrix = symmetric_matrix(parse_model("chain.meanrr+C10").exchangeabilities[0])
    pairs = [line.split() for line in Path("chain.meanrr").read_text().splitlines()[2:]]
    assert len(pairs) == 190
    assert all(matrix[STATES.index(one), STATES.index(other)] == float(value) for one, other, value in pairs)


@pytest.mark.parametrize(
    ("line", "message"),
    [("", "the pair A D has no value"), ("C A 2\n", "line 4: the pair C A is given twice"), ("A A 1\n", "line 4: ")],
)
def test_bad_meanrr_files(line, message):
    Path("chain.meanrr").write_text(Path("chain.meanrr").read_text().replace("A\tD\t1\n", line))
    with pytest.raises(InputError, match=message):
        parse_model("chain.meanrr")


def test_counted_classes_are_not_exported_without_their_values():
    with pytest.raises(InputError, match="from an alignment"):
        export_model(parse_model("MIX{LG+F,WAG}"), "nexus")
