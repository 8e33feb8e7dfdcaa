/* A slice-sampling step (Neal 2003) by shrinkage alone. It needs no tuning, and comes quickly from far away. */
#ifndef MLX_SLICE_H
#define MLX_SLICE_H

#include "../random.h"

typedef double (*mlx_log_density)(void *context, double x);

/* Returns the new point. The last call of `density` was at that point, so callers can rely on its side effects. */
static inline double
mlx_slice(mlx_random *random, mlx_log_density density, void *context, double x, double width)
{
    const double level = density(context, x) + log(mlx_uniform(random));
    double low = x - width * mlx_uniform(random), high = low + width;
    for (int turn = 0; turn < 100; turn++) {
        const double point = low + (high - low) * mlx_uniform(random);
        if (density(context, point) > level) {
            return point;
        }
        *(point < x ? &low : &high) = point;
    }
    density(context, x);
    return x;
}

#endif
