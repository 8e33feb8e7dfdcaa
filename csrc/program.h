/* A program: the flat list of operations that a kernel runs for every site and mixture component.
 *
 * Operations read and write slots, each holding a vector over states and its power-of-two scale. They do not
 * depend on the model, the precision or the instruction set.
 */
#ifndef MLX_PROGRAM_H
#define MLX_PROGRAM_H

#include "core.h"

#include <stdbool.h>

typedef enum {
    MLX_TRANSITION, /* P(t) */
    MLX_SLOPE,      /* dP/dt */
    MLX_TO_EIGEN,   /* the change into the eigenbasis */
    MLX_INTEGRAL,   /* the integral of exp(l_i s + l_j (t - s)) over the branch, for eigenvalues l */
} mlx_matrix_kind;

typedef struct {
    double length;
    mlx_matrix_kind kind;
} mlx_matrix;

/* Products of slots are taken state by state, and leave out operands that are MLX_NONE. */
typedef enum {
    MLX_OP_TIP,    /* slot `to` = matrix x the states of `taxon` */
    MLX_OP_CARRY,  /* slot `to` = matrix x the product of one or two slots */
    MLX_OP_SCORE,  /* output `to` = profile . the product of three slots */
    MLX_OP_STATES, /* twenty outputs from `to` on = the terms of that sum, or zero beyond the states */
    MLX_OP_COUNT,  /* the class's counts += matrix * the outer product of two slots */
    MLX_OP_ROOT,   /* the class's root counts += the profile x the product of three slots */
    MLX_OP_FREEZE, /* frozen subtree `to` = the product of two slots */
    /* Only stores (store.h) run the remaining operations. In a store, MLX_OP_SCORE may also take two slots. */
    MLX_OP_DRAW,  /* node `to` gets a state drawn from the profile x the product of two or three slots */
    MLX_OP_CROSS, /* slot `to` = a slot x the profile of the area `matrix` / the profile */
    MLX_OP_ADD_GRADIENTS,  /* slot `to` = the gradients of a branch, from a slot below and one above, + a third slot */
    MLX_OP_WRITE_GRADIENTS, /* the sites' gradients = a slot */
} mlx_op_kind;

/* With this as its `taxon`, MLX_OP_TIP starts from the states that were drawn for a node. */
#define MLX_DRAWN(n_taxa, node) ((n_taxa) + MLX_STATES + (node))

typedef struct {
    int32_t kind, to, matrix, taxon, from[3];
    int32_t area; /* in a store, the area of the tree whose profiles and processes apply */
} mlx_op;

/* An output is a likelihood, or a quantity to be divided by the nearest likelihood before it.
 * Output 0 is the likelihood of the tree itself, and is computed before any other. */
typedef struct {
    bool is_likelihood;
    double length; /* of the branch, for a derivative of output 0; otherwise zero */
} mlx_output;

typedef struct {
    int32_t n_taxa, n_slots;
    int32_t n_ops, n_matrices, n_outputs;
    int32_t max_ops, max_matrices, max_outputs;
    mlx_op *ops;
    mlx_matrix *matrices;
    mlx_output *outputs;
    bool needs_all_states; /* if so, the residues that a pattern does not show cannot be merged */
    bool has_counts;
    int32_t n_frozen; /* the subtrees that the program freezes */
    bool sums_frozen; /* if so, each is summed over the components with their weights, and stored like one component */
    int status; /* the first failure; later additions do nothing, and mlx_program_finish returns it */
} mlx_program;

/* A program starts zeroed. Each of these returns the index of the matrix, slot or first output that it adds. */
int32_t mlx_program_matrix(mlx_program *program, mlx_matrix_kind kind, double length);
int32_t mlx_program_tip(mlx_program *program, int32_t matrix, int32_t taxon);
int32_t mlx_program_carry(mlx_program *program, int32_t matrix, int32_t a, int32_t b);
int32_t mlx_program_outputs(mlx_program *program, int32_t n, bool first_is_likelihood);

void mlx_program_emit(mlx_program *program, mlx_op op);

/* Renumbers the slots so that each is reused as soon as its value is dead, while it is still in cache. */
int mlx_program_finish(mlx_program *program);
void mlx_program_free(mlx_program *program);

#endif
