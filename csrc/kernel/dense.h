/* The operations for any reversible rate matrix: 400 multiply-adds a branch for the amino acids. */
#pragma once

#include "outputs.h"

#define ROWS (N_STATES + 1)
#define MOST_IN_TILE 24
#define SCALE(slot) ((ivec) (slot)[N_STATES])

INLINE const real *
matrix_of(const sweep *s, const mlx_op *op)
{
    return (const real *) (s->matrices + (size_t) op->matrix * MATRIX_VECTORS);
}

/* Looks up a tip's message. The strips share each row of the matrix while it is in registers. */
INLINE void
look_up_strips(const int n_strips, const real *restrict matrix, const strip *st, int32_t taxon, vec *restrict to)
{
    ivec codes[MAX_WIDTH];
    UNROLL
    for (int w = 0; w < n_strips; w++) {
        codes[w] = st[w].tips[taxon];
        to[w * ROWS + N_STATES] = splat(0);
    }
    _Pragma("GCC unroll 4") for (int i = 0; i < N_STATES; i++) {
        vec found[MAX_WIDTH];
        UNROLL
        for (int w = 0; w < n_strips; w++) {
            found[w] = look_up(matrix + i * N_CODES, codes[w]);
        }
        UNROLL
        for (int w = 0; w < n_strips; w++) {
            to[w * ROWS + i] = found[w];
        }
    }
}

static void
dense_tip(const sweep *s, const mlx_op *op)
{
    vec *to = slot_at(s, op->to);
    if (s->width == MAX_WIDTH && LANES > 4) {
        look_up_strips(MAX_WIDTH, matrix_of(s, op), s->strips, op->taxon, to);
        return;
    }
    for (int w = 0; w < s->width; w++) {
        look_up_strips(1, matrix_of(s, op), s->strips + w, op->taxon, to + w * ROWS);
    }
}

/* Computes to = matrix x from for one, two or four strips, with as many rows at a time as the registers hold. */
INLINE void
multiply(const int n_strips, const real *matrix, const vec *from, const vec *factors, vec *to)
{
    const int n_rows = HAS_FEW_STATES ? N_STATES : (REGISTERS == 32 ? 20 : 10) / n_strips;
    ROLLED
    for (int first = 0; first < N_STATES; first += n_rows, matrix += n_rows * N_CODES) {
        vec sums[MOST_IN_TILE];
        UNROLL
        for (int i = 0; i < n_rows * n_strips; i++) {
            sums[i] = matrix[i / n_strips * N_CODES] * from[i % n_strips * ROWS];
        }
        ROLLED
        for (int j = 1; j < N_STATES; j++) {
            UNROLL
            for (int i = 0; i < n_rows * n_strips; i++) {
                sums[i] += matrix[i / n_strips * N_CODES + j] * from[i % n_strips * ROWS + j];
            }
        }
        UNROLL
        for (int i = 0; i < n_rows * n_strips; i++) {
            to[i % n_strips * ROWS + first + i / n_strips] = factors ? sums[i] * factors[i % n_strips] : sums[i];
        }
    }
}

/* Multiplies two messages. Returns the power of two that brings the product near one, and stores that scale. */
INLINE vec
join(const vec *a, const vec *b, vec *product, vec *scale)
{
    vec sums[2] = {0};
    UNROLL
    for (int i = 0; i < N_STATES; i++) {
        sums[i % 2] += product[i] = a[i] * b[i];
    }
    ivec exponent = exponent_of(sums[0] + sums[1]);
    *scale = (vec) (SCALE(a) + SCALE(b) + exponent);
    return power_of_two(-exponent);
}

INLINE void
carry_strips(const int n_strips, const real *matrix, const vec *a, const vec *b, vec *to)
{
    if (b == NULL) {
        multiply(n_strips, matrix, a, NULL, to);
        for (int w = 0; w < n_strips; w++) {
            to[w * ROWS + N_STATES] = a[w * ROWS + N_STATES];
        }
        return;
    }
    vec product[MAX_WIDTH * ROWS], factors[MAX_WIDTH];
    UNROLL
    for (int w = 0; w < n_strips; w++) {
        factors[w] = join(a + w * ROWS, b + w * ROWS, product + w * ROWS, to + w * ROWS + N_STATES);
    }
    multiply(n_strips, matrix, product, factors, to);
}

