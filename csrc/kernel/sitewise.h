/* The operations for models in which each site has its own rate matrix.
 *
 * Transition matrices would serve one lane each, so a branch goes into the eigenbasis and back instead:
 * x + basis' (coefficients * basis x) / profile. A block is one strip, whose bases stay in the first-level cache.
 */
#pragma once

#include "dense.h"
#include "matrices.h"

static void
load_sites(sweep *s, double rate)
{
    const mlx_mixture *mixture = s->mixture;
    strip *st = s->strips;
    for (int lane = 0; lane < LANES; lane++) {
        size_t row = (size_t) class_of(s, st, lane, MLX_NONE) * N_STATES;
        for (int i = 0; i < N_STATES; i++) {
            st->profile[i][lane] = (real) mixture->profiles[row + (size_t) i];
            s->coefficients[i][lane] = (real) (mixture->eigenvalues[row + (size_t) i] * rate);
        }
        for (size_t i = 0; i < N_MODES * N_STATES; i++) {
            ((real *) s->projectors)[i * LANES + (size_t) lane] = (real) mixture->bases[row * N_STATES + i];
        }
    }
    for (int i = 0; i < N_STATES; i++) {
        s->projectors[N_MODES * N_STATES + i] = inverse_of(st->profile[i]);
    }
    for (int32_t matrix = 0; matrix < s->program->n_matrices; matrix++) {
        vec length = splat(((real *) s->lengths)[matrix]), is_slope = splat(((real *) s->is_slope)[matrix]);
        vec *weights = s->matrices + (size_t) matrix * N_MODES, unused;
        for (int m = 0; m < N_MODES; m++) {
            weights[m] = mode_weight(s->coefficients[m], length, is_slope, &unused);
        }
    }
}

/* A branch in the eigenbases of a strip. */
typedef struct {
    const vec *bases;    /* [mode][state] */
    const real *shared;  /* [mode][code], in place of `bases` if all lanes have one class */
    const vec *inverses; /* of the profile */
    const vec *weights;  /* of the modes */
    bool is_slope;
} eigen_branch;

INLINE vec
basis_at(const bool shared, const eigen_branch *branch, int m, int state)
{
    return shared ? splat(branch->shared[m * N_CODES + state]) : branch->bases[m * N_STATES + state];
}

INLINE void
to_modes(const bool shared, const eigen_branch *branch, const vec *x, vec *restrict modes)
{
    for (int m = 0; m < N_MODES; m++) {
        vec sums[4] = {0};
        UNROLL
        for (int j = 0; j < N_STATES; j++) {
            sums[j % 4] += basis_at(shared, branch, m, j) * x[j];
        }
        modes[m] = ((sums[0] + sums[1]) + (sums[2] + sums[3])) * branch->weights[m];
    }
}

/* The same for a tip, whose lanes show only some of the states. A lane without data has no modes. */
INLINE void
tip_to_modes(const eigen_branch *branch, ivec codes, const vec *x, vec *restrict modes)
{
    uint32_t shown = 0;
    for (int lane = 0; lane < LANES; lane++) {
        shown |= 1u << codes[lane];
    }
    const uint32_t all = (1u << N_STATES) - 1;
    shown = (shown & ~(1u << MISSING)) > all ? all : shown & all;
    enum { TILE = REGISTERS == 32 ? N_MODES : (N_MODES + 1) / 2 };
    /* Two tiles may overlap. */
    for (int tile = 0; tile * TILE < N_MODES; tile++) {
        const int first = tile * (N_MODES - TILE);
        vec sums[TILE] = {0};
        for (uint32_t left = shown; left != 0; left &= left - 1) {
            const int j = __builtin_ctz(left);
            const vec present = (vec) ((ivec) x[j] & (codes != MISSING));
            UNROLL
            for (int m = 0; m < TILE; m++) {
                sums[m] += branch->bases[(first + m) * N_STATES + j] * present;
            }
        }
        UNROLL
        for (int m = 0; m < TILE; m++) {
            modes[first + m] = sums[m] * branch->weights[first + m];
        }
    }
}

