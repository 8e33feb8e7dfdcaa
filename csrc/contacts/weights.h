/* A site's weights, as products over its partners. */
#ifndef MLX_WEIGHTS_H
#define MLX_WEIGHTS_H

#include "contacts.h"

#include <math.h>

/* [partner's residue][residue]. Only ratios within a row matter, so each is centred against overflow. */
typedef struct {
    double of[MLX_STATES][MLX_STATES];
} factors;

static inline void
set_factors(factors *table, const mlx_contacts *contacts, double beta)
{
    for (int partner = 0; partner < MLX_STATES; partner++) {
        const double *energies = contacts->energies + partner * MLX_STATES;
        double mean = 0;
        for (int a = 0; a < MLX_STATES; a++) {
            mean += energies[a] / MLX_STATES;
        }
        for (int a = 0; a < MLX_STATES; a++) {
            table->of[partner][a] = exp(beta * (mean - energies[a]));
        }
    }
}

static inline void
multiply(double *restrict weights, const double *restrict by)
{
    for (int a = 0; a < MLX_STATES; a++) {
        weights[a] *= by[a];
    }
}

static inline void
set_weights(double *weights, const mlx_contacts *contacts, const factors *table, const uint8_t *sequence, int32_t site)
{
    for (int a = 0; a < MLX_STATES; a++) {
        weights[a] = 1;
    }
    for (int32_t i = contacts->starts[site]; i < contacts->starts[site + 1]; i++) {
        multiply(weights, table->of[sequence[contacts->partners[i]]]);
    }
}

/* For a site of rate one. */
static inline double
leaving_rate(const double *matrix, const double *weights, int residue)
{
    double sums[4] = {0};
    for (int a = 0; a < MLX_STATES; a += 4) {
        for (int lane = 0; lane < 4; lane++) {
            sums[lane] += matrix[residue * MLX_STATES + a + lane] * weights[a + lane];
        }
    }
    return (sums[0] + sums[1] + sums[2] + sums[3]) / weights[residue];
}

/* The index at which the running sum of the values passes a share of their total. */
static inline int32_t
choose(const double *values, int32_t n, double share)
{
    double point = 0;
    for (int32_t i = 0; i < n; i++) {
        point += values[i];
    }
    point *= share;
    int32_t chosen = 0;
    for (int32_t i = 0; i < n && point >= 0; point -= values[i++]) {
        chosen = values[i] > 0 ? i : chosen;
    }
    return chosen;
}

#endif
