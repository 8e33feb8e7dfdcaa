"""Passes an `Alphabet` of mlmix.data.alphabet to C. None stands for the amino acids. See csrc/core.h."""

from libc.stdint cimport int32_t, uint32_t

cdef extern from "core.h" nogil:
    ctypedef struct mlx_alphabet:
        int32_t n_states, n_ambiguous
        uint32_t ambiguous[3]
    int32_t mlx_kernel_states(const mlx_alphabet *)

cdef mlx_alphabet as_alphabet(alphabet) except *
cdef int check_codes(codes, const mlx_alphabet *alphabet) except -1
cdef void *hold_padded(list owner, values, tuple shape, const mlx_alphabet *alphabet) except? NULL
