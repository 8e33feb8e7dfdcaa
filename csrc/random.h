/* Random numbers for one call into the library, from a seed that the caller draws.
 *
 * The generator is xoshiro256++ (Blackman & Vigna 2021).
 */
#ifndef MLX_RANDOM_H
#define MLX_RANDOM_H

#include "core.h"

#include <math.h>
#include <stdbool.h>

#define MLX_SEED_STEP 0x9e3779b97f4a7c15u

typedef struct {
    uint64_t words[4];
} mlx_random;

static inline mlx_random
mlx_random_from(uint64_t seed)
{
    mlx_random random;
    for (int i = 0; i < 4; i++) {
        uint64_t mixed = seed += MLX_SEED_STEP;
        mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9u;
        mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111ebu;
        random.words[i] = mixed ^ mixed >> 31;
    }
    return random;
}

/* The generator of one among many tasks that share a seed. Each takes the next four words of the seed's sequence. */
static inline mlx_random
mlx_random_for(uint64_t seed, int32_t task)
{
    return mlx_random_from(seed + 4 * (uint64_t) task * MLX_SEED_STEP);
}

static inline uint64_t
mlx_rotated(uint64_t word, int n)
{
    return word << n | word >> (64 - n);
}

static inline uint64_t
mlx_random_bits(mlx_random *random)
{
    uint64_t *w = random->words, bits = mlx_rotated(w[0] + w[3], 23) + w[0], carried = w[1] << 17;
    w[2] ^= w[0];
    w[3] ^= w[1];
    w[1] ^= w[2];
    w[0] ^= w[3];
    w[2] ^= carried;
    w[3] = mlx_rotated(w[3], 45);
    return bits;
}

/* Draws a number strictly between zero and one. */
static inline double
mlx_uniform(mlx_random *random)
{
    return (double) (int64_t) (mlx_random_bits(random) >> 11 | 1) * 0x1p-53;
}

static inline int32_t
mlx_below(mlx_random *random, int32_t n)
{
    return (int32_t) (mlx_uniform(random) * n);
}

/* Makes the Metropolis-Hastings decision. A ratio that is not a number is rejected. */
static inline bool
mlx_accepts(mlx_random *random, double log_ratio)
{
    return log_ratio >= 0 || log(mlx_uniform(random)) < log_ratio;
}

/* Draws a symmetric step of size 0.5 to 1.5, since steps near zero would be wasted (Yang & Rodriguez 2013). */
static inline double
mlx_step(mlx_random *random)
{
    double step = 2 * mlx_uniform(random) - 1;
    return step + copysign(0.5, step);
}

/* Draws an index with probabilities in proportion to exp(values), and replaces the values by cumulative weights. */
static inline int32_t
mlx_choose_by_logs(mlx_random *random, double *values, int32_t n)
{
    double most = -INFINITY, total = 0;
    for (int32_t i = 0; i < n; i++) {
        most = values[i] > most ? values[i] : most;
    }
    for (int32_t i = 0; i < n; i++) {
        /* A value so far below the largest would not change the sum. */
        values[i] = total += values[i] > most - 37 ? exp(values[i] - most) : 0;
    }
    int32_t chosen = 0;
    for (double point = total * mlx_uniform(random); chosen < n - 1 && values[chosen] < point;) {
        chosen++;
    }
    return chosen;
}

static inline double
mlx_normal(mlx_random *random)
{
    for (;;) {
        double x = 2 * mlx_uniform(random) - 1, y = 2 * mlx_uniform(random) - 1, square = x * x + y * y;
        if (square < 1) {
            return x * sqrt(-2 * log(square) / square);
        }
    }
}

/* Draws the logarithm of a gamma variate of rate one (Marsaglia & Tsang 2000). The variate itself may underflow. */
static inline double
mlx_log_of_gamma(mlx_random *random, double shape)
{
    const double shrinkage = shape < 1 ? log(mlx_uniform(random)) / shape : 0;
    const double centre = shape + (shape < 1) - 1.0 / 3, spread = 1 / sqrt(9 * centre);
    for (;;) {
        double x = mlx_normal(random), root = 1 + spread * x, cube = root * root * root, u = mlx_uniform(random);
        if (root > 0 && (u < 1 - 0.0331 * x * x * x * x || log(u) < x * x / 2 + centre * (1 - cube + log(cube)))) {
            return log(centre * cube) + shrinkage;
        }
    }
}

#endif
