#include "by_class.h"
#include "history.h"
#include "../store.h"

#include <stdlib.h>

#define SITES_A_TASK 256

typedef struct {
    const mlx_history_input *input;
    uint64_t seed;
    mlx_site_mapper *map;
    void *context;
    const int32_t *order;
    mlx_paths **paths; /* of each thread, from its first task on */
} shared_work;

int32_t
mlx_count_history_tasks(const mlx_history_input *input)
{
    return mlx_count_tasks(input->n_sites, SITES_A_TASK);
}

size_t
mlx_enter_site(const mlx_history_input *input, mlx_history_task *task, int32_t i)
{
    const size_t n_states = (size_t) input->n_states;
    const size_t site = (size_t) task->sites[i], matrix = input->share_matrix ? 0 : (size_t) input->classes[site];
    if (input->matrices && (i == 0 || input->classes[task->sites[i - 1]] != input->classes[site])) {
        for (int32_t area = 0; area < input->n_areas; area++) {
            const double *exchangeabilities = input->matrices + matrix * n_states * n_states;
            mlx_paths_load(&task->paths[area], input->wide, input->n_states, exchangeabilities, mlx_profile_in(input, area, site));
        }
    }
    return site;
}

static bool
has_valid_states(const mlx_history_input *input, size_t site)
{
    const int32_t n_nodes = input->n_segments + 1;
    const uint8_t *states = input->states + site * (size_t) n_nodes, n_states = (uint8_t) input->n_states;
    const uint8_t unseen = input->matrices ? 0 : MLX_UNSEEN;
    uint8_t invalid = 0;
    for (int32_t node = 0; node < input->n_tips; node++) {
        invalid |= (states[node] >= n_states) & (states[node] != unseen) & (states[node] != MLX_MISSING);
    }
    for (int32_t node = input->n_tips; node < n_nodes; node++) {
        invalid |= (states[node] >= n_states) & (states[node] != unseen);
    }
    return invalid == 0;
}

static int
map_some_sites(void *context, int32_t number, int32_t thread)
{
    const shared_work *work = context;
    const mlx_history_input *input = work->input;
    const mlx_range places = mlx_items_of(number, input->n_sites, SITES_A_TASK);
    if (work->paths[thread] == NULL && !(work->paths[thread] = calloc((size_t) input->n_areas, sizeof(mlx_paths)))) {
        return MLX_ERR_NO_MEMORY;
    }
    mlx_history_task task = {
        work->order + places.first, places.stop - places.first, number, thread, work->paths[thread], mlx_random_for(work->seed, number),
    };
    for (int32_t i = 0; input->states && i < task.n_sites; i++) {
        if (!has_valid_states(input, (size_t) task.sites[i])) {
            return MLX_ERR_UNSUPPORTED;
        }
    }
    return work->map(work->context, &task);
}

int
mlx_map_sites(const mlx_history_input *input, uint64_t seed, mlx_site_mapper *map, void *context)
{
    const int32_t n_threads = mlx_team_size(input->team);
    mlx_by_class order;
    int status = mlx_by_class_init(&order, input->n_sites, input->classes, input->n_classes);
    shared_work work = {input, seed, map, context, order.sites, calloc((size_t) n_threads, sizeof *work.paths)};
    for (int32_t site = 0; status == MLX_OK && !input->matrices && site < input->n_sites; site++) {
        order.sites[site] = site;
    }
    status = work.paths ? status : MLX_ERR_NO_MEMORY;
    status = status == MLX_OK ? mlx_team_run(input->team, mlx_count_history_tasks(input), map_some_sites, &work) : status;
    for (int32_t thread = 0; work.paths && thread < n_threads; thread++) {
        mlx_paths_free(work.paths[thread], input->n_areas);
    }
    free(work.paths);
    mlx_by_class_free(&order);
    return status;
}

int
mlx_collect(const mlx_history_input *input, mlx_history_parts *parts, size_t n_totals)
{
    /* The padding keeps different threads' totals out of each other's cache lines. */
    *parts = (mlx_history_parts){.n_threads = mlx_team_size(input->team), .n_tasks = mlx_count_history_tasks(input)};
    parts->stride = n_totals + 16;
    parts->totals = calloc((size_t) parts->n_threads * parts->stride, sizeof *parts->totals);
    parts->events = calloc((size_t) parts->n_tasks, sizeof *parts->events);
    return parts->totals && parts->events ? MLX_OK : MLX_ERR_NO_MEMORY;
}

void
mlx_add_totals(const mlx_history_parts *parts, size_t first, size_t n, double *totals)
{
    for (size_t thread = 0; thread < (size_t) parts->n_threads; thread++) {
        for (size_t i = 0; i < n; i++) {
            totals[i] += parts->totals[thread * parts->stride + first + i];
        }
    }
}

int
mlx_end_collecting(mlx_history_parts *parts, int status, mlx_events *events)
{
    for (int32_t task = 0; parts->events && task < parts->n_tasks; task++) {
        for (int32_t i = 0; events && status == MLX_OK && i < parts->events[task].n; i++) {
            status = mlx_add_event(events, parts->events[task].items[i]) ? MLX_OK : MLX_ERR_NO_MEMORY;
        }
        free(parts->events[task].items);
    }
    free(parts->events);
    free(parts->totals);
    return status;
}
