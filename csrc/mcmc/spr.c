#include "spr.h"

#include <stdlib.h>

/* The spare slots. */
enum { NEAR, FAR, RELABELLED, THROUGH };

typedef struct {
    int32_t arc;     /* pointing away from the old place */
    int32_t before;  /* the candidate that leads to it, or MLX_NONE for the old place */
    double fraction; /* of the edge that lies before the point of attachment */
    int32_t area;    /* at that point, or MLX_NONE if the subtree cannot go there */
    int32_t score;   /* the place of its log-likelihood among the scan's */
} candidate;

typedef struct {
    mlx_messages *m;
    mlx_random *random;
    mlx_spr *spr;
    int32_t arc, pruned; /* the subtree, and its slot; MLX_NONE for the root */
    int32_t last_cut;    /* the break point on its branch that is nearest to the attachment, or MLX_NONE */
    int32_t relabelled;  /* the area for which the slot RELABELLED holds the subtree's message, or MLX_NONE */
    int32_t n_candidates, n_scores; /* the scores are those that have been run */
    candidate *candidates;
    double *log_likelihoods, *weights;
    int32_t *listed;
    uint8_t *in_window; /* of each edge */
} scan;

/* Counts the edges within `radius` beyond an arc, and lists them if `edges` is given. Returns `n` plus their number. */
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

static mlx_span
span_before(const mlx_messages *m, candidate c)
{
    const double length = m->lengths[c.arc / 2];
    return (mlx_span){c.arc, c.arc & 1 ? 1 - c.fraction : c.fraction, c.fraction * length, length};
}

/* Whether a held root lies on the candidate's edge: before the point of attachment if `before` is true, and otherwise
 * after it. */
static bool
is_barred(const scan *s, candidate c, bool before)
{
    const mlx_points *points = &s->m->areas.points;
    return s->spr->keeps_root && points->edges[0] == c.arc / 2
           && mlx_span_holds(span_before(s->m, c), points->fractions[0]) == before;
}

/* The subtree's message if its branch ended in this area. */
static int32_t
pruned_into(scan *s, int32_t area)
{
    mlx_messages *m = s->m;
    if (s->last_cut == MLX_NONE || area == m->arrivals[s->pruned].area) {
        return s->pruned;
    }
    if (area != s->relabelled) {
        const mlx_source source = mlx_source_of(m, s->arc);
        m->areas.changes[s->last_cut] ^= area ^ m->arrivals[s->pruned].area;
        mlx_carry_to_spare(m, RELABELLED, mlx_whole_arc(s->arc, m->lengths[s->arc / 2]), source);
        m->areas.changes[s->last_cut] ^= area ^ m->arrivals[s->pruned].area;
        s->relabelled = area;
    }
    return m->slots[m->n_edges + RELABELLED];
}

static int32_t
plan_candidate(scan *s, candidate c, mlx_source near)
{
    mlx_messages *m = s->m;
    const mlx_span before = span_before(m, c);
    const mlx_span after = {c.arc ^ 1, before.stop, (1 - c.fraction) * before.edge_length, before.edge_length};
    const mlx_source far = mlx_source_of(m, c.arc ^ 1);
    const int32_t from_near = mlx_carry_to_spare(m, NEAR, before, near), from_far = mlx_carry_to_spare(m, FAR, after, far);
    const int32_t pruned = pruned_into(s, c.area = m->arrivals[from_near].area);
    c.score = s->n_scores + m->program.n_outputs;
    mlx_score(m, from_near, from_far, pruned);
    c.area = pruned == MLX_NONE || m->arrivals[pruned].area == c.area ? c.area : MLX_NONE;
    c.area = c.before != MLX_NONE && is_barred(s, c, true) ? MLX_NONE : c.area;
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
        if (through == MLX_NONE) {
            through = mlx_carry_to_spare(m, spare, mlx_whole_arc(arc, m->lengths[arc / 2]), near);
        }
        mlx_source onward = {MLX_NONE, through, mlx_message(m, m->next[other] == arc ? m->next[arc] : m->next[other])};
        int32_t index = plan_candidate(s, (candidate){other ^ 1, before, mlx_uniform(s->random), 0, 0}, onward);
        if (!s->spr->keeps_root || m->areas.points.edges[0] != other / 2) {
            plan_beyond(s, other ^ 1, onward, index, spare + 1);
        }
    }
}

