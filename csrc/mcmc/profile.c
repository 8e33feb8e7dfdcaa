#include "profile.h"

#include "slice.h"

#include <stdlib.h>
#include <string.h>

/* A class with more counts than this gets a slice-sampling step for every residue, and not for just one. */
#define LARGE_CLASS 1000
/* The steps that fit the proposal from which a class's profile is drawn. */
#define PROPOSAL_STEPS 5

static inline double
dot(int n_states, const double *a, const double *b)
{
    double sums[4] = {0};
    if (n_states < MLX_STATES) {
        for (int i = 0; i < n_states; i++) {
            sums[0] += a[i] * b[i];
        }
        return sums[0];
    }
    _Pragma("GCC unroll 20") for (int i = 0; i < MLX_STATES; i++) {
        sums[i % 4] += a[i] * b[i];
    }
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

void
mlx_sums_add(mlx_sums *restrict sums, const mlx_site_statistics *data, int32_t site)
{
    const size_t n_states = (size_t) data->n_states;
    const size_t row = (size_t) site * n_states;
    for (size_t a = 0; a < n_states; a++) {
        sums->counts[a] += data->counts[row + a];
    }
    for (size_t a = 0; data->exposures && a < n_states; a++) {
        sums->exposures[a] += data->exposures[row + a];
    }
    sums->events += data->events[site];
    sums->n_sites++;
}

void
mlx_sums_remove(mlx_sums *restrict sums, const mlx_sums *part)
{
    for (size_t a = 0; a < MLX_STATES; a++) {
        sums->counts[a] -= part->counts[a];
        sums->exposures[a] -= part->exposures[a];
    }
    sums->events -= part->events;
    sums->n_sites -= part->n_sites;
}

mlx_profile
mlx_profile_from_logs(int n_states, const double *logs)
{
    mlx_profile profile;
    double most = -INFINITY, total = 0;
    for (int a = 0; a < n_states; a++) {
        most = logs[a] > most ? logs[a] : most;
    }
    for (int a = 0; a < n_states; a++) {
        /* Denormal numbers would slow all that follows. */
        total += profile.values[a] = logs[a] > most - 200 ? exp(logs[a] - most) : 0;
    }
    const double shift = most + log(total), inverse = 1 / total;
    for (int a = 0; a < n_states; a++) {
        profile.values[a] *= inverse;
        profile.logs[a] = logs[a] - shift;
    }
    return profile;
}

double
mlx_leaving_rates(int n_states, const double *matrix, const double *profile, double *leaving)
{
    for (int a = 0; a < n_states; a++) {
        leaving[a] = dot(n_states, matrix + a * n_states, profile);
    }
    return dot(n_states, leaving, profile);
}

double
mlx_class_rate(const mlx_site_statistics *data, const double *profile)
{
    double leaving[MLX_STATES];
    return data->matrix ? mlx_leaving_rates(data->n_states, data->matrix, profile, leaving) : 1;
}

/* The log-likelihood without the counts' term. */
static double
log_waiting(const mlx_site_statistics *data, const mlx_sums *sums, const double *profile)
{
    const double rate = mlx_class_rate(data, profile);
    return -dot(data->n_states, profile, sums->exposures) / rate - (data->matrix ? sums->events * log(rate) : 0);
}

/* Sets the rates to `slopes` plus the constant at which the means sum to one. Newton's method approaches that constant
 * from below. */
static void
fit_rates(mlx_proposal *proposal, const double *slopes)
{
    const int n_states = proposal->n_states;
    double offset = proposal->total - dot(n_states, proposal->shapes, slopes) / proposal->total;
    for (int a = 0; a < n_states; a++) {
        offset = proposal->shapes[a] - slopes[a] > offset ? proposal->shapes[a] - slopes[a] : offset;
    }
    for (int turn = 0; turn < 50; turn++) {
        double inverses[MLX_STATES], means[MLX_STATES];
        for (int a = 0; a < n_states; a++) {
            double rate = offset + slopes[a];
            proposal->rates[a] = rate > proposal->shapes[a] ? rate : proposal->shapes[a];
            inverses[a] = 1 / proposal->rates[a];
            means[a] = proposal->shapes[a] * inverses[a];
        }
        const double sum = dot(n_states, proposal->shapes, inverses);
        if ((sum - 1) * (sum - 1) * proposal->total < 0.01) {
            return;
        }
        offset += sum * (sum - 1) / dot(n_states, means, inverses);
    }
}

void
mlx_proposal_mean(const mlx_proposal *proposal, double *profile)
{
    const int n_states = proposal->n_states;
    double total = 0;
    for (int a = 0; a < n_states; a++) {
        total += profile[a] = proposal->shapes[a] / proposal->rates[a];
    }
    for (int a = 0; a < n_states; a++) {
        profile[a] *= 1 / total;
    }
}

/* Fits the proposal of a normalised class, from the slopes of -log_waiting at the mean so far. Steps after the first
 * are damped, because whole ones can overshoot. */
static void
fit_normalised(mlx_proposal *proposal, const double *matrix, const mlx_sums *sums, int n_steps)
{
    const int n_states = proposal->n_states;
    double profile[MLX_STATES], leaving[MLX_STATES], slopes[MLX_STATES] = {0};
    for (int step = 0; step < n_steps; step++) {
        mlx_proposal_mean(proposal, profile);
        const double inverse = 1 / mlx_leaving_rates(n_states, matrix, profile, leaving);
        const double excess = sums->events - dot(n_states, profile, sums->exposures) * inverse;
        for (int a = 0; a < n_states; a++) {
            double slope = (sums->exposures[a] + (step > 0 ? 2 * excess * leaving[a] : 0)) * inverse;
            slopes[a] += (step > 0 ? 0.4 : 1) * (slope - slopes[a]);
        }
        fit_rates(proposal, slopes);
    }
}

mlx_proposal
mlx_proposal_for(const mlx_site_statistics *data, const mlx_sums *sums, int n_steps)
{
    const int n_states = data->n_states;
    mlx_proposal proposal;
    proposal.n_states = n_states;
    proposal.total = 0;
    for (int a = 0; a < n_states; a++) {
        proposal.total += proposal.shapes[a] = data->base[a] + sums->counts[a];
    }
    for (int a = 0; a < n_states; a++) {
        proposal.rates[a] = proposal.total;
    }
    if (data->matrix) {
        fit_normalised(&proposal, data->matrix, sums, n_steps);
    } else if (data->exposures) {
        fit_rates(&proposal, sums->exposures);
    }
    return proposal;
}

mlx_profile
mlx_proposal_draw(const mlx_proposal *proposal, mlx_random *random)
{
    const int n_states = proposal->n_states;
    double logs[MLX_STATES];
    for (int a = 0; a < n_states; a++) {
        double relative = proposal->rates[a] / proposal->rates[0];
        logs[a] = mlx_log_of_gamma(random, proposal->shapes[a]) - (relative == 1 ? 0 : log(relative));
    }
    return mlx_profile_from_logs(n_states, logs);
}

/* Multiplies `product` by Gamma(x + n) / Gamma(x), or by its inverse, and returns zero. If that could overflow or n is
 * large, it returns the factor's logarithm instead. */
static double
rise(double x, double n, bool inverse, double *product)
{
    if (n > 12 || *product < 1e-150 || *product > 1e150) {
        return (inverse ? -1 : 1) * (lgamma(x + n) - lgamma(x));
    }
    double rising = 1;
    for (int i = 0; i < n; i++) {
        rising *= x + i;
    }
    *product *= inverse ? 1 / rising : rising;
    return 0;
}

double
mlx_constant_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal)
{
    const int n_states = data->n_states;
    double weight = 0, product = 1, n = 0, concentration = 0;
    for (int a = 0; a < n_states; a++) {
        weight += sums->counts[a] > 0 ? rise(data->base[a], sums->counts[a], false, &product) : 0;
        weight -= data->exposures ? proposal->shapes[a] * log(proposal->rates[a]) : 0;
        n += sums->counts[a];
        concentration += data->base[a];
    }
    weight += rise(concentration, n, true, &product);
    return weight + log(product);
}

