#include "../random.h"
#include "stays.h"

#include <string.h>

typedef struct {
    follower f;
    mlx_random random;
    const double *tilts;
    double tilted_rates[MLX_STATES]; /* away from each residue, in the offer's model */
    size_t n_sites;
    int32_t root, site;
    cell *offered;
    uint8_t *nodes, *offered_nodes; /* [node][site] */
    /* A part is a list of pieces. It goes by its top node if the courses differ there, or else by its top piece's child. */
    int32_t *part_of, *first, *next;
} renewer;

/* The caller frees it. */
static uint8_t *
list_nodes(const mlx_process *process, const uint8_t *root, cell *cells)
{
    const size_t n = (size_t) process->contacts.n_sites;
    uint8_t *nodes = cells ? malloc(n * ((size_t) process->n_edges + 1)) : NULL;
    if (nodes) {
        memcpy(nodes + n * process->pieces[process->n_edges - 1].parent, root, n);
    }
    for (int32_t p = process->n_edges; nodes && p-- > 0;) {
        const mlx_piece *piece = process->pieces + p;
        for (size_t site = 0; site < n; site++) {
            const cell *c = cell_at(process, cells, (int32_t) site, piece->arc / 2);
            nodes[n * piece->child + site] = c->n ? c->events[c->n - 1].after : nodes[n * piece->parent + site];
        }
    }
    return nodes;
}

/* The terms of equation 8 for one site on one edge, without the matrix's entries and the site's rate at its events. */
static double
log_density(renewer *r, int32_t site, const mlx_piece *piece)
{
    const mlx_process *process = r->f.process;
    const int32_t edge = piece->arc / 2, n = merge(&r->f, site, edge);
    double total = 0, waited = 0, reached = 0;
    stay now;
    begin_stay(&now, &r->f, r->nodes + r->n_sites * piece->parent, site);
    for (int32_t i = 0; i < n; i++) {
        const mlx_event *event = r->f.merged[i];
        waited += (event->fraction - reached) * now.leaving;
        reached = event->fraction;
        total += pass(&now, &r->f, event, event->cell == site * process->n_edges + edge);
    }
    return total - (waited + (1 - reached) * now.leaving) * piece->length * process->rates[site];
}

/* The same in the offer's model. */
static double
log_of_offer(const renewer *r, const mlx_piece *piece)
{
    const cell *c = cell_at(r->f.process, r->f.cells, r->site, piece->arc / 2);
    const int top = r->nodes[r->n_sites * piece->parent + r->site], end = r->nodes[r->n_sites * piece->child + r->site];
    double waited = 0, reached = 0;
    for (int32_t i = 0; i < c->n; reached = c->events[i++].fraction) {
        waited += (c->events[i].fraction - reached) * r->tilted_rates[c->events[i].before];
    }
    waited += (1 - reached) * r->tilted_rates[end];
    return log(r->tilts[end] / r->tilts[top]) - waited * piece->length * r->f.process->rates[r->site];
}

/* Of the model over the offer's, for all that depends on this part. */
static double
log_ratio(renewer *r, int32_t part)
{
    const mlx_contacts *contacts = &r->f.process->contacts;
    double total = 0;
    if (part == r->root) {
        stay top;
        begin_stay(&top, &r->f, r->nodes + r->n_sites * r->root, r->site);
        total = 2 * log(top.weights[top.residue] / r->tilts[top.residue]);
    }
    for (int32_t p = r->first[part]; p != MLX_NONE; p = r->next[p]) {
        const mlx_piece *piece = r->f.process->pieces + p;
        total += log_density(r, r->site, piece) - log_of_offer(r, piece);
        for (int32_t i = contacts->starts[r->site]; i < contacts->starts[r->site + 1]; i++) {
            total += log_density(r, contacts->partners[i], piece);
        }
    }
    return total;
}

