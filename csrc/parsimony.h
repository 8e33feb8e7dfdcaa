/* Fitch parsimony on bit vectors: starting trees, and a cheap first ranking of moves. */
#ifndef MLX_PARSIMONY_H
#define MLX_PARSIMONY_H

#include "constraint.h"
#include "moves.h"

/* Holds the sites' sets of states at every tip, and room for those of every arc. Two threads must not share one. */
typedef struct {
    int32_t n_tips;
    size_t n_words;    /* in the sets of one subtree */
    uint8_t *n_states; /* of each group of sites, ending in a zero; a site's states are the residues that it shows */
    void *tips, *arcs;
    size_t n_groups;
    void *known; /* [tip][group]: a bit for each site with data, whether it changes or not */
} mlx_parsimony;

/* `codes` is [taxon][site], and is not kept. Call mlx_parsimony_free whatever the result. */
int mlx_parsimony_init(mlx_parsimony *parsimony, const mlx_alphabet *alphabet, int32_t n_tips, int32_t n_sites,
                       const uint8_t *codes);
/* Sets up a parsimony whose tips are the subtrees behind some arcs. It cannot compare its tips. `whole` must last have
 * scored this tree. */
int mlx_parsimony_of_subtrees(mlx_parsimony *parsimony, const mlx_parsimony *whole, const mlx_tree *tree,
                              int32_t n_arcs, const int32_t *arcs);
void mlx_parsimony_free(mlx_parsimony *parsimony);

/* Adds the taxa in the given order, each where it costs least; `seed` breaks ties. Fills the tree's `ends`.
 * `constraint` may be NULL. Otherwise its taxa must come first, and each goes only where it allows. */
int mlx_parsimony_build(mlx_parsimony *parsimony, const mlx_constraint *constraint, const int32_t *order, uint64_t seed,
                        mlx_poll *poll, int32_t *ends);

/* Returns the tree's number of changes. `changes` receives, for each edge, the number of sites that can have a change
 * on it. */
int64_t mlx_parsimony_score(mlx_parsimony *parsimony, const mlx_tree *tree, int32_t *changes);

/* For each arc from `first` on and before `end`, finds the `n_best` cheapest SPR targets of its subtree that are from
 * `nearest` to `farthest` steps away. `targets` and `costs` are [arc][n_best], cheapest first and padded with MLX_NONE.
 * A cost is the rise in the number of changes. No target lies beyond a gate that stops the subtree, or on an edge that
 * is marked in `avoided`, which may be NULL. The parsimony must last have scored this tree, and several threads may
 * then scan it. If `n_nodes` is positive, a subtree passes no more nodes than that, those beyond its cheapest targets
 * first. */
int mlx_parsimony_scan(const mlx_parsimony *parsimony, const mlx_tree *tree, const mlx_gate *gates,
                       const uint8_t *avoided, int32_t first, int32_t end, int32_t nearest, int32_t farthest,
                       int32_t n_nodes, int32_t n_best, int32_t *targets, int32_t *costs);

/* Counts for each pair of taxa the sites at which both have data, and those of them at which they must differ. */
int mlx_parsimony_compare(const mlx_parsimony *parsimony, mlx_poll *poll, int32_t *shared, int32_t *different);

#endif
