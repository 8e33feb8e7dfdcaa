#include "segments.h"

#include <math.h>
#include <stdlib.h>

#define MOST_STEPS 8

/* A tip's residue, or the product of one or two slots. */
typedef struct {
    int32_t taxon, a, b;
} source;

typedef struct {
    source below;         /* the messages that come up to it */
    int32_t above, area;  /* the message that comes down to it, and that message's area */
    int32_t rising;       /* the message from it to its parent */
    bool leads_to_gradient_area; /* a segment below it is in the area whose gradients are wanted */
} node;

typedef struct {
    mlx_program *program;
    const mlx_segment_plan *plan;
    int32_t n_tips;
    node *nodes;
    int32_t sum; /* the slot of the gradients so far */
} planner;

static int32_t
emit_slot(planner *p, mlx_op op)
{
    op.to = p->program->n_slots++;
    mlx_program_emit(p->program, op);
    return op.to;
}

static int32_t
carry(planner *p, source from, double length, int32_t area)
{
    const int32_t matrix = mlx_program_matrix(p->program, MLX_TRANSITION, length);
    const int32_t kind = from.taxon == MLX_NONE ? MLX_OP_CARRY : MLX_OP_TIP;
    return emit_slot(p, (mlx_op){kind, 0, matrix, from.taxon, {from.a, from.b, MLX_NONE}, area});
}

static void
emit(planner *p, mlx_op_kind kind, int32_t to, source from, int32_t third, int32_t area)
{
    const bool two = from.b != MLX_NONE;
    const mlx_op op = {kind, to, MLX_NONE, MLX_NONE, {from.a, two ? from.b : third, two ? third : MLX_NONE}, area};
    mlx_program_emit(p->program, op);
}

static void
rise(planner *p, const mlx_segment *segment)
{
    node *child = &p->nodes[segment->child], *parent = &p->nodes[segment->parent];
    child->rising = carry(p, child->below, segment->length, segment->area);
    child->area = segment->area;
    *(parent->below.a == MLX_NONE ? &parent->below.a : &parent->below.b) = child->rising;
    parent->leads_to_gradient_area |= child->leads_to_gradient_area || segment->area == p->plan->gradient_area;
}

/* Draws the state at a segment's lower end. Within an area the process is reversible, so the parent's drawn state can
 * act like a tip's. */
static void
draw(planner *p, const mlx_segment *segment)
{
    source below = p->nodes[segment->child].below;
    if (below.taxon != MLX_NONE && !p->plan->ambiguous[below.taxon]) {
        return;
    }
    below.a = below.taxon == MLX_NONE ? below.a : carry(p, below, 0, segment->area);
    const source parent = {MLX_DRAWN(p->n_tips, segment->parent), MLX_NONE, MLX_NONE};
    emit(p, MLX_OP_DRAW, segment->child, below, carry(p, parent, segment->length, segment->area), segment->area);
}

static source
source_above(planner *p, const mlx_segment *segment)
{
    const node *parent = &p->nodes[segment->parent];
    const int32_t sibling = parent->below.a == p->nodes[segment->child].rising ? parent->below.b : parent->below.a;
    if (parent->area == segment->area) {
        return (source){MLX_NONE, parent->above, sibling};
    }
    const int32_t from = sibling == MLX_NONE ? parent->above : sibling;
    const mlx_op op = {MLX_OP_CROSS, 0, parent->area, MLX_NONE, {from, MLX_NONE, MLX_NONE}, segment->area};
    return (source){MLX_NONE, emit_slot(p, op), MLX_NONE};
}

static void
add_gradients(planner *p, const mlx_segment *segment, source above)
{
    const bool exact = p->plan->step == 0;
    const int32_t n = exact ? 1 : (int32_t) fmin(1 + segment->length / p->plan->step, MOST_STEPS);
    const int32_t matrix = mlx_program_matrix(p->program, MLX_TRANSITION, segment->length / n);
    for (int32_t i = 0; i < n; i++) {
        const double down = exact ? 0 : segment->length * (i + 0.5) / n, up = exact ? 0 : segment->length - down;
        const int32_t x = carry(p, p->nodes[segment->child].below, up, segment->area), y = carry(p, above, down, segment->area);
        p->sum = emit_slot(p, (mlx_op){MLX_OP_ADD_GRADIENTS, 0, matrix, MLX_NONE, {x, y, p->sum}, segment->area});
    }
}

static void
descend(planner *p, const mlx_segment *segment)
{
    const source above = source_above(p, segment);
    if (segment->area == p->plan->gradient_area) {
        add_gradients(p, segment, above);
    }
    if (p->nodes[segment->child].leads_to_gradient_area) {
        p->nodes[segment->child].above = carry(p, above, segment->length, segment->area);
    }
}

static void
plan_all(planner *p, int32_t n_segments, const mlx_segment *segments)
{
    const int32_t root = segments[n_segments - 1].parent;
    for (const mlx_segment *segment = segments; segment < segments + n_segments; segment++) {
        rise(p, segment);
    }
    if (p->plan->ambiguous) {
        emit(p, MLX_OP_DRAW, root, p->nodes[root].below, MLX_NONE, 0);
    } else {
        emit(p, MLX_OP_SCORE, mlx_program_outputs(p->program, 1, true), p->nodes[root].below, MLX_NONE, 0);
    }
    for (const mlx_segment *segment = segments + n_segments; segment-- > segments;) {
        if (p->plan->ambiguous) {
            draw(p, segment);
        } else if (p->nodes[segment->child].leads_to_gradient_area || segment->area == p->plan->gradient_area) {
            descend(p, segment);
        }
    }
    if (p->plan->gradient_area) {
        emit(p, MLX_OP_WRITE_GRADIENTS, 0, (source){MLX_NONE, p->sum, MLX_NONE}, MLX_NONE, p->plan->gradient_area);
    }
}

int
mlx_plan_segments(mlx_program *program, int32_t n_tips, int32_t n_segments, const mlx_segment *segments,
                const mlx_segment_plan *plan)
{
    planner p = {program, plan, n_tips, malloc(((size_t) n_segments + 1) * sizeof *p.nodes), MLX_NONE};
    *program = (mlx_program){.n_taxa = n_tips, .status = p.nodes ? MLX_OK : MLX_ERR_NO_MEMORY};
    if (p.nodes) {
        for (int32_t i = 0; i <= n_segments; i++) {
            p.nodes[i] = (node){.below = {i < n_tips ? i : MLX_NONE, MLX_NONE, MLX_NONE}};
        }
        plan_all(&p, n_segments, segments);
    }
    free(p.nodes);
    return mlx_program_finish(program);
}
