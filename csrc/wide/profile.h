/* A class's profile, given the histories of its sites.
 *
 * Under a Dirichlet prior, the posterior is close to that of independent gamma variates divided by their sum. That law
 * has a known density, and proposes profiles for every move. Without exposures it is exact.
 */
#pragma once

#include "variates.h"

/* The steps that fit the proposal from which a normalised class's profile is drawn. */
#define PROPOSAL_STEPS 5

/* Some or all of the sites of mlx_site_statistics, with what follows from its prior and its matrix. */
typedef struct {
    row base, matrix[MLX_STATES];
    double log_beta; /* the logarithm of the prior's normalising constant */
    int32_t n_states, n_sites;
    bool has_exposures, normalised;
    const mlx_site_statistics *all;
    const int32_t *numbers; /* of these sites among all, or NULL if they are all */
} histories;

/* The statistics of some sites, summed. */
typedef struct {
    row counts, exposures;
    double events;
    int32_t n_sites;
} sums;

/* A profile with its logarithms, which stay finite where it underflows. */
typedef struct {
    row values, logs;
} profile;

/* Gamma variates of these shapes and rates, whose means sum to about one. Beyond the alphabet the rates are one. */
typedef struct {
    row shapes, rates;
    double total;
} proposal;

/* The logarithm of the multivariate beta function of these shapes. */
static double
log_beta_of(int n_states, const row *shapes, double total)
{
    vec sum = {0};
    EACH_USED_VECTOR(v, n_states) {
        sum += choose((ivec) (shapes->of[v] > 0), log_gamma_of(shapes->of[v]), splat(0));
    }
    return total_of(sum) - log_gamma(total);
}

static void
load_histories(histories *data, const mlx_site_statistics *all)
{
    const int n_states = data->n_states = all->n_states;
    data->n_sites = all->n_sites;
    data->has_exposures = all->exposures != NULL;
    data->normalised = all->matrix != NULL;
    data->all = all;
    data->numbers = NULL;
    data->base = row_from(n_states, all->base);
    data->log_beta = log_beta_of(n_states, &data->base, sum_of(&data->base));
    for (int a = 0; data->normalised && a < n_states; a++) {
        data->matrix[a] = row_from(n_states, all->matrix + a * n_states);
    }
}

INLINE size_t
number_of(const histories *data, int32_t site)
{
    return (size_t) (data->numbers ? data->numbers[site] : site);
}

INLINE sums
sums_of_site(const histories *data, int32_t site)
{
    const size_t number = number_of(data, site), start = number * (size_t) data->n_states;
    const row exposures = data->has_exposures ? row_from(data->n_states, data->all->exposures + start) : (row){0};
    return (sums){row_from(data->n_states, data->all->counts + start), exposures, data->all->events[number], 1};
}

/* Adds the part if `sign` is 1, and removes it if it is -1. */
INLINE void
add_sums(sums *whole, int sign, const sums *part)
{
    EACH_VECTOR(v) {
        whole->counts.of[v] += (double) sign * part->counts.of[v];
        whole->exposures.of[v] += (double) sign * part->exposures.of[v];
    }
    whole->events += sign * part->events;
    whole->n_sites += sign * part->n_sites;
}

INLINE void
add_site(sums *whole, const histories *data, int32_t site)
{
    const sums own = sums_of_site(data, site);
    add_sums(whole, 1, &own);
}

/* The profile that is in proportion to the exponentials of `logs`. */
static profile
profile_from(const histories *data, row logs)
{
    profile found = {0};
    vec most = splat(-INFINITY);
    EACH_VECTOR(v) {
        most = greater_of(most, logs.of[v] = choose((ivec) (data->base.of[v] > 0), logs.of[v], splat(-INFINITY)));
    }
    const double greatest = greatest_of(most);
    EACH_USED_VECTOR(v, data->n_states) {
        found.values.of[v] = exponential_of(logs.of[v] - greatest);
    }
    const double total = sum_of(&found.values), shift = greatest + log(total), inverse = 1 / total;
    EACH_VECTOR(v) {
        found.values.of[v] *= inverse;
        found.logs.of[v] = choose((ivec) (data->base.of[v] > 0), logs.of[v] - shift, splat(0));
    }
    return found;
}

