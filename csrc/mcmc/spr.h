/* Subtree prune and regraft (SPR) moves, which draw the subtree's place among many candidates.
 *
 * With the subtree pruned, an edge is drawn within some radius of its old place, and the edges within that radius of
 * the drawn one are the candidates. Each gets a uniform point of attachment, so that the tree's length is kept. A
 * candidate's weight is its likelihood, times its length, over the number of edges within the radius of it.
 *
 * The plain move is a Gibbs step among all candidates. A nearby move is a slice-sampling step, which looks only as far as
 * the data allow. It draws a level below the old place's weight, and goes through a node only if the subtree would come
 * near that level when it hangs from the node. That test needs one message, and is the same from all sides. So every
 * place above the level finds the same others, and the subtree goes to one of those with equal chances.
 *
 * Break points stay where they are on the tree, and those within the subtree move with it. The subtree can enter
 * another area only if there is a break point on its own branch.
 */
#ifndef MLX_SPR_H
#define MLX_SPR_H

#include "messages.h"

#define MLX_MOST_RADIUS ((MLX_SPARE_SLOTS - 3) / 2)

typedef struct {
    int32_t radius, area;                 /* only places in that area are candidates, unless it is zero */
    /* Results: at the place that was drawn, and of the candidates' summed weights. A nearby move takes the first as the
     * tree's present one, and does not give the second. */
    double log_likelihood, log_total_weight;
    bool keeps_root;                      /* only places on the subtree's side of the root are candidates */
    bool is_nearby;                       /* this needs a tree without points */
    double slack;                         /* how far below the level a node's log weight may be */
    int32_t n_operations;                 /* a result: the messages that were computed */
} mlx_spr;

/* `arc` is the focus, and arrives at an inner node. Returns whether the subtree behind it moved, or an error. */
int mlx_move_subtree(mlx_messages *m, int32_t arc, double max_length, mlx_random *random, mlx_spr *spr);

/* The same Gibbs step for the root, whose edge must be the focus. Areas keep their places, and no message is held
 * afterwards. */
int mlx_reroot(mlx_messages *m, int32_t radius, mlx_random *random);

#endif
