/* Vectors of floats with one class in each lane, and the choice among classes. */
#pragma once

#include "rows.h"

#define FLOAT_LANES (VECTOR_BYTES / 4)

typedef float floats __attribute__((vector_size(VECTOR_BYTES)));
typedef int32_t integers __attribute__((vector_size(VECTOR_BYTES)));
typedef uint32_t naturals __attribute__((vector_size(VECTOR_BYTES)));

INLINE int32_t
float_vectors_for(int32_t n)
{
    return (n + FLOAT_LANES - 1) / FLOAT_LANES;
}

INLINE floats
all_floats(float x)
{
    return x - (floats){0};
}

INLINE floats
choose_floats(integers mask, floats a, floats b)
{
    return (floats) ((mask & (integers) a) | (~mask & (integers) b));
}

INLINE floats
greater(floats a, floats b)
{
#if VECTOR_BYTES == 64
    return _mm512_max_ps(a, b);
#elif VECTOR_BYTES == 32
    return _mm256_max_ps(a, b);
#else
    return choose_floats(a > b, a, b);
#endif
}

INLINE float
greatest_float(floats x)
{
#if VECTOR_BYTES == 64
    return _mm512_reduce_max_ps(x);
#else
    float most = x[0];
    for (int lane = 1; lane < FLOAT_LANES; lane++) {
        most = x[lane] > most ? x[lane] : most;
    }
    return most;
#endif
}

/* The natural logarithm, by the series of artanh, with a relative error of 1e-5. */
INLINE floats
rough_log(floats x)
{
    const integers exponent = (integers) ((naturals) x - 0x3f3504f3) >> 23;
    const floats mantissa = (floats) ((naturals) x - ((naturals) exponent << 23));
    const floats u = (mantissa - 1) / (mantissa + 1), square = u * u;
    return __builtin_convertvector(exponent, floats) * (float) LN2 + u * (2 + square * (2.f / 3 + square * 0.41f));
}

/* Returns exp(x) for x <= 0, with a relative error of about 1e-6. It is zero from about -88 down. */
INLINE floats
float_exponential(floats x)
{
    const float rounder = 1.5f * (1 << 23) + 127;
    const floats scaled = greater(x * (float) (1 / LN2), all_floats(-127)), shifted = scaled + rounder;
    const floats r = (scaled - (shifted - rounder)) * (float) LN2;
    const floats series = 1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720))))));
    return series * (floats) ((naturals) shifted << 23);
}

/* Draws among the lanes of some vectors and one further choice, in proportion to the exponentials of their log weights.
 * `most` has the greatest of each lane. Returns MLX_NONE for the further choice. The log weights are overwritten. */
INLINE int32_t
choose_class(mlx_random *random, floats *weights, int32_t n_vectors, floats most, double further)
{
    const float greatest = fmaxf(greatest_float(most), (float) further);
    floats by_lane = {0};
    for (int32_t v = 0; v < n_vectors; v++) {
        weights[v] = by_lane += float_exponential(weights[v] - greatest);
    }
    double running[FLOAT_LANES], total = 0;
    for (int lane = 0; lane < FLOAT_LANES; lane++) {
        running[lane] = total += by_lane[lane];
    }
    const double point = mlx_uniform(random) * (total + exp(further - greatest));
    if (!(point < total)) {
        return MLX_NONE;
    }
    int32_t lane = 0, v = 0;
    for (int i = 0; i < FLOAT_LANES; i++) {
        lane += running[i] <= point;
    }
    const double within = mlx_uniform(random) * by_lane[lane];
    for (int32_t i = 0; i < n_vectors - 1; i++) {
        v += weights[i][lane] < within;
    }
    return v * FLOAT_LANES + lane;
}
