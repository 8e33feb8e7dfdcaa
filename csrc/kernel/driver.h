/* Runs a program on a chunk of patterns, one component and a few strips at a time, so that partial likelihoods exist
 * for those strips only and stay in cache. A strip is one vector of patterns under one component. */
#pragma once

#include "dense.h"
#include "linear.h"
#include "repeats.h"
#include "sitewise.h"

/* A sweep polls for interruption after this many operations on a strip: a few tenths of a second in the dense
 * kernel. */
#define WORK_A_POLL (1 << 20)
/* Waking another thread takes as long as some hundreds of operations. */
#define WORK_TO_SHARE 5000

INLINE ivec *
tips_of(const sweep *s, int32_t pattern)
{
    return s->tips + (size_t) (pattern / LANES) * s->n_rows;
}

/* Loads the vector of patterns that starts at `first`. */
static void
load_tips(sweep *s, int32_t first)
{
    const int32_t n_patterns = s->chunk->n_patterns, n_taxa = s->program->n_taxa;
    ivec *tips = tips_of(s, first);
    for (int32_t taxon = 0; taxon < n_taxa; taxon++) {
        const uint8_t *codes = s->chunk->codes + (size_t) taxon * (size_t) n_patterns;
        if (first + LANES <= n_patterns) {
            typedef uint8_t bytes __attribute__((vector_size(LANES), aligned(1)));
            tips[taxon] = __builtin_convertvector(*(const bytes *) (codes + first), ivec);
            tips[taxon] &= HAS_FEW_STATES ? N_CODES - 1 : -1;
            continue;
        }
        for (int lane = 0; lane < LANES; lane++) {
            tips[taxon][lane] = first + lane < n_patterns ? codes[first + lane] % N_CODES : MISSING;
        }
    }
    for (int lane = 0; s->linear && lane < LANES; lane++) {
        uint32_t elsewhere = s->chunk->residues && first + lane < n_patterns ? s->chunk->residues[first + lane] : 0;
        s->n_states[first + lane] = merge_unseen(&s->chunk->alphabet, (integer *) tips + lane, n_taxa, elsewhere);
    }
    if (s->chunk->term_starts) {
        for (size_t row = 0; row < s->n_rows; row += LANES) {
            transpose_squares((any_vec *) tips + row, 1, 1, (any_vec *) tips + row);
        }
    }
}

/* Sets up a strip of consecutive patterns, from `first` on. */
static void
place_strip(sweep *s, strip *st, int32_t first, double weight)
{
    st->sums = s->sums + first / LANES;
    st->tips = tips_of(s, first);
    st->weight = splat((real) weight);
    for (int lane = 0; lane < LANES; lane++) {
        st->patterns[lane] = first + lane;
    }
    for (int32_t lane = s->chunk->n_patterns - first; lane < LANES; lane++) {
        st->weight[lane] = 0;
    }
}

/* Sets up a strip of listed terms, from `first` on and before `end`. */
static void
gather_strip(sweep *s, strip *st, int32_t first, int32_t end, double weight)
{
    ivec *gathered = s->gathered + (size_t) (st - s->strips) * s->n_rows;
    const ivec *columns[LANES];
    st->sums = s->pending + (size_t) (st - s->strips) * vectors_for(s->program->n_outputs) * LANES;
    st->tips = gathered;
    for (int lane = 0; lane < LANES; lane++) {
        bool used = first + lane < end;
        int32_t pattern = st->patterns[lane] = used ? s->chunk->term_patterns[first + lane] : s->chunk->n_patterns;
        ((real *) &st->weight)[lane] = used ? (real) (weight * s->chunk->term_factors[first + lane]) : 0;
        columns[lane] = tips_of(s, pattern) + pattern % LANES;
    }
    for (size_t row = 0; row < s->n_rows; row += LANES) {
        vec square[LANES], rows[LANES];
        UNROLL
        for (int lane = 0; lane < LANES; lane++) {
            square[lane] = (vec) columns[lane][row];
        }
        transpose(square, 1, rows);
        UNROLL
        for (size_t i = 0; i < LANES; i++) {
            gathered[row + i] = (ivec) rows[i];
        }
    }
}

static void
load_count_weights(const sweep *s, strip *st, int32_t component)
{
    const mlx_chunk *chunk = s->chunk;
    const double *posteriors = chunk->posteriors + (size_t) component * (size_t) chunk->n_patterns;
    for (int lane = 0; lane < LANES; lane++) {
        int32_t p = st->patterns[lane];
        st->count_weight[lane] = p < chunk->n_patterns ? (real) (chunk->counts[p] * posteriors[p]) : 0;
    }
}