/* Draws the window around an edge, and returns the number of its edges. */
static int32_t
open_window(scan *s, int32_t edge)
{
    const int32_t centre = s->listed[mlx_below(s->random, list_around(s->m, edge, s->spr->radius, s->listed))];
    const int32_t n = list_around(s->m, centre, s->spr->radius, s->listed);
    for (int32_t i = 0; i < n; i++) {
        s->in_window[s->listed[i]] = true;
    }
    return n;
}

/* The logarithm of a candidate's weight. */
static double
log_weight(const scan *s, int32_t i)
{
    const int32_t edge = s->candidates[i].arc / 2;
    return s->log_likelihoods[s->candidates[i].score] + log(s->m->lengths[edge] / list_around(s->m, edge, s->spr->radius, NULL));
}

static int
run_scores(scan *s)
{
    double *log_likelihoods = s->log_likelihoods + s->n_scores;
    s->n_scores += s->m->program.n_outputs;
    s->spr->n_operations += s->m->program.n_matrices;
    return mlx_messages_run(s->m, log_likelihoods);
}

/* This function and `draw_nearby_place` return the candidate that was drawn, or an error. */
static int32_t
draw_place(scan *s, candidate old)
{
    const int32_t wanted = s->spr->area;
    mlx_messages *m = s->m;
    open_window(s, old.arc / 2);
    plan_candidate(s, old, mlx_source_of(m, old.arc));
    for (int32_t back = 0; back < 2; back++) {
        if (!is_barred(s, old, back)) {
            plan_beyond(s, old.arc ^ back, mlx_source_of(m, old.arc ^ back), 0, THROUGH);
        }
    }
    int status = run_scores(s);
    double most = -INFINITY;
    for (int32_t i = 0; i < s->n_candidates && status == MLX_OK; i++) {
        const int32_t area = s->candidates[i].area;
        s->weights[i] = area == MLX_NONE || (wanted && area != wanted) ? -INFINITY : log_weight(s, i);
        most = fmax(most, s->weights[i]);
    }
    if (status != MLX_OK) {
        return status;
    }
    /* The choice overwrites the weights with their running sums, divided by the greatest weight. If no candidate has
     * any weight, it chooses the old place. */
    const int32_t chosen = mlx_choose_by_logs(s->random, s->weights, s->n_candidates);
    s->spr->log_likelihood = s->log_likelihoods[chosen];
    s->spr->log_total_weight = most + log(s->weights[s->n_candidates - 1]);
    return chosen;
}

/* Adds the candidates beyond the node at which `arc` arrives, if the subtree has at least the log-likelihood `least` when
 * it hangs from that node itself. */
static int
explore(scan *s, int32_t arc, mlx_source near, int32_t before, int32_t spare, double least)
{
    mlx_messages *m = s->m;
    const int32_t others[] = {m->next[arc], m->next[m->next[arc]]};
    if (others[0] == arc || !(s->in_window[others[0] / 2] || s->in_window[others[1] / 2])) {
        return MLX_OK;
    }
    const int32_t through = mlx_carry_to_spare(m, spare, mlx_whole_arc(arc, m->lengths[arc / 2]), near);
    const int32_t beyond[] = {mlx_message(m, others[0]), mlx_message(m, others[1])};
    mlx_score(m, through, mlx_carry_to_spare(m, NEAR, mlx_whole_arc(arc, 0), (mlx_source){MLX_NONE, beyond[0], beyond[1]}), s->pruned);
    int status = run_scores(s);
    const bool is_open = status == MLX_OK && s->log_likelihoods[s->n_scores - 1] >= least;
    for (int i = 0; i < 2 && is_open && status == MLX_OK; i++) {
        if (s->in_window[others[i] / 2]) {
            const mlx_source onward = {MLX_NONE, through, beyond[1 - i]};
            const int32_t index = plan_candidate(s, (candidate){others[i] ^ 1, before, mlx_uniform(s->random), 0, 0}, onward);
            status = explore(s, others[i] ^ 1, onward, index, spare + 1, least);
        }
    }
    return status;
}