double
mlx_profile_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal,
                   const double *profile)
{
    if (data->exposures == NULL) {
        return 0;
    }
    return proposal->total * log(dot(data->n_states, profile, proposal->rates)) + log_waiting(data, sums, profile);
}

double
mlx_mean_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal)
{
    double mean[MLX_STATES];
    mlx_proposal_mean(proposal, mean);
    return mlx_profile_weight(data, sums, proposal, mean);
}

double
mlx_class_weight(const mlx_site_statistics *data, const mlx_sums *sums, const double *logs, mlx_random *random,
                 mlx_profile *profile)
{
    const mlx_proposal proposal = mlx_proposal_for(data, sums, PROPOSAL_STEPS);
    *profile = logs ? mlx_profile_from_logs(data->n_states, logs) : mlx_proposal_draw(&proposal, random);
    return mlx_constant_weight(data, sums, &proposal) + mlx_profile_weight(data, sums, &proposal, profile->values);
}

typedef struct {
    const mlx_site_statistics *data;
    const mlx_sums *sums;
    const double *shapes;
    mlx_profile start, *moved;
    int32_t residue;
} residue_shift;

static double
density_of_shift(void *context, double shift)
{
    const residue_shift *s = context;
    const int n_states = s->data->n_states;
    const double share = s->start.values[s->residue], total = 1 + share * expm1(shift), log_total = log(total);
    for (int a = 0; a < n_states; a++) {
        s->moved->values[a] = s->start.values[a] / total;
        s->moved->logs[a] = s->start.logs[a] - log_total;
    }
    s->moved->values[s->residue] *= exp(shift);
    s->moved->logs[s->residue] += shift;
    return dot(n_states, s->shapes, s->moved->logs) + log_waiting(s->data, s->sums, s->moved->values);
}

