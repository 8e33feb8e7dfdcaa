#include "sojourns.h"

/* A sojourn with its total time. It continues through nodes, into all the edges below them. */
typedef struct {
    sojourn sojourn;
    double time;
} timed;

/* `sojourns` has room for the first and for one after each event, and `at_nodes` for a pointer at each node. */
static void
add_site_exposures(follower *f, const uint8_t *root, int32_t site, timed *sojourns, timed **at_nodes, mlx_exposures *out)
{
    const mlx_process *process = f->process;
    const double rate = process->rates[site];
    timed *last = at_nodes[process->segments[process->n_edges - 1].parent] = sojourns;
    begin_sojourn(&last->sojourn, f, root, site);
    last->time = 0;
    for (int32_t p = process->n_edges; p-- > 0;) {
        const mlx_segment *segment = process->segments + p;
        const int32_t edge = segment->arc / 2, n = merge(f, site, edge);
        timed *now = at_nodes[segment->parent];
        double reached = 0;
        for (int32_t i = 0; i <= n; i++) {
            const double share = (i < n ? f->merged[i]->fraction : 1) - reached;
            now->time += share * segment->length;
            out->by_edge[edge] += share * rate * now->sojourn.leaving;
            if (i < n) {
                reached = f->merged[i]->fraction;
                *++last = (timed){now->sojourn, 0};
                now = last;
                out->log_weights += pass(&now->sojourn, f, f->merged[i], f->merged[i]->cell == site * process->n_edges + edge);
            }
        }
        at_nodes[segment->child] = now;
    }
    for (const timed *each = sojourns; each <= last; each++) {
        const double scale = rate * each->time / each->sojourn.weights[each->sojourn.residue];
        out->by_site[site] += each->time * each->sojourn.leaving;
        for (int a = 0; a < MLX_STATES; a++) {
            out->pairs[each->sojourn.residue * MLX_STATES + a] += scale * each->sojourn.weights[a];
        }
    }
}

int
mlx_history_exposures(const mlx_process *process, const mlx_history *history, mlx_exposures *exposures)
{
    follower f;
    timed *sojourns = malloc(((size_t) history->n_events + 1) * sizeof *sojourns);
    timed **at_nodes = malloc(((size_t) process->n_edges + 1) * sizeof *at_nodes);
    const bool ready = start_following(&f, process, history, (size_t) history->n_events) && sojourns && at_nodes;
    for (int32_t site = 0; ready && site < process->contacts.n_sites; site++) {
        add_site_exposures(&f, history->root, site, sojourns, at_nodes, exposures);
    }
    stop_following(&f);
    free(sojourns);
    free(at_nodes);
    return ready ? MLX_OK : MLX_ERR_NO_MEMORY;
}
