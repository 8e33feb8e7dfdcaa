/* Splits a class by sequential allocation (Dahl & Newcomb 2022), or merges two. */
#pragma once

#include "profile.h"

/* The most tries at finding a second site that shares a residue with the first. */
#define MOST_TRIES 60

typedef struct {
    const histories *data;
    mlx_partition *partition;
    generator *random;
    int32_t anchors[2], n_others;
    int32_t *others; /* the remaining sites of the anchors' classes */
    uint8_t *sides;  /* the anchor that each of those goes with */
} attempt;

/* A class that grows from an anchor, which is one of the two sites that a split or a merge starts from. */
typedef struct {
    sums of_class;
    proposal fit;
    row mean;
} part;

static void
grow(const histories *data, part *p, const sums *site)
{
    add_sums(&p->of_class, 1, site);
    p->fit = proposal_for(data, &p->of_class, 1);
    p->mean = mean_of(&p->fit);
}

/* The log of a site's prior weight for joining a class, times its predictive probability there. It is exact without
 * exposures, and otherwise approximate. */
static double
attraction(const attempt *t, const part *p, const sums *site)
{
    const double total = p->fit.total;
    double logarithm = 0, product = p->of_class.n_sites - t->partition->discount, n = 0;
    for (int a = 0; a < t->data->n_states; a++) {
        for (int i = 0; i < site->counts.at[a]; i++) {
            product *= (p->fit.shapes.at[a] + i) * total / (p->fit.rates.at[a] * (total + n++));
            if (product < 1e-200 || product > 1e200) {
                logarithm += log(product);
                product = 1;
            }
        }
    }
    return logarithm + log(product) + log_waiting(t->data, site, &p->mean);
}

/* Allocates the other sites to the two anchors in a random order: by drawing their sides if `draws` is true, and
 * otherwise as they are now. Returns the log probability of those sides, or stops early with some value below
 * `least`. */
static double
allocate_sides(attempt *t, bool draws, double least)
{
    mlx_random *random = &t->random->single;
    part parts[2] = {0};
    double log_probability = 0;
    for (int side = 0; side < 2; side++) {
        const sums anchor = sums_of_site(t->data, t->anchors[side]);
        grow(t->data, &parts[side], &anchor);
    }
    for (int32_t i = 0; i < t->n_others && log_probability >= least; i++) {
        const int32_t pick = i + mlx_below(random, t->n_others - i), site = t->others[pick];
        t->others[pick] = t->others[i];
        t->others[i] = site;
        const sums own = sums_of_site(t->data, site);
        const double lead = attraction(t, &parts[1], &own) - attraction(t, &parts[0], &own), odds = exp(-fabs(lead));
        const bool likelier = lead > 0;
        int side = t->partition->classes[site] != t->partition->classes[t->anchors[0]];
        side = t->sides[i] = (uint8_t) (draws ? likelier == (mlx_uniform(random) * (1 + odds) < 1) : side);
        log_probability -= log1p(odds) + (side == likelier ? 0 : fabs(lead));
        grow(t->data, &parts[side], &own);
    }
    return log_probability;
}

INLINE const double *
counts_of(const histories *data, int32_t site)
{
    return data->all->counts + number_of(data, site) * (size_t) data->n_states;
}

/* The pair's probability depends on the histories alone, so it is the same for a split and for its merge. */
static void
choose_anchors(attempt *t)
{
    mlx_random *random = &t->random->single;
    const int32_t n_sites = t->data->n_sites, first = t->anchors[0] = mlx_below(random, n_sites);
    const double *counts = counts_of(t->data, first);
    double total = 0;
    int residue = 0;
    for (int a = 0; a < t->data->n_states; a++) {
        residue = counts[a] > 0 && mlx_uniform(random) * (total += counts[a]) < counts[a] ? a : residue;
    }
    for (int i = 0; i < MOST_TRIES; i++) {
        t->anchors[1] = (first + 1 + mlx_below(random, n_sites - 1)) % n_sites;
        if (counts_of(t->data, t->anchors[1])[residue] > 0) {
            return;
        }
    }
}

