/* Moves of branch lengths and topology, made along a walk around the tree.
 *
 * The walk starts at a random arc and always takes the next turn. That permutes the arcs, so the focus stays uniform
 * whatever the moves do, and each step needs one new message.
 */
#ifndef MLX_TREE_SWEEP_H
#define MLX_TREE_SWEEP_H

#include "../segments.h"
#include "../store.h"

typedef struct {
    double length_rate, max_length; /* a length's prior is exp(-rate x length), up to the greatest */
    double step;                    /* of a length's square root; zero for no such move */
    bool nni;
    double spr_chance; /* at each arc that arrives at an inner node */
    bool reroots;
    bool keeps_root; /* there is a root, and the taxa on each side of it stay the same; it excludes `reroots` */
    /* Unless it is MLX_NONE, there is no walk, but one SPR of the widest radius at this arc, into this area or any.
     * Only then may the store have categories. */
    int32_t only_arc, only_area;
} mlx_tree_sweep;

typedef struct {
    double log_likelihood;
    double log_total_weight; /* of that one SPR: the logarithm of its candidates' summed weights */
    int32_t n_lengths, n_nni, n_spr, n_roots; /* that were changed or made */
} mlx_tree_sweep_result;

/* Takes as many steps as there are arcs. `ends` and `lengths` hold a tree on the store's taxa, and then the new one.
 *
 * So do `points`, if there are any. They are uniform on the tree, whose root adds a branch to the prior. Areas keep their
 * processes, and `areas_below` receives the number that the area below each point had. */
int mlx_tree_sweep_run(mlx_store *store, const mlx_tree_sweep *settings, int32_t *ends, double *lengths, const mlx_points *points,
                 int32_t *areas_below, uint64_t seed, mlx_tree_sweep_result *result);

#endif
