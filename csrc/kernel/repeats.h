/* The likelihood alone, with each distinct sub-column below a branch computed once (Kobert et al. 2017).
 *
 * A clade shows far fewer distinct sub-columns than the alignment has patterns, and all the sites at which it has no
 * data are one of them. So a slot becomes a table with a row for each, and the states of a row lie across the lanes. A
 * tip's table is its matrix. Other programs also need the messages from above, which seldom repeat.
 */
#pragma once

#include "matrices.h"
#include "outputs.h"

/* After its states, a row has the sum of the product that it was made from. */
#define ROW_SUM N_STATES

/* A row is named by the rows of the two slots that it joins. */
#define PAIR(a, b) ((uint32_t) (a) << 16 | (b))

/* The tables cover every pattern, which pays only if the component has most of them. */
INLINE bool
is_filled(const sweep *s, int32_t component)
{
    const int32_t *starts = s->chunk->term_starts;
    return !starts || 2 * (starts[component + 1] - starts[component]) > s->chunk->n_patterns;
}

static int32_t
count_filled(const sweep *s)
{
    int32_t n = 0;
    for (int32_t c = 0; c < s->mixture->n_components; c++) {
        n += is_filled(s, c);
    }
    return n;
}

INLINE bool
uses_repeats(const sweep *s, int32_t component)
{
    return !HAS_FEW_STATES && s->has_repeats && is_filled(s, component);
}

INLINE uint16_t *
rows_of(const sweep *s, int32_t slot)
{
    return s->pattern_rows + (size_t) slot * (size_t) s->chunk->n_patterns;
}

/* Gives each pattern its row in an operation's result, lists the rows' pairs, and returns their number. */
static int32_t
list_pairs(const sweep *s, const mlx_op *op, uint32_t *pairs)
{
    const uint16_t *a = rows_of(s, op->from[0]), *b = rows_of(s, op->from[1]);
    const size_t size = n_buckets(s);
    uint16_t *to = rows_of(s, op->to), *buckets = memset(s->buckets, 0xff, size * sizeof *buckets), n = 0;
    for (int32_t p = 0; p < s->chunk->n_patterns; p++) {
        const uint32_t pair = PAIR(a[p], b[p]);
        size_t at = (size_t) ((uint64_t) (pair * 2654435761u) * size >> 32);
        while (buckets[at] != UINT16_MAX && pairs[buckets[at]] != pair) {
            at = at + 1 < size ? at + 1 : 0;
        }
        if (buckets[at] == UINT16_MAX) {
            pairs[buckets[at] = n++] = pair;
        }
        to[p] = buckets[at];
    }
    return n;
}

/* Lists the rows of every inner branch, padded to whole tiles. This serves all components. */
static void
find_repeats(sweep *s)
{
    const size_t n_patterns = (size_t) s->chunk->n_patterns;
    uint32_t *pairs = s->pairs;
    for (int32_t i = 0; i < s->program->n_ops; i++) {
        const mlx_op *op = &s->program->ops[i];
        for (size_t p = 0; op->kind == MLX_OP_TIP && p < n_patterns; p++) {
            rows_of(s, op->to)[p] = s->chunk->codes[(size_t) op->taxon * n_patterns + p];
        }
        int32_t n = op->kind == MLX_OP_CARRY ? list_pairs(s, op, pairs) : 0;
        for (; n % TILE_ROWS != 0; n++) {
            pairs[n] = pairs[0];
        }
        pairs += s->n_pairs[i] = n;
    }
}

INLINE vec *
table_of(const sweep *s, int32_t slot)
{
    return s->tables + (size_t) slot * most_table_rows(s) * ROW_VECTORS;
}

INLINE int32_t *
table_scales_of(const sweep *s, int32_t slot)
{
    return s->table_scales + (size_t) slot * most_table_rows(s);
}

/* Writes a matrix's column for each state as a row. By reversibility, P[i][j] = profile[j] P[j][i] / profile[i]. */
INLINE void
list_columns(const sweep *s, const mlx_op *op, const vec *ratios, vec *restrict columns)
{
    typedef real unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES)));
    const real *matrix = (const real *) (s->matrices + (size_t) op->matrix * MATRIX_VECTORS);
    vec for_sum[ROW_VECTORS] = {0};
    for_sum[ROW_SUM / LANES][ROW_SUM % LANES] = 1;
    for (int j = 0; j < N_STATES; j++, matrix += N_CODES, columns += ROW_VECTORS, ratios += ROW_VECTORS) {
        UNROLL
        for (int v = 0; v < ROW_VECTORS; v++) {
            /* The last vector may reach into whatever follows the row. */
            const vec entries = choose((ivec) (ratios[v] > 0), ((const unaligned *) matrix)[v], splat(0));
            columns[v] = entries * ratios[v] + for_sum[v];
        }
    }
}