static int32_t
draw_nearby_place(scan *s, candidate old)
{
    mlx_messages *m = s->m;
    const int32_t n_in_window = open_window(s, old.arc / 2);
    s->candidates[s->n_candidates++] = old;
    s->log_likelihoods[s->n_scores++] = s->spr->log_likelihood;
    const double level = log_weight(s, 0) + log(mlx_uniform(s->random));
    /* A node is weighed as a candidate on an edge of the window's mean length, which is the same from every place. */
    double length = 0;
    for (int32_t i = 0; i < n_in_window; i++) {
        length += m->lengths[s->listed[i]] / n_in_window;
    }
    const double least = level - log(length / n_in_window) - s->spr->slack;
    int status = MLX_OK;
    for (int32_t back = 0; back < 2 && status == MLX_OK; back++) {
        status = explore(s, old.arc ^ back, mlx_source_of(m, old.arc ^ back), 0, THROUGH, least);
    }
    status = status == MLX_OK && m->program.n_outputs > 0 ? run_scores(s) : status;
    int32_t chosen = 0;
    for (int32_t i = 1, n_above = 0; i < s->n_candidates && status == MLX_OK; i++) {
        chosen = log_weight(s, i) > level && mlx_below(s->random, ++n_above) == 0 ? i : chosen;
    }
    s->spr->log_likelihood = s->log_likelihoods[s->candidates[chosen].score];
    return status == MLX_OK ? chosen : status;
}

/* A point that was at the fraction x along `from` comes to offset + scale x along `to`. */
static void
move_point(const mlx_points *points, int32_t p, int32_t from, int32_t to, double offset, double scale)
{
    const double along = offset + scale * fabs(points->fractions[p] - (from & 1));
    points->edges[p] = to / 2;
    points->fractions[p] = fmin(fmax(to & 1 ? 1 - along : along, 0), 1 - 0x1p-53);
}

