import numpy as np
import pytest
from numpy.testing import assert_allclose

from mlmix._native.eigen import eigen
from mlmix.models.mixture import rate_matrices


def symmetric_rates(rng, spread):
    profiles = np.maximum(rng.dirichlet(np.full(20, 1 / spread), 200), 1e-10)
    roots = np.sqrt(profiles)
    exchangeabilities = np.maximum(rng.gamma(1 / spread, spread, (200, 190)), 1e-9)
    return rate_matrices(exchangeabilities, profiles) * roots[:, :, None] / roots[:, None, :]


def special_matrices():
    paths, pairs = np.eye(20, k=1) + np.eye(20, k=-1), np.kron(np.eye(10), [[0, 1], [1, 0]])
    wilkinson = paths + np.diag(abs(np.arange(20) - 9.5))
    return np.array([np.zeros((20, 20)), np.eye(20), np.ones((20, 20)), paths, pairs, wilkinson, 1e12 * wilkinson])


@pytest.mark.parametrize("kind", ["even", "uneven", "special"])
def test_it_agrees_with_lapack(kind):
    rng = np.random.default_rng(1)
    matrices = special_matrices() if kind == "special" else symmetric_rates(rng, 1 if kind == "even" else 30)
    values, vectors = eigen(matrices)
    sizes = 1e-300 + abs(matrices).max(axis=(1, 2))[:, None]
    assert_allclose(values / sizes, np.linalg.eigvalsh(matrices) / sizes, atol=1e-13)
    assert_allclose(vectors @ vectors.swapaxes(1, 2) - np.eye(20), 0, atol=1e-14)
    assert_allclose((vectors.swapaxes(1, 2) * values[:, None] @ vectors - matrices) / sizes[:, None], 0, atol=1e-13)


def test_what_is_not_finite_ends_and_shows():
    assert np.isnan(eigen(np.full((1, 20, 20), np.nan))[0]).all()
    with pytest.raises(ValueError, match="over the states"):
        eigen(np.zeros((1, 4, 4)))
