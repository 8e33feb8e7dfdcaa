"""Model strings: what they mean, how they print, and which are refused."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import STATES, SYMBOLS
from mlmix.errors import InputError
from mlmix.models.frequencies import count_residues, with_counted_frequencies
from mlmix.models.mixture import MIN_FREQUENCY
from mlmix.models.rates import gamma_rates
from mlmix.models.strings import format_model, parse_model, require_values


def braces(values):
    return "{" + ",".join(map(str, values)) + "}"


def alignment_of(*rows):
    codes = np.array([[SYMBOLS.index(letter) for letter in row] for row in rows], dtype=np.uint8)
    return Alignment(tuple(map(str, range(len(rows)))), codes)


def assert_same_values(first, second):
    assert_allclose(first.exchangeabilities, second.exchangeabilities, rtol=1e-8)
    assert_allclose(first.profiles, second.profiles, rtol=1e-8)
    for one, other in zip(first.components, second.components, strict=True):
        assert_allclose(one, other, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "printed", "free", "given"),
    [
        ("lg", "LG", "", ""),
        (" g + ul3 ", "UL3+G4", "weights alpha", ""),
        ("G4+I+f+lg", "LG+F+I+G4", "alpha invariant", ""),
        ("q.PFAM+R", "Q.pfam+R4", "free_rates", ""),
        ("jtt-dcmut+FU", "JTTDCMut", "", ""),
        ("cat20", "C20+G4", "alpha", ""),
        ("Poisson+C20+G{0.7}", "C20+G4{0.7}", "", "alpha"),
        ("C60+LG", "LG+C60+G4", "alpha", ""),
        ("C10+G1", "C10+G1", "", ""),
        ("C10+R3+I", "C10+I+R3", "free_rates invariant", ""),
        ("LG+C10+FW", "LG+C10Opt+G4", "weights alpha", ""),
        ("LG+C10+F", "LG+C10+F+G4", "weights alpha", ""),
        ("unscaled+C10", "C10+Unscaled+G4", "alpha", ""),
        ("GTR", "GTR20+F", "exchangeabilities", ""),
        ("GTR20+FO", "GTR20+FO", "exchangeabilities frequencies", ""),
        ("GTR20+C20", "GTR20+C20+G4", "exchangeabilities alpha", ""),
        ("LG+FQ", "LG+FQ", "", "frequencies"),
        ("LG4", "LG4M+G4", "alpha", ""),
        ("LG4M*G4{0.7}", "LG4M+G4{0.7}", "", "alpha"),
        ("LG4X", "LG4X+R4", "free_rates", ""),
        ("UL3{2/0/6}", "UL3{0.25,0,0.75}", "", "weights"),
        ("LG+R2{1 0.5, 3 1e+1}+I{0}", "LG+I{0}+R2{0.25,0.5,0.75,10}", "", "free_rates invariant"),
        ("mix{LG:1:1, WAG:2:3}", "MIX{LG:1:1,WAG:2:3}", "", ""),
        ("MIX{LG,WAG}{1,3}", "MIX{LG,WAG}{0.25,0.75}", "", "weights"),
        ("MIX{LG,WAG}*G2", "MIX{LG,WAG}*G2", "alpha", ""),
        ("LG+FMIX{C10pi1,C20pi20}", "LG+FMIX{C10pi1,C20pi20}", "weights", ""),
    ],
)
def test_canonical_spelling(text, printed, free, given):
    model = parse_model(text)
    assert format_model(model) == printed
    assert model.free == set(free.split())
    assert model.given == set(given.split())


def test_starting_values():
    model = parse_model("GTR20+I+G4")
    assert (model.site_rates.alpha, model.site_rates.invariant) == (1.0, 0.1)
    assert_allclose(model.exchangeabilities, parse_model("LG").exchangeabilities)
    assert_allclose(parse_model("LG+R3").components.rates, gamma_rates(1.0, 3))


@pytest.mark.parametrize(
    ("text", "count"),
    [("LG", 0), ("LG+F+I+G4", 21), ("UL3+G4", 3), ("LG4X", 6), ("C20", 1), ("LG+C20+F", 40), ("GTR20", 208)],
)
def test_parameter_counts(text, count):
    assert parse_model(text).n_parameters == count


def test_frequencies_add_a_first_class_to_profiles_and_replace_those_of_matrices():
    extended = parse_model("LG+C10+FO")
    assert (extended.n_classes, extended.frequency_classes) == (11, (0,))
    assert_allclose(extended.profiles[1:], parse_model("C10").profiles)
    assert extended.weights.sum() == pytest.approx(1)
    shared = parse_model("UL3+F" + braces(range(20)))
    assert shared.frequency_classes == (0, 1, 2)
    assert_allclose(shared.profiles, np.tile([MIN_FREQUENCY, *np.arange(1, 20) / 190], (3, 1)))


def test_unscaled_poisson_rate_is_the_chance_that_two_draws_differ():
    model = parse_model("C20+Unscaled")
    assert_allclose(model.class_rates, 1 - (model.profiles**2).sum(axis=1))


def test_mix_of_published_classes_is_the_published_mixture():
    mix = parse_model("MIX{Q1_UL3:1.647523:0.32,Q2_UL3:0.702324:0.282,Q3_UL3:0.690295:0.398}")
    assert_same_values(mix, parse_model("UL3"))


def test_fit_weights():
    assert parse_model("C10", fit_weights=True).free == {"weights", "alpha"}
    for text in ("LG", "LG4M", "UL2{1,1}"):
        with pytest.raises(InputError, match="no weights to fit"):
            parse_model(text, fit_weights=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("LG++G", "empty"),
        ("G4", "names no matrix"),
        ("WAGG", "Did you mean WAG"),
        ("dir/missing.model+G4", "no model file 'dir/missing.model'"),
        ("LG+WAG", "both set the exchangeabilities"),
        ("C10+C20", "both set the profiles"),
        ("UL3+C20", "mixture already"),
        ("LG+G4+R3", "same thing"),
        ("LG+F+FO", "same thing"),
        ("LG+G4{0.7", "braces"),
        ("LG+G4{0.7}{0.8}", "braces"),
        ("LG+G4{}", "missing"),
        ("LG+G4{0}", "alpha must be positive"),
        ("LG+G4{nan}", "not a finite number"),
        ("LG+G4{1e999}", "not a finite number"),
        ("LG+G4{1,2}", "found 2 values"),
        ("LG+G65", "2 to 64"),
        ("LG+G1{0.5}", "2 to 64"),
        ("LG+I{1}", "less than 1"),
        ("LG+I{-0.1}", "at least 0"),
        ("LG+R2{1,0,1,1}", "rates must be positive"),
        ("LG+R{1,1,1,1}", "Give 8"),
        ("LG{1}", "takes no values"),
        ("LG+FO{1}", "takes no values"),
        ("UL3{1,1}", "Give 3 weights"),
        ("UL3{1,-1,1}", "negative"),
        ("UL3{0,0,0}", "all zero"),
        ("C10" + braces([1] * 10) + "+F", "Give 11 weights"),
        ("GTR20" + braces([1] * 171 + [0] * 19), "cut V off"),
        ("LG4M+G8", r"Use \+G4"),
        ("LG4X+G4", r"Use \+R4"),
        ("LG4M{1,1,1,1}", "from its rate categories"),
        ("LG*G4", "no classes to pair"),
        ("UL3*I", "pairs classes"),
        ("MIX{LG:1:1,WAG:1:3}*G2", "has fixed weights"),
        ("MIX{LG:1:1,WAG}", "only some classes"),
        ("MIX{LG+G4,WAG}", "not a single matrix"),
        ("MIX{LG+FO,WAG}", "not offered within a mixture"),
        ("MIX{LG+F,WAG}+F", "already counts"),
        ("MIX{LG,}", "incomplete"),
        ("FMIX{C10pi11}", "no profile"),
        ("LG+Unscaled", "for profile mixtures"),
        ("C10+FO+Unscaled", "estimated frequencies"),
        ("GTR20+C10+Unscaled", "estimated frequencies"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_model(text)


@pytest.mark.parametrize(
    "text",
    [
        "CAT",
        "cat-gtr",
        "CAT{50}+BP",
        "MAX",
        "LG+Gc",
        "BP",
        "JTT+BAS",
        "MJ",
        "AVERAGE",
        "GTR{centre=WAG,chi=100}",
    ],
)
def test_bayesian_terms_are_refused_as_such(text):
    with pytest.raises(InputError, match=r"is a (Bayesian term|contact potential).*`mlmix bayes|Bayesian term.*\+G4"):
        parse_model(text)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.lists(st.sampled_from([*"+*{},:/ 01FGIR", "LG", "C10", "UL2", "MIX{", "FMIX{", "C10pi1", "-1"])))
def test_any_text_parses_or_is_refused(pieces):
    try:
        model = parse_model("".join(pieces))
    except InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert model.components.weights @ model.components.rates == pytest.approx(1)


def numbers(count):
    return st.lists(st.floats(1e-3, 1e3), min_size=count, max_size=count).map(braces)


def optional(values):
    return st.just("") | values


@st.composite
def model_strings(draw):
    name, count = draw(
        st.sampled_from(
            [
                ("WAG", 1),
                ("GTR20", 1),
                ("EX2", 2),
                ("MIX{LG,JTT:2}", 2),
                ("C10", 10),
                ("LG4M", 4),
                ("LG4X", 4),
            ]
        )
    )
    frequencies = draw(st.sampled_from(["", "F", "FO", "FQ"]) | numbers(20).map("F".__add__))
    gamma = st.sampled_from(["G4", "G4{0.35}", "G{12.5}"])
    free = optional(numbers(8)).map("R4".__add__)
    terms = [frequencies, draw(st.sampled_from(["", "I", "I{0.25}"]))]
    if name.startswith("LG4"):
        terms += [name, draw(optional(gamma if name == "LG4M" else free))]
    else:
        terms.append(draw(st.sampled_from(["", "G1", "G7"]) | gamma | free))
        if name == "C10":
            count += bool(frequencies)
            terms.append(draw(st.sampled_from(["", "LG", "GTR20"])))
            if not {"FO", "GTR20"} & set(terms):
                terms.append(draw(st.sampled_from(["", "Unscaled"])))
        if count > 1:
            name += draw(st.sampled_from(["", "+FW"]) | numbers(count))
        terms.append(name + (draw(optional(st.just(braces(range(1, 191))))) if name == "GTR20" else ""))
    text = "+".join(draw(st.permutations([term for term in terms if term])))
    return draw(st.sampled_from([text, text.lower(), text.upper()]))


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(model_strings())
def test_printed_models_parse_back(text):
    model = parse_model(text)
    again = parse_model(format_model(model))
    assert_same_values(model, again)
    for field in ("free", "given", "paired", "unscaled", "counted_frequencies", "frequency_classes"):
        assert getattr(model, field) == getattr(again, field)

    fitted = with_counted_frequencies(model, alignment_of(STATES + "AAARRN"))
    if "weights" in model.free:
        weights = np.arange(1.0, model.n_classes + 1)
        fitted = replace(fitted, weights=weights / weights.sum())
    frozen = parse_model(format_model(fitted, values=True))
    assert_same_values(fitted, frozen)
    assert frozen.n_parameters == 0


@pytest.mark.parametrize("text", ["UL3+G4{0.7}", "UL2", "LG+C10+G4{0.7}", "LG+F", "LG4M+G4{0.7}"])
def test_published_and_given_values_suffice(text):
    fixed = require_values(parse_model(text), have_alignment=True)
    assert not fixed.free
    assert not parse_model(format_model(fixed)).free
    assert_same_values(fixed, parse_model(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("C20", r"alpha .*G4\{0.7\}"),
        ("LG+I", "invariant"),
        ("LG4X", "free rates"),
        ("LG+FO", r"\+FO"),
        ("GTR20+FQ", "exchangeabilities"),
        ("C10+FQ+G1", "11 weights"),
        ("MIX{LG,WAG}", "2 weights"),
        ("LG+F", "no alignment"),
    ],
)
def test_missing_values_are_named(text, message):
    with pytest.raises(InputError, match=message):
        require_values(parse_model(text), have_alignment=False)


def test_ambiguities_are_shared_out_and_gaps_ignored():
    counts = count_residues(alignment_of("NNNDBBBB--", "EZJJ------"))
    expected = {"N": 6, "D": 2, "E": 2, "I": 1, "L": 1}
    assert_allclose(counts, [expected.get(state, 0) for state in STATES])


def test_counted_frequencies_reach_only_their_classes():
    alignment = alignment_of("AAAR")
    model = with_counted_frequencies(parse_model("C10+F+Unscaled"), alignment)
    assert_allclose(model.profiles[0], [0.75, 0.25] + [MIN_FREQUENCY] * 18)
    assert_allclose(model.profiles[1:], parse_model("C10").profiles)
    assert model.class_rates[0] == pytest.approx(0.375)
    assert with_counted_frequencies(parse_model("LG+FO"), alignment).profiles.min() > 9e-5
    given_profile = parse_model("LG+FQ")
    assert with_counted_frequencies(given_profile, alignment) is given_profile


def test_gaps_alone_cannot_be_counted():
    with pytest.raises(InputError, match="no residues"):
        with_counted_frequencies(parse_model("LG+F"), alignment_of("--"))
