/* A topological constraint: a tree on some of the taxa, all of whose splits a tree must have among those taxa. */
#ifndef MLX_CONSTRAINT_H
#define MLX_CONSTRAINT_H

#include "tree.h"

/* Nodes 0 to n_tips - 1 are all the taxa, and the inner nodes follow in postorder. The root and the taxa that the
 * constraint lacks have the parent MLX_NONE. Every inner node has at least three neighbours. */
typedef struct {
    int32_t n_tips, n_nodes;
    const int32_t *parents;
} mlx_constraint;

static inline bool
mlx_constraint_has(const mlx_constraint *constraint, int32_t taxon)
{
    return constraint != NULL && constraint->parents[taxon] != MLX_NONE;
}

/* Marks the edges of a growing tree on which the constraint allows one more of its taxa. The tree obeys the constraint
 * and has none but its taxa. `top` is an arc that arrives at a tip. */
int mlx_constraint_places(const mlx_constraint *constraint, const int32_t *ends, const int32_t *feeds, int32_t top,
                          int32_t taxon, uint8_t *allowed);

#endif
