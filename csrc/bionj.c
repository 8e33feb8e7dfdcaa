#include "bionj.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* An inner node of the constraint, with the neighbours that it still has. */
typedef struct {
    int32_t n_clusters, n_inner;
    int32_t inner; /* the exclusive or of its inner neighbours, which is the last of them once one is left */
} junction;

/* The first `n` rows and columns of the matrices are the clusters that remain. */
typedef struct {
    size_t stride, n;
    double *distances, *variances, *sums;
    int32_t *nodes;
    int32_t *homes;      /* the constraint's node at which each cluster hangs; MLX_NONE if it has none of its taxa */
    junction *junctions; /* by node of the constraint */
} clusters;

static bool
may_join(const clusters *c, size_t a, size_t b)
{
    return c->homes[a] == c->homes[b] || c->homes[a] == MLX_NONE || c->homes[b] == MLX_NONE;
}

/* Returns the home of the cluster that a and b merge into. A node that is left with that cluster and one inner branch
 * is resolved, and the cluster moves along the branch. */
static int32_t
merge_homes(clusters *c, size_t a, size_t b)
{
    int32_t home = c->homes[a];
    if (home == MLX_NONE || c->homes[b] == MLX_NONE) {
        return home == MLX_NONE ? c->homes[b] : home;
    }
    junction *own = &c->junctions[home];
    if (--own->n_clusters > 1 || own->n_inner != 1) {
        return home;
    }
    junction *next = &c->junctions[own->inner];
    *next = (junction){next->n_clusters + 1, next->n_inner - 1, next->inner ^ home};
    return own->inner;
}

static void
find_homes(clusters *c, const mlx_constraint *constraint)
{
    for (int32_t tip = 0; tip < (int32_t) c->n; tip++) {
        c->homes[tip] = constraint ? constraint->parents[tip] : MLX_NONE;
        if (c->homes[tip] != MLX_NONE) {
            c->junctions[c->homes[tip]].n_clusters++;
        }
    }
    for (int32_t node = (int32_t) c->n; constraint && node < constraint->n_nodes - 1; node++) {
        junction *lower = &c->junctions[node], *upper = &c->junctions[constraint->parents[node]];
        *lower = (junction){lower->n_clusters, lower->n_inner + 1, lower->inner ^ constraint->parents[node]};
        *upper = (junction){upper->n_clusters, upper->n_inner + 1, upper->inner ^ node};
    }
}

static void
find_neighbours(clusters *c, size_t *first, size_t *second)
{
    double lowest = INFINITY, others = (double) c->n - 2;
    for (size_t i = 0; i < c->n; i++) {
        const double *row = c->distances + i * c->stride;
        for (size_t j = 0; j < i; j++) {
            double criterion = others * row[j] - c->sums[i] - c->sums[j];
            if (criterion < lowest && may_join(c, i, j)) {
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
    c->homes[a] = merge_homes(c, a, b);
    c->homes[b] = c->homes[last];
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
mlx_bionj(int32_t n_tips, const mlx_constraint *constraint, double *distances, int32_t *ends, double *lengths)
{
    size_t n = (size_t) n_tips;
    double *variances = malloc(n * n * sizeof(double));
    clusters c = {n, n, distances, variances, calloc(n, sizeof(double)), malloc(n * sizeof(int32_t)), NULL, NULL};
    c.homes = malloc(n * sizeof *c.homes);
    c.junctions = calloc(constraint ? (size_t) constraint->n_nodes : 1, sizeof *c.junctions);
    int status = c.variances && c.sums && c.nodes && c.homes && c.junctions ? MLX_OK : MLX_ERR_NO_MEMORY;
    if (status == MLX_OK) {
        memcpy(c.variances, distances, n * n * sizeof(double));
        for (size_t i = 0; i < n * n; i++) {
            c.sums[i / n] += distances[i];
            c.nodes[i / n] = (int32_t) (i / n);
        }
        find_homes(&c, constraint);
        agglomerate(&c, ends, lengths);
    }
    free(c.variances);
    free(c.sums);
    free(c.nodes);
    free(c.homes);
    free(c.junctions);
    return status;
}