static void
exchange_node(renewer *r, int32_t node)
{
    const size_t place = r->n_sites * node + r->site;
    const uint8_t kept = r->nodes[place];
    r->nodes[place] = r->offered_nodes[place];
    r->offered_nodes[place] = kept;
}

static void
exchange(renewer *r, int32_t part)
{
    const mlx_process *process = r->f.process;
    if (part == r->root) {
        exchange_node(r, r->root);
    }
    for (int32_t p = r->first[part]; p != MLX_NONE; p = r->next[p]) {
        const int32_t edge = process->pieces[p].arc / 2;
        cell *own = cell_at(process, r->f.cells, r->site, edge), *other = cell_at(process, r->offered, r->site, edge);
        const cell kept = *own;
        *own = *other;
        *other = kept;
        exchange_node(r, process->pieces[p].child);
    }
}

static void
list_parts(renewer *r)
{
    const mlx_process *process = r->f.process;
    r->part_of[r->root] = r->root;
    r->first[r->root] = MLX_NONE;
    for (int32_t p = process->n_edges; p-- > 0;) {
        const mlx_piece *piece = process->pieces + p;
        const size_t top = r->n_sites * piece->parent + r->site;
        const bool differs = r->nodes[top] != r->offered_nodes[top];
        const int32_t part = r->part_of[piece->child] = differs ? r->part_of[piece->parent] : piece->child;
        r->first[piece->child] = MLX_NONE;
        if (differs || cell_at(process, r->f.cells, r->site, piece->arc / 2)->n
            || cell_at(process, r->offered, r->site, piece->arc / 2)->n) {
            r->next[p] = r->first[part];
            r->first[part] = p;
        }
    }
}

static int
renew_site(renewer *r, mlx_events *events)
{
    const mlx_process *process = r->f.process;
    list_parts(r);
    for (int32_t part = 0; part <= process->n_edges; part++) {
        if (r->first[part] != MLX_NONE) {
            const double before = log_ratio(r, part);
            exchange(r, part);
            if (!mlx_accepts(&r->random, log_ratio(r, part) - before)) {
                exchange(r, part);
            }
        }
    }
    for (int32_t edge = 0; edge < process->n_edges; edge++) {
        const cell *c = cell_at(process, r->f.cells, r->site, edge);
        for (int32_t i = 0; i < c->n; i++) {
            if (!mlx_add_event(events, c->events[i])) {
                return MLX_ERR_NO_MEMORY;
            }
        }
    }
    return MLX_OK;
}

int
mlx_course_renew(const mlx_process *process, const mlx_course *course, const mlx_course *offer, const double *tilts,
                 uint64_t seed, uint8_t *root, mlx_events *events)
{
    const size_t n_nodes = (size_t) process->n_edges + 1;
    renewer r = {.random = mlx_random_from(seed), .tilts = tilts, .n_sites = (size_t) process->contacts.n_sites};
    const bool ready = start_following(&r.f, process, course, (size_t) course->n_events + (size_t) offer->n_events);
    r.root = process->pieces[process->n_edges - 1].parent;
    r.nodes = list_nodes(process, course->root, r.f.cells);
    r.offered_nodes = list_nodes(process, offer->root, r.offered = index_cells(process, offer));
    r.part_of = malloc(3 * n_nodes * sizeof *r.part_of);
    int status = ready && r.nodes && r.offered_nodes && r.part_of ? MLX_OK : MLX_ERR_NO_MEMORY;
    for (int a = 0; a < MLX_STATES; a++) {
        r.tilted_rates[a] = leaving_rate(process->matrix, tilts, a);
    }
    for (r.site = 0; status == MLX_OK && r.site < process->contacts.n_sites; r.site++) {
        r.first = r.part_of + n_nodes;
        r.next = r.first + n_nodes;
        status = renew_site(&r, events);
        root[r.site] = r.nodes[r.n_sites * r.root + r.site];
    }
    stop_following(&r.f);
    free(r.offered);
    free(r.nodes);
    free(r.offered_nodes);
    free(r.part_of);
    return status;
}
