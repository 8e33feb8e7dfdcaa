/* The exchangeabilities of normalised classes, given the sites' histories.
 *
 * Their likelihood is the product of value^changes, times for each class exp(-X / Z) / Z^events. Both X and Z, the
 * class's rate, are linear in the values. The values' scale is free, and each has a gamma prior of rate one.
 */
#ifndef MLX_EXCHANGE_H
#define MLX_EXCHANGE_H

#include "../core.h"

typedef struct {
    int32_t n_pairs, n_classes;
    const double *changes;   /* [pair] */
    const double *exposures; /* [pair][class]: the slope of X */
    const double *flows;     /* [pair][class]: the slope of Z */
    const double *events;    /* [class] */
} mlx_exchanges;

/* Updates each value in turn. Its prior has the given shape. */
int mlx_exchanges_update(const mlx_exchanges *exchanges, const double *shapes, double *log_values, uint64_t seed);

/* Under a Dirichlet process with an exponential base, moves each pair in turn between the groups that share a value
 * (Neal 2000, algorithm 8), and then updates each group's value. */
int mlx_exchanges_regroup(const mlx_exchanges *exchanges, double concentration, int32_t *groups, double *log_values,
                          uint64_t seed);

#endif
