/* What a sweep works on, and its place in the workspace. */
#pragma once

#include "lanes.h"

/* A matrix has a column for each code, so that a tip's message is a look-up. */
#define MATRIX_SIZE (N_STATES * N_CODES)
#define MATRIX_VECTORS (MATRIX_SIZE / LANES)
/* The zero eigenvalue adds nothing to P(t) - I. */
#define N_MODES (N_STATES - 1)
/* The room for a class's projectors, or for each lane's basis and the inverses of its profile. */
#define PROJECTOR_VECTORS (N_MODES * MATRIX_VECTORS > N_STATES * N_STATES ? N_MODES * MATRIX_VECTORS : N_STATES * N_STATES)
#define N_COUNTS ((N_STATES + 1) * N_STATES)
#define MAX_WIDTH 4
/* What matrices or slots can count on of the second-level cache. */
#define CACHE_BYTES (512 * 1024)
/* The scale of a site that no component has explained yet. */
#define NO_SCALE (-(1 << 30))

/* The tables of repeats.h have rows of this many vectors. A tile is as many rows as the registers hold. */
#define ROW_VECTORS ((N_CODES + LANES - 1) / LANES)
#define TILE_ROWS ((REGISTERS == 32 ? 24 : 12) / ROW_VECTORS)
/* Fewer patterns than this are not worth searching for repeats. */
#define FEWEST_REPEATING 48

/* One vector of patterns under one component. A block of up to MAX_WIDTH strips goes through a program together. */
typedef struct {
    vec profile[N_STATES]; /* of each lane, where lanes differ */
    vec weight;              /* zero in unused lanes */
    vec factor;              /* the weight's mantissa */
    ivec shift;              /* the weight's exponent, less `scale` */
    vec keep;                /* brings the sums of earlier components to `scale` */
    vec likelihood, stretch; /* this component's terms, at `scale` */
    vec count_weight;        /* sites x posterior / `likelihood`, before its weight */
    ivec scale, own_scale;   /* exponents of the sites' sums, and of this component's likelihood */
    const ivec *tips;        /* [row] */
    int32_t patterns[LANES];
    size_t place;     /* where its vectors start in a frozen subtree, which holds [component][strip][state, scale] */
    vec *sums;        /* where output 0 goes: among `sums`, or in `pending` if the patterns were gathered */
} strip;

typedef struct {
    const mlx_program *program;
    const mlx_mixture *mixture;
    const mlx_chunk *chunk;
    mlx_result *result;
    bool linear;       /* the linear-time kernel is in use */
    bool has_repeats;  /* some components use the tables of repeats.h */
    int32_t n_vectors; /* that cover the chunk and one spare pattern, where unused lanes put their zeros */
    int32_t n_sums;    /* the parts whose sums there is room for */
    int32_t width;
    int32_t loaded_class;
    size_t n_listed_strips;  /* of the components that have been run */
    bool prefetches;         /* the program's matrices do not fit in the cache */
    real profile[N_CODES]; /* zero beyond the states */

    strip *strips;
    vec *slots;      /* [slot][strip][state, then the scale] */
    vec *pending;    /* [strip][output]: what gathered strips add to `sums` */
    /* One part's sums of the outputs, with each pattern in units of 2^scale. They are [output][vector], or
     * [pattern][output / LANES] if the terms are listed. The next part's sums follow them, and so do its scales. */
    vec *sums;
    ivec *scales;    /* [vector] */
    vec *outputs;    /* [output][vector]: the sums over all parts */
    vec *counts;     /* [vector] */
    /* [vector][row]: each taxon's codes; in the linear-time kernel its sets of the pattern's own states, and after the taxa
     * the residue of each state. While listed terms are summed, each square of LANES rows is transposed. */
    ivec *tips;
    size_t n_rows;
    ivec *gathered;       /* [strip][row] */
    uint8_t *n_states;    /* [pattern], once the unseen ones are merged */
    double *inverses;     /* [pattern], of the likelihoods */
    int32_t *term_scales; /* [row][pattern], at which posteriors and stretches were stored */

    vec *lengths, *is_slope; /* of the matrices, across lanes */
    vec *coefficients;       /* [matrix / LANES][mode] */
    vec *projectors;         /* [mode][MATRIX_VECTORS], or each lane's basis; then the identity */
    vec *matrices;           /* [matrix][vectors_per_matrix], in the form that the kernel in use wants */
    vec *eigen_counts;       /* [N_COUNTS] */

    uint32_t *pairs;        /* the rows of each inner branch's table, one branch after another */
    int32_t *n_pairs;       /* [operation] */
    uint16_t *pattern_rows; /* [slot][pattern]: the row of the table that a pattern has */
    uint16_t *buckets;      /* a hash table of the pairs of one branch */
    vec *tables;            /* [slot][row][ROW_VECTORS] */
    int32_t *table_scales;  /* [slot][row] */
} sweep;

