"""Programs and the sweeps that run them. See csrc/plan.h and csrc/sweep.h."""

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock, PyThread_release_lock,
    PyThread_type_lock,
)
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t

from mlmix._native.alphabet cimport as_alphabet, check_codes, hold_padded, mlx_alphabet, mlx_kernel_states
from mlmix._native.arrays cimport check_below, hold
from mlmix._native.errors cimport check
from mlmix._native.topology cimport Topology, as_moves, as_local_lengths, mlx_move, mlx_tree

import numpy as np

cdef extern from "plan.h" nogil:
    ctypedef struct mlx_program:
        int32_t n_taxa, n_slots, n_ops, n_matrices, n_outputs, n_frozen
        bint has_counts, needs_all_states, sums_frozen
    void mlx_program_free(mlx_program *)
    int mlx_plan_likelihood(mlx_program *, const mlx_tree *, const double *)
    int mlx_plan_gradient(mlx_program *, const mlx_tree *, const double *)
    int mlx_plan_counts(mlx_program *, const mlx_tree *, const double *)
    int mlx_plan_states(mlx_program *, const mlx_tree *, const double *, int32_t, const int32_t *)
    int mlx_plan_freezing(mlx_program *, const mlx_tree *, const double *, int32_t, const int32_t *)
    int mlx_plan_spr_moves(mlx_program *, const mlx_tree *, const double *, int32_t, const mlx_move *)
    int mlx_plan_local_branches(mlx_program *, const mlx_tree *, const double *, int32_t, const mlx_move *, const double *, bint)
    int mlx_plan_regions(
        mlx_program *, const mlx_tree *, const double *, const mlx_tree *, const double *, const int32_t *
    )

cdef extern from "sweep.h" nogil:
    enum:
        MLX_ALIGNMENT
    ctypedef enum mlx_simd:
        MLX_BASELINE, MLX_AVX2, MLX_AVX512
    ctypedef struct mlx_mixture:
        int32_t n_classes, n_components
        bint poisson, by_site
        const double *profiles
        const double *eigenvalues
        const double *bases
        const int32_t *classes
        const double *rates
        const double *weights
        int32_t n_parts
        const int32_t *parts
    ctypedef struct mlx_chunk:
        mlx_alphabet alphabet
        int32_t n_patterns
        const uint8_t *codes
        const double *counts
        const double *invariant
        const int32_t *term_starts
        const uint16_t *term_patterns
        const double *term_factors
        const double *posteriors
        int32_t n_frozen
        const void **frozen
        const uint32_t *residues
    ctypedef struct mlx_result:
        double *log_likelihoods
        double *ratios
        double *sums
        int32_t band
        double *products
        const int32_t *rows
        int32_t n_rows
        double *posteriors
        double *stretches
        double *counts
        void **frozen
    ctypedef struct mlx_workspace
    ctypedef void mlx_task(void *, mlx_workspace *) noexcept nogil
    ctypedef struct mlx_workspace:
        size_t size
        int (*poll)(void *) noexcept nogil
        void (*share)(void *, mlx_task *, void *) noexcept nogil
        void *context
    void mlx_workspace_free(mlx_workspace *)
    ctypedef struct mlx_sweep_shape:
        int32_t n_taxa, n_slots, n_matrices, n_outputs, n_patterns, n_posteriors, n_sums
        bint linear, by_site, listed
    size_t mlx_workspace_bytes(const mlx_sweep_shape *, bint)
    size_t mlx_frozen_bytes(mlx_simd, bint, int32_t, const mlx_chunk *)
    bint mlx_simd_is_available(mlx_simd)
    int mlx_sweep(
        mlx_simd, bint, const mlx_program *, const mlx_mixture *, const mlx_chunk *, mlx_result *, mlx_workspace *
    )

INSTRUCTION_SETS = {"baseline": MLX_BASELINE, "avx2": MLX_AVX2, "avx512": MLX_AVX512}