/* Regrafts the subtree at `place`. `arc` and `loose` arrive at the node that pruning has freed. */
static void
attach(mlx_messages *m, int32_t arc, int32_t loose, candidate place, mlx_random *random)
{
    const int32_t ring[] = {arc, place.arc, loose}, turn = 1 + mlx_below(random, 2);
    const mlx_points *points = &m->areas.points;
    for (int32_t p = 0; p < points->n; p++) {
        if (points->edges[p] == place.arc / 2 && mlx_span_holds(span_before(m, place), points->fractions[p])) {
            move_point(points, p, place.arc, place.arc, 0, 1 / place.fraction);
        } else if (points->edges[p] == place.arc / 2) {
            move_point(points, p, place.arc ^ 1, loose, 0, 1 / (1 - place.fraction));
        }
    }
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
move_subtree(scan *s, int32_t arc)
{
    mlx_messages *m = s->m;
    const int32_t kept = m->next[arc], loose = m->next[kept];
    const double merged = m->lengths[kept / 2] + m->lengths[loose / 2];
    const candidate old = {kept, MLX_NONE, m->lengths[kept / 2] / merged, 0, 0};
    const mlx_points *points = &m->areas.points;
    s->pruned = mlx_message(m, s->arc = arc);
    s->last_cut = mlx_next_point(points, arc ^ 1, MLX_NONE);
    s->last_cut = s->last_cut == 0 ? mlx_next_point(points, arc ^ 1, 0) : s->last_cut;
    for (int32_t p = 0; p < points->n; p++) {
        if (points->edges[p] == kept / 2) {
            move_point(points, p, kept, kept, 0, old.fraction);
        } else if (points->edges[p] == loose / 2) {
            move_point(points, p, loose ^ 1, kept, old.fraction, 1 - old.fraction);
        }
    }
    mlx_replace_arc(m, loose ^ 1, kept);
    m->lengths[kept / 2] = merged;
    const int32_t held[] = {m->held[kept / 2], m->held[loose / 2]};
    int32_t chosen = s->spr->is_nearby ? draw_nearby_place(s, old) : draw_place(s, old);
    if (chosen < 0) {
        return chosen;
    }
    for (int32_t i = chosen; i != MLX_NONE; i = s->candidates[i].before) {
        m->held[s->candidates[i].arc / 2] = MLX_NONE;
    }
    if (s->candidates[chosen].area != m->arrivals[s->pruned].area && s->last_cut != MLX_NONE) {
        m->areas.changes[s->last_cut] ^= s->candidates[chosen].area ^ m->arrivals[s->pruned].area;
        m->held[arc / 2] = MLX_NONE;
    }
    attach(m, arc, loose, s->candidates[chosen], s->random);
    if (chosen == 0 && points->n == 0) {
        m->held[kept / 2] = held[0];
        m->held[loose / 2] = held[1];
    }
    return chosen > 0;
}

static int
move_root(scan *s)
{
    mlx_messages *m = s->m;
    const mlx_points *points = &m->areas.points;
    const candidate old = {2 * points->edges[0], MLX_NONE, points->fractions[0], 0, 0};
    points->edges[0] = MLX_NONE;
    const int32_t chosen = draw_place(s, old);
    const candidate place = chosen < 0 ? old : s->candidates[chosen];
    points->edges[0] = place.arc / 2;
    points->fractions[0] = span_before(m, place).stop;
    for (int32_t edge = 0; edge < m->n_edges; edge++) {
        m->held[edge] = MLX_NONE;
    }
    return chosen < 0 ? chosen : chosen > 0;
}

static int
scan_for(mlx_messages *m, int32_t arc, mlx_random *random, mlx_spr *spr)
{
    const size_t n = (size_t) m->n_edges;
    scan s = {.m = m, .random = random, .arc = MLX_NONE, .pruned = MLX_NONE, .last_cut = MLX_NONE, .relabelled = MLX_NONE};
    s.spr = spr;
    s.candidates = malloc(n * sizeof *s.candidates);
    s.log_likelihoods = malloc(2 * n * sizeof *s.log_likelihoods);
    s.weights = malloc(n * sizeof *s.weights);
    s.listed = malloc(n * sizeof *s.listed);
    s.in_window = calloc(n, 1);
    int status = MLX_ERR_NO_MEMORY;
    if (s.candidates && s.log_likelihoods && s.weights && s.listed && s.in_window) {
        status = arc == MLX_NONE ? move_root(&s) : move_subtree(&s, arc);
    }
    free(s.candidates);
    free(s.log_likelihoods);
    free(s.weights);
    free(s.listed);
    free(s.in_window);
    return status;
}

int
mlx_move_subtree(mlx_messages *m, int32_t arc, double max_length, mlx_random *random, mlx_spr *spr)
{
    /* If pruning would leave a branch longer than the prior allows, the subtree must stay where it is. */
    if (m->lengths[m->next[arc] / 2] + m->lengths[m->next[m->next[arc]] / 2] > max_length) {
        return 0;
    }
    return scan_for(m, arc, random, spr);
}

int
mlx_reroot(mlx_messages *m, int32_t radius, mlx_random *random)
{
    return scan_for(m, MLX_NONE, random, &(mlx_spr){.radius = radius});
}
