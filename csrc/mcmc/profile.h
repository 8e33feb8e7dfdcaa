/* A class's profile, given the histories of its sites.
 *
 * Its likelihood is the product of profile^counts, times exp(-profile . exposures / Z) / Z^events. Z is the class's rate
 * if classes are normalised, and otherwise one. With a Dirichlet prior, the posterior is close to that of independent
 * gamma variates divided by their sum. That law has a known density, and proposes profiles for every move.
 */
#ifndef MLX_PROFILE_H
#define MLX_PROFILE_H

#include "../random.h"

typedef struct {
    int32_t n_sites;
    const double *counts;    /* [site][state] */
    const double *exposures; /* [site][state]; NULL if no profile changes their term, which makes proposals exact */
    const double *events;    /* [site] */
    const double *matrix;    /* [state][state] with a zero diagonal; NULL unless classes are normalised */
    const double *base;      /* the prior's shapes */
} mlx_site_statistics;

/* The sums over some sites. */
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
} mlx_proposal;

void mlx_sums_add(mlx_sums *sums, const mlx_site_statistics *data, int32_t site);
void mlx_sums_remove(mlx_sums *sums, const mlx_sums *part);
mlx_profile mlx_profile_from_logs(const double *logs);

/* Both return Z. The second gives the rate away from each state. */
double mlx_class_rate(const mlx_site_statistics *data, const double *profile);
double mlx_leaving_rates(const double *matrix, const double *profile, double *leaving);

/* Each of the `n_steps` brings the proposal for a normalised class closer. */
mlx_proposal mlx_proposal_for(const mlx_site_statistics *data, const mlx_sums *sums, int n_steps);
void mlx_proposal_mean(const mlx_proposal *proposal, double *profile);
mlx_profile mlx_proposal_draw(const mlx_proposal *proposal, mlx_random *random);

/* The logarithm of prior x likelihood / proposal is the sum of these two. */
double mlx_constant_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal);
double mlx_profile_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal,
                          const double *profile);

/* The second of them, at the proposal's mean. */
double mlx_mean_weight(const mlx_site_statistics *data, const mlx_sums *sums, const mlx_proposal *proposal);

/* Their sum for a class whose profile has these `logs`, or with NULL for one that is drawn. `profile` receives it. */
double mlx_class_weight(const mlx_site_statistics *data, const mlx_sums *sums, const double *logs, mlx_random *random,
                        mlx_profile *profile);

/* Updates `log_profiles`, [class][state]. Sites of the class MLX_NONE are passed over. */
int mlx_profiles_update(const mlx_site_statistics *data, const int32_t *classes, int32_t n_classes, double *log_profiles,
                        uint64_t seed);

/* For each state, the tables that the classes' `counts` fill in Chinese restaurants of the concentrations `base`. Given
 * them, the likelihood of a shape is that of a Poisson mean (Teh et al. 2006). */
void mlx_count_tables(int32_t n_classes, const double *counts, const double *base, uint64_t seed, double *tables);

#endif