static profile
stored_profile(const histories *data, const double *logs)
{
    return profile_from(data, row_from(data->n_states, logs));
}

static void
store_profile(const histories *data, const profile *given, double *logs)
{
    memcpy(logs, given->logs.at, (size_t) data->n_states * sizeof *logs);
}

INLINE double *
logs_of(const histories *data, const mlx_partition *partition, int32_t k)
{
    return partition->log_profiles + (size_t) k * (size_t) data->n_states;
}

/* Writes the rate of leaving each state, and returns the class's rate. Classes must be normalised. */
static double
leaving_rates(const histories *data, const row *values, row *leaving)
{
    row found = {0};
    for (int a = 0; a < data->n_states; a++) {
        EACH_VECTOR(v) {
            found.of[v] += values->at[a] * data->matrix[a].of[v];
        }
    }
    *leaving = found;
    return dot(&found, values);
}

/* Returns Z. */
INLINE double
class_rate(const histories *data, const row *values)
{
    row leaving;
    return data->normalised ? leaving_rates(data, values, &leaving) : 1;
}

/* The log-likelihood without the counts' term. */
INLINE double
log_waiting(const histories *data, const sums *of_class, const row *values)
{
    const double rate = class_rate(data, values), waited = dot(values, &of_class->exposures);
    return data->normalised ? -waited / rate - of_class->events * log(rate) : -waited;
}

/* Sets the rates to `slopes` plus the constant at which the means sum to one. Newton's method approaches that constant
 * from below. */
static void
fit_rates(proposal *fit, const row *slopes)
{
    vec least = splat(fit->total - dot(&fit->shapes, slopes) / fit->total);
    EACH_VECTOR(v) {
        least = greater_of(least, choose((ivec) (fit->shapes.of[v] > 0), fit->shapes.of[v] - slopes->of[v], least));
    }
    double offset = greatest_of(least);
    for (int turn = 0; turn < 50; turn++) {
        vec means = {0}, variances = {0};
        EACH_VECTOR(v) {
            const vec shapes = fit->shapes.of[v];
            fit->rates.of[v] = choose((ivec) (shapes > 0), greater_of(offset + slopes->of[v], shapes), splat(1));
            const vec inverses = 1 / fit->rates.of[v];
            means += shapes * inverses;
            variances += shapes * inverses * inverses;
        }
        const double sum = total_of(means);
        if ((sum - 1) * (sum - 1) * fit->total < 0.01) {
            return;
        }
        offset += sum * (sum - 1) / total_of(variances);
    }
}

INLINE row
mean_of(const proposal *fit)
{
    row mean;
    EACH_VECTOR(v) {
        mean.of[v] = fit->shapes.of[v] / fit->rates.of[v];
    }
    const double inverse = 1 / sum_of(&mean);
    EACH_VECTOR(v) {
        mean.of[v] *= inverse;
    }
    return mean;
}

/* Fits the proposal of a normalised class, from the slopes of -log_waiting at the mean so far. Steps after the first
 * are damped, because whole ones can overshoot. */
static void
fit_normalised(proposal *fit, const histories *data, const sums *of_class, int n_steps)
{
    row leaving, slopes = {0};
    for (int step = 0; step < n_steps; step++) {
        const row mean = mean_of(fit);
        const double inverse = 1 / leaving_rates(data, &mean, &leaving);
        const double excess = step > 0 ? of_class->events - dot(&mean, &of_class->exposures) * inverse : 0;
        EACH_VECTOR(v) {
            const vec slope = (of_class->exposures.of[v] + 2 * excess * leaving.of[v]) * inverse;
            slopes.of[v] += (step > 0 ? 0.4 : 1) * (slope - slopes.of[v]);
        }
        fit_rates(fit, &slopes);
    }
}

