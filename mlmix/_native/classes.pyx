"""Moves of profiles, and of sites between classes. See csrc/mcmc/profile.h and csrc/mcmc/partition.h."""

from libc.stdint cimport int32_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check

import numpy as np

cdef extern from "mcmc/partition.h" nogil:
    enum:
        MLX_STATES
    ctypedef struct mlx_site_statistics:
        int32_t n_states, n_sites
        const double *counts
        const double *exposures
        const double *events
        const double *matrix
        const double *base
    ctypedef struct mlx_partition:
        double strength, discount
        int32_t n_classes
        int32_t *classes
        double *log_profiles
    int mlx_profiles_update(const mlx_site_statistics *, const int32_t *, int32_t, double *, uint64_t)
    void mlx_count_tables(size_t, int32_t, const double *, const double *, uint64_t, double *)
    int mlx_reallocate(const mlx_site_statistics *, mlx_partition *, uint64_t)
    int mlx_reallocate_collapsed(const mlx_site_statistics *, mlx_partition *, double, uint64_t)
    int mlx_split_merge(const mlx_site_statistics *, mlx_partition *, int32_t, uint64_t)

cdef enum Method:
    GIVEN_PROFILES
    COLLAPSED
    SPLIT_MERGE


cdef class SiteStatistics:
    cdef mlx_site_statistics c
    cdef list arrays

    def __cinit__(self, counts not None, exposures, events not None, matrix, base not None):
        cdef int32_t n = len(counts), n_states = len(base)
        if not 2 <= n_states <= MLX_STATES:
            raise ValueError("expected 2 to 20 states")
        if not base.min() > 0 or (exposures is None and matrix is not None):
            raise ValueError("expected positive shapes, and exposures with a matrix")
        self.arrays = []
        self.c = mlx_site_statistics(
            n_states,
            n,
            <double *> hold(self.arrays, counts, np.float64, (n, n_states)),
            <double *> hold(self.arrays, exposures, np.float64, (n, n_states)),
            <double *> hold(self.arrays, events, np.float64, (n,)),
            <double *> hold(self.arrays, matrix, np.float64, (n_states, n_states)),
            <double *> hold(self.arrays, base, np.float64, (n_states,)),
        )

    def update_profiles(self, classes not None, log_profiles not None, uint64_t seed):
        cdef list held = []
        cdef int32_t k = len(log_profiles)
        check_below(classes + 1, k + 1)
        moved = np.array(log_profiles, dtype=np.float64, order="C")
        cdef const int32_t *of_site = <int32_t *> hold(held, classes, np.int32, (self.c.n_sites,))
        cdef double *logs = <double *> hold(held, moved, np.float64, (k, self.c.n_states))
        check(mlx_profiles_update(&self.c, of_site, k, logs, seed))
        return moved

    cdef tuple repartition(
        self, Method method, classes, log_profiles, double strength, double discount, int32_t n, uint64_t seed
    ):
        cdef int32_t k = len(log_profiles)
        check_below(classes, k)
        if classes.shape != (self.c.n_sites,) or not np.bincount(classes, minlength=k).all():
            raise ValueError("expected a class for each site, and a site in each class")
        moved = classes.astype(np.int32)
        room = np.empty((self.c.n_sites, self.c.n_states))
        room[:k] = log_profiles
        cdef int32_t[::1] of_site = moved
        cdef double[:, ::1] logs = room
        cdef mlx_partition partition = mlx_partition(strength, discount, k, &of_site[0], &logs[0, 0])
        cdef int status
        with nogil:
            if method == GIVEN_PROFILES:
                status = mlx_reallocate(&self.c, &partition, seed)
            elif method == COLLAPSED:
                status = mlx_reallocate_collapsed(&self.c, &partition, n, seed)
            else:
                status = mlx_split_merge(&self.c, &partition, n, seed)
        check(min(status, 0))
        return moved, room[: partition.n_classes].copy()

    def reallocate(self, classes not None, log_profiles not None, double strength, double discount, uint64_t seed):
        return self.repartition(GIVEN_PROFILES, classes, log_profiles, strength, discount, 0, seed)

    def reallocate_collapsed(
        self, classes not None, log_profiles not None, double strength, double discount, int32_t fewest_counts,
        uint64_t seed
    ):
        return self.repartition(COLLAPSED, classes, log_profiles, strength, discount, fewest_counts, seed)

    def split_merge(
        self, classes not None, log_profiles not None, double strength, double discount, int32_t n_attempts, uint64_t seed
    ):
        return self.repartition(SPLIT_MERGE, classes, log_profiles, strength, discount, n_attempts, seed)


def count_tables(counts not None, base not None, uint64_t seed):
    cdef list held = []
    cdef int32_t k = len(counts), n_states = len(base)
    cdef double[::1] tables = np.empty(n_states)
    cdef const double *rows = <double *> hold(held, counts, np.float64, (k, n_states))
    mlx_count_tables(n_states, k, rows, <double *> hold(held, base, np.float64, (n_states,)), seed, &tables[0])
    return tables.base
