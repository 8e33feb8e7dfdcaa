"""BioNJ. See csrc/bionj.h."""

from libc.stdint cimport int32_t

from mlmix._native.errors cimport check
from mlmix._native.topology cimport as_constraint, mlx_constraint

import numpy as np

from mlmix._native.topology import Topology

cdef extern from "bionj.h" nogil:
    int mlx_bionj(int32_t, const mlx_constraint *, double *, int32_t *, double *)


def bionj(distances, const int32_t[::1] constraint=None):
    cdef double[:, ::1] matrix = np.array(distances, dtype=np.float64, order="C")
    cdef int32_t n = matrix.shape[0]
    if n < 3 or matrix.shape[1] != n:
        raise ValueError("expected a square matrix for three or more taxa")
    cdef mlx_constraint room
    cdef const mlx_constraint *limits = as_constraint(constraint, n, &room)
    cdef int32_t[::1] ends = np.empty(4 * n - 6, dtype=np.int32)
    cdef double[::1] lengths = np.empty(2 * n - 3)
    cdef int status
    with nogil:
        status = mlx_bionj(n, limits, &matrix[0, 0], &ends[0], &lengths[0])
    check(status)
    return Topology(ends), lengths.base
