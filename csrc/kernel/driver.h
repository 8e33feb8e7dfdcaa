/* Runs a program on a chunk of patterns, one component and a few strips at a time, so that partial likelihoods exist
 * for those strips only and stay in cache. A strip is one vector of patterns under one component. */
#pragma once

#include "dense.h"
#include "linear.h"
#include "sitewise.h"

/* A sweep polls for interruption after this many operations on a strip: a few tenths of a second in the dense
 * kernel. */
#define WORK_A_POLL (1 << 20)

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
            continue;
        }
        for (int lane = 0; lane < LANES; lane++) {
            tips[taxon][lane] = first + lane < n_patterns ? codes[first + lane] : MLX_MISSING;
        }
    }
    for (int lane = 0; s->linear && lane < LANES; lane++) {
        s->n_states[first + lane] = recode((integer *) tips + lane, n_taxa);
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
    st->sums = s->outputs + first / LANES;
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

static void
run_block(sweep *s, int32_t component, int32_t first, int32_t end)
{
    for (int w = 0; w < s->width; w++, first += LANES) {
        strip *st = &s->strips[w];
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
    } else {
        run_dense(s);
    }
    for (int w = 0; w < s->width; w++) {
        if (s->chunk->term_starts) {
            scatter_outputs(s, &s->strips[w]);
        }
        if (s->result->posteriors) {
            store_terms(s, &s->strips[w], component);
        }
    }
}

static void
collect_counts(sweep *s, int32_t class)
{
    double *counts = s->result->counts + (size_t) class * MLX_COUNTS;
    for (int i = 0; i < MLX_COUNTS; i++) {
        counts[i] += sum_lanes(s->eigen_counts[i]);
        s->eigen_counts[i] = splat(0);
    }
}

/* Runs the program for some components. There may be several only if they cover the same patterns, and if there is room
 * to keep the branches of all of them. */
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
    size_t n_terms = (size_t) s->mixture->n_components * (size_t) s->chunk->n_patterns;
    if (s->result->posteriors && s->chunk->term_starts) {
        memset(s->result->posteriors, 0, n_terms * sizeof(double));
    }
    if (s->result->stretches && s->chunk->term_starts) {
        memset(s->result->stretches, 0, n_terms * sizeof(double));
    }
    if (s->program->has_counts) {
        memset(s->result->counts, 0, (size_t) s->mixture->n_classes * MLX_COUNTS * sizeof(double));
        memset(s->eigen_counts, 0, MLX_COUNTS * sizeof(vec));
    }
}

static int64_t
work_of(const sweep *s, int32_t component, int32_t n_components)
{
    const int32_t *starts = s->chunk->term_starts;
    size_t n_strips = starts ? vectors_for(starts[component + 1] - starts[component]) : (size_t) s->n_vectors;
    return (int64_t) n_strips * n_components * s->program->n_ops;
}

int
KERNEL_NAME(const mlx_program *program, const mlx_mixture *mixture, const mlx_chunk *chunk, mlx_result *result,
            mlx_workspace *workspace)
{
    sweep s = {.program = program, .mixture = mixture, .chunk = chunk, .result = result, .loaded_class = MLX_NONE};
    s.linear = mixture->poisson && !program->needs_all_states;
    s.prefetches = (size_t) program->n_matrices * MATRIX_SIZE * sizeof(real) > CACHE_BYTES;
    int status = mlx_workspace_reserve(workspace, lay_out(&s, NULL));
    if (status != MLX_OK) {
        return status;
    }
    lay_out(&s, workspace->memory);
    clear_results(&s);
    clear_outputs(&s);
    for (int32_t v = 0; v < s.n_vectors; v++) {
        load_tips(&s, v * LANES);
    }
    list_lengths(&s);
    fill_identity(identity_of(&s));
    /* The linear-time kernel does so little with each tip and output that fetching them again for every component would
     * cost more than the arithmetic. So it runs several components on the same strips. */
    const int32_t together = s.linear && !chunk->term_starts ? LANES : 1;
    int64_t work = 0;
    for (int32_t c = 0; c < mixture->n_components; c += together) {
        if (work >= WORK_A_POLL && workspace->poll && workspace->poll(workspace->context) != 0) {
            return MLX_ERR_INTERRUPTED;
        }
        int32_t n = c + together < mixture->n_components ? together : mixture->n_components - c;
        work = work % WORK_A_POLL + work_of(&s, c, n);
        run_components(&s, c, n);
    }
    finish_outputs(&s);
    return MLX_OK;
}
