/* Builds a program's matrices for one component.
 *
 * A mode is an eigenvalue of the rate matrix with its eigenvector.
 * P(t) = I + sum over modes of expm1(eigenvalue x t) x projector. Unlike the form with exp, this keeps the
 * relative precision of the small probabilities on a short branch.
 */
#pragma once

#include "state.h"

#define BUILD_ROWS (LANES < 4 ? LANES : 4)
#define BUILD_COLUMNS (HAS_FEW_STATES ? N_STATES / 2 : REGISTERS == 32 ? 5 : 3)

static void
list_lengths(sweep *s)
{
    const mlx_program *program = s->program;
    for (size_t m = 0; m < vectors_for(program->n_matrices) * LANES; m++) {
        bool listed = m < (size_t) program->n_matrices;
        ((real *) s->lengths)[m] = listed ? (real) program->matrices[m].length : 0;
        ((real *) s->is_slope)[m] = listed && program->matrices[m].kind == MLX_SLOPE;
    }
}

/* Returns a mode's weight in P(t) - I, or in dP/dt where `is_slope` is not zero. */
INLINE vec
mode_weight(vec eigenvalue, vec length, vec is_slope, vec *exponential)
{
    vec change = vector_expm1(length * eigenvalue, exponential);
    return choose((ivec) (is_slope > 0), *exponential * eigenvalue, change);
}

INLINE real *
identity_of(const sweep *s)
{
    return (real *) (s->projectors + PROJECTOR_VECTORS);
}

/* Extends a row over states to one over codes, in which missing data gets `total`. */
static void
extend_row(const mlx_alphabet *alphabet, const double *row, double total, real *extended)
{
    for (int j = 0; j < N_STATES; j++) {
        extended[j] = (real) row[j];
    }
    for (int code = N_STATES; code < MISSING; code++) {
        uint32_t states = states_of(alphabet, code);
        extended[code] = (real) (row[__builtin_ctz(states)] + row[31 - __builtin_clz(states)]);
    }
    extended[MISSING] = (real) total;
}

static void
load_class(sweep *s, int32_t class)
{
    const double *profile = s->mixture->profiles + (size_t) class * N_STATES;
    const double *basis = s->mixture->bases + (size_t) class * N_STATES * N_STATES;
    real *projector = (real *) s->projectors, row[N_CODES];
    double inverse[N_STATES];
    for (int i = 0; i < N_STATES; i++) {
        s->profile[i] = (real) profile[i];
        inverse[i] = profile[i] > 0 ? 1 / profile[i] : 0;
    }
    for (int m = 0; m < N_MODES; m++, basis += N_STATES) {
        extend_row(&s->chunk->alphabet, basis, 0, row);
        for (int i = 0; i < N_STATES; i++, projector += N_CODES) {
            real left = (real) (basis[i] * inverse[i]);
            for (int code = 0; code < N_CODES; code++) {
                projector[code] = left * row[code];
            }
        }
    }
    s->loaded_class = class;
}

static void
fill_identity(const mlx_alphabet *alphabet, real *identity)
{
    for (int i = 0; i < N_STATES; i++) {
        for (int code = 0; code < N_CODES; code++) {
            identity[i * N_CODES + code] = (real) (states_of(alphabet, code) >> i & 1);
        }
    }
}

/* Computes a register-sized tile of the product coefficients x projectors. */
INLINE void
build_tile(sweep *s, size_t first, int column)
{
    const real *coefficients = (const real *) (s->coefficients + first / LANES * N_STATES) + first % LANES;
    const vec *projectors = s->projectors + column, *identity = projectors + PROJECTOR_VECTORS;
    vec sums[BUILD_ROWS][BUILD_COLUMNS] = {0};
    for (int m = 0; m < N_MODES; m++, projectors += MATRIX_VECTORS, coefficients += LANES) {
        UNROLL
        for (int i = 0; i < BUILD_ROWS * BUILD_COLUMNS; i++) {
            sums[i / BUILD_COLUMNS][i % BUILD_COLUMNS] +=
                coefficients[i / BUILD_COLUMNS] * projectors[i % BUILD_COLUMNS];
        }
    }
    UNROLL
    for (int i = 0; i < BUILD_ROWS; i++) {
        vec *matrix = s->matrices + (first + (size_t) i) * MATRIX_VECTORS + column;
        bool is_slope = ((const real *) s->is_slope)[first + (size_t) i] > 0;
        UNROLL
        for (int j = 0; j < BUILD_COLUMNS; j++) {
            /* Rounding may make a probability of almost zero negative. */
            matrix[j] = is_slope ? sums[i][j] : at_least(sums[i][j] + identity[j], 0);
        }
    }
}