static void
tabulate_tip(const sweep *s, const mlx_op *op, const vec *ratios)
{
    vec *table = table_of(s, op->to);
    list_columns(s, op, ratios, table);
    for (int code = N_STATES; code < N_CODES; code++) {
        const uint32_t states = states_of(&s->chunk->alphabet, code);
        const vec *first = table + __builtin_ctz(states) * ROW_VECTORS;
        const vec *last = table + (31 - __builtin_clz(states)) * ROW_VECTORS;
        for (int v = 0; v < ROW_VECTORS; v++) {
            table[code * ROW_VECTORS + v] = code == MISSING ? splat(1) : first[v] + last[v];
        }
    }
    memset(table_scales_of(s, op->to), 0, N_CODES * sizeof(int32_t));
}

static void
tabulate_branch(const sweep *s, const mlx_op *op, const vec *ratios, const uint32_t *pairs, int32_t n_pairs)
{
    const vec *a = table_of(s, op->from[0]), *b = table_of(s, op->from[1]);
    const int32_t *a_scales = table_scales_of(s, op->from[0]), *b_scales = table_scales_of(s, op->from[1]);
    vec *restrict to = table_of(s, op->to), columns[N_STATES * ROW_VECTORS];
    int32_t *restrict scales = table_scales_of(s, op->to);
    list_columns(s, op, ratios, columns);
    for (const uint32_t *end = pairs + n_pairs; pairs < end; pairs += TILE_ROWS) {
        any_vec products[TILE_ROWS][ROW_VECTORS];
        vec sums[TILE_ROWS][ROW_VECTORS];
        UNROLL
        for (int t = 0; t < TILE_ROWS; t++) {
            UNROLL
            for (int v = 0; v < ROW_VECTORS; v++) {
                products[t][v] = a[(pairs[t] >> 16) * ROW_VECTORS + v] * b[(pairs[t] & 0xffff) * ROW_VECTORS + v];
                sums[t][v] = splat(0);
            }
        }
        _Pragma("GCC unroll 1") for (int j = 0; j < N_STATES; j++) {
            UNROLL
            for (int t = 0; t < TILE_ROWS; t++) {
                UNROLL
                for (int v = 0; v < ROW_VECTORS; v++) {
                    sums[t][v] += columns[j * ROW_VECTORS + v] * ((const real *) products[t])[j];
                }
            }
        }
        UNROLL
        for (int t = 0; t < TILE_ROWS; t++, to += ROW_VECTORS) {
            const ivec exponent = exponent_of(splat(sums[t][ROW_SUM / LANES][ROW_SUM % LANES]));
            UNROLL
            for (int v = 0; v < ROW_VECTORS; v++) {
                to[v] = sums[t][v] * power_of_two(-exponent);
            }
            *scales++ = a_scales[pairs[t] >> 16] + b_scales[pairs[t] & 0xffff] + (int32_t) exponent[0];
        }
    }
}

/* Fills the tables for the component whose matrices are built. */
static void
tabulate(const sweep *s)
{
    /* A product with the inverse would not be exactly one on the diagonal, and would bias every short branch. */
    vec ratios[N_STATES * ROW_VECTORS], profile[ROW_VECTORS] = {0};
    memcpy(profile, s->profile, sizeof s->profile);
    for (int i = 0; i < N_STATES * ROW_VECTORS; i++) {
        const ivec is_state = (ivec) (profile[i % ROW_VECTORS] > 0);
        const vec divisor = choose(is_state, profile[i % ROW_VECTORS], splat(1));
        ratios[i] = choose(is_state, s->profile[i / ROW_VECTORS] / divisor, splat(0));
    }
    const uint32_t *pairs = s->pairs;
    for (int32_t i = 0; i < s->program->n_ops; pairs += s->n_pairs[i++]) {
        const mlx_op *op = &s->program->ops[i];
        if (op->kind == MLX_OP_TIP) {
            tabulate_tip(s, op, ratios);
        } else if (op->kind == MLX_OP_CARRY) {
            tabulate_branch(s, op, ratios, pairs, s->n_pairs[i]);
        }
    }
}

/* Runs the program's last operation for a strip, from the three tables that meet at the root. */
static void
score_from_tables(sweep *s, strip *st)
{
    const int32_t *from = s->program->ops[s->program->n_ops - 1].from;
    vec profile[ROW_VECTORS] = {0}, terms[LANES], by_state[LANES], likelihood = splat(0);
    integer scales[LANES];
    memcpy(profile, s->profile, sizeof s->profile);
    for (int lane = 0; lane < LANES; lane++) {
        const int32_t p = st->patterns[lane] < s->chunk->n_patterns ? st->patterns[lane] : 0;
        const vec *rows[3];
        scales[lane] = 0;
        UNROLL
        for (int i = 0; i < 3; i++) {
            rows[i] = table_of(s, from[i]) + (size_t) rows_of(s, from[i])[p] * ROW_VECTORS;
            scales[lane] += table_scales_of(s, from[i])[rows_of(s, from[i])[p]];
        }
        terms[lane] = splat(0);
        UNROLL
        for (int v = 0; v < ROW_VECTORS; v++) {
            terms[lane] += (rows[0][v] * rows[1][v]) * (rows[2][v] * profile[v]);
        }
    }
    transpose(terms, 1, by_state);
    UNROLL
    for (int i = 0; i < LANES; i++) {
        likelihood += by_state[i];
    }
    ivec scale;
    memcpy(&scale, scales, sizeof scale);
    add_output(s, st, 0, likelihood, scale);
}
