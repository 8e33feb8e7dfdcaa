#include "../random.h"
#include "weights.h"

double
mlx_energy(const mlx_contacts *contacts, const uint8_t *sequence)
{
    double total = 0;
    for (int32_t site = 0; site < contacts->n_sites; site++) {
        for (int32_t i = contacts->starts[site]; i < contacts->starts[site + 1]; i++) {
            total += contacts->energies[sequence[site] * MLX_STATES + sequence[contacts->partners[i]]];
        }
    }
    return total / 2;
}

/* Each sweep has a random direction, which makes it reversible. */
static void
sweep(const mlx_contacts *contacts, mlx_equilibrium start, mlx_equilibrium stop, double share, int32_t n_sweeps,
      mlx_random *random, uint8_t *sequence)
{
    factors table;
    double frequencies[MLX_STATES], weights[MLX_STATES];
    set_factors(&table, contacts, 2 * (start.beta + share * (stop.beta - start.beta)));
    for (int a = 0; a < MLX_STATES; a++) {
        frequencies[a] = exp(start.log_frequencies[a] + share * (stop.log_frequencies[a] - start.log_frequencies[a]));
    }
    while (n_sweeps-- > 0) {
        const bool backwards = mlx_below(random, 2);
        for (int32_t i = 0; i < contacts->n_sites; i++) {
            const int32_t site = backwards ? contacts->n_sites - 1 - i : i;
            set_weights(weights, contacts, &table, sequence, site);
            multiply(weights, frequencies);
            sequence[site] = (uint8_t) choose(weights, MLX_STATES, mlx_uniform(random));
        }
    }
}

double
mlx_bridge(const mlx_contacts *contacts, mlx_equilibrium start, mlx_equilibrium stop, int32_t n_sweeps,
           int32_t n_bridges, uint64_t seed, uint8_t *sequence)
{
    mlx_random random = mlx_random_from(seed);
    double total = 0;
    for (int32_t level = 0; level <= n_bridges; level++) {
        sweep(contacts, start, stop, level / (n_bridges + 1.0), level ? 1 : n_sweeps, &random, sequence);
        total -= 2 * (stop.beta - start.beta) * mlx_energy(contacts, sequence);
        for (int32_t site = 0; site < contacts->n_sites; site++) {
            total += stop.log_frequencies[sequence[site]] - start.log_frequencies[sequence[site]];
        }
    }
    return total / (n_bridges + 1);
}
