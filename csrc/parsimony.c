#include "parsimony.h"

#include <stdlib.h>
#include <string.h>

typedef uint64_t word __attribute__((vector_size(16), aligned(8)));
#define WORD_BITS 128
/* Comparing this many words takes about a tenth of a second. */
#define WORDS_A_POLL (1 << 26)

/* A subtree's Fitch sets are a run of words. Each group of WORD_BITS sites has one word for each of its states. */

static inline int32_t
count_bits(word x)
{
    x -= x >> 1 & 0x5555555555555555u;
    x = (x & 0x3333333333333333u) + (x >> 2 & 0x3333333333333333u);
    x = (x + (x >> 4)) & 0x0f0f0f0f0f0f0f0fu;
    return (int32_t) ((x[0] + x[1]) * 0x0101010101010101u >> 56);
}

static inline word
disjoint(const word *a, const word *b, int n_states)
{
    word common = {0};
    for (int i = 0; i < n_states; i++) {
        common |= a[i] & b[i];
    }
    return ~common;
}

static int32_t
count_disjoint(const mlx_parsimony *p, const word *a, const word *b)
{
    int32_t n = 0;
    for (const uint8_t *k = p->n_states; *k; a += *k, b += *k, k++) {
        n += count_bits(disjoint(a, b, *k));
    }
    return n;
}

/* Joins two subtrees' sets by Fitch's rule, and returns whether `to` changed. */
static bool
join(const mlx_parsimony *p, const word *a, const word *b, word *to)
{
    word changed = {0};
    for (const uint8_t *k = p->n_states; *k; k++) {
        word apart = disjoint(a, b, *k);
        for (const word *end = a + *k; a < end; a++, b++, to++) {
            word joined = (*a & *b) | (apart & (*a | *b));
            changed |= joined ^ *to;
            *to = joined;
        }
    }
    return changed[0] | changed[1];
}

/* Counts the changes that `subtree` adds on the edge between a and b. Counting stops once it is past `limit`. */
static int32_t
insertion_cost(const mlx_parsimony *p, const word *a, const word *b, const word *subtree, int32_t limit)
{
    int32_t cost = 0;
    for (const uint8_t *k = p->n_states; *k && cost <= limit; k++) {
        word common = {0}, in_both = {0}, in_either = {0};
        for (const word *end = a + *k; a < end; a++, b++, subtree++) {
            common |= *a & *b;
            in_both |= *a & *b & *subtree;
            in_either |= (*a | *b) & *subtree;
        }
        cost += count_bits(~(in_both | (in_either & ~common)));
    }
    return cost;
}

static word *
tip_sets(const mlx_parsimony *p, int32_t tip)
{
    return (word *) p->tips + (size_t) tip * p->n_words;
}

/* Returns the sets of the subtree behind an arc. */
static word *
arc_sets(const mlx_parsimony *p, const int32_t *ends, int32_t arc)
{
    int32_t source = ends[arc ^ 1];
    return source < p->n_tips ? tip_sets(p, source) : (word *) p->arcs + (size_t) arc * p->n_words;
}

static bool
update_arc(mlx_parsimony *p, const int32_t *ends, const int32_t *feeds, int32_t arc)
{
    return join(p, arc_sets(p, ends, feeds[0]), arc_sets(p, ends, feeds[1]), arc_sets(p, ends, arc));
}

static void
update_tree(mlx_parsimony *p, const mlx_tree *tree)
{
    for (int32_t i = 0; i < tree->n_arcs; i++) {
        if (!mlx_tree_leaves_tip(tree, tree->order[i])) {
            update_arc(p, tree->ends, tree->feeds[tree->order[i]], tree->order[i]);
        }
    }
}

/* Finds the residues that each site shows. A site gets none if one residue suits every taxon, since it then has no
 * change on any tree. */
static void
find_residues(const mlx_alphabet *alphabet, int32_t n_tips, size_t n_sites, const uint8_t *codes, uint32_t *seen)
{
    for (size_t site = 0; site < n_sites; site++) {
        uint32_t shown = 0, common = mlx_code_states(alphabet, MLX_MISSING);
        for (size_t tip = 0; tip < (size_t) n_tips; tip++) {
            shown |= 1u << codes[tip * n_sites + site];
        }
        for (shown &= ~(1u << MLX_MISSING); shown; shown &= shown - 1) {
            seen[site] |= mlx_code_states(alphabet, __builtin_ctz(shown));
            common &= mlx_code_states(alphabet, __builtin_ctz(shown));
        }
        seen[site] = common ? 0 : seen[site];
    }
}

