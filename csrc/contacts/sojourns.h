/* Follows one site along an edge, from one sojourn to the next. A sojourn lasts while the site's rates are constant,
 * and so ends with any substitution at the site or at a partner, which is a site in contact with it. */
#ifndef MLX_SOJOURNS_H
#define MLX_SOJOURNS_H

#include "weights.h"

/* The events of one site on one edge. */
typedef struct {
    const mlx_event *events;
    int32_t n;
} cell;

typedef struct {
    double weights[MLX_STATES], leaving;
    int residue;
} sojourn;

typedef struct {
    const mlx_process *process;
    factors table, inverses;
    cell *cells;              /* [site][edge] */
    const mlx_event **merged; /* what `merge` has listed */
} follower;

/* Returns the events of each site on each edge, in an array that the caller frees. */
static inline cell *
index_cells(const mlx_process *process, const mlx_history *history)
{
    cell *cells = calloc((size_t) process->contacts.n_sites * (size_t) process->n_edges, sizeof *cells);
    for (int32_t i = history->n_events; cells && i-- > 0;) {
        cells[history->events[i].cell].events = history->events + i;
        cells[history->events[i].cell].n++;
    }
    return cells;
}

/* Call `stop_following` whatever the result. */
static inline bool
start_following(follower *f, const mlx_process *process, const mlx_history *history, size_t most_events)
{
    f->process = process;
    set_factors(&f->table, &process->contacts, process->beta);
    set_factors(&f->inverses, &process->contacts, -process->beta);
    f->cells = index_cells(process, history);
    f->merged = malloc((most_events + 1) * sizeof *f->merged);
    return f->cells && f->merged;
}

static inline void
stop_following(follower *f)
{
    free(f->cells);
    free(f->merged);
}

static inline cell *
cell_at(const mlx_process *process, cell *cells, int32_t site, int32_t edge)
{
    return cells + site * process->n_edges + edge;
}

/* Lists the events of a site and its partners in the order of time, and returns their number. */
static inline int32_t
merge(follower *f, int32_t site, int32_t edge)
{
    const mlx_contacts *contacts = &f->process->contacts;
    const int32_t first = contacts->starts[site];
    int32_t n = 0;
    for (int32_t i = first - 1; i < contacts->starts[site + 1]; i++) {
        const cell *c = cell_at(f->process, f->cells, i < first ? site : contacts->partners[i], edge);
        for (int32_t k = 0; k < c->n; k++) {
            int32_t place = n++;
            for (; place > 0 && f->merged[place - 1]->fraction > c->events[k].fraction; place--) {
                f->merged[place] = f->merged[place - 1];
            }
            f->merged[place] = c->events + k;
        }
    }
    return n;
}

static inline void
begin_sojourn(sojourn *s, const follower *f, const uint8_t *sequence, int32_t site)
{
    set_weights(s->weights, &f->process->contacts, &f->table, sequence, site);
    s->leaving = leaving_rate(f->process->matrix, s->weights, s->residue = sequence[site]);
}

/* Goes on to the next sojourn. Returns log(weight[after] / weight[before]) if the event is the site's own, or else zero. */
static inline double
pass(sojourn *s, const follower *f, const mlx_event *event, bool own)
{
    if (own) {
        s->residue = event->after;
    } else {
        multiply(s->weights, f->table.of[event->after]);
        multiply(s->weights, f->inverses.of[event->before]);
    }
    s->leaving = leaving_rate(f->process->matrix, s->weights, s->residue);
    return own ? log(s->weights[event->after] / s->weights[event->before]) : 0;
}

#endif
