import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mlmix._native.eigen import eigen
from mlmix._native.sweep import available_instruction_sets
from mlmix._native.team import Team
from mlmix.models.mixture import rate_matrices

pytestmark = pytest.mark.parametrize("simd", available_instruction_sets())


def random_processes(spread, n_states=20, n=203):
    rng = np.random.default_rng(1)
    profiles = np.maximum(rng.dirichlet(np.full(n_states, 1 / spread), n), 1e-10)
    return np.maximum(rng.gamma(1 / spread, spread, (n, n_states * (n_states - 1) // 2)), 1e-9), profiles


def special_processes():
    """With repeated or nearly repeated eigenvalues, or with states that are not connected."""
    path, pairs = np.eye(20, k=-1), np.kron(np.eye(10), np.ones((2, 2)))
    tables = [np.ones((20, 20)), path, pairs, pairs + 1e-14, np.kron(np.eye(2), np.ones((10, 10))), 1e12 * path]
    triangles = np.array([table[np.tril_indices(20, -1)] for table in tables])
    uneven = abs(np.arange(20) - 9.5) / 100
    return np.vstack([triangles] * 2), np.repeat([np.full(20, 0.05), uneven], len(tables), axis=0)


@pytest.mark.parametrize(
    "processes",
    [random_processes(1), random_processes(30), special_processes(), *(random_processes(3, n) for n in (2, 4, 9))],
    ids=["even", "uneven", "special", "2 states", "4 states", "9 states"],
)
def test_it_agrees_with_lapack(simd, processes):
    roots = np.sqrt(processes[1])
    matrices = rate_matrices(*processes) * roots[:, :, None] / roots[:, None, :]
    values, bases = eigen(Team(simd), *processes)
    vectors, sizes = bases / roots[:, None, :], abs(matrices).max(axis=(1, 2))[:, None]
    assert_allclose(values / sizes, np.linalg.eigvalsh(matrices) / sizes, atol=1e-13)
    assert_allclose(vectors @ vectors.swapaxes(1, 2) - np.eye(roots.shape[1]), 0, atol=1e-14)
    assert_allclose((vectors.swapaxes(1, 2) * values[:, None] @ vectors - matrices) / sizes[:, None], 0, atol=1e-13)
    assert (values <= 0).all() and not values[:, -1].any()


def test_a_class_does_not_depend_on_the_others_or_on_threads(simd):
    exchangeabilities, profiles = random_processes(30)
    together = eigen(Team(simd, 2), exchangeabilities, profiles)
    for k in range(0, len(profiles), 7):
        for whole, alone in zip(together, eigen(Team(simd), exchangeabilities[[k]], profiles[[k]]), strict=True):
            assert_array_equal(whole[[k]], alone)


def test_what_is_not_finite_ends_and_shows(simd):
    assert np.isnan(eigen(Team(simd), np.full((1, 190), np.nan), np.full((1, 20), 0.05))[0][0, :-1]).all()
    with pytest.raises(ValueError, match="shape"):
        eigen(Team(simd), np.ones((2, 6)), np.ones((3, 4)))
