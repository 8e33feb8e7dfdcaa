"""Moves of the exchangeabilities of normalised classes. See csrc/mcmc/exchange.h."""

from libc.stdint cimport int32_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check

import numpy as np

cdef extern from "mcmc/exchange.h" nogil:
    ctypedef struct mlx_exchanges:
        int32_t n_pairs, n_classes
        const double *changes
        const double *exposures
        const double *flows
        const double *events
    int mlx_exchanges_update(const mlx_exchanges *, const double *, double *, uint64_t)
    int mlx_exchanges_regroup(const mlx_exchanges *, double, int32_t *, double *, uint64_t)


cdef class Exchanges:
    cdef mlx_exchanges c
    cdef list arrays

    def __cinit__(self, changes not None, exposures not None, flows not None, events not None):
        cdef int32_t n = len(changes), k = len(events)
        self.arrays = []
        self.c = mlx_exchanges(
            n,
            k,
            <double *> hold(self.arrays, changes, np.float64, (n,)),
            <double *> hold(self.arrays, exposures, np.float64, (n, k)),
            <double *> hold(self.arrays, flows, np.float64, (n, k)),
            <double *> hold(self.arrays, events, np.float64, (k,)),
        )

    def update(self, shapes not None, log_values not None, uint64_t seed):
        cdef list held = []
        if not shapes.min() > 0:
            raise ValueError("expected positive shapes")
        moved = np.array(log_values, dtype=np.float64)
        shape = (self.c.n_pairs,)
        cdef const double *priors = <double *> hold(held, shapes, np.float64, shape)
        check(mlx_exchanges_update(&self.c, priors, <double *> hold(held, moved, np.float64, shape), seed))
        return moved

    def regroup(self, double concentration, groups not None, log_values not None, uint64_t seed):
        cdef list held = []
        check_below(groups, self.c.n_pairs)
        regrouped = groups.astype(np.int32)
        moved = np.array(log_values, dtype=np.float64)
        shape = (self.c.n_pairs,)
        cdef int32_t *of_pair = <int32_t *> hold(held, regrouped, np.int32, shape)
        cdef double *logs = <double *> hold(held, moved, np.float64, shape)
        check(mlx_exchanges_regroup(&self.c, concentration, of_pair, logs, seed))
        return regrouped, moved
