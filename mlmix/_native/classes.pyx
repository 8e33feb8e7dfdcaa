"""Moves of profiles, and of sites between classes. See csrc/wide.h."""

from libc.stdint cimport int32_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.team cimport MLX_STATES, Team, mlx_class_moves, mlx_partition, mlx_rate_choice, mlx_site_statistics

import numpy as np


cdef class SiteStatistics:
    cdef mlx_site_statistics c
    cdef Team team
    cdef list arrays

    def __cinit__(self, Team team not None, counts not None, exposures, events not None, matrix, base not None):
        cdef int32_t n = len(counts), n_states = len(base)
        if not 2 <= n_states <= MLX_STATES:
            raise ValueError("expected 2 to 20 states")
        if not base.min() > 0 or (exposures is None and matrix is not None):
            raise ValueError("expected positive shapes, and exposures with a matrix")
        self.team = team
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
        check(self.team.wide.update_profiles(self.team.c, &self.c, of_site, k, logs, seed))
        return moved

    cdef tuple repartition(
        self, classes, log_profiles, prior, const mlx_class_moves *moves, const mlx_rate_choice *rates, uint64_t seed
    ):
        cdef int32_t k = len(log_profiles)
        strength, discount = prior
        check_below(classes, k)
        if classes.shape != (self.c.n_sites,) or not np.bincount(classes, minlength=k).all():
            raise ValueError("expected a class for each site, and a site in each class")
        if discount not in (0, -1):
            raise ValueError("expected a Dirichlet process or a finite mixture")
        moved = classes.astype(np.int32)
        room = np.empty((self.c.n_sites, self.c.n_states))
        room[:k] = log_profiles
        cdef int32_t[::1] of_site = moved
        cdef double[:, ::1] logs = room
        cdef mlx_partition partition = mlx_partition(strength, discount, k, &of_site[0], &logs[0, 0])
        cdef int status
        with nogil:
            if moves:
                status = self.team.wide.move_in_groups(self.team.c, &self.c, &partition, moves, seed)
            else:
                status = self.team.wide.reallocate(self.team.c, &self.c, &partition, rates, seed)
        check(status)
        return moved, room[: partition.n_classes].copy()

    def reallocate(self, classes not None, log_profiles not None, prior not None, uint64_t seed):
        return self.repartition(classes, log_profiles, prior, NULL, NULL, seed)

    def reallocate_with_rates(
        self, classes not None, log_profiles not None, prior not None, site_rates not None, categories, uint64_t seed
    ):
        if self.c.matrix or not self.c.exposures or not len(categories[0]):
            raise ValueError("expected unscaled classes with exposures, and a category or more")
        cdef list held = []
        weights, rates = categories
        moved = np.array(site_rates, dtype=np.float64)
        cdef mlx_rate_choice choice = mlx_rate_choice(
            len(weights),
            <double *> hold(held, weights, np.float64, (len(weights),)),
            <double *> hold(held, rates, np.float64, (len(weights),)),
            <double *> hold(held, moved, np.float64, (self.c.n_sites,)),
        )
        return *self.repartition(classes, log_profiles, prior, NULL, &choice, seed), moved

    def move_in_groups(
        self,
        classes not None,
        log_profiles not None,
        prior not None,
        uint64_t seed,
        *,
        int32_t n_groups=1,
        double fewest_counts=0,
        double chance=0,
        int32_t n_split_merges=0,
    ):
        if n_groups < 1:
            raise ValueError("expected a group or more")
        cdef mlx_class_moves moves = mlx_class_moves(n_groups, fewest_counts, chance, n_split_merges)
        return self.repartition(classes, log_profiles, prior, &moves, NULL, seed)
