/* Places a store's sites in strips, which have one site in each vector lane, with their classes and rates.
 *
 * Under equal exchangeabilities, sites are sorted by their numbers of distinct residues. Otherwise each class fills as
 * many whole strips as it can, so that each of those needs a single eigenbasis, and the sites that are left over come
 * last.
 */
#pragma once

#include "linear.h"
#include "sitewise.h"

#include <stdlib.h>

#define BASIS_VECTORS (N_MODES * N_STATES)
#define SHARED_VECTORS vectors_for(N_MODES * N_CODES)

/* What a strip needs beyond its profile. */
typedef struct {
    vec rates;
    vec eigenvalues[N_MODES], inverses[N_STATES];
    const vec *bases;
    const real *shared;
} strip_process;

/* The strips that go through a program together. */
typedef struct {
    int32_t first, width, n_states;
    vec *slots;
} block;

/* The start of a store's memory. A strip's `patterns` are its sites, and MLX_NONE in unused lanes. */
typedef struct {
    real identity[MATRIX_SIZE];
    int32_t n_strips, n_blocks, n_areas;
    size_t n_rows;
    strip *strips;
    strip_process *processes;
    strip *area_strips; /* [area - 1][strip], like area_processes */
    strip_process *area_processes;
    block *blocks;
    ivec *tips; /* [strip][row]: as in a sweep, and then the states drawn for each node */
} stored;

INLINE ivec *
rows_of(const stored *s, const strip *st)
{
    return s->tips + (size_t) (st - s->strips) * s->n_rows;
}

INLINE strip *
strips_in(const stored *s, int32_t area)
{
    return area == 0 ? s->strips : s->area_strips + (size_t) (area - 1) * (size_t) s->n_strips;
}

/* Equal exchangeabilities have the same eigenvalue in all areas. */
INLINE strip_process *
processes_in(const mlx_store *store, const stored *s, int32_t area)
{
    return area == 0 || store->poisson ? s->processes : s->area_processes + (size_t) (area - 1) * (size_t) s->n_strips;
}

/* The site that an unused lane borrows its class from. */
INLINE int32_t
site_in(const strip *st, int lane)
{
    return st->patterns[st->patterns[lane] == MLX_NONE ? 0 : lane];
}

static void
place_sites(const mlx_store *store, stored *s, const int32_t *order)
{
    for (int32_t v = 0; v < s->n_strips; v++) {
        strip *st = &s->strips[v];
        integer *rows = (integer *) rows_of(s, st);
        st->tips = rows_of(s, st);
        for (int lane = 0; lane < LANES; lane++) {
            int32_t site = st->patterns[lane] = v * LANES + lane < store->n_sites ? order[v * LANES + lane] : MLX_NONE;
            for (size_t taxon = 0; taxon < (size_t) store->n_taxa; taxon++) {
                size_t cell = taxon * (size_t) store->n_sites + (size_t) site;
                rows[taxon * LANES + (size_t) lane] = site == MLX_NONE ? MISSING : store->codes[cell] % N_CODES;
            }
            if (store->poisson) {
                merge_unseen(&store->alphabet, rows + lane, store->n_taxa, 0);
            }
        }
    }
}

/* The number of a site's own states, rounded up to a number for which loops are unrolled. */
static int32_t
states_of_site(const mlx_store *store, int32_t site)
{
    uint32_t seen = 0;
    for (size_t taxon = 0; taxon < (size_t) store->n_taxa; taxon++) {
        int code = store->codes[taxon * (size_t) store->n_sites + (size_t) site];
        seen |= code == MLX_MISSING ? 0 : mlx_code_states(&store->alphabet, code);
    }
#define RETURN_IF_ENOUGH(k)                                                                                          \
    if (store->poisson && __builtin_popcount(seen) < k) {                                                            \
        return k;                                                                                                    \
    }
    EACH_STATE_COUNT(RETURN_IF_ENOUGH)
#undef RETURN_IF_ENOUGH
    return N_STATES;
}