/* Fits a proposal to these sums. For a normalised class, each of the `n_steps` brings it closer to the posterior. */
static proposal
proposal_for(const histories *data, const sums *of_class, int n_steps)
{
    proposal fit;
    EACH_VECTOR(v) {
        fit.shapes.of[v] = data->base.of[v] + of_class->counts.of[v];
    }
    fit.total = sum_of(&fit.shapes);
    EACH_VECTOR(v) {
        fit.rates.of[v] = choose((ivec) (fit.shapes.of[v] > 0), splat(fit.total), splat(1));
    }
    if (data->normalised) {
        fit_normalised(&fit, data, of_class, n_steps);
    } else if (data->has_exposures) {
        fit_rates(&fit, &of_class->exposures);
    }
    return fit;
}

static profile
draw_profile(const histories *data, const proposal *fit, generator *random)
{
    row logs = {0};
    EACH_USED_VECTOR(v, data->n_states) {
        /* The padding gets a shape at which a first try all but never fails. */
        const vec shapes = choose((ivec) (fit->shapes.of[v] > 0), fit->shapes.of[v], splat(1e4));
        logs.of[v] = log_gammas(random, shapes, fit->rates.of[v]);
    }
    return profile_from(data, logs);
}

/* A profile's log importance weight, which is log(prior x likelihood / proposal), is the sum of the next two. The first
 * does not depend on the profile. */
static double
constant_weight(const histories *data, const proposal *fit)
{
    vec of_rates = {0};
    EACH_USED_VECTOR(v, data->has_exposures ? data->n_states : 0) {
        of_rates += fit->shapes.of[v] * vector_log(fit->rates.of[v]);
    }
    return log_beta_of(data->n_states, &fit->shapes, fit->total) - data->log_beta - total_of(of_rates);
}

static double
profile_weight(const histories *data, const sums *of_class, const proposal *fit, const row *values)
{
    return data->has_exposures ? fit->total * log(dot(values, &fit->rates)) + log_waiting(data, of_class, values) : 0;
}

/* profile_weight at the proposal's mean. */
static double
mean_weight(const histories *data, const sums *of_class, const proposal *fit)
{
    if (!data->has_exposures) {
        return 0;
    }
    const row mean = mean_of(fit);
    return profile_weight(data, of_class, fit, &mean);
}

/* The whole log importance weight of the stored profile with these `logs`. */
static double
weight_of_stored(const histories *data, const sums *of_class, const double *logs)
{
    const proposal fit = proposal_for(data, of_class, PROPOSAL_STEPS);
    if (!data->has_exposures) {
        return constant_weight(data, &fit);
    }
    const profile own = stored_profile(data, logs);
    return constant_weight(data, &fit) + profile_weight(data, of_class, &fit, &own.values);
}

/* The same for a new profile, which `drawn` receives. */
static double
weight_of_drawn(const histories *data, const sums *of_class, generator *random, profile *drawn)
{
    const proposal fit = proposal_for(data, of_class, PROPOSAL_STEPS);
    *drawn = draw_profile(data, &fit, random);
    return constant_weight(data, &fit) + profile_weight(data, of_class, &fit, &drawn->values);
}

/* Removes a class that has no site left. The last class takes its place. */
static void
end_class(const histories *data, mlx_partition *partition, int32_t ended)
{
    const int32_t last = --partition->n_classes, n_sites = data->n_sites;
    int32_t *classes = partition->classes;
    memmove(logs_of(data, partition, ended), logs_of(data, partition, last), (size_t) data->n_states * sizeof(double));
    for (int32_t site = 0; site < n_sites; site++) {
        classes[site] = classes[site] == last ? ended : classes[site];
    }
}
