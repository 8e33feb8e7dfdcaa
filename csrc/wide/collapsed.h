/* Moves one site after another, with the profiles summed out.
 *
 * A site with many counts has shaped its class's profile to suit itself, and would seldom leave it while that profile is
 * given. So a class is proposed by its approximate predictive probability, and the two classes that change get new
 * profiles. A Metropolis-Hastings step makes the move exact.
 */
#pragma once

#include "floats.h"
#include "profile.h"

/* What FLOAT_LANES classes predict for a new site: the gamma variates that propose their profiles, and their rates at the
 * mean profile. These only shape a proposal, so their precision does not affect correctness. */
typedef struct {
    floats shapes[MLX_STATES], rates[MLX_STATES], inverses[MLX_STATES], leaving[MLX_STATES];
    floats inverse_rate, inverse_sum, variance, log_prior;
} forecast;

typedef struct {
    const histories *data;
    mlx_partition *partition;
    generator *random;
    sums *of_classes;
    forecast *forecasts;
    floats *guesses, *weights; /* of each class: the site's log predictive probability, and its log weight */
    double guess_alone;
} collapsed_sweep;

/* Multiplies a product by a factor and keeps only the mantissa, so that it stays in range. Returns the exponent of two
 * that was taken out. */
INLINE integers
multiply(floats *product, floats factor)
{
    const integers grown = (integers) (*product * factor);
    *product = (floats) ((grown & 0x7fffff) | 0x3f800000);
    return (grown >> 23) - 127;
}

static void
predict(collapsed_sweep *s, int32_t k)
{
    const histories *data = s->data;
    const proposal fit = proposal_for(data, &s->of_classes[k], 2);
    forecast *f = &s->forecasts[k / FLOAT_LANES];
    const int lane = k % FLOAT_LANES;
    row inverses, leaving;
    EACH_VECTOR(v) {
        inverses.of[v] = 1 / fit.rates.of[v];
    }
    for (int a = 0; a < data->n_states; a++) {
        f->shapes[a][lane] = (float) fit.shapes.at[a] + 1e-20f;
        f->rates[a][lane] = (float) fit.rates.at[a];
        f->inverses[a][lane] = (float) inverses.at[a];
    }
    const row mean = mean_of(&fit);
    f->inverse_rate[lane] = data->normalised ? (float) (1 / leaving_rates(data, &mean, &leaving)) : 1;
    for (int a = 0; data->normalised && a < data->n_states; a++) {
        f->leaving[a][lane] = (float) leaving.at[a];
    }
    f->inverse_sum[lane] = (float) (1 / dot(&fit.shapes, &inverses));
    f->variance[lane] = (float) dot(&mean, &inverses);
    f->log_prior[lane] = logf((float) (s->of_classes[k].n_sites - s->partition->discount));
}

/* Prepares for a class that is numbered after all others. */
static void
predict_last(collapsed_sweep *s, int32_t k)
{
    if (k % FLOAT_LANES == 0) {
        memset(&s->forecasts[k / FLOAT_LANES], 0, sizeof *s->forecasts);
        s->forecasts[k / FLOAT_LANES].log_prior = all_floats(-INFINITY);
    }
    predict(s, k);
}

typedef struct {
    float counts[MLX_STATES], exposures[MLX_STATES], events, n_counts;
} site_floats;

/* Linearises the site's log-likelihood, without the term of its counts, around each class's mean profile. It is then
 * about the result minus the dot product of `slopes` and the profile. */
INLINE floats
linearise(const histories *data, const forecast *f, const site_floats *site, floats *slopes, floats *slope_at_mean)
{
    floats waited = {0};
    for (int a = 0; a < data->n_states; a++) {
        slopes[a] = site->exposures[a] * f->inverse_rate;
        waited += slopes[a] * (f->shapes[a] * f->inverses[a]);
    }
    *slope_at_mean = waited *= f->inverse_sum;
    if (!data->normalised) {
        return (floats){0};
    }
    const floats excess = 2 * (site->events - waited);
    for (int a = 0; a < data->n_states; a++) {
        slopes[a] += excess * f->inverse_rate * f->leaving[a];
    }
    *slope_at_mean += excess;
    return excess + site->events * rough_log(f->inverse_rate);
}