static size_t
lay_out_store(const mlx_store *store, const int32_t *order, const int32_t *n_states, char *memory)
{
    size_t used = 0;
    stored *start = take(memory, &used, sizeof(stored));
    stored s = {.n_strips = (int32_t) vectors_for(store->n_sites)};
    const size_t n_strips = (size_t) s.n_strips;
    s.n_rows = (size_t) MLX_DRAWN(store->n_taxa, 2 * store->n_taxa - 2 + store->most_points);
    s.strips = take(memory, &used, n_strips * sizeof(strip));
    s.processes = take(memory, &used, n_strips * sizeof(strip_process));
    s.blocks = take(memory, &used, n_strips * sizeof(block));
    s.tips = take(memory, &used, n_strips * s.n_rows * sizeof(ivec));
    for (int32_t v = 0; v < s.n_strips; s.n_blocks++) {
        block b = {.first = v};
        for (; v < s.n_strips && b.width < (store->poisson ? MAX_WIDTH : 1); v++, b.width++) {
            int32_t most = n_states[order[(v + 1) * LANES < store->n_sites ? (v + 1) * LANES - 1 : store->n_sites - 1]];
            if (b.width > 0 && most > b.n_states) {
                break;
            }
            b.n_states = most;
        }
        b.slots = take(memory, &used, (size_t) store->n_slots * (size_t) (b.width * (b.n_states + 1)) * sizeof(vec));
        if (memory) {
            s.blocks[s.n_blocks] = b;
        }
    }
    if (memory) {
        fill_identity(&store->alphabet, s.identity);
        *start = s;
    }
    return used;
}

static int
init_store(mlx_store *store)
{
    int32_t *order = calloc(2 * (size_t) store->n_sites, sizeof *order), n_placed = 0;
    if (order == NULL) {
        return MLX_ERR_NO_MEMORY;
    }
    int32_t *n_states = order + store->n_sites;
    for (int32_t site = 0; site < store->n_sites; site++) {
        n_states[site] = states_of_site(store, site);
    }
    for (int32_t k = 0; k <= N_STATES; k++) {
        for (int32_t site = 0; site < store->n_sites; site++) {
            if (n_states[site] == k) {
                order[n_placed++] = site;
            }
        }
    }
    int status = mlx_workspace_reserve(&store->memory, lay_out_store(store, order, n_states, NULL));
    if (status == MLX_OK) {
        lay_out_store(store, order, n_states, store->memory.memory);
        place_sites(store, store->memory.memory, order);
    }
    free(order);
    return status;
}

static void
load_merged(const mlx_store *store, const mlx_site_classes *classes, strip *st, vec *eigenvalue)
{
    const ivec *residues = st->tips + store->n_taxa;
    memset(st->profile, 0, sizeof st->profile);
    for (int lane = 0; lane < LANES; lane++) {
        const size_t row = (size_t) classes->of_site[site_in(st, lane)] * N_STATES;
        double unseen = 1;
        for (int i = 0; i < N_STATES && residues[i][lane] != SPARE; i++) {
            int residue = residues[i][lane];
            double frequency = residue == MERGED ? fmax(unseen, 0) : classes->profiles[row + (size_t) residue];
            st->profile[i][lane] = (real) frequency;
            unseen -= frequency;
        }
        (*eigenvalue)[lane] = (real) classes->eigenvalues[row];
    }
}

static bool
has_one_class(const mlx_site_classes *classes, const strip *st)
{
    bool same = true;
    for (int lane = 1; lane < LANES; lane++) {
        same &= classes->of_site[site_in(st, lane)] == classes->of_site[site_in(st, 0)];
    }
    return same;
}

/* Loads a strip's eigenbases into `room`, and returns the number of vectors that they take. */
static size_t
load_eigenbases(const mlx_store *store, const mlx_site_classes *classes, strip *st, strip_process *process, vec *room)
{
    const bool shared = has_one_class(classes, st);
    process->bases = shared ? NULL : room;
    process->shared = shared ? (const real *) room : NULL;
    for (int lane = 0; lane < LANES; lane++) {
        const size_t row = (size_t) classes->of_site[site_in(st, lane)] * N_STATES;
        const double *basis = classes->bases + row * N_STATES;
        for (size_t i = 0; i < N_STATES; i++) {
            st->profile[i][lane] = (real) classes->profiles[row + i];
        }
        for (size_t m = 0; m < N_MODES; m++) {
            process->eigenvalues[m][lane] = (real) classes->eigenvalues[row + m];
            if (shared && lane == 0) {
                extend_row(&store->alphabet, basis + m * N_STATES, 0, (real *) room + m * N_CODES);
            }
        }
        for (size_t i = 0; !shared && i < BASIS_VECTORS; i++) {
            ((real *) room)[i * LANES + (size_t) lane] = (real) basis[i];
        }
    }
    for (int i = 0; i < N_STATES; i++) {
        process->inverses[i] = inverse_of(st->profile[i]);
    }
    return shared ? SHARED_VECTORS : BASIS_VECTORS;
}