/* Lists the sites that change, those with most residues first, and sizes their groups. Returns their number. */
static size_t
group_sites(mlx_parsimony *p, size_t n_sites, const uint32_t *seen, int32_t *sites)
{
    size_t n = 0;
    for (int k = MLX_STATES; k > 1; k--) {
        for (size_t site = 0; site < n_sites; site++) {
            if (__builtin_popcount(seen[site]) != k) {
                continue;
            }
            if (n % WORD_BITS == 0) {
                p->n_words += p->n_states[n / WORD_BITS] = (uint8_t) k;
            }
            sites[n++] = (int32_t) site;
        }
    }
    return n;
}

static inline void
set_bit(word *to, size_t bit, bool value)
{
    (*to)[bit / 64 % 2] |= (uint64_t) value << bit % 64;
}

/* Fills in the tips' sets. The unused places of the last group hold the first state, so that they add no change. */
static void
pack_sites(mlx_parsimony *p, const mlx_alphabet *alphabet, size_t n_sites, const uint8_t *codes, const uint32_t *seen,
           const int32_t *sites, size_t n)
{
    for (size_t i = 0, first = 0; p->n_states[i / WORD_BITS]; i++) {
        uint32_t sets[MLX_CODES] = {[MLX_MISSING] = 1}, bit = 1;
        for (uint32_t rest = i < n ? seen[sites[i]] : 0; rest; rest &= rest - 1, bit <<= 1) {
            sets[__builtin_ctz(rest)] = bit;
            for (int code = MLX_STATES; code < MLX_CODES; code++) {
                sets[code] |= mlx_code_states(alphabet, code) >> __builtin_ctz(rest) & 1 ? bit : 0;
            }
        }
        for (int32_t tip = 0; tip < p->n_tips; tip++) {
            int code = i < n ? codes[(size_t) tip * n_sites + (size_t) sites[i]] : MLX_MISSING;
            for (uint32_t rest = sets[code]; rest; rest &= rest - 1) {
                set_bit(tip_sets(p, tip) + first + __builtin_ctz(rest), i, true);
            }
        }
        first += (i + 1) % WORD_BITS ? 0 : p->n_states[i / WORD_BITS];
    }
    for (size_t tip = 0; tip < (size_t) p->n_tips; tip++) {
        for (size_t site = 0; site < n_sites; site++) {
            set_bit((word *) p->known + tip * p->n_groups + site / WORD_BITS, site, *codes++ != MLX_MISSING);
        }
    }
}

int
mlx_parsimony_init(mlx_parsimony *p, const mlx_alphabet *alphabet, int32_t n_tips, int32_t n_sites, const uint8_t *codes)
{
    const size_t n = (size_t) n_sites;
    *p = (mlx_parsimony){.n_tips = n_tips, .n_groups = n / WORD_BITS + 1};
    uint32_t *seen = calloc(n + 1, sizeof *seen);
    int32_t *sites = calloc(n + 1, sizeof *sites);
    p->n_states = calloc(p->n_groups + 1, 1);
    p->known = calloc((size_t) n_tips * p->n_groups, sizeof(word));
    if (seen && sites && p->n_states && p->known) {
        find_residues(alphabet, n_tips, n, codes, seen);
        size_t n_changing = group_sites(p, n, seen, sites);
        p->tips = calloc((size_t) n_tips * p->n_words + 1, sizeof(word));
        p->arcs = calloc(4 * (size_t) n_tips * p->n_words + 1, sizeof(word));
        if (p->tips) {
            pack_sites(p, alphabet, n, codes, seen, sites, n_changing);
        }
    }
    free(seen);
    free(sites);
    return p->tips && p->arcs ? MLX_OK : MLX_ERR_NO_MEMORY;
}

int
mlx_parsimony_of_subtrees(mlx_parsimony *p, const mlx_parsimony *whole, const mlx_tree *tree, int32_t n_arcs,
                          const int32_t *arcs)
{
    *p = (mlx_parsimony){.n_tips = n_arcs, .n_words = whole->n_words};
    p->n_states = malloc(whole->n_groups + 1);
    p->tips = calloc((size_t) n_arcs * p->n_words + 1, sizeof(word));
    p->arcs = calloc(4 * (size_t) n_arcs * p->n_words + 1, sizeof(word));
    if (!p->n_states || !p->tips || !p->arcs) {
        return MLX_ERR_NO_MEMORY;
    }
    memcpy(p->n_states, whole->n_states, whole->n_groups + 1);
    for (int32_t i = 0; i < n_arcs; i++) {
        memcpy(tip_sets(p, i), arc_sets(whole, tree->ends, arcs[i]), p->n_words * sizeof(word));
    }
    return MLX_OK;
}