def available_instruction_sets():
    return [name for name, simd in INSTRUCTION_SETS.items() if mlx_simd_is_available(simd)]


def workspace_bytes(
    *,
    int32_t n_taxa,
    int32_t n_slots,
    int32_t n_matrices,
    int32_t n_outputs,
    int32_t n_patterns,
    int32_t n_posteriors=0,
    int32_t n_sums=1,
    bint linear=False,
    bint by_site=False,
    bint listed=False,
    bint single=False,
):
    if min(n_taxa, n_slots, n_matrices, n_outputs, n_patterns, n_posteriors, n_sums) < 0:
        raise ValueError("expected no negative size")
    cdef mlx_sweep_shape shape = mlx_sweep_shape(
        n_taxa, n_slots, n_matrices, n_outputs, n_patterns, n_posteriors, n_sums, linear, by_site, listed
    )
    return mlx_workspace_bytes(&shape, single)


def listed_term_bytes():
    cdef mlx_chunk *chunk = NULL
    return sizeof(chunk.term_patterns[0]) + sizeof(chunk.term_factors[0])


cdef class Program:
    cdef mlx_program c

    def __dealloc__(self):
        mlx_program_free(&self.c)

    @property
    def n_slots(self):
        return self.c.n_slots

    @property
    def n_matrices(self):
        return self.c.n_matrices

    @property
    def n_outputs(self):
        return self.c.n_outputs

    @property
    def has_counts(self):
        return self.c.has_counts

    @property
    def needs_all_states(self):
        return self.c.needs_all_states


cdef Program blank(Topology topology, const double[::1] lengths):
    topology.check_lengths(lengths)
    return Program.__new__(Program)


def plan_likelihood(Topology topology not None, const double[::1] lengths not None):
    cdef Program program = blank(topology, lengths)
    check(mlx_plan_likelihood(&program.c, &topology.tree, &lengths[0]))
    return program


def plan_gradient(Topology topology not None, const double[::1] lengths not None):
    cdef Program program = blank(topology, lengths)
    check(mlx_plan_gradient(&program.c, &topology.tree, &lengths[0]))
    return program


def plan_counts(Topology topology not None, const double[::1] lengths not None):
    cdef Program program = blank(topology, lengths)
    check(mlx_plan_counts(&program.c, &topology.tree, &lengths[0]))
    return program


def plan_states(Topology topology not None, const double[::1] lengths not None, const int32_t[::1] nodes not None):
    cdef Program program = blank(topology, lengths)
    check(mlx_plan_states(&program.c, &topology.tree, &lengths[0], nodes.shape[0], &nodes[0]))
    return program


def plan_freezing(Topology topology not None, const double[::1] lengths not None, const int32_t[::1] arcs not None):
    cdef Program program = blank(topology, lengths)
    check(mlx_plan_freezing(&program.c, &topology.tree, &lengths[0], arcs.shape[0], &arcs[0]))
    return program


def plan_subtrees(topology, lengths, arcs):
    cdef Program program = plan_freezing(topology, lengths, arcs)
    program.c.sums_frozen = program.c.needs_all_states = True
    return program


def plan_spr_moves(Topology topology not None, const double[::1] lengths not None, const int32_t[:, ::1] moves not None):
    cdef Program program = blank(topology, lengths)
    check(mlx_plan_spr_moves(&program.c, &topology.tree, &lengths[0], moves.shape[0], as_moves(moves)))
    return program


def plan_local_branches(
    Topology topology not None,
    const double[::1] lengths not None,
    const int32_t[:, ::1] moves not None,
    const double[:, ::1] local_lengths not None,
    bint derivatives=True,
):
    cdef Program program = blank(topology, lengths)
    cdef int32_t n = moves.shape[0]
    cdef const double *local = as_local_lengths(local_lengths, n)
    check(mlx_plan_local_branches(&program.c, &topology.tree, &lengths[0], n, as_moves(moves), local, derivatives))
    return program


