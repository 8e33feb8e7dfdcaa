/* Draws the classes of all sites at once.
 *
 * A class of n sites has the term Gamma(n - discount) in the prior. A weight w, drawn from the gamma distribution of that
 * shape, turns it into a factor w for each site, and so makes the sites independent. No class may become empty, so the
 * sites are put in an order, and the first site of each class stays in it and is joined only by later ones.
 *
 * Under a Dirichlet process, classes also begin and end. A class whose weight is below LEAST_WEIGHT is set aside. If it
 * has several sites, they stay as they are. If it has one, that site is alone, which is one more choice for every site.
 * Its weight is the strength, times the chance of so low a weight. The profile of a site that chooses to be alone comes
 * from the site's own proposal, which a Metropolis-Hastings step corrects for.
 *
 * A finite mixture instead gets its empty classes back, with profiles from the prior. All its sites are then free, so
 * classes can begin and end. That is left out if it has more classes than there are sites.
 *
 * Under a matrix, a site that is slow in a broad class would be fast in a narrow one. So most sites can instead draw an
 * open class together with a rate category.
 */
#pragma once

#include "categories.h"
#include "floats.h"
#include "profile.h"

#define LEAST_WEIGHT 0.5
/* The chance that a site draws its rate too, where that is asked for. */
#define WITH_RATE 0.75
#define ALLOCATED_SITES_A_TASK 128
/* A class's place if it is set aside. */
enum { SET_ASIDE = -1, ALONE = -2 };

/* FLOAT_LANES of the classes that sites may join. `speeds` are the frequencies divided by Z. */
typedef struct {
    floats logs[MLX_STATES], speeds[MLX_STATES], log_rate, log_weight;
    integers first_rank;
} open_classes;

typedef struct {
    histories data;
    mlx_partition *partition;
    const mlx_rate_choice *rates;
    double *category_logs; /* the logarithms of each category's weight and rate */
    uint64_t seed;
    int32_t start; /* the site with which the order starts */
    int32_t n_open;
    double log_weight_alone;
    int32_t *sizes, *first_ranks, *places; /* of each class; a place is among the open ones, or one of those above */
    int32_t *numbers;                      /* the class in each place */
    double *log_weights;                   /* of each place */
    open_classes *open;
    double *fresh; /* [site][state]: the log profile of each site that has chosen to be alone, whose class is MLX_NONE */
} allocation;

INLINE int32_t
rank_of(const allocation *a, int32_t site)
{
    return site >= a->start ? site - a->start : site - a->start + a->data.n_sites;
}

INLINE bool
has_all_classes(const mlx_partition *partition, int32_t n_sites)
{
    return partition->discount != 0 && partition->strength <= n_sites;
}

static void
add_empty_classes(const histories *data, mlx_partition *partition, generator *random)
{
    proposal prior = {.shapes = data->base};
    EACH_VECTOR(v) {
        prior.rates.of[v] = splat(1);
    }
    while (partition->n_classes < partition->strength) {
        const profile drawn = draw_profile(data, &prior, random);
        store_profile(data, &drawn, logs_of(data, partition, partition->n_classes++));
    }
}

static void
draw_weights(allocation *a, mlx_random *random)
{
    const mlx_partition *partition = a->partition;
    const double least = partition->discount == 0 ? log(LEAST_WEIGHT) : -INFINITY;
    a->log_weight_alone = log(partition->strength * -expm1(-exp(least)));
    a->start = mlx_below(random, a->data.n_sites);
    for (int32_t rank = a->data.n_sites; rank-- > 0;) {
        const int32_t site = a->start + rank - (a->start + rank < a->data.n_sites ? 0 : a->data.n_sites);
        a->sizes[partition->classes[site]]++;
        a->first_ranks[partition->classes[site]] = rank;
    }
    for (int32_t k = 0; k < partition->n_classes; k++) {
        a->log_weights[a->n_open] = mlx_log_of_gamma(random, a->sizes[k] - partition->discount);
        a->numbers[a->n_open] = k;
        a->first_ranks[k] = has_all_classes(partition, a->data.n_sites) ? -1 : a->first_ranks[k];
        a->places[k] = a->log_weights[a->n_open] >= least ? a->n_open++ : a->sizes[k] == 1 ? ALONE : SET_ASIDE;
    }
}

