#include "history.h"

#include "../store.h"
#include "path.h"

#include <stdlib.h>
#include <string.h>

/* With so many events expected, a branch has one. */
#define SATURATED 60.0

/* Each after all that lie below it. The root is the neighbour of tip 0. */
typedef struct {
    int32_t child, parent;
    double length;
} branch;

enum { HAS_DATA = 1, REACHES_TIP = 2 };

typedef struct {
    const mlx_history_input *input;
    const mlx_history *history;
    int32_t n_branches;
    branch *branches;
    uint8_t *flags, *residues; /* of each node */
    mlx_paths paths;
    mlx_random random;
} mapper;

static void
list_branches(mapper *m)
{
    const mlx_tree *tree = m->input->tree;
    for (int32_t i = 0; i < m->n_branches; i++) {
        int32_t arc = tree->order[i] ^ (i == m->n_branches - 1);
        m->branches[i] = (branch){mlx_tree_source(tree, arc), tree->ends[arc], m->input->lengths[arc / 2]};
    }
}

/* Returns the site's states. */
static const uint8_t *
start_site(mapper *m, size_t site)
{
    const uint8_t *states = m->input->states + site * (size_t) (m->n_branches + 1);
    memset(m->flags, 0, (size_t) m->n_branches + 1);
    for (int32_t tip = 0; tip < m->input->tree->n_tips; tip++) {
        m->flags[tip] = states[tip] < MLX_STATES ? HAS_DATA | REACHES_TIP : 0;
    }
    return states;
}

/* The inverse of the sum of mean^n / n! over n from one on. */
static int32_t
events_at(double mean, double point)
{
    int32_t n = 1;
    for (double term = mean; point > term && term > 0; term *= mean / ++n) {
        point -= term;
    }
    return n;
}

static int32_t
draw_poisson(mlx_random *random, double mean)
{
    int32_t n = 0;
    for (; mean > 0; mean -= SATURATED) {
        double part = fmin(mean, SATURATED), point = mlx_uniform(random) * exp(part) - 1;
        n += point > 0 ? events_at(part, point) : 0;
    }
    return n;
}

/* No event has the weight one if the ends are equal, and n events have frequency x mean^n / n!. */
static int32_t
draw_poisson_events(mlx_random *random, double mean, bool equal, double frequency)
{
    const double uniform = mlx_uniform(random);
    if (equal && mean < 1 && uniform * (1 + frequency * mean * (1 + mean)) < 1) {
        return 0;
    }
    if (mean > SATURATED) {
        return draw_poisson(random, mean);
    }
    double point = equal ? (uniform * (1 + frequency * expm1(mean)) - 1) / frequency : uniform * expm1(mean);
    return point > 0 || !equal ? events_at(mean, point) : 0;
}

static void
merge_unseen(const double *profile, uint32_t shown, double frequencies[MLX_STATES + 1])
{
    frequencies[MLX_UNSEEN] = 0;
    for (int a = 0; a < MLX_STATES; a++) {
        frequencies[a] = profile[a];
        frequencies[MLX_UNSEEN] += shown >> a & 1 ? 0 : profile[a];
    }
}

static void
map_draws(mapper *m, size_t site, const double *profile)
{
    const uint8_t *states = start_site(m, site);
    double frequencies[MLX_STATES + 1], counts[MLX_STATES + 1] = {0}, time = 0, rate = m->input->rates[site];
    merge_unseen(profile, m->input->shown[site], frequencies);
    int64_t events = 0;
    for (const branch *b = m->branches; b < m->branches + m->n_branches; b++) {
        const int flags = m->flags[b->child], state = states[b->child];
        if (flags) {
            int32_t n = draw_poisson_events(&m->random, rate * b->length, state == states[b->parent], frequencies[state]);
            counts[state] += n > 0 && flags & REACHES_TIP;
            m->flags[b->parent] |= (uint8_t) (n > 0 ? HAS_DATA : flags);
            events += n;
            time += b->length;
        }
    }
    const int32_t root = m->branches[m->n_branches - 1].parent;
    counts[states[root]] += (m->flags[root] & REACHES_TIP) != 0;
    memcpy(m->history->counts + site * MLX_STATES, counts, MLX_STATES * sizeof *counts);
    for (size_t a = 0; a < MLX_STATES; a++) {
        m->history->waits[site * MLX_STATES + a] = time;
    }
    m->history->events[site] = (double) events;
}

/* Among those that are not `excluded`, whose frequencies have this total. */
static uint8_t
draw_residue(mlx_random *random, const double *profile, uint32_t excluded, double total)
{
    double point = total * mlx_uniform(random);
    uint8_t residue = 0;
    for (uint8_t a = 0; a < MLX_STATES && point > 0; a++) {
        if (!(excluded >> a & 1)) {
            point -= profile[residue = a];
        }
    }
    return residue;
}

