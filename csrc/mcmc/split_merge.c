#include "partition.h"

#include <stdlib.h>
#include <string.h>

/* The most tries at finding a second site that shares a residue with the first. */
#define MOST_TRIES 60

typedef struct {
    const mlx_site_statistics *data;
    mlx_partition *partition;
    mlx_random random;
    int32_t anchors[2], n_others;
    int32_t *others; /* the remaining sites of the anchors' classes */
    uint8_t *sides;  /* the anchor that each of those goes with */
} attempt;

/* A class that grows from an anchor, which is one of the two sites that a split or a merge starts from. */
typedef struct {
    mlx_sums sums;
    mlx_proposal proposal;
    double mean[MLX_STATES], rate;
} part;

static void
grow(const mlx_site_statistics *data, part *p, int32_t site)
{
    mlx_sums_add(&p->sums, data, site);
    p->proposal = mlx_proposal_for(data, &p->sums, 1);
    if (data->exposures) {
        mlx_proposal_mean(&p->proposal, p->mean);
        p->rate = mlx_class_rate(data, p->mean);
    }
}

/* The log of a site's prior weight for joining a class, times its predictive probability there. It is exact without
 * exposures, and otherwise approximate. */
static double
attraction(const attempt *t, const part *p, int32_t site)
{
    const size_t n_states = (size_t) t->data->n_states;
    const mlx_site_statistics *data = t->data;
    const double *counts = data->counts + (size_t) site * n_states, total = p->proposal.total;
    double logarithm = 0, product = p->sums.n_sites - t->partition->discount, n = 0, exposure = 0;
    for (size_t a = 0; a < n_states; a++) {
        for (int i = 0; i < counts[a]; i++) {
            product *= (p->proposal.shapes[a] + i) * total / (p->proposal.rates[a] * (total + n++));
            if (product < 1e-200 || product > 1e200) {
                logarithm += log(product);
                product = 1;
            }
        }
    }
    for (size_t a = 0; data->exposures && a < n_states; a++) {
        exposure += p->mean[a] * data->exposures[(size_t) site * n_states + a] / p->rate;
    }
    return logarithm + log(product) - exposure - (data->matrix ? data->events[site] * log(p->rate) : 0);
}

/* Allocates the other sites to the two anchors in a random order: by drawing their sides if `draws` is true, and
 * otherwise as they are now. Returns the log probability of those sides, or stops early with some value below
 * `least`. */
static double
allocate(attempt *t, bool draws, double least)
{
    part parts[2] = {0};
    double log_probability = 0;
    grow(t->data, &parts[0], t->anchors[0]);
    grow(t->data, &parts[1], t->anchors[1]);
    for (int32_t i = 0; i < t->n_others && log_probability >= least; i++) {
        const int32_t pick = i + mlx_below(&t->random, t->n_others - i), site = t->others[pick];
        t->others[pick] = t->others[i];
        t->others[i] = site;
        const double lead = attraction(t, &parts[1], site) - attraction(t, &parts[0], site);
        const double odds = exp(-fabs(lead));
        const bool likelier = lead > 0;
        int side = t->partition->classes[site] != t->partition->classes[t->anchors[0]];
        side = t->sides[i] = (uint8_t) (draws ? likelier == (mlx_uniform(&t->random) * (1 + odds) < 1) : side);
        log_probability -= log1p(odds) + (side == likelier ? 0 : fabs(lead));
        grow(t->data, &parts[side], site);
    }
    return log_probability;
}

/* The pair's probability depends on the histories alone, so it is the same for a split and for its merge. */
static void
choose_anchors(attempt *t)
{
    const size_t n_states = (size_t) t->data->n_states;
    const int32_t n_sites = t->data->n_sites, first = t->anchors[0] = mlx_below(&t->random, n_sites);
    const double *counts = t->data->counts + (size_t) first * n_states;
    double total = 0;
    size_t residue = 0;
    for (size_t a = 0; a < n_states; a++) {
        residue = counts[a] > 0 && mlx_uniform(&t->random) * (total += counts[a]) < counts[a] ? a : residue;
    }
    for (int i = 0; i < MOST_TRIES; i++) {
        t->anchors[1] = (first + 1 + mlx_below(&t->random, n_sites - 1)) % n_sites;
        if (t->data->counts[(size_t) t->anchors[1] * n_states + residue] > 0) {
            return;
        }
    }
}

static void
list_others(attempt *t)
{
    const int32_t *classes = t->partition->classes, first = classes[t->anchors[0]], second = classes[t->anchors[1]];
    t->n_others = 0;
    for (int32_t site = 0; site < t->data->n_sites; site++) {
        if ((classes[site] == first || classes[site] == second) && site != t->anchors[0] && site != t->anchors[1]) {
            t->sides[t->n_others] = classes[site] != first;
            t->others[t->n_others++] = site;
        }
    }
}

