"""The matched-pairs tests of symmetry. See csrc/symmetry.h."""

from libc.stdint cimport int32_t, uint8_t

from mlmix._native.arrays cimport check_below, hold

import numpy as np

cdef extern from "symmetry.h" nogil:
    enum:
        MLX_STATES, MLX_CODES
    ctypedef struct mlx_symmetry:
        pass
    mlx_symmetry mlx_test_symmetry(int32_t, size_t, const uint8_t *, const uint8_t *)


cdef class PairTester:
    cdef list arrays
    cdef const uint8_t *codes
    cdef size_t n_taxa, n_sites
    cdef int32_t n_states

    def __cinit__(self, codes not None, int32_t n_states):
        if not 2 <= n_states <= MLX_STATES:
            raise ValueError("expected 2 to 20 states")
        check_below(codes, MLX_CODES)
        self.arrays, self.n_states = [], n_states
        self.n_taxa, self.n_sites = codes.shape
        self.codes = <uint8_t *> hold(self.arrays, codes, np.uint8, codes.shape)

    def test(self, pairs not None):
        check_below(pairs, self.n_taxa)
        cdef list held = []
        cdef Py_ssize_t i, n = len(pairs)
        found = np.empty((n, sizeof(mlx_symmetry) // sizeof(double)))
        cdef const int32_t *rows = <int32_t *> hold(held, pairs, np.int32, (n, 2))
        cdef mlx_symmetry *tests = <mlx_symmetry *> hold(held, found, np.float64, found.shape)
        cdef const uint8_t *codes = self.codes
        cdef size_t n_sites = self.n_sites
        with nogil:
            for i in range(n):
                tests[i] = mlx_test_symmetry(
                    self.n_states, n_sites, codes + rows[2 * i] * n_sites, codes + rows[2 * i + 1] * n_sites
                )
        return found
