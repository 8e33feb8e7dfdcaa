/* BioNJ (Gascuel 1997). */
#ifndef MLX_BIONJ_H
#define MLX_BIONJ_H

#include "constraint.h"

/* Builds a tree of three or more tips from a square matrix of distances, which it overwrites.
 * Fills `ends` as tree.h describes them, and `lengths`, some of which may be negative.
 * Clusters join only as `constraint` allows, unless it is NULL. */
int mlx_bionj(int32_t n_tips, const mlx_constraint *constraint, double *distances, int32_t *ends, double *lengths);

#endif