static size_t
number_strip(sweep *s, int32_t component, int32_t first)
{
    if (s->chunk->term_starts) {
        return s->n_listed_strips++;
    }
    return (size_t) component * vectors_for(s->chunk->n_patterns) + (size_t) first / LANES;
}

static void
run_block(sweep *s, int32_t component, int32_t first, int32_t end)
{
    for (int w = 0; w < s->width; w++, first += LANES) {
        strip *st = &s->strips[w];
        st->place = number_strip(s, component, first) * ROWS;
        if (s->chunk->term_starts) {
            gather_strip(s, st, first, end, s->mixture->weights[component]);
        } else {
            place_strip(s, st, first, s->mixture->weights[component]);
        }
        if (s->linear && s->mixture->by_site) {
            build_site_branches(s, w, s->mixture->rates[component]);
        } else if (s->program->has_counts) {
            load_count_weights(s, st, component);
        }
    }
    if (s->linear) {
        run_linear(s, component);
    } else if (s->mixture->by_site) {
        run_sitewise(s, s->mixture->rates[component]);
    } else if (uses_repeats(s, component)) {
        for (int w = 0; w < s->width; w++) {
            score_from_tables(s, &s->strips[w]);
        }
    } else {
        run_dense(s);
    }
    for (int w = 0; w < s->width; w++) {
        if (s->chunk->term_starts) {
            scatter_outputs(s, &s->strips[w]);
        }
        if (s->result->posteriors && s->result->rows) {
            add_terms(s, &s->strips[w], s->result->rows[component]);
        } else if (s->result->posteriors) {
            store_terms(s, &s->strips[w], component);
        }
    }
}

static void
collect_counts(sweep *s, int32_t class)
{
    double *counts = s->result->counts + (size_t) class * N_COUNTS;
    for (int i = 0; i < N_COUNTS; i++) {
        counts[i] += sum_lanes(s->eigen_counts[i]);
        s->eigen_counts[i] = splat(0);
    }
}

/* Runs the program for some components. Only the linear-time kernel takes several, which must cover the same patterns. */
static void
run_components(sweep *s, int32_t component, int32_t n_components)
{
    const int32_t *starts = s->chunk->term_starts, class = s->mixture->classes[component];
    int32_t first = starts ? starts[component] : 0, end = starts ? starts[component + 1] : s->chunk->n_patterns;
    if (first == end) {
        return;
    }
    for (int32_t c = component; !s->mixture->by_site && c < component + n_components; c++) {
        if (s->linear) {
            build_branches(s, c);
        } else {
            build_matrices(s, class, s->mixture->rates[c]);
        }
    }
    if (uses_repeats(s, component)) {
        tabulate(s);
    }
    const int32_t widest = widest_block(s);
    for (; first < end; first += s->width * LANES) {
        int32_t n_strips = (int32_t) vectors_for(end - first);
        s->width = n_strips < widest ? n_strips : widest;
        for (int32_t c = component; c < component + n_components; c++) {
            run_block(s, c, first, end);
        }
    }
    if (s->program->has_counts) {
        collect_counts(s, class);
    }
}

static void
clear_results(sweep *s)
{
    const size_t n_terms = n_term_rows(s) * (size_t) s->chunk->n_patterns;
    const bool fills_all = !s->chunk->term_starts && !s->result->rows;
    if (s->result->posteriors && !fills_all) {
        memset(s->result->posteriors, 0, n_terms * sizeof(double));
    }
    if (s->result->stretches && !fills_all) {
        memset(s->result->stretches, 0, n_terms * sizeof(double));
    }
    for (size_t i = 0; s->result->posteriors && s->result->rows && i < n_terms; i++) {
        s->term_scales[i] = NO_SCALE;
    }
    if (s->program->has_counts) {
        memset(s->result->counts, 0, (size_t) s->mixture->n_classes * N_COUNTS * sizeof(double));
    }
}

/* Counts the strips of the components from `first` on and before `end`. */
static size_t
count_strips_of(const sweep *s, int32_t first, int32_t end)
{
    const int32_t *starts = s->chunk->term_starts;
    size_t n_strips = 0;
    for (int32_t c = first; c < end; c++) {
        n_strips += vectors_for(starts ? starts[c + 1] - starts[c] : s->chunk->n_patterns);
    }
    return n_strips;
}

/* What the threads of one sweep share. */
typedef struct {
    const sweep *whole;
    const mlx_workspace *workspace; /* of the sweep's own thread */
    size_t work;                    /* that this thread has done since it last polled */
    atomic_int next_part;
    atomic_bool is_interrupted;
} team;

