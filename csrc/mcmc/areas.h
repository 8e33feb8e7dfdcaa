/* Births, deaths and slides of break points under equal exchangeabilities, given the draws that reach a tip.
 *
 * Events come at the same rate in every area, so only what was drawn depends on the points: each draw has the probability
 * of equation 5 of Blanquart & Lartillot 2008. A proposal then costs a count of some draws, and no pruning.
 */
#ifndef MLX_AREAS_H
#define MLX_AREAS_H

#include "../segments.h"

typedef struct {
    int32_t n, n_classes;
    const double *places; /* edge + fraction, rising */
    const int32_t *classes;
    const uint8_t *states;
    const double *profiles; /* [class][state] */
} mlx_draws;

typedef struct {
    const double *shapes;    /* of the modulators' Dirichlet */
    const double *of_counts; /* the log probabilities of 0 up to `most` break points */
    int32_t most;
} mlx_break_prior;

/* `points` and `log_modulators` have room for the root and the most break points. The root stays where it is. */
int mlx_move_areas(const mlx_tree *tree, const double *lengths, const mlx_draws *draws, const mlx_break_prior *prior,
                   int32_t n_proposals, uint64_t seed, mlx_points *points, double *log_modulators);

#endif
