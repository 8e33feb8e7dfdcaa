"""Fitch parsimony. See csrc/parsimony.h."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from mlmix._native.errors cimport check
from mlmix._native.topology cimport Topology, as_constraint, as_gates, mlx_constraint, mlx_gate, mlx_tree

import numpy as np

cdef extern from "parsimony.h" nogil:
    enum:
        MLX_CODES
    ctypedef struct mlx_parsimony:
        int32_t n_tips
    int mlx_parsimony_init(mlx_parsimony *, int32_t, int32_t, const uint8_t *)
    void mlx_parsimony_free(mlx_parsimony *)
    int mlx_parsimony_build(mlx_parsimony *, const mlx_constraint *, const int32_t *, uint64_t, int32_t *)
    int64_t mlx_parsimony_score(mlx_parsimony *, const mlx_tree *, int32_t *)
    int mlx_parsimony_scan(
        mlx_parsimony *, const mlx_tree *, const mlx_gate *, int32_t, int32_t, int32_t, int32_t *, int32_t *
    )
    void mlx_parsimony_compare(const mlx_parsimony *, int32_t *, int32_t *)


cdef class Parsimony:
    cdef mlx_parsimony c

    def __cinit__(self, codes):
        n_tips, n_sites = codes.shape
        if n_tips < 3 or codes.max(initial=0) >= MLX_CODES:
            raise ValueError("expected the codes of three or more taxa")
        cdef bytes flat = np.asarray(codes, dtype=np.uint8).tobytes()
        check(mlx_parsimony_init(&self.c, n_tips, n_sites, flat))

    def __dealloc__(self):
        mlx_parsimony_free(&self.c)

    @property
    def n_tips(self):
        return self.c.n_tips

    cdef const mlx_tree *tree_of(self, Topology topology) except NULL:
        if topology.n_tips != self.c.n_tips:
            raise ValueError("the topology has other taxa")
        return &topology.tree

    def build(self, order, uint64_t seed, const int32_t[::1] constraint=None):
        if not np.array_equal(np.sort(order), np.arange(self.c.n_tips)):
            raise ValueError("expected each taxon once")
        cdef mlx_constraint room
        cdef const mlx_constraint *limits = as_constraint(constraint, self.c.n_tips, &room)
        if constraint is not None:
            order = np.asarray(order)[np.argsort(np.asarray(constraint)[order] < 0, kind="stable")]
        cdef const int32_t[::1] taxa = np.ascontiguousarray(order, dtype=np.int32)
        cdef int32_t[::1] ends = np.empty(4 * self.c.n_tips - 6, dtype=np.int32)
        cdef int status
        with nogil:
            status = mlx_parsimony_build(&self.c, limits, &taxa[0], seed, &ends[0])
        check(status)
        return Topology(ends)

    def score(self, Topology topology not None):
        cdef const mlx_tree *tree = self.tree_of(topology)
        cdef int32_t[::1] changes = np.empty(topology.n_edges, dtype=np.int32)
        cdef int64_t total
        with nogil:
            total = mlx_parsimony_score(&self.c, tree, &changes[0])
        return total, changes.base

    def scan(
        self,
        Topology topology not None,
        int32_t nearest,
        int32_t farthest,
        int32_t n_best,
        const int32_t[:, ::1] gates=None,
    ):
        if farthest < 1 or n_best < 1:
            raise ValueError("expected a positive distance and number of targets")
        cdef const mlx_tree *tree = self.tree_of(topology)
        cdef const mlx_gate *limits = as_gates(gates, topology)
        cdef int32_t[:, ::1] targets = np.empty((tree.n_arcs, n_best), dtype=np.int32)
        cdef int32_t[:, ::1] costs = np.empty((tree.n_arcs, n_best), dtype=np.int32)
        cdef int status
        with nogil:
            status = mlx_parsimony_scan(&self.c, tree, limits, nearest, farthest, n_best, &targets[0, 0], &costs[0, 0])
        check(status)
        return targets.base, costs.base

    def compare(self):
        cdef int32_t[:, ::1] shared = np.empty((self.c.n_tips, self.c.n_tips), dtype=np.int32)
        cdef int32_t[:, ::1] different = np.empty((self.c.n_tips, self.c.n_tips), dtype=np.int32)
        with nogil:
            mlx_parsimony_compare(&self.c, &shared[0, 0], &different[0, 0])
        return shared.base, different.base
