"""Substitution histories. See csrc/mcmc/history.h."""

from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t

from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.topology cimport Topology, mlx_tree

import numpy as np

cdef extern from "mcmc/history.h" nogil:
    enum:
        MLX_STATES, MLX_CODES
    ctypedef struct mlx_history_input:
        const mlx_tree *tree
        const double *lengths
        int32_t n_sites
        const uint8_t *states
        const uint32_t *shown
        const uint8_t *conserved
        const int32_t *classes
        const int32_t *order
        const double *profiles
        const double *matrices
        bint share_matrix
        const double *rates
    ctypedef struct mlx_history:
        double *counts
        double *waits
        double *events
        double *pairs
    int mlx_history_draw(const mlx_history_input *, uint64_t, const mlx_history *)


def draw_history(
    Topology topology not None,
    const double[::1] lengths not None,
    states not None,
    shown not None,
    conserved,
    classes not None,
    profiles not None,
    matrices,
    rates not None,
    uint64_t seed,
):
    cdef int32_t n = len(states), k = len(profiles)
    cdef bint shared = matrices is not None and len(matrices) == 1
    cdef list held = []
    topology.check_lengths(lengths)
    check_below(classes, k)
    check_below(states, MLX_CODES)
    check_below(states[:, topology.n_tips :], MLX_STATES + (matrices is None))
    if not (np.isfinite(rates).all() and np.isfinite(lengths).all()):
        raise ValueError("expected finite rates and lengths")
    cdef mlx_history_input given = mlx_history_input(
        &topology.tree,
        &lengths[0],
        n,
        <uint8_t *> hold(held, states, np.uint8, (n, topology.n_edges + 1)),
        <uint32_t *> hold(held, shown, np.uint32, (n,)),
        <uint8_t *> hold(held, conserved, np.uint8, (n,)),
        <int32_t *> hold(held, classes, np.int32, (n,)),
        <int32_t *> hold(held, np.argsort(classes, kind="stable"), np.int32, (n,)),
        <double *> hold(held, profiles, np.float64, (k, MLX_STATES)),
        <double *> hold(held, matrices, np.float64, (1 if shared else k, MLX_STATES, MLX_STATES)),
        shared,
        <double *> hold(held, rates, np.float64, (n,)),
    )
    cdef double[:, ::1] counts = np.zeros((n, MLX_STATES)), waits = np.zeros((n, MLX_STATES))
    cdef double[:, ::1] pairs = np.zeros((MLX_STATES, MLX_STATES))
    cdef double[::1] events = np.zeros(n)
    cdef mlx_history history = mlx_history(&counts[0, 0], &waits[0, 0], &events[0], &pairs[0, 0])
    cdef int status
    with nogil:
        status = mlx_history_draw(&given, seed, &history)
    check(status)
    return counts.base, waits.base, events.base, pairs.base