void
mlx_parsimony_free(mlx_parsimony *p)
{
    free(p->n_states);
    free(p->known);
    free(p->tips);
    free(p->arcs);
    *p = (mlx_parsimony){0};
}

int64_t
mlx_parsimony_score(mlx_parsimony *p, const mlx_tree *tree, int32_t *changes)
{
    const int32_t *ends = tree->ends, n_edges = tree->n_arcs / 2;
    int64_t total = 0;
    update_tree(p, tree);
    for (int32_t i = 0; i < n_edges; i++) {
        int32_t arc = tree->order[i];
        changes[arc / 2] = count_disjoint(p, arc_sets(p, ends, arc), arc_sets(p, ends, arc ^ 1));
        if (!mlx_tree_leaves_tip(tree, arc)) {
            const int32_t *feeds = tree->feeds[arc];
            total += count_disjoint(p, arc_sets(p, ends, feeds[0]), arc_sets(p, ends, feeds[1]));
        }
    }
    return total + changes[tree->order[n_edges - 1] / 2];
}

/* Adds some comparisons of subtrees to the `work` since the last poll, and polls if that is enough. */
static bool
is_interrupted(const mlx_parsimony *p, size_t n_comparisons, size_t *work, mlx_poll *poll)
{
    *work += n_comparisons * (p->n_words + 1);
    if (*work < WORDS_A_POLL) {
        return false;
    }
    *work = 0;
    return poll() != 0;
}

int
mlx_parsimony_compare(const mlx_parsimony *p, mlx_poll *poll, int32_t *shared, int32_t *different)
{
    size_t n = (size_t) p->n_tips, work = 0;
    for (size_t i = 0; i < n; i++) {
        if (is_interrupted(p, i, &work, poll)) {
            return MLX_ERR_INTERRUPTED;
        }
        for (size_t j = 0; j <= i; j++) {
            const word *a = tip_sets(p, (int32_t) i), *b = tip_sets(p, (int32_t) j), *known = p->known;
            int32_t n_shared = 0;
            for (size_t w = 0; w < p->n_groups; w++) {
                n_shared += count_bits(known[i * p->n_groups + w] & known[j * p->n_groups + w]);
            }
            shared[i * n + j] = shared[j * n + i] = n_shared;
            different[i * n + j] = different[j * n + i] = count_disjoint(p, a, b);
        }
    }
    return MLX_OK;
}

/* Stepwise addition */

typedef struct {
    mlx_parsimony *p;
    int32_t *ends, (*feeds)[2], *stack;
    int32_t n_edges;
    uint64_t random;
} builder;

static uint32_t
next_random(builder *b)
{
    b->random = b->random * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t) (b->random >> 33);
}

/* `allowed` marks the edges to choose from, or is NULL for all. */
static int32_t
cheapest_edge(builder *b, int32_t taxon, const uint8_t *allowed)
{
    int32_t best = 0, lowest = INT32_MAX;
    uint32_t n_ties = 0;
    for (int32_t edge = 0; edge < b->n_edges; edge++) {
        if (allowed != NULL && !allowed[edge]) {
            continue;
        }
        int32_t cost = insertion_cost(b->p, arc_sets(b->p, b->ends, 2 * edge), arc_sets(b->p, b->ends, 2 * edge + 1),
                                      tip_sets(b->p, taxon), lowest);
        n_ties = cost < lowest ? 0 : n_ties;
        if (cost <= lowest && next_random(b) % ++n_ties == 0) {
            best = edge;
            lowest = cost;
        }
    }
    return best;
}

/* Makes three arcs arrive at a node. */
static void
meet(builder *b, int32_t node, int32_t first, int32_t second, int32_t third)
{
    const int32_t arcs[] = {first, second, third, first, second};
    for (int i = 0; i < 3; i++) {
        b->ends[arcs[i]] = node;
        b->feeds[arcs[i] ^ 1][0] = arcs[i + 1];
        b->feeds[arcs[i] ^ 1][1] = arcs[i + 2];
    }
}

/* Updates the arcs that point away from a new node, as far as their sets change. */
static void
spread(builder *b, int32_t first, int32_t second, int32_t third)
{
    int32_t depth = 3, node = b->ends[first];
    memcpy(b->stack, (int32_t[]){first ^ 1, second ^ 1, third ^ 1}, 3 * sizeof *b->stack);
    while (depth > 0) {
        int32_t arc = b->stack[--depth];
        bool changed = update_arc(b->p, b->ends, b->feeds[arc], arc) || b->ends[arc ^ 1] == node;
        if (changed && b->ends[arc] >= b->p->n_tips) {
            b->stack[depth++] = b->feeds[arc ^ 1][0] ^ 1;
            b->stack[depth++] = b->feeds[arc ^ 1][1] ^ 1;
        }
    }
}

