/* A tree that is changed in place by moves, with its messages kept in a store. Arcs are as in tree.h.
 *
 * A message is the partial likelihood of the subtree behind an arc, carried along that arc. Each edge has one slot, and
 * so holds the message of only one direction. Moves happen at one edge, called the focus, and every message that is
 * held points towards it. A move then invalidates only the messages on its own way.
 */
#ifndef MLX_MESSAGES_H
#define MLX_MESSAGES_H

#include "../segments.h"
#include "../store.h"

/* Areas in a form that does not depend on where the root is. Without points, the arrays are not read. */
typedef struct {
    mlx_points points;
    int32_t *of_tips;
    int32_t *changes; /* of each point, the exclusive or of the areas on its two sides */
} mlx_areas;

/* The area in which a message ends, and its direction. */
typedef struct {
    int32_t area;
    bool descends; /* the root is behind it */
} mlx_arrival;

typedef struct {
    mlx_store *store;
    mlx_program program; /* what has been asked for since the last run */
    int32_t n_tips, n_edges;
    int32_t *ends;   /* the caller's */
    double *lengths; /* the caller's */
    int32_t *next;   /* of each arc, the next of those that arrive at its node, in a ring */
    int32_t *held;   /* of each edge, the arc whose message its slot holds, or MLX_NONE */
    int32_t *slots;  /* of each edge, and then the spare ones */
    int32_t *stack;
    mlx_areas areas;       /* the caller's */
    mlx_arrival *arrivals; /* of each slot */
} mlx_messages;

/* What enters a branch: a tip's residue, or the product of two slots. */
typedef struct {
    int32_t taxon, a, b;
} mlx_source;

/* The part of an arc from its start to the fraction `stop` of its edge, measured as in mlx_points. */
typedef struct {
    int32_t arc;
    double stop, length, edge_length;
} mlx_span;

static inline mlx_span
mlx_whole_arc(int32_t arc, double length)
{
    return (mlx_span){arc, !(arc & 1), length, length};
}

static inline bool
mlx_span_holds(mlx_span span, double fraction)
{
    return (fraction < span.stop) != (span.arc & 1);
}

/* Links the arcs that arrive at each node into a ring, in a random direction. Call mlx_messages_free whatever the
 * result. */
int mlx_messages_init(mlx_messages *m, mlx_store *store, int32_t *ends, double *lengths, mlx_areas areas,
                      mlx_random *random);
void mlx_messages_free(mlx_messages *m);

/* These three add the operations that they need to the program. The first two take arcs that point towards the
 * focus. */
int32_t mlx_message(mlx_messages *m, int32_t arc);
mlx_source mlx_source_of(mlx_messages *m, int32_t arc);
int32_t mlx_carry_to_spare(mlx_messages *m, int32_t spare, mlx_span span, mlx_source from);
/* Plans the likelihood from three slots that meet at a node, or from two that meet at a root if `c` is MLX_NONE. */
void mlx_score(mlx_messages *m, int32_t a, int32_t b, int32_t c);

/* Counts the points on an edge whose numbers are `first` or more. */
int32_t mlx_count_points(const mlx_messages *m, int32_t edge, int32_t first);

/* Runs what was planned, and gives the log-likelihood of each score. */
int mlx_messages_run(mlx_messages *m, double *log_likelihoods);

/* What a spare slot holds becomes the arc's message. */
void mlx_adopt_spare(mlx_messages *m, int32_t spare, int32_t arc);

static inline bool
mlx_arrives_at_tip(const mlx_messages *m, int32_t arc)
{
    return m->ends[arc] < m->n_tips;
}

/* `arc` arrives where `old` did, and takes its place in the ring. */
static inline void
mlx_replace_arc(mlx_messages *m, int32_t old, int32_t arc)
{
    int32_t after = m->next[old], before = m->next[after];
    m->ends[arc] = m->ends[old];
    m->next[arc] = after == old ? arc : after;
    m->next[before] = arc;
}

#endif
