"""Stored partial likelihoods, and the moves of a tree on them. See csrc/store.h and csrc/mcmc/tree_sweep.h."""

from libc.stdint cimport int32_t, uint8_t, uint64_t

from mlmix._native.alphabet cimport as_alphabet, check_codes, hold_padded, mlx_alphabet
from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.segments cimport Segments, as_points, mlx_segment, mlx_points
from mlmix._native.team cimport Team, mlx_simd, mlx_team
from mlmix._native.topology cimport Topology, mlx_tree

import numpy as np

cdef extern from "plan.h" nogil:
    enum:
        MLX_STATES, MLX_MISSING, MLX_OK
    ctypedef struct mlx_program:
        pass
    void mlx_program_free(mlx_program *)
    int mlx_plan_likelihood(mlx_program *, const mlx_tree *, const double *)
    int mlx_plan_draws(mlx_program *, const mlx_tree *, const double *, const uint8_t *)

cdef extern from "mcmc/tree_sweep.h" nogil:
    ctypedef struct mlx_categories:
        int32_t n
        const double *weights
        const double *factors
    ctypedef struct mlx_store:
        mlx_alphabet alphabet
        mlx_categories categories
        int32_t n_taxa, n_sites, most_points
        float blur
    ctypedef struct mlx_site_classes:
        int32_t n_areas, n_classes
        const double *profiles
        const double *eigenvalues
        const double *bases
        const int32_t *of_site
        const uint8_t *unchanged
    ctypedef struct mlx_store_result:
        double *log_likelihoods
        double *site_log_likelihoods
        uint8_t *states
        int32_t n_nodes
        uint64_t seed
        float *gradients
    ctypedef struct mlx_segment_plan:
        const uint8_t *ambiguous
        int32_t gradient_area
        double step
    ctypedef struct mlx_tree_sweep:
        double length_rate, max_length, step
        bint is_quick, nni
        double spr_chance, nearby_chance, slack
        bint reroots, keeps_root
        int32_t only_arc, only_area
    ctypedef struct mlx_tree_sweep_result:
        double log_likelihood, log_total_weight
        int32_t n_lengths, n_nni, n_spr, n_roots, n_nearby_messages
    int mlx_store_init(
        mlx_store *, mlx_simd, mlx_team *, const mlx_alphabet *, bint, int32_t, int32_t, int32_t, const uint8_t *
    )
    void mlx_store_free(mlx_store *)
    int mlx_store_load(mlx_store *, const mlx_site_classes *)
    void mlx_store_set_rates(mlx_store *, const double *)
    int mlx_store_run(mlx_store *, const mlx_program *, const mlx_store_result *)
    int mlx_plan_segments(mlx_program *, int32_t, int32_t, const mlx_segment *, const mlx_segment_plan *)
    int mlx_tree_sweep_run(
        mlx_store *, const mlx_tree_sweep *, int32_t *, double *, const mlx_points *, int32_t *, uint64_t, mlx_tree_sweep_result *
    )


