#include "areas.h"

#include "../random.h"

#include <stdlib.h>
#include <string.h>

typedef struct {
    const mlx_tree *tree;
    const double *lengths;
    const mlx_draws *draws;
    const mlx_break_prior *prior;
    mlx_points *points;
    double (*logs)[MLX_STATES];
    mlx_random random;
    mlx_segment *segments;
    bool is_listed; /* `segments` connects the current points, though its lengths may be out of date */
    int32_t n_edges;
    double total_length, of_shapes; /* of_shapes is the logarithm of the Dirichlet prior's constant */
    double by_state[MLX_STATES], *by_class; /* counts of the draws whose modulator a proposal would change */
} mover;

/* A proposal of a modulator: independent gamma variates, divided by their sum. */
typedef struct {
    double shapes[MLX_STATES], rates[MLX_STATES];
} proposal;

static void
clear_counts(mover *m)
{
    memset(m->by_state, 0, sizeof m->by_state);
    memset(m->by_class, 0, (size_t) m->draws->n_classes * sizeof *m->by_class);
}

static void
count_between(mover *m, int32_t edge, double one, double other)
{
    const mlx_draws *draws = m->draws;
    const double start = edge + fmin(one, other), stop = edge + fmax(one, other);
    int32_t low = 0;
    for (int32_t high = draws->n; low < high;) {
        const int32_t middle = low + (high - low) / 2;
        if (draws->places[middle] < start) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    for (; low < draws->n && draws->places[low] < stop; low++) {
        m->by_state[draws->states[low]]++;
        m->by_class[draws->classes[low]]++;
    }
}

/* The fraction of its edge at which a segment ends. `of_node` is returned if that end is a node and not a point. */
static double
fraction_at(const mover *m, int32_t end, double of_node)
{
    return end > m->n_edges ? m->points->fractions[end - m->n_edges - 1] : of_node;
}

/* Lists the segments, and returns the one that ends at a break point. */
static const mlx_segment *
segment_above(mover *m, int32_t point)
{
    const mlx_segment *segment = m->segments;
    if (!m->is_listed) {
        mlx_list_segments(m->tree, m->lengths, m->points, m->segments);
        m->is_listed = true;
    }
    while (segment->child != m->n_edges + 1 + point) {
        segment++;
    }
    return segment;
}

static void
count_area(mover *m, int32_t point)
{
    clear_counts(m);
    for (const mlx_segment *p = m->segments; p < m->segments + m->n_edges + m->points->n; p++) {
        if (p->area == point + 1) {
            count_between(m, p->arc / 2, fraction_at(m, p->parent, p->arc & 1), fraction_at(m, p->child, !(p->arc & 1)));
        }
    }
}

/* The log-likelihood of the counted draws under a modulator. If `near` is given, it receives a proposal that is fitted
 * by one step from this modulator. */
static double
log_likelihood(const mover *m, const double *logs, proposal *near)
{
    double factors[MLX_STATES], slopes[MLX_STATES] = {0}, squares[MLX_STATES] = {0}, total = 0, concentration = 0;
    for (int a = 0; a < MLX_STATES; a++) {
        factors[a] = exp(fmax(logs[a], -300));
        total += m->by_state[a] * fmax(logs[a], -300);
        concentration += m->prior->shapes[a];
    }
    for (int32_t k = 0; k < m->draws->n_classes; k++) {
        const double *profile = m->draws->profiles + k * MLX_STATES, n = m->by_class[k];
        if (n == 0) {
            continue;
        }
        double parts[4] = {0};
        for (int a = 0; a < MLX_STATES; a += 4) {
            for (int lane = 0; lane < 4; lane++) {
                parts[lane] += profile[a + lane] * factors[a + lane];
            }
        }
        const double sum = (parts[0] + parts[2]) + (parts[1] + parts[3]), inverse = 1 / sum;
        total -= n * log(sum);
        if (near) {
            for (int a = 0; a < MLX_STATES; a++) {
                const double slope = profile[a] * inverse;
                slopes[a] += n * slope;
                squares[a] += n * slope * (slope * factors[a]);
            }
        }
    }
    /* Draws from a class that has little else than one residue say little about it, and count for less. */
    for (int a = 0; near && a < MLX_STATES; a++) {
        const double weight = slopes[a] > 0 ? fmin(1, fmax(2 * (1 - squares[a] / slopes[a]), 0)) : 0;
        near->shapes[a] = m->prior->shapes[a] + weight * m->by_state[a];
        near->rates[a] = concentration + weight * slopes[a];
    }
    return total;
}

static double
log_constant(const double *shapes)
{
    double total = 0, found = 0;
    for (int a = 0; a < MLX_STATES; a++) {
        total += shapes[a];
        found -= lgamma(shapes[a]);
    }
    return found + lgamma(total);
}

/* The logarithm of a modulator's prior density over that of its proposal. */
static double
log_weight(const mover *m, const proposal *from, const double *logs)
{
    double found = m->of_shapes - log_constant(from->shapes), total = 0, sum = 0;
    for (int a = 0; a < MLX_STATES; a++) {
        found += (m->prior->shapes[a] - from->shapes[a]) * logs[a] - from->shapes[a] * log(from->rates[a]);
        total += from->shapes[a];
        sum += from->rates[a] * exp(logs[a]);
    }
    return found + total * log(sum);
}

static void
draw_modulator(mover *m, const proposal *from, double *logs)
{
    double most = -INFINITY, sum = 0;
    for (int a = 0; a < MLX_STATES; a++) {
        most = fmax(most, logs[a] = mlx_log_of_gamma(&m->random, from->shapes[a]) - log(from->rates[a]));
    }
    for (int a = 0; a < MLX_STATES; a++) {
        sum += exp(logs[a] - most);
    }
    for (int a = 0; a < MLX_STATES; a++) {
        logs[a] -= most + log(sum);
    }
}

/* Proposes a break point at a uniform place. The new modulator goes above the point if `upper` is true, and otherwise
 * below it. The other side keeps the modulator that the area had. */
static void
birth(mover *m, bool upper)
{
    const int32_t point = m->points->n++;
    int32_t edge = 0;
    for (double left = m->total_length * mlx_uniform(&m->random); edge < m->n_edges - 1 && left >= m->lengths[edge];) {
        left -= m->lengths[edge++];
    }
    m->points->edges[point] = edge;
    m->points->fractions[point] = mlx_uniform(&m->random);
    m->is_listed = false;
    const int32_t above = segment_above(m, point)->area - 1, changed = upper ? above : point;
    proposal from;
    double drawn[MLX_STATES];
    count_area(m, changed);
    double log_ratio = m->prior->of_counts[point] - m->prior->of_counts[point - 1] - log_likelihood(m, m->logs[above], &from);
    draw_modulator(m, &from, drawn);
    if (mlx_accepts(&m->random, log_ratio + log_likelihood(m, drawn, NULL) + log_weight(m, &from, drawn))) {
        memcpy(m->logs[point], m->logs[above], sizeof drawn);
        memcpy(m->logs[changed], drawn, sizeof drawn);
    } else {
        m->points->n--;
        m->is_listed = false;
    }
}

static void
death(mover *m, int32_t point, bool upper)
{
    const int32_t above = segment_above(m, point)->area - 1, last = m->points->n - 1;
    const double *lost = m->logs[upper ? above : point], *kept = m->logs[upper ? point : above];
    proposal from;
    count_area(m, upper ? above : point);
    double log_ratio = m->prior->of_counts[last - 1] - m->prior->of_counts[last] + log_likelihood(m, kept, &from);
    if (mlx_accepts(&m->random, log_ratio - log_likelihood(m, lost, NULL) - log_weight(m, &from, lost))) {
        memmove(m->logs[above], kept, sizeof *m->logs);
        memmove(m->logs[point], m->logs[last], sizeof *m->logs);
        m->points->edges[point] = m->points->edges[last];
        m->points->fractions[point] = m->points->fractions[last];
        m->points->n--;
        m->is_listed = false;
    }
}

/* Proposes to move a break point along its edge, but not past another point. */
static void
slide(mover *m, int32_t point)
{
    const int32_t edge = m->points->edges[point];
    const double old = m->points->fractions[point], share = mlx_uniform(&m->random);
    const double moved = old + share * share * (mlx_below(&m->random, 2) ? 1 : -1);
    bool is_free = moved >= 0 && moved < 1;
    for (int32_t p = 0; p < m->points->n; p++) {
        const double other = m->points->fractions[p];
        is_free &= p == point || m->points->edges[p] != edge || (other - old) * (other - moved) > 0;
    }
    if (is_free) {
        const mlx_segment *segment = segment_above(m, point);
        clear_counts(m);
        count_between(m, edge, old, moved);
        const double gain = log_likelihood(m, m->logs[segment->area - 1], NULL) - log_likelihood(m, m->logs[point], NULL);
        const bool descends = (moved > old) != (segment->arc & 1);
        m->points->fractions[point] = mlx_accepts(&m->random, descends ? gain : -gain) ? moved : old;
    }
}

int
mlx_move_areas(const mlx_tree *tree, const double *lengths, const mlx_draws *draws, const mlx_break_prior *prior,
               int32_t n_proposals, uint64_t seed, mlx_points *points, double *log_modulators)
{
    mover m = {tree, lengths, draws, prior, points, (double(*)[MLX_STATES]) log_modulators, .random = mlx_random_from(seed)};
    m.n_edges = tree->n_arcs / 2;
    m.of_shapes = log_constant(prior->shapes);
    m.segments = malloc(((size_t) m.n_edges + (size_t) prior->most + 1) * sizeof *m.segments);
    m.by_class = malloc((size_t) draws->n_classes * sizeof *m.by_class);
    const int status = m.segments && m.by_class ? MLX_OK : MLX_ERR_NO_MEMORY;
    for (int32_t edge = 0; edge < m.n_edges; edge++) {
        m.total_length += lengths[edge];
    }
    while (status == MLX_OK && n_proposals-- > 0) {
        const int32_t kind = mlx_below(&m.random, 3), point = 1 + mlx_below(&m.random, points->n - 1);
        const bool upper = mlx_below(&m.random, 4) == 0;
        if (kind == 0 && points->n <= prior->most) {
            birth(&m, upper);
        } else if (kind == 1 && points->n > 1) {
            death(&m, point, upper);
        } else if (kind == 2 && points->n > 1) {
            slide(&m, point);
        }
    }
    free(m.segments);
    free(m.by_class);
    return status;
}
