"""Substitution histories. See csrc/mcmc/history.h."""

from libc.stdint cimport INT32_MAX, int32_t, uint8_t, uint32_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.events cimport EventList, mlx_events
from mlmix._native.segments cimport Segments, mlx_segment
from mlmix._native.team cimport Team, mlx_team, mlx_wide

import numpy as np

cdef extern from "mcmc/history.h" nogil:
    enum:
        MLX_STATES, MLX_ERR_UNSUPPORTED
    ctypedef struct mlx_history_input:
        mlx_team *team
        const mlx_wide *wide
        int32_t n_tips, n_segments
        const mlx_segment *segments
        int32_t n_states, n_sites, n_areas, n_classes
        const uint8_t *states
        const uint32_t *shown
        const uint8_t *conserved
        const int32_t *classes
        const double *profiles
        const double *matrices
        bint share_matrix
        const double *rates
    ctypedef struct mlx_history_statistics:
        double *counts
        double *waits
        double *events
        double *pairs
        double *area_counts
        double *area_sizes
        mlx_events *draws
    ctypedef struct mlx_mapping:
        uint8_t *residues
        double *by_site
        double *by_edge
        double *pairs
        mlx_events *events
    int mlx_statistics_draw(const mlx_history_input *, uint64_t, const mlx_history_statistics *)
    int mlx_mapping_draw(const mlx_history_input *, uint64_t, const mlx_mapping *)


cdef int check_mapped(int status) except -1:
    if status == MLX_ERR_UNSUPPORTED:
        raise ValueError("expected the profiles' states")
    return check(status)


cdef class Mapper:
    cdef mlx_history_input given
    cdef list held
    cdef int n_edges

    def __cinit__(
        self,
        Team team not None,
        Segments cut not None,
        states,
        shown not None,
        conserved,
        classes not None,
        profiles not None,
        matrices,
        rates not None,
    ):
        cdef int32_t n = len(classes), n_areas = cut.n_points + 1, k = len(profiles) // n_areas
        cdef int32_t n_states = profiles.shape[1]
        if not 2 <= n_states <= MLX_STATES:
            raise ValueError("expected 2 to 20 states")
        cdef bint shared = matrices is not None and len(matrices) == 1
        self.held = [team, cut]
        self.n_edges = cut.n_segments - cut.n_points
        check_below(classes, k)
        if not (np.isfinite(rates).all() and np.isfinite(cut.table["length"]).all()):
            raise ValueError("expected finite rates and lengths")
        if conserved is not None and cut.n_points:
            raise ValueError("expected no conserved sites on a rooted tree")
        self.given = mlx_history_input(
            team.c,
            team.wide,
            cut.n_tips,
            cut.n_segments,
            cut.segments,
            n_states,
            n,
            n_areas,
            k,
            <uint8_t *> hold(self.held, states, np.uint8, (n, cut.n_segments + 1)),
            <uint32_t *> hold(self.held, shown, np.uint32, (n,)),
            <uint8_t *> hold(self.held, conserved, np.uint8, (n,)),
            <int32_t *> hold(self.held, classes, np.int32, (n,)),
            <double *> hold(self.held, profiles, np.float64, (n_areas * k, n_states)),
            <double *> hold(self.held, matrices, np.float64, (1 if shared else k, n_states, n_states)),
            shared,
            <double *> hold(self.held, rates, np.float64, (n,)),
        )

    cdef mlx_events *listed_in(self, EventList listing) except NULL:
        if self.given.n_sites > INT32_MAX // self.given.n_segments:
            raise ValueError("expected fewer cells")
        return &listing.c

    def draw_statistics(self, uint64_t seed):
        if not self.given.states:
            raise ValueError("expected the nodes' states")
        cdef int32_t n = self.given.n_sites, n_areas = self.given.n_areas, n_states = self.given.n_states
        cdef double[:, ::1] counts = np.empty((n, n_states)), pairs = np.zeros((n_states, n_states))
        cdef double[:, ::1] waits = np.empty((n, n_states * (n_areas if self.given.matrices else 1)))
        cdef double[:, ::1] area_counts = np.zeros((n_areas, n_states)), area_sizes = np.empty((n, n_areas))
        cdef double[::1] events = np.empty(n)
        cdef EventList draws = EventList()
        cdef mlx_history_statistics statistics = mlx_history_statistics(
            &counts[0, 0], &waits[0, 0], &events[0], &pairs[0, 0], &area_counts[0, 0], &area_sizes[0, 0], NULL
        )
        if n_areas > 1 and not self.given.matrices:
            statistics.draws = self.listed_in(draws)
        cdef int status
        with nogil:
            status = mlx_statistics_draw(&self.given, seed, &statistics)
        check_mapped(status)
        return counts.base, waits.base, events.base, pairs.base, area_counts.base, area_sizes.base, draws.array()

    def draw_mapping(self, uint64_t seed):
        return self.map(seed, NULL)

    def draw_history(self, uint64_t seed):
        if not self.given.matrices or self.given.n_areas > 1:
            raise ValueError("expected a matrix, and a tree without points")
        cdef EventList events = EventList()
        residues = self.map(seed, self.listed_in(events))[0]
        return residues[:, self.given.segments[self.n_edges - 1].parent].copy(), events.array()

    cdef tuple map(self, uint64_t seed, mlx_events *events):
        cdef int32_t n_states = self.given.n_states
        cdef uint8_t[:, ::1] residues = np.zeros((self.given.n_sites, self.given.n_segments + 1), dtype=np.uint8)
        cdef double[::1] by_site = np.zeros(self.given.n_sites), by_edge = np.zeros(self.n_edges)
        cdef double[:, ::1] pairs = np.zeros((n_states, n_states))
        cdef mlx_mapping mapping = mlx_mapping(&residues[0, 0], &by_site[0], &by_edge[0], &pairs[0, 0], events)
        cdef int status
        with nogil:
            status = mlx_mapping_draw(&self.given, seed, &mapping)
        check_mapped(status)
        return residues.base, by_site.base, by_edge.base, pairs.base