cdef class Store:
    cdef mlx_store c
    cdef mlx_program program
    cdef list arrays
    cdef object codes, missing
    cdef const uint8_t *ambiguous
    cdef const uint8_t *has_data
    cdef bint any_ambiguous
    cdef int n_areas  # that are loaded

    def __cinit__(self, Team team not None, codes, bint poisson, int32_t most_points=0, alphabet=None):
        n_taxa, n_sites = codes.shape
        if n_taxa < 3 or n_sites < 1 or most_points < 0:
            raise ValueError("expected three taxa and a site, or more")
        cdef mlx_alphabet letters = as_alphabet(alphabet)
        if most_points and letters.n_states < MLX_STATES:
            raise ValueError("expected amino acids on a tree with points")
        check_codes(codes, &letters)
        self.arrays = [team]
        self.codes = np.array(codes.T, dtype=np.uint8, order="C")
        self.missing = self.codes == MLX_MISSING
        ambiguous = ((codes >= MLX_STATES) & (codes != MLX_MISSING)).any(axis=1)
        self.any_ambiguous = ambiguous.any()
        self.ambiguous = <uint8_t *> hold(self.arrays, ambiguous, np.uint8, (n_taxa,))
        self.has_data = <uint8_t *> hold(self.arrays, (codes != MLX_MISSING).any(axis=1), np.uint8, (n_taxa,))
        cdef const uint8_t *cells = <uint8_t *> hold(self.arrays, self.codes, np.uint8, self.codes.shape)
        check(mlx_store_init(&self.c, team.simd, team.c, &letters, poisson, n_taxa, n_sites, most_points, cells))

    def __dealloc__(self):
        mlx_store_free(&self.c)

    @property
    def most_points(self):
        return self.c.most_points

    def set_blur(self, float blur):
        if not 0 <= blur <= 1:
            raise ValueError("expected a blur from zero to one")
        self.c.blur = blur

    def load(self, profiles not None, eigenvalues not None, bases, classes not None, int32_t n_areas=1, unchanged=None):
        cdef list held = []
        if not 1 <= n_areas <= self.c.most_points + 1:
            raise ValueError("expected no more areas than the store has room for")
        if unchanged is not None and (not self.n_areas or unchanged[self.n_areas :].any()):
            raise ValueError("expected unchanged areas to have been loaded")
        cdef int32_t k = len(profiles) // n_areas, n = self.c.alphabet.n_states
        check_below(classes, k)
        cdef mlx_site_classes c = mlx_site_classes(
            n_areas,
            k,
            <double *> hold_padded(held, profiles, (n_areas * k, n), &self.c.alphabet),
            <double *> hold_padded(held, eigenvalues, (n_areas * k, n), &self.c.alphabet),
            <double *> hold_padded(held, bases, (n_areas * k, n, n), &self.c.alphabet),
            <int32_t *> hold(held, classes, np.int32, (self.c.n_sites,)),
            <uint8_t *> hold(held, unchanged, np.uint8, (n_areas,)),
        )
        self.n_areas = 0
        check(mlx_store_load(&self.c, &c))
        self.n_areas = n_areas

    cdef int prepare(self, int n_tips, int n_points, const double[::1] rates) except -1:
        if n_points >= self.n_areas or n_tips != self.c.n_taxa or rates.shape[0] != self.c.n_sites:
            raise ValueError("expected loaded classes, a tree of the store's taxa, and a rate for each site")
        mlx_store_set_rates(&self.c, &rates[0])
        return 0

    cdef int plan(
        self, Topology topology, const double[::1] lengths, const double[::1] rates, Segments cut, const uint8_t *drawn
    ) except? -1:
        """Returns the plan's status."""
        cdef mlx_segment_plan plan = mlx_segment_plan(drawn, 0, 0)
        if cut is not None and cut.n_points:
            self.prepare(cut.n_tips, cut.n_points, rates)
            return mlx_plan_segments(&self.program, cut.n_tips, cut.n_segments, cut.segments, &plan)
        topology.check_lengths(lengths)
        self.prepare(topology.n_tips, 0, rates)
        if drawn:
            return mlx_plan_draws(&self.program, &topology.tree, &lengths[0], drawn)
        return mlx_plan_likelihood(&self.program, &topology.tree, &lengths[0])

    cdef int run(self, int status, mlx_store_result result) except -1:
        with nogil:
            if status == MLX_OK:
                status = mlx_store_run(&self.c, &self.program, &result)
            mlx_program_free(&self.program)
        return check(status)

    def site_log_likelihoods(
        self,
        Topology topology not None,
        const double[::1] lengths not None,
        const double[::1] rates not None,
        Segments cut=None,
    ):
        cdef double[::1] found = np.empty(self.c.n_sites)
        self.run(self.plan(topology, lengths, rates, cut, NULL), mlx_store_result(NULL, &found[0], NULL, 0, 0, NULL))
        return found.base

    def gradients(self, Segments cut not None, const double[::1] rates not None, int32_t area, double step):
        if not 0 < area <= cut.n_points:
            raise ValueError("expected an area below a root")
        self.prepare(cut.n_tips, cut.n_points, rates)
        cdef float[:, ::1] found = np.zeros((self.c.n_sites, MLX_STATES), dtype=np.float32)
        cdef mlx_segment_plan plan = mlx_segment_plan(NULL, area, step)
        cdef int status = mlx_plan_segments(&self.program, cut.n_tips, cut.n_segments, cut.segments, &plan)
        self.run(status, mlx_store_result(NULL, NULL, NULL, 0, 0, &found[0, 0]))
        return found.base

    def draw_states(
        self,
        Topology topology not None,
        const double[::1] lengths not None,
        const double[::1] rates not None,
        uint64_t seed,
        Segments cut=None,
    ):
        cdef int32_t n_nodes = 2 * self.c.n_taxa - 2 + (0 if cut is None else cut.n_points)
        states = np.zeros((self.c.n_sites, n_nodes), dtype=np.uint8)
        tips = states[:, : self.c.n_taxa]
        tips[:] = self.codes
        cdef uint8_t[:, ::1] view = states
        cdef int status = self.plan(topology, lengths, rates, cut, self.has_data if self.c.blur else self.ambiguous)
        self.run(status, mlx_store_result(NULL, NULL, &view[0, 0], n_nodes, seed, NULL))
        if self.any_ambiguous or self.c.blur:
            np.copyto(tips, MLX_MISSING, where=self.missing)
        return states

    def tree_sweep(
        self,
        Topology topology not None,
        const double[::1] lengths not None,
        const double[::1] rates not None,
        uint64_t seed,
        *,
        double length_rate=0,
        double max_length=np.inf,
        double step=0,
        bint is_quick=False,
        bint nni=False,
        double spr_chance=0,
        double nearby_chance=0,
        double slack=0,
        bint reroots=False,
        bint keeps_root=False,
        points=None,
        int32_t only_arc=-1,
        int32_t only_area=0,
        categories=None,
    ):
        topology.check_lengths(lengths)
        edges, fractions = (np.array(each) for each in points or (np.empty(0, np.int32), np.empty(0)))
        cdef mlx_points moving = as_points(topology, edges, fractions)
        if only_arc != -1 and not (0 <= only_arc < 2 * topology.n_edges and topology.ends[only_arc] >= topology.n_tips):
            raise ValueError("expected an arc that arrives at an inner node")
        if keeps_root and (reroots or not moving.n):
            raise ValueError("expected a root that stays")
        if categories is not None and only_arc == -1:
            raise ValueError("expected categories only for one SPR")
        self.prepare(topology.n_tips, moving.n, rates)
        cdef int32_t[::1] ends = topology.ends.copy(), areas = np.zeros(moving.n + 1, np.int32)
        cdef double[::1] moved = np.array(lengths)
        cdef mlx_tree_sweep settings = mlx_tree_sweep(
            length_rate, max_length, step, is_quick, nni, spr_chance, nearby_chance, slack, reroots, keeps_root,
            only_arc, only_area,
        )
        cdef mlx_tree_sweep_result result
        cdef int status
        cdef list held = []
        if categories is not None:
            weights, factors = categories
            self.c.categories = mlx_categories(
                len(weights),
                <double *> hold(held, weights, np.float64, (len(weights),)),
                <double *> hold(held, factors, np.float64, (len(weights),)),
            )
        with nogil:
            status = mlx_tree_sweep_run(&self.c, &settings, &ends[0], &moved[0], &moving, &areas[0], seed, &result)
        self.c.categories.n = 0
        check(status)
        outcome = {**<dict> result, "edges": edges, "fractions": fractions, "areas": areas.base[:-1]}
        is_free = nni or spr_chance > 0 or nearby_chance > 0 or only_arc != -1
        return (Topology(ends.base) if is_free else topology), moved.base, outcome
