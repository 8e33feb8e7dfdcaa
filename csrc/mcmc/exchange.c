#include "exchange.h"

#include "slice.h"

#include <stdlib.h>

#define N_AUXILIARY 3
/* A pair with more changes than this also gets a slice-sampling step. It can move Z so much that all its gamma
 * proposals would be refused. */
#define MANY_CHANGES 30

typedef struct {
    const mlx_exchanges *x;
    mlx_random random;
    double *log_values;
    double shift;            /* `values` are exp(log_values - shift), so that the largest does not underflow */
    double *values;          /* [pair] */
    double *waiting, *rates; /* X and Z of each class */
} matrix;

static void
add_pair(matrix *m, int32_t pair, double value)
{
    const size_t n = (size_t) m->x->n_classes, row = (size_t) pair * n;
    for (size_t k = 0; k < n; k++) {
        m->waiting[k] += value * m->x->exposures[row + k];
        m->rates[k] += value * m->x->flows[row + k];
    }
}

static void
sum_pairs(matrix *m)
{
    for (int32_t k = 0; k < m->x->n_classes; k++) {
        m->waiting[k] = m->rates[k] = 0;
    }
    for (int32_t pair = 0; pair < m->x->n_pairs; pair++) {
        add_pair(m, pair, m->values[pair]);
    }
}

static void
take_out(matrix *m, int32_t pair)
{
    const double value = m->values[pair], *flows = m->x->flows + (size_t) pair * (size_t) m->x->n_classes;
    bool cancels = false;
    for (int32_t k = 0; k < m->x->n_classes; k++) {
        cancels |= value * flows[k] > 0.9 * m->rates[k];
    }
    m->values[pair] = 0;
    cancels ? sum_pairs(m) : add_pair(m, pair, -value);
}

static void
put_back(matrix *m, int32_t pair, double log_value)
{
    m->log_values[pair] = log_value;
    add_pair(m, pair, m->values[pair] = exp(log_value - m->shift));
}

/* The log-likelihood if a pair that has been taken out had this value. `slope` receives the derivative of the sum of X
 * / Z in that value, with each Z held fixed. */
static double
log_likelihood(const matrix *m, int32_t pair, double log_value, double *slope)
{
    const size_t n = (size_t) m->x->n_classes, row = (size_t) pair * n;
    const double value = exp(log_value - m->shift);
    double sum = m->x->changes[pair] * (log_value - m->shift);
    *slope = 0;
    for (size_t k = 0; k < n; k++) {
        const double rate = m->rates[k] + value * m->x->flows[row + k];
        sum -= (m->waiting[k] + value * m->x->exposures[row + k]) / rate + m->x->events[k] * log(rate);
        *slope += m->x->exposures[row + k] / rate;
    }
    return sum;
}

static bool
begin(matrix *m, const mlx_exchanges *x, double *log_values, uint64_t seed)
{
    *m = (matrix){.x = x, .random = mlx_random_from(seed), .log_values = log_values, .shift = -INFINITY};
    m->values = malloc((size_t) (x->n_pairs + 2 * x->n_classes) * sizeof *m->values);
    if (m->values == NULL) {
        return false;
    }
    m->waiting = m->values + x->n_pairs;
    m->rates = m->waiting + x->n_classes;
    for (int32_t pair = 0; pair < x->n_pairs; pair++) {
        m->shift = fmax(m->shift, log_values[pair]);
    }
    for (int32_t pair = 0; pair < x->n_pairs; pair++) {
        m->values[pair] = exp(log_values[pair] - m->shift);
    }
    sum_pairs(m);
    return true;
}

/* The proposal is the gamma posterior that would hold if no Z changed. */
static double
draw_value(matrix *m, int32_t pair, double prior_shape)
{
    const double old = m->log_values[pair], changes = m->x->changes[pair], shape = prior_shape + changes;
    const double prior_rate = exp(m->shift);
    double there, back, log_ratio = -log_likelihood(m, pair, old, &there);
    const double drawn = m->shift + mlx_log_of_gamma(&m->random, shape) - log(prior_rate + there);
    log_ratio += log_likelihood(m, pair, drawn, &back) - changes * (drawn - old);
    log_ratio += shape * log((prior_rate + back) / (prior_rate + there));
    log_ratio += there * exp(drawn - m->shift) - back * exp(old - m->shift);
    return mlx_accepts(&m->random, log_ratio) ? drawn : old;
}

typedef struct {
    matrix *m;
    int32_t pair;
    double prior_shape;
} lone_pair;

static double
density_of_pair(void *context, double log_value)
{
    const lone_pair *p = context;
    double unused;
    return p->prior_shape * log_value - exp(log_value) + log_likelihood(p->m, p->pair, log_value, &unused);
}

