/* Subtree prune and regraft (SPR) moves. A nearest-neighbour interchange (NNI) is a move of distance one. */
#ifndef MLX_MOVES_H
#define MLX_MOVES_H

#include "tree.h"

/* A move prunes the subtree behind the arc `prune`, and regrafts it into the edge of `target`, an arc that points away
 * from the subtree. The move's path leads from the old place to the new one. */
typedef struct {
    int32_t prune, target;
} mlx_move;

/* A move's local branches, the five around the regrafted subtree:
 *
 *     PRUNED \        / SIDE
 *             -CENTRE-
 *        FAR /        \ PATH (back towards where the subtree was)
 */
enum { MLX_PRUNED, MLX_FAR, MLX_CENTRE, MLX_SIDE, MLX_PATH, MLX_LOCAL_BRANCHES };

typedef struct {
    /* These arcs of the old tree have the edges that become the local branches. CENTRE is the first step of the move's
     * path, and the others point towards it. */
    int32_t arcs[MLX_LOCAL_BRANCHES];
    int32_t left_behind; /* the arc whose edge absorbs CENTRE's old length; PATH itself in an NNI */
    int32_t distance;
} mlx_route;

/* What a constraint means for one arc of a tree that obeys it. mlmix/search/gates.py explains the rule. */
typedef struct {
    int32_t n_taxa;  /* how many of the constraint's taxa are behind the arc */
    int32_t barrier; /* a subtree with some such taxa, but fewer than this, may not pass the node at the arc's end */
} mlx_gate;

/* Returns whether the subtree behind `prune` may not move beyond `arc`. `gates` is NULL if there is no constraint. */
static inline bool
mlx_gate_stops(const mlx_gate *gates, int32_t prune, int32_t arc)
{
    return gates != NULL && gates[prune].n_taxa > 0 && gates[prune].n_taxa < gates[arc].barrier;
}

int mlx_move_route(const mlx_tree *tree, mlx_move move, mlx_route *route);

/* Makes moves in the order given, and skips any that a gate stops or whose path shares a node with an earlier one's.
 * `ends` and `lengths` hold the tree on entry and the new tree on return. `local_lengths` has each move's five new
 * lengths, and `made` receives which moves were made. */
int mlx_moves_apply(const mlx_tree *tree, const mlx_gate *gates, int32_t n_moves, const mlx_move *moves,
                    const double *local_lengths, int32_t *ends, double *lengths, uint8_t *made);

#endif