/* Returns the states that one of the kernel's codes allows, with a bit for each. */
INLINE uint32_t
states_of(const mlx_alphabet *alphabet, int code)
{
    return mlx_code_states(alphabet, code < N_STATES ? code : code + MLX_CODES - N_CODES);
}

INLINE size_t
vectors_for(int32_t n)
{
    return ((size_t) n + LANES - 1) / LANES;
}

/* Returns the next `size` bytes of the workspace; with no workspace yet, it only adds up the sizes. */
static void *
take(char *memory, size_t *used, size_t size)
{
    void *start = memory ? memory + *used : NULL;
    *used += (size + MLX_ALIGNMENT - 1) / MLX_ALIGNMENT * MLX_ALIGNMENT;
    return start;
}

static size_t
vectors_per_matrix(const sweep *s)
{
    if (s->linear) {
        return s->mixture->by_site ? 2 * MAX_WIDTH : 2;
    }
    return s->mixture->by_site ? N_MODES : MATRIX_VECTORS;
}

/* The most strips that go through the program together. */
INLINE int32_t
widest_block(const sweep *s)
{
    return s->mixture->by_site && !s->linear ? 1 : MAX_WIDTH;
}

/* Counts the rows of the result's posteriors and stretches. */
INLINE size_t
n_term_rows(const sweep *s)
{
    return (size_t) (s->result->rows ? s->result->n_rows : s->mixture->n_components);
}

/* Whether the sweep asks for nothing but the likelihood, under shared matrices, with enough to gain from repeats.
 * Few states would leave a table's lanes half empty, and cost no more than finding a row. */
static bool
suits_repeats(const sweep *s)
{
    const mlx_program *program = s->program;
    const bool is_plain = program->n_outputs == 1 && !program->has_counts && !program->n_frozen && !s->chunk->n_frozen;
    const int32_t n_patterns = s->chunk->n_patterns;
    const bool is_dense = !HAS_FEW_STATES && !s->linear && !s->mixture->by_site;
    return is_plain && is_dense && n_patterns >= FEWEST_REPEATING && n_patterns < UINT16_MAX;
}

INLINE size_t
most_table_rows(const sweep *s)
{
    return s->has_repeats ? (size_t) s->chunk->n_patterns + TILE_ROWS : 0;
}

INLINE size_t
n_buckets(const sweep *s)
{
    return 4 * most_table_rows(s);
}

/* Counts the vectors of one part's sums. */
INLINE size_t
sums_size(const sweep *s)
{
    return vectors_for(s->program->n_outputs) * LANES * (size_t) s->n_vectors;
}

INLINE size_t
pending_size(const sweep *s)
{
    return s->chunk->term_starts ? vectors_for(s->program->n_outputs) * LANES * MAX_WIDTH : 0;
}

