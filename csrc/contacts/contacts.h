/* Sites whose rates depend on the residues in contact with them (Rodrigue, Philippe & Lartillot 2006).
 *
 * A site's weight for residue a is exp(-beta x the energy of its contacts, if it held a). It goes from a to b at its own
 * rate x matrix[a][b] x weight[b] / weight[a], which is their equation 7.
 */
#ifndef MLX_CONTACTS_H
#define MLX_CONTACTS_H

#include "../mcmc/events.h"
#include "../segments.h"

typedef struct {
    int32_t n_sites;
    const int32_t *starts, *partners; /* those of site i are from starts[i] up to starts[i + 1] */
    const double *energies;           /* [state][state] */
} mlx_contacts;

/* The substitution process on a tree without points. The root is the parent of the last segment. */
typedef struct {
    mlx_contacts contacts;
    double beta;
    const double *matrix; /* [from][to], with a diagonal of zero */
    const double *rates;  /* of each site */
    int32_t n_edges;
    const mlx_segment *segments;
} mlx_process;

/* A substitution history of all sites. The events of one site on one edge are adjacent, and in the order of time. */
typedef struct {
    const uint8_t *root;
    const mlx_event *events;
    int32_t n_events;
} mlx_history;

/* What the density of a history depends on, for one beta. The arrays start zeroed. */
typedef struct {
    double *pairs;      /* [from][to]: the expected substitutions, divided by the matrix's entry */
    double *by_site;    /* the expected substitutions, divided by the site's rate */
    double *by_edge;    /* the expected substitutions, divided by the edge's length */
    double log_weights; /* the sum of log(weight[after] / weight[before]) over the events */
} mlx_exposures;

int mlx_history_exposures(const mlx_process *process, const mlx_history *history, mlx_exposures *exposures);

/* Metropolis-Hastings steps that take parts of `proposal` into `history`, and write the outcome to `root` and `events`.
 *
 * The proposal was drawn, given the same data, from independent sites with the weights `field_weights`. At one site,
 * the nodes where the two histories agree cut the tree into parts. Exchanging a part keeps the product of the two
 * densities under that independent model. So each part is judged alone, and acceptance does not fall with the size of
 * the tree.
 */
int mlx_history_update(const mlx_process *process, const mlx_history *history, const mlx_history *proposal, const double *field_weights,
                     uint64_t seed, uint8_t *root, mlx_events *events);

/* Simulates a history from a given root. The events are in the order of time along each edge. */
int mlx_history_simulate(const mlx_process *process, const uint8_t *root, uint64_t seed, mlx_events *events);

/* The equilibrium: a sequence's probability is in proportion to its frequencies x exp(-2 x beta x its energy). */
typedef struct {
    double beta;
    const double *log_frequencies;
} mlx_equilibrium;

double mlx_energy(const mlx_contacts *contacts, const uint8_t *sequence);

/* Gibbs sweeps over a sequence: `n_sweeps` at `start`, and then `n_bridges` on the way to `stop`.
 *
 * Returns the logarithm of an estimate of the normalising constant of `stop` over that of `start`. The estimate is
 * unbiased if the first sweeps reach equilibrium (Neal 2001). */
double mlx_bridge(const mlx_contacts *contacts, mlx_equilibrium start, mlx_equilibrium stop, int32_t n_sweeps,
                  int32_t n_bridges, uint64_t seed, uint8_t *sequence);

#endif
