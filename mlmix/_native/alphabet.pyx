"""Alphabets on their way to C, and arrays over their states."""

from mlmix._native.arrays cimport check_below, hold

import numpy as np

cdef extern from "core.h" nogil:
    enum:
        MLX_STATES, MLX_CODES, MLX_MISSING


cdef mlx_alphabet as_alphabet(alphabet) except *:
    cdef mlx_alphabet c
    pairs = ((2, 3), (5, 6), (9, 10)) if alphabet is None else alphabet.ambiguities
    c.n_states, c.n_ambiguous = MLX_STATES if alphabet is None else alphabet.n_states, len(pairs)
    if not 2 <= c.n_states <= MLX_STATES or c.n_ambiguous > 3:
        raise ValueError("expected 2 to 20 states, and at most three ambiguities")
    for place, (first, second) in enumerate(((0, 1),) * (3 - c.n_ambiguous) + pairs):
        if not 0 <= first < second < c.n_states:
            raise ValueError("expected an ambiguity of two states")
        c.ambiguous[place] = 1 << first | 1 << second
    return c


cdef int check_codes(codes, const mlx_alphabet *alphabet) except -1:
    check_below(codes, MLX_CODES)
    if alphabet.n_states < MLX_STATES and ((codes >= alphabet.n_states) & (codes < MLX_MISSING - alphabet.n_ambiguous)).any():
        raise ValueError("expected the codes of the alphabet")
    return 0


cdef void *hold_padded(list owner, values, tuple shape, const mlx_alphabet *alphabet) except? NULL:
    """As `hold`, for doubles whose axes after the first are the states. Those get the size that the kernel wants."""
    cdef int32_t n_lacking = mlx_kernel_states(alphabet) - alphabet.n_states
    if values is None or not n_lacking or np.shape(values) != shape:
        return hold(owner, values, np.float64, shape)
    padded = np.zeros((shape[0], *[size + n_lacking for size in shape[1:]]))
    padded[tuple([slice(size) for size in shape])] = values
    return hold(owner, padded, np.float64, padded.shape)
