/* An unrooted binary tree, seen as arcs. An arc is an edge taken in one direction.
 *
 * Tips are nodes 0 to n - 1. Edge e has the arcs 2e and 2e + 1; arc a arrives at node ends[a] and leaves
 * node ends[a ^ 1]. An arc stands for the subtree behind it, and for what that subtree tells the node
 * at which the arc arrives.
 */
#ifndef MLX_TREE_H
#define MLX_TREE_H

#include "core.h"

#include <stdbool.h>

typedef struct {
    int32_t n_tips, n_arcs;
    int32_t *ends;
    int32_t (*feeds)[2]; /* the other arcs that arrive where an arc leaves; MLX_NONE at a tip */
    int32_t *order;      /* every arc after its feeds; the first half points towards tip 0 */
    int32_t *rank;       /* of each node, in preorder from tip 0 */
    int32_t *size;       /* of each node's subtree, in nodes */
} mlx_tree;

/* Copies `ends`. Call mlx_tree_free whatever the result. */
int mlx_tree_init(mlx_tree *tree, int32_t n_tips, const int32_t *ends);
void mlx_tree_free(mlx_tree *tree);

/* Sums `tip_keys` over the tips behind each arc. */
void mlx_tree_hash_arcs(const mlx_tree *tree, const uint64_t *tip_keys, uint64_t *hashes);

static inline int32_t
mlx_tree_source(const mlx_tree *tree, int32_t arc)
{
    return tree->ends[arc ^ 1];
}

static inline bool
mlx_tree_leaves_tip(const mlx_tree *tree, int32_t arc)
{
    return mlx_tree_source(tree, arc) < tree->n_tips;
}

static inline bool
mlx_tree_is_behind(const mlx_tree *tree, int32_t arc, int32_t node)
{
    int32_t source = mlx_tree_source(tree, arc), target = tree->ends[arc];
    bool upwards = tree->rank[source] > tree->rank[target];
    int32_t lower = upwards ? source : target;
    int32_t offset = tree->rank[node] - tree->rank[lower];
    return upwards == (offset >= 0 && offset < tree->size[lower]);
}

/* Returns the feed of `arc` that has `node` behind it. */
static inline int32_t
mlx_tree_feed_from(const mlx_tree *tree, int32_t arc, int32_t node)
{
    const int32_t *feeds = tree->feeds[arc];
    return mlx_tree_is_behind(tree, feeds[0], node) ? feeds[0] : feeds[1];
}

static inline int32_t
mlx_tree_other_feed(const mlx_tree *tree, int32_t arc, int32_t feed)
{
    return tree->feeds[arc][tree->feeds[arc][0] == feed];
}

#endif
