#include "segments.h"

#include <math.h>

/* Whether an arc passes point a before point b. Points at the same place are in the order of their numbers along the
 * even arc. */
static bool
precedes(const mlx_points *points, int32_t arc, int32_t a, int32_t b)
{
    const double *fractions = points->fractions;
    return a != b && (fractions[a] < fractions[b] || (fractions[a] == fractions[b] && a < b)) != (arc & 1);
}

int32_t
mlx_next_point(const mlx_points *points, int32_t arc, int32_t after)
{
    int32_t next = MLX_NONE;
    for (int32_t p = 0; p < points->n; p++) {
        if (points->edges[p] == arc / 2 && (after == MLX_NONE || precedes(points, arc, after, p))) {
            next = next == MLX_NONE || precedes(points, arc, p, next) ? p : next;
        }
    }
    return next;
}

static mlx_segment
segment_below(const mlx_tree *tree, const double *lengths, const mlx_points *points, int32_t parent, int32_t arc,
            int32_t area)
{
    const int32_t n_nodes = tree->n_arcs / 2 + 1, above = parent < n_nodes ? MLX_NONE : parent - n_nodes;
    const int32_t below = mlx_next_point(points, arc, above);
    const double top = above == MLX_NONE ? arc & 1 : points->fractions[above];
    const double bottom = below == MLX_NONE ? !(arc & 1) : points->fractions[below];
    const int32_t child = below == MLX_NONE ? tree->ends[arc] : n_nodes + below;
    return (mlx_segment){child, parent, arc, above == MLX_NONE ? area : above + 1, fabs(bottom - top) * lengths[arc / 2]};
}

void
mlx_list_segments(const mlx_tree *tree, const double *lengths, const mlx_points *points, mlx_segment *segments)
{
    const int32_t n_edges = tree->n_arcs / 2, n_nodes = n_edges + 1;
    if (points->n == 0) {
        for (int32_t i = 0; i < n_edges; i++) {
            int32_t arc = tree->order[i] ^ (i < n_edges - 1);
            segments[i] = (mlx_segment){tree->ends[arc], mlx_tree_source(tree, arc), arc, 0, lengths[arc / 2]};
        }
        return;
    }
    mlx_segment *first = segments + n_edges + points->n;
    for (int side = 0; side < 2; side++) {
        *--first = segment_below(tree, lengths, points, n_nodes, 2 * points->edges[0] + side, 0);
    }
    for (const mlx_segment *above = first + 2; above-- > segments;) {
        if (above->child >= n_nodes) {
            *--first = segment_below(tree, lengths, points, above->child, above->arc, 0);
        }
        for (int i = 0; i < 2 && above->child >= tree->n_tips && above->child < n_nodes; i++) {
            *--first = segment_below(tree, lengths, points, above->child, tree->feeds[above->arc ^ 1][i] ^ 1, above->area);
        }
    }
}
