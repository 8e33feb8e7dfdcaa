#include "partition.h"

#include <float.h>
#include <stdlib.h>

#define LANES 4
#define LN2 0.69314718f

typedef float lanes __attribute__((vector_size(LANES * sizeof(float))));
typedef int32_t integers __attribute__((vector_size(sizeof(lanes))));
typedef uint32_t naturals __attribute__((vector_size(sizeof(lanes))));

/* What LANES classes predict for a new site: the gamma variates that propose their profiles, and their rates at the
 * mean profile. These only shape a proposal, so their precision does not affect correctness. */
typedef struct {
    lanes shapes[MLX_STATES], rates[MLX_STATES], inverses[MLX_STATES], means[MLX_STATES], leaving[MLX_STATES];
    lanes inverse_rate, variance;
} forecast;

typedef struct {
    const mlx_site_statistics *data;
    mlx_partition *partition;
    mlx_random random;
    mlx_sums *class_sums;
    forecast *forecasts;
    double *log_priors, *guesses, *weights; /* of each class, and then of a new one */
} sweep;

static inline lanes
greater(lanes a, lanes b)
{
    return (lanes) (((a > b) & (integers) a) | (~(a > b) & (integers) b));
}

/* The natural logarithm, by the series of artanh, with a relative error of 1e-5. */
static inline lanes
log_of(lanes x)
{
    const integers exponent = (integers) ((naturals) x - 0x3f3504f3) >> 23;
    const lanes mantissa = (lanes) ((naturals) x - ((naturals) exponent << 23));
    const lanes u = (mantissa - 1) / (mantissa + 1), square = u * u;
    return __builtin_convertvector(exponent, lanes) * LN2 + u * (2 + square * (2.f / 3 + square * 0.41f));
}

/* Multiplies a product by a factor and keeps only the mantissa, so that it stays in range. Returns the exponent of two
 * that was taken out. */
static inline integers
multiply(lanes *product, lanes factor)
{
    const integers grown = (integers) (*product * factor);
    *product = (lanes) ((grown & 0x7fffff) | 0x3f800000);
    return (grown >> 23) - 127;
}

static void
predict(sweep *s, int32_t k)
{
    const int n_states = s->data->n_states;
    const mlx_proposal proposal = mlx_proposal_for(s->data, &s->class_sums[k], 2);
    forecast *f = &s->forecasts[k / LANES];
    double mean[MLX_STATES], leaving[MLX_STATES] = {0}, variance = 0;
    mlx_proposal_mean(&proposal, mean);
    const int lane = k % LANES;
    const double rate = s->data->matrix ? mlx_leaving_rates(n_states, s->data->matrix, mean, leaving) : 1;
    for (int a = 0; a < n_states; a++) {
        f->shapes[a][lane] = (float) proposal.shapes[a] + 1e-20f;
        f->rates[a][lane] = (float) proposal.rates[a];
        f->inverses[a][lane] = 1 / f->rates[a][lane];
        f->means[a][lane] = (float) mean[a];
        f->leaving[a][lane] = (float) leaving[a];
        variance += mean[a] * f->inverses[a][lane];
    }
    f->inverse_rate[lane] = (float) (1 / rate);
    f->variance[lane] = (float) variance;
    s->log_priors[k] = log(s->class_sums[k].n_sites - s->partition->discount);
}

/* Linearises the site's log-likelihood, without the term of its counts, around each class's mean profile. It is then
 * about the result minus the dot product of `slopes` and the profile. */
static lanes
linearise(const sweep *s, const forecast *f, const mlx_sums *site, lanes *slopes, lanes *slope_at_mean)
{
    const int n_states = s->data->n_states;
    lanes waited = {0};
    for (int a = 0; a < n_states; a++) {
        slopes[a] = (float) site->exposures[a] * f->inverse_rate;
        waited += slopes[a] * f->means[a];
    }
    *slope_at_mean = waited;
    if (s->data->matrix == NULL) {
        return (lanes){0};
    }
    const lanes excess = 2 * ((float) site->events - waited);
    for (int a = 0; a < n_states; a++) {
        slopes[a] += excess * f->inverse_rate * f->leaving[a];
    }
    *slope_at_mean += excess;
    return excess + (float) site->events * log_of(f->inverse_rate);
}