/* Attaches a taxon at a new node in an edge. The edge's even arc keeps its source, and a new edge takes over the other
 * side. */
static void
insert(builder *b, int32_t taxon, int32_t node, int32_t edge)
{
    int32_t old = 2 * edge, rest = 2 * b->n_edges, pendant = rest + 2, beyond = b->ends[old];
    b->n_edges += 2;
    b->ends[pendant ^ 1] = taxon;
    b->ends[rest ^ 1] = beyond;
    if (beyond >= b->p->n_tips) {
        meet(b, beyond, rest ^ 1, b->feeds[old ^ 1][0], b->feeds[old ^ 1][1]);
        update_arc(b->p, b->ends, b->feeds[rest], rest);
    }
    meet(b, node, old, rest, pendant);
    spread(b, old, rest, pendant);
}

int
mlx_parsimony_build(mlx_parsimony *p, const mlx_constraint *constraint, const int32_t *order, uint64_t seed,
                    mlx_poll *poll, int32_t *ends)
{
    size_t n_arcs = 4 * (size_t) p->n_tips;
    builder b = {p, ends, malloc(n_arcs * sizeof *b.feeds), malloc(n_arcs * sizeof *b.stack), 1, seed};
    uint8_t *allowed = malloc(n_arcs / 2);
    int status = b.feeds && b.stack && allowed ? MLX_OK : MLX_ERR_NO_MEMORY;
    size_t work = 0;
    ends[0] = order[0];
    ends[1] = order[1];
    for (int32_t i = 2; i < p->n_tips && status == MLX_OK; i++) {
        bool bound = mlx_constraint_has(constraint, order[i]);
        /* Arc 1 always arrives at the second taxon, since an insertion leaves the source of an even arc alone. */
        status = bound ? mlx_constraint_places(constraint, ends, b.feeds[0], 1, order[i], allowed) : MLX_OK;
        if (status == MLX_OK) {
            insert(&b, order[i], p->n_tips + i - 2, cheapest_edge(&b, order[i], bound ? allowed : NULL));
            status = is_interrupted(p, (size_t) b.n_edges, &work, poll) ? MLX_ERR_INTERRUPTED : MLX_OK;
        }
    }
    free(allowed);
    free(b.feeds);
    free(b.stack);
    return status;
}

/* Scanning moves */

/* An edge that a walk has reached, and may go beyond. */
typedef struct {
    int32_t arc, distance, cost;
    const word *behind;
} outpost;

typedef struct {
    const mlx_parsimony *p;
    const mlx_tree *tree;
    const mlx_gate *gates;
    const uint8_t *avoided;
    int32_t nearest, farthest, n_nodes, n_best;
    word *levels; /* the sets without the pruned subtree: for each step of the path, or for each edge that is reached */
    outpost *frontier; /* a heap, with the cheapest first */
    int32_t n_outposts;
    int32_t prune;
    const word *subtree;
    int32_t *targets, *costs;
} scanner;

static int32_t
cost_at(const scanner *s, int32_t target, const word *near, int32_t limit)
{
    return insertion_cost(s->p, near, arc_sets(s->p, s->tree->ends, target ^ 1), s->subtree, limit);
}

static bool
is_target(const scanner *s, int32_t arc, int32_t distance)
{
    return distance >= s->nearest && !(s->avoided && s->avoided[arc / 2]);
}

static void
offer(scanner *s, int32_t target, int32_t cost)
{
    int32_t i = s->n_best - 1;
    if (cost >= s->costs[i]) {
        return;
    }
    for (; i > 0 && s->costs[i - 1] > cost; i--) {
        s->costs[i] = s->costs[i - 1];
        s->targets[i] = s->targets[i - 1];
    }
    s->costs[i] = cost;
    s->targets[i] = target;
}

static bool
can_pass(const scanner *s, int32_t arc, int32_t distance)
{
    return distance <= s->farthest && !mlx_tree_leaves_tip(s->tree, arc ^ 1) && !mlx_gate_stops(s->gates, s->prune, arc);
}

/* Visits the two edges beyond `arc`, whose sets without the pruned subtree are `behind`. */
static void
walk(scanner *s, int32_t arc, const word *behind, int32_t distance)
{
    if (!can_pass(s, arc, distance)) {
        return;
    }
    const int32_t *ahead = s->tree->feeds[arc ^ 1];
    word *near = s->levels + (size_t) (distance - 1) * s->p->n_words;
    for (int i = 0; i < 2; i++) {
        join(s->p, behind, arc_sets(s->p, s->tree->ends, ahead[!i]), near);
        if (is_target(s, ahead[i], distance)) {
            offer(s, ahead[i] ^ 1, cost_at(s, ahead[i] ^ 1, near, s->costs[s->n_best - 1]));
        }
        walk(s, ahead[i] ^ 1, near, distance + 1);
    }
}

