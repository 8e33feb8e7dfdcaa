"""A tree cut at its root and its break points. See csrc/segments.h."""

from libc.stdint cimport uint8_t

import numpy as np

cdef extern from "segments.h" nogil:
    void mlx_list_segments(const mlx_tree *, const double *, const mlx_points *, mlx_segment *)

_SEGMENT = np.dtype([*((name, np.int32) for name in ("child", "parent", "arc", "area")), ("length", np.float64)])


cdef mlx_points as_points(Topology topology, int32_t[::1] edges, double[::1] fractions) except *:
    cdef int32_t n = edges.shape[0], p
    if fractions.shape[0] != n:
        raise ValueError("expected an edge and a fraction for each point")
    for p in range(n):
        if not (0 <= edges[p] < topology.n_edges and 0 <= fractions[p] < 1):
            raise ValueError("expected points on the tree")
    return mlx_points(n, &edges[0], &fractions[0]) if n else mlx_points(0, NULL, NULL)


cdef class Segments:
    def __cinit__(
        self,
        Topology topology not None,
        const double[::1] lengths not None,
        int32_t[::1] edges not None,
        double[::1] fractions not None,
    ):
        topology.check_lengths(lengths)
        cdef mlx_points points = as_points(topology, edges, fractions)
        self.n_tips, self.n_segments, self.n_points = topology.n_tips, topology.n_edges + points.n, points.n
        cdef uint8_t[::1] memory = bytearray(self.n_segments * sizeof(mlx_segment))
        mlx_list_segments(&topology.tree, &lengths[0], &points, <mlx_segment *> &memory[0])
        self.segments = <mlx_segment *> &memory[0]
        self.table = np.frombuffer(memory.base, _SEGMENT)
        self.table.flags.writeable = False
