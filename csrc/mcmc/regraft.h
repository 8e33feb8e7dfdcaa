/* A Gibbs step for the place of a subtree.
 *
 * With the subtree pruned, an edge is drawn within some radius of its old place, and the edges within that radius of the
 * drawn one are the candidates. Each gets a uniform point of attachment, so that the tree's length is kept. A candidate's
 * weight is its likelihood, times its length, over the number of edges within the radius of it.
 */
#ifndef MLX_REGRAFT_H
#define MLX_REGRAFT_H

#include "messages.h"

#define MLX_MOST_RADIUS ((MLX_SPARE_SLOTS - 2) / 2)

/* `arc` is the focus, and arrives at an inner node. Returns whether the subtree behind it moved, or an error. */
int mlx_regraft(mlx_messages *m, int32_t arc, int32_t radius, double max_length, mlx_random *random,
                double *log_likelihood);

#endif