static int
load_open_classes(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const allocation *a = context;
    open_classes *open = memset(&a->open[task], 0, sizeof *a->open);
    open->first_rank += INT32_MAX;
    for (int32_t lane = 0, place = task * FLOAT_LANES; lane < FLOAT_LANES && place < a->n_open; lane++, place++) {
        const profile own = stored_profile(&a->data, logs_of(&a->data, a->partition, a->numbers[place]));
        const double rate = class_rate(&a->data, &own.values);
        for (int i = 0; i < a->data.n_states; i++) {
            open->logs[i][lane] = (float) (own.logs.at[i] > -1e25 ? own.logs.at[i] : -1e25);
            open->speeds[i][lane] = (float) (own.values.at[i] / rate);
        }
        open->log_rate[lane] = (float) log(rate);
        open->log_weight[lane] = (float) a->log_weights[place];
        open->first_rank[lane] = a->first_ranks[a->numbers[place]];
    }
    return MLX_OK;
}

/* Writes the site's log weight for each open class, and returns the greatest in each lane. With `by_rate`, the weights
 * come category by category. */
INLINE floats
weigh_classes(const int n_states, const bool by_rate, const allocation *a, const sums *site, int32_t rank, floats *weights)
{
    const int32_t n_vectors = float_vectors_for(a->n_open);
    float counts[MLX_STATES], exposures[MLX_STATES];
    int32_t counted[MLX_STATES], n_counted = 0;
    for (int i = 0; i < n_states; i++) {
        exposures[i] = (float) site->exposures.at[i];
        counts[n_counted] = (float) site->counts.at[i];
        counted[n_counted] = i;
        n_counted += site->counts.at[i] > 0;
    }
    floats most = all_floats(-INFINITY);
    for (int32_t v = 0; v < n_vectors; v++) {
        const open_classes *open = &a->open[v];
        floats sum = open->log_weight - (float) site->events * open->log_rate, parts[4] = {0};
        for (int32_t i = 0; i < n_counted; i++) {
            sum += counts[i] * open->logs[counted[i]];
        }
        if (a->data.has_exposures) {
            UNROLL
            for (int i = 0; i < n_states; i++) {
                parts[i % 4] += exposures[i] * open->speeds[i];
            }
        }
        const floats waited = (parts[0] + parts[1]) + (parts[2] + parts[3]);
        sum = choose_floats(open->first_rank < rank, sum, all_floats(-INFINITY));
        for (int32_t c = 0; c < (by_rate ? a->rates->n_categories : 1); c++) {
            const float of_category = by_rate ? (float) (a->category_logs[2 * c] + site->events * a->category_logs[2 * c + 1]) : 0;
            const float rate = by_rate ? (float) a->rates->rates[c] : 1;
            most = greater(most, weights[c * n_vectors + v] = sum + of_category - rate * waited);
        }
    }
    return most;
}

INLINE floats
weigh_site(const bool by_rate, const allocation *a, const sums *own, int32_t site, floats *weights)
{
    const int n_states = a->data.n_states;
    return n_states == MLX_STATES ? weigh_classes(MLX_STATES, by_rate, a, own, rank_of(a, site), weights)
                                  : weigh_classes(n_states % MLX_STATES, by_rate, a, own, rank_of(a, site), weights);
}

static void
draw_class_and_rate(const allocation *a, int32_t site, floats *weights, mlx_random *random)
{
    const int32_t n_vectors = float_vectors_for(a->n_open), n_places = n_vectors * FLOAT_LANES;
    const sums own = sums_of_site(&a->data, site);
    const floats most = weigh_site(true, a, &own, site, weights);
    const int32_t chosen = choose_class(random, weights, n_vectors * a->rates->n_categories, most, -INFINITY);
    if (chosen != MLX_NONE) {
        a->partition->classes[site] = a->numbers[chosen % n_places];
        a->rates->site_rates[site] = a->rates->rates[chosen / n_places];
    }
}

static int32_t
draw_class(const allocation *a, int32_t site, floats *weights, generator *random)
{
    const histories *data = &a->data;
    const int32_t old = a->partition->classes[site], n_vectors = float_vectors_for(a->n_open);
    sums own = sums_of_site(data, site);
    EACH_VECTOR(v) {
        own.exposures.of[v] *= a->rates ? a->rates->site_rates[site] : 1;
    }
    const floats most = weigh_site(false, a, &own, site, weights);
    if (a->log_weight_alone == -INFINITY) {
        const int32_t place = choose_class(&random->single, weights, n_vectors, most, -INFINITY);
        return place == MLX_NONE ? old : a->numbers[place];
    }
    const proposal fit = proposal_for(data, &own, 1);
    const double guess = mean_weight(data, &own, &fit), alone = a->log_weight_alone + constant_weight(data, &fit) + guess;
    const int32_t place = choose_class(&random->single, weights, n_vectors, most, alone);
    double log_ratio = 0;
    if (a->places[old] == ALONE) {
        const profile kept = stored_profile(data, logs_of(data, a->partition, old));
        log_ratio = guess - profile_weight(data, &own, &fit, &kept.values);
    }
    if (place != MLX_NONE) {
        return mlx_accepts(&random->single, log_ratio) ? a->numbers[place] : old;
    }
    const profile fresh = draw_profile(data, &fit, random);
    store_profile(data, &fresh, a->fresh + (size_t) site * (size_t) data->n_states);
    return mlx_accepts(&random->single, log_ratio + profile_weight(data, &own, &fit, &fresh.values) - guess) ? MLX_NONE : old;
}

