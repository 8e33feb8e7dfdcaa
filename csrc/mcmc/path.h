/* The substitutions of one site along one branch, given the states at its ends.
 *
 * A branch with equal ends is first simulated forwards, which mostly fits (Nielsen 2002). All others are drawn by
 * uniformisation (Rodrigue, Philippe & Lartillot 2008).
 */
#ifndef MLX_PATH_H
#define MLX_PATH_H

#include "../random.h"

typedef struct {
    int32_t state;
    double share; /* of the branch */
} mlx_sojourn;

/* It starts zeroed, and serves one class after another. */
typedef struct {
    double leaving[MLX_STATES], pace;     /* the rate away from each state, and that of uniformised events */
    double jumps[MLX_STATES][MLX_STATES]; /* [from][to], at such an event */
    double arrivals[MLX_STATES][MLX_STATES]; /* its transpose */
    /* [n][end][start]: the chance that n events lead from start to end, for n below n_powers[end] */
    double (*powers)[MLX_STATES][MLX_STATES];
    int32_t n_powers[MLX_STATES], capacity;
    double *weights;
    mlx_sojourn *sojourns; /* the last path */
} mlx_paths;

/* The rate from a to b is matrix[a][b] x profile[b]. */
void mlx_paths_load(mlx_paths *paths, const double *matrix, const double *profile);
/* Frees an array of them from calloc, or NULL. */
void mlx_paths_free(mlx_paths *paths, int32_t n);

/* Returns the number of sojourns, or an error. `first` is uniform, and a branch with equal ends has no substitution if it
 * is below exp(-leaving x time), which the caller may know without this call. The end may be MLX_MISSING. */
int32_t mlx_path_draw(mlx_paths *paths, int32_t start, int32_t end, double time, double first, mlx_random *random);

#endif
