#include "tree_sweep.h"

#include "spr.h"

#include <stdlib.h>
#include <string.h>

typedef struct {
    mlx_messages m;
    mlx_random random;
    const mlx_tree_sweep *settings;
    mlx_tree_sweep_result *result;
    int status;
} walker;

/* The log-likelihood of the tree in which `arc` has this length. The arc's message is left in the first spare slot. */
static double
log_likelihood_with(walker *w, int32_t arc, double length)
{
    double log_likelihood = -INFINITY;
    const mlx_source beyond = mlx_source_of(&w->m, arc ^ 1), near = mlx_source_of(&w->m, arc);
    mlx_score(&w->m, mlx_carry_to_spare(&w->m, 0, mlx_whole_arc(arc, length), near), beyond.a, beyond.b);
    w->status = w->status == MLX_OK ? mlx_messages_run(&w->m, &log_likelihood) : w->status;
    return log_likelihood;
}

static bool
try_tree(walker *w, int32_t arc, double length, double log_ratio)
{
    double log_likelihood = log_likelihood_with(w, arc, length);
    if (!mlx_accepts(&w->random, log_likelihood - w->result->log_likelihood + log_ratio)) {
        return false;
    }
    mlx_adopt_spare(&w->m, 0, arc);
    w->m.lengths[arc / 2] = length;
    w->result->log_likelihood = log_likelihood;
    return true;
}

/* The change in the log prior of the points, which keep their fractions of an edge. */
static double
log_of_points(const mlx_messages *m, int32_t edge, double length)
{
    const double old = m->lengths[edge];
    double total = 0;
    for (int32_t e = 0; e < m->n_edges; e++) {
        total += m->lengths[e];
    }
    return mlx_count_points(m, edge, 0) * log(length / old) - (m->areas.points.n - 1) * log1p((length - old) / total);
}

/* Proposes a step in the square root of a length, which has about the same posterior variance on all branches but
 * saturated ones. */
static void
move_length(walker *w, int32_t arc)
{
    const double old = w->m.lengths[arc / 2], stretch = mlx_below(&w->random, 5) ? 1 : 3;
    const double root = fabs(sqrt(old) + stretch * w->settings->step * mlx_step(&w->random)), length = root * root;
    if (length > 0 && length <= w->settings->max_length) {
        const double log_ratio = log(length / old) / 2 - w->settings->length_rate * (length - old);
        const double of_points = w->m.areas.points.n > 0 ? log_of_points(&w->m, arc / 2, length) : 0;
        w->result->n_lengths += try_tree(w, arc, length, log_ratio + of_points);
    }
}

/* Two arcs that arrive at different inner nodes change places. */
static void
exchange_arcs(mlx_messages *m, int32_t a, int32_t b)
{
    const int32_t node = m->ends[a], after = m->next[a], before = m->next[after];
    mlx_replace_arc(m, b, a);
    m->ends[b] = node;
    m->next[b] = after;
    m->next[before] = b;
}

static int32_t
any_other(walker *w, int32_t arc)
{
    return mlx_below(&w->random, 2) ? w->m.next[arc] : w->m.next[w->m.next[arc]];
}

static void
nni_move(walker *w, int32_t arc)
{
    const int32_t a = any_other(w, arc), b = any_other(w, arc ^ 1);
    exchange_arcs(&w->m, a, b);
    if (try_tree(w, arc, w->m.lengths[arc / 2], 0)) {
        w->result->n_nni++;
    } else {
        exchange_arcs(&w->m, a, b);
    }
}

static mlx_spr
move_subtree(walker *w, int32_t arc, mlx_spr spr)
{
    spr.log_likelihood = w->result->log_likelihood;
    spr.log_total_weight = -INFINITY;
    spr.keeps_root = w->settings->keeps_root;
    int moved = mlx_move_subtree(&w->m, arc, w->settings->max_length, &w->random, &spr);
    w->status = moved < 0 ? moved : w->status;
    w->result->n_spr += moved > 0;
    w->result->log_likelihood = spr.log_likelihood;
    w->result->log_total_weight = spr.log_total_weight;
    return spr;
}

static void
spr_move(walker *w, int32_t arc)
{
    static const int32_t radii[] = {1, 2, 2, 2, 3, 3, 4, MLX_MOST_RADIUS};
    const int32_t radius = radii[mlx_below(&w->random, sizeof radii / sizeof *radii)];
    move_subtree(w, arc, (mlx_spr){.radius = radius});
}

static int32_t
towards_inner_node(const mlx_messages *m, int32_t arc)
{
    return arc ^ mlx_arrives_at_tip(m, arc);
}

