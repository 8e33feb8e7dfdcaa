"""Fitch parsimony. See csrc/parsimony.h."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from mlmix._native.alphabet cimport as_alphabet, check_codes, mlx_alphabet
from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.topology cimport Topology, as_constraint, as_gates, mlx_constraint, mlx_gate, mlx_tree

import numpy as np

cdef extern from "parsimony.h" nogil:
    ctypedef int mlx_poll() noexcept nogil
    ctypedef struct mlx_parsimony:
        int32_t n_tips
        size_t n_words
    int mlx_parsimony_init(mlx_parsimony *, const mlx_alphabet *, int32_t, int32_t, const uint8_t *)
    int mlx_parsimony_of_subtrees(mlx_parsimony *, const mlx_parsimony *, const mlx_tree *, int32_t, const int32_t *)
    void mlx_parsimony_free(mlx_parsimony *)
    int mlx_parsimony_build(
        mlx_parsimony *, const mlx_constraint *, const int32_t *, uint64_t, mlx_poll *, int32_t *
    ) except? -5
    int64_t mlx_parsimony_score(mlx_parsimony *, const mlx_tree *, int32_t *)
    int mlx_parsimony_scan(
        const mlx_parsimony *, const mlx_tree *, const mlx_gate *, const uint8_t *, int32_t, int32_t, int32_t, int32_t,
        int32_t, int32_t, int32_t *, int32_t *,
    )
    int mlx_parsimony_compare(const mlx_parsimony *, mlx_poll *, int32_t *, int32_t *) except? -5

cdef extern from "Python.h":
    int check_signals "PyErr_CheckSignals" () noexcept


cdef int poll() noexcept with gil:
    """Run Python's signal handlers. What they raise stays set, and surfaces once C returns MLX_ERR_INTERRUPTED."""
    return check_signals()


cdef class Parsimony:
    cdef mlx_parsimony c
    cdef Topology scored  # whose sets the arcs hold

    def __init__(self, codes, alphabet=None):
        mlx_parsimony_free(&self.c)
        self.scored = None
        n_tips, n_sites = codes.shape
        if n_tips < 3:
            raise ValueError("expected the codes of three or more taxa")
        cdef mlx_alphabet letters = as_alphabet(alphabet)
        check_codes(codes, &letters)
        cdef bytes flat = np.asarray(codes, dtype=np.uint8).tobytes()
        check(mlx_parsimony_init(&self.c, &letters, n_tips, n_sites, flat))

    def __dealloc__(self):
        mlx_parsimony_free(&self.c)

    @property
    def n_tips(self):
        return self.c.n_tips

    @property
    def n_words(self):
        return self.c.n_words

    cdef const mlx_tree *tree_of(self, Topology topology) except NULL:
        if topology.n_tips != self.c.n_tips:
            raise ValueError("the topology has other taxa")
        return &topology.tree

    def of_subtrees(self, Topology topology not None, groups):
        self.score(topology)
        cdef Parsimony part
        cdef const int32_t[::1] arcs
        parts = []
        for group in groups:
            if len(group) < 3:
                raise ValueError("expected three or more subtrees")
            check_below(group, topology.tree.n_arcs)
            arcs, part = np.ascontiguousarray(group, dtype=np.int32), Parsimony.__new__(Parsimony)
            check(mlx_parsimony_of_subtrees(&part.c, &self.c, &topology.tree, arcs.shape[0], &arcs[0]))
            parts.append(part)
        return parts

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
        self.scored = None
        with nogil:
            status = mlx_parsimony_build(&self.c, limits, &taxa[0], seed, poll, &ends[0])
        check(status)
        return Topology(ends)

    def score(self, Topology topology not None):
        cdef const mlx_tree *tree = self.tree_of(topology)
        cdef int32_t[::1] changes = np.empty(topology.n_edges, dtype=np.int32)
        cdef int64_t total
        with nogil:
            total = mlx_parsimony_score(&self.c, tree, &changes[0])
        self.scored = topology
        return total, changes.base

    def scan(
        self,
        Topology topology not None,
        int32_t nearest,
        int32_t farthest,
        int32_t n_best,
        const int32_t[:, ::1] gates=None,
        avoided=None,
        int32_t first=0,
        end=None,
        int32_t n_nodes=0,
    ):
        if farthest < 1 or n_best < 1 or n_nodes < 0:
            raise ValueError("expected a positive distance and number of targets")
        cdef const mlx_tree *tree = self.tree_of(topology)
        cdef const mlx_gate *limits = as_gates(gates, topology)
        cdef list held = []
        cdef const uint8_t *marks = <uint8_t *> hold(held, avoided, np.uint8, (topology.n_edges,))
        cdef int32_t stop = tree.n_arcs if end is None else end
        if not 0 <= first < stop <= tree.n_arcs:
            raise ValueError("expected a range of the arcs")
        if topology is not self.scored:
            self.score(topology)
        cdef int32_t[:, ::1] targets = np.empty((stop - first, n_best), dtype=np.int32)
        cdef int32_t[:, ::1] costs = np.empty((stop - first, n_best), dtype=np.int32)
        cdef int status
        with nogil:
            status = mlx_parsimony_scan(
                &self.c, tree, limits, marks, first, stop, nearest, farthest, n_nodes, n_best,
                &targets[0, 0], &costs[0, 0],
            )
        check(status)
        return targets.base, costs.base

    def compare(self):
        cdef int32_t[:, ::1] shared = np.empty((self.c.n_tips, self.c.n_tips), dtype=np.int32)
        cdef int32_t[:, ::1] different = np.empty((self.c.n_tips, self.c.n_tips), dtype=np.int32)
        with nogil:
            mlx_parsimony_compare(&self.c, poll, &shared[0, 0], &different[0, 0])
        return shared.base, different.base
