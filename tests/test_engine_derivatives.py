"""Derivatives in branch lengths and model parameters."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import assert_sums, make_case
from numpy.testing import assert_allclose

from mlmix.likelihood.gradient import differentiate
from mlmix.likelihood.parameters import ParameterVector


def test_the_reference_slopes_agree_with_differences():
    case, step = make_case("EX2+I+G2", labelled=0.5), 1e-6
    for edge, shift in enumerate(np.eye(len(case.lengths)) * step):
        up, down = (case.pruning(case.edges, case.lengths + sign * shift).sites for sign in (1, -1))
        assert_allclose(case.expected.slopes[edge], (up - down) / (2 * step), atol=1e-7)


@pytest.mark.parametrize(
    ("text", "n_taxa", "labelled"),
    [
        *[(text, 24, 0) for text in ("LG", "UL3+G4", "LG4X+I", "LG+C10", "Poisson+F+I+G4", "C20")],
        *[(text, 24, share) for text in ("UL3+I+G4", "C10") for share in (0.6, 1.0)],
        *[(text, 3, 0) for text in ("UL3+I+G4", "C20")],
    ],
)
def test_lengths(text, n_taxa, labelled, single):
    case, tolerance = make_case(text, n_taxa=n_taxa, labelled=labelled), 1e-4 if single else 1e-11
    found = differentiate(case.engine(single), case.tree)
    assert found.log_likelihood == pytest.approx(case.expected.total, rel=2e-6 if single else 1e-12)
    assert_sums(found.gradient, case.expected.slopes, tolerance)
    assert_sums(found.curvature, case.expected.slopes**2, 10 * tolerance)


@cache
def parameter_case(text, labelled):
    """A case, its parameters, and the derivatives (parameters, sites) of the reference by central differences."""
    case, step = make_case(text, n_taxa=5, n_sites=25, labelled=labelled), 1e-4
    parameters = ParameterVector(case.model)
    slopes = []
    for shift in np.eye(len(parameters.range().start)) * step:
        up, down = (
            replace(case, model=parameters.model_at(parameters.range().start + sign * shift)) for sign in (1, -1)
        )
        slopes.append((up.expected.sites - down.expected.sites) / (2 * step))
    return case, parameters, np.array(slopes)


# The model, the share of labelled sites, and the length of its vector of parameters.
SITE_PARAMETERS = [
    ("LG+G4", 0, 1),
    ("LG+I", 0, 1),
    ("UL3", 0, 3),
    ("UL3+I+G4", 0, 5),
    ("UL3+I+G4", 0.6, 5),
    ("LG+R3", 0, 6),
    ("EX2+I+R2", 0, 7),
    ("EX2+I+R2", 1.0, 7),
    ("LG4M+I", 0, 2),
    ("LG4X", 0, 8),
    ("LG4X+I", 0, 9),
    ("C10+FW+I+G2", 0, 12),
    ("C10+FW+R2", 0.6, 14),
    ("LG+C10+F+G2", 0, 12),
]
MATRIX_PARAMETERS = [
    ("LG+FO", 0, 20),
    ("LG+FO+I+G4", 0, 22),
    ("Poisson+FO+I+G2", 0, 22),
    ("EX2+FO+I", 0, 23),
    ("EX2+FO+I", 0.6, 23),
    ("C10+FO+I+G1", 0, 32),
    ("LG+C10+FO+I+G2", 0, 33),
    ("GTR20+FO+I+G2", 0, 212),
    ("GTR20+C10+G1", 0, 190),
]


@pytest.mark.parametrize(("text", "labelled", "size"), SITE_PARAMETERS + MATRIX_PARAMETERS)
def test_parameters(text, labelled, size, single):
    case, parameters, slopes = parameter_case(text, labelled)
    assert len(parameters.range().start) == size
    found = differentiate(case.engine(single), case.tree, parameters)
    # In double, the error of the differences is the larger one.
    expected, tolerance = np.vstack([case.expected.slopes, slopes]), 1e-4 if single else 1e-8
    assert_sums(found.gradient, expected, tolerance)
    # For frequencies and exchangeabilities, expected numbers of events stand in for the curvature.
    n_squared = len(expected) - 20 * ("frequencies" in case.model.free)
    n_squared -= 190 * ("exchangeabilities" in case.model.free)
    assert_sums(found.curvature[:n_squared], expected[:n_squared] ** 2, 10 * tolerance)
    assert found.curvature.shape == found.gradient.shape
    # Weights that no site uses have no curvature.
    assert np.all(found.curvature >= 0 if labelled == 1 else found.curvature > 0)


@pytest.mark.parametrize(("text", "labelled", "size"), SITE_PARAMETERS + MATRIX_PARAMETERS)
def test_the_starting_vector_is_the_model(text, labelled, size):
    case, parameters, _ = parameter_case(text, labelled)
    again = replace(case, model=parameters.model_at(parameters.range().start))
    assert_allclose(again.expected.sites, case.expected.sites, rtol=0, atol=1e-10)


def test_exchangeabilities_that_start_equal(single):
    """The lengths then go through the linear-time kernel, and all but one eigenvalue coincide."""
    case, step = make_case("GTR20+FO+G2", n_taxa=5), 1e-4
    case = replace(case, model=replace(case.model, exchangeabilities=np.ones((1, 190))))
    parameters = ParameterVector(case.model)
    gradient = differentiate(case.engine(single), case.tree, parameters).gradient[len(case.lengths) :]
    for direction in np.random.default_rng(4).normal(size=(4, len(gradient))):
        up, down = (
            replace(case, model=parameters.model_at(parameters.range().start + s * direction)) for s in (step, -step)
        )
        slopes = (up.expected.sites - down.expected.sites) / (2 * step)
        assert_sums(gradient @ direction, slopes, 1e-4 if single else 1e-7)


def test_counts_add_up_over_chunks(simd):
    case, step = make_case("LG+FO+I+G2", n_taxa=8, n_sites=1500), 1e-4
    engine, parameters = case.engine(), ParameterVector(case.model)
    assert len(engine.blocks) > 1
    gradient = differentiate(engine, case.tree, parameters).gradient[len(case.lengths) :]
    direction = np.random.default_rng(5).normal(size=len(gradient))
    up, down = (
        replace(case, model=parameters.model_at(parameters.range().start + s * direction)) for s in (step, -step)
    )
    assert_sums(gradient @ direction, (up.expected.sites - down.expected.sites) / (2 * step), 1e-8)