static void
prepare_scratch(sweep *s)
{
    memset(s->pending, 0, pending_size(s) * sizeof(vec));
    memset(s->eigen_counts, 0, s->program->has_counts ? N_COUNTS * sizeof(vec) : 0);
    fill_identity(&s->chunk->alphabet, identity_of(s));
}

/* Sums one part into the room that lies `place` parts after the first. */
static void
run_part(sweep *s, team *t, int32_t part, int32_t place, bool polls)
{
    const int32_t first = s->mixture->parts[part], end = s->mixture->parts[part + 1];
    s->sums = t->whole->sums + (size_t) place * sums_size(s);
    s->scales = t->whole->scales + (size_t) place * (size_t) s->n_vectors;
    s->n_listed_strips = count_strips_of(s, 0, first);
    clear_sums(s, part == 0 ? s->chunk->invariant : NULL);
    /* The linear-time kernel does so little with each tip and output that fetching them again for every component would
     * cost more than the arithmetic. So it runs several components on the same strips. */
    const int32_t together = s->linear && !s->chunk->term_starts ? LANES : 1;
    for (int32_t c = first; c < end && !t->is_interrupted; c += together) {
        const int32_t n = c + together < end ? together : end - c;
        if (polls && t->work >= WORK_A_POLL && t->workspace->poll && t->workspace->poll(t->workspace->context) != 0) {
            t->is_interrupted = true;
            return;
        }
        if (polls) {
            t->work = t->work % WORK_A_POLL + count_strips_of(s, c, c + n) * (size_t) s->program->n_ops;
        }
        run_components(s, c, n);
    }
}

static void
take_parts(void *argument, mlx_workspace *workspace)
{
    team *t = argument;
    sweep s = *t->whole;
    if (workspace) {
        const bool is_late = t->next_part >= s.mixture->n_parts;
        if (is_late || mlx_workspace_reserve(workspace, lay_out_scratch(&s, NULL)) != MLX_OK) {
            return;
        }
        lay_out_scratch(&s, workspace->memory);
    }
    const unsigned int mode = mlx_flush_denormals();
    prepare_scratch(&s);
    for (int32_t part; (part = t->next_part++) < s.mixture->n_parts;) {
        run_part(&s, t, part, part, workspace == NULL);
    }
    mlx_restore_denormals(mode);
}

/* One thread adds each part at once, and several add all at the end. Both do the same arithmetic. */
static bool
sum_and_finish(sweep *s, const mlx_workspace *workspace, bool is_shared)
{
    team t = {.whole = s, .workspace = workspace};
    sweep own = *s;
    if (is_shared) {
        /* This comes before denormals are flushed, since a thread that it starts would inherit that for good. */
        workspace->share(workspace->context, take_parts, &t);
    } else {
        prepare_scratch(&own);
    }
    const unsigned int mode = mlx_flush_denormals();
    for (int32_t part = 0; part < s->mixture->n_parts && !t.is_interrupted; part++) {
        const int32_t place = is_shared ? part : part > 0;
        if (!is_shared) {
            run_part(&own, &t, part, place, true);
        }
        if (part > 0) {
            add_part(s, place);
        }
    }
    if (!t.is_interrupted) {
        finish_outputs(s);
    }
    mlx_restore_denormals(mode);
    return !t.is_interrupted;
}

int
KERNEL_NAME(const mlx_program *program, const mlx_mixture *mixture, const mlx_chunk *chunk, mlx_result *result,
            mlx_workspace *workspace)
{
    sweep s = {.program = program, .mixture = mixture, .chunk = chunk, .result = result, .loaded_class = MLX_NONE};
    s.linear = mixture->poisson && !program->needs_all_states;
    s.prefetches = (size_t) program->n_matrices * MATRIX_SIZE * sizeof(real) > CACHE_BYTES;
    const size_t work = count_strips_of(&s, 0, mixture->n_components) * (size_t) program->n_ops;
    const bool is_shared = workspace->share && mixture->n_parts > 1 && work >= WORK_TO_SHARE;
    /* Finding the repeats costs about what they save one component. */
    s.has_repeats = suits_repeats(&s) && count_filled(&s) > 1;
    s.n_sums = is_shared || mixture->n_parts < 2 ? mixture->n_parts : 2;
    int status = mlx_workspace_reserve(workspace, lay_out(&s, NULL));
    if (status != MLX_OK) {
        return status;
    }
    lay_out(&s, workspace->memory);
    clear_results(&s);
    for (int32_t v = 0; (!s.has_repeats || chunk->term_starts) && v < s.n_vectors; v++) {
        load_tips(&s, v * LANES);
    }
    if (s.has_repeats) {
        find_repeats(&s);
    }
    list_lengths(&s);
    return sum_and_finish(&s, workspace, is_shared) ? MLX_OK : MLX_ERR_INTERRUPTED;
}
