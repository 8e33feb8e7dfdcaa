"""Sums and products over a chain's sites, which its threads share. See csrc/mcmc/by_class.h and csrc/wide.h."""

from libc.stdint cimport int32_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.team cimport Team, mlx_site_rates, mlx_team

import numpy as np

cdef extern from "mcmc/by_class.h" nogil:
    ctypedef struct mlx_site_rows:
        int32_t n_sites, width
        const double *values
        const double *factors
    int mlx_sum_by_class(mlx_team *, const mlx_site_rows *, const int32_t *, int32_t, double *)
    void mlx_dot_by_class(mlx_team *, const mlx_site_rows *, const int32_t *, const double *, double *)
    void mlx_rows_times(mlx_team *, const mlx_site_rows *, const double *, double *)
    void mlx_count_tables(mlx_team *, int32_t, int32_t, const double *, const double *, uint64_t, double *)


cdef class SiteRows:
    cdef mlx_site_rows c
    cdef Team team
    cdef list held

    def __cinit__(self, Team team not None, values not None, factors=None):
        n, width = values.shape
        self.team, self.held = team, []
        self.c = mlx_site_rows(n, width, self.address(values, (n, width)), self.address(factors, (n,)))

    cdef double *address(self, values, tuple shape) except? NULL:
        return <double *> hold(self.held, values, np.float64, shape)

    cdef int32_t *classes_below(self, classes, int32_t n_classes) except? NULL:
        check_below(classes, n_classes)
        return <int32_t *> hold(self.held, classes, np.int32, (self.c.n_sites,))

    def sum_by_class(self, classes not None, int32_t n_classes):
        sums = np.empty((n_classes, self.c.width))
        cdef const int32_t *of_site = self.classes_below(classes, n_classes)
        check(mlx_sum_by_class(self.team.c, &self.c, of_site, n_classes, self.address(sums, sums.shape)))
        return sums

    def dot_by_class(self, classes not None, by_class not None):
        products = np.empty(self.c.n_sites)
        cdef const int32_t *of_site = self.classes_below(classes, len(by_class))
        cdef const double *rows = self.address(by_class, (len(by_class), self.c.width))
        mlx_dot_by_class(self.team.c, &self.c, of_site, rows, self.address(products, products.shape))
        return products

    def times(self, matrix not None):
        products = np.empty((self.c.n_sites, self.c.width))
        cdef const double *rows = self.address(matrix, (self.c.width, self.c.width))
        mlx_rows_times(self.team.c, &self.c, rows, self.address(products, products.shape))
        return products


cdef class RatedSites:
    cdef mlx_site_rates c
    cdef Team team
    cdef list held

    def __cinit__(self, Team team not None, events not None, exposures not None):
        self.team, self.held = team, []
        self.c.n_sites = len(events)
        self.c.events = <double *> hold(self.held, events, np.float64, (self.c.n_sites,))
        self.c.exposures = <double *> hold(self.held, exposures, np.float64, (self.c.n_sites,))

    cdef double sum(self, weights, rates, int32_t *drawn, uint64_t seed) except? -1:
        cdef list held = []
        cdef double total
        self.c.n_categories, self.c.by_site = len(weights), weights.shape[1] > 1
        if not self.c.n_categories:
            raise ValueError("expected a category or more")
        shape = self.c.n_categories, self.c.n_sites if self.c.by_site else 1
        self.c.weights = <double *> hold(held, weights, np.float64, shape)
        self.c.rates = <double *> hold(held, rates, np.float64, shape)
        check(self.team.wide.sum_categories(self.team.c, &self.c, &total, drawn, seed))
        return total

    def log_likelihood(self, weights not None, rates not None):
        return self.sum(weights, rates, NULL, 0)

    def draw_categories(self, weights not None, rates not None, uint64_t seed):
        cdef int32_t[::1] drawn = np.empty(self.c.n_sites, dtype=np.int32)
        self.sum(weights, rates, &drawn[0], seed)
        return drawn.base


def count_tables(Team team not None, counts not None, base not None, uint64_t seed):
    cdef list held = []
    cdef int32_t k = len(counts), n_states = len(base)
    cdef double[::1] tables = np.empty(n_states)
    cdef const double *rows = <double *> hold(held, counts, np.float64, (k, n_states))
    mlx_count_tables(team.c, n_states, k, rows, <double *> hold(held, base, np.float64, (n_states,)), seed, &tables[0])
    return tables.base
