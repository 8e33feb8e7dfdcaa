/* The operations for equal exchangeabilities (Lartillot & Philippe 2004).
 *
 * A branch maps x to stay * x + jump * (profile . x), which is linear in the number of states, and the
 * residues that a pattern does not show act as one state.
 */
#pragma once

#include "matrices.h"
#include "outputs.h"

/* These stand in place of a residue. MERGED is all the residues that a pattern does not show, and SPARE is padding. */
enum { MERGED = N_STATES, SPARE };

/* Replaces the codes of a pattern's tips by sets of its own states, lists their residues, and returns their number.
 * The residues in `seen` get a state even if no tip shows them. */
static uint8_t
merge_unseen(const mlx_alphabet *alphabet, integer *tips, int32_t n_taxa, uint32_t seen)
{
    uint32_t codes = 0;
    for (int32_t taxon = 0; taxon < n_taxa; taxon++) {
        codes |= 1u << tips[taxon * LANES];
    }
    codes &= ~(1u << MISSING);
    for (uint32_t rest = codes; rest; rest &= rest - 1) {
        seen |= states_of(alphabet, __builtin_ctz(rest));
    }
    integer sets[N_CODES] = {[MISSING] = -1};
    integer *residues = tips + (size_t) n_taxa * LANES;
    int n_seen = 0;
    for (; seen; seen &= seen - 1, n_seen++) {
        residues[n_seen * LANES] = __builtin_ctz(seen);
        sets[__builtin_ctz(seen)] = (integer) 1 << n_seen;
    }
    const bool has_unseen = n_seen < alphabet->n_states;
    for (int i = n_seen; i < N_STATES; i++) {
        residues[i * LANES] = i == n_seen && has_unseen ? MERGED : SPARE;
    }
    for (int code = N_STATES; code < MISSING; code++) {
        uint32_t states = states_of(alphabet, code);
        sets[code] = sets[__builtin_ctz(states)] | sets[31 - __builtin_clz(states)];
    }
    for (int32_t taxon = 0; taxon < n_taxa; taxon++) {
        tips[taxon * LANES] = sets[tips[taxon * LANES]];
    }
    return (uint8_t) (n_seen + has_unseen);
}

static vec
look_up_by_site(const sweep *s, const strip *st, ivec residues)
{
    vec frequencies = splat(0);
    for (int lane = 0; lane < LANES; lane++) {
        const double *profile = s->mixture->profiles + (size_t) class_of(s, st, lane, MLX_NONE) * N_STATES;
        frequencies[lane] = residues[lane] < N_STATES ? (real) profile[residues[lane]] : 0;
    }
    return frequencies;
}

/* Fills in a strip's profile over its patterns' own states. The merged state is the least likely ancestor of any tips, so the
 * rounding of its frequency does no harm. */
INLINE void
merge_profiles(const int k, const sweep *s, strip *st)
{
    const ivec *residues = st->tips + s->program->n_taxa;
    vec unseen = splat(1);
    for (int i = 0; i < k; i++) {
        vec seen = s->mixture->by_site ? look_up_by_site(s, st, residues[i]) : look_up(s->profile, residues[i]);
        unseen -= seen;
        st->profile[i] = choose((ivec) (residues[i] == MERGED), at_least(unseen, 0), seen);
    }
}

enum { STAY, JUMP };

INLINE void
linear_branch(vec eigenvalue, vec length, vec is_slope, vec *branch)
{
    vec exponential, change = mode_weight(eigenvalue, length, is_slope, &exponential);
    branch[STAY] = choose((ivec) (is_slope > 0), change, exponential);
    branch[JUMP] = -change;
}

/* Where all lanes share a class, the branches of LANES successive components are kept: [STAY or JUMP][matrix]. */
INLINE vec *
branches_of(const sweep *s, int32_t component)
{
    return s->matrices + (size_t) (component % LANES) * 2 * vectors_for(s->program->n_matrices);
}

static void
build_branches(sweep *s, int32_t component)
{
    const size_t class = (size_t) s->mixture->classes[component], n_groups = vectors_for(s->program->n_matrices);
    vec eigenvalue = splat((real) (s->mixture->eigenvalues[class * N_STATES] * s->mixture->rates[component]));
    vec *to = branches_of(s, component);
    for (size_t group = 0; group < n_groups; group++) {
        vec branches[2];
        linear_branch(eigenvalue, s->lengths[group], s->is_slope[group], branches);
        to[STAY * n_groups + group] = branches[STAY];
        to[JUMP * n_groups + group] = branches[JUMP];
    }
}

