"""The kernels on recoded data, against plain NumPy that reads the amino acids and groups them itself."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
from conftest import assert_sums, make_case, scrambled, site_log_likelihoods
from numpy.testing import assert_allclose
from test_sectors import rearranged

from mlmix._native.parsimony import Parsimony
from mlmix._native.sweep import Chunk
from mlmix.bayes.conditional import ConditionalLikelihood, Processes, SiteProcesses
from mlmix.data.recoding import alphabet_of
from mlmix.likelihood.binary_tree import from_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.gradient import differentiate
from mlmix.likelihood.parameters import ParameterVector
from mlmix.likelihood.sites import reconstruct_ancestors
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.strings import parse_model
from mlmix.search.sectors import cut_into_sectors, put_back
from mlmix.search.tree_space import TreeSpace

# Besides the published ones: fewer states than the kernel has, every ambiguous code in the kernel of four states, six
# states with too many such codes for their own kernel, and more than six states.
SCHEMES = {
    "SR4": "SR4",
    "SR6": "SR6",
    "Dayhoff6": "Dayhoff6",
    "two": "ADEGKNPQRST,CFHILMVWY",
    "five": "AGPST,CFWY,DEN,HKQR,ILMV",
    "ambiguous four": "AGNPSTQ,CHWYEL,DKR,FIMV",
    "ambiguous six": "APSTN,DEG,QKR,MIV,WCL,FYH",
    "nine": "DEHNQ,ILMV,FY,AST,KR,G,P,C,W",
}
schemes = pytest.mark.parametrize("scheme", SCHEMES)


@cache
def recoded_case(scheme, text, n_taxa=9, n_sites=60):
    case = make_case("LG+G4", n_taxa=n_taxa, n_sites=n_sites)
    model = scrambled(parse_model(text, alphabet=alphabet_of(SCHEMES[scheme])), np.random.default_rng(1))
    case = replace(case, model=model)
    return replace(case, model=with_counted_frequencies(model, case.alignment))


@schemes
@pytest.mark.parametrize("text", ["GTR+F+I+G4", "GTR+C10+G2", "C20+I", "UL3+R2"])
def test_likelihoods_and_their_slopes_in_the_lengths(scheme, text, single):
    case = recoded_case(scheme, text)
    engine = case.engine(single)
    assert_allclose(site_log_likelihoods(engine, case.tree), case.expected.sites, atol=1e-4 if single else 1e-11)
    assert_sums(differentiate(engine, case.tree).gradient, case.expected.slopes, 1e-4 if single else 1e-11)


@pytest.mark.parametrize("scheme", ["SR4", "SR6"])
def test_sixty_profiles_on_many_taxa(scheme, single):
    case = replace(recoded_case(scheme, "GTR+C60+G2", n_taxa=150, n_sites=4), extreme=True)
    found = site_log_likelihoods(case.engine(single), case.tree)
    assert_allclose(found, case.expected.sites, rtol=2e-5 if single else 1e-11, atol=1e-4 if single else 1e-10)


@cache
def parameter_slopes(scheme, text):
    case, step = recoded_case(scheme, text, n_taxa=5, n_sites=25), 1e-4
    parameters = ParameterVector(case.model)
    start = parameters.range().start
    sides = [
        [replace(case, model=parameters.model_at(start + sign * shift)).expected.sites for sign in (1, -1)]
        for shift in np.eye(len(start)) * step
    ]
    return case, parameters, np.array([(up - down) / (2 * step) for up, down in sides])


@schemes
@pytest.mark.parametrize("text", ["GTR+FO+I+G2", "GTR+C10+G1"])
def test_slopes_in_frequencies_and_exchangeabilities(scheme, text, single):
    case, parameters, slopes = parameter_slopes(scheme, text)
    found = differentiate(case.engine(single), case.tree, parameters).gradient
    assert_sums(found, np.vstack([case.expected.slopes, slopes]), 1e-4 if single else 1e-8)


@schemes
@pytest.mark.parametrize("text", ["GTR+G2", "Poisson+G2"])
def test_a_profile_for_each_site(scheme, text, single):
    case = recoded_case(scheme, text, n_sites=5)
    profiles = np.random.default_rng(1).dirichlet(np.ones(case.model.alphabet.n_states), case.alignment.n_sites)
    engine = Engine(Dataset(case.alignment, site_profiles=profiles), case.model, single=single)
    expected = [
        replace(case, model=replace(case.model, profiles=profile[None]), codes=column[:, None]).expected.total
        for profile, column in zip(profiles, case.codes.T, strict=True)
    ]
    assert_allclose(site_log_likelihoods(engine, case.tree), expected, atol=1e-4 if single else 1e-11)


@schemes
@pytest.mark.parametrize("text", ["GTR+F", "Poisson+F"])
def test_the_stores_of_markov_chains(scheme, text, simd):
    """One class fills whole vectors, and the others share some."""
    case, rng = recoded_case(scheme, text), np.random.default_rng(1)
    alignment, poisson = case.alignment, text == "Poisson+F"
    profiles = rng.dirichlet(np.ones(alignment.alphabet.n_states), 3)
    processes = Processes(case.model.exchangeabilities, profiles, poisson)
    classes = np.maximum(rng.integers(-3, 3, alignment.n_sites), 0).astype(np.int32)
    sites = SiteProcesses(processes, classes, 1 / processes.rates[classes])
    found = ConditionalLikelihood(alignment.codes, poisson, alignment.alphabet).site_log_likelihoods(sites, case.tree)
    by_class = [replace(case, model=replace(case.model, profiles=each[None])).expected.sites for each in profiles]
    assert_allclose(found, np.choose(classes, by_class), atol=1e-4)


@schemes
def test_ancestors(scheme):
    case = recoded_case(scheme, "GTR+C10+I+G2", n_taxa=3)
    found = reconstruct_ancestors(case.dataset(), case.model, from_binary(case.tree, case.names)).probabilities
    assert_allclose(found, [case.expected.states[3]], atol=1e-6)


@schemes
@pytest.mark.parametrize("text", ["GTR+C10+G2", "C10+G2"])
def test_sectors_of_a_surrogate(scheme, text, single):
    case, rng = recoded_case(scheme, text, n_taxa=22), np.random.default_rng(2)
    engine = case.engine(single).surrogate(case.tree, 0.2)[0]
    sectors = [sector for sector in cut_into_sectors(case.tree, 5) if len(sector.leaves) > 3]
    leaves = [sector.leaves for sector in sectors]
    spaces = TreeSpace(case.alignment).of_sectors(case.tree.topology, leaves)
    for sector, space, own in zip(sectors, spaces, engine.of_sectors(case.tree, leaves), strict=True):
        new = rearranged(space, sector.tree, rng)
        expected = engine.pattern_log_likelihoods(put_back(case.tree, [(sector, new)]))
        assert_allclose(own.pattern_log_likelihoods(new), expected, atol=1e-3 if single else 1e-9)


@schemes
def test_parsimony(scheme, monkeypatch):
    case = recoded_case(scheme, "GTR")
    monkeypatch.setattr(reference, "ALLOWED", case.mixture.allowed)
    found = Parsimony(case.alignment.codes, case.model.alphabet).score(case.tree.topology)[0]
    assert found == reference.fitch(case.edges, case.codes)[0]


def test_alphabets_are_never_mixed():
    case = recoded_case("SR4", "GTR")
    with pytest.raises(ValueError, match="different alphabets"):
        Engine(case.dataset(), parse_model("LG"))
    with pytest.raises(ValueError, match="codes of the alphabet"):
        Chunk(case.codes, np.ones(case.codes.shape[1]), alphabet=case.model.alphabet)


@pytest.mark.parametrize("name", ["LG", "UL3", "LG4M"])
def test_a_lumped_model_has_the_flows_between_groups_of_the_whole_one(name):
    alphabet, whole = alphabet_of("SR6"), parse_model(name)
    group_of = [next(k for k, group in enumerate(alphabet.groups) if r in group) for r in reference.RESIDUES]

    def flows(model):
        mixture = reference.Mixture(model)
        return mixture.profiles[:, :, None] * mixture.generators * model.weights[:, None, None]

    expected = np.zeros((whole.n_classes, 6, 6))
    for i, j in np.ndindex(20, 20):
        expected[:, group_of[i], group_of[j]] += flows(whole)[:, i, j]
    assert_allclose(flows(parse_model(name, alphabet=alphabet)), expected / -np.einsum("kii", expected).sum())


def test_profiles_are_summed_within_the_groups():
    whole, summed = parse_model("C60"), parse_model("GTR+C60", alphabet=alphabet_of("SR4"))
    assert_allclose(summed.profiles[:, 1], whole.profiles[:, [reference.RESIDUES.index(r) for r in "CHWY"]].sum(axis=1))
    assert_allclose(summed.weights, whole.weights)
    assert summed.n_parameters == whole.n_parameters + 5