/* Also carries a frozen subtree along its branch. */
static void
dense_carry(const sweep *s, const mlx_op *op)
{
    const real *matrix = matrix_of(s, op);
    const vec *a = op->kind == MLX_OP_TIP ? frozen_at(s, s->strips, op->taxon) : slot_at(s, op->from[0]);
    const vec *b = op->from[1] == MLX_NONE ? NULL : slot_at(s, op->from[1]);
    vec *to = slot_at(s, op->to);
    if (REGISTERS == 32 && s->width == 4) {
        carry_strips(REGISTERS == 32 ? 4 : 2, matrix, a, b, to);
        return;
    }
    int w = 0;
    for (; w + 2 <= s->width; w += 2) {
        carry_strips(2, matrix, a + w * ROWS, b ? b + w * ROWS : NULL, to + w * ROWS);
    }
    if (w < s->width) {
        carry_strips(1, matrix, a + w * ROWS, b ? b + w * ROWS : NULL, to + w * ROWS);
    }
}

static void
dense_freeze(const sweep *s, const mlx_op *op)
{
    const vec *a = slot_at(s, op->from[0]), *b = slot_at(s, op->from[1]);
    vec *to = (vec *) s->result->frozen[op->to] + s->strips->place;
    for (int w = 0; w < s->width; w++, a += ROWS, b += ROWS, to += ROWS) {
        const vec factor = join(a, b, to, to + N_STATES);
        for (int i = 0; i < N_STATES; i++) {
            to[i] *= factor;
        }
    }
}

/* Adds this component's term to a frozen subtree. The components must come in order, on one thread, with all terms. */
static void
dense_add_frozen(const sweep *s, const mlx_op *op)
{
    const size_t size = vectors_for(s->chunk->n_patterns) * ROWS;
    const vec *a = slot_at(s, op->from[0]), *b = slot_at(s, op->from[1]);
    vec *to = (vec *) s->result->frozen[op->to] + s->strips->place % size;
    for (int w = 0; w < s->width; w++, a += ROWS, b += ROWS, to += ROWS) {
        vec term[ROWS];
        const vec factor = join(a, b, term, term + N_STATES);
        const ivec old = s->strips->place < size ? SCALE(term) : SCALE(to);
        const ivec scale = choose_integer((ivec) (old > SCALE(term)), old, SCALE(term));
        const vec kept = bounded_power_of_two(old - scale);
        const vec weight = s->strips[w].weight * bounded_power_of_two(SCALE(term) - scale);
        for (int i = 0; i < N_STATES; i++) {
            to[i] = to[i] * kept + term[i] * factor * weight;
        }
        to[N_STATES] = (vec) scale;
    }
}

INLINE void
dense_score(sweep *s, const mlx_op *op, const bool by_state, const bool by_site)
{
    const vec *a = slot_at(s, op->from[0]), *b = slot_at(s, op->from[1]);
    const vec *c = slot_at(s, op->from[2]);
    for (int w = 0; w < s->width; w++, a += ROWS, b += ROWS, c += ROWS) {
        strip *st = &s->strips[w];
        ivec scale = SCALE(a) + SCALE(b) + SCALE(c);
#define TERM(i) ((a[i] * b[i]) * (c[i] * (by_site ? st->profile[i] : splat(s->profile[i]))))
        if (by_state) {
            for (int i = 0; i < N_STATES; i++) {
                add_output(s, st, op->to + i, TERM(i), scale);
            }
            continue;
        }
        vec sums[2] = {0};
        UNROLL
        for (int i = 0; i < N_STATES; i++) {
            sums[i % 2] += TERM(i);
        }
#undef TERM
        add_output(s, st, op->to, sums[0] + sums[1], scale);
    }
}

/* Adds a branch's expected counts. The strips' outer products are summed before they are multiplied by the integral, so
 * that the counts are written once for all strips. */
