/* Moves sites between classes, and makes and ends classes, given the sites' histories.
 *
 * In the prior, a site joins a class of n others with the weight n - discount, and starts one beside K others with the
 * weight strength + discount x K. A Dirichlet process has no discount. A mixture of `strength` classes with uniform
 * weights has a discount of -1, and its empty classes are integrated out.
 */
#ifndef MLX_PARTITION_H
#define MLX_PARTITION_H

#include "profile.h"

/* No class is empty, before or after a move. The arrays are the caller's. */
typedef struct {
    double strength, discount;
    int32_t n_classes;
    int32_t *classes;     /* of each site */
    double *log_profiles; /* [class][state], with room for a class a site */
} mlx_partition;

/* Each site in turn. A new class comes from the site's own proposal, and is corrected for by Metropolis-Hastings. */
int mlx_reallocate(const mlx_evidence *evidence, mlx_partition *partition, uint64_t seed);

/* Splits by sequential allocation (Dahl & Newcomb 2022), and merges. Returns how many were made, or an error. */
int mlx_split_merge(const mlx_evidence *evidence, mlx_partition *partition, int32_t n_attempts, uint64_t seed);

#endif
