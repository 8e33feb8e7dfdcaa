/* A store keeps a program's slots for every site, so that the next program can start from them.
 *
 * Each site has one class and one rate. The operations are those of sweeps, in float. A store takes one call at a
 * time, and shares its blocks of sites among the threads of its team.
 */
#ifndef MLX_STORE_H
#define MLX_STORE_H

#include "random.h"
#include "sweep.h"
#include "team.h"

/* The slots that a store has beyond one for each edge and point. */
#define MLX_SPARE_SLOTS 19
/* Under equal exchangeabilities, the state that is drawn for any residue that a site does not show. */
#define MLX_UNSEEN MLX_STATES

/* The arrays are as in mlx_mixture, with all classes of one area after another. A tree without points has one area. */
typedef struct {
    int32_t n_areas, n_classes;
    const double *profiles, *eigenvalues, *bases;
    const int32_t *of_site;
    /* A flag for each area that is as it was at the last load, or NULL. It saves time only under equal
     * exchangeabilities. */
    const uint8_t *unchanged;
} mlx_site_classes;

/* Each site's likelihood is the weighted sum over these factors on its rate. The weights sum to one. */
typedef struct {
    int32_t n;
    const double *weights, *factors;
} mlx_categories;

typedef struct {
    const struct mlx_store_kernel *kernel;
    mlx_team *team; /* the caller's */
    mlx_alphabet alphabet;
    bool poisson;
    int32_t n_taxa, n_sites, n_slots;
    int32_t most_points;  /* the most points (see segments.h) that a tree may have */
    float blur;           /* the likelihood of a tip's state that is not the one observed; zero at first */
    const uint8_t *codes; /* [site][taxon], the caller's */
    /* Optional rate categories, which the caller owns. With them, a program may have no draws or gradients, and can
     * neither use earlier messages nor leave any for later. */
    mlx_categories categories;
    mlx_workspace memory, areas, bases, sums;
} mlx_store;

/* Any of these may be NULL, but a program that draws needs `states`. */
typedef struct {
    double *log_likelihoods;      /* [output], summed over sites */
    double *site_log_likelihoods; /* [site], of output 0 */
    uint8_t *states;              /* [site][node] */
    int32_t n_nodes;
    uint64_t seed;
    /* [site][state]: the derivatives of the sites' log-likelihoods in the logarithms of an area's frequencies, divided
     * by those frequencies */
    float *gradients;
} mlx_store_result;

/* Call mlx_store_free whatever the result. */
int mlx_store_init(mlx_store *store, mlx_simd simd, mlx_team *team, const mlx_alphabet *alphabet, bool poisson,
                   int32_t n_taxa, int32_t n_sites, int32_t most_points, const uint8_t *codes);
void mlx_store_free(mlx_store *store);

/* Both invalidate the contents of all slots. Set the rates after each load. */
int mlx_store_load(mlx_store *store, const mlx_site_classes *classes);
void mlx_store_set_rates(mlx_store *store, const double *rates);

/* The program may have tips, carries through transition matrices, scores, and the operations that program.h reserves
 * for stores. Every output is a likelihood. */
int mlx_store_run(mlx_store *store, const mlx_program *program, const mlx_store_result *result);

#endif
