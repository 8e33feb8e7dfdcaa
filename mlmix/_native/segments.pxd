from libc.stdint cimport int32_t

from mlmix._native.topology cimport Topology, mlx_tree

cdef extern from "segments.h" nogil:
    ctypedef struct mlx_points:
        int32_t n
        int32_t *edges
        double *fractions
    ctypedef struct mlx_segment:
        int32_t child, parent, arc, area
        double length


cdef class Segments:
    cdef const mlx_segment *segments
    cdef readonly int n_tips, n_segments, n_points
    cdef readonly object table


cdef mlx_points as_points(Topology topology, int32_t[::1] edges, double[::1] fractions) except *