static int
reallocate_some(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const allocation *a = context;
    const mlx_range sites = mlx_items_of(task, a->data.n_sites, ALLOCATED_SITES_A_TASK);
    const size_t n_categories = a->rates ? (size_t) a->rates->n_categories : 1;
    floats *weights = allocate((size_t) float_vectors_for(a->n_open) * n_categories, sizeof *weights);
    if (weights == NULL) {
        return MLX_ERR_NO_MEMORY;
    }
    generator random = generator_for(a->seed, 1 + task);
    for (int32_t site = sites.first; site < sites.stop; site++) {
        const int32_t old = a->partition->classes[site];
        const bool is_free = a->places[old] >= 0 && a->first_ranks[old] < rank_of(a, site);
        if (a->rates && mlx_uniform(&random.single) < WITH_RATE) {
            if (is_free) {
                draw_class_and_rate(a, site, weights, &random.single);
            }
        } else if (is_free || a->places[old] == ALONE) {
            a->partition->classes[site] = draw_class(a, site, weights, &random);
        }
    }
    free(weights);
    return MLX_OK;
}

/* Drops the classes that have ended, and numbers the new ones. */
static void
renumber_classes(const allocation *a)
{
    const histories *data = &a->data;
    const size_t n_states = (size_t) data->n_states, row_bytes = n_states * sizeof(double);
    mlx_partition *partition = a->partition;
    int32_t *classes = partition->classes, n = 0;
    memset(a->sizes, 0, (size_t) partition->n_classes * sizeof *a->sizes);
    for (int32_t site = 0; site < data->n_sites; site++) {
        if (classes[site] != MLX_NONE) {
            a->sizes[classes[site]] = 1;
        }
    }
    for (int32_t k = 0; k < partition->n_classes; k++) {
        if (a->sizes[k] > 0) {
            memmove(logs_of(data, partition, n), logs_of(data, partition, k), row_bytes);
            a->places[k] = n++;
        }
    }
    for (int32_t site = 0; site < data->n_sites; site++) {
        if (classes[site] == MLX_NONE) {
            memcpy(logs_of(data, partition, n), a->fresh + (size_t) site * n_states, row_bytes);
        }
        classes[site] = classes[site] == MLX_NONE ? n++ : a->places[classes[site]];
    }
    partition->n_classes = n;
}

static int
reallocate(mlx_team *team, const mlx_site_statistics *data, mlx_partition *partition, const mlx_rate_choice *rates, uint64_t seed)
{
    allocation a = {.partition = partition, .rates = rates, .seed = seed};
    const int32_t n_tasks = mlx_count_tasks(data->n_sites, ALLOCATED_SITES_A_TASK);
    load_histories(&a.data, data);
    if (has_all_classes(partition, data->n_sites)) {
        generator random = generator_for(seed, 1 + n_tasks);
        add_empty_classes(&a.data, partition, &random);
    }
    const size_t n = (size_t) partition->n_classes, n_categories = rates ? (size_t) rates->n_categories : 0;
    a.sizes = calloc(4 * n, sizeof *a.sizes);
    a.log_weights = malloc((n + 2 * n_categories) * sizeof *a.log_weights);
    a.open = allocate((size_t) float_vectors_for(partition->n_classes), sizeof *a.open);
    a.fresh = malloc((size_t) data->n_sites * (size_t) data->n_states * sizeof *a.fresh);
    int status = MLX_ERR_NO_MEMORY;
    if (a.sizes && a.log_weights && a.open && a.fresh) {
        mlx_random random = mlx_random_for(seed, 0);
        a.first_ranks = a.sizes + n;
        a.places = a.first_ranks + n;
        a.numbers = a.places + n;
        a.category_logs = a.log_weights + n;
        for (size_t c = 0; c < n_categories; c++) {
            a.category_logs[2 * c] = log(rates->weights[c]);
            a.category_logs[2 * c + 1] = log(fmax(rates->rates[c], LEAST_RATE));
        }
        draw_weights(&a, &random);
        mlx_team_run(team, float_vectors_for(a.n_open), load_open_classes, &a);
        status = mlx_team_run(team, n_tasks, reallocate_some, &a);
        renumber_classes(&a);
    }
    free(a.sizes);
    free(a.log_weights);
    free(a.open);
    free(a.fresh);
    return status;
}
