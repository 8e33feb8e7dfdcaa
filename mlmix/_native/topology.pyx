"""Unrooted binary topologies and moves on them. See csrc/tree.h and csrc/moves.h."""

from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memcpy

from mlmix._native.errors cimport check

import numpy as np

cdef extern from "moves.h" nogil:
    ctypedef struct mlx_route:
        int32_t arcs[5]
        int32_t distance
    int mlx_tree_init(mlx_tree *, int32_t, const int32_t *)
    void mlx_tree_free(mlx_tree *)
    void mlx_tree_hash_arcs(const mlx_tree *, const uint64_t *, uint64_t *)
    int mlx_move_route(const mlx_tree *, mlx_move, mlx_route *)
    int mlx_moves_apply(
        const mlx_tree *, const mlx_gate *, int32_t, const mlx_move *, const double *, int32_t *, double *, uint8_t *
    )


cdef const mlx_move *as_moves(const int32_t[:, ::1] moves) except? NULL:
    if moves.shape[1] != 2:
        raise ValueError("a move is a pair of arcs")
    return <const mlx_move *> &moves[0, 0] if moves.shape[0] else NULL


cdef const mlx_gate *as_gates(const int32_t[:, ::1] gates, Topology topology) except? NULL:
    if gates is None:
        return NULL
    if gates.shape[0] != topology.tree.n_arcs or gates.shape[1] != 2:
        raise ValueError("each arc needs one gate")
    return <const mlx_gate *> &gates[0, 0]


cdef const mlx_constraint *as_constraint(const int32_t[::1] parents, int32_t n_tips, mlx_constraint *room) except? NULL:
    if parents is None:
        return NULL
    cdef int32_t node, n_nodes = parents.shape[0]
    if n_nodes <= n_tips or parents[n_nodes - 1] != -1:
        raise ValueError("a constraint ends with its root")
    for node in range(n_nodes - 1):
        if not (max(node, n_tips - 1) < parents[node] < n_nodes or (node < n_tips and parents[node] == -1)):
            raise ValueError("a constraint lists the taxa, and then its inner nodes in postorder")
    room[0] = mlx_constraint(n_tips, n_nodes, &parents[0])
    return room


cdef const double *as_local_lengths(const double[:, ::1] local_lengths, Py_ssize_t n_moves) except? NULL:
    if local_lengths.shape[0] != n_moves or local_lengths.shape[1] != MLX_LOCAL_BRANCHES:
        raise ValueError("each move needs five lengths")
    return &local_lengths[0, 0] if n_moves else NULL


cdef frozen_copy(const void *values, Py_ssize_t n):
    return np.frombuffer((<const char *> values)[: n * sizeof(int32_t)], dtype=np.int32)


cdef class Topology:
    def __cinit__(self, ends):
        cdef const int32_t[::1] flat = np.ascontiguousarray(ends, dtype=np.int32).ravel()
        if flat.shape[0] % 4 != 2:
            raise ValueError("an unrooted binary tree has an odd number of edges")
        self.n_edges = flat.shape[0] // 2
        self.n_tips = (self.n_edges + 3) // 2
        check(mlx_tree_init(&self.tree, self.n_tips, &flat[0]))
        self.ends = frozen_copy(self.tree.ends, self.tree.n_arcs)
        self.feeds = frozen_copy(self.tree.feeds, 2 * self.tree.n_arcs).reshape(-1, 2)
        self.order = frozen_copy(self.tree.order, self.tree.n_arcs)

    def __dealloc__(self):
        mlx_tree_free(&self.tree)

    def __reduce__(self):
        return Topology, (self.ends,)

    cdef int check_lengths(self, const double[::1] lengths) except -1:
        if lengths.shape[0] != self.n_edges:
            raise ValueError("each edge needs one length")
        return 0

    def hash_arcs(self, const uint64_t[::1] tip_keys):
        if tip_keys.shape[0] != self.n_tips:
            raise ValueError("each tip needs one key")
        hashes = np.empty(self.tree.n_arcs, dtype=np.uint64)
        cdef uint64_t[::1] view = hashes
        mlx_tree_hash_arcs(&self.tree, &tip_keys[0], &view[0])
        return hashes

    def routes(self, const int32_t[:, ::1] moves):
        cdef const mlx_move *listed = as_moves(moves)
        cdef mlx_route route
        arcs = np.empty((moves.shape[0], MLX_LOCAL_BRANCHES), dtype=np.int32)
        distances = np.empty(moves.shape[0], dtype=np.int32)
        cdef int32_t[:, ::1] arcs_view = arcs
        cdef int32_t[::1] distances_view = distances
        cdef Py_ssize_t i
        for i in range(moves.shape[0]):
            check(mlx_move_route(&self.tree, listed[i], &route))
            memcpy(&arcs_view[i, 0], route.arcs, sizeof(route.arcs))
            distances_view[i] = route.distance
        return arcs, distances

    def apply(
        self,
        const double[::1] lengths,
        const int32_t[:, ::1] moves,
        const double[:, ::1] local_lengths,
        const int32_t[:, ::1] gates=None,
    ):
        self.check_lengths(lengths)
        cdef int32_t n = moves.shape[0]
        ends, new_lengths, made = self.ends.copy(), np.array(lengths), np.zeros(n + 1, dtype=np.uint8)
        cdef int32_t[::1] ends_view = ends
        cdef double[::1] lengths_view = new_lengths
        cdef uint8_t[::1] made_view = made
        check(
            mlx_moves_apply(
                &self.tree, as_gates(gates, self), n, as_moves(moves), as_local_lengths(local_lengths, n),
                &ends_view[0], &lengths_view[0], &made_view[0],
            )
        )
        return Topology(ends), new_lengths, made[:n].view(np.bool_)
