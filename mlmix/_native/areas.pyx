"""Break points, given the draws. See csrc/mcmc/areas.h."""

from libc.stdint cimport int32_t, uint8_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.segments cimport as_points, mlx_points
from mlmix._native.topology cimport Topology, mlx_tree

import numpy as np

cdef extern from "mcmc/areas.h" nogil:
    enum:
        MLX_STATES
    ctypedef struct mlx_draws:
        int32_t n, n_classes
        const double *places
        const int32_t *classes
        const uint8_t *states
        const double *profiles
    ctypedef struct mlx_break_prior:
        const double *shapes
        const double *of_counts
        int32_t most
    int mlx_move_areas(
        const mlx_tree *, const double *, const mlx_draws *, const mlx_break_prior *, int32_t, uint64_t, mlx_points *, double *
    )


def move_areas(
    Topology topology not None,
    const double[::1] lengths not None,
    tuple draws not None,
    tuple prior not None,
    tuple breaks not None,
    int32_t n_proposals,
    uint64_t seed,
):
    places, classes, states, profiles = draws
    shapes, of_counts = prior
    held = []
    cdef int32_t n = len(places), k = len(profiles), n_points = len(breaks[0]), room = len(of_counts)
    topology.check_lengths(lengths)
    check_below(classes, k)
    check_below(states, MLX_STATES)
    if not (0 < n_points <= room and k):
        raise ValueError("expected a root, no more points than the prior has, and a class")
    cdef mlx_draws drawn = mlx_draws(
        n,
        k,
        <double *> hold(held, places, np.float64, (n,)),
        <int32_t *> hold(held, classes, np.int32, (n,)),
        <uint8_t *> hold(held, states, np.uint8, (n,)),
        <double *> hold(held, profiles, np.float64, (k, MLX_STATES)),
    )
    cdef mlx_break_prior given = mlx_break_prior(
        <double *> hold(held, shapes, np.float64, (MLX_STATES,)),
        <double *> hold(held, of_counts, np.float64, (room,)),
        room - 1,
    )
    moved = np.zeros(room, np.int32), np.zeros(room), np.zeros((room, MLX_STATES))
    for new, old in zip(moved, breaks):
        new[:n_points] = old
    cdef mlx_points points = as_points(topology, moved[0], moved[1])
    cdef double *logs = <double *> hold(held, moved[2], np.float64, (room, MLX_STATES))
    cdef int status
    points.n = n_points
    with nogil:
        status = mlx_move_areas(&topology.tree, &lengths[0], &drawn, &given, n_proposals, seed, &points, logs)
    check(status)
    return moved[0][: points.n], moved[1][: points.n], moved[2][: points.n]
