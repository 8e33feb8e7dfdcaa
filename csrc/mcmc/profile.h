/* A class's profile, given the histories of its sites.
 *
 * Its likelihood is the product of profile^counts, times exp(-profile . exposures / Z) / Z^events. Z is the class's rate
 * if classes are normalised, and otherwise one. With a Dirichlet prior, the posterior is close to that of independent
 * gamma variates divided by their sum. That law has a known density, and proposes profiles for every move.
 */
#ifndef MLX_PROFILE_H
#define MLX_PROFILE_H

#include "../random.h"

#include <string.h>

typedef struct {
    int32_t n_states, n_sites;
    const double *counts;    /* [site][state] */
    /* [site][state]; NULL if their term is the same for all profiles, which makes proposals exact. */
    const double *exposures;
    const double *events;    /* [site] */
    const double *matrix;    /* [state][state] with a zero diagonal; NULL unless classes are normalised */
    const double *base;      /* the prior's shapes */
} mlx_site_statistics;

/* The statistics of some sites, summed. This and the next two have room for any alphabet. */
typedef struct {
    double counts[MLX_STATES], exposures[MLX_STATES], events;
    int32_t n_sites;
} mlx_sums;

/* A profile with its logarithms, which stay finite where it underflows. */
typedef struct {
    double values[MLX_STATES], logs[MLX_STATES];
} mlx_profile;

/* Gamma variates of these shapes and rates, whose means sum to about one. */
typedef struct {
    double shapes[MLX_STATES], rates[MLX_STATES], total;
    int32_t n_states;
} mlx_proposal;

void mlx_sums_add(mlx_sums *sums, const mlx_site_statistics *data, int32_t site);
void mlx_sums_remove(mlx_sums *sums, const mlx_sums *part);
mlx_profile mlx_profile_from_logs(int n_states, const double *logs);

static inline void
mlx_store_logs(const mlx_site_statistics *data, const mlx_profile *profile, double *logs)
{
    memcpy(logs, profile->logs, (size_t) data->n_states * sizeof *logs);
}

/* Both return Z, the class's rate. The second also writes the rate of leaving each state. */
double mlx_class_rate(const mlx_site_statistics *data, const double *profile);
double mlx_leaving_rates(int n_states, const double *matrix, const double *profile, double *leaving);

/* Fits a proposal to these sums. For a normalised class, each of the `n_steps` brings it closer to the posterior. */
mlx_proposal mlx_proposal_for(const mlx_site_statistics *data, const mlx_sums *sums, int n_steps);
void mlx_proposal_mean(const mlx_proposal *proposal, double *profile);
mlx_profile mlx_proposal_draw(const mlx_proposal *proposal, mlx_random *random);

/* A profile's log importance weight, which is log(prior x likelihood / proposal), is the sum of these two. The first
 * does not depend on the profile. */
double mlx_constant_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal);
double mlx_profile_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal,
                          const double *profile);

/* mlx_profile_weight at the proposal's mean. */
double mlx_mean_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal);

/* The whole log importance weight of the profile with these `logs`, or of a newly drawn one if `logs` is NULL.
 * `profile` receives that profile. */
double mlx_class_weight(const mlx_site_statistics *data, const mlx_sums *sums, const double *logs, mlx_random *random,
                        mlx_profile *profile);

/* Updates `log_profiles`, [class][state]. Sites of the class MLX_NONE are passed over. */
int mlx_profiles_update(const mlx_site_statistics *data, const int32_t *classes, int32_t n_classes, double *log_profiles,
                        uint64_t seed);

/* For each state, draws the number of tables that the classes' `counts` occupy in Chinese restaurant processes with the
 * concentrations `base`. Given those numbers, each shape has the likelihood of a Poisson mean (Teh et al. 2006). */
void mlx_count_tables(size_t n_states, int32_t n_classes, const double *counts, const double *base, uint64_t seed,
                      double *tables);

#endif
