#include "../random.h"
#include "weights.h"

#include <string.h>

typedef struct {
    const mlx_process *process;
    factors table;
    mlx_random random;
    double *leaving, total; /* the rates of each site, and their sum */
} simulator;

static void
update_rate(simulator *s, const uint8_t *sequence, int32_t site)
{
    double weights[MLX_STATES];
    set_weights(weights, &s->process->contacts, &s->table, sequence, site);
    const double rate = s->process->rates[site] * leaving_rate(s->process->matrix, weights, sequence[site]);
    s->total += rate - s->leaving[site];
    s->leaving[site] = rate;
}

static int
evolve(simulator *s, const mlx_segment *segment, uint8_t *sequence, mlx_events *events)
{
    const mlx_contacts *contacts = &s->process->contacts;
    s->total = 0;
    for (int32_t site = 0; site < contacts->n_sites; site++) {
        s->leaving[site] = 0;
        update_rate(s, sequence, site);
    }
    double fraction = 0, weights[MLX_STATES];
    while (s->total > 0 && (fraction -= log(mlx_uniform(&s->random)) / (s->total * segment->length)) < 1) {
        const int32_t site = choose(s->leaving, contacts->n_sites, mlx_uniform(&s->random));
        set_weights(weights, contacts, &s->table, sequence, site);
        multiply(weights, s->process->matrix + sequence[site] * MLX_STATES);
        const uint8_t after = (uint8_t) choose(weights, MLX_STATES, mlx_uniform(&s->random));
        if (!mlx_add_event(events, (mlx_event){fraction, site * s->process->n_edges + segment->arc / 2, sequence[site], after})) {
            return MLX_ERR_NO_MEMORY;
        }
        sequence[site] = after;
        update_rate(s, sequence, site);
        for (int32_t i = contacts->starts[site]; i < contacts->starts[site + 1]; i++) {
            update_rate(s, sequence, contacts->partners[i]);
        }
    }
    return MLX_OK;
}

int
mlx_history_simulate(const mlx_process *process, const uint8_t *root, uint64_t seed, mlx_events *events)
{
    const size_t n = (size_t) process->contacts.n_sites;
    simulator s = {.process = process, .random = mlx_random_from(seed), .leaving = malloc(n * sizeof *s.leaving)};
    uint8_t *nodes = malloc(n * ((size_t) process->n_edges + 1));
    int status = s.leaving && nodes ? MLX_OK : MLX_ERR_NO_MEMORY;
    const mlx_segment *segment = process->segments + process->n_edges;
    if (status == MLX_OK) {
        set_factors(&s.table, &process->contacts, process->beta);
        memcpy(nodes + n * segment[-1].parent, root, n);
    }
    while (status == MLX_OK && segment > process->segments) {
        segment--;
        status = evolve(&s, segment, memcpy(nodes + n * segment->child, nodes + n * segment->parent, n), events);
    }
    free(s.leaving);
    free(nodes);
    return status;
}
