"""Eigendecompositions of reversible processes. See csrc/wide/eigen.h."""

from libc.stdint cimport int32_t

from mlmix._native.arrays cimport hold
from mlmix._native.errors cimport check
from mlmix._native.team cimport MLX_STATES, Team, mlx_processes

import numpy as np


def eigen(Team team not None, exchangeabilities not None, profiles not None):
    cdef int32_t k = len(profiles), n = profiles.shape[1]
    if not 2 <= n <= MLX_STATES:
        raise ValueError("expected 2 to 20 states")
    cdef list held = []
    cdef bint shared = len(exchangeabilities) == 1
    cdef mlx_processes processes = mlx_processes(
        n,
        k,
        <double *> hold(held, exchangeabilities, np.float64, (1 if shared else k, n * (n - 1) // 2)),
        shared,
        <double *> hold(held, profiles, np.float64, (k, n)),
    )
    eigenvalues, bases = np.empty((k, n)), np.empty((k, n, n))
    cdef double *values = <double *> hold(held, eigenvalues, np.float64, (k, n))
    cdef double *vectors = <double *> hold(held, bases, np.float64, (k, n, n))
    cdef int status
    with nogil:
        status = team.wide.decompose(team.c, &processes, values, vectors)
    check(status)
    return eigenvalues, bases
