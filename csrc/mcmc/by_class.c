#include "by_class.h"

#include <stdlib.h>
#include <string.h>

#define SITES_A_TASK 512

int
mlx_by_class_init(mlx_by_class *order, int32_t n_sites, const int32_t *classes, int32_t n_classes)
{
    int32_t *starts = malloc(((size_t) n_classes + 2 + (size_t) n_sites) * sizeof *starts);
    *order = (mlx_by_class){.n_classes = n_classes, .starts = starts};
    if (starts == NULL) {
        return MLX_ERR_NO_MEMORY;
    }
    int32_t *sites = order->sites = starts + n_classes + 2;
    memset(starts, 0, ((size_t) n_classes + 2) * sizeof *starts);
    for (int32_t site = 0; site < n_sites; site++) {
        starts[classes[site] + 2] += classes[site] != MLX_NONE;
    }
    for (int32_t k = 0; k < n_classes; k++) {
        starts[k + 2] += starts[k + 1];
    }
    for (int32_t site = 0; site < n_sites; site++) {
        if (classes[site] != MLX_NONE) {
            sites[starts[classes[site] + 1]++] = site;
        }
    }
    order->n_tasks = starts[n_classes] / SITES_A_TASK + 1;
    return MLX_OK;
}

void
mlx_by_class_free(mlx_by_class *order)
{
    free(order->starts);
}

/* The first class that starts at this place or later. */
static int32_t
class_from(const mlx_by_class *order, int32_t place)
{
    int32_t low = 0, high = order->n_classes;
    while (low < high) {
        const int32_t middle = low + (high - low) / 2;
        order->starts[middle] < place ? (low = middle + 1) : (high = middle);
    }
    return low;
}

mlx_range
mlx_classes_of(const mlx_by_class *order, int32_t task)
{
    return (mlx_range){class_from(order, task * SITES_A_TASK), class_from(order, (task + 1) * SITES_A_TASK)};
}

typedef struct {
    const mlx_site_rows *rows;
    const mlx_by_class *order;
    const int32_t *classes;
    const double *others;
    double *results;
} row_work;

static inline double
factor_of(const mlx_site_rows *rows, size_t site)
{
    return rows->factors ? rows->factors[site] : 1;
}

static inline void
add_row(size_t width, double factor, const double *restrict row, double *restrict sums)
{
    for (size_t i = 0; i < width; i++) {
        sums[i] += factor * row[i];
    }
}

static int
sum_some(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const row_work *w = context;
    const size_t width = (size_t) w->rows->width;
    const mlx_range classes = mlx_classes_of(w->order, task);
    for (int32_t k = classes.first; k < classes.stop; k++) {
        double *sums = memset(w->results + (size_t) k * width, 0, width * sizeof *sums);
        for (int32_t i = w->order->starts[k]; i < w->order->starts[k + 1]; i++) {
            const size_t site = (size_t) w->order->sites[i];
            add_row(width, factor_of(w->rows, site), w->rows->values + site * width, sums);
        }
    }
    return MLX_OK;
}

int
mlx_sum_by_class(mlx_team *team, const mlx_site_rows *rows, const int32_t *classes, int32_t n_classes, double *sums)
{
    mlx_by_class order;
    int status = mlx_by_class_init(&order, rows->n_sites, classes, n_classes);
    if (status == MLX_OK) {
        status = mlx_team_run(team, order.n_tasks, sum_some, &(row_work){.rows = rows, .order = &order, .results = sums});
    }
    mlx_by_class_free(&order);
    return status;
}

static int
dot_some(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const row_work *w = context;
    const size_t width = (size_t) w->rows->width;
    const mlx_range sites = mlx_items_of(task, w->rows->n_sites, SITES_A_TASK);
    for (size_t site = (size_t) sites.first; site < (size_t) sites.stop; site++) {
        const double *own = w->rows->values + site * width, *of_class = w->others + (size_t) w->classes[site] * width;
        double sum = 0;
        for (size_t i = 0; i < width; i++) {
            sum += own[i] * of_class[i];
        }
        w->results[site] = factor_of(w->rows, site) * sum;
    }
    return MLX_OK;
}

void
mlx_dot_by_class(mlx_team *team, const mlx_site_rows *rows, const int32_t *classes, const double *by_class, double *products)
{
    row_work w = {.rows = rows, .classes = classes, .others = by_class, .results = products};
    mlx_team_run(team, mlx_count_tasks(rows->n_sites, SITES_A_TASK), dot_some, &w);
}

static int
multiply_some(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const row_work *w = context;
    const size_t width = (size_t) w->rows->width;
    const mlx_range sites = mlx_items_of(task, w->rows->n_sites, SITES_A_TASK);
    for (size_t site = (size_t) sites.first; site < (size_t) sites.stop; site++) {
        const double *own = w->rows->values + site * width, factor = factor_of(w->rows, site);
        double *products = memset(w->results + site * width, 0, width * sizeof *products);
        for (size_t i = 0; i < width; i++) {
            if (own[i] != 0) {
                add_row(width, factor * own[i], w->others + i * width, products);
            }
        }
    }
    return MLX_OK;
}

void
mlx_rows_times(mlx_team *team, const mlx_site_rows *rows, const double *matrix, double *products)
{
    row_work w = {.rows = rows, .others = matrix, .results = products};
    mlx_team_run(team, mlx_count_tasks(rows->n_sites, SITES_A_TASK), multiply_some, &w);
}

typedef struct {
    size_t n_states, n_classes;
    const double *counts, *base;
    uint64_t seed;
    double *tables;
} restaurants;

static int
seat_state(void *context, int32_t state, int32_t thread)
{
    (void) thread;
    const restaurants *r = context;
    const double shape = r->base[state];
    mlx_random random = mlx_random_for(r->seed, state);
    int64_t n = 0;
    for (size_t k = 0; k < r->n_classes; k++) {
        for (double seated = 0, count = r->counts[k * r->n_states + (size_t) state]; seated < count; seated++) {
            n += mlx_uniform(&random) * (shape + seated) < shape;
        }
    }
    r->tables[state] = (double) n;
    return MLX_OK;
}

void
mlx_count_tables(mlx_team *team, int32_t n_states, int32_t n_classes, const double *counts, const double *base,
                 uint64_t seed, double *tables)
{
    restaurants r = {(size_t) n_states, (size_t) n_classes, counts, base, seed, tables};
    mlx_team_run(team, n_states, seat_state, &r);
}
