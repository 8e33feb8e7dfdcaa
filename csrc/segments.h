/* A rooted tree that break points divide into areas, each with its own composition (Blanquart & Lartillot 2008).
 *
 * It is held as an unrooted tree with points on its edges, which cut the branches into segments. Point 0 is the root,
 * and the others are break points. Area p + 1 starts below point p, and area 0 lies above the root. Where a point
 * serves as a node, its number comes after those of the tree's own nodes.
 */
#ifndef MLX_SEGMENTS_H
#define MLX_SEGMENTS_H

#include "program.h"
#include "tree.h"

typedef struct {
    int32_t n;
    int32_t *edges;
    double *fractions; /* of edge e, along the arc 2e; at least zero and below one */
} mlx_points;

/* The part of a branch between two nodes or points. */
typedef struct {
    int32_t child, parent;
    int32_t arc; /* on which it lies, pointing away from the root */
    int32_t area;
    double length;
} mlx_segment;

/* The next point along an arc, or MLX_NONE. `after` is a point on it, or MLX_NONE for its start. */
int32_t mlx_next_point(const mlx_points *points, int32_t arc, int32_t after);

/* Lists the segments, of which there is one for each edge and one for each point. Each comes after all that lie below
 * it, and siblings are adjacent. Without points, the root is the neighbour of tip 0 and everything is in area 0. */
void mlx_list_segments(const mlx_tree *tree, const double *lengths, const mlx_points *points, mlx_segment *segments);

/* What a store is to compute on a tree with a root point. */
typedef struct {
    /* A flag for each tip if states are to be drawn, or NULL to make output 0 the likelihood. */
    const uint8_t *ambiguous;
    int32_t gradient_area;           /* the area whose gradients (see store.h) are wanted, or zero for none */
    double step;              /* of the midpoint rule along a segment; zero under equal exchangeabilities, which need none */
} mlx_segment_plan;

int mlx_plan_segments(mlx_program *program, int32_t n_tips, int32_t n_segments, const mlx_segment *segments,
                    const mlx_segment_plan *plan);

#endif
