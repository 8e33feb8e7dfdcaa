#include "history.h"

#include "poisson.h"

#include <stdlib.h>
#include <string.h>

enum { HAS_DATA = 1, REACHES_TIP = 2 };

typedef struct {
    const mlx_history_input *input;
    const mlx_history_statistics *statistics;
    int32_t n_branches;
    const mlx_segment *branches;
    uint8_t *flags, *residues; /* of each node */
    mlx_paths *paths;          /* of each area */
    mlx_random random;
} mapper;

/* Returns the site's states. */
static const uint8_t *
start_site(mapper *m, size_t site)
{
    const uint8_t *states = m->input->states + site * (size_t) (m->n_branches + 1);
    memset(m->flags, 0, (size_t) m->n_branches + 1);
    for (int32_t tip = 0; tip < m->input->n_tips; tip++) {
        m->flags[tip] = states[tip] < MLX_STATES ? HAS_DATA | REACHES_TIP : 0;
    }
    return states;
}

static void
count(const mapper *m, size_t site, int32_t area, int state)
{
    const size_t n_states = (size_t) m->input->n_states;
    m->statistics->counts[site * n_states + (size_t) state]++;
    m->statistics->area_counts[(size_t) area * n_states + (size_t) state]++;
    m->statistics->area_sizes[site * (size_t) m->input->n_areas + (size_t) area]++;
}

/* Lists a draw on a segment, at the time of the last of its n events. */
static bool
list_draw(mapper *m, size_t site, const mlx_segment *b, int32_t n, int state)
{
    const int32_t cell = (int32_t) site * m->n_branches + (int32_t) (b - m->branches);
    const double uniform = mlx_uniform(&m->random), fraction = n > 1 ? pow(uniform, 1.0 / n) : uniform;
    return mlx_add_event(m->statistics->draws, (mlx_event){fraction, cell, (uint8_t) state, (uint8_t) state});
}

static int
map_draws(mapper *m, size_t site)
{
    const size_t n_states = (size_t) m->input->n_states;
    const uint8_t *states = start_site(m, site);
    double time = 0, rate = m->input->rates[site];
    int64_t events = 0;
    for (const mlx_segment *b = m->branches; b < m->branches + m->n_branches; b++) {
        const int flags = m->flags[b->child], state = states[b->child];
        if (flags) {
            const double frequency = frequency_of(profile_in(m->input, b->area, site), m->input->shown[site], state);
            int32_t n = draw_poisson_events(&m->random, rate * b->length, state == states[b->parent], frequency);
            if (n > 0 && flags & REACHES_TIP && state < MLX_UNSEEN) {
                count(m, site, b->area, state);
                if (m->statistics->draws && !list_draw(m, site, b, n, state)) {
                    return MLX_ERR_NO_MEMORY;
                }
            }
            m->flags[b->parent] |= (uint8_t) (n > 0 ? HAS_DATA : flags);
            events += n;
            time += b->length;
        }
    }
    const int32_t root = m->branches[m->n_branches - 1].parent;
    if (m->flags[root] & REACHES_TIP && states[root] < MLX_UNSEEN) {
        count(m, site, 0, states[root]);
    }
    for (size_t a = 0; a < n_states; a++) {
        m->statistics->waits[site * n_states + a] = time;
    }
    m->statistics->events[site] = (double) events;
    return MLX_OK;
}

/* Draws the real substitutions of a conserved site under equal exchangeabilities. The tree must have a single area. */
static void
map_changes(mapper *m, size_t site)
{
    const size_t n_states = (size_t) m->input->n_states;
    const frequencies profile = profile_in(m->input, 0, site);
    const uint8_t *states = start_site(m, site);
    const uint32_t shown = m->input->shown[site];
    const int32_t root = m->branches[m->n_branches - 1].parent;
    double sojourns[MLX_STATES] = {0}, time = 0, events = 0;
    double *counts = m->statistics->counts + site * n_states;
    for (const mlx_segment *b = m->branches; b < m->branches + m->n_branches; b++) {
        m->flags[b->parent] |= m->flags[b->child];
    }
    m->residues[root] = resolve_state(&m->random, profile, shown, states[root]);
    counts[m->residues[root]] += m->flags[root] != 0;
    for (const mlx_segment *b = m->branches + m->n_branches; b-- > m->branches;) {
        if (!m->flags[b->child]) {
            continue;
        }
        const uint8_t end = states[b->child];
        const double mean = m->input->rates[site] * b->length, frequency = frequency_of(profile, shown, end);
        uint8_t residue = m->residues[b->parent];
        double left = b->length;
        for (int32_t n = draw_poisson_events(&m->random, mean, end == states[b->parent], frequency); n > 0; n--) {
            const uint8_t next = n > 1 ? draw_residue(&m->random, profile, 0, 1) : resolve_state(&m->random, profile, shown, end);
            const double after = left * (n > 1 ? pow(mlx_uniform(&m->random), 1.0 / n) : mlx_uniform(&m->random));
            sojourns[residue] += left - after;
            counts[next] += next != residue;
            events += next != residue;
            residue = next;
            left = after;
        }
        sojourns[m->residues[b->child] = residue] += left;
        time += b->length;
    }
    for (size_t a = 0; a < n_states; a++) {
        m->statistics->waits[site * n_states + a] = fmax(time - sojourns[a], 0);
    }
    m->statistics->events[site] = events;
}

