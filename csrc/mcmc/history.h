/* Draws substitution histories between given states of the nodes, and reduces them to counts and waiting times.
 *
 * Branches with no data beyond them are left out, which integrates over their histories.
 */
#ifndef MLX_HISTORY_H
#define MLX_HISTORY_H

#include "../segments.h"
#include "events.h"
#include "path.h"

typedef struct {
    int32_t n_tips, n_segments;
    const mlx_segment *segments;
    int32_t n_states, n_sites, n_areas, n_classes;
    const uint8_t *states; /* [site][node], as a store draws them; MLX_MISSING at a tip without data */
    const uint32_t *shown; /* of each site, a bit for each residue that is not merged into MLX_UNSEEN */
    const uint8_t *conserved;       /* a flag for each site, or NULL for none */
    const int32_t *classes, *order; /* of each site; and the sites, class by class */
    const double *profiles;         /* [area][class][state] */
    const double *matrices;         /* [class][state][state], or one for all; NULL for equal exchangeabilities */
    bool share_matrix;
    const double *rates; /* at a site, the rate from a to b is rate x matrix[a][b] x profile[b] */
} mlx_history_input;

/* The sufficient statistics of the histories. The arrays start zeroed.
 *
 * Under equal exchangeabilities, each event draws a state from the profile, which may be the same state again. Only the
 * draws that reach a tip are counted, `pairs` stays zero, and a state's wait is the time in which an event could have
 * brought it. At a conserved site most draws would change nothing and yet pin the profile, so there only real
 * substitutions count as events.
 */
typedef struct {
    double *counts; /* [site][state]: at the root, and after each substitution */
    double *waits;  /* [site][area][state], in branch length; under equal exchangeabilities [site][state], for all areas */
    double *events; /* [site] */
    double *pairs;  /* [from][to], over all sites */
    double *area_counts; /* [area][state]: the counts over all sites */
    double *area_sizes;  /* [site][area]: the counts over all states */
    /* If not NULL, it receives the counted draws below the root; their cells number segments and not edges. */
    mlx_events *draws;
} mlx_history_statistics;

int mlx_statistics_draw(const mlx_history_input *input, uint64_t seed, const mlx_history_statistics *history);

/* A stochastic mapping: a whole history, which includes the branches that have no data. The arrays start zeroed. */
typedef struct {
    uint8_t *residues; /* [site][node] */
    double *by_site, *by_edge; /* the numbers of substitutions */
    double *pairs;             /* [from][to] */
    mlx_events *events;        /* if not NULL, it receives the events; that needs a matrix, and a tree without points */
} mlx_mapping;

/* Draws a stochastic mapping. If the input has no `states`, it is drawn from the model alone. */
int mlx_mapping_draw(const mlx_history_input *input, uint64_t seed, const mlx_mapping *mapping);

static inline const double *
mlx_profile_in(const mlx_history_input *input, int32_t area, size_t site)
{
    const size_t row = (size_t) area * (size_t) input->n_classes + (size_t) input->classes[site];
    return input->profiles + row * (size_t) input->n_states;
}

/* Prepares `paths`, which has an entry for each area, for site number i of the order. */
void mlx_load_paths(const mlx_history_input *input, int32_t i, mlx_paths *paths);

#endif
