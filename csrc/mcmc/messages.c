#include "messages.h"

#include <stdlib.h>

static void
link_rings(mlx_messages *m, mlx_random *random)
{
    int32_t *first = m->stack;
    for (int32_t node = 0; node <= m->n_edges; node++) {
        first[node] = MLX_NONE;
    }
    for (int32_t arc = 0; arc < 2 * m->n_edges; arc++) {
        int32_t before = first[m->ends[arc]];
        if (before == MLX_NONE) {
            first[m->ends[arc]] = m->next[arc] = arc;
        } else {
            before = mlx_below(random, 2) ? m->next[before] : before;
            m->next[arc] = m->next[before];
            m->next[before] = arc;
        }
    }
}

int
mlx_messages_init(mlx_messages *m, mlx_store *store, int32_t *ends, double *lengths, mlx_areas areas, mlx_random *random)
{
    const size_t n_edges = 2 * (size_t) store->n_taxa - 3;
    *m = (mlx_messages){.store = store, .n_tips = store->n_taxa, .n_edges = (int32_t) n_edges};
    m->ends = ends;
    m->lengths = lengths;
    m->areas = areas;
    m->arrivals = malloc((size_t) store->n_slots * sizeof *m->arrivals);
    m->next = malloc((4 * n_edges + 1 + (size_t) store->n_slots) * sizeof *m->next);
    if (m->next == NULL || m->arrivals == NULL) {
        return MLX_ERR_NO_MEMORY;
    }
    m->held = m->next + 2 * n_edges;
    m->slots = m->held + n_edges;
    m->stack = m->slots + store->n_slots;
    for (int32_t slot = 0; slot < store->n_slots; slot++) {
        m->slots[slot] = slot;
    }
    for (size_t edge = 0; edge < n_edges; edge++) {
        m->held[edge] = MLX_NONE;
    }
    link_rings(m, random);
    return MLX_OK;
}

void
mlx_messages_free(mlx_messages *m)
{
    free(m->next);
    free(m->arrivals);
    mlx_program_free(&m->program);
}

static void
carry_in_area(mlx_messages *m, int32_t slot, double length, mlx_source from, int32_t area)
{
    int32_t matrix = mlx_program_matrix(&m->program, MLX_TRANSITION, length);
    mlx_op_kind kind = from.taxon == MLX_NONE ? MLX_OP_CARRY : MLX_OP_TIP;
    mlx_program_emit(&m->program, (mlx_op){kind, slot, matrix, from.taxon, {from.a, from.b, MLX_NONE}, area});
}

static mlx_arrival
pass_point(mlx_messages *m, int32_t slot, int32_t point, mlx_arrival before)
{
    const mlx_arrival after = {before.area ^ m->areas.changes[point], before.descends || point == 0};
    const int32_t left = point == 0 ? 0 : before.area;
    if (after.descends) {
        mlx_program_emit(&m->program, (mlx_op){MLX_OP_CROSS, slot, left, MLX_NONE, {slot, MLX_NONE, MLX_NONE}, after.area});
    }
    return after;
}

static int32_t
carry(mlx_messages *m, int32_t slot, mlx_span span, mlx_source from)
{
    const mlx_points *points = &m->areas.points;
    mlx_arrival at = {from.taxon != MLX_NONE && points->n > 0 ? m->areas.of_tips[from.taxon] : 0, false};
    if (from.taxon == MLX_NONE) {
        at = (mlx_arrival){m->arrivals[from.a].area, m->arrivals[from.a].descends || m->arrivals[from.b].descends};
    }
    double done = 0;
    for (int32_t p = MLX_NONE; (p = mlx_next_point(points, span.arc, p)) != MLX_NONE;) {
        if (mlx_span_holds(span, points->fractions[p])) {
            const double reached = fabs(points->fractions[p] - (span.arc & 1)) * span.edge_length;
            carry_in_area(m, slot, reached - done, from, at.area);
            at = pass_point(m, slot, p, at);
            from = (mlx_source){MLX_NONE, slot, MLX_NONE};
            done = reached;
        }
    }
    carry_in_area(m, slot, span.length > done ? span.length - done : 0, from, at.area);
    m->arrivals[slot] = at;
    return slot;
}

static mlx_source
held_source(const mlx_messages *m, int32_t arc)
{
    if (mlx_arrives_at_tip(m, arc ^ 1)) {
        return (mlx_source){m->ends[arc ^ 1], MLX_NONE, MLX_NONE};
    }
    int32_t feed = m->next[arc ^ 1];
    return (mlx_source){MLX_NONE, m->slots[feed / 2], m->slots[m->next[feed] / 2]};
}

static int32_t
missing_feed(const mlx_messages *m, int32_t arc)
{
    for (int32_t feed = m->next[arc ^ 1]; feed != (arc ^ 1); feed = m->next[feed]) {
        if (m->held[feed / 2] != feed) {
            return feed;
        }
    }
    return MLX_NONE;
}

int32_t
mlx_message(mlx_messages *m, int32_t wanted)
{
    int32_t depth = 0;
    if (m->held[wanted / 2] != wanted) {
        m->stack[depth++] = wanted;
    }
    while (depth > 0) {
        int32_t arc = m->stack[depth - 1], feed = missing_feed(m, arc);
        if (feed != MLX_NONE) {
            m->stack[depth++] = feed;
        } else {
            carry(m, m->slots[arc / 2], mlx_whole_arc(arc, m->lengths[arc / 2]), held_source(m, arc));
            m->held[arc / 2] = arc;
            depth--;
        }
    }
    return m->slots[wanted / 2];
}

mlx_source
mlx_source_of(mlx_messages *m, int32_t arc)
{
    for (int32_t feed; (feed = missing_feed(m, arc)) != MLX_NONE;) {
        mlx_message(m, feed);
    }
    return held_source(m, arc);
}

int32_t
mlx_carry_to_spare(mlx_messages *m, int32_t spare, mlx_span span, mlx_source from)
{
    return carry(m, m->slots[m->n_edges + spare], span, from);
}

void
mlx_score(mlx_messages *m, int32_t a, int32_t b, int32_t c)
{
    int32_t output = mlx_program_outputs(&m->program, 1, true);
    const int32_t area = c == MLX_NONE ? 0 : m->arrivals[a].area;
    mlx_program_emit(&m->program, (mlx_op){MLX_OP_SCORE, output, MLX_NONE, MLX_NONE, {a, b, c}, area});
}

int32_t
mlx_count_points(const mlx_messages *m, int32_t edge, int32_t first)
{
    int32_t n = 0;
    for (int32_t p = first; p < m->areas.points.n; p++) {
        n += m->areas.points.edges[p] == edge;
    }
    return n;
}

int
mlx_messages_run(mlx_messages *m, double *log_likelihoods)
{
    int status = mlx_store_run(m->store, &m->program, &(mlx_store_result){.log_likelihoods = log_likelihoods});
    m->program.n_ops = m->program.n_matrices = m->program.n_outputs = 0;
    return status;
}

void
mlx_adopt_spare(mlx_messages *m, int32_t spare, int32_t arc)
{
    int32_t slot = m->slots[m->n_edges + spare];
    m->slots[m->n_edges + spare] = m->slots[arc / 2];
    m->slots[arc / 2] = slot;
    m->held[arc / 2] = arc;
}