/* The log predictive probability of a site's counts. Without exposures, that is its whole predictive probability. */
static lanes
log_of_counts(const sweep *s, const forecast *f, const mlx_sums *site)
{
    const int n_states = s->data->n_states;
    lanes product = (lanes){0} + 1, total = f->rates[0];
    integers exponent = {0};
    for (int a = 0; a < n_states; a++) {
        for (int i = 0; i < site->counts[a]; i++, total += 1) {
            const lanes inverse = s->data->exposures ? f->inverses[a] : 1 / total;
            exponent += multiply(&product, (f->shapes[a] + (float) i) * inverse);
        }
    }
    return log_of(product) + __builtin_convertvector(exponent, lanes) * LN2;
}

/* The exposures' part of the log predictive probability, by a saddle-point approximation. The saddle is the offset on
 * the rates at which the means sum to one, and is found by one Newton step. */
static lanes
log_of_exposures(const sweep *s, const forecast *f, const mlx_sums *site, float n_counts)
{
    const int n_states = s->data->n_states;
    lanes shapes[MLX_STATES], rates[MLX_STATES], offset, sum = {0}, variance = {0}, least = sum - FLT_MAX;
    lanes result = linearise(s, f, site, rates, &offset);
    for (int a = 0; a < n_states; a++) {
        shapes[a] = f->shapes[a] + (float) site->counts[a];
        rates[a] += f->rates[a];
        least = greater(least, shapes[a] - rates[a]);
    }
    offset = greater(n_counts - offset, least);
    for (int a = 0; a < n_states; a++) {
        const lanes inverse = 1 / (rates[a] + offset), mean = shapes[a] * inverse;
        sum += mean;
        variance += mean * inverse;
    }
    offset = greater(offset + sum * (sum - 1) / variance, least);
    for (int a = 0; a < n_states; a++) {
        result -= shapes[a] * log_of((rates[a] + offset) * f->inverses[a]);
    }
    return result + offset - log_of(variance / f->variance) / 2;
}

/* Proposes a class for a site that has been taken out of its own. The number of classes stands for a new one. `alone`
 * is the site's old class if that had no other site, and otherwise MLX_NONE. */
static int32_t
propose(sweep *s, const mlx_sums *site, double n_counts, int32_t alone)
{
    const mlx_partition *partition = s->partition;
    const int32_t n = partition->n_classes;
    for (int32_t first = 0; first < n; first += LANES) {
        const forecast *f = &s->forecasts[first / LANES];
        lanes guesses = log_of_counts(s, f, site);
        guesses += s->data->exposures ? log_of_exposures(s, f, site, (float) n_counts) : (lanes){0};
        for (int32_t k = first; k < first + LANES && k < n; k++) {
            s->guesses[k] = isfinite(guesses[k - first]) ? guesses[k - first] : -1e30;
        }
    }
    const mlx_proposal proposal = mlx_proposal_for(s->data, site, 1);
    s->guesses[n] = mlx_constant_weight(s->data, site, &proposal) + mlx_mean_weight(s->data, site, &proposal);
    s->log_priors[n] = log(partition->strength + partition->discount * (n - (alone != MLX_NONE)));
    for (int32_t k = 0; k <= n; k++) {
        s->weights[k] = k == alone ? -INFINITY : s->log_priors[k] + s->guesses[k];
    }
    return mlx_choose_by_logs(&s->random, s->weights, n + 1);
}

static double *
logs_of(const sweep *s, int32_t k)
{
    return s->partition->log_profiles + (size_t) k * (size_t) s->data->n_states;
}

