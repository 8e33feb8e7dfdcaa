#include "tour.h"

#include "regraft.h"

typedef struct {
    mlx_messages m;
    mlx_random random;
    const mlx_tour *tour;
    mlx_tour_result *result;
    int status;
} walker;

/* Of the tree in which `arc` has this length. Its message is left in the first spare slot. */
static double
log_likelihood_with(walker *w, int32_t arc, double length)
{
    double log_likelihood = -INFINITY;
    mlx_source beyond = mlx_source_of(&w->m, arc ^ 1);
    mlx_score(&w->m, mlx_carry_to_spare(&w->m, 0, length, mlx_source_of(&w->m, arc)), beyond.a, beyond.b);
    w->status = w->status == MLX_OK ? mlx_messages_run(&w->m, &log_likelihood) : w->status;
    return log_likelihood;
}

static bool
takes(walker *w, int32_t arc, double length, double log_ratio)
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

/* The square root of a length has about the same variance on all branches but saturated ones. */
static void
move_length(walker *w, int32_t arc)
{
    const double old = w->m.lengths[arc / 2], stretch = mlx_below(&w->random, 5) ? 1 : 3;
    const double root = fabs(sqrt(old) + stretch * w->tour->step * mlx_step(&w->random)), length = root * root;
    if (length > 0 && length <= w->tour->max_length) {
        w->result->n_lengths += takes(w, arc, length, log(length / old) / 2 - w->tour->length_rate * (length - old));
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
interchange(walker *w, int32_t arc)
{
    const int32_t a = any_other(w, arc), b = any_other(w, arc ^ 1);
    exchange_arcs(&w->m, a, b);
    if (takes(w, arc, w->m.lengths[arc / 2], 0)) {
        w->result->n_interchanges++;
    } else {
        exchange_arcs(&w->m, a, b);
    }
}

static void
regraft(walker *w, int32_t arc)
{
    static const int32_t radii[] = {1, 2, 2, 2, 3, 3, 4, MLX_MOST_RADIUS};
    const int32_t radius = radii[mlx_below(&w->random, sizeof radii / sizeof *radii)];
    int moved = mlx_regraft(&w->m, arc, radius, w->tour->max_length, &w->random, &w->result->log_likelihood);
    w->status = moved < 0 ? moved : w->status;
    w->result->n_regrafts += moved > 0;
}

static int32_t
towards_inner_node(const mlx_messages *m, int32_t arc)
{
    return arc ^ mlx_arrives_at_tip(m, arc);
}

/* Returns the next focus. */
static int32_t
visit(walker *w, int32_t arc)
{
    mlx_messages *m = &w->m;
    if (w->tour->step > 0) {
        move_length(w, towards_inner_node(m, arc));
    }
    if (mlx_arrives_at_tip(m, arc)) {
        return arc ^ 1;
    }
    if (w->tour->interchanges && !mlx_arrives_at_tip(m, arc ^ 1)) {
        interchange(w, arc);
    }
    if (w->status == MLX_OK && mlx_uniform(&w->random) < w->tour->regraft_chance) {
        regraft(w, arc);
    }
    m->held[arc / 2] = m->held[arc / 2] == arc ? arc : MLX_NONE;
    return m->next[arc] ^ 1;
}

int
mlx_tour_run(mlx_store *store, const mlx_tour *tour, int32_t *ends, double *lengths, uint64_t seed,
             mlx_tour_result *result)
{
    walker w = {.random = mlx_random_from(seed), .tour = tour, .result = result};
    *result = (mlx_tour_result){0};
    w.status = mlx_messages_init(&w.m, store, ends, lengths, &w.random);
    int32_t arc = mlx_below(&w.random, 2 * w.m.n_edges);
    if (w.status == MLX_OK) {
        result->log_likelihood = log_likelihood_with(&w, towards_inner_node(&w.m, arc), lengths[arc / 2]);
        mlx_adopt_spare(&w.m, 0, towards_inner_node(&w.m, arc));
    }
    for (int32_t step = 0; step < 2 * w.m.n_edges && w.status == MLX_OK; step++) {
        arc = visit(&w, arc);
    }
    mlx_messages_free(&w.m);
    return w.status;
}