/* The log predictive probability of a site's counts. Without exposures, that is its whole predictive probability. */
INLINE floats
log_of_counts(const histories *data, const forecast *f, const site_floats *site)
{
    floats product = all_floats(1), total = f->rates[0];
    integers exponent = {0};
    for (int a = 0; a < data->n_states; a++) {
        for (float i = 0; i < site->counts[a]; i++, total += 1) {
            const floats inverse = data->has_exposures ? f->inverses[a] : 1 / total;
            exponent += multiply(&product, (f->shapes[a] + i) * inverse);
        }
    }
    return rough_log(product) + __builtin_convertvector(exponent, floats) * (float) LN2;
}

/* The exposures' part of the log predictive probability, by a saddle-point approximation. The saddle is the offset on
 * the rates at which the means sum to one, and is found by one Newton step. */
INLINE floats
log_of_exposures(const histories *data, const forecast *f, const site_floats *site)
{
    floats shapes[MLX_STATES], rates[MLX_STATES], offset, sum = {0}, variance = {0}, least = all_floats(-FLT_MAX);
    floats result = linearise(data, f, site, rates, &offset);
    for (int a = 0; a < data->n_states; a++) {
        shapes[a] = f->shapes[a] + site->counts[a];
        rates[a] += f->rates[a];
        least = greater(least, shapes[a] - rates[a]);
    }
    offset = greater(site->n_counts - offset, least);
    for (int a = 0; a < data->n_states; a++) {
        const floats inverse = 1 / (rates[a] + offset), mean = shapes[a] * inverse;
        sum += mean;
        variance += mean * inverse;
    }
    offset = greater(offset + sum * (sum - 1) / variance, least);
    for (int a = 0; a < data->n_states; a++) {
        result -= shapes[a] * rough_log((rates[a] + offset) * f->inverses[a]);
    }
    return result + offset - rough_log(variance / f->variance) / 2;
}

/* Proposes a class for a site that has been taken out of its own, or MLX_NONE for a new one. `ends` tells whether its
 * old class had no other site. */
static int32_t
propose_class(collapsed_sweep *s, const sums *own, bool ends)
{
    const histories *data = s->data;
    const mlx_partition *partition = s->partition;
    const int32_t n_vectors = float_vectors_for(partition->n_classes);
    site_floats site = {.events = (float) own->events, .n_counts = (float) sum_of(&own->counts)};
    for (int a = 0; a < MLX_STATES; a++) {
        site.counts[a] = (float) own->counts.at[a];
        site.exposures[a] = (float) own->exposures.at[a];
    }
    floats most = all_floats(-INFINITY);
    for (int32_t v = 0; v < n_vectors; v++) {
        const forecast *f = &s->forecasts[v];
        floats guesses = log_of_counts(data, f, &site);
        guesses += data->has_exposures ? log_of_exposures(data, f, &site) : (floats){0};
        s->guesses[v] = choose_floats((guesses > -1e30f) & (guesses < 1e30f), guesses, all_floats(-1e30f));
        most = greater(most, s->weights[v] = f->log_prior + s->guesses[v]);
    }
    const proposal fit = proposal_for(data, own, 1);
    const double opening = partition->strength + partition->discount * (partition->n_classes - ends);
    s->guess_alone = constant_weight(data, &fit) + mean_weight(data, own, &fit);
    return choose_class(&s->random->single, s->weights, n_vectors, most, log(opening) + s->guess_alone);
}

static double
guess_for(const collapsed_sweep *s, int32_t k)
{
    return k == MLX_NONE ? s->guess_alone : s->guesses[k / FLOAT_LANES][k % FLOAT_LANES];
}

