#include "moves.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

static bool
is_possible(const mlx_tree *tree, mlx_move move)
{
    if (move.prune < 0 || move.prune >= tree->n_arcs || move.target < 0 || move.target >= tree->n_arcs) {
        return false;
    }
    int32_t origin = tree->ends[move.prune], near = mlx_tree_source(tree, move.target);
    return origin >= tree->n_tips && near != origin && !mlx_tree_is_behind(tree, move.prune, near)
           && mlx_tree_is_behind(tree, move.target, origin);
}

int
mlx_move_route(const mlx_tree *tree, mlx_move move, mlx_route *route)
{
    if (!is_possible(tree, move)) {
        return MLX_ERR_BAD_MOVE;
    }
    int32_t origin = tree->ends[move.prune];
    int32_t last = mlx_tree_feed_from(tree, move.target, origin), first = last;
    for (route->distance = 1; mlx_tree_source(tree, first) != origin; route->distance++) {
        first = mlx_tree_feed_from(tree, first, origin);
    }
    route->left_behind = mlx_tree_other_feed(tree, first, move.prune);
    route->arcs[MLX_PRUNED] = move.prune;
    route->arcs[MLX_FAR] = move.target ^ 1;
    route->arcs[MLX_CENTRE] = first;
    route->arcs[MLX_SIDE] = mlx_tree_other_feed(tree, move.target, last);
    route->arcs[MLX_PATH] = first == last ? route->left_behind : last;
    return MLX_OK;
}

static bool
is_stopped(const mlx_tree *tree, const mlx_gate *gates, mlx_move move)
{
    int32_t origin = tree->ends[move.prune];
    for (int32_t arc = move.target; gates != NULL && mlx_tree_source(tree, arc) != origin;) {
        arc = mlx_tree_feed_from(tree, arc, origin);
        if (mlx_gate_stops(gates, move.prune, arc)) {
            return true;
        }
    }
    return false;
}

/* Marks the nodes on a move's path as taken and returns true, unless one of them already is. */
static bool
claim_way(const mlx_tree *tree, mlx_move move, uint8_t *taken)
{
    int32_t origin = tree->ends[move.prune];
    for (int marking = 0; marking < 2; marking++) {
        for (int32_t arc = move.target;; arc = mlx_tree_feed_from(tree, arc, origin)) {
            int32_t node = mlx_tree_source(tree, arc);
            if (taken[node]) {
                return false;
            }
            taken[node] = (uint8_t) marking;
            if (node == origin) {
                break;
            }
        }
    }
    return true;
}

/* Sets the length of an arc's edge. Two moves may both change the edge between them. Their changes then add up, but the
 * result is never below the smaller of the two lengths that they want. */
static void
change_length(const double *old, double *lengths, int32_t arc, double wanted)
{
    int32_t edge = arc / 2;
    double both = fmax(lengths[edge] + wanted - old[edge], fmin(lengths[edge], wanted));
    lengths[edge] = lengths[edge] == old[edge] ? wanted : both;
}

/* Makes one move. Only the ends of arcs that arrive on its path change, so moves with separate paths commute. */
static void
regraft(const mlx_tree *tree, const mlx_route *route, const double *local, const double *old, int32_t *ends,
        double *lengths)
{
    const int32_t *arcs = route->arcs;
    ends[route->left_behind] = tree->ends[arcs[MLX_CENTRE]];
    ends[arcs[MLX_CENTRE]] = tree->ends[arcs[MLX_FAR]];
    ends[arcs[MLX_FAR]] = tree->ends[arcs[MLX_PRUNED]];
    if (route->distance > 1) {
        change_length(old, lengths, route->left_behind, old[route->left_behind / 2] + old[arcs[MLX_CENTRE] / 2]);
    }
    for (int i = 0; i < MLX_LOCAL_BRANCHES; i++) {
        change_length(old, lengths, arcs[i], local[i]);
    }
}

int
mlx_moves_apply(const mlx_tree *tree, const mlx_gate *gates, int32_t n_moves, const mlx_move *moves,
                const double *local_lengths, int32_t *ends, double *lengths, uint8_t *made)
{
    size_t n_edges = (size_t) tree->n_arcs / 2;
    uint8_t *taken = calloc(n_edges + 1, 1);
    double *old = malloc(n_edges * sizeof *old);
    int status = taken && old ? MLX_OK : MLX_ERR_NO_MEMORY;
    if (status == MLX_OK) {
        memcpy(old, lengths, n_edges * sizeof *old);
    }
    for (int32_t i = 0; i < n_moves && status == MLX_OK; i++) {
        mlx_route route;
        status = mlx_move_route(tree, moves[i], &route);
        made[i] = status == MLX_OK && !is_stopped(tree, gates, moves[i]) && claim_way(tree, moves[i], taken);
        if (made[i]) {
            regraft(tree, &route, local_lengths + (size_t) i * MLX_LOCAL_BRANCHES, old, ends, lengths);
        }
    }
    free(taken);
    free(old);
    return status;
}