static void
build_to_eigen(const mlx_alphabet *alphabet, const double *basis, real *matrix)
{
    for (int m = 0; m < N_STATES; m++, basis += N_STATES) {
        double total = 0;
        for (int j = 0; j < N_STATES; j++) {
            total += basis[j];
        }
        extend_row(alphabet, basis, total, matrix + m * N_CODES);
    }
}

/* Holds the eigenvalues, and for each pair of them how far the smaller lies below the larger. */
typedef struct {
    vec eigenvalues[ROW_VECTORS], gaps[MATRIX_VECTORS];
} mode_pairs;

static void
pair_modes(const double *eigenvalues, mode_pairs *pairs)
{
    memset(pairs, 0, sizeof *pairs);
    for (int m = 0; m < N_STATES; m++) {
        ((real *) pairs->eigenvalues)[m] = (real) eigenvalues[m];
        for (int n = 0; n < N_STATES; n++) {
            ((real *) pairs->gaps)[m * N_CODES + n] = (real) -fabs(eigenvalues[n] - eigenvalues[m]);
        }
    }
}

static void
build_integral(const mode_pairs *pairs, real time, vec *matrix)
{
    vec exponentials[ROW_VECTORS];
    for (int i = 0; i < ROW_VECTORS; i++) {
        vector_expm1(pairs->eigenvalues[i] * time, &exponentials[i]);
    }
    const real *decays = (const real *) exponentials;
    for (int m = 0; m < N_STATES; m++) {
        for (int n = 0; n < N_CODES; n++) {
            ((real *) matrix)[m * N_CODES + n] = decays[m] > decays[n] ? decays[m] : decays[n];
        }
    }
    for (int i = 0; i < MATRIX_VECTORS; i++) {
        /* The tiny offset avoids 0 / 0: so near zero, expm1(gap) / gap takes its limit of one. */
        vec gap = pairs->gaps[i] * time - (real) 1e-30, unused;
        matrix[i] *= time * (vector_expm1(gap, &unused) / gap);
    }
}

static void
build_count_matrices(sweep *s, int32_t class, double rate)
{
    mode_pairs pairs;
    pair_modes(s->mixture->eigenvalues + (size_t) class * N_STATES, &pairs);
    for (int32_t m = 0; m < s->program->n_matrices; m++) {
        mlx_matrix wanted = s->program->matrices[m];
        vec *matrix = s->matrices + (size_t) m * MATRIX_VECTORS;
        if (wanted.kind == MLX_TO_EIGEN) {
            const double *basis = s->mixture->bases + (size_t) class * N_STATES * N_STATES;
            build_to_eigen(&s->chunk->alphabet, basis, (real *) matrix);
        } else if (wanted.kind == MLX_INTEGRAL) {
            build_integral(&pairs, (real) (wanted.length * rate), matrix);
        }
    }
}

/* Counts the matrices up to and including the last one that is a sum over modes. */
static size_t
n_summed_matrices(const mlx_program *program)
{
    int32_t n = program->n_matrices;
    while (n > 0 && program->matrices[n - 1].kind != MLX_TRANSITION && program->matrices[n - 1].kind != MLX_SLOPE) {
        n--;
    }
    return (size_t) n;
}

static void
build_matrices(sweep *s, int32_t class, double rate)
{
    const double *eigenvalues = s->mixture->eigenvalues + (size_t) class * N_STATES;
    const size_t n_matrices = n_summed_matrices(s->program);
    if (class != s->loaded_class) {
        load_class(s, class);
    }
    for (size_t group = 0; group * LANES < n_matrices; group++) {
        for (int m = 0; m < N_MODES; m++) {
            vec unused;
            s->coefficients[group * N_STATES + (size_t) m] =
                mode_weight(splat((real) (eigenvalues[m] * rate)), s->lengths[group], s->is_slope[group], &unused);
        }
    }
    /* Sixteen matrices use each part of the projectors before it leaves the first-level cache. */
    for (size_t start = 0; start < n_matrices; start += 16) {
        for (int column = 0; column < MATRIX_VECTORS; column += BUILD_COLUMNS) {
            for (size_t first = start; first < start + 16 && first < n_matrices; first += BUILD_ROWS) {
                build_tile(s, first, column);
            }
        }
    }
    if (s->program->has_counts) {
        build_count_matrices(s, class, rate);
    }
}
