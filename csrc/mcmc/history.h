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
    int32_t n_sites, n_areas, n_classes;
    const uint8_t *states; /* [site][node], as a store draws them; MLX_MISSING at a tip without data */
    const uint32_t *shown; /* of each site, a bit for each residue that is not merged into MLX_UNSEEN */
    const uint8_t *conserved;       /* a flag for each site, or NULL for none */
    const int32_t *classes, *order; /* of each site; and the sites, class by class */
    const double *profiles;         /* [area][class][state] */
    const double *matrices;         /* [class][state][state], or one for all; NULL for equal exchangeabilities */
    bool share_matrix;
    const double *rates; /* at a site, the rate from a to b is rate x matrix[a][b] x profile[b] */
} mlx_history_input;

/* The arrays start zeroed.
 *
 * Under equal exchangeabilities there are no pairs, and a state's wait is the time in which an event could bring it.
 * An event draws from the profile, perhaps the same state again, and only the draws that reach a tip are counted. At a
 * conserved site, where most of those would change nothing and yet pin the profile, the events are the substitutions. */
typedef struct {
    double *counts; /* [site][state]: at the root, and after each substitution */
    double *waits;  /* [site][area][state], in branch length; under equal exchangeabilities [site][state], for all areas */
    double *events; /* [site] */
    double *pairs;  /* [from][to], over all sites */
    double *area_counts; /* [area][state]: the counts over all sites */
    double *area_sizes;  /* [site][area]: the counts over all states */
    mlx_events *draws;   /* NULL, or for the counted draws below the root; with segments in place of edges */
} mlx_history_statistics;

int mlx_statistics_draw(const mlx_history_input *input, uint64_t seed, const mlx_history_statistics *history);

/* A whole history, with the branches that have no data. The arrays start zeroed. */
typedef struct {
    uint8_t *residues; /* [site][node] */
    double *by_site, *by_edge; /* the substitutions */
    double *pairs;             /* [from][to] */
    mlx_events *events;        /* NULL, unless they are wanted. That takes a matrix, and a tree without points */
} mlx_mapping;

/* Without `states`, it is drawn from the model alone. */
int mlx_mapping_draw(const mlx_history_input *input, uint64_t seed, const mlx_mapping *mapping);

static inline const double *
mlx_profile_in(const mlx_history_input *input, int32_t area, size_t site)
{
    return input->profiles + ((size_t) area * (size_t) input->n_classes + (size_t) input->classes[site]) * MLX_STATES;
}

/* Before the site number i of the order. `paths` has one for each area. */
void mlx_load_paths(const mlx_history_input *input, int32_t i, mlx_paths *paths);

#endif