static void
close_class(collapsed_sweep *s, int32_t k)
{
    s->forecasts[k / FLOAT_LANES].log_prior[k % FLOAT_LANES] = -INFINITY;
}

/* Accepts or refuses the move of a site to the class `to`, with new profiles for the classes that it leaves and joins.
 * `whole` holds the sums of its old class with the site still in it. */
static bool
try_move(collapsed_sweep *s, int32_t site, const sums *whole, int32_t to)
{
    const histories *data = s->data;
    mlx_partition *partition = s->partition;
    const int32_t from = partition->classes[site];
    const bool ends = whole->n_sites == 1, begins = to == MLX_NONE;
    sums joined = begins ? (sums){0} : s->of_classes[to];
    profile left, entered;
    add_site(&joined, data, site);
    double log_ratio = guess_for(s, ends ? MLX_NONE : from) - guess_for(s, to);
    log_ratio -= weight_of_stored(data, whole, logs_of(data, partition, from));
    log_ratio -= begins ? 0 : weight_of_stored(data, &s->of_classes[to], logs_of(data, partition, to));
    log_ratio += ends ? 0 : weight_of_drawn(data, &s->of_classes[from], s->random, &left);
    log_ratio += weight_of_drawn(data, &joined, s->random, &entered);
    if (!mlx_accepts(&s->random->single, log_ratio)) {
        return false;
    }
    to = partition->classes[site] = begins ? partition->n_classes++ : to;
    store_profile(data, &entered, logs_of(data, partition, to));
    s->of_classes[to] = joined;
    begins ? predict_last(s, to) : predict(s, to);
    if (ends) {
        end_class(data, partition, from);
        s->of_classes[from] = s->of_classes[partition->n_classes];
        predict(s, from);
        close_class(s, partition->n_classes);
    } else {
        store_profile(data, &left, logs_of(data, partition, from));
    }
    return true;
}

static void
move_site(collapsed_sweep *s, int32_t site, const sums *own)
{
    const int32_t from = s->partition->classes[site];
    const sums whole = s->of_classes[from];
    const bool ends = whole.n_sites == 1;
    add_sums(&s->of_classes[from], -1, own);
    ends ? close_class(s, from) : predict(s, from);
    const int32_t to = propose_class(s, own, ends);
    if (to == (ends ? MLX_NONE : from) || !try_move(s, site, &whole, to)) {
        s->of_classes[from] = whole;
        predict(s, from);
    }
}

static int
move_collapsed(const histories *data, mlx_partition *partition, const mlx_class_moves *moves, generator *random)
{
    const size_t n_vectors = (size_t) float_vectors_for(data->n_sites);
    collapsed_sweep s = {.data = data, .partition = partition, .random = random};
    s.of_classes = allocate((size_t) data->n_sites, sizeof *s.of_classes);
    s.forecasts = allocate(n_vectors, sizeof *s.forecasts);
    s.guesses = allocate(2 * n_vectors, sizeof *s.guesses);
    const bool ready = s.of_classes && s.forecasts && s.guesses;
    if (ready) {
        s.weights = s.guesses + n_vectors;
        memset(s.of_classes, 0, (size_t) partition->n_classes * sizeof *s.of_classes);
        for (int32_t site = 0; site < data->n_sites; site++) {
            add_site(&s.of_classes[partition->classes[site]], data, site);
        }
        for (int32_t k = 0; k < partition->n_classes; k++) {
            predict_last(&s, k);
        }
        for (int32_t site = 0; site < data->n_sites; site++) {
            if (mlx_uniform(&random->single) < moves->chance) {
                const sums own = sums_of_site(data, site);
                if (sum_of(&own.counts) >= moves->fewest_counts) {
                    move_site(&s, site, &own);
                }
            }
        }
    }
    free(s.of_classes);
    free(s.forecasts);
    free(s.guesses);
    return ready ? MLX_OK : MLX_ERR_NO_MEMORY;
}
