/* Births, deaths and slides of break points under equal exchangeabilities, given the sites' histories.
 *
 * Each event of such a history draws a residue from the profile, and only the draws that reach a tip matter. Events
 * come at the same rate in every area, so the break points affect only which residues were drawn. Each draw has the
 * probability of equation 5 of Blanquart & Lartillot 2008. Judging a proposal then takes a count of some draws, and no
 * pruning.
 */
#ifndef MLX_AREAS_H
#define MLX_AREAS_H

#include "../segments.h"

typedef struct {
    int32_t n, n_classes;
    const double *places; /* edge + fraction, in increasing order */
    const int32_t *classes;
    const uint8_t *states;
    const double *profiles; /* [class][state] */
} mlx_draws;

typedef struct {
    const double *shapes;    /* of the modulators' Dirichlet */
    const double *of_counts; /* the log probabilities of 0 up to `most` break points */
    int32_t most;
} mlx_break_prior;

/* Updates `points` and `log_modulators`, which need room for the root and `most` break points. The root stays where it
 * is. */
int mlx_move_areas(const mlx_tree *tree, const double *lengths, const mlx_draws *draws, const mlx_break_prior *prior,
                   int32_t n_proposals, uint64_t seed, mlx_points *points, double *log_modulators);

#endif