/* Sums the statistics of each side, and then of both together. */
static void
sum_sides(const attempt *t, mlx_sums class_sums[3])
{
    memset(class_sums, 0, 3 * sizeof *class_sums);
    for (int32_t i = -2; i < t->n_others; i++) {
        mlx_sums_add(&class_sums[i < 0 ? i + 2 : t->sides[i]], t->data, i < 0 ? t->anchors[i + 2] : t->others[i]);
    }
    for (int a = 0; a < MLX_STATES; a++) {
        class_sums[2].counts[a] = class_sums[0].counts[a] + class_sums[1].counts[a];
        class_sums[2].exposures[a] = class_sums[0].exposures[a] + class_sums[1].exposures[a];
    }
    class_sums[2].events = class_sums[0].events + class_sums[1].events;
    class_sums[2].n_sites = class_sums[0].n_sites + class_sums[1].n_sites;
}

static double *
logs_of(const attempt *t, int32_t k)
{
    return t->partition->log_profiles + (size_t) k * (size_t) t->data->n_states;
}

/* A class's term in the posterior, over the density of proposing its profile. The profile is that of the class k, or
 * is drawn if k is MLX_NONE. */
static double
weigh(attempt *t, const mlx_sums *sums, int32_t k, mlx_profile *profile)
{
    return lgamma(sums->n_sites - t->partition->discount) - lgamma(1 - t->partition->discount)
           + mlx_class_weight(t->data, sums, k == MLX_NONE ? NULL : logs_of(t, k), &t->random, profile);
}

static bool
split(attempt *t, int32_t k)
{
    mlx_partition *partition = t->partition;
    const double opening = partition->strength + partition->discount * partition->n_classes;
    if (opening <= 0) {
        return false;
    }
    mlx_sums class_sums[3];
    mlx_profile profiles[3];
    double log_ratio = log(opening) - allocate(t, true, -INFINITY);
    sum_sides(t, class_sums);
    for (int i = 0; i < 3; i++) {
        log_ratio += i < 2 ? weigh(t, &class_sums[i], MLX_NONE, &profiles[i]) : -weigh(t, &class_sums[i], k, &profiles[i]);
    }
    if (!mlx_accepts(&t->random, log_ratio)) {
        return false;
    }
    const int32_t fresh = partition->classes[t->anchors[1]] = partition->n_classes++;
    for (int32_t i = 0; i < t->n_others; i++) {
        partition->classes[t->others[i]] = t->sides[i] ? fresh : k;
    }
    mlx_store_logs(t->data, &profiles[0], logs_of(t, k));
    mlx_store_logs(t->data, &profiles[1], logs_of(t, fresh));
    return true;
}

static bool
merge(attempt *t, int32_t kept, int32_t ended)
{
    mlx_partition *partition = t->partition;
    mlx_sums class_sums[3];
    mlx_profile profile;
    sum_sides(t, class_sums);
    double needed = log(mlx_uniform(&t->random) * (partition->strength + partition->discount * (partition->n_classes - 1)));
    needed += weigh(t, &class_sums[0], kept, &profile);
    needed += weigh(t, &class_sums[1], ended, &profile);
    needed -= weigh(t, &class_sums[2], MLX_NONE, &profile);
    /* The reverse split has a probability of at most one, so most merges can be refused without computing it. */
    if (!(needed < 0 && allocate(t, false, needed) > needed)) {
        return false;
    }
    mlx_store_logs(t->data, &profile, logs_of(t, kept));
    for (int32_t site = 0; site < t->data->n_sites; site++) {
        partition->classes[site] = partition->classes[site] == ended ? kept : partition->classes[site];
    }
    mlx_end_class(t->data, partition, ended);
    return true;
}

int
mlx_split_merge(const mlx_site_statistics *data, mlx_partition *partition, int32_t n_attempts, uint64_t seed)
{
    attempt t = {.data = data, .partition = partition, .random = mlx_random_from(seed)};
    t.others = malloc((size_t) data->n_sites * sizeof *t.others);
    t.sides = malloc((size_t) data->n_sites);
    int n_made = t.others && t.sides ? 0 : MLX_ERR_NO_MEMORY;
    for (int32_t i = 0; n_made >= 0 && data->n_sites > 1 && i < n_attempts; i++) {
        choose_anchors(&t);
        list_others(&t);
        const int32_t first = partition->classes[t.anchors[0]], second = partition->classes[t.anchors[1]];
        n_made += first == second ? split(&t, first) : merge(&t, first, second);
    }
    free(t.others);
    free(t.sides);
    return n_made;
}
