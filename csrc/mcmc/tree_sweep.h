/* A sweep of the tree: moves of branch lengths, NNI and SPR, made along a walk around the tree.
 *
 * The walk starts at a random arc and always takes the next turn. That is a permutation of the arcs, so the focus (see
 * messages.h) stays uniformly distributed whatever the moves do, and each step needs only one new message.
 */
#ifndef MLX_TREE_SWEEP_H
#define MLX_TREE_SWEEP_H

#include "../segments.h"
#include "../store.h"

typedef struct {
    double length_rate, max_length; /* a length's prior is exp(-length_rate x length), up to max_length */
    double step;                    /* the step size in a length's square root, or zero to keep the lengths */
    bool is_quick;                  /* only inner branches get new lengths, and at half of their arcs */
    bool nni;
    /* Of the two kinds of SPR in spr.h, at each arc that arrives at an inner node. A tree with points gets only the first. */
    double spr_chance, nearby_chance;
    double slack; /* of nearby moves */
    bool reroots;
    bool keeps_root; /* the taxa on each side of the root stay the same; this needs a root, and excludes `reroots` */
    /* If `only_arc` is not MLX_NONE, a single SPR of the widest radius at that arc replaces the walk. It moves into
     * `only_area`, or into any area if that is zero. Only then may the store have categories. */
    int32_t only_arc, only_area;
} mlx_tree_sweep;

typedef struct {
    double log_likelihood;
    double log_total_weight; /* the logarithm of the summed weights of that single SPR's candidates */
    int32_t n_lengths, n_nni, n_spr, n_roots; /* the moves that changed the tree */
    int32_t n_nearby_messages;                /* that nearby moves computed */
} mlx_tree_sweep_result;

/* Takes as many steps as there are arcs. `ends` and `lengths` hold a tree on the store's taxa, and receive the new one.
 *
 * Any `points` are updated in place too. Their prior is uniform on the tree, and the root adds a branch to the prior of
 * the lengths. Areas keep their processes but may change their numbers, so `areas_below` receives the old number of the
 * area that is now below each point.
 */
int mlx_tree_sweep_run(mlx_store *store, const mlx_tree_sweep *settings, int32_t *ends, double *lengths, const mlx_points *points,
                 int32_t *areas_below, uint64_t seed, mlx_tree_sweep_result *result);

#endif
