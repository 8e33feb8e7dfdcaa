#include "regraft.h"

#include <stdlib.h>

typedef struct {
    int32_t arc;     /* pointing away from the old place */
    int32_t before;  /* the candidate that leads to it, or MLX_NONE for the old place */
    double fraction; /* of the edge that lies before the point of attachment */
} candidate;

typedef struct {
    mlx_messages *m;
    mlx_random *random;
    int32_t pruned; /* the subtree's slot */
    int32_t n_candidates;
    candidate *candidates;
    double *log_likelihoods, *weights;
    int32_t *listed;
    uint8_t *in_window; /* of each edge */
} scan;

/* Counts, and lists if `edges` is given, those within `radius` beyond an arc. Returns `n` plus their number. */
static int32_t
list_beyond(const mlx_messages *m, int32_t arc, int32_t radius, int32_t *edges, int32_t n)
{
    for (int32_t other = m->next[arc]; radius > 0 && other != arc; other = m->next[other]) {
        if (edges) {
            edges[n] = other / 2;
        }
        n = list_beyond(m, other ^ 1, radius - 1, edges, n + 1);
    }
    return n;
}

static int32_t
list_around(const mlx_messages *m, int32_t edge, int32_t radius, int32_t *edges)
{
    if (edges) {
        edges[0] = edge;
    }
    return list_beyond(m, 2 * edge + 1, radius, edges, list_beyond(m, 2 * edge, radius, edges, 1));
}

static int32_t
plan_candidate(scan *s, candidate c, mlx_source near)
{
    const double length = s->m->lengths[c.arc / 2];
    mlx_source far = mlx_source_of(s->m, c.arc ^ 1);
    int32_t from_near = mlx_carry_to_spare(s->m, 0, c.fraction * length, near);
    mlx_score(s->m, from_near, mlx_carry_to_spare(s->m, 1, (1 - c.fraction) * length, far), s->pruned);
    s->candidates[s->n_candidates] = c;
    return s->n_candidates++;
}

static void
plan_beyond(scan *s, int32_t arc, mlx_source near, int32_t before, int32_t spare)
{
    mlx_messages *m = s->m;
    int32_t through = MLX_NONE;
    for (int32_t other = m->next[arc]; other != arc; other = m->next[other]) {
        if (!s->in_window[other / 2]) {
            continue;
        }
        through = through == MLX_NONE ? mlx_carry_to_spare(m, spare, m->lengths[arc / 2], near) : through;
        mlx_source onward = {MLX_NONE, through, mlx_message(m, m->next[other] == arc ? m->next[arc] : m->next[other])};
        int32_t index = plan_candidate(s, (candidate){other ^ 1, before, mlx_uniform(s->random)}, onward);
        plan_beyond(s, other ^ 1, onward, index, spare + 1);
    }
}

/* Returns the candidate that was drawn, or an error. */
static int32_t
draw_place(scan *s, candidate old, int32_t radius)
{
    mlx_messages *m = s->m;
    int32_t centre = s->listed[mlx_below(s->random, list_around(m, old.arc / 2, radius, s->listed))];
    for (int32_t n = list_around(m, centre, radius, s->listed); n-- > 0;) {
        s->in_window[s->listed[n]] = true;
    }
    plan_candidate(s, old, mlx_source_of(m, old.arc));
    plan_beyond(s, old.arc, mlx_source_of(m, old.arc), 0, 2);
    plan_beyond(s, old.arc ^ 1, mlx_source_of(m, old.arc ^ 1), 0, 2);
    int status = mlx_messages_run(m, s->log_likelihoods);
    for (int32_t i = 0; i < s->n_candidates && status == MLX_OK; i++) {
        int32_t edge = s->candidates[i].arc / 2;
        s->weights[i] = s->log_likelihoods[i] + log(m->lengths[edge] / list_around(m, edge, radius, NULL));
    }
    return status == MLX_OK ? mlx_choose_by_logs(s->random, s->weights, s->n_candidates) : status;
}

/* `arc` and `loose` arrive at the node that pruning has freed. */
static void
attach(mlx_messages *m, int32_t arc, int32_t loose, candidate place, mlx_random *random)
{
    const int32_t ring[] = {arc, place.arc, loose}, turn = 1 + mlx_below(random, 2);
    mlx_replace_arc(m, place.arc, loose ^ 1);
    m->ends[place.arc] = m->ends[arc];
    for (int i = 0; i < 3; i++) {
        m->next[ring[i]] = ring[(i + turn) % 3];
    }
    m->lengths[loose / 2] = (1 - place.fraction) * m->lengths[place.arc / 2];
    m->lengths[place.arc / 2] *= place.fraction;
    m->held[loose / 2] = MLX_NONE;
}

static int
move_subtree(scan *s, int32_t arc, int32_t radius, double *log_likelihood)
{
    mlx_messages *m = s->m;
    const int32_t kept = m->next[arc], loose = m->next[kept];
    const double merged = m->lengths[kept / 2] + m->lengths[loose / 2];
    const candidate old = {kept, MLX_NONE, m->lengths[kept / 2] / merged};
    s->pruned = mlx_message(m, arc);
    mlx_replace_arc(m, loose ^ 1, kept);
    m->lengths[kept / 2] = merged;
    int32_t chosen = draw_place(s, old, radius);
    if (chosen < 0) {
        return chosen;
    }
    for (int32_t i = chosen; i != MLX_NONE; i = s->candidates[i].before) {
        m->held[s->candidates[i].arc / 2] = MLX_NONE;
    }
    attach(m, arc, loose, s->candidates[chosen], s->random);
    *log_likelihood = s->log_likelihoods[chosen];
    return chosen > 0;
}

int
mlx_regraft(mlx_messages *m, int32_t arc, int32_t radius, double max_length, mlx_random *random,
            double *log_likelihood)
{
    const size_t n = (size_t) m->n_edges;
    /* Then the subtree can be nowhere else. */
    if (m->lengths[m->next[arc] / 2] + m->lengths[m->next[m->next[arc]] / 2] > max_length) {
        return 0;
    }
    scan s = {.m = m, .random = random};
    s.candidates = malloc(n * sizeof *s.candidates);
    s.log_likelihoods = malloc(n * sizeof *s.log_likelihoods);
    s.weights = malloc(n * sizeof *s.weights);
    s.listed = malloc(n * sizeof *s.listed);
    s.in_window = calloc(n, 1);
    bool ready = s.candidates && s.log_likelihoods && s.weights && s.listed && s.in_window;
    int status = ready ? move_subtree(&s, arc, radius, log_likelihood) : MLX_ERR_NO_MEMORY;
    free(s.candidates);
    free(s.log_likelihoods);
    free(s.weights);
    free(s.listed);
    free(s.in_window);
    return status;
}