/* Accepts or refuses the move of a site to the class `to`, with new profiles for the classes that it leaves and joins.
 * `whole` holds the sums of its old class with the site still in it. */
static bool
try_move(sweep *s, int32_t site, const mlx_sums *whole, int32_t to)
{
    const mlx_site_statistics *data = s->data;
    const int32_t from = s->partition->classes[site], n = s->partition->n_classes;
    const bool ends = whole->n_sites == 1;
    mlx_sums joined = to < n ? s->class_sums[to] : (mlx_sums){0};
    mlx_profile left, entered;
    mlx_sums_add(&joined, data, site);
    double log_ratio = s->guesses[ends ? n : from] - s->guesses[to];
    log_ratio -= mlx_class_weight(data, whole, logs_of(s, from), NULL, &left);
    log_ratio -= to < n ? mlx_class_weight(data, &s->class_sums[to], logs_of(s, to), NULL, &entered) : 0;
    log_ratio += ends ? 0 : mlx_class_weight(data, &s->class_sums[from], NULL, &s->random, &left);
    log_ratio += mlx_class_weight(data, &joined, NULL, &s->random, &entered);
    if (!mlx_accepts(&s->random, log_ratio)) {
        return false;
    }
    mlx_store_logs(data, &left, logs_of(s, from));
    mlx_store_logs(data, &entered, logs_of(s, to));
    s->partition->classes[site] = to;
    s->partition->n_classes += to == n;
    s->class_sums[to] = joined;
    predict(s, to);
    if (ends) {
        mlx_end_class(data, s->partition, from);
        s->class_sums[from] = s->class_sums[s->partition->n_classes];
        predict(s, from);
    }
    return true;
}

static void
update_site(sweep *s, int32_t site, double fewest_counts)
{
    const int n_states = s->data->n_states;
    mlx_sums own = {0};
    double n_counts = 0;
    mlx_sums_add(&own, s->data, site);
    for (int a = 0; a < n_states; a++) {
        n_counts += own.counts[a];
    }
    if (n_counts < fewest_counts) {
        return;
    }
    const int32_t from = s->partition->classes[site];
    const mlx_sums whole = s->class_sums[from];
    const bool alone = whole.n_sites == 1;
    if (!alone) {
        mlx_sums_remove(&s->class_sums[from], &own);
        predict(s, from);
    }
    const int32_t to = propose(s, &own, n_counts, alone ? from : MLX_NONE);
    if ((to == (alone ? s->partition->n_classes : from) || !try_move(s, site, &whole, to)) && !alone) {
        s->class_sums[from] = whole;
        predict(s, from);
    }
}

int
mlx_reallocate_collapsed(const mlx_site_statistics *data, mlx_partition *partition, double fewest_counts, uint64_t seed)
{
    const size_t room = (size_t) data->n_sites + 1;
    sweep s = {.data = data, .partition = partition, .random = mlx_random_from(seed)};
    s.class_sums = calloc(room, sizeof *s.class_sums);
    s.forecasts = calloc(room / LANES + 1, sizeof *s.forecasts);
    s.log_priors = malloc(3 * room * sizeof *s.log_priors);
    const bool ready = s.class_sums && s.forecasts && s.log_priors;
    if (ready) {
        s.guesses = s.log_priors + room;
        s.weights = s.guesses + room;
        for (int32_t site = 0; site < data->n_sites; site++) {
            mlx_sums_add(&s.class_sums[partition->classes[site]], data, site);
        }
        for (int32_t k = 0; k < partition->n_classes; k++) {
            predict(&s, k);
        }
        for (int32_t site = 0; site < data->n_sites; site++) {
            update_site(&s, site, fewest_counts);
        }
    }
    free(s.class_sums);
    free(s.forecasts);
    free(s.log_priors);
    return ready ? MLX_OK : MLX_ERR_NO_MEMORY;
}
