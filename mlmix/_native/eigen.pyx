"""Eigendecompositions of symmetric matrices over the states. See csrc/eigen.h."""

cimport cython

import numpy as np

cdef extern from "eigen.h" nogil:
    enum:
        MLX_STATES
    void mlx_eigen(void *, double *)


def eigen(matrices not None):
    if matrices.shape[1:] != (MLX_STATES, MLX_STATES):
        raise ValueError("expected matrices over the states")
    cdef double[:, :, ::1] vectors = np.array(matrices, dtype=np.float64, order="C")
    cdef double[:, ::1] values = np.empty((len(matrices), MLX_STATES))
    cdef Py_ssize_t k
    with nogil:
        for k in range(vectors.shape[0]):
            with cython.boundscheck(False):
                mlx_eigen(<void *> &vectors[k, 0, 0], &values[k, 0])
    return values.base, vectors.base
