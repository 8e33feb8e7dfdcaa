#include "path.h"

#include <stdlib.h>
#include <string.h>

/* Large numbers of events are left out once their total probability is below this. */
#define TAIL 1e-12

void
mlx_paths_load(mlx_paths *paths, const mlx_wide *wide, int n_states, const double *matrix, const double *profile)
{
    paths->wide = wide;
    paths->n_states = n_states;
    paths->pace = 0;
    for (int a = 0; a < n_states; a++) {
        double leaving = 0;
        for (int b = 0; b < n_states; b++) {
            leaving += paths->jumps[a][b] = a == b ? 0 : matrix[a * n_states + b] * profile[b];
        }
        paths->leaving[a] = leaving;
        paths->n_powers[a] = 0;
        paths->pace = leaving > paths->pace ? leaving : paths->pace;
    }
    const double inverse = 1 / paths->pace;
    for (int a = 0; a < n_states; a++) {
        paths->jumps[a][a] = paths->pace - paths->leaving[a];
        for (int b = 0; b < n_states; b++) {
            paths->arrivals[b][a] = paths->jumps[a][b] *= inverse;
        }
    }
}

void
mlx_paths_free(mlx_paths *paths, int32_t n)
{
    for (int32_t i = 0; paths && i < n; i++) {
        free(paths[i].powers);
        free(paths[i].weights);
        free(paths[i].sojourns);
    }
    free(paths);
}

/* Makes room for up to n events. */
static bool
reserve(mlx_paths *paths, int32_t n)
{
    if (n < paths->capacity) {
        return true;
    }
    const size_t capacity = 2 * (size_t) n + 32;
    void *powers = realloc(paths->powers, capacity * sizeof *paths->powers);
    paths->powers = powers ? powers : paths->powers;
    void *weights = realloc(paths->weights, capacity * sizeof *paths->weights);
    paths->weights = weights ? weights : paths->weights;
    void *sojourns = realloc(paths->sojourns, capacity * sizeof *paths->sojourns);
    paths->sojourns = sojourns ? sojourns : paths->sojourns;
    paths->capacity = powers && weights && sojourns ? (int32_t) capacity : paths->capacity;
    return n < paths->capacity;
}

static bool
add_power(mlx_paths *paths, int32_t end)
{
    const int32_t n = paths->n_powers[end];
    if (!reserve(paths, n)) {
        return false;
    }
    struct mlx_power *power = &paths->powers[n][end];
    if (n == 0) {
        *power = (struct mlx_power){.greatest = 1};
        power->chances[end] = 1;
    } else {
        const double *before = paths->powers[n - 1][end].chances;
        power->greatest = paths->wide->combine_rows(paths->n_states, (const void *) paths->arrivals, before, power->chances);
    }
    paths->n_powers[end]++;
    return true;
}

/* Chooses the state after a jump from `from`: the one at which the running sum of jumps x `onward` passes `point`. */
static int32_t
jump(const mlx_paths *paths, int32_t from, const double *onward, double point)
{
    const int n_states = paths->n_states;
    int32_t chosen = from;
    for (int32_t to = 0; to < n_states && point >= 0; to++) {
        double weight = to == from ? 0 : paths->jumps[from][to] * (onward ? onward[to] : 1);
        chosen = weight > 0 ? to : chosen;
        point -= weight;
    }
    return chosen;
}

static int32_t
simulate(mlx_paths *paths, int32_t state, double time, double uniform, mlx_random *random)
{
    double left = 1;
    for (int32_t n = 0; reserve(paths, n); n++, uniform = mlx_uniform(random)) {
        double share = -log(uniform) / (paths->leaving[state] * time);
        paths->sojourns[n] = (mlx_sojourn){state, fmin(share, left)};
        if (!(share < left)) {
            return n + 1;
        }
        left -= share;
        state = jump(paths, state, NULL, mlx_uniform(random) * paths->leaving[state] / paths->pace);
    }
    return MLX_ERR_NO_MEMORY;
}

/* Draws the number of uniformised events, given the states at both ends. `mean` is its prior mean.
 *
 * The draw is the first number at which the running sum of the weights reaches a uniform share of their total. Weights
 * are added only until a bound on the rest shows that they cannot change it. */
static int32_t
draw_events(mlx_paths *paths, int32_t start, int32_t end, double mean, mlx_random *random)
{
    const double share = mlx_uniform(random);
    double poisson = 1, total = 0;
    for (int32_t n = 0, chosen = 0;; n++) {
        if (n == paths->n_powers[end] && !add_power(paths, end)) {
            return MLX_ERR_NO_MEMORY;
        }
        const struct mlx_power *power = &paths->powers[n][end];
        paths->weights[n] = total += poisson * power->chances[start];
        if (poisson > 1e250) {
            for (int32_t i = 0; i <= n; i++) {
                paths->weights[i] *= 1e-250;
            }
            poisson *= 1e-250;
            total = paths->weights[n];
        }
        poisson *= mean / (n + 1);
        /* Later Poisson terms fall faster than a geometric series, and no later power has a greater chance. The weights
         * that are left sum to at most rest / room. */
        const double room = n + 2 - mean, rest = poisson * power->greatest * (n + 2);
        if (room > 0 && rest <= total * room) {
            while (paths->weights[chosen] < share * total) {
                chosen++;
            }
            if (share * rest <= (paths->weights[chosen] - share * total) * room || rest <= TAIL * total * room) {
                return chosen;
            }
        }
    }
}

static int32_t
bridge(mlx_paths *paths, int32_t state, int32_t end, double time, mlx_random *random)
{
    const int32_t n_events = draw_events(paths, state, end, paths->pace * time, random);
    if (n_events < 0) {
        return n_events;
    }
    /* The times between events are exponential variates, scaled to fill the branch. */
    mlx_sojourn *sojourn = paths->sojourns;
    double product = 1, total = 0;
    *sojourn = (mlx_sojourn){state, 0};
    for (int32_t left = n_events; left >= 0; left--) {
        if (left > 0) {
            const double *onward = paths->powers[left - 1][end].chances;
            double point = mlx_uniform(random) * paths->powers[left][end].chances[state];
            point -= paths->jumps[state][state] * onward[state];
            state = left == 1 ? end : point < 0 ? state : jump(paths, state, onward, point);
        }
        product *= mlx_uniform(random);
        if (left == 0 || state != sojourn->state || product < 1e-280) {
            double waited = -log(product);
            sojourn->share += waited;
            total += waited;
            product = 1;
        }
        if (state != sojourn->state) {
            *++sojourn = (mlx_sojourn){state, 0};
        }
    }
    for (mlx_sojourn *each = paths->sojourns; each <= sojourn; each++) {
        each->share /= total;
    }
    return (int32_t) (sojourn - paths->sojourns) + 1;
}

int32_t
mlx_path_draw(mlx_paths *paths, int32_t start, int32_t end, double time, double first, mlx_random *random)
{
    if (start == end || end == MLX_MISSING) {
        int32_t n = simulate(paths, start, time, first, random);
        if (n < 0 || end == MLX_MISSING || paths->sojourns[n - 1].state == end) {
            return n;
        }
    }
    return bridge(paths, start, end, time, random);
}
