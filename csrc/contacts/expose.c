#include "stays.h"

/* A stay goes on through nodes, into all the edges below them. */
typedef struct {
    stay stay;
    double time;
} timed;

/* `stays` has room for the first and for one after each event, and `at_nodes` for a pointer at each node. */
static void
expose_site(follower *f, const uint8_t *root, int32_t site, timed *stays, timed **at_nodes, mlx_exposures *out)
{
    const mlx_process *process = f->process;
    const double rate = process->rates[site];
    timed *last = at_nodes[process->pieces[process->n_edges - 1].parent] = stays;
    begin_stay(&last->stay, f, root, site);
    last->time = 0;
    for (int32_t p = process->n_edges; p-- > 0;) {
        const mlx_piece *piece = process->pieces + p;
        const int32_t edge = piece->arc / 2, n = merge(f, site, edge);
        timed *now = at_nodes[piece->parent];
        double reached = 0;
        for (int32_t i = 0; i <= n; i++) {
            const double share = (i < n ? f->merged[i]->fraction : 1) - reached;
            now->time += share * piece->length;
            out->by_edge[edge] += share * rate * now->stay.leaving;
            if (i < n) {
                reached = f->merged[i]->fraction;
                *++last = (timed){now->stay, 0};
                now = last;
                out->log_weights += pass(&now->stay, f, f->merged[i], f->merged[i]->cell == site * process->n_edges + edge);
            }
        }
        at_nodes[piece->child] = now;
    }
    for (const timed *each = stays; each <= last; each++) {
        const double scale = rate * each->time / each->stay.weights[each->stay.residue];
        out->by_site[site] += each->time * each->stay.leaving;
        for (int a = 0; a < MLX_STATES; a++) {
            out->pairs[each->stay.residue * MLX_STATES + a] += scale * each->stay.weights[a];
        }
    }
}

int
mlx_course_expose(const mlx_process *process, const mlx_course *course, mlx_exposures *exposures)
{
    follower f;
    timed *stays = malloc(((size_t) course->n_events + 1) * sizeof *stays);
    timed **at_nodes = malloc(((size_t) process->n_edges + 1) * sizeof *at_nodes);
    const bool ready = start_following(&f, process, course, (size_t) course->n_events) && stays && at_nodes;
    for (int32_t site = 0; ready && site < process->contacts.n_sites; site++) {
        expose_site(&f, course->root, site, stays, at_nodes, exposures);
    }
    stop_following(&f);
    free(stays);
    free(at_nodes);
    return ready ? MLX_OK : MLX_ERR_NO_MEMORY;
}
