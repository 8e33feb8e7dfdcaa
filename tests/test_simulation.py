"""Simulated patterns against their exact probabilities."""

import numpy as np
import p_values
import pytest
from scipy.linalg import expm

from mlmix.data.newick import parse_newick
from mlmix.data.tree import Tree
from mlmix.errors import InputError
from mlmix.models.mixture import rate_matrices
from mlmix.models.simulation import simulate_alignment
from mlmix.models.strings import parse_model

N_SITES = 200_000


def simulate(newick, text, n_sites, seed=1):
    return simulate_alignment(parse_newick(newick), parse_model(text), n_sites, np.random.default_rng(seed))


def drawn(trial, newick, text):
    return simulate(newick, text, trial.size(N_SITES), trial.seed())


def star_probabilities(text, lengths):
    """The probability of each pattern on a star tree of three tips."""
    model = parse_model(text)
    matrices = rate_matrices(model.exchangeabilities, model.profiles)
    total = np.zeros((20, 20, 20))
    for index, _, weight, rate in zip(*model.components, strict=True):
        branches = [expm(matrices[index] * rate * length) for length in lengths]
        total += weight * np.einsum("r,ra,rb,rc->abc", model.profiles[index], *branches)
    total[np.diag_indices(20, 3)] += (model.site_rates.invariant or 0) * model.class_weights @ model.profiles
    return total


def p_value(rows, probabilities):
    return p_values.multinomial(np.ravel_multi_index(tuple(rows), probabilities.shape), probabilities)


@pytest.mark.parametrize(
    "text",
    [
        "Dayhoff",
        "UL3+I{0.3}+G4{0.5}",
        "LG4X+I{0.2}+R4{1,0.1,2,0.5,3,1,4,3}",
        "LG4M+G4{0.7}",
        "C10+Unscaled+G4{0.7}",
    ],
)
def test_triples(trial, text):
    codes = drawn(trial, "(a:0.1,b:0.4,c:0.9);", text).alignment.codes
    trial.compare("patterns", p_value(codes, star_probabilities(text, [0.1, 0.4, 0.9])))


def test_the_test_detects_branches_five_percent_too_long(trial):
    codes = drawn(trial, "(a:0.105,b:0.42,c:0.945);", "LG").alignment.codes
    trial.expect_rejection("the pair", p_value(codes[:2], star_probabilities("LG", [0.1, 0.4, 0.9]).sum(axis=2)))


def test_any_degree_and_rooting(trial):
    text = "EX2+G4{1}"
    alignment = drawn(trial, "(((a:0.1):0.2,x:1,y:1,b:0.2):0.1,(z:1,c:0.3):0.2):5;", text).alignment
    assert alignment.names == ("a", "x", "y", "b", "z", "c")
    probabilities = star_probabilities(text, [0.3, 0.2, 0.6])
    trial.compare("triples", p_value(alignment.codes[[0, 3, 5]], probabilities))
    trial.compare("pairs", p_value(alignment.codes[[0, 5]], probabilities.sum(axis=1)))


def test_reported_classes_and_rates_are_those_that_made_the_sites(trial):
    text = "UL3{0.7,0,0.3}+I{0.4}"
    model, (alignment, classes, rates) = parse_model(text), drawn(trial, "(a:0.2,b:0.3);", text)
    trial.compare("mean rate", p_values.equal(p_values.mean(rates), 1))
    trial.compare("invariant sites", p_values.binomial(np.sum(rates == 0), len(rates), 0.4))
    trial.compare("their classes", p_values.multinomial(classes[rates == 0], [0.7, 0, 0.3]))
    assert np.array_equal(*alignment.codes[:, rates == 0])
    chosen = (classes == 2) & (rates > 0)
    matrix = rate_matrices(model.exchangeabilities, model.profiles)[2]
    probabilities = model.profiles[2][:, None] * expm(matrix * 0.5 * rates[chosen][0])
    trial.compare("pairs of one class", p_value(alignment.codes[:, chosen], probabilities))


def test_branches_of_zero_and_enormous_length(trial):
    codes = drawn(trial, "(a:0,b:0,c:1e30);", "LG").alignment.codes
    profile = parse_model("LG").profiles[0]
    assert np.array_equal(codes[0], codes[1])
    trial.compare("pairs", p_value(codes[1:], np.outer(profile, profile)))


def test_the_seed_decides_the_alignment():
    first, same, other = (simulate("(a:1,b:1);", "C10", 50, seed).alignment.codes for seed in (1, 1, 2))
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)


def test_a_tree_deeper_than_the_recursion_limit():
    n_nodes = 2001
    tree = Tree(np.append(np.arange(1, n_nodes), -1), np.zeros(n_nodes), ("tip",) + ("",) * (n_nodes - 1))
    simulated = simulate_alignment(tree, parse_model("LG"), 3, np.random.default_rng(1))
    assert simulated.alignment.codes.shape == (1, 3)


@pytest.mark.parametrize(("length", "message"), [(np.nan, "no length"), (-0.1, "-0.1"), (np.inf, "inf")])
def test_unusable_lengths_are_refused(length, message):
    tree = Tree(np.array([2, 2, -1]), np.array([0.1, length, np.nan]), ("a", "b", ""))
    with pytest.raises(InputError, match=f"'b' has .*{message}"):
        simulate_alignment(tree, parse_model("LG"), 10, np.random.default_rng(1))


def test_no_sites_are_refused():
    with pytest.raises(InputError, match="0 sites"):
        simulate("(a:1,b:1);", "LG", 0)