def plan_regions(
    Topology topology not None,
    const double[::1] lengths not None,
    Topology donor not None,
    const double[::1] donor_lengths not None,
    const int32_t[::1] matches not None,
):
    cdef Program program = blank(topology, lengths)
    donor.check_lengths(donor_lengths)
    if donor.n_tips != topology.n_tips or matches.shape[0] != donor.tree.n_arcs:
        raise ValueError("the donor needs the same taxa, and a match for each arc")
    check_below(np.asarray(matches) + 1, topology.tree.n_arcs + 1)
    check(mlx_plan_regions(&program.c, &topology.tree, &lengths[0], &donor.tree, &donor_lengths[0], &matches[0]))
    return program


cdef class Mixture:
    cdef mlx_mixture c
    cdef list arrays
    cdef mlx_alphabet alphabet

    def __cinit__(
        self, profiles, eigenvalues, bases, classes, rates, weights, bint poisson, bint by_site=False, parts=None,
        alphabet=None,
    ):
        self.alphabet = as_alphabet(alphabet)
        k, n, n_states = len(profiles), len(classes), self.alphabet.n_states
        check_below(classes, k)
        parts = [0, n] if parts is None else list(parts)
        if len(parts) < 2 or parts != sorted(parts) or parts[0] != 0 or parts[len(parts) - 1] != n:
            raise ValueError("expected parts that cover the components in order")
        self.arrays = []
        self.c.n_parts = len(parts) - 1
        self.c.parts = <int32_t *> hold(self.arrays, parts, np.int32, (len(parts),))
        self.c.n_classes, self.c.n_components, self.c.poisson, self.c.by_site = k, n, poisson, by_site
        self.c.profiles = <double *> hold_padded(self.arrays, profiles, (k, n_states), &self.alphabet)
        self.c.eigenvalues = <double *> hold_padded(self.arrays, eigenvalues, (k, n_states), &self.alphabet)
        self.c.bases = <double *> hold_padded(self.arrays, bases, (k, n_states, n_states), &self.alphabet)
        self.c.classes = <int32_t *> hold(self.arrays, classes, np.int32, (n,))
        self.c.rates = <double *> hold(self.arrays, rates, np.float64, (n,))
        self.c.weights = <double *> hold(self.arrays, weights, np.float64, (n,))


