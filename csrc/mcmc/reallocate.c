#include "partition.h"

#include <stdlib.h>
#include <string.h>

/* The rows of a table that has a column for each class. */
enum { LOGS = 0, SPEEDS = MLX_STATES, LOG_RATE = 2 * MLX_STATES, LOG_PRIOR, SIZE, WEIGHT, N_ROWS };

/* A class that a site has left empty keeps its column, until a new one takes it. */
typedef struct {
    const mlx_site_statistics *data;
    mlx_partition *partition;
    mlx_random random;
    int32_t n_columns;
    size_t stride;
    double *table;
} sweep;

static double *
row(const sweep *s, int index)
{
    return s->table + (size_t) index * s->stride;
}

static double *
logs_of(const sweep *s, int32_t k)
{
    return s->partition->log_profiles + (size_t) k * (size_t) s->data->n_states;
}

static void
set_profile(sweep *s, int32_t k, const mlx_profile *profile)
{
    const int n_states = s->data->n_states;
    const double rate = mlx_class_rate(s->data, profile->values);
    for (int a = 0; a < n_states; a++) {
        row(s, LOGS + a)[k] = logs_of(s, k)[a] = profile->logs[a];
        row(s, SPEEDS + a)[k] = profile->values[a] / rate;
    }
    row(s, LOG_RATE)[k] = log(rate);
}

static void
resize(sweep *s, int32_t k, int change)
{
    const double before = row(s, SIZE)[k], size = row(s, SIZE)[k] = before + change;
    row(s, LOG_PRIOR)[k] = size > 0 ? log(size - s->partition->discount) : -INFINITY;
    s->partition->n_classes += (size > 0) - (before > 0);
}

static void
add_row(const sweep *s, double factor, int index)
{
    double *restrict weights = row(s, WEIGHT);
    const double *restrict values = row(s, index);
    for (int32_t k = 0; factor != 0 && k < s->n_columns; k++) {
        weights[k] += factor * values[k];
    }
}

/* Four states at a time, so that the weights are stored less often. */
static void
subtract_exposures(const sweep *s, const double *e)
{
    double *restrict weights = row(s, WEIGHT);
    const size_t n = s->stride;
    int a = 0;
    for (; a + 4 <= s->data->n_states; a += 4) {
        const double *restrict v = row(s, SPEEDS + a), e0 = e[a], e1 = e[a + 1], e2 = e[a + 2], e3 = e[a + 3];
        for (size_t k = 0; k < (size_t) s->n_columns; k++) {
            weights[k] -= (e0 * v[k] + e1 * v[n + k]) + (e2 * v[2 * n + k] + e3 * v[3 * n + k]);
        }
    }
    for (; a < s->data->n_states; a++) {
        add_row(s, -e[a], SPEEDS + a);
    }
}

static void
weigh_classes(const sweep *s, const mlx_sums *site)
{
    const int n_states = s->data->n_states;
    memcpy(row(s, WEIGHT), row(s, LOG_PRIOR), (size_t) s->n_columns * sizeof(double));
    for (int a = 0; a < n_states; a++) {
        add_row(s, site->counts[a], LOGS + a);
    }
    if (s->data->exposures) {
        subtract_exposures(s, site->exposures);
    }
    add_row(s, s->data->matrix ? -site->events : 0, LOG_RATE);
}

static int32_t
empty_column(sweep *s)
{
    int32_t k = 0;
    while (k < s->n_columns && row(s, SIZE)[k] > 0) {
        k++;
    }
    s->n_columns += k == s->n_columns;
    return k;
}

/* Draws the class of a site that has been taken out of the class `old`. */
static int32_t
draw_class(sweep *s, const mlx_sums *site, int32_t old)
{
    const mlx_site_statistics *data = s->data;
    const mlx_partition *partition = s->partition;
    const mlx_proposal proposal = mlx_proposal_for(data, site, 1);
    const double guess = mlx_mean_weight(data, site, &proposal);
    double log_ratio = 0;
    const double opening = partition->strength + partition->discount * partition->n_classes;
    weigh_classes(s, site);
    row(s, WEIGHT)[s->n_columns] = log(opening) + mlx_constant_weight(data, site, &proposal) + guess;
    int32_t k = mlx_choose_by_logs(&s->random, row(s, WEIGHT), s->n_columns + 1);
    if (row(s, SIZE)[old] == 0 && data->exposures) {
        const mlx_profile own = mlx_profile_from_logs(data->n_states, logs_of(s, old));
        log_ratio = guess - mlx_profile_weight(data, site, &proposal, own.values);
    }
    if (k < s->n_columns) {
        return mlx_accepts(&s->random, log_ratio) ? k : old;
    }
    const mlx_profile fresh = mlx_proposal_draw(&proposal, &s->random);
    if (!mlx_accepts(&s->random, log_ratio + mlx_profile_weight(data, site, &proposal, fresh.values) - guess)) {
        return old;
    }
    set_profile(s, k = empty_column(s), &fresh);
    return k;
}

static void
close_gaps(sweep *s)
{
    const size_t n_states = (size_t) s->data->n_states;
    double *places = row(s, WEIGHT);
    for (int32_t k = 0, n = 0; k < s->n_columns; k++) {
        if (row(s, SIZE)[k] > 0) {
            memmove(logs_of(s, n), logs_of(s, k), n_states * sizeof(double));
            places[k] = n++;
        }
    }
    for (int32_t site = 0; site < s->data->n_sites; site++) {
        s->partition->classes[site] = (int32_t) places[s->partition->classes[site]];
    }
}

static void
load_classes(sweep *s)
{
    for (int32_t site = 0; site < s->data->n_sites; site++) {
        row(s, SIZE)[s->partition->classes[site]]++;
    }
    for (int32_t k = 0; k < s->n_columns; k++) {
        const mlx_profile profile = mlx_profile_from_logs(s->data->n_states, logs_of(s, k));
        set_profile(s, k, &profile);
        resize(s, k, 0);
    }
}

int
mlx_reallocate(const mlx_site_statistics *data, mlx_partition *partition, uint64_t seed)
{
    sweep s = {data, partition, mlx_random_from(seed), partition->n_classes, (size_t) data->n_sites + 1, NULL};
    s.table = malloc(N_ROWS * s.stride * sizeof *s.table);
    if (s.table == NULL) {
        return MLX_ERR_NO_MEMORY;
    }
    memset(row(&s, SIZE), 0, s.stride * sizeof *s.table);
    load_classes(&s);
    for (int32_t site = 0; site < data->n_sites; site++) {
        mlx_sums sums = {0};
        mlx_sums_add(&sums, data, site);
        resize(&s, partition->classes[site], -1);
        resize(&s, partition->classes[site] = draw_class(&s, &sums, partition->classes[site]), 1);
    }
    close_gaps(&s);
    free(s.table);
    return MLX_OK;
}
