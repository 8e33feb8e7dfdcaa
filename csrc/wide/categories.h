/* Sums over the rate categories of sites whose histories are given, with one site in each lane. */
#pragma once

#include "variates.h"

#define RATED_SITES_A_TASK 1024
/* A rate of zero counts as this, so that a site without events has the likelihood one. */
#define LEAST_RATE 1e-300

typedef struct {
    const mlx_site_rates *sites;
    double *totals; /* of each task */
    int32_t *drawn;
    uint64_t seed;
} category_sum;

typedef struct {
    vec log_weight, rate, log_rate, term;
} category;

static void
load_categories(const mlx_site_rates *sites, int32_t first, category *categories)
{
    for (int32_t c = 0; c < sites->n_categories; c++) {
        const size_t start = (size_t) c * (size_t) sites->n_sites + (size_t) first;
        const int32_t n = sites->n_sites - first;
        const vec weight = sites->by_site ? load_some(sites->weights + start, n) : splat(sites->weights[c]);
        categories[c].rate = sites->by_site ? load_some(sites->rates + start, n) : splat(sites->rates[c]);
        categories[c].log_weight = vector_log(at_least(weight, DBL_MIN));
        categories[c].log_rate = vector_log(at_least(categories[c].rate, LEAST_RATE));
    }
}

static int
sum_some_categories(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const category_sum *s = context;
    const mlx_site_rates *sites = s->sites;
    const mlx_range own = mlx_items_of(task, sites->n_sites, RATED_SITES_A_TASK);
    category *categories = allocate((size_t) sites->n_categories, sizeof *categories);
    if (categories == NULL) {
        return MLX_ERR_NO_MEMORY;
    }
    category *const end = categories + sites->n_categories;
    generator random = generator_for(s->seed, task);
    double total = 0;
    for (int32_t first = own.first; first < own.stop; first += LANES) {
        const int32_t n = own.stop - first;
        const vec events = load_some(sites->events + first, n), exposures = load_some(sites->exposures + first, n);
        if (sites->by_site || first == own.first) {
            load_categories(sites, first, categories);
        }
        vec most = splat(-INFINITY), sum = {0};
        for (category *c = categories; c < end; c++) {
            most = greater_of(most, c->term = c->log_weight + events * c->log_rate - c->rate * exposures);
        }
        for (category *c = categories; c < end; c++) {
            c->term = sum += exponential_of(c->term - most);
        }
        const vec logs = most + vector_log(sum), point = s->drawn ? sum * uniforms(&random) : sum;
        ivec drawn = {0};
        for (category *c = categories; s->drawn && c < end - 1; c++) {
            drawn -= (ivec) (c->term < point);
        }
        for (int lane = 0; lane < LANES && lane < n; lane++) {
            total += logs[lane];
            if (s->drawn) {
                s->drawn[first + lane] = (int32_t) drawn[lane];
            }
        }
    }
    s->totals[task] = total;
    free(categories);
    return MLX_OK;
}

static int
sum_categories(mlx_team *team, const mlx_site_rates *sites, double *log_likelihood, int32_t *drawn, uint64_t seed)
{
    const int32_t n_tasks = mlx_count_tasks(sites->n_sites, RATED_SITES_A_TASK);
    category_sum s = {sites, allocate((size_t) n_tasks, sizeof *s.totals), drawn, seed};
    const int status = s.totals ? mlx_team_run(team, n_tasks, sum_some_categories, &s) : MLX_ERR_NO_MEMORY;
    *log_likelihood = 0;
    for (int32_t task = 0; task < n_tasks && status == MLX_OK; task++) {
        *log_likelihood += s.totals[task];
    }
    free(s.totals);
    return status;
}
