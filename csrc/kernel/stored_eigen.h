/* A store's messages under a matrix.
 *
 * One strip needs a load for each multiplication, and the loads set its pace. So two strips whose lanes have the same
 * classes go through their eigenbases together.
 */
#pragma once

#include "stored_sites.h"

#define PAIR_TILE (HAS_FEW_STATES ? N_STATES : REGISTERS == 32 ? 10 : 5)

/* Returns exp(x) - 1 for x <= 0 with half the operations of vector_expm1, and a relative error of 3e-7 at most. */
INLINE vec
quick_expm1(vec x)
{
    const vec scaled = at_least(x * (real) (1 / LN2), -100), shifted = scaled + (ROUNDER + EXPONENT_BIAS);
    const vec r = scaled - (shifted - (ROUNDER + EXPONENT_BIAS)), power = (vec) ((uvec) shifted << MANTISSA_BITS);
    /* A least-squares fit to (2^r - 1) / r, for r from -1/2 to 1/2. */
    const vec series = 0.693147188f + r * (0.240226496f + r * (0.0555035752f + r * (0.00961826322f + r * (0.00133907002f + r * 0.000153952528f))));
    return series * (power * r) + (power - 1);
}

/* Keeps the compiler from loading a value again for each of its uses. */
INLINE vec
in_register(vec x)
{
#if MLX_X86
    __asm__("" : "+v"(x));
#endif
    return x;
}

/* A message along a branch of length zero. */
static void
stored_product(vec *slots, const mlx_op *op)
{
    vec product[ROWS], *to = slots + (size_t) op->to * ROWS;
    const vec factor = join(slots + (size_t) op->from[0] * ROWS, slots + (size_t) op->from[1] * ROWS, product, to + N_STATES);
    UNROLL
    for (int i = 0; i < N_STATES; i++) {
        to[i] = product[i] * factor;
    }
}

INLINE eigen_branch
stored_branch(const strip_process *process, vec rates, real length, vec *weights)
{
    const vec time = rates * length;
    UNROLL
    for (int m = 0; m < N_MODES; m++) {
        weights[m] = quick_expm1(process->eigenvalues[m] * time);
    }
    return (eigen_branch){process->bases, process->shared, process->inverses, weights, false};
}

INLINE void
pair_to_modes(const bool shared, const eigen_branch branches[2], const vec *const x[2], vec modes[restrict 2][N_MODES])
{
    enum { TILE = PAIR_TILE < N_MODES ? PAIR_TILE : N_MODES };
    /* The last tile overlaps the one before it. */
    for (int start = 0; start < N_MODES; start += TILE) {
        const int first = start + TILE < N_MODES ? start : N_MODES - TILE;
        vec sums[2][TILE] = {0};
        ROLLED
        for (int j = 0; j < N_STATES; j++) {
            UNROLL
            for (int m = 0; m < TILE; m++) {
                const vec basis = in_register(basis_at(shared, branches, first + m, j));
                sums[0][m] += basis * x[0][j];
                sums[1][m] += basis * x[1][j];
            }
        }
        UNROLL
        for (int m = 0; m < TILE; m++) {
            modes[0][first + m] = sums[0][m] * branches[0].weights[first + m];
            modes[1][first + m] = sums[1][m] * branches[1].weights[first + m];
        }
    }
}

INLINE void
pair_from_modes(const bool shared, const eigen_branch *branch, const vec *const x[2], vec modes[2][N_MODES], vec *const to[2])
{
    for (int first = 0; first < N_STATES; first += PAIR_TILE) {
        vec sums[2][PAIR_TILE] = {0};
        ROLLED
        for (int m = N_MODES - 1; m >= 0; m--) {
            UNROLL
            for (int i = 0; i < PAIR_TILE; i++) {
                const vec basis = in_register(basis_at(shared, branch, m, first + i));
                sums[0][i] += basis * modes[0][m];
                sums[1][i] += basis * modes[1][m];
            }
        }
        UNROLL
        for (int i = 0; i < PAIR_TILE; i++) {
            const vec inverse = branch->inverses[first + i];
            to[0][first + i] = at_least(x[0][first + i] + sums[0][i] * inverse, 0);
            to[1][first + i] = at_least(x[1][first + i] + sums[1][i] * inverse, 0);
        }
    }
}

INLINE void
pair_message(const bool shared, const stored *s, const block *pair, const strip_process *processes, real length, const mlx_op *op)
{
    vec products[2][ROWS], modes[2][N_MODES], weights[2][N_MODES], *to[2];
    const vec *x[2];
    eigen_branch branches[2];
    ROLLED
    for (int w = 0; w < 2; w++) {
        const ivec *tips = s->strips[pair[w].first].tips;
        x[w] = entering(s->identity, tips, pair[w].slots, op, products[w]);
        to[w] = pair[w].slots + (size_t) op->to * ROWS;
        to[w][N_STATES] = x[w][N_STATES];
        branches[w] = stored_branch(processes, processes[w].rates, length, weights[w]);
        if (op->kind == MLX_OP_TIP) {
            modes_of_tip(shared, &branches[w], tips[op->taxon], x[w], modes[w]);
        }
    }
    if (op->kind != MLX_OP_TIP) {
        pair_to_modes(shared, branches, x, modes);
    }
    pair_from_modes(shared, branches, x, modes, to);
}

/* Computes a message in one block of one strip, or in two such blocks that have the same eigenbases. */
static void
stored_eigen_message(const stored *s, const block *b, int n_blocks, const strip_process *processes, real length, const mlx_op *op)
{
    if (length == 0 && op->kind == MLX_OP_CARRY && op->from[1] != MLX_NONE) {
        for (int w = 0; w < n_blocks; w++) {
            stored_product(b[w].slots, op);
        }
    } else if (n_blocks == 2) {
        processes->shared ? pair_message(true, s, b, processes, length, op) : pair_message(false, s, b, processes, length, op);
    } else {
        vec weights[N_MODES];
        const eigen_branch branch = stored_branch(processes, processes->rates, length, weights);
        const ivec *tips = s->strips[b->first].tips;
        branch.shared ? eigen_message(true, &branch, s->identity, tips, b->slots, op)
                      : eigen_message(false, &branch, s->identity, tips, b->slots, op);
    }
}
