#include "constraint.h"

#include <stdlib.h>

/* Seen from a new taxon, the taxa that are already placed part into groups at one node of the constraint. Each group
 * must stay a clade, so the new taxon may go on any edge that is not inside a group. */

typedef struct {
    int32_t group; /* named by the constraint's node that leads to it; MLX_NONE for taxa of several groups */
    int32_t n_taxa;
} subtree;

/* Lists the arcs that point towards `top`, each before its feeds. Returns their number. */
static int32_t
list_arcs(int32_t n_tips, const int32_t *ends, const int32_t *feeds, int32_t top, int32_t *arcs)
{
    int32_t n = 0;
    arcs[n++] = top;
    for (int32_t i = 0; i < n; i++) {
        if (ends[arcs[i] ^ 1] >= n_tips) {
            arcs[n++] = feeds[2 * arcs[i]];
            arcs[n++] = feeds[2 * arcs[i] + 1];
        }
    }
    return n;
}

/* Finds the node at which the placed taxa part. `nodes` has the number of them below each node. */
static int32_t
find_junction(const mlx_constraint *c, const subtree *nodes, int32_t taxon)
{
    int32_t junction = taxon, n_placed = nodes[c->n_nodes - 1].n_taxa;
    while (nodes[junction].n_taxa == 0) {
        junction = c->parents[junction];
    }
    if (nodes[junction].n_taxa == n_placed) {
        for (junction = c->n_tips; nodes[junction].n_taxa < n_placed; junction++) {
        }
    }
    return junction;
}

/* Gives each node its group, and each node that names a group that group's size. The junction names those above it. */
static void
find_groups(const mlx_constraint *c, subtree *nodes, int32_t taxon)
{
    const int32_t root = c->n_nodes - 1;
    for (int32_t node = 0; node < root; node++) {
        if (c->parents[node] != MLX_NONE) {
            nodes[c->parents[node]].n_taxa += nodes[node].n_taxa;
        }
    }
    int32_t junction = find_junction(c, nodes, taxon);
    for (int32_t node = root; node >= 0; node--) {
        int32_t parent = c->parents[node];
        nodes[node].group = parent == junction ? node : parent == MLX_NONE ? junction : nodes[parent].group;
    }
    nodes[junction].n_taxa = nodes[root].n_taxa - nodes[junction].n_taxa;
}

int
mlx_constraint_places(const mlx_constraint *c, const int32_t *ends, const int32_t *feeds, int32_t top, int32_t taxon,
                      uint8_t *allowed)
{
    size_t most_edges = 2 * (size_t) c->n_tips;
    int32_t *arcs = malloc(most_edges * sizeof *arcs);
    subtree *nodes = calloc((size_t) c->n_nodes + most_edges, sizeof *nodes);
    int status = arcs && nodes ? MLX_OK : MLX_ERR_NO_MEMORY;
    if (status == MLX_OK) {
        subtree *edges = nodes + c->n_nodes;
        int32_t n_edges = list_arcs(c->n_tips, ends, feeds, top, arcs);
        nodes[ends[top]].n_taxa = 1;
        for (int32_t i = 0; i < n_edges; i++) {
            if (ends[arcs[i] ^ 1] < c->n_tips) {
                nodes[ends[arcs[i] ^ 1]].n_taxa = 1;
            }
        }
        find_groups(c, nodes, taxon);
        /* An edge with a taxon of the top tip's group behind it is inside that group. */
        const int32_t top_group = nodes[ends[top]].group;
        for (int32_t i = n_edges - 1; i >= 0; i--) {
            int32_t arc = arcs[i], source = ends[arc ^ 1];
            subtree *own = &edges[arc / 2];
            if (source < c->n_tips) {
                *own = (subtree){nodes[source].group, 1};
            } else {
                subtree a = edges[feeds[2 * arc] / 2], b = edges[feeds[2 * arc + 1] / 2];
                bool at_top = a.group == top_group || b.group == top_group;
                *own = (subtree){at_top ? top_group : a.group == b.group ? a.group : MLX_NONE, a.n_taxa + b.n_taxa};
            }
            allowed[arc / 2] =
                own->group == MLX_NONE || (own->group != top_group && own->n_taxa == nodes[own->group].n_taxa);
        }
    }
    free(arcs);
    free(nodes);
    return status;
}
