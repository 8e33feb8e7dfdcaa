/* Moves sites between classes, and makes and ends classes, given the sites' histories.
 *
 * In the prior, a site joins a class of n others with the weight n - discount, and starts one beside K others with the
 * weight strength + discount x K. A Dirichlet process has no discount. A mixture of `strength` classes with uniform
 * weights has a discount of -1, and its empty classes are integrated out.
 */
#ifndef MLX_PARTITION_H
#define MLX_PARTITION_H

#include "profile.h"

/* The allocation of sites to classes. No class is empty, before or after a move. The arrays are the caller's. */
typedef struct {
    double strength, discount;
    int32_t n_classes;
    int32_t *classes;     /* of each site */
    double *log_profiles; /* [class][state], with room for as many classes as sites */
} mlx_partition;

/* Draws each site's class in turn. A new class gets its profile from the site's own proposal, which a
 * Metropolis-Hastings step corrects for. */
int mlx_reallocate(const mlx_site_statistics *data, mlx_partition *partition, uint64_t seed);

/* Moves each site that has at least `fewest_counts`. Such a site has shaped its class's profile to suit itself, and
 * would seldom leave it. So a class is proposed with the profiles summed out, and the two classes that change get new
 * profiles. */
int mlx_reallocate_collapsed(const mlx_site_statistics *data, mlx_partition *partition, double fewest_counts, uint64_t seed);

/* Splits by sequential allocation (Dahl & Newcomb 2022), and merges. Returns how many were made, or an error. */
int mlx_split_merge(const mlx_site_statistics *data, mlx_partition *partition, int32_t n_attempts, uint64_t seed);

/* Removes a class that has no site left. The last class takes its place. */
static inline void
mlx_end_class(const mlx_site_statistics *data, mlx_partition *partition, int32_t ended)
{
    const size_t n_states = (size_t) data->n_states;
    const int32_t last = --partition->n_classes;
    double *logs = partition->log_profiles;
    memmove(logs + (size_t) ended * n_states, logs + (size_t) last * n_states, n_states * sizeof *logs);
    for (int32_t site = 0; site < data->n_sites; site++) {
        partition->classes[site] = partition->classes[site] == last ? ended : partition->classes[site];
    }
}

#endif
