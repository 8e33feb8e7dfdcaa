/* The events along a branch under equal exchangeabilities. Each draws a state from the profile, perhaps the same again. */
#ifndef MLX_POISSON_H
#define MLX_POISSON_H

#include "../store.h"
#include "history.h"

/* A branch that expects more events than this is taken to have at least one. */
#define SATURATED 60.0

/* The least n at which the sum of mean^i / i!, for i from 1 to n, reaches `point`. */
static inline int32_t
events_at(double mean, double point)
{
    int32_t n = 1;
    for (double term = mean; point > term && term > 0; term *= mean / ++n) {
        point -= term;
    }
    return n;
}

static inline int32_t
draw_poisson(mlx_random *random, double mean)
{
    int32_t n = 0;
    for (; mean > 0; mean -= SATURATED) {
        double part = fmin(mean, SATURATED), point = mlx_uniform(random) * exp(part) - 1;
        n += point > 0 ? events_at(part, point) : 0;
    }
    return n;
}

/* Draws the number of events on a branch, given its ends. Zero events have the weight one if the ends are equal, and n
 * events have the weight frequency x mean^n / n!. */
static inline int32_t
draw_poisson_events(mlx_random *random, double mean, bool equal, double frequency)
{
    const double uniform = mlx_uniform(random);
    if (equal && mean < 1 && uniform * (1 + frequency * mean * (1 + mean)) < 1) {
        return 0;
    }
    if (mean > SATURATED) {
        return draw_poisson(random, mean);
    }
    double point = equal ? (uniform * (1 + frequency * expm1(mean)) - 1) / frequency : uniform * expm1(mean);
    return point > 0 || !equal ? events_at(mean, point) : 0;
}

typedef struct {
    const double *values;
    int32_t n_states;
} frequencies;

static inline frequencies
profile_in(const mlx_history_input *input, int32_t area, size_t site)
{
    return (frequencies){mlx_profile_in(input, area, site), input->n_states};
}

/* The frequency of a residue or, for MLX_UNSEEN, the total frequency of the residues that are not `shown`. */
static inline double
frequency_of(frequencies profile, uint32_t shown, int state)
{
    double sum = 0;
    for (int a = 0; state == MLX_UNSEEN && a < profile.n_states; a++) {
        sum += shown >> a & 1 ? 0 : profile.values[a];
    }
    return state == MLX_UNSEEN ? sum : profile.values[state];
}

/* Draws a residue among those that are not `excluded`, whose frequencies sum to `total`. */
static inline uint8_t
draw_residue(mlx_random *random, frequencies profile, uint32_t excluded, double total)
{
    double point = total * mlx_uniform(random);
    uint8_t residue = 0;
    for (uint8_t a = 0; a < profile.n_states && point > 0; a++) {
        if (!(excluded >> a & 1)) {
            point -= profile.values[residue = a];
        }
    }
    return residue;
}

/* The residue that a state stands for. For MLX_UNSEEN it is drawn among those that are not `shown`. */
static inline uint8_t
resolve_state(mlx_random *random, frequencies profile, uint32_t shown, uint8_t state)
{
    return state == MLX_UNSEEN ? draw_residue(random, profile, shown, frequency_of(profile, shown, state)) : state;
}

#endif