static void
list_others(attempt *t)
{
    const int32_t *classes = t->partition->classes, first = classes[t->anchors[0]], second = classes[t->anchors[1]];
    const int32_t n_sites = t->data->n_sites;
    t->n_others = 0;
    for (int32_t site = 0; site < n_sites; site++) {
        if ((classes[site] == first || classes[site] == second) && site != t->anchors[0] && site != t->anchors[1]) {
            t->sides[t->n_others] = classes[site] != first;
            t->others[t->n_others++] = site;
        }
    }
}

/* Sums the statistics of each side, and then of both together. */
static void
sum_sides(const attempt *t, sums of_classes[3])
{
    memset(of_classes, 0, 2 * sizeof *of_classes);
    for (int32_t i = -2; i < t->n_others; i++) {
        add_site(&of_classes[i < 0 ? i + 2 : t->sides[i]], t->data, i < 0 ? t->anchors[i + 2] : t->others[i]);
    }
    of_classes[2] = of_classes[0];
    add_sums(&of_classes[2], 1, &of_classes[1]);
}

/* A class's term in the posterior, over the density of proposing its profile. The profile is that of the class k, or
 * is drawn into `drawn` if k is MLX_NONE. */
static double
weigh(attempt *t, const sums *of_class, int32_t k, profile *drawn)
{
    /* Gamma(1 - discount), by which the prior divides, is one for both discounts. */
    const double of_size = log_gamma(of_class->n_sites - t->partition->discount);
    return of_size + (k == MLX_NONE ? weight_of_drawn(t->data, of_class, t->random, drawn)
                                    : weight_of_stored(t->data, of_class, logs_of(t->data, t->partition, k)));
}

static void
split(attempt *t, int32_t k)
{
    mlx_partition *partition = t->partition;
    const double opening = partition->strength + partition->discount * partition->n_classes;
    if (opening <= 0) {
        return;
    }
    sums of_classes[3];
    profile drawn[2];
    double log_ratio = log(opening) - allocate_sides(t, true, -INFINITY);
    sum_sides(t, of_classes);
    log_ratio += weigh(t, &of_classes[0], MLX_NONE, &drawn[0]);
    log_ratio += weigh(t, &of_classes[1], MLX_NONE, &drawn[1]);
    if (!mlx_accepts(&t->random->single, log_ratio - weigh(t, &of_classes[2], k, NULL))) {
        return;
    }
    const int32_t fresh = partition->classes[t->anchors[1]] = partition->n_classes++;
    for (int32_t i = 0; i < t->n_others; i++) {
        partition->classes[t->others[i]] = t->sides[i] ? fresh : k;
    }
    store_profile(t->data, &drawn[0], logs_of(t->data, partition, k));
    store_profile(t->data, &drawn[1], logs_of(t->data, partition, fresh));
}

static void
merge(attempt *t, int32_t kept, int32_t ended)
{
    mlx_partition *partition = t->partition;
    const double opening = partition->strength + partition->discount * (partition->n_classes - 1);
    sums of_classes[3];
    profile drawn;
    sum_sides(t, of_classes);
    double needed = log(mlx_uniform(&t->random->single) * opening);
    needed += weigh(t, &of_classes[0], kept, NULL) + weigh(t, &of_classes[1], ended, NULL);
    needed -= weigh(t, &of_classes[2], MLX_NONE, &drawn);
    /* The reverse split has a probability of at most one, so most merges can be refused without computing it. */
    if (!(needed < 0 && allocate_sides(t, false, needed) > needed)) {
        return;
    }
    store_profile(t->data, &drawn, logs_of(t->data, partition, kept));
    for (int32_t site = 0; site < t->data->n_sites; site++) {
        partition->classes[site] = partition->classes[site] == ended ? kept : partition->classes[site];
    }
    end_class(t->data, partition, ended);
}

static int
split_and_merge(const histories *data, mlx_partition *partition, int32_t n_attempts, generator *random)
{
    attempt t = {.data = data, .partition = partition, .random = random};
    t.others = malloc((size_t) data->n_sites * sizeof *t.others);
    t.sides = malloc((size_t) data->n_sites);
    const bool ready = t.others && t.sides;
    for (int32_t i = 0; ready && i < n_attempts; i++) {
        choose_anchors(&t);
        list_others(&t);
        const int32_t first = partition->classes[t.anchors[0]], second = partition->classes[t.anchors[1]];
        first == second ? split(&t, first) : merge(&t, first, second);
    }
    free(t.others);
    free(t.sides);
    return ready ? MLX_OK : MLX_ERR_NO_MEMORY;
}
