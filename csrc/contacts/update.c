#include "../random.h"
#include "sojourns.h"

#include <string.h>

typedef struct {
    follower f;
    mlx_random random;
    const double *field_weights;
    double proposal_rates[MLX_STATES]; /* the rate of leaving each residue, in the proposal's model */
    size_t n_sites;
    int32_t root, site;
    cell *proposed;
    uint8_t *nodes, *proposed_nodes; /* [node][site] */
    /* Each part is a linked list of segments. It is numbered by its top node if the histories differ there, and
     * otherwise by the child of its top segment. */
    int32_t *part_of, *first, *next;
} updater;

/* Returns the residues as [node][site], which the caller frees. */
static uint8_t *
list_nodes(const mlx_process *process, const uint8_t *root, cell *cells)
{
    const size_t n = (size_t) process->contacts.n_sites;
    uint8_t *nodes = cells ? malloc(n * ((size_t) process->n_edges + 1)) : NULL;
    if (nodes) {
        memcpy(nodes + n * process->segments[process->n_edges - 1].parent, root, n);
    }
    for (int32_t p = process->n_edges; nodes && p-- > 0;) {
        const mlx_segment *segment = process->segments + p;
        for (size_t site = 0; site < n; site++) {
            const cell *c = cell_at(process, cells, (int32_t) site, segment->arc / 2);
            nodes[n * segment->child + site] = c->n ? c->events[c->n - 1].after : nodes[n * segment->parent + site];
        }
    }
    return nodes;
}

/* The terms of equation 8 for one site on one edge, without the matrix's entries and the site's rate at its events. */
static double
log_density(updater *r, int32_t site, const mlx_segment *segment)
{
    const mlx_process *process = r->f.process;
    const int32_t edge = segment->arc / 2, n = merge(&r->f, site, edge);
    double total = 0, waited = 0, reached = 0;
    sojourn now;
    begin_sojourn(&now, &r->f, r->nodes + r->n_sites * segment->parent, site);
    for (int32_t i = 0; i < n; i++) {
        const mlx_event *event = r->f.merged[i];
        waited += (event->fraction - reached) * now.leaving;
        reached = event->fraction;
        total += pass(&now, &r->f, event, event->cell == site * process->n_edges + edge);
    }
    return total - (waited + (1 - reached) * now.leaving) * segment->length * process->rates[site];
}

/* The same terms in the proposal's model. */
static double
log_of_proposal(const updater *r, const mlx_segment *segment)
{
    const cell *c = cell_at(r->f.process, r->f.cells, r->site, segment->arc / 2);
    const int top = r->nodes[r->n_sites * segment->parent + r->site], end = r->nodes[r->n_sites * segment->child + r->site];
    double waited = 0, reached = 0;
    for (int32_t i = 0; i < c->n; reached = c->events[i++].fraction) {
        waited += (c->events[i].fraction - reached) * r->proposal_rates[c->events[i].before];
    }
    waited += (1 - reached) * r->proposal_rates[end];
    return log(r->field_weights[end] / r->field_weights[top]) - waited * segment->length * r->f.process->rates[r->site];
}

/* The log ratio of the density under the model to that under the proposal's model, for all terms that depend on this
 * part. */
static double
log_ratio(updater *r, int32_t part)
{
    const mlx_contacts *contacts = &r->f.process->contacts;
    double total = 0;
    if (part == r->root) {
        sojourn top;
        begin_sojourn(&top, &r->f, r->nodes + r->n_sites * r->root, r->site);
        total = 2 * log(top.weights[top.residue] / r->field_weights[top.residue]);
    }
    for (int32_t p = r->first[part]; p != MLX_NONE; p = r->next[p]) {
        const mlx_segment *segment = r->f.process->segments + p;
        total += log_density(r, r->site, segment) - log_of_proposal(r, segment);
        for (int32_t i = contacts->starts[r->site]; i < contacts->starts[r->site + 1]; i++) {
            total += log_density(r, contacts->partners[i], segment);
        }
    }
    return total;
}

static void
exchange_node(updater *r, int32_t node)
{
    const size_t place = r->n_sites * node + r->site;
    const uint8_t kept = r->nodes[place];
    r->nodes[place] = r->proposed_nodes[place];
    r->proposed_nodes[place] = kept;
}

static void
exchange(updater *r, int32_t part)
{
    const mlx_process *process = r->f.process;
    if (part == r->root) {
        exchange_node(r, r->root);
    }
    for (int32_t p = r->first[part]; p != MLX_NONE; p = r->next[p]) {
        const int32_t edge = process->segments[p].arc / 2;
        cell *own = cell_at(process, r->f.cells, r->site, edge), *other = cell_at(process, r->proposed, r->site, edge);
        const cell kept = *own;
        *own = *other;
        *other = kept;
        exchange_node(r, process->segments[p].child);
    }
}

static void
list_parts(updater *r)
{
    const mlx_process *process = r->f.process;
    r->part_of[r->root] = r->root;
    r->first[r->root] = MLX_NONE;
    for (int32_t p = process->n_edges; p-- > 0;) {
        const mlx_segment *segment = process->segments + p;
        const size_t top = r->n_sites * segment->parent + r->site;
        const bool differs = r->nodes[top] != r->proposed_nodes[top];
        const int32_t part = r->part_of[segment->child] = differs ? r->part_of[segment->parent] : segment->child;
        r->first[segment->child] = MLX_NONE;
        if (differs || cell_at(process, r->f.cells, r->site, segment->arc / 2)->n
            || cell_at(process, r->proposed, r->site, segment->arc / 2)->n) {
            r->next[p] = r->first[part];
            r->first[part] = p;
        }
    }
}

static int
update_site(updater *r, mlx_events *events)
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
mlx_history_update(const mlx_process *process, const mlx_history *history, const mlx_history *proposal, const double *field_weights,
                 uint64_t seed, uint8_t *root, mlx_events *events)
{
    const size_t n_nodes = (size_t) process->n_edges + 1;
    updater r = {.random = mlx_random_from(seed), .field_weights = field_weights, .n_sites = (size_t) process->contacts.n_sites};
    const bool ready = start_following(&r.f, process, history, (size_t) history->n_events + (size_t) proposal->n_events);
    r.root = process->segments[process->n_edges - 1].parent;
    r.nodes = list_nodes(process, history->root, r.f.cells);
    r.proposed_nodes = list_nodes(process, proposal->root, r.proposed = index_cells(process, proposal));
    r.part_of = malloc(3 * n_nodes * sizeof *r.part_of);
    int status = ready && r.nodes && r.proposed_nodes && r.part_of ? MLX_OK : MLX_ERR_NO_MEMORY;
    for (int a = 0; a < MLX_STATES; a++) {
        r.proposal_rates[a] = leaving_rate(process->matrix, field_weights, a);
    }
    for (r.site = 0; status == MLX_OK && r.site < process->contacts.n_sites; r.site++) {
        r.first = r.part_of + n_nodes;
        r.next = r.first + n_nodes;
        status = update_site(&r, events);
        root[r.site] = r.nodes[r.n_sites * r.root + r.site];
    }
    stop_following(&r.f);
    free(r.proposed);
    free(r.nodes);
    free(r.proposed_nodes);
    free(r.part_of);
    return status;
}