/* Slice-samples the frequencies of single residues. For a normalised class, the ratio of the posterior to the proposal
 * has no bound, so proposals alone might all be refused. */
static void
slice_residues(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal, mlx_profile *profile,
               mlx_random *random)
{
    const int n_states = data->n_states;
    const int32_t first = mlx_below(random, n_states);
    for (int32_t i = 0; i < (proposal->total > LARGE_CLASS ? n_states : 1); i++) {
        residue_shift s = {data, sums, proposal->shapes, *profile, profile, (first + i) % n_states};
        mlx_slice(random, density_of_shift, &s, 0, 2);
    }
}

static void
update(const mlx_site_statistics *data, const mlx_sums *sums, double *logs, mlx_random *random)
{
    const mlx_proposal proposal = mlx_proposal_for(data, sums, PROPOSAL_STEPS);
    mlx_profile profile = mlx_proposal_draw(&proposal, random);
    if (data->exposures) {
        const mlx_profile old = mlx_profile_from_logs(data->n_states, logs);
        const double weight = mlx_profile_weight(data, sums, &proposal, profile.values);
        if (!mlx_accepts(random, weight - mlx_profile_weight(data, sums, &proposal, old.values))) {
            profile = old;
        }
    }
    if (data->matrix) {
        slice_residues(data, sums, &proposal, &profile, random);
    }
    mlx_store_logs(data, &profile, logs);
}

int
mlx_profiles_update(const mlx_site_statistics *data, const int32_t *classes, int32_t n_classes, double *log_profiles,
                    uint64_t seed)
{
    const size_t n_states = (size_t) data->n_states;
    mlx_random random = mlx_random_from(seed);
    mlx_sums *class_sums = calloc((size_t) n_classes, sizeof *class_sums);
    if (class_sums == NULL) {
        return MLX_ERR_NO_MEMORY;
    }
    for (int32_t site = 0; site < data->n_sites; site++) {
        if (classes[site] != MLX_NONE) {
            mlx_sums_add(&class_sums[classes[site]], data, site);
        }
    }
    for (size_t k = 0; k < (size_t) n_classes; k++) {
        update(data, &class_sums[k], log_profiles + k * n_states, &random);
    }
    free(class_sums);
    return MLX_OK;
}

void
mlx_count_tables(size_t n_states, int32_t n_classes, const double *counts, const double *base, uint64_t seed,
                 double *tables)
{
    mlx_random random = mlx_random_from(seed);
    for (size_t a = 0; a < n_states; a++) {
        int64_t n = 0;
        for (size_t k = 0; k < (size_t) n_classes; k++) {
            for (double seated = 0; seated < counts[k * n_states + a]; seated++) {
                n += mlx_uniform(&random) * (base[a] + seated) < base[a];
            }
        }
        tables[a] = (double) n;
    }
}
