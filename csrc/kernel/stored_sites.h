/* Places a store's sites in strips, which have one site in each vector lane, with their classes and rates.
 *
 * Under equal exchangeabilities, sites are sorted by their numbers of distinct residues. Otherwise they are placed so
 * that neighbouring strips share their eigenbases. Each class fills as many pairs of strips as it can. Its other sites
 * take one lane of four strips, then of two, and then of one.
 */
#pragma once

#include "linear.h"
#include "sitewise.h"


#define BASIS_VECTORS (N_MODES * N_STATES)
#define SHARED_VECTORS vectors_for(N_MODES * N_CODES)
#define LOADED_STRIPS_A_TASK 16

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
    size_t *basis_starts; /* of each strip, and then of their end: the place of its eigenbases among an area's, in vectors */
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

/* Gives each strip its sites. */
static void
place_sites(const mlx_store *store, stored *s, const int32_t *order)
{
    for (int32_t v = 0; v < s->n_strips; v++) {
        for (int lane = 0; lane < LANES; lane++) {
            s->strips[v].patterns[lane] = v * LANES + lane < store->n_sites ? order[v * LANES + lane] : MLX_NONE;
        }
    }
}

static void
load_tips(const mlx_store *store, const stored *s, strip *st)
{
    integer *rows = (integer *) (st->tips = rows_of(s, st));
    for (int lane = 0; lane < LANES; lane++) {
        const int32_t site = st->patterns[lane];
        const uint8_t *codes = store->codes + (size_t) site_in(st, lane) * (size_t) store->n_taxa;
        for (size_t taxon = 0; taxon < (size_t) store->n_taxa; taxon++) {
            rows[taxon * LANES + (size_t) lane] = site == MLX_NONE ? MISSING : codes[taxon] % N_CODES;
        }
        if (store->poisson) {
            merge_unseen(&store->alphabet, rows + lane, store->n_taxa, 0);
        }
    }
}

