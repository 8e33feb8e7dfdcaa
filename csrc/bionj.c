#include "bionj.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The first `n` rows and columns of the matrices are the clusters that remain. */
typedef struct {
    size_t stride, n;
    double *distances, *variances, *sums;
    int32_t *nodes;
} clusters;

static void
find_neighbours(clusters *c, size_t *first, size_t *second)
{
    double lowest = INFINITY, others = (double) c->n - 2;
    for (size_t i = 0; i < c->n; i++) {
        const double *row = c->distances + i * c->stride;
        for (size_t j = 0; j < i; j++) {
            double criterion = others * row[j] - c->sums[i] - c->sums[j];
            if (criterion < lowest) {
                lowest = criterion;
                *first = j;
                *second = i;
            }
        }
    }
}

/* Returns the weight of cluster a that gives the merged cluster's distances the least variance. */
static double
best_weight(const clusters *c, size_t a, size_t b)
{
    const double *va = c->variances + a * c->stride, *vb = c->variances + b * c->stride;
    double difference = 0;
    for (size_t k = 0; k < c->n; k++) {
        difference += k == a || k == b ? 0 : vb[k] - va[k];
    }
    return va[b] > 0 ? fmin(1, fmax(0, 0.5 + difference / (2 * ((double) c->n - 2) * va[b]))) : 0.5;
}

static void
set_pair(const clusters *c, double *matrix, size_t i, size_t j, double value)
{
    matrix[i * c->stride + j] = matrix[j * c->stride + i] = value;
}

/* The merged cluster takes the place of a, and the last cluster that of b. */
static void
merge(clusters *c, size_t a, size_t b, double length_a, double length_b)
{
    double *d = c->distances, *v = c->variances, weight = best_weight(c, a, b), between = v[a * c->stride + b];
    c->sums[a] = 0;
    for (size_t k = 0; k < c->n; k++) {
        if (k == a || k == b) {
            continue;
        }
        size_t ak = a * c->stride + k, bk = b * c->stride + k;
        double merged = weight * (d[ak] - length_a) + (1 - weight) * (d[bk] - length_b);
        c->sums[k] += merged - d[ak] - d[bk];
        c->sums[a] += merged;
        set_pair(c, d, a, k, merged);
        set_pair(c, v, a, k, weight * v[ak] + (1 - weight) * v[bk] - weight * (1 - weight) * between);
    }
    size_t last = --c->n;
    for (size_t k = 0; k < last && b != last; k++) {
        set_pair(c, d, b, k, k == b ? 0 : d[last * c->stride + k]);
        set_pair(c, v, b, k, k == b ? 0 : v[last * c->stride + k]);
    }
    c->sums[b] = c->sums[last];
    c->nodes[b] = c->nodes[last];
}

static void
agglomerate(clusters *c, int32_t *ends, double *lengths)
{
    for (int32_t node = (int32_t) c->n; c->n > 2; node++) {
        size_t a = 0, b = 1;
        find_neighbours(c, &a, &b);
        double distance = c->distances[a * c->stride + b];
        double length_a = (distance + (c->sums[a] - c->sums[b]) / ((double) c->n - 2)) / 2;
        memcpy(ends, (int32_t[]){node, c->nodes[a], node, c->nodes[b]}, 4 * sizeof *ends);
        ends += 4;
        *lengths++ = length_a;
        *lengths++ = distance - length_a;
        c->nodes[a] = node;
        merge(c, a, b, length_a, distance - length_a);
    }
    memcpy(ends, c->nodes, 2 * sizeof *ends);
    *lengths = c->distances[1];
}

int
mlx_bionj(int32_t n_tips, double *distances, int32_t *ends, double *lengths)
{
    size_t n = (size_t) n_tips;
    double *variances = malloc(n * n * sizeof(double));
    clusters c = {n, n, distances, variances, calloc(n, sizeof(double)), malloc(n * sizeof(int32_t))};
    int status = c.variances && c.sums && c.nodes ? MLX_OK : MLX_ERR_NO_MEMORY;
    if (status == MLX_OK) {
        memcpy(c.variances, distances, n * n * sizeof(double));
        for (size_t i = 0; i < n * n; i++) {
            c.sums[i / n] += distances[i];
            c.nodes[i / n] = (int32_t) (i / n);
        }
        agglomerate(&c, ends, lengths);
    }
    free(c.variances);
    free(c.sums);
    free(c.nodes);
    return status;
}