static void
build_site_branches(sweep *s, int w, double rate)
{
    vec eigenvalue = splat(0), *to = s->matrices + 2 * w;
    for (int lane = 0; lane < LANES; lane++) {
        size_t class = (size_t) class_of(s, &s->strips[w], lane, MLX_NONE);
        eigenvalue[lane] = (real) (s->mixture->eigenvalues[class * N_STATES] * rate);
    }
    for (int32_t m = 0; m < s->program->n_matrices; m++, to += 2 * MAX_WIDTH) {
        linear_branch(eigenvalue, splat(((real *) s->lengths)[m]), splat(((real *) s->is_slope)[m]), to);
    }
}

/* The strips of a block that go through the program together. */
typedef struct {
    strip *strips;
    int width;
    vec *slots;
    const vec *site_branches; /* of the first strip, or NULL */
    const real *branches[2];
} pass;

INLINE vec
branch_of(const pass *p, const mlx_op *op, int w, int which)
{
    return p->site_branches ? p->site_branches[((size_t) op->matrix * MAX_WIDTH + (size_t) w) * 2 + (size_t) which]
                            : splat(p->branches[which][op->matrix]);
}

INLINE vec *
linear_slot(const int k, const pass *p, int32_t slot)
{
    return p->slots + (size_t) slot * (size_t) (p->width * (k + 1));
}

INLINE void
linear_tip(const int k, const pass *p, const mlx_op *op)
{
    vec *to = linear_slot(k, p, op->to);
    for (int w = 0; w < p->width; w++, to += k + 1) {
        const strip *st = &p->strips[w];
        const vec stay = branch_of(p, op, w, STAY);
        ivec set = st->tips[op->taxon];
        vec mean = splat(0);
        UNROLL
        for (int i = 0; i < k; i++) {
            mean = add_where_bit(set, i, mean, st->profile[i]);
        }
        mean *= branch_of(p, op, w, JUMP);
        UNROLL
        for (int i = 0; i < k; i++) {
            to[i] = add_where_bit(set, i, mean, stay);
        }
        to[k] = splat(0);
    }
}

INLINE void
linear_carry(const int k, const bool joins, const pass *p, const mlx_op *op)
{
    const vec *a = linear_slot(k, p, op->from[0]), *b = joins ? linear_slot(k, p, op->from[1]) : a;
    vec *to = linear_slot(k, p, op->to);
    for (int w = 0; w < p->width; w++, a += k + 1, b += k + 1, to += k + 1) {
        vec x[N_STATES], mean = splat(0);
        UNROLL
        for (int i = 0; i < k; i++) {
            x[i] = joins ? a[i] * b[i] : a[i];
            mean += x[i] * p->strips[w].profile[i];
        }
        ivec exponent = exponent_of(mean);
        vec factor = joins ? power_of_two(-exponent) : splat(1);
        vec kept = factor * branch_of(p, op, w, STAY), drawn = mean * factor * branch_of(p, op, w, JUMP);
        to[k] = joins ? (vec) ((ivec) a[k] + (ivec) b[k] + exponent) : a[k];
        UNROLL
        for (int i = 0; i < k; i++) {
            to[i] = x[i] * kept + drawn;
        }
    }
}

/* A frozen subtree has room for all states, so that it can be read with more spare states than it was written with. */
static void
linear_freeze(int k, const sweep *s, const pass *p, const mlx_op *op)
{
    const vec *a = linear_slot(k, p, op->from[0]), *b = linear_slot(k, p, op->from[1]);
    for (int w = 0; w < p->width; w++, a += k + 1, b += k + 1) {
        vec *to = (vec *) s->result->frozen[op->to] + p->strips[w].place, mean = splat(0);
        for (int i = 0; i < k; i++) {
            mean += a[i] * b[i] * p->strips[w].profile[i];
        }
        const ivec exponent = exponent_of(mean);
        for (int i = 0; i < k; i++) {
            to[i] = a[i] * b[i] * power_of_two(-exponent);
        }
        to[N_STATES] = (vec) ((ivec) a[k] + (ivec) b[k] + exponent);
    }
}

static void
linear_frozen_tip(int k, const sweep *s, const pass *p, const mlx_op *op)
{
    vec *to = linear_slot(k, p, op->to);
    for (int w = 0; w < p->width; w++, to += k + 1) {
        const vec *from = frozen_at(s, &p->strips[w], op->taxon);
        vec mean = splat(0);
        for (int i = 0; i < k; i++) {
            mean += from[i] * p->strips[w].profile[i];
        }
        for (int i = 0; i < k; i++) {
            to[i] = from[i] * branch_of(p, op, w, STAY) + mean * branch_of(p, op, w, JUMP);
        }
        to[k] = from[N_STATES];
    }
}

