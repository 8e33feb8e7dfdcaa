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
    mlx_team *team;
    const mlx_wide *wide;
    int32_t n_tips, n_segments;
    const mlx_segment *segments;
    int32_t n_states, n_sites, n_areas, n_classes;
    const uint8_t *states; /* [site][node], as a store draws them; MLX_MISSING at a tip without data */
    const uint32_t *shown; /* of each site, a bit for each residue that is not merged into MLX_UNSEEN */
    const uint8_t *conserved;       /* a flag for each site, or NULL for none */
    const int32_t *classes;         /* of each site */
    const double *profiles;         /* [area][class][state] */
    const double *matrices;         /* [class][state][state], or one for all; NULL for equal exchangeabilities */
    bool share_matrix;
    const double *rates; /* at a site, the rate from a to b is rate x matrix[a][b] x profile[b] */
} mlx_history_input;

/* The sufficient statistics of the histories. The two arrays over all sites start zeroed.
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

/* The sites of one task. Under a matrix they are taken class by class, so that they share their paths' workspaces. */
typedef struct {
    const int32_t *sites;
    int32_t n_sites, number, thread;
    mlx_paths *paths; /* of each area */
    mlx_random random;
} mlx_history_task;

typedef int mlx_site_mapper(void *context, mlx_history_task *task);

int32_t mlx_count_history_tasks(const mlx_history_input *input);

/* Shares the sites among the team's threads. States that the model cannot have give MLX_ERR_UNSUPPORTED. */
int mlx_map_sites(const mlx_history_input *input, uint64_t seed, mlx_site_mapper *map, void *context);

/* Prepares the task's paths for its site number i, and returns that site. */
size_t mlx_enter_site(const mlx_history_input *input, mlx_history_task *task, int32_t i);

/* What the tasks find about all sites. Totals are whole numbers, whose sums do not depend on their order. */
typedef struct {
    int32_t n_threads, n_tasks;
    size_t stride;
    double *totals;     /* [thread][stride] */
    mlx_events *events; /* of each task */
} mlx_history_parts;

/* Call mlx_end_collecting whatever the result. */
int mlx_collect(const mlx_history_input *input, mlx_history_parts *parts, size_t n_totals);
/* Adds all threads' n totals from `first` on. */
void mlx_add_totals(const mlx_history_parts *parts, size_t first, size_t n, double *totals);
/* Lists the tasks' events in `events`, unless that is NULL or `status` is an error. Returns the status. */
int mlx_end_collecting(mlx_history_parts *parts, int status, mlx_events *events);

#endif
