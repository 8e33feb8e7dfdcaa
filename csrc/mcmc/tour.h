/* Moves of branch lengths and topology, made along a walk around the tree.
 *
 * The walk starts at a random arc and always takes the next turn. That permutes the arcs, so the focus stays uniform
 * whatever the moves do, and each step needs one new message.
 */
#ifndef MLX_TOUR_H
#define MLX_TOUR_H

#include "../store.h"

typedef struct {
    double length_rate, max_length; /* a length's prior is exp(-rate x length), up to the greatest */
    double step;                    /* of a length's square root; zero for no such move */
    bool interchanges;
    double regraft_chance; /* at each arc that arrives at an inner node */
} mlx_tour;

typedef struct {
    double log_likelihood;
    int32_t n_lengths, n_interchanges, n_regrafts; /* that were changed or made */
} mlx_tour_result;

/* Takes as many steps as there are arcs. `ends` and `lengths` hold a tree on the store's taxa, and then the new one. */
int mlx_tour_run(mlx_store *store, const mlx_tour *tour, int32_t *ends, double *lengths, uint64_t seed,
                 mlx_tour_result *result);

#endif