INLINE void
from_modes(const bool shared, const eigen_branch *branch, const vec *x, const vec *modes, vec *restrict to)
{
    enum { TILE = HAS_FEW_STATES ? N_STATES : REGISTERS == 32 ? 20 : 10 };
    for (int first = 0; first < N_STATES; first += TILE) {
        vec sums[TILE];
        UNROLL
        for (int i = 0; i < TILE; i++) {
            sums[i] = splat(0);
        }
        for (int m = N_MODES - 1; m >= 0; m--) {
            UNROLL
            for (int i = 0; i < TILE; i++) {
                sums[i] += basis_at(shared, branch, m, first + i) * modes[m];
            }
        }
        UNROLL
        for (int i = 0; i < TILE; i++) {
            vec change = sums[i] * branch->inverses[first + i];
            to[first + i] = branch->is_slope ? change : at_least(x[first + i] + change, 0);
        }
    }
}

/* Returns what enters the branch of MLX_OP_TIP or MLX_OP_CARRY, which is in `product` or in a slot. */
INLINE const vec *
entering(const real *identity, const ivec *tips, const vec *slots, const mlx_op *op, vec *product)
{
    if (op->kind == MLX_OP_TIP) {
        for (int i = 0; i < N_STATES; i++) {
            product[i] = look_up(identity + i * N_CODES, tips[op->taxon]);
        }
        product[N_STATES] = splat(0);
        return product;
    }
    const vec *a = slots + (size_t) op->from[0] * ROWS;
    if (op->from[1] == MLX_NONE) {
        return op->from[0] == op->to ? memcpy(product, a, ROWS * sizeof(vec)) : a;
    }
    const vec factor = join(a, slots + (size_t) op->from[1] * ROWS, product, product + N_STATES);
    UNROLL
    for (int i = 0; i < N_STATES; i++) {
        product[i] *= factor;
    }
    return product;
}

INLINE void
modes_of_tip(const bool shared, const eigen_branch *branch, ivec codes, const vec *x, vec *restrict modes)
{
    if (shared) {
        for (int m = 0; m < N_MODES; m++) {
            modes[m] = look_up(branch->shared + m * N_CODES, codes) * branch->weights[m];
        }
    } else {
        HAS_FEW_STATES ? to_modes(false, branch, x, modes) : tip_to_modes(branch, codes, x, modes);
    }
}

/* Computes the message of MLX_OP_TIP or MLX_OP_CARRY, in a block of one strip. */
INLINE void
eigen_message(const bool shared, const eigen_branch *branch, const real *identity, const ivec *tips, vec *slots,
              const mlx_op *op)
{
    vec product[ROWS], modes[N_MODES], *to = slots + (size_t) op->to * ROWS;
    const vec *x = entering(identity, tips, slots, op, product);
    op->kind == MLX_OP_TIP ? modes_of_tip(shared, branch, tips[op->taxon], x, modes) : to_modes(shared, branch, x, modes);
    from_modes(shared, branch, x, modes, to);
    to[N_STATES] = x[N_STATES];
}

static void
sitewise_message(const sweep *s, const mlx_op *op)
{
    const eigen_branch branch = {
        .bases = s->projectors,
        .inverses = s->projectors + N_MODES * N_STATES,
        .weights = s->matrices + (size_t) op->matrix * N_MODES,
        .is_slope = s->program->matrices[op->matrix].kind == MLX_SLOPE,
    };
    const vec *frozen = op->kind == MLX_OP_TIP ? frozen_at(s, s->strips, op->taxon) : NULL;
    mlx_op from_slot = {.kind = MLX_OP_CARRY, .to = op->to, .from = {op->to, MLX_NONE}};
    if (frozen) {
        memcpy(slot_at(s, op->to), frozen, ROWS * sizeof(vec));
    }
    eigen_message(false, &branch, identity_of(s), s->strips->tips, s->slots, frozen ? &from_slot : op);
}

static void
run_sitewise(sweep *s, double rate)
{
    load_sites(s, rate);
    const mlx_op *end = s->program->ops + s->program->n_ops;
    for (const mlx_op *op = s->program->ops; op < end; op++) {
        if (op->kind == MLX_OP_CARRY || op->kind == MLX_OP_TIP) {
            sitewise_message(s, op);
        } else if (op->kind == MLX_OP_FREEZE) {
            dense_freeze(s, op);
        } else {
            dense_score(s, op, op->kind == MLX_OP_STATES, true);
        }
    }
}