static void
add_path(const mapper *m, size_t site, const mlx_segment *b, int32_t n_sojourns, double *waits)
{
    const int n_states = m->input->n_states;
    const mlx_sojourn *sojourns = m->paths[b->area].sojourns;
    for (int32_t i = 0; i < n_sojourns; i++) {
        waits[sojourns[i].state] += sojourns[i].share * b->length;
        if (i > 0) {
            count(m, site, b->area, sojourns[i].state);
            m->statistics->pairs[sojourns[i - 1].state * n_states + sojourns[i].state]++;
        }
    }
    m->statistics->events[site] += n_sojourns - 1;
}

static int
map_substitutions(mapper *m, size_t site)
{
    const size_t n_states = (size_t) m->input->n_states;
    const uint8_t *states = start_site(m, site);
    for (const mlx_segment *b = m->branches; b < m->branches + m->n_branches; b++) {
        if (!m->flags[b->child]) {
            continue;
        }
        m->flags[b->parent] = HAS_DATA;
        const int32_t start = states[b->parent], end = states[b->child];
        const double time = m->input->rates[site] * b->length, first = mlx_uniform(&m->random);
        double *waits = m->statistics->waits + (site * (size_t) m->input->n_areas + (size_t) b->area) * n_states;
        if (start == end && first < 1 - m->paths[b->area].leaving[start] * time) {
            waits[start] += b->length;
            continue;
        }
        int32_t n_sojourns = mlx_path_draw(&m->paths[b->area], start, end, time, first, &m->random);
        if (n_sojourns < 0) {
            return n_sojourns;
        }
        add_path(m, site, b, n_sojourns, waits);
    }
    const int32_t root = m->branches[m->n_branches - 1].parent;
    if (m->flags[root]) {
        count(m, site, 0, states[root]);
    }
    return MLX_OK;
}

typedef struct {
    const mlx_history_input *input;
    const mlx_history_statistics *statistics;
    mlx_history_parts parts;
} all_statistics;

static void
clear_site(const mapper *m, size_t site)
{
    const size_t n_states = (size_t) m->input->n_states, n_areas = (size_t) m->input->n_areas;
    const size_t n_waits = n_states * (m->input->matrices ? n_areas : 1);
    memset(m->statistics->counts + site * n_states, 0, n_states * sizeof(double));
    memset(m->statistics->waits + site * n_waits, 0, n_waits * sizeof(double));
    memset(m->statistics->area_sizes + site * n_areas, 0, n_areas * sizeof(double));
    m->statistics->events[site] = 0;
}

static int
draw_some_statistics(void *context, mlx_history_task *task)
{
    const all_statistics *all = context;
    const mlx_history_input *input = all->input;
    mlx_history_statistics own = *all->statistics;
    mlx_events draws = {0};
    own.pairs = all->parts.totals + (size_t) task->thread * all->parts.stride;
    own.area_counts = own.pairs + input->n_states * input->n_states;
    own.draws = own.draws ? &draws : NULL;
    mapper m = {input, &own, input->n_segments, input->segments, .paths = task->paths, .random = task->random};
    m.flags = malloc(2 * ((size_t) m.n_branches + 1));
    int status = m.flags ? MLX_OK : MLX_ERR_NO_MEMORY;
    m.residues = m.flags ? m.flags + m.n_branches + 1 : NULL;
    for (int32_t i = 0; i < task->n_sites && status == MLX_OK; i++) {
        const size_t site = mlx_enter_site(input, task, i);
        clear_site(&m, site);
        if (input->matrices) {
            status = map_substitutions(&m, site);
        } else if (input->conserved && input->conserved[site]) {
            map_changes(&m, site);
        } else {
            status = map_draws(&m, site);
        }
    }
    free(m.flags);
    all->parts.events[task->number] = draws;
    return status;
}

int
mlx_statistics_draw(const mlx_history_input *input, uint64_t seed, const mlx_history_statistics *statistics)
{
    const size_t n_states = (size_t) input->n_states, n_pairs = n_states * n_states, n_counts = (size_t) input->n_areas * n_states;
    all_statistics all = {.input = input, .statistics = statistics};
    int status = mlx_collect(input, &all.parts, n_pairs + n_counts);
    status = status == MLX_OK ? mlx_map_sites(input, seed, draw_some_statistics, &all) : status;
    if (status == MLX_OK) {
        mlx_add_totals(&all.parts, 0, n_pairs, statistics->pairs);
        mlx_add_totals(&all.parts, n_pairs, n_counts, statistics->area_counts);
    }
    return mlx_end_collecting(&all.parts, status, statistics->draws);
}
