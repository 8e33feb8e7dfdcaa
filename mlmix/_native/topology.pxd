from libc.stdint cimport int32_t

cdef extern from "moves.h" nogil:
    enum:
        MLX_LOCAL_BRANCHES
    ctypedef struct mlx_tree:
        int32_t n_tips, n_arcs
        int32_t *ends
        void *feeds
        int32_t *order
    ctypedef struct mlx_move:
        pass
    ctypedef struct mlx_gate:
        pass

cdef extern from "constraint.h" nogil:
    ctypedef struct mlx_constraint:
        int32_t n_tips, n_nodes
        const int32_t *parents


cdef class Topology:
    cdef mlx_tree tree
    cdef readonly int n_tips, n_edges
    cdef readonly object ends, feeds, order
    cdef int check_lengths(self, const double[::1] lengths) except -1


cdef const mlx_move *as_moves(const int32_t[:, ::1] moves) except? NULL
cdef const mlx_gate *as_gates(const int32_t[:, ::1] gates, Topology topology) except? NULL
cdef const mlx_constraint *as_constraint(const int32_t[::1] parents, int32_t n_tips, mlx_constraint *room) except? NULL
cdef const double *as_local_lengths(const double[:, ::1] local_lengths, Py_ssize_t n_moves) except? NULL
