/* Runs a program on each block of a store's sites. */
#pragma once

#include "stored_areas.h"
#include "stored_eigen.h"

/* A task has at least this many strips, and a run has at most this many tasks. */
#define FEWEST_STRIPS 8
#define MOST_TASKS 128
/* In a store of more than this many bytes, a program of at most this many operations waits for memory. */
#define LARGE_STORE (16 << 20)
#define SHORT_PROGRAM 6
#define CACHE_LINE 64

/* An output: in each lane, the product of the likelihoods so far. */
typedef struct {
    vec mantissa;
    ivec exponent;
} product;

/* One task's part of a run. */
typedef struct {
    const mlx_store *store;
    const stored *sites;
    const mlx_program *program;
    const mlx_store_result *result;
    product *products;
    product *mixed;   /* [output][strip of the block]: the sums over the categories so far, if there are any */
    int32_t category; /* that is being run */
    mlx_random *random;
} run;

/* Adds one category's weighted likelihood to a sum that is kept as a mantissa and an exponent. */
INLINE product
add_category(product sum, real weight, vec likelihood, ivec scale)
{
    const ivec exponent = exponent_of(likelihood);
    const ivec own = choose_integer((ivec) (likelihood > 0), scale + exponent, splat_integer(NO_SCALE));
    const ivec most = choose_integer((ivec) (own > sum.exponent), own, sum.exponent);
    const vec term = weight * (likelihood * power_of_two(-exponent)) * bounded_power_of_two(own - most);
    return (product){sum.mantissa * bounded_power_of_two(sum.exponent - most) + term, most};
}

static void
keep_site_values(const run *r, const strip *st, vec likelihood, ivec scale)
{
    for (int lane = 0; lane < LANES && st->patterns[lane] != MLX_NONE; lane++) {
        r->result->site_log_likelihoods[st->patterns[lane]] = log(likelihood[lane]) + LN2 * scale[lane];
    }
}

INLINE void
stored_score(const int k, const run *r, const pass *p, const mlx_op *op)
{
    const vec *a = linear_slot(k, p, op->from[0]), *b = linear_slot(k, p, op->from[1]);
    vec ones[N_STATES + 1];
    const bool two = op->from[2] == MLX_NONE;
    for (int i = 0; two && i <= k; i++) {
        ones[i] = splat(i < k);
    }
    const vec *c = two ? ones : linear_slot(k, p, op->from[2]);
    product total = r->products[op->to];
    for (int w = 0; w < p->width; w++, a += k + 1, b += k + 1, c += two ? 0 : k + 1) {
        vec likelihood = meet(k, p->strips[w].profile, a, b, c);
        ivec scale = (ivec) a[k] + (ivec) b[k] + (ivec) c[k];
        if (r->mixed) {
            product *sum = &r->mixed[op->to * MAX_WIDTH + w];
            const product before = r->category > 0 ? *sum : (product){splat(0), splat_integer(NO_SCALE)};
            *sum = add_category(before, (real) r->store->categories.weights[r->category], likelihood, scale);
            if (r->category + 1 < r->store->categories.n) {
                continue;
            }
            likelihood = sum->mantissa;
            scale = sum->exponent & (ivec) (likelihood > 0);
        }
        const vec grown = total.mantissa * likelihood;
        const ivec exponent = exponent_of(grown);
        total = (product){grown * power_of_two(-exponent), total.exponent + scale + exponent};
        if (op->to == 0 && r->result->site_log_likelihoods) {
            keep_site_values(r, &p->strips[w], likelihood, scale);
        }
    }
    r->products[op->to] = total;
}

static void
stored_draw(int k, const run *r, const pass *p, const mlx_op *op)
{
    const int32_t n_taxa = r->store->n_taxa;
    for (int w = 0; w < p->width; w++) {
        const strip *st = &p->strips[w];
        const vec *a = linear_slot(k, p, op->from[0]) + w * (k + 1), *b = linear_slot(k, p, op->from[1]) + w * (k + 1);
        const vec *c = op->from[2] == MLX_NONE ? NULL : linear_slot(k, p, op->from[2]) + w * (k + 1);
        vec sums[N_STATES], total = splat(0), point;
        for (int i = 0; i < k; i++) {
            sums[i] = total += (a[i] * b[i]) * (c ? c[i] * st->profile[i] : st->profile[i]);
        }
        real uniforms[LANES];
        for (int lane = 0; lane < LANES; lane++) {
            uniforms[lane] = (real) mlx_uniform(r->random);
        }
        memcpy(&point, uniforms, sizeof point);
        point *= total;
        ivec state = {0};
        for (int i = 0; i < k - 1; i++) {
            state -= (ivec) (sums[i] < point);
        }
        ((ivec *) st->tips)[MLX_DRAWN(n_taxa, op->to)] = r->store->poisson ? splat_integer(1) << state : state;
        for (int lane = 0; lane < LANES && st->patterns[lane] != MLX_NONE; lane++) {
            size_t cell = (size_t) st->patterns[lane] * (size_t) r->result->n_nodes + (size_t) op->to;
            const integer residue = r->store->poisson ? st->tips[n_taxa + state[lane]][lane] : state[lane];
            r->result->states[cell] = (uint8_t) (residue == MERGED ? MLX_UNSEEN : residue);
        }
    }
}

