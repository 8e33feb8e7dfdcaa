/* Draws the weighted sample of terms that a surrogate computes. A term is one component's part of one pattern's
 * likelihood. */
#ifndef MLX_SAMPLE_H
#define MLX_SAMPLE_H

#include "core.h"

typedef struct {
    int32_t n_components, n_patterns;
    const double *counts; /* of the sites that show each pattern */
    /* The components that may be drawn. Draws are evenly spaced along this order. */
    int32_t n_eligible;
    const int32_t *eligible;
    double threshold;      /* a term is always drawn if its posterior times its pattern's count reaches this */
    double most;           /* the most terms for a pattern on average; the threshold is raised to keep to it */
    int32_t first_pattern; /* the index in the dataset, which sets where each pattern's draws start */
} mlx_sample;

/* Replaces each posterior in `terms`, which is [component][pattern], by zero or, if it is drawn, by the factor on its
 * weight. The factors leave each pattern's likelihood unchanged. Returns the number drawn, or an error. */
int32_t mlx_sample_draw(const mlx_sample *sample, double *terms);

/* Lists the terms that are not zero, as mlx_chunk wants them. */
void mlx_sample_list(int32_t n_components, int32_t n_patterns, const double *terms, int32_t *starts,
                     uint16_t *patterns, double *factors);

#endif