static void
map_changes(mapper *m, size_t site, const double *profile)
{
    const uint8_t *states = start_site(m, site);
    const uint32_t shown = m->input->shown[site];
    const int32_t root = m->branches[m->n_branches - 1].parent;
    double frequencies[MLX_STATES + 1], stays[MLX_STATES] = {0}, time = 0, events = 0;
    double *counts = m->history->counts + site * MLX_STATES;
    merge_unseen(profile, shown, frequencies);
    for (const branch *b = m->branches; b < m->branches + m->n_branches; b++) {
        m->flags[b->parent] |= m->flags[b->child];
    }
    const double unseen = frequencies[MLX_UNSEEN];
    m->residues[root] = states[root] == MLX_UNSEEN ? draw_residue(&m->random, profile, shown, unseen) : states[root];
    counts[m->residues[root]] += m->flags[root] != 0;
    for (const branch *b = m->branches + m->n_branches; b-- > m->branches;) {
        if (!m->flags[b->child]) {
            continue;
        }
        const uint8_t end = states[b->child];
        const double mean = m->input->rates[site] * b->length;
        uint8_t residue = m->residues[b->parent];
        double left = b->length;
        for (int32_t n = draw_poisson_events(&m->random, mean, end == states[b->parent], frequencies[end]); n > 0; n--) {
            uint8_t next = n > 1 ? draw_residue(&m->random, profile, 0, 1) : end;
            next = next == MLX_UNSEEN ? draw_residue(&m->random, profile, shown, unseen) : next;
            const double after = left * (n > 1 ? pow(mlx_uniform(&m->random), 1.0 / n) : mlx_uniform(&m->random));
            stays[residue] += left - after;
            counts[next] += next != residue;
            events += next != residue;
            residue = next;
            left = after;
        }
        stays[m->residues[b->child] = residue] += left;
        time += b->length;
    }
    for (size_t a = 0; a < MLX_STATES; a++) {
        m->history->waits[site * MLX_STATES + a] = fmax(time - stays[a], 0);
    }
    m->history->events[site] = events;
}

static void
add_path(const mapper *m, size_t site, int32_t n_stays, double length)
{
    const mlx_stay *stays = m->paths.stays;
    for (int32_t i = 0; i < n_stays; i++) {
        m->history->waits[site * MLX_STATES + (size_t) stays[i].state] += stays[i].share * length;
        if (i > 0) {
            m->history->counts[site * MLX_STATES + (size_t) stays[i].state]++;
            m->history->pairs[stays[i - 1].state * MLX_STATES + stays[i].state]++;
        }
    }
    m->history->events[site] += n_stays - 1;
}

static int
map_substitutions(mapper *m, size_t site)
{
    const uint8_t *states = start_site(m, site);
    for (const branch *b = m->branches; b < m->branches + m->n_branches; b++) {
        if (!m->flags[b->child]) {
            continue;
        }
        m->flags[b->parent] = HAS_DATA;
        const int32_t start = states[b->parent], end = states[b->child];
        const double time = m->input->rates[site] * b->length, first = mlx_uniform(&m->random);
        if (start == end && first < 1 - m->paths.leaving[start] * time) {
            m->history->waits[site * MLX_STATES + (size_t) start] += b->length;
            continue;
        }
        int32_t n_stays = mlx_path_draw(&m->paths, start, end, time, first, &m->random);
        if (n_stays < 0) {
            return n_stays;
        }
        add_path(m, site, n_stays, b->length);
    }
    const int32_t root = m->branches[m->n_branches - 1].parent;
    m->history->counts[site * MLX_STATES + states[root]] += m->flags[root] != 0;
    return MLX_OK;
}

static int
map_sites(mapper *m)
{
    const mlx_history_input *input = m->input;
    int status = MLX_OK;
    for (int32_t i = 0; i < input->n_sites && status == MLX_OK; i++) {
        const size_t site = (size_t) input->order[i], class = (size_t) input->classes[site];
        const double *profile = input->profiles + class * MLX_STATES;
        if (input->matrices == NULL) {
            (input->conserved && input->conserved[site] ? map_changes : map_draws)(m, site, profile);
            continue;
        }
        if (i == 0 || input->classes[input->order[i - 1]] != input->classes[site]) {
            size_t matrix = input->share_matrix ? 0 : class;
            mlx_paths_load(&m->paths, input->matrices + matrix * MLX_STATES * MLX_STATES, profile);
        }
        status = map_substitutions(m, site);
    }
    return status;
}

int
mlx_history_draw(const mlx_history_input *input, uint64_t seed, const mlx_history *history)
{
    mapper m = {.input = input, .history = history, .n_branches = input->tree->n_arcs / 2};
    m.random = mlx_random_from(seed);
    m.branches = malloc((size_t) m.n_branches * sizeof *m.branches);
    m.flags = malloc(2 * ((size_t) m.n_branches + 1));
    int status = MLX_ERR_NO_MEMORY;
    if (m.branches && m.flags) {
        m.residues = m.flags + m.n_branches + 1;
        list_branches(&m);
        status = map_sites(&m);
    }
    mlx_paths_free(&m.paths);
    free(m.branches);
    free(m.flags);
    return status;
}