/* Places the arrays that each thread needs for itself in `memory`, which may be NULL, and returns their bytes. */
static size_t
lay_out_scratch(sweep *s, char *memory)
{
    const size_t v = VECTOR_BYTES, width = MAX_WIDTH, groups = vectors_for(s->program->n_matrices);
    size_t used = 0;
    s->strips = take(memory, &used, width * sizeof(strip));
    s->slots = take(memory, &used, (size_t) s->program->n_slots * (size_t) widest_block(s) * (N_STATES + 1) * v);
    s->pending = take(memory, &used, pending_size(s) * v);
    s->gathered = take(memory, &used, width * s->n_rows * v);
    s->coefficients = take(memory, &used, groups * N_STATES * v);
    s->projectors = take(memory, &used, (PROJECTOR_VECTORS + MATRIX_VECTORS) * v);
    s->matrices = take(memory, &used, (groups * LANES + 4) * vectors_per_matrix(s) * v);
    s->eigen_counts = take(memory, &used, N_COUNTS * v);
    s->tables = take(memory, &used, (size_t) s->program->n_slots * most_table_rows(s) * ROW_VECTORS * v);
    s->table_scales = take(memory, &used, (size_t) s->program->n_slots * most_table_rows(s) * sizeof(int32_t));
    return used;
}

/* Places all the arrays of the sweep's own thread in the same way. */
static size_t
lay_out(sweep *s, char *memory)
{
    s->n_vectors = (int32_t) vectors_for(s->chunk->n_patterns + 1);
    s->n_rows = vectors_for(s->program->n_taxa + (s->linear ? N_STATES : 0)) * LANES;
    const size_t v = VECTOR_BYTES, n_vectors = (size_t) s->n_vectors, groups = vectors_for(s->program->n_matrices);
    const size_t n_terms = n_term_rows(s) * (size_t) s->chunk->n_patterns;
    /* Listed terms' sums are transposed at the end, into the room of the second part. */
    const size_t n_sums = s->chunk->term_starts && s->n_sums < 2 ? 2 : (size_t) s->n_sums;
    size_t used = lay_out_scratch(s, memory);
    s->sums = take(memory, &used, n_sums * sums_size(s) * v);
    s->outputs = memory && s->chunk->term_starts ? s->sums + sums_size(s) : s->sums;
    s->scales = take(memory, &used, n_sums * n_vectors * v);
    s->counts = take(memory, &used, n_vectors * v);
    s->tips = take(memory, &used, n_vectors * s->n_rows * v);
    s->n_states = take(memory, &used, n_vectors * LANES);
    s->inverses = take(memory, &used, n_vectors * LANES * sizeof(double));
    s->term_scales = take(memory, &used, s->result->posteriors ? n_terms * sizeof(int32_t) : 0);
    s->lengths = take(memory, &used, groups * v);
    s->is_slope = take(memory, &used, groups * v);
    s->pairs = take(memory, &used, (size_t) s->program->n_taxa * most_table_rows(s) * sizeof(uint32_t));
    s->n_pairs = take(memory, &used, s->has_repeats ? 2 * (size_t) s->program->n_taxa * sizeof(int32_t) : 0);
    s->pattern_rows = take(memory, &used, (size_t) s->program->n_slots * most_table_rows(s) * sizeof(uint16_t));
    s->buckets = take(memory, &used, n_buckets(s) * sizeof(uint16_t));
    return used;
}

/* The class of a lane, where the component's is `shared`. Unused lanes borrow one. */
INLINE int32_t
class_of(const sweep *s, const strip *st, int lane, int32_t shared)
{
    if (!s->mixture->by_site) {
        return shared;
    }
    return st->patterns[lane] < s->chunk->n_patterns ? st->patterns[lane] : 0;
}

/* Returns a strip's part of the subtree that a tip stands for, or NULL if the tip is a taxon. */
INLINE const vec *
frozen_at(const sweep *s, const strip *st, int32_t taxon)
{
    return taxon < s->chunk->n_frozen ? (const vec *) s->chunk->frozen[taxon] + st->place : NULL;
}

/* The first strip's part of a slot with all the states. */
INLINE vec *
slot_at(const sweep *s, int32_t slot)
{
    return s->slots + (size_t) slot * (size_t) (s->width * (N_STATES + 1));
}
