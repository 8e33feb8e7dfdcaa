#include "history.h"

#include "poisson.h"

#include <stdlib.h>

typedef struct {
    const mlx_history_input *input;
    const mlx_mapping *mapping;
    mlx_paths *paths; /* of each area */
    mlx_random random;
    size_t site;
    const uint8_t *states;
} mapper;

static int
state_of(const mapper *m, int32_t node)
{
    return m->states ? m->states[node] : MLX_MISSING;
}

/* Counts a substitution, unless the two residues are the same, and returns the new residue. */
static uint8_t
change(const mapper *m, const mlx_segment *segment, int from, int to)
{
    if (from != to) {
        m->mapping->by_site[m->site]++;
        m->mapping->by_edge[segment->arc / 2]++;
        m->mapping->pairs[from * m->input->n_states + to]++;
    }
    return (uint8_t) to;
}

/* This function and the next return the residue at the segment's end, or an error. */
static int
map_events(mapper *m, const mlx_segment *segment, uint8_t residue)
{
    const frequencies profile = profile_in(m->input, segment->area, m->site);
    const double mean = m->input->rates[m->site] * segment->length;
    const uint32_t shown = m->input->shown[m->site];
    const int end = state_of(m, segment->child);
    const bool equal = end == state_of(m, segment->parent);
    int32_t n = end == MLX_MISSING ? draw_poisson(&m->random, mean)
                                   : draw_poisson_events(&m->random, mean, equal, frequency_of(profile, shown, end));
    for (; n > 0; n--) {
        const bool free = n > 1 || end == MLX_MISSING;
        const uint8_t next = free ? draw_residue(&m->random, profile, 0, 1) : resolve_state(&m->random, profile, shown, end);
        residue = change(m, segment, residue, next);
    }
    return residue;
}

static int
map_path(mapper *m, const mlx_segment *segment, uint8_t residue)
{
    mlx_paths *paths = &m->paths[segment->area];
    const double time = m->input->rates[m->site] * segment->length;
    const int32_t n = mlx_path_draw(paths, residue, state_of(m, segment->child), time, mlx_uniform(&m->random), &m->random);
    double fraction = 0;
    for (int32_t i = 1; i < n; i++) {
        fraction += paths->sojourns[i - 1].share;
        const int32_t cell = m->mapping->events ? (int32_t) m->site * m->input->n_segments + segment->arc / 2 : MLX_NONE;
        const mlx_event event = {fraction, cell, residue, (uint8_t) paths->sojourns[i].state};
        if (m->mapping->events && !mlx_add_event(m->mapping->events, event)) {
            return MLX_ERR_NO_MEMORY;
        }
        residue = change(m, segment, residue, paths->sojourns[i].state);
    }
    return n < 0 ? n : residue;
}

static int
map_site(mapper *m)
{
    const mlx_history_input *input = m->input;
    const int32_t root = input->segments[input->n_segments - 1].parent;
    const frequencies profile = profile_in(input, 0, m->site);
    uint8_t *residues = m->mapping->residues + m->site * ((size_t) input->n_segments + 1);
    residues[root] = m->states ? resolve_state(&m->random, profile, input->shown[m->site], m->states[root])
                               : draw_residue(&m->random, profile, 0, 1);
    for (const mlx_segment *segment = input->segments + input->n_segments; segment-- > input->segments;) {
        const int end = (input->matrices ? map_path : map_events)(m, segment, residues[segment->parent]);
        if (end < 0) {
            return end;
        }
        residues[segment->child] = (uint8_t) end;
    }
    return MLX_OK;
}

typedef struct {
    const mlx_history_input *input;
    const mlx_mapping *mapping;
    mlx_history_parts parts;
} whole_mapping;

static int
map_some(void *context, mlx_history_task *task)
{
    const whole_mapping *whole = context;
    const mlx_history_input *input = whole->input;
    mlx_mapping own = *whole->mapping;
    mlx_events events = {0};
    own.pairs = whole->parts.totals + (size_t) task->thread * whole->parts.stride;
    own.by_edge = own.pairs + input->n_states * input->n_states;
    own.events = own.events ? &events : NULL;
    mapper m = {input, &own, task->paths, task->random, 0, NULL};
    int status = MLX_OK;
    for (int32_t i = 0; i < task->n_sites && status == MLX_OK; i++) {
        m.site = mlx_enter_site(input, task, i);
        m.states = input->states ? input->states + m.site * ((size_t) input->n_segments + 1) : NULL;
        status = map_site(&m);
    }
    whole->parts.events[task->number] = events;
    return status;
}

int
mlx_mapping_draw(const mlx_history_input *input, uint64_t seed, const mlx_mapping *mapping)
{
    const size_t n_pairs = (size_t) (input->n_states * input->n_states), n_edges = (size_t) (input->n_segments - input->n_areas + 1);
    whole_mapping whole = {.input = input, .mapping = mapping};
    int status = mlx_collect(input, &whole.parts, n_pairs + n_edges);
    status = status == MLX_OK ? mlx_map_sites(input, seed, map_some, &whole) : status;
    if (status == MLX_OK) {
        mlx_add_totals(&whole.parts, 0, n_pairs, mapping->pairs);
        mlx_add_totals(&whole.parts, n_pairs, n_edges, mapping->by_edge);
    }
    return mlx_end_collecting(&whole.parts, status, mapping->events);
}