INLINE void
count_strips(const int n_strips, const sweep *s, const strip *st, const real *integral, const vec *a, const vec *b)
{
    const int n_rows = N_STATES == 6 ? 3 : N_STATES == 20 && REGISTERS == 32 ? 5 : 4;
    vec weights[MAX_WIDTH], *restrict counts = s->eigen_counts;
    UNROLL
    for (int w = 0; w < n_strips; w++) {
        ivec scale = SCALE(a + w * ROWS) + SCALE(b + w * ROWS);
        weights[w] = st[w].count_weight * bounded_power_of_two(scale - st[w].own_scale);
    }
    ROLLED
    for (int first = 0; first < N_STATES; first += n_rows) {
        vec outside[MOST_IN_TILE];
        UNROLL
        for (int i = 0; i < n_rows * n_strips; i++) {
            outside[i] = a[i % n_strips * ROWS + first + i / n_strips] * weights[i % n_strips];
        }
        ROLLED
        for (int n = 0; n < N_STATES; n++) {
            UNROLL
            for (int m = 0; m < n_rows; m++) {
                vec sum = outside[m * n_strips] * b[n];
                UNROLL
                for (int w = 1; w < n_strips; w++) {
                    sum += outside[m * n_strips + w] * b[w * ROWS + n];
                }
                counts[(first + m) * N_STATES + n] += sum * integral[(first + m) * N_CODES + n];
            }
        }
    }
}

static void
dense_count(const sweep *s, const mlx_op *op)
{
    const real *integral = matrix_of(s, op);
    const vec *a = slot_at(s, op->from[0]), *b = slot_at(s, op->from[1]);
    if (REGISTERS == 32 && s->width == 4) {
        count_strips(REGISTERS == 32 ? 4 : 2, s, s->strips, integral, a, b);
        return;
    }
    int w = 0;
    for (; w + 2 <= s->width; w += 2) {
        count_strips(2, s, s->strips + w, integral, a + w * ROWS, b + w * ROWS);
    }
    if (w < s->width) {
        count_strips(1, s, s->strips + w, integral, a + w * ROWS, b + w * ROWS);
    }
}

static void
dense_root(const sweep *s, const mlx_op *op)
{
    const vec *a = slot_at(s, op->from[0]), *b = slot_at(s, op->from[1]);
    const vec *c = slot_at(s, op->from[2]);
    for (int w = 0; w < s->width; w++, a += ROWS, b += ROWS, c += ROWS) {
        const strip *st = &s->strips[w];
        vec weight = st->count_weight * bounded_power_of_two(SCALE(a) + SCALE(b) + SCALE(c) - st->own_scale);
        for (int i = 0; i < N_STATES; i++) {
            s->eigen_counts[N_STATES * N_STATES + i] += (a[i] * b[i]) * (c[i] * s->profile[i]) * weight;
        }
    }
}

/* Starts to fetch from memory what an operation will need. */
INLINE void
prefetch(const sweep *s, const mlx_op *op)
{
    for (int w = 0; op->kind == MLX_OP_SCORE && !s->chunk->term_starts && w < s->width; w++) {
        __builtin_prefetch(s->strips[w].sums + (size_t) op->to * (size_t) s->n_vectors, 0, 2);
    }
    for (int w = 0; op->kind == MLX_OP_TIP && w < s->width; w++) {
        __builtin_prefetch(s->strips[w].tips + op->taxon, 0, 2);
    }
    for (size_t i = 0; op->matrix != MLX_NONE && i < MATRIX_SIZE; i += MLX_ALIGNMENT / sizeof(real)) {
        __builtin_prefetch(matrix_of(s, op) + i, 0, 2);
    }
}

static void
run_dense(sweep *s)
{
    const mlx_op *end = s->program->ops + s->program->n_ops;
    for (const mlx_op *op = s->program->ops; op < end; op++) {
        if (s->prefetches && end - op > 2) {
            prefetch(s, op + 2);
        }
        if (op->kind == MLX_OP_CARRY || (op->kind == MLX_OP_TIP && op->taxon < s->chunk->n_frozen)) {
            dense_carry(s, op);
        } else if (op->kind == MLX_OP_SCORE) {
            dense_score(s, op, false, false);
        } else if (op->kind == MLX_OP_TIP) {
            dense_tip(s, op);
        } else if (op->kind == MLX_OP_STATES) {
            dense_score(s, op, true, false);
        } else if (op->kind == MLX_OP_COUNT) {
            dense_count(s, op);
        } else if (op->kind == MLX_OP_FREEZE && s->program->sums_frozen) {
            dense_add_frozen(s, op);
        } else if (op->kind == MLX_OP_FREEZE) {
            dense_freeze(s, op);
        } else {
            dense_root(s, op);
        }
    }
}