INLINE void
stored_linear_message(const int k, const pass *p, const strip_process *processes, real length, mlx_op op)
{
    vec branches[2 * MAX_WIDTH];
    for (int w = 0; w < p->width; w++) {
        linear_branch(processes[w].eigenvalues[0], processes[w].rates * length, splat(0), branches + 2 * w);
    }
    op.matrix = 0;
    linear_message(k, &(pass){p->strips, p->width, p->slots, branches, {NULL, NULL}}, &op);
}

/* Applies the blur to a tip's message, which is linear in the tip's likelihoods and has no scale factor. */
static void
blur_tip(int k, const pass *p, const mlx_op *op, real blur)
{
    vec *message = linear_slot(k, p, op->to);
    for (int w = 0; w < p->width; w++, message += k + 1) {
        for (int i = 0; i < k; i++) {
            message[i] = blur + (1 - blur) * message[i];
        }
    }
}

static void
run_area_op(int k, const run *r, const pass *p, int32_t first, const mlx_op *op)
{
    if (op->kind == MLX_OP_CROSS) {
        cross_areas(k, p, strips_in(r->sites, op->matrix) + first, op);
    } else if (op->kind == MLX_OP_ADD_GRADIENTS) {
        const strip_process *processes = processes_in(r->store, r->sites, op->area) + first;
        add_gradients(k, r->store->poisson, p, processes, (real) r->program->matrices[op->matrix].length, op);
    } else {
        write_gradients(k, r->store, p, op, r->result->gradients);
    }
}

/* Runs the program on one block, or on two that `stored_eigen_message` can take together. */
INLINE void
run_stored_blocks(const int k, const bool linear, const run *r, const block *first, int n_blocks)
{
    const mlx_op *end = r->program->ops + r->program->n_ops;
    const double factor = r->mixed ? r->store->categories.factors[r->category] : 1;
    for (const mlx_op *op = r->program->ops; op < end; op++) {
        const strip_process *processes = processes_in(r->store, r->sites, op->area) + first->first;
        const real length = op->kind <= MLX_OP_CARRY ? (real) (factor * r->program->matrices[op->matrix].length) : 0;
        if (!linear && op->kind <= MLX_OP_CARRY) {
            stored_eigen_message(r->sites, first, n_blocks, processes, length, op);
        }
        for (const block *b = first; b < first + (linear ? 1 : n_blocks); b++) {
            const pass p = {.strips = strips_in(r->sites, op->area) + b->first, .width = b->width, .slots = b->slots};
            if (op->kind > MLX_OP_DRAW) {
                run_area_op(k, r, &p, b->first, op);
            } else if (op->kind == MLX_OP_SCORE) {
                stored_score(k, r, &p, op);
            } else if (op->kind == MLX_OP_DRAW) {
                stored_draw(k, r, &p, op);
            } else if (linear) {
                stored_linear_message(k, &p, processes, length, *op);
            }
            if (op->kind == MLX_OP_TIP && r->store->blur > 0 && op->taxon < r->store->n_taxa) {
                blur_tip(k, &p, op, r->store->blur);
            }
        }
    }
}

static double
log_of(product total)
{
    double mantissa = 1, exponent = 0;
    for (int lane = 0; lane < LANES; lane++) {
        mantissa *= total.mantissa[lane];
        exponent += total.exponent[lane];
    }
    return log(mantissa) + LN2 * exponent;
}

static void
run_blocks_of_any_size(const run *r, const block *b, int n_blocks)
{
#define RUN_IF_EXACTLY(k)                                                                                            \
    case k:                                                                                                          \
        run_stored_blocks(k, true, r, b, 1);                                                                         \
        break;
    switch (r->store->poisson ? b->n_states : 0) {
        EACH_STATE_COUNT(RUN_IF_EXACTLY)
    default:
        run_stored_blocks(N_STATES, false, r, b, n_blocks);
    }
#undef RUN_IF_EXACTLY
}