/* Returns the dot product of the profile with the product of three messages, over k states. */
INLINE vec
meet(const int k, const vec *profile, const vec *a, const vec *b, const vec *c)
{
    vec sum = splat(0);
    UNROLL
    for (int i = 0; i < k; i++) {
        sum += (a[i] * b[i]) * (c[i] * profile[i]);
    }
    return sum;
}

INLINE void
linear_score(const int k, sweep *s, const pass *p, const mlx_op *op)
{
    const vec *a = linear_slot(k, p, op->from[0]), *b = linear_slot(k, p, op->from[1]);
    const vec *c = linear_slot(k, p, op->from[2]);
    for (int w = 0; w < p->width; w++, a += k + 1, b += k + 1, c += k + 1) {
        vec sum = meet(k, p->strips[w].profile, a, b, c);
        add_output(s, &p->strips[w], op->to, sum, (ivec) a[k] + (ivec) b[k] + (ivec) c[k]);
    }
}

INLINE void
linear_message(const int k, const pass *p, const mlx_op *op)
{
    if (op->kind == MLX_OP_TIP) {
        linear_tip(k, p, op);
    } else if (op->from[1] == MLX_NONE) {
        linear_carry(k, false, p, op);
    } else {
        linear_carry(k, true, p, op);
    }
}

INLINE void
run_linear_with(const int k, sweep *s, const pass *p)
{
    for (int w = 0; w < p->width; w++) {
        merge_profiles(k, s, &p->strips[w]);
    }
    const mlx_op *end = s->program->ops + s->program->n_ops;
    for (const mlx_op *op = s->program->ops; op < end; op++) {
        if (op->kind == MLX_OP_SCORE) {
            linear_score(k, s, p, op);
        } else if (op->kind == MLX_OP_FREEZE) {
            linear_freeze(k, s, p, op);
        } else if (op->kind == MLX_OP_TIP && op->taxon < s->chunk->n_frozen) {
            linear_frozen_tip(k, s, p, op);
        } else {
            linear_message(k, p, op);
        }
    }
}

static int
most_states(const sweep *s, const strip *strips, int width)
{
    int n_states = 0;
    for (int w = 0; w < width; w++) {
        for (int lane = 0; lane < LANES; lane++) {
            int needed = s->n_states[strips[w].patterns[lane]];
            n_states = needed > n_states ? needed : n_states;
        }
    }
    return n_states;
}

/* Loops are unrolled for a few numbers of states. Spare states have no weight in the profile. */
#if N_STATES == 4
#define EACH_STATE_COUNT(X) X(2) X(3) X(4)
#elif N_STATES == 6
#define EACH_STATE_COUNT(X) X(2) X(3) X(4) X(6)
#else
#define EACH_STATE_COUNT(X) X(2) X(3) X(4) X(6) X(8) X(11) X(15) X(N_STATES)
#endif

static void
run_pass(sweep *s, int32_t component, int first, int width)
{
    const real *shared = (const real *) branches_of(s, component);
    const pass p = {
        .strips = s->strips + first,
        .width = width,
        .slots = s->slots,
        .site_branches = s->mixture->by_site ? s->matrices + 2 * first : NULL,
        .branches = {shared, shared + vectors_for(s->program->n_matrices) * LANES},
    };
    const int n_states = most_states(s, p.strips, width);
#define RUN_IF_AT_MOST(k)                                                                                            \
    if (n_states <= k) {                                                                                             \
        run_linear_with(k, s, &p);                                                                                   \
        return;                                                                                                      \
    }
    EACH_STATE_COUNT(RUN_IF_AT_MOST)
#undef RUN_IF_AT_MOST
}

/* Runs a block in passes, each of as many strips as have room for their slots in the cache. */
static void
run_linear(sweep *s, int32_t component)
{
    for (size_t i = 0; !s->mixture->by_site && i < N_STATES; i++) {
        s->profile[i] = (real) s->mixture->profiles[(size_t) s->mixture->classes[component] * N_STATES + i];
    }
    size_t bytes = (size_t) s->program->n_slots * (size_t) (most_states(s, s->strips, s->width) + 1) * VECTOR_BYTES;
    int width = MAX_WIDTH;
    while (width > 1 && (size_t) width * bytes > CACHE_BYTES) {
        width /= 2;
    }
    for (int first = 0; first < s->width; first += width) {
        run_pass(s, component, first, first + width < s->width ? width : s->width - first);
    }
}