/* The number of a site's own states, rounded up to a number for which loops are unrolled. */
static int32_t
states_of_site(const mlx_store *store, int32_t site)
{
    uint32_t seen = 0;
    for (size_t taxon = 0; taxon < (size_t) store->n_taxa; taxon++) {
        int code = store->codes[(size_t) site * (size_t) store->n_taxa + taxon];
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
    s.basis_starts = take(memory, &used, (n_strips + 1) * sizeof(size_t));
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
        stored *s = store->memory.memory;
        mlx_prefer_large_pages(&store->memory);
        lay_out_store(store, order, n_states, store->memory.memory);
        place_sites(store, s, order);
        for (int32_t v = 0; v < s->n_strips; v++) {
            load_tips(store, s, &s->strips[v]);
        }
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

/* Whether a strip has the same class in each lane as the one before it. */
INLINE bool
shares_bases(const stored *s, int32_t v)
{
    return v > 0 && s->basis_starts[v] == s->basis_starts[v - 1];
}

static void
load_eigenbases(const mlx_store *store, const mlx_site_classes *classes, const strip *st, vec *room)
{
    const bool shared = has_one_class(classes, st);
    const double *bases[LANES];
    for (int lane = 0; lane < LANES; lane++) {
        bases[lane] = classes->bases + (size_t) classes->of_site[site_in(st, lane)] * N_STATES * N_STATES;
    }
    for (size_t m = 0; shared && m < N_MODES; m++) {
        extend_row(&store->alphabet, bases[0] + m * N_STATES, 0, (real *) room + m * N_CODES);
    }
    for (size_t i = 0; !shared && i < BASIS_VECTORS; i++) {
        UNROLL
        for (size_t lane = 0; lane < LANES; lane++) {
            ((real *) room)[i * LANES + lane] = (real) bases[lane][i];
        }
    }
}

static void
load_process(const mlx_site_classes *classes, strip *st, strip_process *process, const vec *room)
{
    const bool shared = has_one_class(classes, st);
    process->bases = shared ? NULL : room;
    process->shared = shared ? (const real *) room : NULL;
    for (int lane = 0; lane < LANES; lane++) {
        const size_t row = (size_t) classes->of_site[site_in(st, lane)] * N_STATES;
        for (size_t i = 0; i < N_STATES; i++) {
            st->profile[i][lane] = (real) classes->profiles[row + i];
        }
        for (size_t m = 0; m < N_MODES; m++) {
            process->eigenvalues[m][lane] = (real) classes->eigenvalues[row + m];
        }
    }
    for (int i = 0; i < N_STATES; i++) {
        process->inverses[i] = inverse_of(st->profile[i]);
    }
}

/* Gives lanes of `depth` strips to the classes, in as many whole strips as they can fill. `left` has each class's number
 * of sites that have no place yet, which are the first of its own. Returns the number of sites that are placed by then. */
static int32_t
fill_lanes(const mlx_by_class *by_class, int32_t *left, int32_t depth, int32_t *order, int32_t n_placed)
{
    int32_t n_lanes = 0;
    for (int32_t k = 0; k < by_class->n_classes; k++) {
        n_lanes += left[k] / depth;
    }
    n_lanes -= depth > 1 ? n_lanes % LANES : 0;
    for (int32_t k = 0, lane = 0; lane < n_lanes; lane++) {
        while (left[k] < depth) {
            k++;
        }
        for (int32_t i = 0; i < depth; i++) {
            order[n_placed + (lane / LANES * depth + i) * LANES + lane % LANES] = by_class->sites[by_class->starts[k] + --left[k]];
        }
    }
    return n_placed + n_lanes * depth;
}

static void
assign_bases(const mlx_site_classes *classes, stored *s)
{
    size_t used = 0;
    for (int32_t v = 0; v < s->n_strips; v++) {
        const strip *st = &s->strips[v];
        bool same = v > 0;
        for (int lane = 0; lane < LANES && same; lane++) {
            same = classes->of_site[site_in(st, lane)] == classes->of_site[site_in(st - 1, lane)];
        }
        s->basis_starts[v] = same ? s->basis_starts[v - 1] : used;
        used += same ? 0 : has_one_class(classes, st) ? SHARED_VECTORS : BASIS_VECTORS;
    }
    s->basis_starts[s->n_strips] = used;
}

static int
place_by_class(const mlx_store *store, stored *s, const mlx_site_classes *classes)
{
    mlx_by_class by_class;
    int status = mlx_by_class_init(&by_class, store->n_sites, classes->of_site, classes->n_classes);
    int32_t *order = malloc(((size_t) store->n_sites + (size_t) classes->n_classes) * sizeof *order), n_placed = 0;
    status = order ? status : MLX_ERR_NO_MEMORY;
    if (status == MLX_OK) {
        int32_t *left = order + store->n_sites;
        for (int32_t k = 0; k < classes->n_classes; k++) {
            const int32_t size = by_class.starts[k + 1] - by_class.starts[k];
            left[k] = size % (2 * LANES);
            memcpy(order + n_placed, by_class.sites + by_class.starts[k] + left[k], (size_t) (size - left[k]) * sizeof *order);
            n_placed += size - left[k];
        }
        for (int32_t depth = 4; depth > 0; depth /= 2) {
            n_placed = fill_lanes(&by_class, left, depth, order, n_placed);
        }
        place_sites(store, s, order);
        assign_bases(classes, s);
    }
    mlx_by_class_free(&by_class);
    free(order);
    return status;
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

typedef struct {
    const mlx_store *store;
    const mlx_site_classes *classes;
    const double *rates;
} loading;

static int
load_strips(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const mlx_store *store = ((const loading *) context)->store;
    const mlx_site_classes *classes = ((const loading *) context)->classes;
    const stored *s = store->memory.memory;
    const mlx_range own_strips = mlx_items_of(task, s->n_strips, LOADED_STRIPS_A_TASK);
    for (int32_t v = own_strips.first; v < own_strips.stop && !store->poisson; v++) {
        load_tips(store, s, &s->strips[v]);
    }
    for (int32_t area = 0; area < classes->n_areas; area++) {
        const size_t first = (size_t) area * (size_t) classes->n_classes * N_STATES;
        mlx_site_classes own = *classes;
        own.profiles += first;
        own.eigenvalues += first;
        own.bases = store->poisson ? NULL : own.bases + first * N_STATES;
        strip *strips = strips_in(s, area);
        strip_process *processes = processes_in(store, s, area);
        for (int32_t v = own_strips.first; v < own_strips.stop; v++) {
            if (!store->poisson) {
                vec *room = (vec *) store->bases.memory + (size_t) area * s->basis_starts[s->n_strips] + s->basis_starts[v];
                if (!shares_bases(s, v)) {
                    load_eigenbases(store, &own, &strips[v], room);
                }
                load_process(&own, &strips[v], &processes[v], room);
            } else if (!(classes->unchanged && classes->unchanged[area])) {
                load_merged(store, &own, &strips[v], processes[v].eigenvalues);
            }
        }
    }
    return MLX_OK;
}

static int
load_store(mlx_store *store, const mlx_site_classes *classes)
{
    stored *s = store->memory.memory;
    int status = store->poisson ? MLX_OK : place_by_class(store, s, classes);
    if (status == MLX_OK && !store->poisson) {
        status = mlx_workspace_reserve(&store->bases, s->basis_starts[s->n_strips] * sizeof(vec) * (size_t) classes->n_areas);
    }
    const int32_t n_ready = store->poisson && classes->unchanged ? s->n_areas - 1 : 0;
    status = status == MLX_OK ? copy_strips(store, s, classes->n_areas, n_ready) : status;
    const int32_t n_tasks = mlx_count_tasks(s->n_strips, LOADED_STRIPS_A_TASK);
    return status == MLX_OK ? mlx_team_run(store->team, n_tasks, load_strips, &(loading){store, classes, NULL}) : status;
}

static int
set_some_rates(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const loading *given = context;
    const stored *s = given->store->memory.memory;
    const mlx_range own_strips = mlx_items_of(task, s->n_strips, 4 * LOADED_STRIPS_A_TASK);
    for (int32_t v = own_strips.first; v < own_strips.stop; v++) {
        for (int lane = 0; lane < LANES; lane++) {
            int32_t site = s->strips[v].patterns[lane];
            s->processes[v].rates[lane] = site == MLX_NONE ? 0 : (real) given->rates[site];
        }
        for (int32_t area = 1; area < s->n_areas && !given->store->poisson; area++) {
            processes_in(given->store, s, area)[v].rates = s->processes[v].rates;
        }
    }
    return MLX_OK;
}

static void
set_store_rates(mlx_store *store, const double *rates)
{
    const int32_t n_strips = ((const stored *) store->memory.memory)->n_strips;
    mlx_team_run(store->team, mlx_count_tasks(n_strips, 4 * LOADED_STRIPS_A_TASK), set_some_rates, &(loading){store, NULL, rates});
}