static bool
goes_before(outpost a, outpost b)
{
    return a.cost < b.cost || (a.cost == b.cost && a.distance < b.distance);
}

static void
push(scanner *s, outpost added)
{
    if (!can_pass(s, added.arc, added.distance)) {
        return;
    }
    int32_t i = s->n_outposts++;
    for (; i > 0 && goes_before(added, s->frontier[(i - 1) / 2]); i = (i - 1) / 2) {
        s->frontier[i] = s->frontier[(i - 1) / 2];
    }
    s->frontier[i] = added;
}

static outpost
pop(scanner *s)
{
    outpost *heap = s->frontier;
    const outpost first = heap[0], last = heap[--s->n_outposts];
    int32_t i = 0;
    for (int32_t child; (child = 2 * i + 1) < s->n_outposts; i = child) {
        child += child + 1 < s->n_outposts && goes_before(heap[child + 1], heap[child]);
        if (!goes_before(heap[child], last)) {
            break;
        }
        heap[i] = heap[child];
    }
    heap[i] = last;
    return first;
}

/* Passes up to `n_nodes` nodes, always going on from the cheapest edge so far. */
static void
walk_cheapest_first(scanner *s)
{
    word *near = s->levels;
    for (int32_t n = 0; n < s->n_nodes && s->n_outposts > 0; n++) {
        const outpost from = pop(s);
        const int32_t *ahead = s->tree->feeds[from.arc ^ 1];
        for (int i = 0; i < 2; i++, near += s->p->n_words) {
            join(s->p, from.behind, arc_sets(s->p, s->tree->ends, ahead[!i]), near);
            const int32_t cost = cost_at(s, ahead[i] ^ 1, near, INT32_MAX);
            if (is_target(s, ahead[i], from.distance)) {
                offer(s, ahead[i] ^ 1, cost);
            }
            push(s, (outpost){ahead[i] ^ 1, from.distance + 1, cost, near});
        }
    }
    s->n_outposts = 0;
}

static void
scan_subtree(scanner *s, int32_t prune)
{
    const int32_t *sides = s->tree->feeds[prune ^ 1], *ends = s->tree->ends;
    const word *left = arc_sets(s->p, ends, sides[0]), *right = arc_sets(s->p, ends, sides[1]);
    s->prune = prune;
    s->subtree = arc_sets(s->p, ends, prune);
    if (s->n_nodes > 0) {
        push(s, (outpost){sides[0] ^ 1, 1, 0, right});
        push(s, (outpost){sides[1] ^ 1, 1, 0, left});
        walk_cheapest_first(s);
    } else {
        walk(s, sides[0] ^ 1, right, 1);
        walk(s, sides[1] ^ 1, left, 1);
    }
    int32_t present = insertion_cost(s->p, left, right, s->subtree, INT32_MAX);
    for (int32_t i = 0; i < s->n_best && s->targets[i] != MLX_NONE; i++) {
        s->costs[i] -= present;
    }
}

int
mlx_parsimony_scan(const mlx_parsimony *p, const mlx_tree *tree, const mlx_gate *gates, const uint8_t *avoided,
                   int32_t first, int32_t end, int32_t nearest, int32_t farthest, int32_t n_nodes, int32_t n_best,
                   int32_t *targets, int32_t *costs)
{
    scanner s = {p, tree, gates, avoided, nearest, farthest, n_nodes, n_best, .targets = targets, .costs = costs};
    s.levels = calloc((n_nodes > 0 ? 2 * (size_t) n_nodes : (size_t) farthest) * p->n_words + 1, sizeof(word));
    s.frontier = malloc(((size_t) n_nodes + 2) * sizeof *s.frontier);
    const int status = s.levels && s.frontier ? MLX_OK : MLX_ERR_NO_MEMORY;
    for (int32_t prune = first; prune < end && status == MLX_OK; prune++, s.targets += n_best, s.costs += n_best) {
        for (int32_t i = 0; i < n_best; i++) {
            s.targets[i] = MLX_NONE;
            s.costs[i] = INT32_MAX;
        }
        if (!mlx_tree_leaves_tip(tree, prune ^ 1)) {
            scan_subtree(&s, prune);
        }
    }
    free(s.levels);
    free(s.frontier);
    return status;
}