INLINE void
prefetch_bytes(const void *start, size_t n_bytes)
{
    for (size_t offset = 0; offset < n_bytes; offset += CACHE_LINE) {
        __builtin_prefetch((const char *) start + offset, 0, 2);
    }
}

/* Asks for what the program will read and write in a block, while the block before it is computed. */
static void
prefetch_block(const run *r, const block *b)
{
    const size_t slot_vectors = (size_t) (b->width * (b->n_states + 1));
    for (const mlx_op *op = r->program->ops; op < r->program->ops + r->program->n_ops; op++) {
        const int32_t slots[] = {op->from[0], op->from[1], op->from[2], op->kind <= MLX_OP_CARRY ? op->to : MLX_NONE};
        for (int i = op->kind == MLX_OP_TIP ? 3 : 0; i < 4; i++) {
            if (slots[i] != MLX_NONE) {
                prefetch_bytes(b->slots + (size_t) slots[i] * slot_vectors, slot_vectors * sizeof(vec));
            }
        }
    }
}

typedef struct {
    const mlx_store *store;
    const mlx_program *program;
    const mlx_store_result *result;
    int32_t blocks_a_task;
    bool prefetches;
    size_t products_a_thread;
    product *products;
    double *logs; /* [task][output] */
} shared_run;

static int
run_task(void *context, int32_t task, int32_t thread)
{
    const shared_run *whole = context;
    const mlx_store *store = whole->store;
    const int32_t n_categories = store->categories.n, n_outputs = whole->program->n_outputs;
    mlx_random random = mlx_random_for(whole->result->seed, task);
    product *products = whole->products + (size_t) thread * whole->products_a_thread;
    run r = {store, store->memory.memory, whole->program, whole->result, products, NULL, 0, &random};
    r.mixed = n_categories ? products + n_outputs : NULL;
    for (int32_t o = 0; o < n_outputs; o++) {
        products[o] = (product){splat(1), splat_integer(0)};
    }
    const mlx_range blocks = mlx_items_of(task, r.sites->n_blocks, whole->blocks_a_task);
    for (int32_t b = blocks.first, n; b < blocks.stop; b += n) {
        n = !store->poisson && !r.mixed && b + 1 < blocks.stop && shares_bases(r.sites, b + 1) ? 2 : 1;
        for (int32_t next = b + n; whole->prefetches && next < b + 2 * n && next < r.sites->n_blocks; next++) {
            prefetch_block(&r, &r.sites->blocks[next]);
        }
        for (r.category = 0; r.category == 0 || r.category < n_categories; r.category++) {
            run_blocks_of_any_size(&r, &r.sites->blocks[b], n);
        }
    }
    for (int32_t o = 0; whole->result->log_likelihoods && o < n_outputs; o++) {
        whole->logs[(size_t) task * (size_t) n_outputs + (size_t) o] = log_of(products[o]);
    }
    return MLX_OK;
}

static int
run_store(mlx_store *store, const mlx_program *program, const mlx_store_result *result)
{
    const int32_t n_blocks = ((const stored *) store->memory.memory)->n_blocks;
    const int32_t fewest = store->poisson ? FEWEST_STRIPS / 2 : FEWEST_STRIPS, even = 2 * mlx_count_tasks(n_blocks, 2 * MOST_TASKS);
    shared_run whole = {.store = store, .program = program, .result = result, .blocks_a_task = even > fewest ? even : fewest};
    const int32_t n_tasks = mlx_count_tasks(n_blocks, whole.blocks_a_task);
    whole.prefetches = program->n_ops <= SHORT_PROGRAM && store->memory.size > LARGE_STORE;
    const size_t n_outputs = (size_t) program->n_outputs;
    /* The spare products keep different threads' products out of each other's cache lines. */
    whole.products_a_thread = n_outputs * (store->categories.n ? 1 + MAX_WIDTH : 1) + 4;
    const size_t product_bytes = (size_t) mlx_team_size(store->team) * whole.products_a_thread * sizeof(product);
    const int status = mlx_workspace_reserve(&store->sums, product_bytes + (size_t) n_tasks * n_outputs * sizeof(double));
    if (status != MLX_OK) {
        return status;
    }
    whole.products = store->sums.memory;
    whole.logs = (double *) ((char *) store->sums.memory + product_bytes);
    mlx_team_run(store->team, n_tasks, run_task, &whole);
    for (size_t o = 0; result->log_likelihoods && o < n_outputs; o++) {
        result->log_likelihoods[o] = 0;
        for (size_t task = 0; task < (size_t) n_tasks; task++) {
            result->log_likelihoods[o] += whole.logs[task * n_outputs + o];
        }
    }
    return MLX_OK;
}

const struct mlx_store_kernel STORE_NAME = {init_store, load_store, set_store_rates, run_store};