cdef class Frozen:
    cdef object memory, addresses, rows
    cdef tuple kind

    def __cinit__(self, Py_ssize_t n, size_t n_bytes, tuple kind):
        self.memory, self.kind = np.zeros(n * n_bytes + MLX_ALIGNMENT, dtype=np.uint8), kind
        start = -(-self.memory.ctypes.data // MLX_ALIGNMENT) * MLX_ALIGNMENT
        self.addresses = np.array(range(start, start + n * n_bytes, n_bytes), dtype=np.uintp)
        self.rows = self.memory[start - self.memory.ctypes.data :][: n * n_bytes].reshape(n, n_bytes)

    def unpack(self, Py_ssize_t subtree):
        cdef Chunk chunk = self.kind[0]
        size = 4 if self.kind[2] else 8
        lanes = (16 << self.kind[1]) // size
        n_rows = mlx_kernel_states(&chunk.c.alphabet) + 1
        n_bytes = -(-chunk.c.n_patterns // lanes) * n_rows * lanes * size
        values = self.rows[subtree, :n_bytes].view(f"f{size}").reshape(-1, n_rows, lanes)
        values = values.swapaxes(0, 1).reshape(n_rows, -1)[:, : chunk.c.n_patterns]
        return values[: chunk.c.alphabet.n_states], values[n_rows - 1].view(f"i{size}")


cdef class Chunk:
    cdef mlx_chunk c
    cdef list arrays
    cdef int32_t n_taxa, n_components
    cdef Frozen frozen
    cdef object alphabet

    def __cinit__(self, codes, counts, invariant=None, terms=None, alphabet=None):
        self.arrays = []
        self.alphabet, self.c.alphabet = alphabet, as_alphabet(alphabet)
        self.n_taxa, self.c.n_patterns = codes.shape
        check_codes(codes, &self.c.alphabet)
        self.c.codes = <uint8_t *> hold(self.arrays, codes, np.uint8, codes.shape)
        self.c.counts = <double *> hold(self.arrays, counts, np.float64, codes.shape[1:])
        self.c.invariant = <double *> hold(self.arrays, invariant, np.float64, codes.shape[1:])
        if terms is None:
            return
        starts, patterns, factors = terms
        self.n_components = len(starts) - 1
        if self.n_components < 1 or starts[0] != 0 or (starts[1:] < starts[:self.n_components]).any():
            raise ValueError("expected the terms component by component")
        check_below(patterns, self.c.n_patterns)
        shape = (starts[self.n_components],)
        self.c.term_starts = <int32_t *> hold(self.arrays, starts, np.int32, (len(starts),))
        self.c.term_patterns = <uint16_t *> hold(self.arrays, patterns, np.uint16, shape)
        self.c.term_factors = <double *> hold(self.arrays, factors, np.float64, shape)

    def of_sector(self, codes, Frozen frozen not None, subtrees, residues):
        if frozen.kind[0] is not self or codes.shape[1] != self.c.n_patterns or len(subtrees) > len(codes):
            raise ValueError("the codes, the subtrees and the chunk do not belong together")
        check_below(residues, 1 << self.c.alphabet.n_states)
        cdef Chunk sector = Chunk(codes, np.zeros(self.c.n_patterns), alphabet=self.alphabet)
        cdef const uint8_t *own_codes = sector.c.codes
        sector.c, sector.n_components, sector.frozen = self.c, self.n_components, frozen
        sector.c.codes, sector.c.n_frozen = own_codes, len(subtrees)
        sector.c.frozen = <const void **> hold(sector.arrays, frozen.addresses[subtrees], np.uintp, (len(subtrees),))
        sector.c.residues = <uint32_t *> hold(sector.arrays, residues, np.uint32, codes.shape[1:])
        return sector


cdef class Result:
    cdef readonly object log_likelihoods, ratios, sums, products, posteriors, stretches, counts, frozen


cdef double *address(array) except? NULL:
    if array is None:
        return NULL
    cdef double[::1] view = array.reshape(-1)
    return &view[0]


cdef int call_poll(void *context) noexcept with gil:
    cdef Workspace workspace = <Workspace> context
    try:
        workspace.poll()
    except BaseException as error:
        workspace.interruption = error
        return 1
    return 0


cdef class Invitation:
    cdef mlx_task *task  # NULL once the sweep has no part left to hand out
    cdef void *argument
    cdef int n_helpers
    cdef PyThread_type_lock helping  # held while there are any

    def __cinit__(self):
        self.helping = PyThread_allocate_lock()
        if self.helping == NULL:
            raise MemoryError

    def __dealloc__(self):
        if self.helping != NULL:
            PyThread_free_lock(self.helping)

    def accept(self, Workspace workspace not None):
        cdef mlx_task *task = self.task
        if task == NULL:
            return
        if self.n_helpers == 0:
            PyThread_acquire_lock(self.helping, WAIT_LOCK)
        self.n_helpers += 1
        with nogil:
            task(self.argument, &workspace.c)
        self.n_helpers -= 1
        if self.n_helpers == 0:
            PyThread_release_lock(self.helping)


cdef void share(void *context, mlx_task *task, void *argument) noexcept with gil:
    """The helpers use this thread's memory, so it waits for them whatever happens, even a signal."""
    cdef Workspace workspace = <Workspace> context
    cdef Invitation invitation = workspace.invitation
    invitation.task, invitation.argument = task, argument
    try:
        workspace.invite(invitation)
    except BaseException as error:
        workspace.interruption = error
    with nogil:
        task(argument, NULL)
    invitation.task = NULL
    with nogil:
        PyThread_acquire_lock(invitation.helping, WAIT_LOCK)
        PyThread_release_lock(invitation.helping)


cdef class Workspace:
    cdef mlx_workspace c
    cdef mlx_simd simd
    cdef object poll, invite, interruption
    cdef Invitation invitation

    def __cinit__(self, instruction_set, poll=None):
        self.simd, self.poll, self.c.context = INSTRUCTION_SETS[instruction_set], poll, <void *> self
        if poll is not None:
            self.c.poll = call_poll

    def __dealloc__(self):
        mlx_workspace_free(&self.c)

    @property
    def n_bytes(self):
        return self.c.size

    def sweep(
        self,
        Program program not None,
        Mixture mixture not None,
        Chunk chunk not None,
        *,
        bint single=False,
        int band=0,
        bint ratios=False,
        bint posteriors=False,
        bint stretches=False,
        rows=None,
        known_posteriors=None,
        invite=None,
    ):
        cdef int32_t n_patterns = chunk.c.n_patterns, n_outputs = program.c.n_outputs
        if program.c.n_taxa != chunk.n_taxa or chunk.n_components not in (0, mixture.c.n_components):
            raise ValueError("the program, the mixture and the chunk do not belong together")
        cdef int32_t n_states = chunk.c.alphabet.n_states, width = mlx_kernel_states(&chunk.c.alphabet)
        if mixture.alphabet.n_states != n_states or mlx_kernel_states(&mixture.alphabet) != width:
            raise ValueError("the mixture and the chunk have different alphabets")
        if mixture.c.by_site and mixture.c.n_classes != n_patterns:
            raise ValueError("each pattern needs its class")
        kind = self.simd, single, mixture.c.n_components
        if chunk.frozen is not None and chunk.frozen.kind[1:] != kind:
            raise ValueError("the subtrees were frozen by another kind of sweep")
        cdef list held = []
        cdef int32_t n_rows = mixture.c.n_components if rows is None else rows.max() + 1
        if rows is not None:
            check_below(rows, n_rows)
        by_term = (mixture.c.n_components, n_patterns)
        cdef Result result = Result.__new__(Result)
        result.log_likelihoods = np.empty(n_patterns)
        result.ratios = np.empty((n_outputs, n_patterns)) if ratios else None
        result.sums = np.empty(n_outputs)
        result.products = np.empty((n_outputs, band)) if band > 0 else None
        result.posteriors = np.empty((n_rows, n_patterns)) if posteriors or stretches else None
        result.stretches = np.empty((n_rows, n_patterns)) if stretches else None
        result.counts = np.empty((mixture.c.n_classes, width + 1, width)) if program.c.has_counts else None
        cdef mlx_result c = mlx_result(
            address(result.log_likelihoods), address(result.ratios), address(result.sums), band,
            address(result.products), <int32_t *> hold(held, rows, np.int32, (mixture.c.n_components,)), n_rows,
            address(result.posteriors), address(result.stretches), address(result.counts), NULL,
        )
        cdef Frozen frozen
        if program.c.n_frozen:
            n_stored = 1 if program.c.sums_frozen else mixture.c.n_components
            n_bytes = mlx_frozen_bytes(self.simd, single, n_stored, &chunk.c)
            result.frozen = frozen = Frozen(program.c.n_frozen, n_bytes, (chunk, self.simd, single, n_stored))
            c.frozen = <void **> hold(held, frozen.addresses, np.uintp, (program.c.n_frozen,))
        cdef mlx_chunk data = chunk.c
        data.posteriors = <double *> hold(held, known_posteriors, np.float64, by_term)
        self.c.share = NULL
        if invite is not None:
            self.c.share, self.invite, self.invitation = share, invite, Invitation()
        cdef int status
        with nogil:
            status = mlx_sweep(self.simd, single, &program.c, &mixture.c, &data, &c, &self.c)
        self.invite = None
        if self.interruption is not None:
            error, self.interruption = self.interruption, None
            raise error
        check(status)
        if program.c.has_counts and n_states < width:
            result.counts = result.counts[:, [*range(n_states), width], :n_states]
        return result
