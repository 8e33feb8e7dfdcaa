"""Sites in contact. See csrc/contacts/contacts.h."""

from libc.stdint cimport INT32_MAX, int32_t, uint8_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.events cimport EventList, mlx_event, mlx_events
from mlmix._native.segments cimport Segments, mlx_segment

import numpy as np

from mlmix._native.events import EVENT

cdef extern from "contacts/contacts.h" nogil:
    enum:
        MLX_STATES
    ctypedef struct mlx_contacts:
        int32_t n_sites
        const int32_t *starts
        const int32_t *partners
        const double *energies
    ctypedef struct mlx_process:
        mlx_contacts contacts
        double beta
        const double *matrix
        const double *rates
        int32_t n_edges
        const mlx_segment *segments
    ctypedef struct mlx_history:
        const uint8_t *root
        const mlx_event *events
        int32_t n_events
    ctypedef struct mlx_exposures:
        double *pairs
        double *by_site
        double *by_edge
        double log_weights
    ctypedef struct mlx_equilibrium:
        double beta
        const double *log_frequencies
    int mlx_history_exposures(const mlx_process *, const mlx_history *, mlx_exposures *)
    int mlx_history_update(
        const mlx_process *, const mlx_history *, const mlx_history *, const double *, uint64_t, uint8_t *, mlx_events *
    )
    int mlx_history_simulate(const mlx_process *, const uint8_t *, uint64_t, mlx_events *)
    double mlx_energy(const mlx_contacts *, const uint8_t *)
    double mlx_bridge(const mlx_contacts *, mlx_equilibrium, mlx_equilibrium, int32_t, int32_t, uint64_t, uint8_t *)


cdef mlx_equilibrium as_equilibrium(list held, tuple given) except *:
    return mlx_equilibrium(given[0], <double *> hold(held, given[1], np.float64, (MLX_STATES,)))


cdef class Contacts:
    cdef mlx_contacts c
    cdef list held

    def __cinit__(self, int32_t n_sites, pairs not None, energies not None):
        check_below(pairs, n_sites)
        both = np.vstack([pairs, pairs[:, ::-1]])
        if len(np.unique(both, axis=0)) < len(both):
            raise ValueError("expected each contact once, between two sites")
        both = both[np.argsort(both[:, 0], kind="stable")]
        self.held = []
        self.c = mlx_contacts(
            n_sites,
            <int32_t *> hold(self.held, np.searchsorted(both[:, 0], np.arange(n_sites + 1)), np.int32, (n_sites + 1,)),
            <int32_t *> hold(self.held, both[:, 1], np.int32, (len(both),)),
            <double *> hold(self.held, energies, np.float64, (MLX_STATES, MLX_STATES)),
        )

    cdef uint8_t *hold_sequence(self, list held, sequence) except? NULL:
        check_below(sequence, MLX_STATES)
        return <uint8_t *> hold(held, sequence, np.uint8, (self.c.n_sites,))

    def energy(self, sequence not None):
        held = []
        return mlx_energy(&self.c, self.hold_sequence(held, sequence))

    def bridge(self, sequence not None, tuple start, tuple stop, int32_t n_sweeps, int32_t n_bridges, uint64_t seed):
        held = []
        moved = np.array(sequence, dtype=np.uint8)
        cdef uint8_t *residues = self.hold_sequence(held, moved)
        cdef mlx_equilibrium first = as_equilibrium(held, start), last = as_equilibrium(held, stop)
        cdef double found
        with nogil:
            found = mlx_bridge(&self.c, first, last, n_sweeps, n_bridges, seed, residues)
        return found, moved


cdef class Process:
    cdef mlx_process c
    cdef Contacts contacts
    cdef list held

    def __cinit__(self, Contacts contacts not None, double beta, matrix not None, rates not None, Segments cut not None):
        if cut.n_points or contacts.c.n_sites > INT32_MAX // cut.n_segments:
            raise ValueError("expected a tree without points, and fewer cells")
        self.contacts = contacts
        self.held = [cut]
        self.c = mlx_process(
            contacts.c,
            beta,
            <double *> hold(self.held, matrix, np.float64, (MLX_STATES, MLX_STATES)),
            <double *> hold(self.held, rates, np.float64, (contacts.c.n_sites,)),
            cut.n_segments,
            cut.segments,
        )

    cdef mlx_history as_history(self, list held, history) except *:
        root, events = history
        check_below(events["cell"], self.c.contacts.n_sites * self.c.n_edges)
        check_below(np.maximum(events["before"], events["after"]), MLX_STATES)
        cdef mlx_event *listed = <mlx_event *> hold(held, events, EVENT, (len(events),))
        return mlx_history(self.contacts.hold_sequence(held, root), listed, len(events))

    def exposures(self, history not None):
        held = []
        cdef mlx_history given = self.as_history(held, history)
        cdef double[:, ::1] pairs = np.zeros((MLX_STATES, MLX_STATES))
        cdef double[::1] by_site = np.zeros(self.c.contacts.n_sites), by_edge = np.zeros(self.c.n_edges)
        cdef mlx_exposures found = mlx_exposures(&pairs[0, 0], &by_site[0], &by_edge[0], 0)
        cdef int status
        with nogil:
            status = mlx_history_exposures(&self.c, &given, &found)
        check(status)
        return pairs.base, by_site.base, by_edge.base, found.log_weights

    def update_history(self, history not None, proposal not None, field_weights not None, uint64_t seed):
        held = []
        cdef mlx_history given = self.as_history(held, history), proposed = self.as_history(held, proposal)
        cdef double *weights = <double *> hold(held, field_weights, np.float64, (MLX_STATES,))
        cdef uint8_t[::1] root = np.zeros(self.c.contacts.n_sites, np.uint8)
        cdef uint8_t *residues = &root[0]
        cdef EventList events = EventList()
        cdef int status
        with nogil:
            status = mlx_history_update(&self.c, &given, &proposed, weights, seed, residues, &events.c)
        check(status)
        return root.base, events.array()

    def simulate(self, root not None, uint64_t seed):
        held = []
        cdef uint8_t *residues = self.contacts.hold_sequence(held, root)
        cdef EventList events = EventList()
        cdef int status
        with nogil:
            status = mlx_history_simulate(&self.c, residues, seed, &events.c)
        check(status)
        found = events.array()
        return root, found[np.argsort(found["cell"], kind="stable")]
