#include "program.h"

#include <stdlib.h>

/* Returns `array` with room for `wanted` items; on failure it is unchanged, and the status is set. */
static void *
reserve(mlx_program *program, void *array, int32_t *capacity, int32_t wanted, size_t item_size)
{
    if (program->status != MLX_OK || wanted <= *capacity) {
        return array;
    }
    void *grown = wanted < INT32_MAX / 4 ? realloc(array, (size_t) (2 * wanted + 64) * item_size) : NULL;
    if (grown == NULL) {
        program->status = MLX_ERR_NO_MEMORY;
        return array;
    }
    *capacity = 2 * wanted + 64;
    return grown;
}

int32_t
mlx_program_matrix(mlx_program *program, mlx_matrix_kind kind, double length)
{
    program->matrices =
        reserve(program, program->matrices, &program->max_matrices, program->n_matrices + 1, sizeof(mlx_matrix));
    if (program->status != MLX_OK) {
        return 0;
    }
    program->matrices[program->n_matrices] = (mlx_matrix){length, kind};
    return program->n_matrices++;
}

int32_t
mlx_program_outputs(mlx_program *program, int32_t n, bool first_is_likelihood)
{
    int32_t first = program->n_outputs;
    program->outputs = reserve(program, program->outputs, &program->max_outputs, first + n, sizeof(mlx_output));
    for (int32_t i = 0; i < n && program->status == MLX_OK; i++) {
        program->outputs[program->n_outputs++] = (mlx_output){i == 0 && first_is_likelihood, 0.0};
    }
    return first;
}

void
mlx_program_emit(mlx_program *program, mlx_op op)
{
    program->ops = reserve(program, program->ops, &program->max_ops, program->n_ops + 1, sizeof(mlx_op));
    if (program->status == MLX_OK) {
        program->ops[program->n_ops++] = op;
        program->has_counts |= op.kind == MLX_OP_COUNT;
        program->needs_all_states |= op.kind == MLX_OP_COUNT || op.kind == MLX_OP_STATES;
    }
}

int32_t
mlx_program_tip(mlx_program *program, int32_t matrix, int32_t taxon)
{
    mlx_program_emit(program, (mlx_op){MLX_OP_TIP, program->n_slots, matrix, taxon, {MLX_NONE, MLX_NONE, MLX_NONE}, 0});
    return program->n_slots++;
}

int32_t
mlx_program_carry(mlx_program *program, int32_t matrix, int32_t a, int32_t b)
{
    mlx_program_emit(program, (mlx_op){MLX_OP_CARRY, program->n_slots, matrix, MLX_NONE, {a, b, MLX_NONE}, 0});
    return program->n_slots++;
}

static void
find_last_uses(const mlx_program *program, int32_t *last_use)
{
    for (int32_t i = 0; i < program->n_ops; i++) {
        for (int j = 0; j < 3 && program->ops[i].from[j] != MLX_NONE; j++) {
            last_use[program->ops[i].from[j]] = i;
        }
    }
}

static int32_t
assign_slots(mlx_program *program, const int32_t *last_use, int32_t *slot_of, int32_t *spare)
{
    int32_t n_slots = 0, n_spare = 0;
    for (int32_t i = 0; i < program->n_ops; i++) {
        mlx_op *op = &program->ops[i];
        /* The result is placed before the operands are released, so it never overwrites one. */
        if (op->kind == MLX_OP_TIP || op->kind == MLX_OP_CARRY || op->kind == MLX_OP_CROSS || op->kind == MLX_OP_ADD_GRADIENTS) {
            slot_of[op->to] = n_spare > 0 ? spare[--n_spare] : n_slots++;
            op->to = slot_of[op->to];
        }
        for (int j = 0; j < 3 && op->from[j] != MLX_NONE; j++) {
            if (last_use[op->from[j]] == i) {
                spare[n_spare++] = slot_of[op->from[j]];
            }
            op->from[j] = slot_of[op->from[j]];
        }
    }
    return n_slots;
}

int
mlx_program_finish(mlx_program *program)
{
    size_t n = (size_t) program->n_slots;
    int32_t *scratch = calloc(3 * n + 1, sizeof *scratch);
    if (scratch == NULL) {
        program->status = MLX_ERR_NO_MEMORY;
    }
    if (program->status == MLX_OK) {
        find_last_uses(program, scratch);
        program->n_slots = assign_slots(program, scratch, scratch + n, scratch + 2 * n);
    }
    free(scratch);
    return program->status;
}

void
mlx_program_free(mlx_program *program)
{
    free(program->ops);
    free(program->matrices);
    free(program->outputs);
    *program = (mlx_program){0};
}
