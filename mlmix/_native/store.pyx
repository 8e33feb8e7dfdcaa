"""Stored partial likelihoods, and the moves of a tree on them. See csrc/store.h and csrc/mcmc/tour.h."""

from libc.stdint cimport int32_t, uint8_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.topology cimport Topology, mlx_tree

import numpy as np

from mlmix._native.sweep import INSTRUCTION_SETS

cdef extern from "plan.h" nogil:
    enum:
        MLX_STATES, MLX_CODES, MLX_MISSING, MLX_OK
    ctypedef struct mlx_program:
        pass
    void mlx_program_free(mlx_program *)
    int mlx_plan_likelihood(mlx_program *, const mlx_tree *, const double *)
    int mlx_plan_draws(mlx_program *, const mlx_tree *, const double *, const uint8_t *)

cdef extern from "mcmc/tour.h" nogil:
    ctypedef enum mlx_simd:
        pass
    ctypedef struct mlx_random:
        pass
    ctypedef struct mlx_store:
        int32_t n_taxa, n_sites
    ctypedef struct mlx_site_classes:
        int32_t n_classes
        const double *profiles
        const double *eigenvalues
        const double *bases
        const int32_t *of_site
    ctypedef struct mlx_store_result:
        double *log_likelihoods
        double *site_log_likelihoods
        uint8_t *states
        mlx_random *random
    ctypedef struct mlx_tour:
        double length_rate, max_length, step
        bint interchanges
        double regraft_chance
    ctypedef struct mlx_tour_result:
        double log_likelihood
        int32_t n_lengths, n_interchanges, n_regrafts
    mlx_random mlx_random_from(uint64_t)
    int mlx_store_init(mlx_store *, mlx_simd, bint, int32_t, int32_t, const uint8_t *)
    void mlx_store_free(mlx_store *)
    int mlx_store_load(mlx_store *, const mlx_site_classes *)
    void mlx_store_set_rates(mlx_store *, const double *)
    int mlx_store_run(mlx_store *, const mlx_program *, const mlx_store_result *)
    int mlx_tour_run(mlx_store *, const mlx_tour *, int32_t *, double *, uint64_t, mlx_tour_result *)


cdef class Store:
    cdef mlx_store c
    cdef mlx_program program
    cdef list arrays
    cdef object known_states
    cdef const uint8_t *ambiguous
    cdef bint any_ambiguous, loaded

    def __cinit__(self, instruction_set, codes, bint poisson):
        n_taxa, n_sites = codes.shape
        if n_taxa < 3 or n_sites < 1:
            raise ValueError("expected three taxa and a site, or more")
        check_below(codes, MLX_CODES)
        self.arrays = []
        self.known_states = np.zeros((n_sites, 2 * n_taxa - 2), dtype=np.uint8)
        self.known_states[:, :n_taxa] = codes.T
        ambiguous = ((codes >= MLX_STATES) & (codes != MLX_MISSING)).any(axis=1)
        self.any_ambiguous = ambiguous.any()
        self.ambiguous = <uint8_t *> hold(self.arrays, ambiguous, np.uint8, (n_taxa,))
        cdef const uint8_t *cells = <uint8_t *> hold(self.arrays, codes, np.uint8, codes.shape)
        check(mlx_store_init(&self.c, INSTRUCTION_SETS[instruction_set], poisson, n_taxa, n_sites, cells))

    def __dealloc__(self):
        mlx_store_free(&self.c)

    def load(self, profiles not None, eigenvalues not None, bases, classes not None):
        cdef list held = []
        cdef int32_t k = len(profiles)
        check_below(classes, k)
        cdef mlx_site_classes c = mlx_site_classes(
            k,
            <double *> hold(held, profiles, np.float64, (k, MLX_STATES)),
            <double *> hold(held, eigenvalues, np.float64, (k, MLX_STATES)),
            <double *> hold(held, bases, np.float64, (k, MLX_STATES, MLX_STATES)),
            <int32_t *> hold(held, classes, np.int32, (self.c.n_sites,)),
        )
        self.loaded = False
        check(mlx_store_load(&self.c, &c))
        self.loaded = True

    cdef int prepare(self, Topology topology, const double[::1] lengths, const double[::1] rates) except -1:
        topology.check_lengths(lengths)
        if not self.loaded or topology.n_tips != self.c.n_taxa or rates.shape[0] != self.c.n_sites:
            raise ValueError("expected loaded classes, a tree of the store's taxa, and a rate for each site")
        mlx_store_set_rates(&self.c, &rates[0])
        return 0

    cdef int run(self, int status, mlx_store_result result) except -1:
        with nogil:
            if status == MLX_OK:
                status = mlx_store_run(&self.c, &self.program, &result)
            mlx_program_free(&self.program)
        return check(status)

    def site_log_likelihoods(
        self, Topology topology not None, const double[::1] lengths not None, const double[::1] rates not None
    ):
        self.prepare(topology, lengths, rates)
        cdef double[::1] found = np.empty(self.c.n_sites)
        cdef int status = mlx_plan_likelihood(&self.program, &topology.tree, &lengths[0])
        self.run(status, mlx_store_result(NULL, &found[0], NULL, NULL))
        return found.base

    def draw_states(
        self,
        Topology topology not None,
        const double[::1] lengths not None,
        const double[::1] rates not None,
        uint64_t seed,
    ):
        self.prepare(topology, lengths, rates)
        states = self.known_states.copy()
        cdef uint8_t[:, ::1] view = states
        cdef mlx_random random = mlx_random_from(seed)
        cdef int status = mlx_plan_draws(&self.program, &topology.tree, &lengths[0], self.ambiguous)
        self.run(status, mlx_store_result(NULL, NULL, &view[0, 0], &random))
        if self.any_ambiguous:
            states[self.known_states == MLX_MISSING] = MLX_MISSING
        return states

    def tour(
        self,
        Topology topology not None,
        const double[::1] lengths not None,
        const double[::1] rates not None,
        uint64_t seed,
        *,
        double length_rate,
        double max_length,
        double step,
        bint interchanges,
        double regraft_chance,
    ):
        self.prepare(topology, lengths, rates)
        cdef int32_t[::1] ends = topology.ends.copy()
        cdef double[::1] moved = np.array(lengths)
        cdef mlx_tour tour = mlx_tour(length_rate, max_length, step, interchanges, regraft_chance)
        cdef mlx_tour_result result
        cdef int status
        with nogil:
            status = mlx_tour_run(&self.c, &tour, &ends[0], &moved[0], seed, &result)
        check(status)
        return (Topology(ends.base) if interchanges or regraft_chance > 0 else topology), moved.base, result