int
mlx_exchanges_update(const mlx_exchanges *exchanges, const double *shapes, double *log_values, uint64_t seed)
{
    matrix m;
    if (!begin(&m, exchanges, log_values, seed)) {
        return MLX_ERR_NO_MEMORY;
    }
    for (int32_t pair = 0; pair < exchanges->n_pairs; pair++) {
        take_out(&m, pair);
        double log_value = draw_value(&m, pair, shapes[pair]);
        if (exchanges->changes[pair] > MANY_CHANGES) {
            log_value = mlx_slice(&m.random, density_of_pair, &(lone_pair){&m, pair, shapes[pair]}, log_value, 3);
        }
        put_back(&m, pair, log_value);
    }
    free(m.values);
    return MLX_OK;
}

typedef struct {
    int32_t size;
    double log_value;
} group;

/* Draws one pair's group. `all` and `weights` have room for one group for each pair, and for the auxiliary groups,
 * which take the first empty places. */
static void
regroup(matrix *m, int32_t pair, double concentration, int32_t *groups, group *all, double *weights)
{
    const int32_t old = groups[pair];
    int32_t n = 0, n_fresh = N_AUXILIARY - (--all[old].size == 0), n_left = m->x->n_pairs - 1;
    double unused;
    take_out(m, pair);
    for (; n_left > 0 || n_fresh > 0 || n <= old; n_left -= all[n++].size) {
        double prior = all[n].size > 0 ? all[n].size : n == old || n_fresh > 0 ? concentration / N_AUXILIARY : 0;
        if (all[n].size == 0 && n != old && n_fresh > 0) {
            all[n].log_value = log(-log(mlx_uniform(&m->random)));
            n_fresh--;
        }
        weights[n] = prior > 0 ? log(prior) + log_likelihood(m, pair, all[n].log_value, &unused) : -INFINITY;
    }
    group *chosen = &all[groups[pair] = mlx_choose_by_logs(&m->random, weights, n)];
    chosen->size++;
    put_back(m, pair, chosen->log_value);
}

typedef struct {
    matrix *m;
    const int32_t *groups;
    int32_t label;
    double changes;
} whole_group;

/* Gives a group's pairs this value, and returns the log posterior of its logarithm. */
static double
set_group(void *context, double log_value)
{
    const whole_group *g = context;
    matrix *m = g->m;
    const double value = exp(log_value - m->shift);
    double density = (g->changes + 1) * log_value - exp(log_value);
    for (int32_t pair = 0; pair < m->x->n_pairs; pair++) {
        if (g->groups[pair] == g->label) {
            m->values[pair] = value;
            m->log_values[pair] = log_value;
        }
    }
    sum_pairs(m);
    for (int32_t k = 0; k < m->x->n_classes; k++) {
        density -= m->waiting[k] / m->rates[k] + m->x->events[k] * log(m->rates[k]);
    }
    return density;
}

static void
update_group(matrix *m, const int32_t *groups, int32_t g, double log_value)
{
    double changes = 0;
    for (int32_t pair = 0; pair < m->x->n_pairs; pair++) {
        changes += groups[pair] == g ? m->x->changes[pair] : 0;
    }
    mlx_slice(&m->random, set_group, &(whole_group){m, groups, g, changes}, log_value, 3);
}

int
mlx_exchanges_regroup(const mlx_exchanges *exchanges, double concentration, int32_t *groups, double *log_values,
                      uint64_t seed)
{
    matrix m;
    const int32_t n_pairs = exchanges->n_pairs, room = n_pairs + N_AUXILIARY;
    group *all = calloc((size_t) room, sizeof *all);
    double *weights = malloc((size_t) room * sizeof *weights);
    const bool ready = begin(&m, exchanges, log_values, seed) && all && weights;
    for (int32_t pair = 0; ready && pair < n_pairs; pair++) {
        all[groups[pair]] = (group){all[groups[pair]].size + 1, log_values[pair]};
    }
    for (int32_t pair = 0; ready && pair < n_pairs; pair++) {
        regroup(&m, pair, concentration, groups, all, weights);
    }
    /* Groups are updated in the order of their first pairs. Unlike the order of their labels, that is independent of
     * their values. */
    for (int32_t pair = 0; ready && pair < n_pairs; pair++) {
        if (all[groups[pair]].size > 0) {
            update_group(&m, groups, groups[pair], log_values[pair]);
            all[groups[pair]].size = 0;
        }
    }
    free(m.values);
    free(all);
    free(weights);
    return ready ? MLX_OK : MLX_ERR_NO_MEMORY;
}