/* Tries the moves at one arc, and returns the next focus. */
static int32_t
move_at(walker *w, int32_t arc)
{
    mlx_messages *m = &w->m;
    const bool is_inner = !mlx_arrives_at_tip(m, arc) && !mlx_arrives_at_tip(m, arc ^ 1);
    if (w->settings->step > 0 && (!w->settings->is_quick || (is_inner && mlx_below(&w->random, 2)))) {
        move_length(w, towards_inner_node(m, arc));
    }
    if (mlx_arrives_at_tip(m, arc)) {
        return arc ^ 1;
    }
    const int32_t first_fixed = w->settings->keeps_root ? 0 : 1;
    if (w->settings->nni && is_inner && mlx_count_points(m, arc / 2, first_fixed) == 0) {
        nni_move(w, arc);
    }
    if (w->status == MLX_OK && mlx_uniform(&w->random) < w->settings->spr_chance) {
        spr_move(w, arc);
    }
    if (w->status == MLX_OK && m->areas.points.n == 0 && mlx_uniform(&w->random) < w->settings->nearby_chance) {
        const mlx_spr nearby = {.radius = MLX_MOST_RADIUS, .is_nearby = true, .slack = w->settings->slack};
        w->result->n_nearby_messages += move_subtree(w, arc, nearby).n_operations;
    }
    m->held[arc / 2] = m->held[arc / 2] == arc ? arc : MLX_NONE;
    return m->next[arc] ^ 1;
}

static void
go_round(walker *w)
{
    if (w->settings->reroots && w->m.areas.points.n > 0) {
        const int moved = mlx_reroot(&w->m, 1 + mlx_below(&w->random, 4), &w->random);
        w->status = moved < 0 ? moved : MLX_OK;
        w->result->n_roots += moved > 0;
    }
    int32_t arc = mlx_below(&w->random, 2 * w->m.n_edges);
    if (w->status == MLX_OK) {
        w->result->log_likelihood = log_likelihood_with(w, towards_inner_node(&w->m, arc), w->m.lengths[arc / 2]);
        mlx_adopt_spare(&w->m, 0, towards_inner_node(&w->m, arc));
    }
    for (int32_t step = 0; step < 2 * w->m.n_edges && w->status == MLX_OK; step++) {
        arc = move_at(w, arc);
    }
}

static int
walk(mlx_store *store, walker *w, int32_t *ends, double *lengths, mlx_areas areas)
{
    w->status = mlx_messages_init(&w->m, store, ends, lengths, areas, &w->random);
    if (w->status == MLX_OK && w->settings->only_arc != MLX_NONE) {
        move_subtree(w, w->settings->only_arc, (mlx_spr){.radius = MLX_MOST_RADIUS, .area = w->settings->only_area});
    } else if (w->status == MLX_OK) {
        go_round(w);
    }
    mlx_messages_free(&w->m);
    return w->status;
}

static int
list_segments(int32_t n_tips, const int32_t *ends, const double *lengths, const mlx_points *points, mlx_segment *segments)
{
    mlx_tree tree;
    const int status = mlx_tree_init(&tree, n_tips, ends);
    if (status == MLX_OK) {
        mlx_list_segments(&tree, lengths, points, segments);
    }
    mlx_tree_free(&tree);
    return status;
}

/* `of_tips` has room for all nodes and points, and then holds the area below each. */
static int
walk_with_areas(mlx_store *store, walker *w, int32_t *ends, double *lengths, mlx_areas areas, mlx_segment *segments)
{
    const int32_t n_nodes = 2 * store->n_taxa - 2, n_segments = n_nodes - 1 + areas.points.n;
    int32_t *of_nodes = areas.of_tips;
    int status = list_segments(store->n_taxa, ends, lengths, &areas.points, segments);
    for (const mlx_segment *segment = segments; status == MLX_OK && segment < segments + n_segments; segment++) {
        of_nodes[segment->child] = segment->area;
        if (segment->child >= n_nodes) {
            areas.changes[segment->child - n_nodes] = segment->area ^ (segment->child - n_nodes + 1);
        }
    }
    status = status == MLX_OK ? walk(store, w, ends, lengths, areas) : status;
    status = status == MLX_OK ? list_segments(store->n_taxa, ends, lengths, &areas.points, segments) : status;
    for (const mlx_segment *segment = segments; status == MLX_OK && segment < segments + n_segments; segment++) {
        of_nodes[segment->parent] = of_nodes[segment->child] ^ (segment->child < n_nodes ? 0 : areas.changes[segment->child - n_nodes]);
    }
    return status;
}

int
mlx_tree_sweep_run(mlx_store *store, const mlx_tree_sweep *settings, int32_t *ends, double *lengths, const mlx_points *points,
             int32_t *areas_below, uint64_t seed, mlx_tree_sweep_result *result)
{
    walker w = {.random = mlx_random_from(seed), .settings = settings, .result = result};
    *result = (mlx_tree_sweep_result){0};
    if (points->n == 0) {
        return walk(store, &w, ends, lengths, (mlx_areas){*points, NULL, NULL});
    }
    const size_t n_nodes = 2 * (size_t) store->n_taxa - 2, n_points = (size_t) points->n;
    int32_t *of_nodes = calloc(n_nodes + 2 * n_points, sizeof *of_nodes);
    mlx_segment *segments = malloc((n_nodes + n_points) * sizeof *segments);
    int status = MLX_ERR_NO_MEMORY;
    if (of_nodes && segments) {
        status = walk_with_areas(store, &w, ends, lengths, (mlx_areas){*points, of_nodes, of_nodes + n_nodes + n_points}, segments);
        memcpy(areas_below, of_nodes + n_nodes, n_points * sizeof *of_nodes);
    }
    free(of_nodes);
    free(segments);
    return status;
}
