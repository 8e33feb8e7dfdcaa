/* Draws the substitutions of one site along one branch, given the states at its ends.
 *
 * A branch whose ends are equal is first simulated forwards, which usually ends in the right state (Nielsen 2002). All
 * other paths are drawn by uniformisation (Rodrigue, Philippe & Lartillot 2008). A path is a list of sojourns, each of
 * which is the time spent in one state.
 */
#ifndef MLX_PATH_H
#define MLX_PATH_H

#include "../random.h"
#include "../wide.h"

typedef struct {
    int32_t state;
    double share; /* the proportion of the branch's length */
} mlx_sojourn;

/* The workspace for drawing paths. It starts zeroed, and is loaded with one class after another of one alphabet. */
typedef struct {
    const mlx_wide *wide;
    double leaving[MLX_STATES], pace;               /* the rate away from each state, and that of uniformised events */
    double jumps[MLX_STATES][MLX_STATES];           /* [from][to], at such an event */
    double arrivals[MLX_STATES][MLX_PADDED_STATES]; /* its transpose */
    struct mlx_power {
        double chances[MLX_PADDED_STATES], greatest; /* that n events lead from each state to the end */
    } (*powers)[MLX_STATES];                         /* [n][end], for n below n_powers[end] */
    int32_t n_powers[MLX_STATES], capacity, n_states;
    double *weights;
    mlx_sojourn *sojourns; /* the last path */
} mlx_paths;

/* The rate from a to b is matrix[a][b] x profile[b]. */
void mlx_paths_load(mlx_paths *paths, const mlx_wide *wide, int n_states, const double *matrix, const double *profile);
/* Frees an array of n workspaces that came from calloc. It may be NULL. */
void mlx_paths_free(mlx_paths *paths, int32_t n);

/* Draws a path, and returns its number of sojourns or an error. The end may be MLX_MISSING.
 *
 * `first` is a uniform variate. A branch with equal ends has no substitution if `first` is below exp(-leaving x time),
 * so a caller that sees this can skip the call.
 */
int32_t mlx_path_draw(mlx_paths *paths, int32_t start, int32_t end, double time, double first, mlx_random *random);

#endif