static int
place_by_class(const mlx_store *store, stored *s, const mlx_site_classes *classes)
{
    const size_t n_classes = (size_t) classes->n_classes;
    int32_t *order = calloc((size_t) store->n_sites + 3 * n_classes, sizeof *order), n_placed = 0;
    if (order == NULL) {
        return MLX_ERR_NO_MEMORY;
    }
    int32_t *sizes = order + store->n_sites, *whole = sizes + n_classes, *left_over = whole + n_classes;
    for (int32_t site = 0; site < store->n_sites; site++) {
        sizes[classes->of_site[site]]++;
    }
    for (size_t k = 0; k < n_classes; n_placed += sizes[k++] / LANES * LANES) {
        whole[k] = n_placed;
    }
    for (size_t k = 0; k < n_classes; k++) {
        left_over[k] = n_placed;
        n_placed += sizes[k] % LANES;
        sizes[k] -= sizes[k] % LANES;
    }
    for (int32_t site = 0; site < store->n_sites; site++) {
        int32_t k = classes->of_site[site];
        order[sizes[k]-- > 0 ? whole[k]++ : left_over[k]++] = site;
    }
    place_sites(store, s, order);
    free(order);
    return MLX_OK;
}

static int
copy_strips(mlx_store *store, stored *s, int32_t n_areas, int32_t n_ready)
{
    const size_t n = (size_t) (n_areas - 1) * (size_t) s->n_strips, most = (size_t) store->most_points * (size_t) s->n_strips;
    int status = mlx_workspace_reserve(&store->areas, most * (sizeof(strip) + !store->poisson * sizeof(strip_process)));
    s->n_areas = status == MLX_OK ? n_areas : 1;
    s->area_strips = store->areas.memory;
    s->area_processes = n > 0 && status == MLX_OK ? (strip_process *) (s->area_strips + n) : NULL;
    for (size_t i = (size_t) n_ready * (size_t) s->n_strips; i < n && status == MLX_OK; i++) {
        const strip *original = &s->strips[i % (size_t) s->n_strips];
        s->area_strips[i].tips = original->tips;
        memcpy(s->area_strips[i].patterns, original->patterns, sizeof original->patterns);
    }
    return status;
}

static int
load_store(mlx_store *store, const mlx_site_classes *classes)
{
    stored *s = store->memory.memory;
    size_t size = 0;
    int status = store->poisson ? MLX_OK : place_by_class(store, s, classes);
    for (int32_t v = 0; v < s->n_strips && !store->poisson; v++) {
        take(NULL, &size, (has_one_class(classes, &s->strips[v]) ? SHARED_VECTORS : BASIS_VECTORS) * sizeof(vec));
    }
    status = status == MLX_OK ? mlx_workspace_reserve(&store->bases, size * (size_t) classes->n_areas) : status;
    const uint8_t *unchanged = store->poisson ? classes->unchanged : NULL;
    status = status == MLX_OK ? copy_strips(store, s, classes->n_areas, unchanged ? s->n_areas - 1 : 0) : status;
    vec *room = store->bases.memory;
    for (int32_t area = 0; area < classes->n_areas && status == MLX_OK; area++) {
        const size_t first = (size_t) area * (size_t) classes->n_classes * N_STATES;
        mlx_site_classes own = *classes;
        own.profiles += first;
        own.eigenvalues += first;
        own.bases = store->poisson ? NULL : own.bases + first * N_STATES;
        strip *strips = strips_in(s, area);
        strip_process *processes = processes_in(store, s, area);
        for (int32_t v = 0; v < s->n_strips && !(unchanged && unchanged[area]); v++) {
            if (store->poisson) {
                load_merged(store, &own, &strips[v], processes[v].eigenvalues);
            } else {
                room += load_eigenbases(store, &own, &strips[v], &processes[v], room);
            }
        }
    }
    return status;
}

static void
set_store_rates(mlx_store *store, const double *rates)
{
    const stored *s = store->memory.memory;
    for (int32_t v = 0; v < s->n_strips; v++) {
        for (int lane = 0; lane < LANES; lane++) {
            int32_t site = s->strips[v].patterns[lane];
            s->processes[v].rates[lane] = site == MLX_NONE ? 0 : (real) rates[site];
        }
        for (int32_t area = 1; area < s->n_areas && !store->poisson; area++) {
            processes_in(store, s, area)[v].rates = s->processes[v].rates;
        }
    }
}
