/* Runs a program on each block of a store's sites. */
#pragma once

#include "stored_areas.h"

/* An output: in each lane, the product of the likelihoods so far. */
typedef struct {
    vec mantissa;
    ivec exponent;
} product;

typedef struct {
    const mlx_store *store;
    const stored *sites;
    const mlx_program *program;
    const mlx_store_result *result;
    product *products;
    product *mixed;   /* [output][strip of the block]: the sums over the categories so far, if there are any */
    int32_t category; /* that is being run */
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
            uniforms[lane] = (real) mlx_uniform(r->result->random);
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

static void
stored_eigen_message(const run *r, const pass *p, const strip_process *process, real length, const mlx_op *op)
{
    vec weights[N_MODES], time = process->rates * length, unused;
    for (int m = 0; m < N_MODES; m++) {
        weights[m] = vector_expm1(process->eigenvalues[m] * time, &unused);
    }
    const eigen_branch branch = {process->bases, process->shared, process->inverses, weights, false};
    if (process->shared) {
        eigen_message(true, &branch, r->sites->identity, p->strips->tips, p->slots, op);
    } else {
        eigen_message(false, &branch, r->sites->identity, p->strips->tips, p->slots, op);
    }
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

INLINE void
run_stored_block(const int k, const bool linear, const run *r, const block *b)
{
    const mlx_op *end = r->program->ops + r->program->n_ops;
    const double factor = r->mixed ? r->store->categories.factors[r->category] : 1;
    for (const mlx_op *op = r->program->ops; op < end; op++) {
        const pass p = {.strips = strips_in(r->sites, op->area) + b->first, .width = b->width, .slots = b->slots};
        const strip_process *processes = processes_in(r->store, r->sites, op->area) + b->first;
        if (op->kind > MLX_OP_DRAW) {
            run_area_op(k, r, &p, b->first, op);
        } else if (op->kind == MLX_OP_SCORE) {
            stored_score(k, r, &p, op);
        } else if (op->kind == MLX_OP_DRAW) {
            stored_draw(k, r, &p, op);
        } else if (linear) {
            stored_linear_message(k, &p, processes, (real) (factor * r->program->matrices[op->matrix].length), *op);
        } else {
            stored_eigen_message(r, &p, processes, (real) (factor * r->program->matrices[op->matrix].length), op);
        }
        if (op->kind == MLX_OP_TIP && r->store->blur > 0 && op->taxon < r->store->n_taxa) {
            blur_tip(k, &p, op, r->store->blur);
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
run_block_of_any_size(const run *r, const block *b)
{
#define RUN_IF_EXACTLY(k)                                                                                            \
    case k:                                                                                                          \
        run_stored_block(k, true, r, b);                                                                             \
        break;
    switch (r->store->poisson ? b->n_states : 0) {
        EACH_STATE_COUNT(RUN_IF_EXACTLY)
    default:
        run_stored_block(N_STATES, false, r, b);
    }
#undef RUN_IF_EXACTLY
}

static int
run_store(mlx_store *store, const mlx_program *program, const mlx_store_result *result)
{
    const int32_t n_categories = store->categories.n;
    size_t size = 0;
    take(NULL, &size, (size_t) program->n_outputs * (n_categories ? 1 + MAX_WIDTH : 1) * sizeof(product));
    int status = mlx_workspace_reserve(&store->sums, size);
    if (status != MLX_OK) {
        return status;
    }
    run r = {store, store->memory.memory, program, result, store->sums.memory, NULL, 0};
    r.mixed = n_categories ? r.products + program->n_outputs : NULL;
    for (int32_t o = 0; o < program->n_outputs; o++) {
        r.products[o] = (product){splat(1), splat_integer(0)};
    }
    for (const block *b = r.sites->blocks; b < r.sites->blocks + r.sites->n_blocks; b++) {
        for (r.category = 0; r.category == 0 || r.category < n_categories; r.category++) {
            run_block_of_any_size(&r, b);
        }
    }
    for (int32_t o = 0; result->log_likelihoods && o < program->n_outputs; o++) {
        result->log_likelihoods[o] = log_of(r.products[o]);
    }
    return MLX_OK;
}

const struct mlx_store_kernel STORE_NAME = {init_store, load_store, set_store_rates, run_store};
