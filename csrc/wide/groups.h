/* Makes the sequential moves of classes within random groups, which are independent of each other.
 *
 * Each class goes to one of G groups with equal chances. Given the groups' sites, each group then has a Dirichlet process
 * of its own, with 1 / G of the strength. A finite mixture deals out its empty classes too, and each group is a finite
 * mixture of the classes that it got.
 */
#pragma once

#include "collapsed.h"
#include "split_merge.h"

typedef struct {
    histories data;
    const mlx_class_moves *moves;
    uint64_t seed;
    mlx_by_class order;   /* of the sites by their groups */
    mlx_partition *parts; /* of each group */
    int32_t *queue;       /* the groups from the largest down, so that threads finish at about the same time */
    atomic_int n_taken;
} grouping;

static int
move_in_group(void *context, int32_t task, int32_t thread)
{
    (void) task, (void) thread;
    grouping *g = context;
    const int32_t group = g->queue[g->n_taken++];
    mlx_partition part = g->parts[group];
    histories data = g->data;
    data.numbers = g->order.sites + g->order.starts[group];
    data.n_sites = g->order.starts[group + 1] - g->order.starts[group];
    generator random = generator_for(g->seed, 1 + group);
    int status = data.n_sites > 0 && g->moves->chance > 0 ? move_collapsed(&data, &part, g->moves, &random) : MLX_OK;
    status = data.n_sites > 1 && status == MLX_OK ? split_and_merge(&data, &part, g->moves->n_split_merges, &random) : status;
    g->parts[group] = part;
    return status;
}

/* Gives each class a group and its number in that group, and each group its prior. */
static void
deal_classes(grouping *g, const mlx_partition *whole, int32_t *groups, int32_t *numbers)
{
    const int32_t n_groups = g->moves->n_groups;
    const bool is_finite = whole->discount != 0;
    mlx_random random = mlx_random_for(g->seed, 0);
    for (int32_t group = 0; group < n_groups; group++) {
        g->parts[group] = (mlx_partition){.strength = is_finite ? 0 : whole->strength / n_groups, .discount = whole->discount};
    }
    for (int32_t k = 0; k < whole->n_classes || (is_finite && k < whole->strength); k++) {
        const int32_t group = mlx_below(&random, n_groups);
        g->parts[group].strength += is_finite;
        if (k < whole->n_classes) {
            groups[k] = group;
            numbers[k] = g->parts[group].n_classes++;
        }
    }
}

static void
queue_groups(grouping *g)
{
    const int32_t *starts = g->order.starts;
    for (int32_t group = 0; group < g->moves->n_groups; group++) {
        int32_t place = group;
        for (; place > 0; place--) {
            const int32_t before = g->queue[place - 1];
            if (starts[before + 1] - starts[before] >= starts[group + 1] - starts[group]) {
                break;
            }
            g->queue[place] = before;
        }
        g->queue[place] = group;
    }
}

/* `classes` and `log_profiles` have room for all sites, and the groups share them out. */
static int
divide(grouping *g, const mlx_partition *whole, int32_t *classes, double *log_profiles)
{
    const histories *data = &g->data;
    int32_t *groups = classes + data->n_sites, *numbers = groups + whole->n_classes;
    deal_classes(g, whole, groups, numbers);
    for (int32_t site = 0; site < data->n_sites; site++) {
        classes[site] = groups[whole->classes[site]];
    }
    const int status = mlx_by_class_init(&g->order, data->n_sites, classes, g->moves->n_groups);
    if (status != MLX_OK) {
        return status;
    }
    for (int32_t i = 0; i < data->n_sites; i++) {
        classes[i] = numbers[whole->classes[g->order.sites[i]]];
    }
    for (int32_t group = 0; group < g->moves->n_groups; group++) {
        g->parts[group].classes = classes + g->order.starts[group];
        g->parts[group].log_profiles = log_profiles + (size_t) g->order.starts[group] * (size_t) data->n_states;
    }
    for (int32_t k = 0; k < whole->n_classes; k++) {
        double *logs = logs_of(data, &g->parts[groups[k]], numbers[k]);
        memcpy(logs, logs_of(data, whole, k), (size_t) data->n_states * sizeof *logs);
    }
    queue_groups(g);
    return MLX_OK;
}

static void
unite(const grouping *g, mlx_partition *whole)
{
    whole->n_classes = 0;
    for (int32_t group = 0; group < g->moves->n_groups; group++) {
        const mlx_partition *part = &g->parts[group];
        const int32_t start = g->order.starts[group];
        for (int32_t i = start; i < g->order.starts[group + 1]; i++) {
            whole->classes[g->order.sites[i]] = whole->n_classes + part->classes[i - start];
        }
        const size_t n_bytes = (size_t) part->n_classes * (size_t) g->data.n_states * sizeof(double);
        memcpy(logs_of(&g->data, whole, whole->n_classes), part->log_profiles, n_bytes);
        whole->n_classes += part->n_classes;
    }
}

static int
move_in_groups(mlx_team *team, const mlx_site_statistics *data, mlx_partition *partition, const mlx_class_moves *moves,
               uint64_t seed)
{
    const size_t n_sites = (size_t) data->n_sites, n_groups = (size_t) moves->n_groups;
    grouping g = {.moves = moves, .seed = seed};
    load_histories(&g.data, data);
    g.parts = malloc(n_groups * sizeof *g.parts);
    g.queue = malloc(n_groups * sizeof *g.queue);
    int32_t *classes = malloc((n_sites + 2 * (size_t) partition->n_classes) * sizeof *classes);
    double *log_profiles = malloc(n_sites * (size_t) data->n_states * sizeof *log_profiles);
    int status = g.parts && g.queue && classes && log_profiles ? divide(&g, partition, classes, log_profiles) : MLX_ERR_NO_MEMORY;
    status = status == MLX_OK ? mlx_team_run(team, moves->n_groups, move_in_group, &g) : status;
    if (status == MLX_OK) {
        unite(&g, partition);
    }
    mlx_by_class_free(&g.order);
    free(g.parts);
    free(g.queue);
    free(classes);
    free(log_profiles);
    return status;
}
